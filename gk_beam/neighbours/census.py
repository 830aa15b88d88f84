"""Counts of the rows, in all and by key, and how many shards they call for."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from gk_beam.kernels.arrays import Ints, Mask, Words, narrowest
from gk_beam.neighbours.members import Members
from gk_beam.neighbours.routes import Whole
from gk_beam.sketches.grid.cells import MAX_GRID_DIMENSION
from gk_beam.sketches.settings import Settings

SHARD_ROWS = 250_000  # some seconds of work in few dimensions
SHARD_PAIRS = 1 << 33  # about a minute of work in many
LIST_SHARD_BYTES = 200 << 20  # leaves room for shards that come out uneven
MOST_COPIES = 8  # a key's sources are sent to more shards only while they are within this multiple of its targets


@dataclass(frozen=True)
class Census:
    sources: int = 0
    targets: int = 0
    total: float = 0.0
    lightest: float = math.inf
    dimension: int = 0
    itemsize: int = 0  # of the narrowest type that holds every coordinate

    @classmethod
    def of(cls, members: Members, asks: Mask) -> "Census":
        weights, coords = members.weights[members.weights > 0], members.coords
        extent = float(weights.sum()), float(weights.min(initial=math.inf))
        return cls(len(weights), int(asks.sum()), *extent, coords.shape[1], narrowest(coords).itemsize)

    def __add__(self, other: "Census") -> "Census":
        if self.dimension and other.dimension and self.dimension != other.dimension:
            low, high = sorted((self.dimension, other.dimension))
            raise ValueError(f"the dimension changed: some points have dimension {low}, and others {high}")
        sums = self.sources + other.sources, self.targets + other.targets, self.total + other.total
        widths = max(self.dimension, other.dimension), max(self.itemsize, other.itemsize)
        return Census(*sums, min(self.lightest, other.lightest), *widths)

    @property
    def row_bytes(self) -> int:
        """In a shard, where nothing is narrower than float32."""
        return self.dimension * max(self.itemsize, 4) + 32

    def fits(self, points: float, settings: Settings) -> bool:
        return points * (self.dimension * self.itemsize + 8) <= settings.body_bytes

    def whole(self, sources: float) -> Whole:
        wanted = max(self.targets * sources / SHARD_PAIRS, self.targets / SHARD_ROWS)
        return Whole(parts=max(math.ceil(min(wanted, MOST_COPIES * self.targets / max(sources, 1))), 1))

    @property
    def is_tiled(self) -> bool:
        return self.dimension <= MAX_GRID_DIMENSION and self.sources > SHARD_ROWS

    @property
    def shards(self) -> int:
        by_rows = max(self.sources, self.targets, 1) / SHARD_ROWS
        return math.ceil(max(by_rows, self.sources * self.row_bytes / LIST_SHARD_BYTES))


class KeyCounts(NamedTuple):
    """Kept only for points of many dimensions. Tiles part a large key by themselves."""

    keys: Words
    sources: Ints
    targets: Ints

    @classmethod
    def of(cls, members: Members, asks: Mask) -> "KeyCounts":
        if members.coords.shape[1] <= MAX_GRID_DIMENSION:
            return cls.added([])
        return cls.added([cls(members.all_keys(), (members.weights > 0).astype(np.int64), asks.astype(np.int64))])

    @classmethod
    def added(cls, parts: Sequence["KeyCounts"]) -> "KeyCounts":
        empty = cls(np.empty(0, np.uint64), np.empty(0, np.int64), np.empty(0, np.int64))
        keys, *counts = map(np.concatenate, zip(empty, *parts, strict=True))
        keys, places = np.unique(keys, return_inverse=True)
        return cls(keys, *(np.bincount(places, each).astype(np.int64) for each in counts))

    def large(self, whole: Census, settings: Settings) -> dict[int, Census]:
        """The keys that need a route of their own."""
        found = {}
        for place in range(len(self.keys)):
            census = replace(whole, sources=int(self.sources[place]), targets=int(self.targets[place]))
            if census.targets and (not census.fits(census.sources, settings) or census.whole(census.sources).parts > 1):
                found[int(self.keys[place])] = census
        return found
