"""Cells past any budget: they are dealt to shards by tile, and each shard answers for its own tiles.

A cell also goes to the shards of the tiles within its reach, so the answer is that of one table of all the cells.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gk_beam.kernels.arrays import Coords, Floats, runs
from gk_beam.neighbours.members import Members
from gk_beam.neighbours.routes import Tiles
from gk_beam.sketches.accumulator import Accumulator
from gk_beam.sketches.grid import blob_sums, cells
from gk_beam.sketches.grid.cells import CellTable, Grid
from gk_beam.sketches.settings import Settings
from gk_beam.sketches.spectrum import Spectrum

SHARD_CELLS = 1 << 19  # of its own, on average, and at most in one tile
MOST_SHARDS = 1 << 14  # their spectra meet on one worker
LEAST_BREADTH = 2.5  # of a tile, in halos


class CellChunk(NamedTuple):
    """Some of a shard's cells, as `cells.packed` gives them."""

    shard: int
    singles: Floats
    spread: Floats


@dataclass(frozen=True)
class CellPartitioner:
    settings: Settings
    dimension: int
    tiles: Tiles  # in cells

    @classmethod
    def of(cls, settings: Settings, dimension: int, n: float, lightest: float, most_cells: float) -> "CellPartitioner":
        # No cell outweighs another by more than n / lightest. A cell's mean is within half a side of its middle.
        halo = math.sqrt(blob_sums.REACH2 + 2 * math.log(n / lightest)) / cells.FINE_SIDE + 1
        breadth = max(SHARD_CELLS ** (1 / dimension) / halo, LEAST_BREADTH)
        return cls(settings, dimension, Tiles(halo, min(math.ceil(most_cells / SHARD_CELLS), MOST_SHARDS), breadth))

    @classmethod
    def for_sketch(cls, accumulator: Accumulator) -> "CellPartitioner | None":
        """For the points that it has seen, if they have few dimensions and are too many to be exact."""
        if (grid := accumulator.grid()) is None:
            return None
        n, lightest = accumulator.n, accumulator.least_weight
        return cls.of(accumulator.settings, accumulator.dimension, n, lightest, min(grid.most_cells, n / lightest))

    def table(self) -> CellTable:
        return CellTable(Grid.of(self.settings.sigma, self.settings.seed, self.dimension))

    def partition(self, coords: Coords, weights: Floats) -> Iterator[CellChunk]:
        table = self.table()
        table.add_points(coords, weights)
        trips = self.tiles.route(_middles(table), np.zeros(len(table), bool)).sources
        for shard, which in runs(trips.shards):
            yield CellChunk(shard, *cells.packed(table.rows.take(trips.rows[which], axis=0), self.dimension))


class CellShard:
    def __init__(self, tiling: CellPartitioner, number: int) -> None:
        self._tiles, self._number, self._table = tiling.tiles, number, tiling.table()

    @property
    def held_bytes(self) -> int:
        return self._table.held_bytes

    def add(self, part: CellChunk) -> None:
        self._table.add_packed(part.singles, part.spread)

    def spectra(self) -> list[Spectrum]:
        """That of its own cells, if it has any."""
        own = np.flatnonzero(self._tiles.homes(_middles(self._table)) == self._number)
        return [blob_sums.spectrum(self._table, own).condensed()] if len(own) else []


def _middles(table: CellTable) -> Members:
    """Unlike a cell's mean, its middle is the same on every worker."""
    return Members(table.rows[:, : table.dimension] + 0.5, table.weights)
