"""Counts of the rows, in all and by key, and how many shards they call for."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gk_beam.kernels.arrays import Ints, Mask, Words, to_narrowest_float
from gk_beam.neighbours.partitioners import KeyPartitioner
from gk_beam.neighbours.search_rows import SearchRows
from gk_beam.sketches.grid.cells import MAX_GRID_DIMENSION
from gk_beam.sketches.settings import Settings

SHARD_ROWS = 250_000  # some seconds of work in few dimensions
SHARD_PAIRS = 1 << 33  # about a minute of work in many dimensions
SHARD_BYTES = 200 << 20  # below what a worker indexes at once, since shards come out uneven
MAX_REPLICATION = 8  # all the replicas of a key's reference rows are at most this multiple of its query rows


@dataclass(frozen=True)
class RowCounts:
    """The size of a search, or of one key's part in it. The counts of several batches add up with `+`."""

    references: int = 0
    queries: int = 0
    total_weight: float = 0.0
    min_weight: float = math.inf  # of the reference rows
    dimension: int = 0
    itemsize: int = 0  # of the narrowest float type that holds every coordinate

    @classmethod
    def of(cls, rows: SearchRows, is_query: Mask) -> "RowCounts":
        coords, weights = rows.coords, rows.weights[rows.weights > 0]
        total, least = float(weights.sum()), float(weights.min(initial=math.inf))
        itemsize = to_narrowest_float(coords).itemsize
        return cls(len(weights), int(is_query.sum()), total, least, coords.shape[1], itemsize)

    def __add__(self, other: "RowCounts") -> "RowCounts":
        if self.dimension and other.dimension and self.dimension != other.dimension:
            low, high = sorted((self.dimension, other.dimension))
            raise ValueError(f"the dimension changed: some points have dimension {low}, and others {high}")
        sums = self.references + other.references, self.queries + other.queries, self.total_weight + other.total_weight
        widths = max(self.dimension, other.dimension), max(self.itemsize, other.itemsize)
        return RowCounts(*sums, min(self.min_weight, other.min_weight), *widths)

    @property
    def row_bytes(self) -> int:
        """The size of a row in a shard, where coordinates are at least float32 and come with four 8-byte numbers."""
        return self.dimension * max(self.itemsize, 4) + 32

    @property
    def shards(self) -> int:
        """How many shards these rows need."""
        by_rows = max(self.references, self.queries, 1) / SHARD_ROWS
        return math.ceil(max(by_rows, self.references * self.row_bytes / SHARD_BYTES))

    @property
    def is_low_dimensional(self) -> bool:
        """Whether the points have few enough dimensions for tiles and grid cells."""
        return self.dimension <= MAX_GRID_DIMENSION

    @property
    def needs_tiles(self) -> bool:
        return self.is_low_dimensional and self.references > SHARD_ROWS

    def fits_budget(self, points: float, settings: Settings) -> bool:
        """Returns whether this many points fit in `max_bytes`, which is the limit for searching a key exactly."""
        return points * (self.dimension * self.itemsize + 8) <= settings.body_bytes

    def exact_partitioner(self, references: float) -> KeyPartitioner:
        """Returns a partitioner for one key with this many reference rows, with enough replicas to spread its work."""
        wanted = max(self.queries * references / SHARD_PAIRS, self.queries / SHARD_ROWS)
        allowed = MAX_REPLICATION * self.queries / max(references, 1)
        return KeyPartitioner(replicas=max(math.ceil(min(wanted, allowed)), 1))


class KeyCounts(NamedTuple):
    """Each key's numbers of reference rows and query rows."""

    keys: Words
    references: Ints
    queries: Ints

    @classmethod
    def of(cls, rows: SearchRows, is_query: Mask) -> "KeyCounts":
        return cls.merge([cls(rows.keys_or_zeros, (rows.weights > 0).astype(np.int64), is_query.astype(np.int64))])

    @classmethod
    def merge(cls, parts: Sequence["KeyCounts"]) -> "KeyCounts":
        empty = cls(np.empty(0, np.uint64), np.empty(0, np.int64), np.empty(0, np.int64))
        keys, *columns = map(np.concatenate, zip(empty, *parts, strict=True))
        keys, inverse = np.unique(keys, return_inverse=True)
        return cls(keys, *(np.bincount(inverse, column).astype(np.int64) for column in columns))
