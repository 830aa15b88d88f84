"""The cell dictionary: for each occupied grid cell, its weight and its first and second moments.

Moments are taken about the cell's first point, its anchor, and in sigmas. So large offsets lose nothing, copies of one
point have no variance at all, and a cell that holds one distinct point is stored as just that point.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gk_beam.sketches import wire
from gk_beam.sketches.arrays import Coords, Floats, Ints, float64
from gk_beam.sketches.hashing import Purpose, offsets
from gk_beam.sketches.jit import Axes, Index, inline_kernel, kernel, prefetch
from gk_beam.sketches.settings import MAX_SIGMAS

MAX_GRID_DIMENSION = 3  # in four, a cell has 40,000 neighbours in reach and few points share one
# In sigmas. At about a half, statistics err by under 0.1% on real data; being irrational, it never repeats in step
# with points on a lattice, whose cells would otherwise all err alike.
FINE_SIDE = math.pi / 6.4
SHIFT_SIGMAS = 8.0  # the grid's random offset spans a whole tile
FIRST_CAPACITY = 256
SLOTS_PER_CELL = 4  # a sparse index makes probes, and their mispredicted branches, rare
LOOK_AHEAD = 8
CACHED_CELLS = 8192  # a table this small is in the second-level cache already
FLAT = 1e-12  # a variance in sigmas squared that is only rounding
_NO_WEIGHTS = np.empty(0)


@dataclass(frozen=True, eq=False)
class Grid:
    """Cell k of an axis holds the x with floor(x * per_unit + shift) = k."""

    sigma: float
    side: float  # in sigmas
    per_unit: float
    shift: Floats

    @classmethod
    def of(cls, sigma: float, seed: int, dimension: int, side: float = FINE_SIDE) -> "Grid":
        """Sides that differ by a power of two nest exactly."""
        return cls(sigma, side, 1 / sigma / side, offsets(seed, Purpose.GRID_SHIFT, dimension) * (SHIFT_SIGMAS / side))

    @property
    def axes(self) -> Axes:
        return (0,) * len(self.shift)


class Blobs(NamedTuple):
    """Cells as Gaussians. Lengths other than the anchors are in sigmas."""

    keys: Ints
    anchors: Floats
    weights: Floats
    means: Floats  # from the anchor
    covariances: Floats  # the lower triangle, by rows


def row_width(dimension: int) -> int:
    """A row is the key, the anchor, the weight, the first moments and the lower triangle of the second."""
    return 3 * dimension + 1 + dimension * (dimension + 1) // 2


def stored_sizes(dimension: int) -> tuple[int, int]:
    """The bytes of a cell with one distinct point, and with more. The key is not stored."""
    return 8 * (dimension + 1), 8 * (row_width(dimension) - dimension)


def has_spread(rows: Floats, dimension: int) -> NDArray[np.bool_]:
    """Which cells hold more than one distinct point."""
    diagonal = [3 * dimension + 1 + axis * (axis + 3) // 2 for axis in range(dimension)]
    trace: Floats = sum((rows[:, column] for column in diagonal), np.zeros(len(rows)))
    return trace > 0


class CellTable:
    """An open-addressing hash table from cell to moments. Tables merge by adding cells."""

    def __init__(self, grid: Grid) -> None:
        self.grid = grid
        self.dimension = len(grid.shift)
        self._rows = np.empty((FIRST_CAPACITY, row_width(self.dimension)))
        self._slots = np.zeros(FIRST_CAPACITY * SLOTS_PER_CELL, np.uint32)
        self._counts = np.zeros(2, np.int64)  # cells, and those of them with spread

    def __len__(self) -> int:
        return int(self._counts[0])

    @property
    def rows(self) -> Floats:
        """A view, valid until the next change."""
        return self._rows[: len(self)]

    @property
    def stored_bytes(self) -> int:
        """Depends on the set of points alone, and never falls as it grows."""
        single, spread = stored_sizes(self.dimension)
        return len(self) * single + int(self._counts[1]) * (spread - single)

    def clear(self) -> None:
        self._slots[:] = 0
        self._counts[:] = 0

    def add_points(self, coords: Coords, weights: Floats | None) -> None:
        grid, done = self.grid, 0
        points, masses = float64(coords), _NO_WEIGHTS if weights is None else float64(weights)
        while True:
            state = self._rows, self._slots, self._counts
            done = _add_points(points, masses, done, grid.sigma, grid.per_unit, grid.shift, grid.axes, *state)
            if done == len(points):
                return
            self._grow()

    def add_rows(self, rows: Floats) -> None:
        """Adds the cells of another table, whose grid is the same or nests in this one. Their keys are not used."""
        grid, done = self.grid, 0
        while True:
            state = self._rows, self._slots, self._counts
            done = _add_rows(rows, done, grid.sigma, grid.per_unit, grid.shift, grid.axes, *state)
            if done == len(rows):
                return
            self._grow()

    def _grow(self) -> None:
        old = self.rows
        self._rows = np.empty((4 * len(self._rows), old.shape[1]))  # pages cost nothing until they are written
        self._slots = np.zeros(len(self._rows) * SLOTS_PER_CELL, np.uint32)
        self._counts[:] = 0
        self.add_rows(old)

    def blobs(self) -> Blobs:
        d, rows = self.dimension, self.rows
        weights = rows[:, 2 * d].copy()
        means = rows[:, 2 * d + 1 : 3 * d + 1] / weights[:, None]
        covariances = rows[:, 3 * d + 1 :] / weights[:, None]
        for column, (i, j) in enumerate(zip(*np.tril_indices(d), strict=True)):
            covariances[:, column] -= means[:, i] * means[:, j]
        return Blobs(rows[:, :d].astype(np.int64), rows[:, d : 2 * d].copy(), weights, means, covariances)

    def stand_ins(self) -> tuple[Floats, Floats]:
        """A few weighted points a cell, with the cell's own weight, mean and covariance."""
        most = len(self) + int(self._counts[1]) * (2 * self.dimension - 1)
        coords, weights = np.empty((most, self.dimension)), np.empty(most)
        count = _stand_ins(self.rows, self.grid.sigma, np.empty((self.dimension,) * 2), coords, weights)
        return coords[:count], weights[:count]

    def write(self, writer: wire.Writer) -> None:
        d, rows = self.dimension, self.rows
        spread = has_spread(rows, d)
        writer.pack("QQ", int((~spread).sum()), int(spread.sum()))
        writer.array(rows[~spread, d : 2 * d + 1])
        writer.array(rows[spread, d:])

    def read(self, reader: wire.Reader) -> None:
        d, width = self.dimension, row_width(self.dimension)
        single_count, spread_count = reader.unpack("QQ")
        singles, spread = reader.array("f8", single_count, d + 1), reader.array("f8", spread_count, width - d)
        for part in (singles, spread):
            wire.require_points(part[:, :d], part[:, d], MAX_SIGMAS * self.grid.sigma)
        # No point is two sides from its anchor, whatever the rounding.
        wire.require(
            (np.abs(spread[:, d + 1 :]) <= 2 * self.grid.side * spread[:, d, None]).all(), "impossible moments"
        )
        self.add_points(singles[:, :d], singles[:, d])
        self.add_rows(np.hstack([np.zeros((spread_count, d)), spread]))
        wire.require(len(self) == single_count + spread_count, "a cell is repeated")
        wire.require(not spread_count or _plausible(self.rows[single_count:], d), "impossible moments")


