"""Assigns rows to shards, by the partitioner that suits each key.

- In up to three dimensions, all keys share one partitioner: tiles if there are many rows, and otherwise whole keys.
- In more, small keys are hashed whole to shards. Each large key gets shards of its own, as `planners.py` decides.
- For a greedy pass, every key is hashed whole. Where only copies match, every distinct point is.
"""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from gk_beam.kernels.arrays import Floats, Ints, Mask
from gk_beam.neighbours import row_hashes
from gk_beam.neighbours.kmeans_lists import ListPartitioner
from gk_beam.neighbours.partitioners import Assignments, BatchAssignments, KeyPartitioner, TilePartitioner
from gk_beam.neighbours.query_kinds import QueryKind
from gk_beam.neighbours.row_counts import RowCounts
from gk_beam.neighbours.search_rows import SearchRows
from gk_beam.sketches.grid import row_densities

MAX_TILE_RADIUS = 10.0  # in sigmas: how far tiles look for the nearest row. The likeness there is 2e-22.


class KeyPlan(NamedTuple):
    """How one large key is searched."""

    partitioner: KeyPartitioner | ListPartitioner
    check_sample: SearchRows | None = None  # with lists: the query rows that are also searched exactly


@dataclass(frozen=True)
class PartitionPlan:
    """All that a worker must know to assign any batch of rows to shards.

    The shards that keys share are numbered first, and then those of each large key.

    Attributes:
        counts: The counts of all the rows.
        large_keys: The plan of each large key, by the key's hash.
        id_type: The type of the reference rows' ids. It is only carried here, for a caller that must make null ids.
    """

    counts: RowCounts
    large_keys: Mapping[int, KeyPlan]
    id_type: Any = None

    @property
    def check_samples(self) -> dict[int, SearchRows]:
        """The rows of the exact check, for each key that has k-means lists."""
        return {key: plan.check_sample for key, plan in self.large_keys.items() if plan.check_sample is not None}

    def is_approximate(self, rows: SearchRows) -> Mask:
        """Returns which of the rows are searched by k-means lists."""
        return np.isin(rows.keys_or_zeros, np.array(list(self.check_samples), np.uint64))

    def shard_has_lists(self, shard: int) -> bool:
        """Returns whether the shard's partitions are k-means lists."""
        listed = ((first, lists) for _, first, lists in self._large_key_shards() if isinstance(lists, ListPartitioner))
        return any(first <= shard < first + lists.shards for first, lists in listed)

    def limit_radius(self, kind: QueryKind) -> QueryKind:
        """Returns the query kind as shards can answer it: a match from beyond a tile's halo might not be the best."""
        if (rule := kind.match_rule) is None or not self.counts.needs_tiles:
            return kind
        return replace(kind, match_rule=rule._replace(radius2=min(rule.radius2, MAX_TILE_RADIUS**2)))

    def assign(self, rows: SearchRows, is_query: Mask, kind: QueryKind) -> tuple[BatchAssignments, Floats]:
        """Returns the rows' assignments, and their far densities: the part of each density that no shard will find."""
        shared = self._shared_partitioner(self.limit_radius(kind))
        if kind.matches_only_copies:
            rows = replace(rows, keys=row_hashes.combine(rows.keys_or_zeros, row_hashes.hash_points(rows.coords)))
        plan = replace(self, large_keys={}) if kind.greedy else self
        return plan._assign(rows, is_query, shared, self.counts.min_weight if kind.density else None)

    def _assign(
        self, rows: SearchRows, is_query: Mask, shared: KeyPartitioner | TilePartitioner, min_weight: float | None
    ) -> tuple[BatchAssignments, Floats]:
        keys, far = rows.keys_or_zeros, np.zeros(len(rows))
        if not self.large_keys:
            return shared.assign(rows, is_query), far
        is_small = ~np.isin(keys, np.array(list(self.large_keys), np.uint64))
        parts = [_renumber(shared.assign(rows.take(is_small), is_query[is_small]), is_small, 0)]
        for key, first_shard, partitioner in self._large_key_shards():
            if (has_key := keys == np.uint64(key)).any():
                if isinstance(partitioner, ListPartitioner):
                    part, far[has_key] = partitioner.assign(rows.take(has_key), is_query[has_key], min_weight)
                else:
                    part = partitioner.assign(rows.take(has_key), is_query[has_key])
                parts.append(_renumber(part, has_key, first_shard))
        return BatchAssignments(*map(Assignments.concat, zip(*parts, strict=True))), far

    def with_nearest_lists(self, rows: SearchRows) -> SearchRows:
        """Returns the rows with the lists that they probe, so that several searches need not each find those."""
        listed = {key: lists for key, _, lists in self._large_key_shards() if isinstance(lists, ListPartitioner)}
        if not listed:
            return rows
        list_type = np.min_scalar_type(max(lists.count for lists in listed.values()))
        nearest = np.zeros((len(rows), max(lists.probes for lists in listed.values())), list_type)
        for key, lists in listed.items():
            has_key = rows.keys_or_zeros == np.uint64(key)
            nearest[has_key, : lists.probes] = lists.nearest_lists(rows.take(has_key))
        return replace(rows, nearest_lists=nearest)

    def part_shards(self, rows: SearchRows) -> Ints:
        """Returns the one shard of each row, under a plan that `PartPlanner` made."""
        queries = self._assign(rows, np.ones(len(rows), bool), KeyPartitioner(self.counts.shards), None)[0].queries
        return queries.shards[np.argsort(queries.indices)]

    def _large_key_shards(self) -> Iterator[tuple[int, int, KeyPartitioner | ListPartitioner]]:
        """Yields each large key, the number of its first shard, and its partitioner."""
        first_shard = self.counts.shards
        for key, (partitioner, _) in sorted(self.large_keys.items()):
            yield key, first_shard, partitioner
            first_shard += partitioner.shards

    def _shared_partitioner(self, kind: QueryKind) -> KeyPartitioner | TilePartitioner:
        counts, shards = self.counts, self.counts.shards
        if kind.greedy or kind.matches_only_copies:
            return KeyPartitioner(buckets=shards)
        if not counts.needs_tiles:
            return KeyPartitioner(replicas=shards) if counts.is_low_dimensional else KeyPartitioner(buckets=shards)
        halo = kind.sigma * math.sqrt(kind.match_rule.radius2) if kind.match_rule else 0.0
        if kind.density:
            halo = max(halo, row_densities.cutoff_distance(counts.total_weight, counts.min_weight, kind.sigma))
        return TilePartitioner(halo, shards)


def _renumber(assignments: BatchAssignments, subset: Mask, first_shard: int) -> list[Assignments]:
    """Turns the assignments of a subset of a batch into the whole batch's indices and the whole plan's shards."""
    indices = np.flatnonzero(subset)
    return [Assignments(indices[part.indices], part.shards + first_shard, part.partitions) for part in assignments]
