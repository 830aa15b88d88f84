"""The exact state: each distinct point with its total weight, while they fit."""

import numpy as np
from numpy.typing import NDArray

from gk_beam.kernels.arrays import Coords, Floats, Ints, concatenate, narrowest
from gk_beam.kernels.hashing import GOLDEN, mix
from gk_beam.kernels.jit import kernel

FEW_ROWS = 32  # not worth searching for duplicates, which change no answer; every limit is at least this
PENDING_VALUES = 1 << 14  # coordinates that may wait, unsearched, however few are kept


class DistinctPoints:
    """Arrays here are never changed in place, so two stores may share them."""

    def __init__(self, max_points: int, max_bytes: int) -> None:
        self._max_points = max_points
        self._max_bytes = max_bytes
        self._coords: list[Coords] = []
        self._weights: list[Floats] = []
        self._settled = 0
        self._pending = 0
        self._limit = max_points

    @property
    def held_bytes(self) -> int:
        return (self._settled + self._pending) * (self._coords[-1][:1].nbytes + 8) if self._coords else 0

    def add(self, coords: Coords, weights: Floats) -> bool:
        """Takes ownership of the arrays. Returns False once the points are known not to fit."""
        self._coords.append(coords)
        self._weights.append(weights)
        self._pending += len(coords)
        if self._pending * coords.shape[1] < PENDING_VALUES or self._pending < self._settled:
            return True
        return self.compact()

    def compact(self) -> bool:
        """Joins equal points, and returns whether the rest fit. Either way, `points` still has them all."""
        if self._pending:
            coords, weights = concatenate(self._coords), concatenate(self._weights)
            if len(coords) > FEW_ROWS:
                coords = narrowest(coords)
                self._limit = min(self._max_points, self._max_bytes // (coords.shape[1] * coords.itemsize + 8))
                coords, weights = deduplicated(coords, weights, self._max_points)
            self._coords, self._weights = [coords], [weights]
            self._settled, self._pending = len(coords), 0
        return self._settled <= self._limit

    def points(self) -> tuple[Coords, Floats]:
        """There must be at least one."""
        self.compact()
        return self._coords[0], self._weights[0]


def deduplicated(coords: Coords, weights: Floats, give_up_after: int | None = None) -> tuple[Coords, Floats]:
    """Sums the weights of equal rows. Returns its input if over `give_up_after` rows differ."""
    most = len(coords) if give_up_after is None else min(give_up_after, len(coords))
    firsts, groups = np.empty(most, np.int64), np.empty(len(coords), np.int64)
    count = _group(_words(coords), np.full(_slots_for(most), -1), firsts, groups)
    if count < 0 or count == len(coords):
        return coords, weights
    return coords[firsts[:count]], np.bincount(groups, weights).astype(np.float64)


def grouping(coords: Coords, keys: NDArray[np.uint64] | None) -> tuple[Ints, Ints]:
    """The first row of each set that is equal in point and key, and the set of each row."""
    words = _words(coords) if keys is None else np.hstack([_words(coords), keys[:, None].view(np.uint32)])
    firsts, groups = np.empty(len(words), np.int64), np.empty(len(words), np.int64)
    return firsts[: _group(words, np.full(_slots_for(len(words)), -1), firsts, groups)], groups


def positions(rows: Coords, among: Coords) -> Ints:
    """For each row, the index of its equal among some distinct points, or -1."""
    firsts, groups = grouping(np.concatenate([among, rows]), None)
    found = firsts[groups[len(among) :]]
    return np.where(found < len(among), found, -1)


def _slots_for(rows: int) -> int:
    return 2 << rows.bit_length()


def _words(coords: Coords) -> NDArray[np.uint32]:
    """Each row's bits, with -0.0 made 0.0."""
    if coords.dtype == np.float16:  # NumPy's float16 arithmetic is slow
        bits = coords.view(np.uint16)
        return np.ascontiguousarray(bits * (bits != 0x8000), dtype=np.uint32)
    return np.add(coords, 0.0, order="C").view(np.uint32)


@kernel
def _group(words: NDArray[np.uint32], slots: Ints, firsts: Ints, groups: Ints) -> int:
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
                    return -1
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
