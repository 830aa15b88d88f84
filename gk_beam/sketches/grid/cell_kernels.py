"""The compiled loops of the cell table. `cells.row_width` gives a row's layout.

In a row, column `w` is the weight and the second moments start at column `s`. `slots` is an open-addressing index whose
entries are a row's number plus 1, or 0 if empty. `counts` has the number of cells, and of those with variance.
"""

import numpy as np
from numpy.typing import NDArray

from gk_beam.kernels.arrays import Floats, Ints, Mask
from gk_beam.kernels.hashing import combine_axes
from gk_beam.kernels.jit import Axes, Index, inline_kernel, kernel
from gk_beam.kernels.numba_internals import prefetch

LOOK_AHEAD = 8  # rows; about as many cache misses as a core can have under way
CACHED_CELLS = 8192  # a table this small is in the second-level cache already
FLAT = 1e-12  # a variance in sigmas squared that is only rounding


@inline_kernel
def _cell_key(
    values: Floats, i: Index, column: int, per_unit: float, shift: Floats, axes: Axes
) -> tuple[float, float, float]:
    """Returns the key of the cell of the point that starts at values[i, column]."""
    return (
        np.floor(values[i, column] * per_unit + shift[0]),
        np.floor(values[i, column + 1] * per_unit + shift[1]) if len(axes) > 1 else 0.0,
        np.floor(values[i, column + 2] * per_unit + shift[2]) if len(axes) > 2 else 0.0,
    )


@inline_kernel
def _first_slot(key: tuple[float, float, float], slots: NDArray[np.uint32]) -> np.uint64:
    """Returns the slot at which the probe for a key starts."""
    state = combine_axes(np.int64(key[0]), np.int64(key[1]), np.int64(key[2]))
    state = (state ^ (state >> np.uint64(32))) * np.uint64(0xD6E8FEB86659FD93)
    return (state >> np.uint64(32)) & np.uint64(len(slots) - 1)


@inline_kernel
def _prefetch_ahead(
    values: Floats,
    i: int,
    column: int,
    per_unit: float,
    shift: Floats,
    axes: Axes,
    rows: Floats,
    slots: NDArray[np.uint32],
) -> None:
    """Starts the cache misses of the coming rows so that they overlap: far rows' slots, and nearer rows' cells."""
    for ahead in range(i + 2 * LOOK_AHEAD, min(i + 3 * LOOK_AHEAD, len(values))):
        prefetch(slots, _first_slot(_cell_key(values, np.uint64(ahead), column, per_unit, shift, axes), slots))
    for ahead in range(i + LOOK_AHEAD, min(i + 2 * LOOK_AHEAD, len(values))):
        slot = _first_slot(_cell_key(values, np.uint64(ahead), column, per_unit, shift, axes), slots)
        end = slots[slot] * rows.shape[1]
        prefetch(rows, end - rows.shape[1])
        prefetch(rows, end - 1)


@inline_kernel
def _find_or_add_row(
    key: tuple[float, float, float], axes: Axes, rows: Floats, slots: NDArray[np.uint32], count: int
) -> np.uint64:
    """Returns a cell's row. A new cell is given row `count`, with its key filled in."""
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
def add_points(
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
    """Adds the points from `first` on, and returns where it stopped: at the end, or because the table is full."""
    d = len(axes)
    w, s = 2 * d, 3 * d + 1
    per_sigma, count, varied = 1 / sigma, counts[0], counts[1]
    i = np.uint64(first)
    while i < np.uint64(len(points)) and count < len(rows):
        if i % np.uint64(LOOK_AHEAD) == 0 and count > CACHED_CELLS:
            _prefetch_ahead(points, int(np.int64(i)), 0, per_unit, shift, axes, rows, slots)
        row = _find_or_add_row(_cell_key(points, i, 0, per_unit, shift, axes), axes, rows, slots, count)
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
            varied += (before == 0) & (after > 0)
        i += np.uint64(1)
    counts[0], counts[1] = count, varied
    return np.int64(i)  # type: ignore[return-value]


@kernel
def add_rows(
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
    """Adds the rows of another table from `first` on, and returns where it stopped, as `add_points` does."""
    d = len(axes)
    w, s = 2 * d, 3 * d + 1
    per_sigma, i = 1 / sigma, first
    while i < len(new) and counts[0] < len(rows):
        if i % LOOK_AHEAD == 0 and counts[0] > CACHED_CELLS:
            _prefetch_ahead(new, i, d, per_unit, shift, axes, rows, slots)
        row = _find_or_add_row(_cell_key(new, np.uint64(i), d, per_unit, shift, axes), axes, rows, slots, counts[0])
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


@inline_kernel
def _first_slot_of_row(rows: Floats, i: int, axes: Axes, slots: NDArray[np.uint32]) -> np.uint64:
    return _first_slot((rows[i, 0], rows[i, 1] if len(axes) > 1 else 0.0, rows[i, 2] if len(axes) > 2 else 0.0), slots)


@kernel
def build_index(rows: Floats, axes: Axes, slots: NDArray[np.uint32]) -> None:
    """Enters the rows, whose keys all differ, in an empty index."""
    for i in range(len(rows)):
        prefetch(slots, _first_slot_of_row(rows, min(i + 2 * LOOK_AHEAD, len(rows) - 1), axes, slots))
        slot = _first_slot_of_row(rows, i, axes, slots)
        while slots[slot]:
            slot = (slot + np.uint64(1)) & np.uint64(len(slots) - 1)
        slots[slot] = i + 1


@kernel
def keep_rows(rows: Floats, wanted: Mask, axes: Axes) -> tuple[int, int]:
    """Moves the wanted rows to the front. Returns how many they are, and how many of them have variance."""
    d, count, varied = len(axes), 0, 0
    for i in range(len(rows)):
        trace = 0.0
        for a in range(d):
            trace += rows[i, 3 * d + 1 + a * (a + 3) // 2]
        for column in range(3 * d + 1 + d * (d + 1) // 2):
            rows[np.uint64(count), column] = rows[i, column]
        count += wanted[i]
        varied += wanted[i] & (trace > 0)
    return count, varied


@kernel
def cubature_points(rows: Floats, sigma: float, factor: Floats, axes: Axes, coords: Floats, weights: Floats) -> int:
    """Writes two points on each axis of each cell's Cholesky factor, and returns how many points it wrote.

    A cell with no variance gives one point. `factor` is scratch.
    """
    d, count = len(axes), 0
    for i in range(len(rows)):
        row = rows[i]
        weight, rank, trace = row[2 * d], 0, 0.0
        for a in range(d):
            trace += row[3 * d + 1 + a * (a + 3) // 2]
        if trace == 0:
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
            stretch = np.sqrt(rank) * (1 - 2 * (pick % 2))
            for a in range(d):
                coords[count, a] = row[d + a] + sigma * (row[2 * d + 1 + a] / weight + stretch * factor[a, pick // 2])
            weights[count] = weight / max(1, 2 * rank)
            count += 1
    return count
