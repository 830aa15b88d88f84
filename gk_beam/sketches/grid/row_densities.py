"""Every point's own density in up to three dimensions."""

import math

import numpy as np

from gk_beam.kernels.arrays import Coords, Floats, float64
from gk_beam.kernels.pairs import kernel_sums
from gk_beam.kernels.pairs.near_sums import Sources
from gk_beam.sketches.grid.blob_sums import Field
from gk_beam.sketches.grid.cells import CellTable, Grid

# Of the 1% promised for each point: the bound on the cells' error, and what may lie beyond the reach.
CELL_ERROR, FAR_ERROR = 0.007, 0.001
# In sigmas, by dimension: the widest cells that meet the bound when they are evenly filled.
FIRST_SIDES = {1: 0.5, 2: 0.43, 3: 0.34}
REFINEMENTS = (1, 2, 8)  # a point whose bound fails is tried with cells so many times finer, and then exactly
SHELL_SIGMAS = 12.0  # the cells just out of reach would fit in a box this wide


class RowField:
    """The density that some points make, to within 1% at any of them. Every weight is positive."""

    def __init__(self, coords: Coords, weights: Floats, sigma: float) -> None:
        self._coords = coords
        self._weights = weights
        self._sigma = sigma
        self._fields: dict[float, Field] = {}

    def at(self, targets: Coords, floor: Floats) -> Floats:
        """What is left out for being far adds up to FAR_ERROR of each target's `floor`."""
        out, open_rows, targets = np.zeros(len(targets)), np.arange(len(targets)), float64(targets)
        for refinement in REFINEMENTS:
            field = self._field(FIRST_SIDES[targets.shape[1]] / refinement)
            # Most densities are over a heavy cell's weight, and heavy cells then need not reach further than others.
            found = field.at_points(targets[open_rows], hoped := np.maximum(floor[open_rows], field.heavy))
            if len(light := np.flatnonzero((found.values < hoped) & (hoped > floor[open_rows]))):
                again = field.at_points(targets[open_rows[light]], floor[open_rows[light]])
                found.values[light], found.errors[light] = again.values, again.errors
            out[open_rows] = found.values
            open_rows = open_rows[~(found.errors <= CELL_ERROR) & (found.values > 0)]
            if not len(open_rows):
                return out
        terms = self._weights[None]
        out[open_rows] = kernel_sums.sums(
            targets[open_rows], Sources(self._coords, self._sigma), terms, floor[open_rows]
        )[0]
        return out

    def _field(self, side: float) -> Field:
        if side not in self._fields:
            d = self._coords.shape[1]
            cells = CellTable(Grid.of(self._sigma, 0, d, side))
            cells.add_points(self._coords, self._weights)
            reach2 = 2 * math.log((SHELL_SIGMAS / side) ** d / FAR_ERROR)
            self._fields[side] = Field(cells, reach2, wide=True)
        return self._fields[side]


def reach(total: float, lightest: float, sigma: float) -> float:
    """Beyond this distance, all the points together add under FAR_ERROR to the lightest one's density."""
    return sigma * math.sqrt(2 * math.log(max(total / lightest, 1.0) / FAR_ERROR))
