"""The samples from which one large key's lists are built and checked. They merge, and use no fresh randomness."""

import copy
import math
from dataclasses import replace

import numpy as np

from gk_beam.kernels.arrays import Floats, Mask
from gk_beam.kernels.hashing import Purpose, salt
from gk_beam.neighbours import identities
from gk_beam.neighbours.members import Members
from gk_beam.sketches.settings import Settings

LISTS_PER_ROOT = 4.0  # times the root of the rows; finding a row's lists then costs a quarter as much as visiting them
TRAINING_ROWS = 20  # a list
# At this epsilon a row visits so many lists, and the others are measured by so many rows.
BASE_EPSILON, PROBES, FAR_ROWS = 0.02, 48, 8192
LEAST_PROBES, LEAST_FAR_ROWS = 4, 256
SAMPLE_BYTES = 128 << 20  # at most, in one sample; every worker holds a share of that for each large key
CHECKED_ROWS = 1000


class Lowest:
    """The rows of least priority. If they are to be `distinct`, those of equal priority are taken for one."""

    def __init__(self, size: int, distinct: bool = False) -> None:
        self.size = size
        self.distinct = distinct
        self._parts: list[tuple[Floats, Members]] = []
        self._threshold = math.inf

    def add(self, priorities: Floats, members: Members) -> None:
        if len(rows := np.flatnonzero(priorities < self._threshold)):
            self._parts.append((priorities[rows], members.take(rows)))
        if sum(len(part) for part, _ in self._parts) > 1.5 * self.size:
            self.settled()

    def merge(self, other: "Lowest") -> None:
        for part in other._parts:
            self.add(*part)

    def settled(self) -> tuple[Floats, Members] | None:
        """In the order of their priorities; None if there are no rows."""
        if not self._parts:
            return None
        priorities = np.concatenate([part for part, _ in self._parts])
        rows = np.unique(priorities, return_index=True)[1] if self.distinct else np.argsort(priorities)
        priorities = priorities[rows]
        self._parts = [
            (priorities[: self.size], Members.joined([part for _, part in self._parts]).take(rows[: self.size]))
        ]
        if len(priorities) >= self.size:
            self._threshold = priorities[self.size - 1]
        return self._parts[0]


class Pilot:
    """`rows` is how many sources the key has, and `row_bytes` the size of each."""

    def __init__(self, rows: int, row_bytes: int, settings: Settings) -> None:
        most, effort = SAMPLE_BYTES // row_bytes, BASE_EPSILON / settings.epsilon
        self.probes = max(math.ceil(min(PROBES * effort, rows)), LEAST_PROBES)
        self._salt = salt(settings.seed, Purpose.PILOT)
        # By the points' own hashes, so that the lists do not depend on how the rows were partitioned.
        self._training = Lowest(min(math.ceil(LISTS_PER_ROOT * math.sqrt(rows)) * TRAINING_ROWS, most), distinct=True)
        self._far = Lowest(int(min(max(FAR_ROWS * min(effort, most) ** 2, LEAST_FAR_ROWS), most)) + 1)
        self._checked = Lowest(CHECKED_ROWS)

    def add(self, members: Members, asks: Mask) -> None:
        hashes = identities.mixed(identities.of_points(members.coords), self._salt)
        # Copies of a point must be drawn apart, within a batch and from one batch to another.
        draws = identities.mixed(identities.mixed(hashes, hashes.sum()), np.arange(len(members)))
        self._checked.add(np.where(asks, identities.uniform(identities.mixed(draws, 1)), np.inf), members)
        points = Members(members.coords, members.weights)
        self._training.add(np.where(members.weights > 0, identities.uniform(hashes), np.inf), points)
        distinct, sets = points.merged()
        if sets is not None:
            draws = draws[np.unique(sets, return_index=True)[1]]
        with np.errstate(divide="ignore"):
            self._far.add(identities.uniform(draws) / distinct.weights, distinct)

    def empty_like(self) -> "Pilot":
        empty = copy.copy(self)
        empty._training, empty._far, empty._checked = (Lowest(sample.size, sample.distinct) for sample in self._samples)
        return empty

    def merge(self, other: "Pilot") -> None:
        for ours, theirs in zip(self._samples, other._samples, strict=True):
            ours.merge(theirs)

    def compact(self) -> None:
        for sample in self._samples:
            sample.settled()

    @property
    def _samples(self) -> tuple[Lowest, ...]:
        return self._training, self._far, self._checked

    def training(self) -> tuple[Members, float]:
        """Distinct sources in random order, and about how many there are in all."""
        found = self._training.settled()
        assert found is not None
        priorities, sample = found
        return sample, len(sample) if len(sample) < self._training.size else (len(sample) - 1) / priorities[-1]

    def far(self) -> Members:
        """A priority sample of the sources, each with the weight that it stands for."""
        found = self._far.settled()
        assert found is not None
        priorities, sample = found
        if len(sample) < self._far.size:
            return sample
        return replace(sample, weights=np.maximum(sample.weights, 1 / priorities[-1])).take(slice(-1))

    def checked(self) -> Members | None:
        found = self._checked.settled()
        return found and found[1]
