"""Densities from cells. Each cell is taken as a Gaussian, and two Gaussians have a mean kernel in closed form.

With t the difference of their means and S = I + C_a + C_b, all in sigmas, it is exp(-t' S^-1 t / 2) / sqrt(det S).

Two cells are left out of each other's density where they are beyond the cut-off and neither would add 1e-5 of the
other's weight. That rule looks at the pair alone, so the answer does not depend on the tree.
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from gk_beam.kernels import threads
from gk_beam.kernels.arrays import Floats, Ints
from gk_beam.kernels.pairs import tree
from gk_beam.sketches.grid import cell_density_kernels as loops
from gk_beam.sketches.grid.cell_density_kernels import BLOCK, DENSITY, GRADIENT, LINES, SUMS, QueryGroups
from gk_beam.sketches.grid.cells import CellTable
from gk_beam.sketches.spectrum import Spectrum

CUTOFF2 = 2 * math.log(1e5)  # 4.8 sigmas, squared
CUTOFF_ERROR = 1e-4  # the fraction of a density that lies beyond (6e-5 in a filled volume) or is lost to float32
FLOAT32_RATIO = 1e12  # between weights; beyond it a term that matters could underflow float32
MAX_CORRECTION = 1.0  # in the log of a cell's contribution; the log-normal model means nothing beyond it
CROSS_RUNS = 4  # for two large sets; each run needs its own copy of the references' sums
_NO_WEIGHTS, _NO_SUMS, _NO_KEYS = np.empty(0), np.empty((0, SUMS)), np.empty((0, 0), np.int64)


class QueryDensities(NamedTuple):
    """The densities at some cells or points."""

    values: Floats  # each query's mean density
    variances: Floats  # of the log density across the query, from its gradient
    errors: Floats  # a bound on the relative error, from the moments that cells do not keep

    def contributions(self, weights: Floats) -> Floats:
        """Returns each cell's sum of weight / density, corrected for how the density varies across the cell."""
        return weights / self.values * np.exp(np.minimum(self.variances, MAX_CORRECTION))


class CrossDensities(NamedTuple):
    """The densities at one set's cells: from its own cells, from another set's, and from both together."""

    own: QueryDensities
    other: QueryDensities
    both: QueryDensities