def _plausible(rows: Floats, d: int) -> bool:
    """Whether covariances are positive semi-definite, near enough to keep every determinant positive."""
    means, seconds = np.hsplit(rows[:, 2 * d + 1 :] / rows[:, 2 * d, None], [d])
    variances = [seconds[:, axis * (axis + 3) // 2] - means[:, axis] ** 2 + 1e-9 for axis in range(d)]
    return all(
        ((seconds[:, column] - means[:, i] * means[:, j]) ** 2 <= variances[i] * variances[j] + 1e-9).all()
        and (variances[i] >= 0).all()
        for column, (i, j) in enumerate(zip(*np.tril_indices(d), strict=True))
    )


@inline_kernel
def _key(
    values: Floats, i: Index, column: int, per_unit: float, shift: Floats, axes: Axes
) -> tuple[float, float, float]:
    """The cell of the point that starts at values[i, column]."""
    return (
        np.floor(values[i, column] * per_unit + shift[0]),
        np.floor(values[i, column + 1] * per_unit + shift[1]) if len(axes) > 1 else 0.0,
        np.floor(values[i, column + 2] * per_unit + shift[2]) if len(axes) > 2 else 0.0,
    )


@inline_kernel
def _first_slot(key: tuple[float, float, float], slots: NDArray[np.uint32]) -> np.uint64:
    state = np.uint64(np.int64(key[0])) * np.uint64(0x9E3779B97F4A7C15)
    state += np.uint64(np.int64(key[1])) * np.uint64(0xC2B2AE3D27D4EB4F)
    state += np.uint64(np.int64(key[2])) * np.uint64(0x165667B19E3779F9)
    state = (state ^ (state >> np.uint64(32))) * np.uint64(0xD6E8FEB86659FD93)
    return (state >> np.uint64(32)) & np.uint64(len(slots) - 1)


@inline_kernel
def _look_ahead(
    values: Floats,
    i: int,
    column: int,
    per_unit: float,
    shift: Floats,
    axes: Axes,
    rows: Floats,
    slots: NDArray[np.uint32],
) -> None:
    """Starts the cache misses of the next few rows, so that they overlap: a far run's slots, and a near run's cells."""
    for ahead in range(i + 2 * LOOK_AHEAD, min(i + 3 * LOOK_AHEAD, len(values))):
        prefetch(slots, _first_slot(_key(values, np.uint64(ahead), column, per_unit, shift, axes), slots))
    for ahead in range(i + LOOK_AHEAD, min(i + 2 * LOOK_AHEAD, len(values))):
        end = slots[_first_slot(_key(values, np.uint64(ahead), column, per_unit, shift, axes), slots)] * rows.shape[1]
        prefetch(rows, end - rows.shape[1])
        prefetch(rows, end - 1)


@inline_kernel
def _row_of(
    key: tuple[float, float, float], axes: Axes, rows: Floats, slots: NDArray[np.uint32], count: int
) -> np.uint64:
    """Finds a cell's row. A new cell is given row `count`, with its key filled in."""
    d, slot = len(axes), _first_slot(key, slots)
    while slots[slot]:
        row = np.uint64(slots[slot]) - np.uint64(1)
        if rows[row, 0] == key[0] and (d < 2 or rows[row, 1] == key[1]) and (d < 3 or rows[row, 2] == key[2]):
            return row
        slot = (slot + np.uint64(1)) & np.uint64(len(slots) - 1)
    slots[slot] = count + 1
    rows[count, 0], rows[count, 1], rows[count, 2] = key  # the anchor then overwrites any unused
    return np.uint64(count)


@kernel
def _add_points(
    points: Floats,
    weights: Floats,
    first: int,
    sigma: float,
    per_unit: float,
    shift: Floats,
    axes: Axes,
    rows: Floats,
    slots: NDArray[np.uint32],
    counts: Ints,
) -> int:
    """Returns where it stopped: at the end, or because the table is full."""
    d = len(axes)
    w, s = 2 * d, 3 * d + 1
    per_sigma, count, spread = 1 / sigma, counts[0], counts[1]
    i = np.uint64(first)
    while i < np.uint64(len(points)) and count < len(rows):
        if i % np.uint64(LOOK_AHEAD) == 0 and count > CACHED_CELLS:
            _look_ahead(points, int(np.int64(i)), 0, per_unit, shift, axes, rows, slots)
        row = _row_of(_key(points, i, 0, per_unit, shift, axes), axes, rows, slots, count)
        weight = weights[i] if len(weights) else 1.0
        if row == np.uint64(count):
            for axis in range(d):
                rows[row, d + axis] = points[i, axis]
            rows[row, w] = weight
            for column in range(w + 1, s + d * (d + 1) // 2):
                rows[row, column] = 0.0
            count += 1
        else:
            rows[row, w] += weight
            before = after = 0.0
            column = s
            for a in range(d):
                step = weight * ((points[i, a] - rows[row, d + a]) * per_sigma)
                rows[row, w + 1 + a] += step
                before += rows[row, column + a]
                for b in range(a + 1):
                    rows[row, column + b] += step * ((points[i, b] - rows[row, d + b]) * per_sigma)
                after += rows[row, column + a]
                column += a + 1
            spread += (before == 0) & (after > 0)
        i += np.uint64(1)
    counts[0], counts[1] = count, spread
    return np.int64(i)  # type: ignore[return-value]


@kernel
def _add_rows(
    new: Floats,
    first: int,
    sigma: float,
    per_unit: float,
    shift: Floats,
    axes: Axes,
    rows: Floats,
    slots: NDArray[np.uint32],
    counts: Ints,
) -> int:
    d = len(axes)
    w, s = 2 * d, 3 * d + 1
    per_sigma, i = 1 / sigma, first
    while i < len(new) and counts[0] < len(rows):
        if i % LOOK_AHEAD == 0 and counts[0] > CACHED_CELLS:
            _look_ahead(new, i, d, per_unit, shift, axes, rows, slots)
        row = _row_of(_key(new, np.uint64(i), d, per_unit, shift, axes), axes, rows, slots, counts[0])
        if row == np.uint64(counts[0]):
            for column in range(d, s + d * (d + 1) // 2):
                rows[row, column] = new[i, column] if column < w else 0.0
            counts[0] += 1
        before = after = 0.0
        column = s
        for a in range(d):  # moves the moments from one anchor to the other
            gap_a = (new[i, d + a] - rows[row, d + a]) * per_sigma
            moved = new[i, w + 1 + a] + new[i, w] * gap_a
            before += rows[row, column + a]
            for b in range(a + 1):
                gap_b = (new[i, d + b] - rows[row, d + b]) * per_sigma
                rows[row, column + b] += new[i, column + b] + moved * gap_b + gap_a * new[i, w + 1 + b]
            after += rows[row, column + a]
            rows[row, w + 1 + a] += moved
            column += a + 1
        rows[row, w] += new[i, w]
        counts[1] += np.int64(after > 0) - np.int64(before > 0)
        i += 1
    return i


@kernel
def _stand_ins(rows: Floats, sigma: float, factor: Floats, coords: Floats, weights: Floats) -> int:
    """Puts two points on each axis of the covariance's Cholesky factor."""
    d, count = len(factor), 0
    for row in rows:
        weight, rank, trace = row[2 * d], 0, 0.0
        for a in range(d):
            trace += row[3 * d + 1 + a * (a + 3) // 2]
        if trace == 0 and count < len(weights):
            for a in range(d):
                coords[count, a] = row[d + a]
            weights[count] = weight
            count += 1
            continue
        for a in range(d):
            for b in range(a + 1):
                rest = row[3 * d + 1 + a * (a + 1) // 2 + b] / weight
                rest -= row[2 * d + 1 + a] / weight * (row[2 * d + 1 + b] / weight)
                for k in range(b):
                    rest -= factor[a, k] * factor[b, k]
                factor[b, a] = 0.0
                if a == b:
                    factor[a, a] = np.sqrt(rest) if rest > FLAT else 0.0
                    rank += rest > FLAT
                else:
                    factor[a, b] = rest / factor[b, b] if factor[b, b] > 0 else 0.0
        for pick in range(2 * d if rank else 1):
            if rank and factor[pick // 2, pick // 2] == 0:
                continue
            if count == len(weights):  # only damaged moments could get here
                return count
            stretch = np.sqrt(rank) * (1 - 2 * (pick % 2))
            for a in range(d):
                coords[count, a] = row[d + a] + sigma * (row[2 * d + 1 + a] / weight + stretch * factor[a, pick // 2])
            weights[count] = weight / max(1, 2 * rank)
            count += 1
    return count
