"""Assigns rows to shards, by the partitioner that suits each key.

- In up to three dimensions, all keys share one partitioner: tiles if there are many rows, and otherwise whole keys.
- In more, and when choosing N rows, small keys are hashed whole to shards. Each large key has a `KeyPlan`, and
  shards of its own.
- For a greedy pass, every key is hashed whole. Where only copies match, every distinct point is.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from gk_beam.kernels.arrays import Ints, Mask, Words
from gk_beam.neighbours import race, row_hashes, shard_map
from gk_beam.neighbours.key_plan import KeyPlan
from gk_beam.neighbours.partitioners import BatchAssignments, assign_by_key
from gk_beam.neighbours.query_kinds import QueryKind, QueryResults
from gk_beam.neighbours.row_counts import RowCounts
from gk_beam.neighbours.search_rows import SearchRows
from gk_beam.neighbours.shard_map import ShardMap, ShardRows
from gk_beam.neighbours.tiling import MAX_TILE_RADIUS, Tiling, race_within_batch

_SHARD_BITS = 32  # a shard's number within its key's; the bits above say which large key that is, or 0 for none
_HASHED_ROWS = 16  # enough to tell one batch from another
_RESULT_BYTES = 40  # of one probe's result when a batch is merged; the probe takes as much while the batch is split
_ANSWER_BYTES = 400  # what pickling adds to one shard's results for a batch
_SPARE_BYTES = 64 << 20  # beside `SHARD_BYTES`, under one key of a shuffle
MAX_BATCH_ROWS = 300_000  # a row's state in thinning takes some 130 bytes, and a batch's is one element


class LargeKey(NamedTuple):
    """What every worker knows of a large key, without loading its plan."""

    shards: int
    fanout: int  # the most probes that a query row makes, in all its shards
    is_approximate: bool

    @classmethod
    def of(cls, plan: KeyPlan) -> "LargeKey":
        fanout = plan.probes * int(plan.shard_map.reference_pieces.max())
        return cls(plan.shard_map.shards, fanout, plan.check_sample is not None)


class Routes(NamedTuple):
    """Where some rows go."""

    results: QueryResults  # what is known before any shard answers
    references: list[ShardRows]
    queries: list[ShardRows]

    def add(self, by_group: BatchAssignments, shards: ShardMap, draws: Words, first_shard: int = 0) -> "Routes":
        for pieces, assignments in zip((self.references, self.queries), by_group, strict=True):
            for piece in shards.cut(assignments, draws, are_queries=pieces is self.queries):
                pieces.append(piece._replace(shards=[first_shard + shard for shard in piece.shards]))
        return self


@dataclass(frozen=True, eq=False)
class PartitionPlan:
    """All that a worker must know to assign any batch of rows to shards.

    Attributes:
        counts: The counts of all the rows.
        shared: The shards of the keys that are not large.
        tiling: The tiles of those keys, if they are not kept whole.
        large_keys: By the key's hash.
        id_type: The type of the reference rows' ids. It is only carried here, for a caller that must make null ids.
        load_key: Returns the plan of a large key. Together those may take gigabytes, so they travel apart, and only the
            steps that assign rows set this.
    """

    counts: RowCounts
    shared: ShardMap
    tiling: Tiling | None
    large_keys: Mapping[int, LargeKey]
    id_type: Any = None
    load_key: Callable[[int], KeyPlan] | None = None

    def key_plan(self, key: int) -> KeyPlan:
        assert self.load_key is not None
        return self.load_key(key)

    @property
    def approximate_keys(self) -> list[int]:
        """The keys that are searched by k-means lists."""
        return [key for key, large in self.large_keys.items() if large.is_approximate]

    @property
    def max_batch_rows(self) -> int:
        """The most rows that a batch may have, since all its results go to one worker.

        Among very many shards, each probe may be answered by a shard of its own.
        """
        shared = self.tiling.shards_among_fixed(self.shared) if self.tiling else self.shared
        fanout = max([int(shared.reference_pieces.max()), *(large.fanout for large in self.large_keys.values())])
        probe_bytes = _RESULT_BYTES + self.counts.long_id_bytes
        if (shared.shards + sum(large.shards for large in self.large_keys.values())) * _ANSWER_BYTES > _SPARE_BYTES:
            probe_bytes += _ANSWER_BYTES
        return min(max(shard_map.SHARD_BYTES // (probe_bytes * fanout), 1), MAX_BATCH_ROWS)

    def is_approximate(self, rows: SearchRows) -> Mask:
        """Returns which of the rows are searched by k-means lists."""
        return np.isin(rows.keys_or_zeros, np.array(self.approximate_keys, np.uint64))

    def shard_has_lists(self, shard: int) -> bool:
        """Returns whether the shard's partitions are k-means lists."""
        place = shard >> _SHARD_BITS
        return place > 0 and list(self.large_keys.values())[place - 1].is_approximate

    def limit_radius(self, kind: QueryKind) -> QueryKind:
        """Returns the query kind as shards can answer it: a match from beyond a tile's halo might not be the best."""
        if (rule := kind.match_rule) is None or self.tiling is None:
            return kind
        return replace(kind, match_rule=rule._replace(radius2=min(rule.radius2, MAX_TILE_RADIUS**2)))

    def assign(self, rows: SearchRows, is_query: Mask, kind: QueryKind) -> Routes:
        """Takes distinct rows."""
        if kind.matches_only_copies or kind.greedy:
            return self._assign_uncut(rows, is_query, kind)
        if self.tiling:
            return self._assign_to_tiles(rows, is_query, kind, self.tiling)
        return self._assign_keys(rows, is_query, kind)

    def _assign_uncut(self, rows: SearchRows, is_query: Mask, kind: QueryKind) -> Routes:
        """Gives one shard all the rows of a key or, where only copies match, of a point."""
        keys, shards = rows.keys_or_zeros, ShardMap.of_groups(np.arange(self.counts.shards))
        keys = row_hashes.combine(keys, row_hashes.hash_points(rows.coords)) if kind.matches_only_copies else keys
        by_group = assign_by_key(replace(rows, keys=keys), is_query, shards.groups)
        return Routes(kind.initial_results(rows), [], []).add(by_group, shards, keys)

    def _assign_to_tiles(self, rows: SearchRows, is_query: Mask, kind: QueryKind, tiling: Tiling) -> Routes:
        results, shards = kind.initial_results(rows), tiling.shards_for(kind, self.shared)
        if kind.is_race and self.shared.query_pieces.max() > 1:
            results = race_within_batch(rows, kind)
            is_query = is_query & race.kept_mask(rows, results)
        by_group = tiling.partitioner(kind, shards).assign(rows, is_query)
        # A density depends a little on which rows share a shard, so there the points choose, and not their batches.
        draws = row_hashes.hash_points(rows.coords) if kind.density else _round_robin(rows)
        return Routes(results, [], []).add(by_group, shards, draws)

    def _assign_keys(self, rows: SearchRows, is_query: Mask, kind: QueryKind) -> Routes:
        routes, draws = Routes(kind.initial_results(rows), [], []), _round_robin(rows)
        small = np.flatnonzero(~np.isin(rows.keys_or_zeros, np.array(list(self.large_keys), np.uint64)))
        by_group = assign_by_key(
            replace(rows, coords=rows.coords[:, :0]).take(small), is_query[small], self.shared.groups
        )
        routes.add(_reindex(by_group, small), self.shared, draws)
        for place, key in enumerate(self.large_keys, 1):
            if (has_key := rows.keys_or_zeros == np.uint64(key)).any():
                plan, min_weight = self.key_plan(key), self.counts.min_weight
                by_group, far_densities = plan.assign(rows.take(has_key), is_query[has_key], kind.sigma, min_weight)
                routes.add(_reindex(by_group, np.flatnonzero(has_key)), plan.shard_map, draws, place << _SHARD_BITS)
                if kind.density:
                    routes.results["density"][has_key] = far_densities
        return routes

    def with_nearest_lists(self, rows: SearchRows) -> SearchRows:
        """Returns the rows with the lists that they probe, so that several searches need not each find those."""
        found = [
            (indices, self.key_plan(key).nearest_lists(rows.take(indices)))
            for key, indices in (rows.group_by_key() if self.large_keys else ())
            if key in self.large_keys
        ]
        if not found:
            return rows
        list_type = np.min_scalar_type(max(lists.max() for _, lists in found))
        nearest = np.zeros((len(rows), max(lists.shape[1] for _, lists in found)), list_type)
        for indices, lists in found:
            nearest[indices, : lists.shape[1]] = lists
        return replace(rows, nearest_lists=nearest)

    def to_parts(self, rows: SearchRows) -> list[ShardRows]:
        """Gives each row one shard, under a plan that `PartPlanner` made."""
        uncut = replace(self, shared=ShardMap.of_groups(self.shared.groups))
        return uncut._assign_keys(rows.loaded(), np.ones(len(rows), bool), QueryKind(1.0)).queries


def _round_robin(rows: SearchRows) -> Words:
    """Returns draws that send a batch's rows to the pieces in turn, from a piece that depends on the batch.

    A hash of each point would send a point that is in every batch to one shard.
    """
    first = row_hashes.hash_points(rows.coords[:_HASHED_ROWS]).sum()
    return np.asarray(np.arange(len(rows), dtype=np.uint64) + first)


def _reindex(assignments: BatchAssignments, subset: Ints) -> BatchAssignments:
    """Turns the assignments of a subset of a batch into the whole batch's indices."""
    return BatchAssignments(*(part._replace(indices=subset[part.indices]) for part in assignments))
