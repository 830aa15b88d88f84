"""The density at each row, to within 1%, in up to three dimensions."""

import math

import numpy as np

from gk_beam.kernels.arrays import Coords, Floats, as_float64
from gk_beam.kernels.pairs.kernel_sums import densities_at
from gk_beam.sketches.grid.cell_densities import CellDensity, QueryDensities
from gk_beam.sketches.grid.cells import CellTable, Grid

CELL_ERROR, FAR_ERROR = 0.007, 0.001  # of the 1%: the bound on the cells' error, and what lies beyond the cut-off
FIRST_SIDES = {1: 0.5, 2: 0.43, 3: 0.34}  # by dimension: the widest evenly filled cells that meet the bound
REFINEMENTS = (1, 2, 8)  # a point whose bound fails is tried with cells so many times finer, and then exactly
SHELL_SIGMAS = 12.0  # the cells just beyond the cut-off would fit in a box this wide


class RowDensity:
    """The density function of some reference points, to within 1% at any of them. Every weight must be positive."""

    def __init__(self, coords: Coords, weights: Floats, sigma: float) -> None:
        self._coords = coords
        self._weights = weights
        self._sigma = sigma
        self._densities: dict[float, CellDensity] = {}

    def at(self, queries: Coords, floor: Floats) -> Floats:
        """Returns the density at each query. The far references left out add at most FAR_ERROR of its `floor`."""
        out, pending, queries = np.zeros(len(queries)), np.arange(len(queries)), as_float64(queries)
        for refinement in REFINEMENTS:
            cell_density = self._density_with_side(FIRST_SIDES[queries.shape[1]] / refinement)
            result = densities_above(floor[pending], cell_density, queries[pending])
            out[pending] = result.values
            pending = pending[~(result.errors <= CELL_ERROR) & (result.values > 0)]
            if not len(pending):
                return out
        out[pending] = densities_at(queries[pending], self._coords, self._weights, self._sigma, floor[pending])
        return out

    def _density_with_side(self, side: float) -> CellDensity:
        """Returns the density function of the references in cells of this side, in sigmas."""
        if side not in self._densities:
            d = self._coords.shape[1]
            cells = CellTable(Grid.of(self._sigma, 0, d, side))
            cells.add_points(self._coords, self._weights)
            self._densities[side] = CellDensity(cells, far_cutoff2(cells), use_float64=True)
        return self._densities[side]


def far_cutoff2(cells: CellTable) -> float:
    """Returns the squared cut-off with which `densities_above` keeps to FAR_ERROR."""
    return 2 * math.log((SHELL_SIGMAS / cells.grid.side) ** cells.dimension / FAR_ERROR)


def densities_above(floor: Floats, density: CellDensity, queries: Floats) -> QueryDensities:
    """Returns the density at each query, less at most FAR_ERROR of itself or of its `floor`, whichever is more.

    Most densities exceed the weight of nine cells in ten, and heavy cells then need no longer a cut-off than the
    others. So that is assumed first, and the queries for which it proves false are computed again.
    """
    assumed = np.maximum(floor, density.heavy_weight)
    result = density.at_points(queries, assumed)
    if len(light := np.flatnonzero((result.values < assumed) & (assumed > floor))):
        retried = density.at_points(queries[light], floor[light])
        result.values[light], result.errors[light] = retried.values, retried.errors
    return result


def cutoff_distance(total: float, min_weight: float, sigma: float) -> float:
    """Returns the distance beyond which all the points together add under FAR_ERROR to the least possible density."""
    return sigma * math.sqrt(2 * math.log(max(total / min_weight, 1.0) / FAR_ERROR))
