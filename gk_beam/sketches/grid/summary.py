"""The summary for up to three dimensions: cells while they fit, and then tiles, AMS counters and a reservoir.

Points always go into the fine cells first. Once those have overflowed they serve as a buffer, so dense input reaches
the three slower sketches already aggregated, and those sketches need not start until they are needed.
"""

import functools
from collections.abc import Iterable

from gk_beam.kernels.arrays import Coords, Floats
from gk_beam.sketches.estimate import Estimate, power
from gk_beam.sketches.grid import ams, box_counts, cell_densities, missed_clusters
from gk_beam.sketches.grid.cells import CellTable, Grid, cubature_points
from gk_beam.sketches.grid.tile_estimate import TileEstimator
from gk_beam.sketches.grid.tiles import TileSample
from gk_beam.sketches.report import DensityTotals
from gk_beam.sketches.sampling.reservoir import Reservoir
from gk_beam.sketches.settings import Settings
from gk_beam.sketches.stored import wire

AMS_FRACTION = 0.25  # of the budget, at most, when others need it too
RESERVOIR_FRACTION = 0.5  # of what is then left
BOX_FRACTION = 0.3  # of the tiles' budget, at most
BOX_HEADROOM = 4.0  # the box counts are sized for epsilon divided by this
BUFFER_CELLS = 1 << 16  # small enough to stay in cache
CUBATURE_ERROR = 5e-4  # in a density, from replacing cells by their cubature points, on a grid at a random offset


