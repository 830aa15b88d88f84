"""Packs buckets of rows into shards of bounded size and even work.

A *bucket* is some partitions that stay together: a hash's worth of keys or tiles, or a run of neighbouring k-means
lists. Its *load* is how many reference rows and query rows go to it. Light buckets share a shard. A bucket that is too
heavy for one is searched as a block nested-loop join: its reference rows are cut into pieces, and so are its query
rows, and each pair of pieces is a shard. So the bound holds for any data, at the price of shuffling those rows again.
"""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gk_beam.kernels.arrays import Floats, Ints, Words, group_indices
from gk_beam.neighbours.partitioners import Assignments, to_buckets

SHARD_BYTES = 176 << 20  # of reference rows and query rows, which leaves room under 256 MiB for sampling error
SHARD_ROWS = 250_000  # query rows: some seconds of work in few dimensions
SHARD_PAIRS = 1 << 33  # about a minute of work in many dimensions
ENOUGH_SHARDS = 256  # to keep a cluster busy; a job that has so many gives each more work, and so copies fewer rows


class Loads(NamedTuple):
    """The numbers of reference rows and query rows under each of some labels, such as keys or buckets."""

    labels: NDArray[np.unsignedinteger[Any]]
    references: NDArray[np.unsignedinteger[Any]]
    queries: NDArray[np.unsignedinteger[Any]]

    @classmethod
    def of(cls, labels: Any, references: Any, queries: Any) -> "Loads":
        """Adds up the counts of equal labels."""
        labels, inverse = np.unique(labels, return_inverse=True)
        columns = labels, np.bincount(inverse, references), np.bincount(inverse, queries)
        return cls(*(column.astype(np.min_scalar_type(int(column.max(initial=0)))) for column in columns))

    @classmethod
    def merge(cls, parts: Iterable["Loads"]) -> "Loads":
        return cls.of(*map(np.concatenate, zip([np.empty(0, np.uint8)] * 3, *parts, strict=True)))

    @classmethod
    def by_bucket(cls, counts: Any) -> "Loads":
        """Takes counts[kind, layout, bucket], where the kinds are reference rows and query rows.

        A *layout* is one of several ways to form buckets, of which the cheapest will be used.
        """
        labels = np.flatnonzero(counts.any(axis=0))
        return cls.of(labels, *counts.reshape(2, -1)[:, labels])

    def to_array(self, layouts: int, buckets: int) -> Floats:
        """Undoes `by_bucket`."""
        counts = np.zeros((2, layouts * buckets))
        counts[:, self.labels] = self.references, self.queries
        return counts.reshape(2, layouts, buckets)


@dataclass(frozen=True)
class ShardMap:
    """Says which shards have each bucket. A *group* is the buckets that have the same shards.

    Attributes:
        groups: The group of each bucket.
        reference_pieces: Into how many pieces each group's reference rows are cut.
        query_pieces: The same for its query rows.
        shuffled_rows: How many rows all the shards are expected to get.
    """

    groups: Ints
    reference_pieces: Ints
    query_pieces: Ints
    shuffled_rows: float = 0.0

    @classmethod
    def pack(cls, references: Floats, queries: Floats, pairs: Floats | float, row_bytes: float) -> "ShardMap":
        """Takes each bucket's load, and how many pairs of rows it compares. Consecutive buckets share a shard."""
        capacity, work = SHARD_BYTES / row_bytes, queries / SHARD_ROWS + pairs / SHARD_PAIRS
        sizes, total_work = (references + queries) / capacity, float(work.sum()) or 1.0
        # Where size alone calls for many shards, none may have over twice the mean work of those.
        max_work = min(max(1.0, total_work / ENOUGH_SHARDS), 2 * total_work / max(sizes.sum(), 1.0))
        groups, group, filled = np.empty(len(sizes), np.int64), 0, 0.0
        for bucket, share in enumerate(np.maximum(sizes, work / max_work).tolist()):
            if filled and filled + share > 1:
                group, filled = group + 1, 0.0
            groups[bucket], filled = group, filled + share
        references, queries, work = (sum_by(groups, column) for column in (references, queries, work))
        # Where both kinds of row must be cut, half a shard for each shuffles least.
        reference_pieces = _pieces(references / np.maximum(capacity - queries, capacity / 2))
        room = np.maximum(capacity - references / reference_pieces, 1.0)
        query_pieces = _pieces(np.maximum(queries / room, work / max_work / reference_pieces))
        shuffled_rows = float(references @ query_pieces + queries @ reference_pieces)
        return cls(groups, reference_pieces, query_pieces, shuffled_rows)

    @classmethod
    def of_groups(cls, groups: Ints) -> "ShardMap":
        """Gives each group one shard."""
        return cls(groups, *np.ones((2, groups.max() + 1), np.int64))

    @property
    def shards(self) -> int:
        return int(self.reference_pieces @ self.query_pieces)

    def cut(self, assignments: Assignments, draws: Words, *, are_queries: bool) -> Iterator["ShardRows"]:
        """Takes assignments to groups. `draws` has a number for each row, which picks its piece.

        A group's shards form a grid, with a row for each piece of reference rows and a column for each of query rows.
        """
        rows, columns = self.reference_pieces, self.query_pieces
        indices, groups, partitions = assignments
        counts, first_shards = columns if are_queries else rows, np.cumsum(rows * columns) - rows * columns
        first_pieces = np.cumsum(counts) - counts
        pieces = first_pieces[groups] + to_buckets(draws[indices], counts[groups]) if counts.max() > 1 else groups
        for piece, which in group_indices(pieces):
            group = groups[which[0]]
            grid = range(first_shards[group], first_shards[group] + rows[group] * columns[group])
            number, width = piece - first_pieces[group], columns[group]
            shards = grid[number::width] if are_queries else grid[number * width : (number + 1) * width]
            yield ShardRows(shards, indices[which], partitions[which])


class ShardRows(NamedTuple):
    """Some rows of a batch, which go to each of `shards`. The row `indices[i]` is for the partition `partitions[i]`."""

    shards: Sequence[int]
    indices: Ints
    partitions: Words


def sum_by(buckets: Ints, values: Any, count: int = 0) -> Floats:
    """Returns the sum of the values in each bucket, of which there are at least `count`."""
    return np.bincount(buckets, values, count).astype(np.float64)


def _pieces(shares: Floats) -> Ints:
    """Rounds up, to at least one. A sum of shares may pass 1 by rounding alone, which must not cut a group in two."""
    return np.maximum(np.ceil(shares - 1e-9), 1).astype(np.int64)


def least_shards(references: int, queries: int, row_bytes: float) -> int:
    """Returns how many shards some rows would need if they were spread evenly."""
    return math.ceil(max(max(references, queries, 1) / SHARD_ROWS, (references + queries) * row_bytes / SHARD_BYTES))
