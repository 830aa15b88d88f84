"""One sketch, in whichever form a comparison needs. Each form is made once, since a baseline meets many others."""

import functools
import threading

import numpy as np

from gk_beam.kernels.arrays import Floats
from gk_beam.sketches.accumulator import Accumulator
from gk_beam.sketches.grid import cells
from gk_beam.sketches.grid.ams import AmsCounters
from gk_beam.sketches.grid.blob_sums import Field
from gk_beam.sketches.grid.cells import CellTable, Grid
from gk_beam.sketches.report import Answers

# What a point's weight may put into the counters amiss: by the lattice's cut-off, and by standing in for a cell.
LONE_ROUGHNESS, CELL_ROUGHNESS = 4e-4, 3e-3


class Operand:
    """The accumulator must not change while this is in use."""

    def __init__(self, accumulator: Accumulator) -> None:
        self.accumulator, self.settings, self.n = accumulator, accumulator.settings, accumulator.n
        self.whole, grid = accumulator.whole(), accumulator.grid()
        self.tiles, self.stored_counters = (grid.tiles, grid.counters) if grid else (None, None)
        self._fine = grid.whole_cells if grid else None
        self.lock = threading.Lock()  # for threads that share it
        self._fields: dict[bool, Field] = {}
        self._counters: dict[int, AmsCounters] = {}

    @functools.cached_property
    def answers(self) -> Answers:
        return self.accumulator.answers()

    @functools.cached_property
    def fine(self) -> CellTable:
        """Up to three dimensions, and unless the cells have overflowed."""
        if self._fine is not None:
            return self._fine
        assert self.whole is not None
        table = CellTable(Grid.of(self.settings.sigma, self.settings.seed, self.accumulator.dimension))
        table.add_points(*self.whole)
        return table

    def field(self, wide: bool) -> Field:
        """Of the fine cells."""
        if wide not in self._fields:
            self._fields[wide] = Field(self.fine, wide=wide)
        return self._fields[wide]

    def counters(self, width: int) -> AmsCounters:
        """They are added up beside the caller's other work."""
        if width not in self._counters:
            counters = AmsCounters(self.settings, self.accumulator.dimension, width)
            if self.stored_counters:
                counters.merge(self.stored_counters)
            else:
                counters.add_cells(self.fine.rows, self.fine.grid)
            self._counters[width] = counters
        return self._counters[width]

    @functools.cached_property
    def roughness(self) -> float:
        """The squared distance of the counters from the points' own, if each cell errs by itself. It is over n ** 2."""
        if self.stored_counters:
            sample = self.accumulator.sample()
            assert sample is not None
            return CELL_ROUGHNESS**2 * float(np.sum(sample.masses / self.n * (sample.weights / self.n)))
        spread = cells.has_spread(self.fine.rows, self.fine.dimension)
        errors: Floats = np.where(spread, CELL_ROUGHNESS / 2, LONE_ROUGHNESS) * (self.fine.weights / self.n)
        return float(np.sum(errors**2))
