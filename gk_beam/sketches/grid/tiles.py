"""The diversity index when the cells do not fit: a hash sample of tiles, each with the cells around it.

A cell's priority is the least hash of the tiles that it is in or near, and the cells under a threshold are kept. The
threshold is the highest that fits, so the state depends on the set of points alone, not on their order or partition.
"""

import numpy as np

from gk_beam.kernels.arrays import Floats, Ints
from gk_beam.kernels.hashing import HashPurpose, hash_cell, salt
from gk_beam.kernels.jit import Axes, Index, inline_kernel, kernel
from gk_beam.sketches.grid.box_counts import LEVELS, BoxCounts
from gk_beam.sketches.grid.cells import FINE_SIDE, CellTable, Grid, has_variance, stored_sizes
from gk_beam.sketches.settings import Settings
from gk_beam.sketches.stored import wire

COARSE_SIDE = 2 * FINE_SIDE  # 4 to 8 times fewer cells than the fine grid, for about 0.1% in the diversity index
TILE_BITS = 3  # a tile is 8 coarse cells a side
HALO = 3  # cells kept on each side of a sampled tile; `tile_estimate` corrects for what lies beyond
BUCKETS = 1024
OVERFILL = 1.2  # how far past its budget the table may grow in memory between trims


class TileSample:
    """The coarse cells in and around the sampled tiles, and the box counts of all the points.

    A tile is sampled if its hash, taken as a number in [0, 1), is under `threshold`.
    """

    def __init__(self, settings: Settings, dimension: int, max_bytes: int, registers: int) -> None:
        self.cells = CellTable(Grid.of(settings.sigma, settings.seed, dimension, COARSE_SIDE))
        self.boxes = BoxCounts(settings.seed, registers)
        self.threshold = 1.0
        self._salt = salt(settings.seed, HashPurpose.TILES)
        self._max_bytes = max_bytes - LEVELS * registers

    def add(self, fine_rows: Floats) -> None:
        """Adds fine cells, which are given as rows of a cell table."""
        self.boxes.add(fine_rows, self.cells.grid.axes)
        self._add_rows(fine_rows, 1)

    def merge(self, other: "TileSample") -> None:
        self.boxes.merge(other.boxes)
        rows = other.cells.rows.copy() if other is self else other.cells.rows
        if other.threshold < self.threshold:
            self._lower_threshold(other.threshold, self._priorities(self.cells.rows, 0, HALO))
        self._add_rows(rows, 0)

    def compact(self) -> None:
        """Lowers the threshold until the cells fit."""
        if self.cells.stored_bytes > self._max_bytes:
            rows, dimension = self.cells.rows, self.cells.dimension
            priorities = self._priorities(rows, 0, HALO)
            single, varied = stored_sizes(dimension)
            sizes = np.where(has_variance(rows, dimension), varied, single)
            self._lower_threshold(_threshold_for_budget(priorities, sizes, self._max_bytes), priorities)

    def core_rows(self) -> Ints:
        """Returns the indices of the cells that are in a sampled tile, not merely in its halo."""
        return np.flatnonzero(self._priorities(self.cells.rows, 0, 0) < self.threshold)

    def _priorities(self, rows: Floats, halvings: int, halo: int) -> Floats:
        """Returns each cell's priority. `halvings` is 1 for the rows of fine cells, and 0 for those of coarse cells."""
        out = np.empty(len(rows))
        _priorities(rows, self.cells.grid.axes, halvings, halo, self._salt, out)
        return out

    def _add_rows(self, rows: Floats, halvings: int) -> None:
        if self.threshold < 1:
            rows = rows.compress(self._priorities(rows, halvings, HALO) < self.threshold, axis=0)
        self.cells.add_rows(rows)
        if self.cells.stored_bytes > OVERFILL * self._max_bytes:
            self.compact()

    def _lower_threshold(self, threshold: float, priorities: Floats) -> None:
        self.threshold = threshold
        self.cells.keep(priorities < threshold)

    def write(self, writer: wire.WireWriter) -> None:
        writer.pack("d", self.threshold)
        self.boxes.write(writer)
        self.cells.write(writer)

    def read(self, reader: wire.WireReader) -> None:
        (self.threshold,) = reader.unpack("d")
        wire.require(0 <= self.threshold <= 1, "the tile threshold is out of range")
        self.boxes.read(reader)
        self.cells.read(reader)


def _threshold_for_budget(priorities: Floats, sizes: Ints, budget: int) -> float:
    """Returns the least priority at which the running size exceeds the budget. Only one bucket needs sorting."""
    buckets = (priorities / (priorities.max() or 1.0) * BUCKETS).astype(np.int64)
    filled = np.cumsum(np.bincount(buckets, sizes))
    last = int(np.searchsorted(filled, budget, side="right"))
    priorities, sizes = priorities[buckets == last], sizes[buckets == last]
    order = np.argsort(priorities)
    running = np.cumsum(sizes[order]) + (filled[last - 1] if last else 0)
    return float(priorities[order[np.searchsorted(running, budget, side="right")]])


@kernel
def _priorities(rows: Floats, axes: Axes, halvings: int, halo: int, seed: np.uint64, out: Floats) -> None:
    """Writes the least hash of the tiles within `halo` cells of each cell, as a number in [0, 1).

    The tiles on the two sides of an axis are often the same, but hashing both needs no branch.
    """
    d = len(axes)
    for i in range(len(rows)):
        x = np.int64(rows[i, 0]) >> halvings
        y = np.int64(rows[i, 1]) >> halvings if d > 1 else HALO  # a missing axis is in the middle of tile 0
        z = np.int64(rows[i, 2]) >> halvings if d > 2 else HALO
        x0, y0, z0 = (x - halo) >> TILE_BITS, (y - halo) >> TILE_BITS, (z - halo) >> TILE_BITS
        x1, y1, z1 = (x + halo) >> TILE_BITS, (y + halo) >> TILE_BITS, (z + halo) >> TILE_BITS
        least = _least_hash(seed, x0, x1, y0, y1, z0)
        if d > 2:
            least = min(least, _least_hash(seed, x0, x1, y0, y1, z1))
        out[i] = np.int64(least >> np.uint64(11)) * 2.0**-53


@inline_kernel
def _least_hash(seed: np.uint64, x0: Index, x1: Index, y0: Index, y1: Index, z: Index) -> np.uint64:
    low = min(hash_cell(seed, x0, y0, z), hash_cell(seed, x1, y0, z))
    return min(low, min(hash_cell(seed, x0, y1, z), hash_cell(seed, x1, y1, z)))
