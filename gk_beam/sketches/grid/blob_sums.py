"""Densities from cells. Each cell is taken as a Gaussian blob, and two blobs have a mean kernel in closed form.

With t the difference of their means and S = I + C_a + C_b, all in sigmas, it is exp(-t' S^-1 t / 2) / sqrt(det S).
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from gk_beam.kernels import threads
from gk_beam.kernels.arrays import Floats, Ints
from gk_beam.kernels.pairs import tree
from gk_beam.sketches.grid import blob_kernels
from gk_beam.sketches.grid.blob_kernels import BLOCK, DENSITY, LINES, SLOPE, SUMS, Groups
from gk_beam.sketches.grid.cells import CellTable
from gk_beam.sketches.spectrum import Spectrum

# Two cells are left out of each other's density where neither would add this share of the other's own weight, and they
# are more than 4.8 sigmas apart. The rule looks at the pair alone, so the answer does not depend on the tree.
REACH2 = 2 * math.log(1e5)
REACH_ERROR = 1e-4  # the share of a density that lies beyond, 6e-5 in a filled volume, or is lost to float32
NARROW_RATIO = 1e12  # between weights; beyond it a term that matters could underflow float32
MAX_CORRECTION = 1.0  # in the log of a cell's share; the log-normal model means nothing beyond it
CROSS_RUNS = 4  # for two large fields; each run needs its own copy of the sources' sums
_NOTHING, _NO_SUMS = np.empty(0), np.empty((0, SUMS))


class Densities(NamedTuple):
    values: Floats  # each target's mean density
    variances: Floats  # of the log density across the target, from its gradient
    errors: Floats  # a bound on the relative error, from the moments that cells do not keep

    def shares(self, weights: Floats) -> Floats:
        """Each cell's sum of 1 / D."""
        shares: Floats = weights / self.values * np.exp(np.minimum(self.variances, MAX_CORRECTION))
        return shares


class Meeting(NamedTuple):
    """At one field's cells, the densities that it makes, that another makes, and that the two make together."""

    own: Densities
    other: Densities
    both: Densities