class GridSummary:
    """Summarises points for the sums of density ** order, for each of `orders`. It implements `BoundedSummary`.

    Attributes:
        tiles: The sketch of the diversity index, or None if the cells fit or that is not wanted.
        counters: The sketch of M1, likewise.
        reservoir: The sketch of the higher moments, likewise.
    """

    def __init__(self, settings: Settings, dimension: int, orders: tuple[int, ...]) -> None:
        self._settings = settings
        self._orders = orders
        self._cells = CellTable(Grid.of(settings.sigma, settings.seed, dimension))
        self._overflowed = False
        self.tiles: TileSample | None = None
        self.counters: ams.AmsCounters | None = None
        self.reservoir: Reservoir | None = None
        if -1 not in orders:  # M1 alone needs no more than its counters
            self._start_sketches()

    def _start_sketches(self) -> None:
        """Divides the budget among the sketches that the orders need, and creates them empty."""
        settings, dimension, budget = self._settings, self._cells.dimension, self._settings.body_bytes
        self._overflowed = True
        if 1 in self._orders:
            width = ams.choose_width(settings, int(budget * AMS_FRACTION) if len(self._orders) > 1 else budget)
            self.counters = ams.AmsCounters(settings, dimension, width)
            budget -= 8 * ams.ROWS * width
        if len(self._orders) > 1:  # even if no moment is asked for, since further passes start from the reservoir
            moments = tuple(order for order in self._orders if order > 1) or (2,)
            self.reservoir = Reservoir(settings, dimension, moments, int(budget * RESERVOIR_FRACTION))
            budget -= int(budget * RESERVOIR_FRACTION)
        if -1 in self._orders:
            wanted = 1 << (settings.sample_size(box_counts.HLL_DEVIATION * BOX_HEADROOM) - 1).bit_length()
            fitting = 1 << (int(budget * BOX_FRACTION) // box_counts.LEVELS).bit_length() >> 1
            registers = min(max(wanted, 1024), fitting, box_counts.MAX_REGISTERS)
            self.tiles = TileSample(settings, dimension, budget, registers)

    def add(self, coords: Coords, weights: Floats | None) -> None:
        for start in range(0, len(coords), BUFFER_CELLS):
            piece = slice(start, start + BUFFER_CELLS)
            self._cells.add_points(coords[piece], None if weights is None else weights[piece])
            self._spill_if_full()

    def merge(self, other: "GridSummary") -> None:
        rows = other._cells.rows.copy() if other is self else other._cells.rows
        if other._overflowed:
            if not self._overflowed:
                self._start_sketches()
            if self.tiles and other.tiles:
                self.tiles.merge(other.tiles)
            if self.counters and other.counters:
                self.counters.merge(other.counters)
            if self.reservoir and other.reservoir:
                self.reservoir.merge(other.reservoir)
        self._cells.add_rows(rows)
        self._spill_if_full()

    def _spill_if_full(self) -> None:
        """Spills the cells if they have outgrown the budget or, once they have overflowed, the buffer."""
        if self._overflowed:
            if len(self._cells) >= BUFFER_CELLS:
                self._spill()
        elif self._cells.stored_bytes > self._settings.body_bytes:
            self._start_sketches()
            self._spill()

    def _spill(self) -> None:
        """Moves the cells into the sketches. A large table goes a piece at a time, and shrinks while they grow."""
        grid = self._cells.grid
        pieces: Iterable[Floats] = []
        if len(self._cells) > 2 * BUFFER_CELLS:
            pieces, self._cells = self._cells.drain(BUFFER_CELLS), CellTable(grid)
        elif len(self._cells):
            pieces = [self._cells.rows]
            self._cells.clear()  # which leaves the rows as they are
        for rows in pieces:
            if self.counters:
                points = cubature_points(rows, grid)
                self.counters.add([points])
                if self.reservoir:
                    self.reservoir.add(*points)
            if self.tiles:
                self.tiles.add(rows)

    @property
    def memory_bytes(self) -> int:
        tiles = self.tiles.cells.memory_bytes if self.tiles else 0
        return self._cells.memory_bytes + tiles + (self.reservoir.memory_bytes if self.reservoir else 0)

    @property
    def complete_cells(self) -> CellTable | None:
        """The fine cells while they have every point, and None once they have overflowed."""
        return None if self._overflowed else self._cells

    @property
    def max_cells(self) -> float:
        """About the greatest number of fine cells that the points can occupy."""
        if not self.tiles:
            return len(self._cells)
        self.compact()
        return float(self.tiles.boxes.totals()[0][0] * 2**self._cells.dimension)

    def compact(self) -> None:
        if self._overflowed:
            self._spill()
            if self.tiles:
                self.tiles.compact()

    def estimate_totals(self) -> DensityTotals:
        self.compact()
        if not self._overflowed:
            return DensityTotals.of(cell_densities.compute_spectrum(self._cells), self._orders)
        totals = {}
        if self.counters:
            totals[1] = self.counters.estimate(2 * CUBATURE_ERROR)
            if self.reservoir and max(self._orders) > 1:
                totals |= self._estimate_moments(self.reservoir, self.counters, totals[1])
        if self.tiles:
            tiles = TileEstimator(self.tiles, self._settings)
            totals[-1] = tiles.diversity()
            if self.reservoir and 2 in totals:
                totals[2] = tiles.refine_m2(totals[2], totals[1], self.reservoir.sample().total)
        return DensityTotals(totals)

    def _estimate_moments(self, reservoir: Reservoir, counters: ams.AmsCounters, m1: Estimate) -> dict[int, Estimate]:
        """Returns the reservoir's moments, with upper bounds that the counters tighten."""
        sample = reservoir.sample()
        spare_m1 = max(m1.upper - sample.total * sample.min_weight, 0.0)
        evidence = counters.values, self._cells.dimension, spare_m1, self._settings.delta
        totals = reservoir.estimate_totals(functools.partial(missed_clusters.max_added, *evidence)).totals
        for order, estimate in totals.items():
            slack = power(1 + CUBATURE_ERROR, order + 1)
            totals[order] = Estimate(estimate.value, estimate.lower / slack, estimate.upper * slack, "reservoir")
        return totals

    def _stored_parts(self) -> list[TileSample | ams.AmsCounters | Reservoir | CellTable]:
        if not self._overflowed:
            return [self._cells]
        return [part for part in (self.tiles, self.counters, self.reservoir) if part is not None]

    def write(self, writer: wire.WireWriter) -> None:
        self.compact()
        writer.pack("B", self._overflowed)
        for part in self._stored_parts():
            part.write(writer)

    def read(self, reader: wire.WireReader) -> None:
        (overflowed,) = reader.unpack("B")
        wire.require(overflowed in (self._overflowed, 1), "unknown state")
        if overflowed and not self._overflowed:
            self._start_sketches()
        for part in self._stored_parts():
            part.read(reader)
        wire.require(self._overflowed or len(self._cells), "there are no cells")
