"""The two exact ways to assign rows to shards: by whole keys, and by tiles of space.

With either, all of a key's reference rows in one shard form one partition, which is named by the key's hash.
"""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gk_beam.kernels.arrays import Floats, Ints, Mask, Words, concatenate, group_indices
from gk_beam.kernels.hashing import AXIS_STEPS
from gk_beam.neighbours import row_hashes
from gk_beam.neighbours.search_rows import SearchRows

TILE_SIDE_IN_HALOS = 10.0  # the halos then add a fifth more rows along each axis


class Assignments(NamedTuple):
    """Parallel arrays: the row `indices[i]` goes to partition `partitions[i]` of shard `shards[i]`. Rows may repeat."""

    indices: Ints
    shards: Ints
    partitions: Words

    @staticmethod
    def concat(parts: Sequence["Assignments"]) -> "Assignments":
        return Assignments(*map(concatenate, zip(*parts, strict=True)))

    def group_by_shard(self) -> Iterator[tuple[int, Ints, Words]]:
        """Yields each shard's number, with the indices and the partitions of its rows, in their present order."""
        return ((shard, self.indices[which], self.partitions[which]) for shard, which in group_indices(self.shards))


class BatchAssignments(NamedTuple):
    """Where a batch's reference rows are stored, and which partitions its query rows probe."""

    references: Assignments
    queries: Assignments


def _to_buckets(hashes: Words, count: int) -> Ints:
    return (hashes % np.uint64(count)).astype(np.int64) if count > 1 else np.zeros(len(hashes), np.int64)


@dataclass(frozen=True)
class KeyPartitioner:
    """Keeps each key's reference rows together, so that a query row is compared with all of them.

    Attributes:
        buckets: The keys are hashed into this many groups.
        replicas: Each group has this many shards. Every one gets all its reference rows and a share of its query rows.
    """

    buckets: int = 1
    replicas: int = 1

    @property
    def shards(self) -> int:
        return self.buckets * self.replicas

    def assign(self, rows: SearchRows, is_query: Mask) -> BatchAssignments:
        keys, references, queries = rows.keys_or_zeros, np.flatnonzero(rows.weights), np.flatnonzero(is_query)
        first_shards = _to_buckets(keys, self.buckets) * self.replicas
        replica = _to_buckets(row_hashes.hash_points(rows.coords), self.replicas)[queries] if self.replicas > 1 else 0
        copies = [Assignments(references, first_shards[references] + i, keys[references]) for i in range(self.replicas)]
        probes = Assignments(queries, first_shards[queries] + replica, keys[queries])
        return BatchAssignments(Assignments.concat(copies), probes)


@dataclass(frozen=True)
class TilePartitioner:
    """Cuts a space of few dimensions into square tiles, and hashes each tile of each key to a shard.

    A query row goes to the shard of its tile. A reference row goes there too, and to the shard of every other tile
    within `halo` of it. So a query row is compared with all the reference rows within that distance.

    Attributes:
        halo: The search radius, in the units of the coordinates.
        shards: The number of shards.
        side_in_halos: A tile's side. It must be over 2, so that a halo crosses at most one border along each axis.
    """

    halo: float
    shards: int
    side_in_halos: float = TILE_SIDE_IN_HALOS

    def home_shards(self, rows: SearchRows) -> Ints:
        """Returns the shard of the tile that each row lies in."""
        return self._shards_at(rows.keys_or_zeros, rows.coords / (self.side_in_halos * self.halo))

    def assign(self, rows: SearchRows, is_query: Mask) -> BatchAssignments:
        """Returns the rows' assignments.

        The tiles within `halo` of a row are those at the corners of a box around it. The box has a margin for rounding,
        which is coarse for a point 1e13 sigmas from zero.
        """
        keys, references, queries = rows.keys_or_zeros, np.flatnonzero(rows.weights), np.flatnonzero(is_query)
        tile_coords, homes = rows.coords / (self.side_in_halos * self.halo), self.home_shards(rows)
        radius = 1 / self.side_in_halos + 4 * float(np.spacing(np.abs(tile_coords).max()))
        border = references[(np.floor(tile_coords - radius) != np.floor(tile_coords + radius)).any(axis=1)[references]]
        copies = [Assignments(references, homes[references], keys[references])]
        earlier_shards = [homes[border]]
        for corner in itertools.product((-radius, radius), repeat=tile_coords.shape[1]):
            shards = self._shards_at(keys[border], tile_coords[border] + corner)
            is_new = np.logical_and.reduce([shards != earlier for earlier in earlier_shards])
            copies.append(Assignments(border[is_new], shards[is_new], keys[border[is_new]]))
            earlier_shards.append(shards)
        return BatchAssignments(Assignments.concat(copies), Assignments(queries, homes[queries], keys[queries]))

    def _shards_at(self, keys: Words, tile_coords: Floats) -> Ints:
        tiles = np.floor(tile_coords).astype(np.int64).view(np.uint64) @ np.array(AXIS_STEPS[: tile_coords.shape[1]])
        return _to_buckets(row_hashes.combine(keys, tiles), self.shards)
