"""Plans the tiles of a search in up to three dimensions, and keeps a crowded place from being shuffled many times.

Wide tiles copy few rows into halos, and narrow ones cut a crowded place into smaller shards. So the loads are counted
for several sides, and the cheapest is used. No tile can cut up the rows within one halo, and a `ShardMap` would send
each of those to many shards. So most of them are combined first: by `condensing.py` for densities, and
by `race_within_batch` in thinning.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from gk_beam.kernels.arrays import Mask
from gk_beam.neighbours import condensing, shard_map
from gk_beam.neighbours.partitioners import TilePartitioner
from gk_beam.neighbours.query_kinds import QueryKind, QueryResults
from gk_beam.neighbours.row_counts import RowCounts
from gk_beam.neighbours.search_rows import SearchRows
from gk_beam.neighbours.shard_index import Probes, build_index
from gk_beam.neighbours.shard_map import Loads, ShardMap
from gk_beam.sketches.grid import row_densities

MAX_TILE_RADIUS = 10.0  # in sigmas: how far tiles look for the nearest row. The likeness there is 2e-22.
SIDES_IN_HALOS = (10.0, 3.0, 1.25)  # with the first, halos add a fifth more rows along each axis
DENSITY_COST = 10  # summing one query row's density in one shard takes about as long as shuffling so many rows


@dataclass(frozen=True)
class Tiling:
    """The tiles of some rows. `kind` is the search that looks furthest, of all that will use them."""

    counts: RowCounts
    kind: QueryKind
    side_in_halos: float = SIDES_IN_HALOS[0]

    @property
    def condenses(self) -> bool:
        """Whether the reference rows are condensed. A search for matches needs the rows themselves."""
        return not self.kind.match_rule and self.counts.references > condensing.MIN_ROWS

    def halo(self, kind: QueryKind) -> float:
        counts, rule = self.counts, kind.match_rule
        halo = kind.sigma * min(math.sqrt(rule.radius2), MAX_TILE_RADIUS) if rule else 0.0
        if kind.density:
            return max(halo, row_densities.cutoff_distance(counts.total_weight, counts.min_weight, kind.sigma))
        return halo

    def shards_for(self, search: QueryKind, planned: ShardMap) -> ShardMap:
        """Returns the shards of one search. The plan counted every row as both a reference row and a query row.

        In a race, `race_within_batch` leaves few query rows in any tile; and few of the kept rows fit in one. So those
        are not cut into pieces.
        """
        if search.is_race:
            return replace(planned, query_pieces=np.ones_like(planned.query_pieces))
        if search.among_kept:
            return replace(planned, reference_pieces=np.ones_like(planned.reference_pieces))
        return self.shards_among_fixed(planned)

    def shards_among_fixed(self, planned: ShardMap) -> ShardMap:
        """In thinning, the reference rows of any other search are only the fixed set, which may need fewer pieces."""
        most = 1 + int(2 * self.counts.only_references * self.counts.shuffled_row_bytes / shard_map.SHARD_BYTES)
        fewer = replace(planned, reference_pieces=np.minimum(planned.reference_pieces, most))
        return fewer if self.kind.is_race else planned

    def partitioner(self, kind: QueryKind, shards: ShardMap) -> TilePartitioner:
        return TilePartitioner(self.halo(kind), self.side_in_halos * self.halo(self.kind), shards.groups)

    def count_loads(self, rows: SearchRows, is_query: Mask) -> Loads:
        """Counts a batch's rows in each bucket, halos included, with one layout for each side."""
        buckets = self.counts.buckets
        counts, unpacked = np.zeros((2, len(SIDES_IN_HALOS), buckets), np.int64), ShardMap.of_groups(np.arange(buckets))
        for layout, side in enumerate(SIDES_IN_HALOS):
            assignments = replace(self, side_in_halos=side).partitioner(self.kind, unpacked).assign(rows, is_query)
            counts[:, layout] = [np.bincount(each.shards, minlength=buckets) for each in assignments]
        return Loads.by_bucket(counts)

    def packed(self, loads: Loads) -> tuple["Tiling", ShardMap]:
        """Returns the tiling with the side that costs least, and its shards."""
        shard_maps, costs = [], []
        for references, queries in zip(*loads.to_array(len(SIDES_IN_HALOS), self.counts.buckets), strict=True):
            shard_maps.append(shards := ShardMap.pack(references, queries, 0.0, self.counts.shuffled_row_bytes))
            densities = queries @ shards.reference_pieces[shards.groups] if self.kind.density else 0
            costs.append(shards.shuffled_rows + DENSITY_COST * densities)
        best = int(np.argmin(costs))
        return replace(self, side_in_halos=SIDES_IN_HALOS[best]), shard_maps[best]


def race_within_batch(rows: SearchRows, kind: QueryKind) -> QueryResults:
    """Returns the results of a race among these rows alone. A row that loses here need not search any shard."""
    keys, competes = rows.keys_or_zeros, rows.weights > 0
    if not competes.any():
        return kind.initial_results(rows)
    index = build_index(rows.take(competes), keys[competes], kind, 0.0)
    return index.search(rows, Probes(np.arange(len(rows)), keys))
