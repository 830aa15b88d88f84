"""The exact state of a sketch: each distinct point with its total weight, while they fit the budget."""

import numpy as np
from numpy.typing import NDArray

from gk_beam.kernels.arrays import Coords, Floats, Ints, concatenate, to_narrowest_float
from gk_beam.kernels.hashing import GOLDEN, mix
from gk_beam.kernels.jit import kernel

FEW_ROWS = 32  # so few are not searched for duplicates, which change no answer; every limit is at least this
PENDING_VALUES = 1 << 14  # coordinates that may wait to be deduplicated, however few points are kept


class DistinctPoints:
    """Collects points and deduplicates them in batches.

    Arrays are never changed in place, so instances may share them.
    """

    def __init__(self, max_points: int, max_bytes: int) -> None:
        self._max_points = max_points
        self._max_bytes = max_bytes
        self._coords: list[Coords] = []
        self._weights: list[Floats] = []
        self._compacted = 0
        self._pending = 0
        self._limit = max_points

    @property
    def memory_bytes(self) -> int:
        """The approximate size in memory."""
        return (self._compacted + self._pending) * (self._coords[-1][:1].nbytes + 8) if self._coords else 0

    def add(self, coords: Coords, weights: Floats) -> bool:
        """Takes ownership of the arrays. Returns False once the points are known not to fit."""
        self._coords.append(coords)
        self._weights.append(weights)
        self._pending += len(coords)
        if self._pending * coords.shape[1] < PENDING_VALUES or self._pending < self._compacted:
            return True
        return self.compact()

    def compact(self) -> bool:
        """Merges equal points, and returns whether the result fits. Either way, `points` still has them all."""
        if self._pending:
            coords, weights = concatenate(self._coords), concatenate(self._weights)
            if len(coords) > FEW_ROWS:
                coords = to_narrowest_float(coords)
                self._limit = min(self._max_points, self._max_bytes // (coords.shape[1] * coords.itemsize + 8))
                coords, weights = deduplicate(coords, weights, self._max_points)
            self._coords, self._weights = [coords], [weights]
            self._compacted, self._pending = len(coords), 0
        return self._compacted <= self._limit

    def points(self) -> tuple[Coords, Floats]:
        """Returns the points and their weights. There must be at least one."""
        self.compact()
        return self._coords[0], self._weights[0]


def deduplicate(coords: Coords, weights: Floats, give_up_after: int | None = None) -> tuple[Coords, Floats]:
    """Sums the weights of equal rows. Returns its input if over `give_up_after` rows differ."""
    most = len(coords) if give_up_after is None else min(give_up_after, len(coords))
    firsts, groups = _group(_row_bits(coords), most)
    if len(firsts) in (0, len(coords)):
        return coords, weights
    return coords[firsts], np.bincount(groups, weights).astype(np.float64)


def group_equal_rows(coords: Coords, keys: NDArray[np.uint64] | None) -> tuple[Ints, Ints]:
    """Groups the rows that are equal in point and key. Returns each group's first row, and each row's group."""
    words = _row_bits(coords) if keys is None else np.hstack([_row_bits(coords), keys[:, None].view(np.uint32)])
    return _group(words, len(words))


def find_rows(rows: Coords, distinct_points: Coords) -> Ints:
    """Returns the index of each row among some distinct points, or -1 if it is not there."""
    firsts, groups = group_equal_rows(np.concatenate([distinct_points, rows]), None)
    first_equal = firsts[groups[len(distinct_points) :]]
    return np.where(first_equal < len(distinct_points), first_equal, -1)


def _group(words: NDArray[np.uint32], most: int) -> tuple[Ints, Ints]:
    """Returns each group's first row and each row's group, or no first rows if there are over `most` groups."""
    firsts, groups = np.empty(most, np.int64), np.empty(len(words), np.int64)
    return firsts[: _group_rows(words, np.full(2 << most.bit_length(), -1), firsts, groups)], groups


def _row_bits(coords: Coords) -> NDArray[np.uint32]:
    """Returns each row's bits as 32-bit words, with -0.0 made 0.0."""
    if coords.dtype == np.uint64:  # binary codes
        return np.ascontiguousarray(coords).view(np.uint32)
    if coords.dtype == np.float16:  # NumPy's float16 arithmetic is slow
        bits = coords.view(np.uint16)
        return np.ascontiguousarray(bits * (bits != 0x8000), dtype=np.uint32)
    return np.add(coords, 0.0, order="C").view(np.uint32)


@kernel
def _group_rows(words: NDArray[np.uint32], slots: Ints, firsts: Ints, groups: Ints) -> int:
    """Groups equal rows with a hash table. Returns the number of groups, or 0 if `firsts` cannot hold them."""
    mask, count = np.uint64(len(slots) - 1), 0
    for i in range(len(words)):
        state = np.uint64(0)
        for k in range(words.shape[1]):
            state = (state + words[i, k]) * GOLDEN
            state ^= state >> np.uint64(32)
        slot = mix(state, 0) & mask
        while True:
            group = slots[slot]
            if group < 0:
                if count == len(firsts):
                    return 0
                group = slots[slot] = count
                firsts[count] = i
                count += 1
                break
            first, k = firsts[group], 0
            while k < words.shape[1] and words[first, k] == words[i, k]:
                k += 1
            if k == words.shape[1]:
                break
            slot = (slot + np.uint64(1)) & mask
        groups[i] = group
    return count
