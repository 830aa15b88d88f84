"""Priority sampling, after Duffield, Lund and Thorup.

Each item is kept independently with probability min(1, size / threshold). An item's priority is its size over a uniform
number, and those above the threshold are kept. Priorities are not stored: given that an item was kept, its priority is
max(size, threshold) over a new uniform number. So two samples merge by resampling, and no two ever share a random
number.
"""

import numpy as np

from gk_beam.kernels.arrays import Coords, Floats, Mask, concatenate, to_narrowest_float
from gk_beam.sketches.sampling.randomness import RandomStream

OVERFILL = 1.5  # how far the sample may grow in memory between compactions
SMALL_SAMPLE = 256  # not worth compacting before it is needed


class PrioritySample:
    """A sample of points, each with a row of values of which the first is its size.

    Arrays are never changed in place.
    """

    def __init__(self, max_bytes: int, min_items: int, stream: RandomStream) -> None:
        self._stream = stream
        self.threshold = 0.0
        self._max_bytes = max_bytes
        self._min_items = min_items
        self._coords: list[Coords] = []
        self._values: list[Floats] = []
        self._count = 0
        self._compacted = 0

    @property
    def memory_bytes(self) -> int:
        """The approximate size in memory."""
        return self._count * (self._coords[0][:1].nbytes + self._values[0][:1].nbytes) if self._count else 0

    def add_items(self, coords: Coords, values: Floats, threshold: float = 0.0) -> None:
        """Samples from these items, which may themselves be a sample with some threshold."""
        if threshold > self.threshold:
            self._resample(threshold, 0)
        if threshold < self.threshold:
            uniforms = self._generator(coords).random(len(coords)) * self.threshold
            coords, values = self._keep(coords, values, uniforms < np.maximum(values[:, 0], threshold))
        else:
            coords, values = coords.copy(), values.copy()
        if len(coords):
            self._coords.append(to_narrowest_float(coords))
            self._values.append(values)
            self._count += len(coords)
        if self._count > OVERFILL * max(self._compacted, SMALL_SAMPLE):
            self.compact()

    def merge_sample(self, other: "PrioritySample") -> None:
        """Makes this a sample of the items of both, at the higher of the two thresholds or above."""
        if other._count:
            self.add_items(*other.items(), other.threshold)
        elif other.threshold > self.threshold:
            self._resample(other.threshold, 0)

    def items(self) -> tuple[Coords, Floats]:
        """Returns the kept points and their values. There must be at least one."""
        self._coords, self._values = [concatenate(self._coords)], [concatenate(self._values)]
        return self._coords[0], self._values[0]

    def target_threshold(self) -> float:
        """Returns the threshold that compacting aims for, as far as that leaves `min_items` items."""
        return np.inf

    def compact(self) -> None:
        """Raises the threshold to its target, and further if the sample does not fit its budget."""
        if self._count != self._compacted:
            self._resample(self.threshold, self.target_threshold())
            self._compacted = self._count

    def _capacity(self, item_bytes: int) -> int:
        """Returns how many items of this size fit the budget."""
        return self._max_bytes // item_bytes

    def _keep(self, coords: Coords, values: Floats, is_kept: Mask) -> tuple[Coords, Floats]:
        """Returns copies of the items that stay in the sample. Every item that leaves it passes through here."""
        kept = np.flatnonzero(is_kept)
        return coords.take(kept, axis=0), values.take(kept, axis=0)

    def _generator(self, coords: Coords) -> np.random.Generator:
        return self._stream.next_generator(coords, self.threshold, self._count)

    def _resample(self, least: float, goal: float) -> None:
        """Raises the threshold to `least`, then until the items fit, and then towards `goal` while enough are left."""
        before, self.threshold = self.threshold, least
        if not self._count:
            return
        coords, values = self.items()
        capacity = self._capacity(coords.shape[1] * coords.itemsize + 8 * values.shape[1])
        if least == before and self._count <= capacity and (goal <= least or self._count <= self._min_items):
            return
        priorities = np.maximum(values[:, 0], before) / (1 - self._generator(coords).random(self._count))
        self.threshold = max(least, threshold_keeping(priorities, capacity))
        if goal > self.threshold:
            if np.count_nonzero(priorities > goal) <= self._min_items:  # counting is quicker than partitioning
                goal = min(goal, threshold_keeping(priorities, self._min_items))
            self.threshold = max(self.threshold, goal)
        coords, values = self._keep(coords, values, priorities > self.threshold)
        self._count = self._compacted = len(coords)
        self._coords, self._values = [coords], [values]


def threshold_keeping(priorities: Floats, keep: int) -> float:
    """Returns the threshold that keeps so many items, which is the highest priority among the rest."""
    dropped = len(priorities) - keep
    return float(np.partition(priorities, dropped - 1)[dropped - 1]) if dropped > 0 else 0.0
