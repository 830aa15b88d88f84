"""How one large key is searched: its k-means lists, how many of them a row probes, and their shards."""

from dataclasses import dataclass, field, replace

import numpy as np

from gk_beam.kernels.arrays import Floats, Ints, Mask
from gk_beam.neighbours.kmeans_lists import FarSample, Lists
from gk_beam.neighbours.partitioners import Assignments, BatchAssignments
from gk_beam.neighbours.search_rows import SearchRows
from gk_beam.neighbours.shard_map import Loads, ShardMap, sum_by

PROBE_BYTES = 8  # in a shard, beside the query row: its index and the list's number


@dataclass(frozen=True)
class KeyPlan:
    """Each list is a partition. A key that turns out to be searched exactly has one list.

    Attributes:
        lists: The lists.
        probes: How many of them a query row probes.
        far_sample: For densities: what estimates the lists that a row does not probe.
        check_sample: Unless the search is exact: the query rows that are also searched exactly.
        shard_map: The shards of each list.
    """

    lists: Lists
    probes: int = 1
    far_sample: FarSample | None = None
    check_sample: SearchRows | None = None
    shard_map: ShardMap = field(default_factory=lambda: ShardMap.of_groups(np.zeros(1, np.int64)))

    def nearest_lists(self, rows: SearchRows) -> Ints:
        """Returns the lists that each row probes. The first is the one that it is stored in."""
        if rows.nearest_lists is None:
            return self.lists.nearest(np.asarray(rows.coords), self.probes)
        return rows.nearest_lists[:, : self.probes].astype(np.int64)

    def assign(
        self, rows: SearchRows, is_query: Mask, sigma: float, min_weight: float
    ) -> tuple[BatchAssignments, Floats]:
        """Returns the rows' assignments to the groups of `shard_map`, and each query row's far density.

        `min_weight` is the least weight of any reference row.
        """
        nearest, references, queries = self.nearest_lists(rows), np.flatnonzero(rows.weights), np.flatnonzero(is_query)
        far, probed, list_type = np.zeros(len(rows)), nearest[queries], np.min_scalar_type(len(self.lists))
        if self.far_sample is not None:
            floors = np.maximum(rows.weights[queries], min_weight)
            far[queries] = self.far_sample.densities(rows.take(is_query).coords, probed, sigma, floors)
        both = (references, nearest[references, 0]), (queries.repeat(self.probes), probed.ravel())
        by_group = (Assignments(each, self.shard_map.groups[lists], lists.astype(list_type)) for each, lists in both)
        return BatchAssignments(*by_group), far

    @property
    def _layouts(self) -> range:
        """In layout k, a bucket is 2^k consecutive lists. A row goes to a bucket once, however many it probes there."""
        return range(len(self.lists).bit_length() + 1)

    def count_loads(self, rows: SearchRows, is_query: Mask) -> Loads:
        nearest, count = self.nearest_lists(rows), len(self.lists)
        homes, probed = nearest[rows.weights > 0, 0], np.sort(nearest[is_query], axis=1)
        counts = np.zeros((2, len(self._layouts), count), np.int64)
        for layout in self._layouts:
            buckets = probed >> layout
            counts[0, layout] = np.bincount(homes >> layout, minlength=count)
            counts[1, layout] = np.bincount(buckets[np.diff(buckets, axis=1, prepend=-1) != 0], minlength=count)
        return Loads.by_bucket(counts)

    def packed(self, loads: Loads, rate: float, row_bytes: float, *, holds_queries: bool) -> "KeyPlan":
        """Returns the plan with the shards that take least shuffling. The loads are those of this share of the rows.

        Unless a worker `holds_queries`, only the reference rows fill a shard, and each list is a bucket. A wider bucket
        might have all its lists cut into pieces, which makes the matrix products too small to be quick.
        """
        references, queries = loads.to_array(len(self._layouts), len(self.lists)) / rate
        shard_maps = []
        for layout in self._layouts if holds_queries else [0]:
            buckets = np.arange(len(self.lists)) >> layout
            pairs, probes = sum_by(buckets, references[0] * queries[0]), sum_by(buckets, queries[0])
            query_rows = queries[layout, : len(pairs)] + probes * PROBE_BYTES / row_bytes
            shard_map = ShardMap.pack(references[layout, : len(pairs)], query_rows * holds_queries, pairs, row_bytes)
            shard_maps.append(replace(shard_map, groups=shard_map.groups[buckets]))
        return replace(self, shard_map=min(shard_maps, key=lambda each: each.shuffled_rows))
