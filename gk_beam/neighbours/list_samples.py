"""The samples from which one large key's k-means lists are built and checked.

The samples of several batches merge. They are drawn by hashes, and use no fresh randomness.
"""

import copy
import math
from dataclasses import replace

import numpy as np
from typing_extensions import Self

from gk_beam.kernels.arrays import Floats, Mask, Words
from gk_beam.kernels.hashing import HashPurpose, salt
from gk_beam.neighbours.row_hashes import combine, hash_points, to_uniform
from gk_beam.neighbours.search_rows import SearchRows

TRAINING_ROWS_PER_LIST = 20
MAX_SAMPLE_BYTES = 128 << 20  # in one sample; every worker holds a share of that for each large key


class BottomKRows:
    """Keeps the `size` rows of lowest priority. If they are to be `distinct`, rows of equal priority count as one."""

    def __init__(self, size: int, distinct: bool = False) -> None:
        self.size = size
        self.distinct = distinct
        self._parts: list[tuple[Floats, SearchRows]] = []
        self._threshold = math.inf

    def add(self, priorities: Floats, rows: SearchRows) -> None:
        if (candidates := priorities < self._threshold).any():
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
    """Three independent samples of one key's rows, each of distinct points in random order.

    The *training sample* has reference points for k-means, and the other two have reference rows and query rows. A
    point is chosen by its own hash, so that the lists do not depend on how the rows were batched.

    Args:
        lists: How many lists to train.
        references: The size of the sample of reference rows.
        queries: The size of the sample of query rows.
        row_bytes: The size of a row. No sample takes more than `MAX_SAMPLE_BYTES`.
        seed: Chooses the samples.
    """

    _DISTINCT = True

    def __init__(self, lists: int, references: int, queries: int, row_bytes: int, seed: int) -> None:
        max_rows = MAX_SAMPLE_BYTES // row_bytes
        self._salt = salt(seed, HashPurpose.TRAINING_SAMPLE)
        self._training = BottomKRows(min(lists * TRAINING_ROWS_PER_LIST, max_rows), distinct=True)
        self._references = BottomKRows(min(references, max_rows), self._DISTINCT)
        self._queries = BottomKRows(min(queries, max_rows), self._DISTINCT)

    def add(self, rows: SearchRows, is_query: Mask) -> None:
        point_hashes, points = combine(hash_points(rows.coords), self._salt), SearchRows(rows.coords, rows.weights)
        self._training.add(np.where(rows.weights > 0, to_uniform(point_hashes), np.inf), points)
        draws = self._draw(point_hashes)
        self._queries.add(np.where(is_query, to_uniform(combine(draws, 1)), np.inf), rows)
        self._add_references(points, draws)

    def _draw(self, point_hashes: Words) -> Words:
        return combine(point_hashes, 0)

    def _add_references(self, points: SearchRows, draws: Words) -> None:
        self._references.add(np.where(points.weights > 0, to_uniform(draws), np.inf), points)

    def empty_like(self) -> Self:
        empty = copy.copy(self)
        empty._training, empty._references, empty._queries = (BottomKRows(s.size, s.distinct) for s in self._all)
        return empty

    def merge(self, other: Self) -> None:
        for sample, other_sample in zip(self._all, other._all, strict=True):
            sample.merge(other_sample)

    def compact(self) -> None:
        for sample in self._all:
            sample.compact()

    @property
    def _all(self) -> tuple[BottomKRows, ...]:
        return self._training, self._references, self._queries

    def training_sample(self) -> tuple[SearchRows, float]:
        """Returns the training sample, and the k-minimum-values estimate of how many distinct points exist."""
        priorities, sample = self._training.result()
        return sample, len(sample) if len(sample) < self._training.size else (len(sample) - 1) / priorities[-1]

    def reference_sample(self) -> SearchRows:
        return self._references.result()[1]

    def query_sample(self) -> SearchRows:
        """Returns query rows. They have weight 0, since the originals are among the reference rows already."""
        _, sample = self._queries.result()
        return replace(sample, weights=np.zeros(len(sample)))


class WeightedListSamples(ListSamples):
    """The samples for densities, in which every copy of a point counts, and a reference row counts by its weight."""

    _DISTINCT = False

    def _draw(self, point_hashes: Words) -> Words:
        """A row's draw also hashes its batch and index, so that copies are drawn independently."""
        return combine(combine(point_hashes, point_hashes.sum()), np.arange(len(point_hashes)))

    def _add_references(self, points: SearchRows, draws: Words) -> None:
        distinct, inverse = points.deduplicate()
        first_copies = np.unique(inverse, return_index=True)[1]
        with np.errstate(divide="ignore"):
            self._references.add(to_uniform(draws[first_copies]) / distinct.weights, distinct)

    def reference_sample(self) -> SearchRows:
        """Returns a priority sample of the reference rows, each with the weight that it stands for."""
        priorities, sample = self._references.result()
        if len(sample) < self._references.size:
            return sample
        return replace(sample, weights=np.maximum(sample.weights, 1 / priorities[-1])).take(slice(-1))
