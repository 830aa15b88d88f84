"""Priority sampling (Duffield, Lund and Thorup): each item is kept independently with chance min(1, size / threshold).

An item's priority is its size over a uniform number, and those above the threshold are kept. Priorities are not
stored: given that an item was kept, its priority is max(size, threshold) over a new uniform number. So two samples
merge by resampling, and no two ever share a random number.
"""

import numpy as np

from gk_beam.kernels.arrays import Coords, Floats, Ints, concatenate, narrowest
from gk_beam.sketches.sampling.randomness import Dice

OVERFILL = 1.5  # how far the sample may grow in memory between thinnings
SMALL_SAMPLE = 256  # not worth thinning before it is needed


class PrioritySample:
    """Points, each with some numbers of which the first is its size. Arrays are never changed in place."""

    def __init__(self, max_bytes: int, enough: int, dice: Dice) -> None:
        self._dice = dice
        self.threshold = 0.0
        self._max_bytes = max_bytes
        self._enough = enough
        self._coords: list[Coords] = []
        self._values: list[Floats] = []
        self._count = 0
        self._settled = 0

    def __len__(self) -> int:
        return self._count

    @property
    def held_bytes(self) -> int:
        return self._count * (self._coords[0][:1].nbytes + self._values[0][:1].nbytes) if self._count else 0

    def offer(self, coords: Coords, values: Floats, threshold: float = 0.0) -> None:
        """Adds items, which may already be a sample with some threshold."""
        if threshold > self.threshold:
            self._thin(threshold, 0)
        if threshold < self.threshold:
            draws = self._roll(coords).random(len(coords)) * self.threshold
            kept = np.flatnonzero(draws < np.maximum(values[:, 0], threshold))
            coords, values = coords.take(kept, axis=0), values.take(kept, axis=0)
        else:
            coords, values = coords.copy(), values.copy()
        if len(coords):
            self._coords.append(narrowest(coords))
            self._values.append(values)
            self._count += len(coords)
        if self._count > OVERFILL * max(self._settled, SMALL_SAMPLE):
            self.compact()

    def absorb(self, other: "PrioritySample") -> None:
        if len(other):
            self.offer(*other.items(), other.threshold)
        elif other.threshold > self.threshold:
            self._thin(other.threshold, 0)

    def items(self) -> tuple[Coords, Floats]:
        """There must be at least one."""
        self._coords, self._values = [concatenate(self._coords)], [concatenate(self._values)]
        return self._coords[0], self._values[0]

    def wanted_threshold(self) -> float:
        """The sample is thinned to this, but never below `enough` items."""
        return np.inf

    def compact(self) -> None:
        """Thins the sample to what it may hold."""
        if self._count != self._settled:
            self._thin(self.threshold, self.wanted_threshold())
            self._settled = self._count

    def _roll(self, coords: Coords) -> np.random.Generator:
        return self._dice.roll(coords, self.threshold, self._count)

    def _thin(self, least: float, wanted: float) -> None:
        before, self.threshold = self.threshold, least
        if not self._count:
            return
        coords, values = self.items()
        capacity = self._max_bytes // (coords.shape[1] * coords.itemsize + 8 * values.shape[1])
        if least == before and self._count <= capacity and (wanted <= least or self._count <= self._enough):
            return
        priorities = np.maximum(values[:, 0], before) / (1 - self._roll(coords).random(self._count))
        self.threshold = max(least, _cut(priorities, capacity))
        if wanted > self.threshold:
            spare = np.count_nonzero(priorities > wanted) > self._enough  # which saves a partition
            self.threshold = max(self.threshold, wanted if spare else min(wanted, _cut(priorities, self._enough)))
        kept = np.flatnonzero(priorities > self.threshold)
        self._count = self._settled = len(kept)
        self._coords, self._values = [coords.take(kept, axis=0)], [values.take(kept, axis=0)]


def _cut(priorities: Floats, keep: int) -> float:
    """The threshold that keeps so many: the highest priority among the rest."""
    dropped = len(priorities) - keep
    return float(np.partition(priorities, dropped - 1)[dropped - 1]) if dropped > 0 else 0.0


def subsample(sizes: Floats, threshold: float, keep: int, rng: np.random.Generator) -> tuple[Ints, float]:
    """Thins a sample further. Returns the items to keep, and the new threshold."""
    priorities = np.maximum(sizes, threshold) / (1 - rng.random(len(sizes)))
    cut = _cut(priorities, keep)
    return np.flatnonzero(priorities > cut), max(cut, threshold)