class CellDensity:
    """The density function of a table of cells, which must not change while this is in use.

    With `use_float64`, an isolated point's density is exactly its weight wherever it is asked for.
    """

    def __init__(self, cells: CellTable, cutoff2: float = CUTOFF2, *, use_float64: bool = False) -> None:
        self.cells, self._cutoff2 = cells, cutoff2
        self.weights = weights = cells.weights
        grid, rows, axes = cells.grid, cells.rows, cells.grid.axes
        use_float64 = use_float64 or weights.max() > FLOAT32_RATIO * weights.min()
        self._unit = 1.0 if use_float64 else 2.0 ** math.frexp(weights.max())[1]
        centres = np.empty((len(rows), len(axes)))
        loops.round_centres(rows, grid.sigma, axes, centres)
        self._tree = tree.build(centres, grid.sigma, 2 * np.log(weights), axes)
        self._table = np.empty((len(rows), loops.table_width(len(axes))), np.float64 if use_float64 else np.float32)
        loops.fill_table(rows, self._tree, grid.sigma, grid.side, grid.shift, self._unit, axes, self._table)
        self._leaves = QueryGroups(self._table, self._tree.points, self._tree.leaves, _NO_KEYS)  # the cells as queries

    @property
    def centres(self) -> Floats:
        """The cells' means, to a thousandth of a sigma."""
        centres = np.empty_like(self._tree.points)
        centres[self._tree.order] = self._tree.points
        return centres

    @functools.cached_property
    def heavy_weight(self) -> float:
        """The weight that one cell in ten exceeds."""
        return float(np.quantile(self.weights, 0.9))

    def at_cells(self) -> QueryDensities:
        """Returns the densities at the cells themselves, in the table's order."""
        return self._compute(self._leaves, self._tree.order, symmetric=True)

    def at_points(self, coords: Floats, weights: Floats) -> QueryDensities:
        """Returns the densities at points. `weights` set their cut-offs, and may be anything up to their densities."""
        queries = tree.build(coords, self.cells.grid.sigma, axes=self.cells.grid.axes)
        leaves = self._point_queries(queries.points, weights[queries.order], queries.leaves)
        return self._compute(leaves, queries.order)

    def log_gradients(self, positions: Floats, floors: Floats) -> Floats:
        """Returns the gradient of the log density, per sigma, at positions[group, point].

        A group's points must be close together. `floors` has a lower bound on each group's density.
        """
        groups, size, d = positions.shape
        queries = self._point_queries(positions.reshape(-1, d), np.repeat(floors, size), np.arange(groups + 1) * size)
        totals = self._sum_groups(queries, 0, groups)
        gradients = totals[:, GRADIENT : GRADIENT + d] / np.maximum(totals[:, DENSITY, None], 1e-300)
        return gradients.reshape(positions.shape)

    def cross_densities(self, other: "CellDensity") -> tuple[CrossDensities, CrossDensities]:
        """Returns the densities at this set's cells, and those at the other's, computing each pair of cells once.

        The two must have the same grid and the same float type.
        """
        if len(other._table) > len(self._table):
            return other.cross_densities(self)[::-1]
        count = len(other._tree.leaves) - 1
        run_count = CROSS_RUNS if count >= threads.MIN_ITEMS else 1
        bounds = [count * run // run_count for run in range(run_count + 1)]

        def work(first: int, last: int) -> tuple[Floats, Floats]:
            reverse = np.zeros((len(self._table), SUMS))
            return self._sum_groups(other._leaves, first, last, symmetric=True, reference_out=reverse), reverse

        at_other, at_self = zip(*threads.run_ranges(work, bounds), strict=True)
        own_densities = self._combine(functools.reduce(np.ndarray.__iadd__, at_self), other._unit)
        return own_densities, other._combine(np.concatenate(at_other), self._unit)

    @functools.cached_property
    def _own_sums(self) -> tuple[Floats, QueryDensities]:
        """The raw sums and the densities of `at_cells`, kept because a baseline is compared with many sets."""
        totals = np.empty((len(self._table), SUMS))
        return totals, self._compute(self._leaves, self._tree.order, symmetric=True, totals_out=totals)

    def _combine(self, totals: Floats, unit: float) -> CrossDensities:
        """Combines the sums from another set, which are in its `unit` and are overwritten, with this set's own."""
        other = self._finish(totals, unit, _NO_WEIGHTS)
        totals *= unit / self._unit
        totals += self._own_sums[0]
        return CrossDensities(self._own_sums[1], other, self._finish(totals, self._unit, self.weights))

    def _finish(self, totals: Floats, unit: float, own_weights: Floats) -> QueryDensities:
        """Turns raw sums at this set's cells into densities."""
        out, order, axes = np.empty((3, len(totals))), self._tree.order, self.cells.grid.axes

        def work(start: int, stop: int) -> None:
            rows = slice(start, stop)
            loops.finish_sums(totals[rows], self._table[rows], order[rows], unit, own_weights, axes, out)

        threads.parallel_for(work, len(totals), 1, tree.RUN_POINTS)
        return QueryDensities(*out)

    def at_cells_in_windows(self, cells: Ints, bounds: Ints, windows: Ints) -> QueryDensities:
        """Returns the densities at groups of cells, each from the cells in its own window alone.

        A group's window has the keys from windows[group, :d] to windows[group, d:].
        """
        position = np.empty_like(self._tree.order)
        position[self._tree.order] = np.arange(len(position))
        chosen = position[cells]
        groups = QueryGroups(self._table.take(chosen, axis=0), self._tree.points.take(chosen, axis=0), bounds, windows)
        return self._compute(groups, np.arange(len(cells)), self.cells.keys.take(self._tree.order, axis=0))

    def _point_queries(self, coords: Floats, weights: Floats, bounds: Ints) -> QueryGroups:
        """Returns points as queries: cell Gaussians with no variance."""
        table = np.zeros((len(coords), self._table.shape[1]), self._table.dtype)
        table[:, -2] = 2 * np.log(weights)
        return QueryGroups(table, coords, bounds, _NO_KEYS)

    def _sum_groups(
        self,
        queries: QueryGroups,
        first: int,
        last: int,
        keys: Ints = _NO_KEYS,
        *,
        symmetric: bool = False,
        reference_out: Floats = _NO_SUMS,
    ) -> Floats:
        """Returns the raw sums of the groups from `first` to `last`, in this set's unit of weight."""
        run = queries._replace(bounds=queries.bounds[first : last + 1], windows=queries.windows[first:last])
        grid, totals, dtype = self.cells.grid, np.zeros((run.bounds[-1] - run.bounds[0], SUMS)), self._table.dtype
        scratch = *tree.make_scratch(self._tree), np.zeros(LINES * BLOCK, dtype), np.zeros(LINES, dtype)
        references, flag = (self._tree, self._table, keys), (True,) if symmetric else ()
        loops.sum_groups(*references, run, grid.sigma, self._cutoff2, grid.axes, flag, scratch, totals, reference_out)
        return totals

    def _compute(
        self,
        queries: QueryGroups,
        order: Ints,
        keys: Ints = _NO_KEYS,
        *,
        symmetric: bool = False,
        totals_out: Floats | None = None,
    ) -> QueryDensities:
        """Returns the density of query i at position order[i]. The raw sums are kept only if `totals_out` is given."""
        out, axes = np.empty((3, len(order))), self.cells.grid.axes
        own_weights = self.weights if symmetric else _NO_WEIGHTS

        def work(first: int, last: int) -> None:
            rows = slice(*queries.bounds[[first, last]])
            totals = self._sum_groups(queries, first, last, keys, symmetric=symmetric)
            if totals_out is not None:
                totals_out[rows] = totals
            loops.finish_sums(totals, queries.table[rows], order[rows], self._unit, own_weights, axes, out)

        if symmetric:
            threads.run_ranges(work, tree.split_into_runs(self._tree))
        else:
            threads.parallel_for(work, len(queries.bounds) - 1)
        return QueryDensities(*out)


def compute_spectrum(cells: CellTable, chosen: Ints | slice = slice(None)) -> Spectrum:
    """Returns the spectrum of the chosen cells, whose densities come from all the cells."""
    values, variances, errors = (column[chosen] for column in CellDensity(cells).at_cells())
    counts = np.broadcast_to(1.0, len(values))
    return Spectrum(cells.weights[chosen], values, variances, errors, counts, CUTOFF_ERROR, "cells")
