"""The cell table: for each occupied grid cell, its weight and its first and second moments.

Moments are taken about the cell's first point, its anchor, and in sigmas. So large offsets lose nothing, copies of one
point have no variance at all, and a cell that holds one distinct point is stored as just that point.

A fine cell is about half a sigma wide, which gives an interval of typically ±0.1% for the diversity index and ±0.5% for
M2. Its side is irrational, so that it never repeats in step with points on a lattice, whose cells would otherwise all
err alike.
"""

import contextlib
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from gk_beam.kernels.arrays import Coords, Floats, Ints, Mask, as_float64
from gk_beam.kernels.hashing import HashPurpose, grid_offsets
from gk_beam.kernels.jit import Axes
from gk_beam.sketches.grid import cell_kernels
from gk_beam.sketches.settings import MAX_SIGMAS
from gk_beam.sketches.stored import wire

MAX_GRID_DIMENSION = 3  # in four, a cell has 40,000 neighbours within the cut-off, and few points share one
FINE_SIDE = math.pi / 6.4  # in sigmas
SHIFT_SIGMAS = 8.0  # the grid's random offset spans a whole tile
FIRST_CAPACITY, LARGE_TABLE = 256, 1 << 20
SLOTS_PER_CELL = 4  # a sparse index makes probes, and their mispredicted branches, rare
PIECE = 1 << 16  # cells at a time, where they need a copy


@dataclass(frozen=True, eq=False)
class Grid:
    """A randomly shifted grid. Cell k of an axis holds the x with floor(x * per_unit + shift) = k."""

    sigma: float
    side: float  # in sigmas
    per_unit: float
    shift: Floats

    @classmethod
    def of(cls, sigma: float, seed: int, dimension: int, side: float = FINE_SIDE) -> "Grid":
        """Returns the grid that a seed gives. Grids whose sides differ by a power of two nest exactly."""
        shift = grid_offsets(seed, HashPurpose.GRID_SHIFT, dimension) * (SHIFT_SIGMAS / side)
        return cls(sigma, side, 1 / sigma / side, shift)

    @property
    def axes(self) -> Axes:
        """A tuple as long as the dimension, by which numba compiles the dimension into a kernel."""
        return (0,) * len(self.shift)


def row_width(dimension: int) -> int:
    """Returns the number of columns in a row.

    They are the key, the anchor, the weight, the first moments and the lower triangle of the second moments.
    """
    return 3 * dimension + 1 + dimension * (dimension + 1) // 2


def stored_sizes(dimension: int) -> tuple[int, int]:
    """Returns the stored bytes of a cell with one distinct point, and of one with more. The key is not stored."""
    return 8 * (dimension + 1), 8 * (row_width(dimension) - dimension)


def has_variance(rows: Floats, dimension: int) -> Mask:
    """Returns which cells hold more than one distinct point."""
    return _second_moment_trace(rows, dimension) > 0