class Field:
    """The density that some cells make. They must not change while it is in use.

    `wide` asks for float64, in which a lone point's density is exactly its weight wherever it is asked for.
    """

    def __init__(self, cells: CellTable, reach2: float = REACH2, *, wide: bool = False) -> None:
        self.cells, self._reach2 = cells, reach2
        self.weights = weights = cells.weights
        grid, rows, axes = cells.grid, cells.rows, cells.grid.axes
        wide = wide or weights.max() > NARROW_RATIO * weights.min()
        self._unit = 1.0 if wide else 2.0 ** math.frexp(weights.max())[1]
        centres = np.empty((len(rows), len(axes)))
        blob_kernels.centres(rows, grid.sigma, axes, centres)
        self._tree = tree.build(centres, grid.sigma, 2 * np.log(weights), axes)
        self._table = np.empty((len(rows), blob_kernels.table_width(len(axes))), np.float64 if wide else np.float32)
        blob_kernels.fill(rows, self._tree, grid.sigma, grid.side, grid.shift, self._unit, axes, self._table)

    @property
    def heavy(self) -> float:
        """A weight that few cells exceed."""
        return float(np.quantile(self.weights, 0.9))

    @property
    def centres(self) -> Floats:
        """The cells' means, to a thousandth of a sigma."""
        centres = np.empty_like(self._tree.points)
        centres[self._tree.order] = self._tree.points
        return centres

    def at_cells(self) -> Densities:
        """At the cells themselves, in their order."""
        return self._sums(self._leaves, self._tree.order, self._no_keys(), mirrored=True)

    def at_points(self, coords: Floats, weights: Floats) -> Densities:
        """`weights` are the points' own for the rule of reach. Any up to their densities will do."""
        targets = tree.build(coords, self.cells.grid.sigma, axes=self.cells.grid.axes)
        leaves = self._lone(targets.points, weights[targets.order], targets.leaves)
        return self._sums(leaves, targets.order, self._no_keys())

    def slopes(self, places: Floats, floors: Floats) -> Floats:
        """The gradient of the log density, per sigma, at places[group, point]. A group's points are close together."""
        groups, size, d = places.shape
        targets = self._lone(places.reshape(-1, d), np.repeat(floors, size), np.arange(groups + 1) * size)
        totals = self._totals(targets, 0, groups, self._no_keys())
        return (totals[:, SLOPE : SLOPE + d] / np.maximum(totals[:, DENSITY, None], 1e-300)).reshape(places.shape)

    def meet(self, other: "Field") -> tuple[Meeting, Meeting]:
        """At this field's cells, and at the other's. The two have the same grid, and the same `wide`."""
        if len(other._table) > len(self._table):
            theirs, mine = other.meet(self)
            return mine, theirs
        count = len(other._tree.leaves) - 1
        runs = CROSS_RUNS if count >= threads.MIN_ITEMS else 1
        bounds, taken = [count * run // runs for run in range(runs + 1)], {}

        def work(first: int, last: int) -> None:
            given = np.zeros((len(self._table), SUMS))
            taken[first] = self._totals(other._leaves, first, last, self._no_keys(), mirrored=True, theirs=given), given

        threads.each(work, bounds)
        at_theirs, at_mine = zip(*(taken[first] for first in bounds[:-1]), strict=True)
        mine = self._meeting(functools.reduce(np.ndarray.__iadd__, at_mine), other._unit)
        return mine, other._meeting(np.concatenate(at_theirs), self._unit)

    @functools.cached_property
    def _own(self) -> tuple[Floats, Densities]:
        totals = np.empty((len(self._table), SUMS))

        def work(first: int, last: int) -> None:
            rows = slice(*self._tree.leaves[[first, last]])
            totals[rows] = self._totals(self._leaves, first, last, self._no_keys(), mirrored=True)

        threads.each(work, tree.runs(self._tree))
        return totals, self._finished(totals, self._unit, self.weights)

    def _meeting(self, totals: Floats, unit: float) -> Meeting:
        other = self._finished(totals, unit, _NOTHING)
        totals *= unit / self._unit
        totals += self._own[0]
        return Meeting(self._own[1], other, self._finished(totals, self._unit, self.weights))

    def _finished(self, totals: Floats, unit: float, own: Floats) -> Densities:
        out, order, axes = np.empty((3, len(totals))), self._tree.order, self.cells.grid.axes

        def work(start: int, stop: int) -> None:
            blob_kernels.finish(totals[start:stop], self._table[start:stop], order[start:stop], unit, own, axes, out)

        threads.spread(work, len(totals), 1, tree.RUN_POINTS)
        return Densities(*out)

    def through_windows(self, cells: Ints, bounds: Ints, windows: Ints) -> Densities:
        """At groups of cells, each of which sees only the keys from windows[group, :d] to windows[group, d:]."""
        position = np.empty_like(self._tree.order)
        position[self._tree.order] = np.arange(len(position))
        chosen = position[cells]
        groups = Groups(self._table.take(chosen, axis=0), self._tree.points.take(chosen, axis=0), bounds, windows)
        return self._sums(groups, np.arange(len(cells)), self.cells.keys.take(self._tree.order, axis=0))

    def _no_keys(self) -> Ints:
        return np.empty((0, self.cells.dimension), np.int64)

    @property
    def _leaves(self) -> Groups:
        return Groups(self._table, self._tree.points, self._tree.leaves, self._no_keys())

    def _lone(self, coords: Floats, weights: Floats, bounds: Ints) -> Groups:
        table = np.zeros((len(coords), self._table.shape[1]), self._table.dtype)
        table[:, -2] = 2 * np.log(weights)
        return Groups(table, coords, bounds, self._no_keys())

    def _totals(
        self, targets: Groups, first: int, last: int, keys: Ints, *, mirrored: bool = False, theirs: Floats = _NO_SUMS
    ) -> Floats:
        """The sums of a run of groups, in this field's unit."""
        run = targets._replace(bounds=targets.bounds[first : last + 1], windows=targets.windows[first:last])
        grid, totals, kind = self.cells.grid, np.zeros((run.bounds[-1] - run.bounds[0], SUMS)), self._table.dtype
        scratch = *tree.scratch(self._tree), np.zeros(LINES * BLOCK, kind), np.zeros(LINES, kind)
        sources, flag = (self._tree, self._table, keys), (True,) * mirrored
        blob_kernels.sums(*sources, run, grid.sigma, self._reach2, grid.axes, flag, scratch, totals, theirs)
        return totals

    def _sums(self, targets: Groups, order: Ints, keys: Ints, *, mirrored: bool = False) -> Densities:
        out, own, axes = np.empty((3, len(order))), self.weights if mirrored else _NOTHING, self.cells.grid.axes

        def work(first: int, last: int) -> None:
            rows = slice(*targets.bounds[[first, last]])
            totals = self._totals(targets, first, last, keys, mirrored=mirrored)
            blob_kernels.finish(totals, targets.table[rows], order[rows], self._unit, own, axes, out)

        if mirrored:
            threads.each(work, tree.runs(self._tree))
        else:
            threads.spread(work, len(targets.bounds) - 1)
        return Densities(*out)


def spectrum(cells: CellTable, chosen: Ints | slice = slice(None)) -> Spectrum:
    """Of the chosen cells, among all of them."""
    values, variances, errors = (column[chosen] for column in Field(cells).at_cells())
    counts = np.broadcast_to(1.0, len(values))
    return Spectrum(cells.weights[chosen], values, variances, errors, counts, REACH_ERROR, "cells")
