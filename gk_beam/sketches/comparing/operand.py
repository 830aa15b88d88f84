"""One of the two sketches in a comparison."""

import functools
import threading

import numpy as np

from gk_beam.sketches.accumulator import Accumulator
from gk_beam.sketches.codes.densities import CodedDensity, CodedPoints, target_limit
from gk_beam.sketches.codes.predictor import Predictor
from gk_beam.sketches.density import SketchDensity
from gk_beam.sketches.grid.ams import AmsCounters
from gk_beam.sketches.grid.cell_densities import CellDensity
from gk_beam.sketches.grid.cells import CellTable, Grid, has_variance
from gk_beam.sketches.report import DensityTotals

POINT_COUNTER_ERROR, CELL_COUNTER_ERROR = 4e-4, 3e-3  # see `counter_error2`
TARGET_DEVIATION = 1.3  # less than a report allows for, since a comparison pools the targets of two sketches


class Operand:
    """Gives a sketch in whichever form a comparison needs. Its accumulator must not change while this is in use.

    Each form is made once, since a baseline is compared with many other sketches.
    """

    def __init__(self, accumulator: Accumulator) -> None:
        self.accumulator, self.settings, self.n = accumulator, accumulator.settings, accumulator.n
        self.exact_points, grid = accumulator.exact_points(), accumulator.grid()
        self.tiles, self.stored_counters = (grid.tiles, grid.counters) if grid else (None, None)
        self._stored_cells = grid.complete_cells if grid else None
        self.coded_points = accumulator.coded_points()
        self.lock = threading.Lock()  # for threads that share it
        self._densities: dict[bool, CellDensity] = {}
        self._counters: dict[int, AmsCounters] = {}

    @functools.cached_property
    def totals(self) -> DensityTotals:
        """The sketch's own statistics."""
        return self.accumulator.estimate_totals()

    @functools.cached_property
    def density(self) -> SketchDensity:
        """The density at any place."""
        return SketchDensity(self.accumulator)

    @functools.cached_property
    def coded_density(self) -> CodedDensity:
        """The density function by codes. It exists if the sketch has codes, or all its points."""
        points = CodedPoints.of_all_points(*self.exact_points) if self.exact_points else self.coded_points
        assert points is not None
        return CodedDensity(points, self.settings, target_limit(self.settings, TARGET_DEVIATION))

    @functools.cached_property
    def missed_m1(self) -> float:
        """The most that clusters may add to M1, if they have none of the real vectors of `coded_density`."""
        predictor = Predictor(self.coded_density, 0.0)
        return max(self.settings.z * predictor.predict(1).unseen, predictor.missed_cluster(1, self.settings.delta))

    @functools.cached_property
    def fine_cells(self) -> CellTable:
        """The fine cells. They exist in up to three dimensions, unless they have overflowed."""
        if self._stored_cells is not None:
            return self._stored_cells
        assert self.exact_points is not None
        table = CellTable(Grid.of(self.settings.sigma, self.settings.seed, self.accumulator.dimension))
        table.add_points(*self.exact_points)
        return table

    def cell_density(self, use_float64: bool) -> CellDensity:
        """Returns the density function of the fine cells."""
        if use_float64 not in self._densities:
            self._densities[use_float64] = CellDensity(self.fine_cells, use_float64=use_float64)
        return self._densities[use_float64]

    def counters(self, width: int) -> AmsCounters:
        """Returns AMS counters of this width. They are computed on another thread, beside the caller's other work."""
        if width not in self._counters:
            counters = AmsCounters(self.settings, self.accumulator.dimension, width)
            if self.stored_counters:
                counters.merge(self.stored_counters)
            else:
                counters.add_cells(self.fine_cells.rows, self.fine_cells.grid)
            self._counters[width] = counters
        return self._counters[width]

    @functools.cached_property
    def counter_error2(self) -> float:
        """The squared distance between the counters and those of the exact points, over n ** 2.

        Each cell is taken to err independently, by a fraction of its weight: a single point from the lattice's cut-off,
        and a cell of several from being replaced by its cubature points.
        """
        if self.stored_counters:
            sample = self.accumulator.sample()
            return CELL_COUNTER_ERROR**2 * float(np.sum(sample.masses / self.n * (sample.weights / self.n)))
        varied = has_variance(self.fine_cells.rows, self.fine_cells.dimension)
        errors = np.where(varied, CELL_COUNTER_ERROR / 2, POINT_COUNTER_ERROR)
        return float(np.sum((errors * (self.fine_cells.weights / self.n)) ** 2))
