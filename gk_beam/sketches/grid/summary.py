"""Up to three dimensions: cells while they fit; then tiles, AMS counters and a reservoir share the budget.

Points always go into the fine cells first. Once those have overflowed they serve as a buffer, so dense input reaches
the three slower sketches already aggregated, and those sketches need not start until they are needed.
"""

import functools
from collections.abc import Iterable

from gk_beam.kernels.arrays import Coords, Floats
from gk_beam.sketches.estimate import Estimate, power
from gk_beam.sketches.grid import ams, blob_sums, box_counts, cells, unseen
from gk_beam.sketches.grid.ams import AmsCounters
from gk_beam.sketches.grid.cells import CellTable, Grid
from gk_beam.sketches.grid.tile_estimate import SeenTiles
from gk_beam.sketches.grid.tiles import TileSample
from gk_beam.sketches.report import Answers
from gk_beam.sketches.sampling.reservoir import Reservoir
from gk_beam.sketches.settings import Settings
from gk_beam.sketches.stored import wire

AMS_SHARE = 0.25  # of the budget, at most, when others need it too
RESERVOIR_SHARE = 0.5  # of what is then left
BOX_SHARE = 0.3  # of the tiles' budget, at most
BOX_HEADROOM = 4.0  # the box counts are sized for this much less than epsilon
BUFFER_CELLS = 1 << 16  # small enough to stay in cache
STAND_IN_ERROR = 5e-4  # in a density, from replacing each cell by a few points, on a grid at a random offset


class GridSummary:
    def __init__(self, settings: Settings, dimension: int, orders: tuple[int, ...]) -> None:
        self._settings = settings
        self._orders = orders
        self._cells = CellTable(Grid.of(settings.sigma, settings.seed, dimension))
        self._overflowed = False
        self.tiles: TileSample | None = None
        self.counters: AmsCounters | None = None
        self.reservoir: Reservoir | None = None
        if -1 not in orders:  # M1 alone needs no more than its counters
            self._overflow()

    def _overflow(self) -> None:
        settings, dimension, room = self._settings, self._cells.dimension, self._settings.body_bytes
        self._overflowed = True
        if 1 in self._orders:
            width = ams.width_for(settings, int(room * AMS_SHARE) if len(self._orders) > 1 else room)
            self.counters = AmsCounters(settings, dimension, width)
            room -= 8 * ams.ROWS * width
        if len(self._orders) > 1:  # even with no moment asked for: further passes start from it
            moments = tuple(order for order in self._orders if order > 1) or (2,)
            self.reservoir = Reservoir(settings, dimension, moments, int(room * RESERVOIR_SHARE))
            room -= int(room * RESERVOIR_SHARE)
        if -1 in self._orders:
            wanted = 1 << (settings.sample_size(box_counts.HLL_DEVIATION * BOX_HEADROOM) - 1).bit_length()
            fitting = 1 << (int(room * BOX_SHARE) // box_counts.LEVELS).bit_length() >> 1
            registers = min(max(wanted, 1024), fitting, box_counts.MAX_REGISTERS)
            self.tiles = TileSample(settings, dimension, room, registers)

    def add(self, coords: Coords, weights: Floats | None) -> None:
        for at in range(0, len(coords), BUFFER_CELLS):
            piece = slice(at, at + BUFFER_CELLS)
            self._cells.add_points(coords[piece], None if weights is None else weights[piece])
            self._make_room()

    def merge(self, other: "GridSummary") -> None:
        rows = other._cells.rows.copy() if other is self else other._cells.rows
        if other._overflowed:
            if not self._overflowed:
                self._overflow()
            if self.tiles and other.tiles:
                self.tiles.merge(other.tiles)
            if self.counters and other.counters:
                self.counters.merge(other.counters)
            if self.reservoir is not None and other.reservoir is not None:
                self.reservoir.merge(other.reservoir)
        self._cells.add_rows(rows)
        self._make_room()

    def _make_room(self) -> None:
        if self._overflowed:
            if len(self._cells) >= BUFFER_CELLS:
                self._spill()
        elif self._cells.stored_bytes > self._settings.body_bytes:
            self._overflow()
            self._spill()

    def _spill(self) -> None:
        """A large table goes a piece at a time, and shrinks while the other parts grow."""
        grid = self._cells.grid
        pieces: Iterable[Floats] = []
        if len(self._cells) > 2 * BUFFER_CELLS:
            pieces, self._cells = self._cells.drain(BUFFER_CELLS), CellTable(grid)
        elif len(self._cells):
            pieces = [self._cells.rows]
            self._cells.clear()  # which leaves the rows as they are
        for rows in pieces:
            if self.counters:
                stand_ins = cells.stand_ins(rows, grid)
                self.counters.add(*stand_ins)
                if self.reservoir is not None:
                    self.reservoir.add(*stand_ins)
            if self.tiles:
                self.tiles.add(rows)

    @property
    def held_bytes(self) -> int:
        tiles = self.tiles.cells.held_bytes if self.tiles else 0
        return self._cells.held_bytes + tiles + (0 if self.reservoir is None else self.reservoir.held_bytes)

    @property
    def whole_cells(self) -> CellTable | None:
        """The fine cells, while they hold every point."""
        return None if self._overflowed else self._cells

    @property
    def most_cells(self) -> float:
        """About the most that the points can occupy."""
        if not self.tiles:
            return len(self._cells)
        self.compact()
        return float(self.tiles.boxes.totals()[0][0] * 2**self._cells.dimension)

    def compact(self) -> None:
        if self._overflowed:
            self._spill()
            if self.tiles:
                self.tiles.compact()

    def answers(self) -> Answers:
        self.compact()
        if not self._overflowed:
            return Answers.of(blob_sums.spectrum(self._cells), self._orders)
        found = {}
        if self.counters:
            found[1] = m1 = self.counters.estimate(2 * STAND_IN_ERROR)
            found |= self._moments(self.counters, m1)
        if tiles := self.tiles and SeenTiles(self.tiles, self._settings):
            found[-1] = tiles.diversity()
        if tiles and self.reservoir is not None and 2 in found:
            found[2] = tiles.sharpened(found[2], found[1], self.reservoir.sample().total)
        return Answers(found)

    def _moments(self, counters: AmsCounters, m1: Estimate) -> dict[int, Estimate]:
        found = {}
        if self.reservoir is not None and max(self._orders) > 1:
            sample = self.reservoir.sample()
            spare_m1 = m1.upper - sample.total * sample.lightest
            known = counters.values, self._cells.dimension, max(spare_m1, 0.0), self._settings.delta
            for order, estimate in self.reservoir.answers(functools.partial(unseen.most_added, *known)).totals.items():
                slack = power(1 + STAND_IN_ERROR, order + 1)
                found[order] = Estimate(estimate.value, estimate.lower / slack, estimate.upper * slack, "reservoir")
        return found

    def _parts(self) -> list[TileSample | AmsCounters | Reservoir | CellTable]:
        if not self._overflowed:
            return [self._cells]
        return [part for part in (self.tiles, self.counters, self.reservoir) if part is not None]

    def write(self, writer: wire.Writer) -> None:
        self.compact()
        writer.pack("B", self._overflowed)
        for part in self._parts():
            part.write(writer)

    def read(self, reader: wire.Reader) -> None:
        (overflowed,) = reader.unpack("B")
        wire.require(overflowed in (self._overflowed, 1), "unknown state")
        if overflowed and not self._overflowed:
            self._overflow()
        for part in self._parts():
            part.read(reader)
        wire.require(self._overflowed or len(self._cells), "there are no cells")
