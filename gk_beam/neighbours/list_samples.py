"""The samples from which one large key's k-means lists are built and checked.

The samples of several batches merge. They are drawn by hashes, and use no fresh randomness.
"""

import copy
import math
from dataclasses import replace

import numpy as np

from gk_beam.kernels.arrays import Floats, Mask
from gk_beam.kernels.hashing import HashPurpose, salt
from gk_beam.neighbours.row_hashes import combine, hash_points, to_uniform
from gk_beam.neighbours.search_rows import SearchRows
from gk_beam.sketches.settings import Settings

LISTS_PER_ROOT = 4.0  # n rows get 4√n lists; finding a row's lists then costs a third as much as probing them
TRAINING_ROWS_PER_LIST = 20
BASE_EPSILON, PROBES, FAR_ROWS = 0.02, 48, 8192  # at this epsilon: the lists that a row probes, and the far sample
MIN_PROBES, MIN_FAR_ROWS = 4, 256
MAX_SAMPLE_BYTES = 128 << 20  # in one sample; every worker holds a share of that for each large key
CHECKED_ROWS = 1000


class BottomKRows:
    """Keeps the `size` rows of lowest priority. If they are to be `distinct`, rows of equal priority count as one."""

    def __init__(self, size: int, distinct: bool = False) -> None:
        self.size = size
        self.distinct = distinct
        self._parts: list[tuple[Floats, SearchRows]] = []
        self._threshold = math.inf

    def add(self, priorities: Floats, rows: SearchRows) -> None:
        if len(candidates := np.flatnonzero(priorities < self._threshold)):
            self._parts.append((priorities[candidates], rows.take(candidates)))
        if sum(len(part) for part, _ in self._parts) > 1.5 * self.size:
            self.compact()

    def merge(self, other: "BottomKRows") -> None:
        for part in other._parts:
            self.add(*part)

    def compact(self) -> None:
        """Drops all but the `size` lowest rows, and sorts those."""
        if not self._parts:
            return
        priorities = np.concatenate([part for part, _ in self._parts])
        order = np.unique(priorities, return_index=True)[1] if self.distinct else np.argsort(priorities)
        lowest = order[: self.size]
        self._parts = [(priorities[lowest], SearchRows.concat([part for _, part in self._parts]).take(lowest))]
        if len(lowest) == self.size:
            self._threshold = priorities[lowest[-1]]

    def result(self) -> tuple[Floats, SearchRows]:
        """Returns the priorities in ascending order, and their rows. At least one row must have been added."""
        self.compact()
        return self._parts[0]


class ListSamples:
    """Three samples of one key's rows.

    - The *training sample* has distinct reference points for k-means. They are chosen by their own hashes, so that the
      lists do not depend on how the rows were batched.
    - The *far sample* estimates what the lists that a query row does not probe add to its density.
    - The *check sample* has the query rows that are also searched exactly, to measure how often the lists are right.

    Args:
        references: How many reference rows the key has.
        row_bytes: The size of each.
        settings: A smaller `epsilon` gives more probes and a larger far sample.
    """

    def __init__(self, references: int, row_bytes: int, settings: Settings) -> None:
        max_rows, effort = MAX_SAMPLE_BYTES // row_bytes, BASE_EPSILON / settings.epsilon
        lists = math.ceil(LISTS_PER_ROOT * math.sqrt(references))
        self.probes = max(math.ceil(min(PROBES * effort, references)), MIN_PROBES)
        self._salt = salt(settings.seed, HashPurpose.TRAINING_SAMPLE)
        self._training = BottomKRows(min(lists * TRAINING_ROWS_PER_LIST, max_rows), distinct=True)
        self._far = BottomKRows(int(min(max(FAR_ROWS * min(effort, max_rows) ** 2, MIN_FAR_ROWS), max_rows)) + 1)
        self._check = BottomKRows(CHECKED_ROWS)

    def add(self, rows: SearchRows, is_query: Mask) -> None:
        """Samples one batch. A row's draw also hashes its batch and index, so that copies are drawn independently."""
        point_hashes = combine(hash_points(rows.coords), self._salt)
        draws = combine(combine(point_hashes, point_hashes.sum()), np.arange(len(rows)))
        self._check.add(np.where(is_query, to_uniform(combine(draws, 1)), np.inf), rows)
        points = SearchRows(rows.coords, rows.weights)
        self._training.add(np.where(rows.weights > 0, to_uniform(point_hashes), np.inf), points)
        distinct, inverse = points.deduplicate()
        first_copies = np.unique(inverse, return_index=True)[1]
        with np.errstate(divide="ignore"):
            self._far.add(to_uniform(draws[first_copies]) / distinct.weights, distinct)

    def empty_like(self) -> "ListSamples":
        empty = copy.copy(self)
        empty._training, empty._far, empty._check = (BottomKRows(sample.size, sample.distinct) for sample in self._all)
        return empty

    def merge(self, other: "ListSamples") -> None:
        for sample, other_sample in zip(self._all, other._all, strict=True):
            sample.merge(other_sample)

    def compact(self) -> None:
        for sample in self._all:
            sample.compact()

    @property
    def _all(self) -> tuple[BottomKRows, ...]:
        return self._training, self._far, self._check

    def training_sample(self) -> tuple[SearchRows, float]:
        """Returns distinct reference points in random order, and the k-minimum-values estimate of how many exist."""
        priorities, sample = self._training.result()
        return sample, len(sample) if len(sample) < self._training.size else (len(sample) - 1) / priorities[-1]

    def far_sample(self) -> SearchRows:
        """Returns a priority sample of the reference rows, each with the weight that it stands for."""
        priorities, sample = self._far.result()
        if len(sample) < self._far.size:
            return sample
        return replace(sample, weights=np.maximum(sample.weights, 1 / priorities[-1])).take(slice(-1))

    def check_sample(self) -> SearchRows:
        """Returns query rows to check. They have weight 0, since the originals are among the reference rows already."""
        _, sample = self._check.result()
        return replace(sample, weights=np.zeros(len(sample)))