def _second_moment_trace(rows: Floats, dimension: int) -> Floats:
    diagonal = [3 * dimension + 1 + axis * (axis + 3) // 2 for axis in range(dimension)]
    return sum((rows[:, column] for column in diagonal), np.zeros(len(rows)))


class CellTable:
    """An open-addressing hash table from cell to moments. Tables merge by adding cells."""

    def __init__(self, grid: Grid) -> None:
        self.grid = grid
        self.dimension = len(grid.shift)
        self._rows = np.empty((FIRST_CAPACITY, row_width(self.dimension)))
        self._capacity = FIRST_CAPACITY
        self._slots: NDArray[np.uint32] | None = None  # the index, made when cells are next added
        self._counts = np.zeros(2, np.int64)  # the cells, and those of them with variance

    def __len__(self) -> int:
        return int(self._counts[0])

    @property
    def rows(self) -> Floats:
        """A view of the cells' rows, which is valid until the next change."""
        return self._rows[: len(self)]

    @property
    def stored_bytes(self) -> int:
        """The serialised size. It depends on the set of points alone, and never falls as that grows."""
        single, varied = stored_sizes(self.dimension)
        return len(self) * single + int(self._counts[1]) * (varied - single)

    @property
    def memory_bytes(self) -> int:
        """The approximate size in memory."""
        return self.rows.nbytes + 4 * SLOTS_PER_CELL * self._capacity

    def clear(self) -> None:
        """Empties the table. An earlier view of `rows` keeps its values until cells are next added."""
        if self._slots is not None:
            self._slots[:] = 0
        self._counts[:] = 0

    def drain(self, piece: int) -> Iterator[Floats]:
        """Yields the rows a piece at a time, and frees their memory as it goes. The table cannot be used afterwards."""
        self._slots = None
        for start in reversed(range(0, len(self), piece)):
            rows = self.rows[start:].copy()
            self._counts[0] = start
            with contextlib.suppress(ValueError):  # refused while someone has a view
                self._rows.resize((start, rows.shape[1]))
            yield rows

    def add_points(self, coords: Coords, weights: Floats | None) -> None:
        """Adds points to their cells. With no weights, each has weight 1."""
        masses = np.empty(0) if weights is None else as_float64(weights)
        self._insert(cell_kernels.add_points, as_float64(coords), masses)

    def add_rows(self, rows: Floats) -> None:
        """Adds the cells of another table, whose grid is the same or nests in this one. Their keys are not used."""
        self._insert(cell_kernels.add_rows, rows)

    def _insert(self, add: Callable[..., int], *inputs: Floats) -> None:
        """Runs a kernel that adds the inputs, and grows the table each time that the kernel finds it full."""
        grid, done = self.grid, 0
        while True:
            if self._slots is None:
                self._slots = np.zeros(self._capacity * SLOTS_PER_CELL, np.uint32)
                cell_kernels.build_index(self.rows, grid.axes, self._slots)
            geometry = grid.sigma, grid.per_unit, grid.shift, grid.axes
            done = add(*inputs, done, *geometry, self._rows[: self._capacity], self._slots, self._counts)
            if done == len(inputs[0]):
                return
            self._grow()

    def _grow(self) -> None:
        """Raises the capacity and drops the index.

        A large table reserves eight times its capacity. Pages cost nothing until they are written, and a table that
        never moves is never in memory twice.
        """
        self._capacity = capacity = len(self) * (4 if len(self) < LARGE_TABLE else 2)
        self._slots = None
        if capacity > len(self._rows):
            reserved = capacity * (8 if capacity >= LARGE_TABLE else 1)
            old, self._rows = self.rows, np.empty((reserved, self._rows.shape[1]))
            self._rows[: len(old)] = old

    def keep(self, wanted: Mask) -> None:
        """Drops the cells that are not wanted, in place."""
        self._counts[:] = cell_kernels.keep_rows(self.rows, wanted, self.grid.axes)
        self._slots = None

    @property
    def keys(self) -> Ints:
        return self.rows[:, : self.dimension].astype(np.int64)

    @property
    def weights(self) -> Floats:
        return self.rows[:, 2 * self.dimension].copy()

    def variances(self, chosen: Ints) -> Floats:
        """Returns the total variance of each chosen cell, in squared sigmas."""
        d, rows = self.dimension, self.rows.take(chosen, axis=0)
        means = rows[:, 2 * d + 1 : 3 * d + 1] / rows[:, 2 * d, None]
        total: Floats = np.maximum(_second_moment_trace(rows, d) / rows[:, 2 * d] - (means**2).sum(axis=1), 0)
        return total

    def add_packed(self, singles: Floats, varied: Floats) -> None:
        """Adds cells in the form that `pack_cells` gives."""
        d = self.dimension
        self.add_points(singles[:, :d], singles[:, d])
        for start in range(0, len(varied), PIECE):
            self.add_rows(np.hstack([np.zeros((len(varied[start : start + PIECE]), d)), varied[start : start + PIECE]]))

    def write(self, writer: wire.WireWriter) -> None:
        singles, varied = pack_cells(self.rows, self.dimension)
        writer.pack("QQ", len(singles), len(varied))
        writer.array(singles)
        writer.array(varied)

    def read(self, reader: wire.WireReader) -> None:
        """Adds stored cells to an empty table, and validates them.

        The moments are bounded because no point is two sides from its anchor, whatever the rounding.
        """
        d, width = self.dimension, row_width(self.dimension)
        single_count, varied_count = reader.unpack("QQ")
        singles, varied = reader.array("f8", single_count, d + 1), reader.array("f8", varied_count, width - d)
        for part in (singles, varied):
            wire.require_points(part[:, :d], part[:, d], MAX_SIGMAS * self.grid.sigma)
        greatest_moment = 2 * self.grid.side * varied[:, d, None]
        wire.require((np.abs(varied[:, d + 1 :]) <= greatest_moment).all(), "impossible moments")
        self.add_packed(singles, varied)
        wire.require(len(self) == single_count + varied_count, "a cell is repeated")
        wire.require(not varied_count or _has_valid_covariances(self.rows[single_count:], d), "impossible moments")


def pack_cells(rows: Floats, dimension: int) -> tuple[Floats, Floats]:
    """Returns the cells of one distinct point, as that point and its weight, and the other cells without their keys."""
    varied = has_variance(rows, dimension)
    singles = rows[:, dimension : 2 * dimension + 1].compress(~varied, axis=0)
    return singles, rows[:, dimension:].compress(varied, axis=0)


def cubature_points(rows: Floats, grid: Grid) -> tuple[Floats, Floats]:
    """Returns a few weighted points for each cell, which have the cell's own weight, mean and covariance."""
    d = len(grid.axes)
    coords, weights = np.empty((2 * d * len(rows), d)), np.empty(2 * d * len(rows))
    count = cell_kernels.cubature_points(rows, grid.sigma, np.empty((d, d)), grid.axes, coords, weights)
    return coords[:count], weights[:count]


def _has_valid_covariances(rows: Floats, d: int) -> bool:
    """Returns whether the covariances are near enough positive semi-definite to keep every determinant positive."""
    means, seconds = np.hsplit(rows[:, 2 * d + 1 :] / rows[:, 2 * d, None], [d])
    variances = [seconds[:, axis * (axis + 3) // 2] - means[:, axis] ** 2 + 1e-9 for axis in range(d)]
    return all(
        ((seconds[:, column] - means[:, i] * means[:, j]) ** 2 <= variances[i] * variances[j] + 1e-9).all()
        and (variances[i] >= 0).all()
        for column, (i, j) in enumerate(zip(*np.tril_indices(d), strict=True))
    )
