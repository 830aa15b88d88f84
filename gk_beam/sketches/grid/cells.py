"""The cell dictionary: for each occupied grid cell, its weight and its first and second moments.

Moments are taken about the cell's first point, its anchor, and in sigmas. So large offsets lose nothing, copies of one
point have no variance at all, and a cell that holds one distinct point is stored as just that point.
"""

import contextlib
import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from gk_beam.kernels.arrays import Coords, Floats, Ints, Mask, float64
from gk_beam.kernels.hashing import Purpose, offsets
from gk_beam.kernels.jit import Axes
from gk_beam.sketches.grid import cell_kernels
from gk_beam.sketches.settings import MAX_SIGMAS
from gk_beam.sketches.stored import wire

MAX_GRID_DIMENSION = 3  # in four, a cell has 40,000 neighbours in reach and few points share one
# In sigmas. At about a half, statistics err by under 0.1% on real data; being irrational, it never repeats in step
# with points on a lattice, whose cells would otherwise all err alike.
FINE_SIDE = math.pi / 6.4
SHIFT_SIGMAS = 8.0  # the grid's random offset spans a whole tile
FIRST_CAPACITY, LARGE_TABLE = 256, 1 << 20
SLOTS_PER_CELL = 4  # a sparse index makes probes, and their mispredicted branches, rare
PIECE = 1 << 16  # cells at a time, where they need a copy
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


def row_width(dimension: int) -> int:
    """A row is the key, the anchor, the weight, the first moments and the lower triangle of the second."""
    return 3 * dimension + 1 + dimension * (dimension + 1) // 2


def stored_sizes(dimension: int) -> tuple[int, int]:
    """The bytes of a cell with one distinct point, and with more. The key is not stored."""
    return 8 * (dimension + 1), 8 * (row_width(dimension) - dimension)


def has_spread(rows: Floats, dimension: int) -> Mask:
    """Which cells hold more than one distinct point."""
    return _second_moments(rows, dimension) > 0


def _second_moments(rows: Floats, dimension: int) -> Floats:
    diagonal = [3 * dimension + 1 + axis * (axis + 3) // 2 for axis in range(dimension)]
    trace: Floats = sum((rows[:, column] for column in diagonal), np.zeros(len(rows)))
    return trace


class CellTable:
    """An open-addressing hash table from cell to moments. Tables merge by adding cells."""

    def __init__(self, grid: Grid) -> None:
        self.grid = grid
        self.dimension = len(grid.shift)
        self._rows = np.empty((FIRST_CAPACITY, row_width(self.dimension)))
        self._room = FIRST_CAPACITY
        self._slots: NDArray[np.uint32] | None = None  # the index, made when cells are next added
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

    @property
    def held_bytes(self) -> int:
        return self.rows.nbytes + 4 * SLOTS_PER_CELL * self._room

    def clear(self) -> None:
        if self._slots is not None:
            self._slots[:] = 0
        self._counts[:] = 0

    def drain(self, piece: int) -> Iterator[Floats]:
        """Yields the rows a piece at a time, and gives their memory back as it goes. The table is then of no use."""
        self._slots = None
        for at in reversed(range(0, len(self), piece)):
            rows = self.rows[at:].copy()
            self._counts[0] = at
            with contextlib.suppress(ValueError):  # refused while someone has a view
                self._rows.resize((at, rows.shape[1]))
            yield rows

    def add_points(self, coords: Coords, weights: Floats | None) -> None:
        grid, done = self.grid, 0
        points, masses = float64(coords), _NO_WEIGHTS if weights is None else float64(weights)
        while True:
            done = cell_kernels.add_points(
                points, masses, done, grid.sigma, grid.per_unit, grid.shift, grid.axes, *self._indexed()
            )
            if done == len(points):
                return
            self._grow()

    def add_rows(self, rows: Floats) -> None:
        """Adds the cells of another table, whose grid is the same or nests in this one. Their keys are not used."""
        grid, done = self.grid, 0
        while True:
            done = cell_kernels.add_rows(rows, done, grid.sigma, grid.per_unit, grid.shift, grid.axes, *self._indexed())
            if done == len(rows):
                return
            self._grow()

    def _indexed(self) -> tuple[Floats, NDArray[np.uint32], Ints]:
        if self._slots is None:
            self._slots = np.zeros(self._room * SLOTS_PER_CELL, np.uint32)
            cell_kernels.index(self.rows, self.grid.axes, self._slots)
        return self._rows[: self._room], self._slots, self._counts

    def _grow(self) -> None:
        self._room = room = len(self) * (4 if len(self) < LARGE_TABLE else 2)
        self._slots = None
        if room > len(self._rows):
            # Pages cost nothing until they are written, and a large table that never moves is never there twice.
            old, self._rows = self.rows, np.empty((room * (8 if room >= LARGE_TABLE else 1), self._rows.shape[1]))
            self._rows[: len(old)] = old

    def keep(self, wanted: Mask) -> None:
        """Drops the other cells, in place."""
        self._counts[:] = cell_kernels.keep(self.rows, wanted, self.grid.axes)
        self._slots = None

    @property
    def keys(self) -> Ints:
        return self.rows[:, : self.dimension].astype(np.int64)

    @property
    def weights(self) -> Floats:
        return self.rows[:, 2 * self.dimension].copy()

    def variances(self, chosen: Ints) -> Floats:
        """The total variance of some cells, in squared sigmas."""
        d, rows = self.dimension, self.rows.take(chosen, axis=0)
        means = rows[:, 2 * d + 1 : 3 * d + 1] / rows[:, 2 * d, None]
        total: Floats = np.maximum(_second_moments(rows, d) / rows[:, 2 * d] - (means**2).sum(axis=1), 0)
        return total

    def add_packed(self, singles: Floats, spread: Floats) -> None:
        d = self.dimension
        self.add_points(singles[:, :d], singles[:, d])
        for at in range(0, len(spread), PIECE):
            self.add_rows(np.hstack([np.zeros((len(spread[at : at + PIECE]), d)), spread[at : at + PIECE]]))

    def write(self, writer: wire.Writer) -> None:
        singles, spread = packed(self.rows, self.dimension)
        writer.pack("QQ", len(singles), len(spread))
        writer.array(singles)
        writer.array(spread)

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
        self.add_packed(singles, spread)
        wire.require(len(self) == single_count + spread_count, "a cell is repeated")
        wire.require(not spread_count or _plausible(self.rows[single_count:], d), "impossible moments")


def packed(rows: Floats, dimension: int) -> tuple[Floats, Floats]:
    """The cells that hold one distinct point, as that point and its weight; and the others, without their keys."""
    spread = has_spread(rows, dimension)
    return rows[:, dimension : 2 * dimension + 1].compress(~spread, axis=0), rows[:, dimension:].compress(
        spread, axis=0
    )


def stand_ins(rows: Floats, grid: Grid) -> tuple[Floats, Floats]:
    """A few weighted points a cell, with the cell's own weight, mean and covariance."""
    d = len(grid.axes)
    coords, weights = np.empty((2 * d * len(rows), d)), np.empty(2 * d * len(rows))
    count = cell_kernels.stand_ins(rows, grid.sigma, np.empty((d, d)), grid.axes, coords, weights)
    return coords[:count], weights[:count]


def _plausible(rows: Floats, d: int) -> bool:
    """Whether covariances are positive semi-definite, near enough to keep every determinant positive."""
    means, seconds = np.hsplit(rows[:, 2 * d + 1 :] / rows[:, 2 * d, None], [d])
    variances = [seconds[:, axis * (axis + 3) // 2] - means[:, axis] ** 2 + 1e-9 for axis in range(d)]
    return all(
        ((seconds[:, column] - means[:, i] * means[:, j]) ** 2 <= variances[i] * variances[j] + 1e-9).all()
        and (variances[i] >= 0).all()
        for column, (i, j) in enumerate(zip(*np.tril_indices(d), strict=True))
    )
