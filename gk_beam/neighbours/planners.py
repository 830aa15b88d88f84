"""Plans each large key's search: exact if that is worth its time, and otherwise by k-means lists.

How many lists there are, and how many a row probes, depends on what the search is for. So each purpose has a planner.
"""

import abc
import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from gk_beam.kernels.arrays import Coords, Mask
from gk_beam.neighbours import greedy_pass, kmeans_lists, list_samples, probe_counts, search_cost, shard_map
from gk_beam.neighbours.key_plan import KeyPlan
from gk_beam.neighbours.kmeans_lists import FarSample, Lists
from gk_beam.neighbours.list_samples import Sample, Sampler
from gk_beam.neighbours.query_kinds import CHECK_TOLERANCE, NEAREST, QueryKind
from gk_beam.neighbours.row_counts import RowCounts
from gk_beam.neighbours.search_cost import LISTS_PER_ROOT
from gk_beam.neighbours.search_rows import SearchRows
from gk_beam.neighbours.shard_map import Loads, ShardMap
from gk_beam.neighbours.thinning import Thinning
from gk_beam.neighbours.tiling import Tiling
from gk_beam.sketches.grid.cells import MAX_GRID_DIMENSION
from gk_beam.sketches.settings import Settings

TRAINING, REFERENCES, QUERIES = "training", "references", "queries"  # the names of the samples that `plan_key` takes

DISTINCT_SLACK = 1.03  # unless most rows are copies, the estimate of distinct points errs by a third of this margin
CHECKED_ROWS = 1000
BASE_EPSILON = 0.02  # the probes and the far sample below are those at this epsilon
MIN_PROBES = 4  # at any epsilon
DENSITY_CUTOFF2 = 70.0  # in sigmas, squared: about how far an exact density looks

TRAINING_ROWS_PER_LIST = 20
MIN_ROWS_PER_LIST = 8  # of a full sample; with so few, one level of lists still finds more neighbours than two
COARSE_PER_ROOT = 8.0  # n lists in two levels have 8√n coarse ones
MAX_LISTS_BYTES = 512 << 20  # of one key's centroids, which every worker holds
LOADS_PER_SHARD, LOADS_PER_LIST = 250, 4  # sampled rows; with 250, a shard's size is known to 6%

PROBES, FAR_ROWS, MIN_FAR_ROWS = 48, 8192, 256

EDGE_LISTS_PER_ROOT = 2.0  # a search within an edge rules pairs out cheaply, so its lists can be longer
EDGE_PROBES, MAX_PROBES = 8, 256  # the fewest, however easy the sampled pairs were to find; and the most
PAIR_ROWS_PER_ROOT = 48  # samples of 48√n rows hold some 2,000 close pairs for each one that the mean row has
PROBE_MARGIN = 4  # on real embeddings, 4 times the probes that find 99% of the pairs find 99.9%

PART_ROWS, LOW_DIMENSIONAL_PART_ROWS, LISTS_PER_PART = 20_000, 250_000, 16


@dataclass(frozen=True)
class Planner(abc.ABC):
    """`row_search/planning.py` calls its methods, in the order in which they stand.

    Attributes:
        settings: The user's options.
        kind: The first search.
        holds_queries: Whether a worker may hold all of a shard's query rows at once. On one machine they are read from
            a disk or an array as needed, and lists can then have far fewer shards, with the same results.
    """

    settings: Settings
    kind: QueryKind
    holds_queries: bool = True

    @property
    def _effort(self) -> float:
        return BASE_EPSILON / self.settings.epsilon

    def count_keys(self, rows: SearchRows, is_query: Mask) -> Loads:
        """Counts a batch's rows by key, except in few dimensions, where tiles split any key."""
        if rows.coords.shape[1] <= MAX_GRID_DIMENSION or self.kind.matches_only_copies:
            return Loads.merge([])
        return Loads.of(rows.keys_or_zeros, rows.weights > 0, is_query)

    def tiling(self, counts: RowCounts) -> Tiling | None:
        return Tiling(counts, self.kind) if counts.needs_tiles and not self.kind.matches_only_copies else None

    def is_large(self, counts: RowCounts) -> bool:
        """Returns whether a key may need lists. Only a sample can show that it has few enough distinct points."""
        return not search_cost.is_worth_searching_exactly(counts, counts.references, self.settings)

    @abc.abstractmethod
    def _lists_wanted(self, counts: RowCounts) -> float: ...

    def _list_count(self, counts: RowCounts) -> int:
        return math.ceil(min(self._lists_wanted(counts), MAX_LISTS_BYTES / counts.row_bytes))

    def sample(self, sampler: Sampler, counts: RowCounts) -> dict[str, Sample]:
        """Returns one batch's part of the samples that `plan_key` takes."""
        return {TRAINING: sampler.training_points(self._list_count(counts) * TRAINING_ROWS_PER_LIST)}

    def fine_rate(self, counts: RowCounts) -> float:
        """Returns the share of the points on which a second level of lists is trained, or 0 if one level will do."""
        lists = self._list_count(counts)
        if lists * MIN_ROWS_PER_LIST <= list_samples.max_sample_rows(counts):
            return 0.0
        return lists * TRAINING_ROWS_PER_LIST / counts.references

    def load_rate(self, counts: RowCounts) -> float:
        """Returns the share of the rows from which the lists' loads are estimated."""
        by_shard = LOADS_PER_SHARD * counts.shuffled_row_bytes / shard_map.SHARD_BYTES
        return min(max(by_shard, LOADS_PER_LIST * self._list_count(counts) / counts.references), 1.0)

    def train_coarse(self, counts: RowCounts, training: Sample) -> Coords | None:
        """Returns the centroids of a key's first level of lists, or None if it is to be searched exactly."""
        if not len(training.rows) or self._is_exact(counts, training):
            return None
        wanted, rows = self._list_count(counts), len(training.rows)
        if self.fine_rate(counts):
            lists = min(COARSE_PER_ROOT * math.sqrt(wanted), rows / TRAINING_ROWS_PER_LIST)
        else:
            lists = wanted * rows / training.size  # fewer, if there are too few distinct points to fill the sample
        return kmeans_lists.in_locality_order(self.train(training.rows.coords, math.ceil(lists)))

    def _is_exact(self, counts: RowCounts, training: Sample) -> bool:
        distinct = training.population
        distinct = distinct if distinct == len(training.rows) else distinct / DISTINCT_SLACK
        radius2 = DENSITY_CUTOFF2 if self.kind.density or not self.kind.match_rule else self.kind.match_rule.radius2
        share = search_cost.visited_share(training.rows.coords, distinct, self.settings.sigma, radius2)
        return search_cost.is_worth_searching_exactly(counts, distinct, self.settings, share)

    def train(self, training: Coords, lists: int | None = None) -> Coords:
        """Returns up to `lists` centroids for a sample in random order. By default, its size decides how many."""
        seeds = training[: lists or math.ceil(len(training) / TRAINING_ROWS_PER_LIST)]
        return kmeans_lists.train_centroids(training, self._choose_seeds(seeds), self.settings.sigma)

    def _choose_seeds(self, seeds: Coords) -> Coords:
        return seeds

    @abc.abstractmethod
    def plan_key(self, counts: RowCounts, lists: Lists, samples: Mapping[str, Sample]) -> KeyPlan:
        """Returns all of a key's plan but its shards."""

    def pack(self, counts: RowCounts, plan: KeyPlan, loads: Loads) -> KeyPlan:
        return plan.packed(loads, self.load_rate(counts), counts.shuffled_row_bytes, holds_queries=self.holds_queries)


class DensityPlanner(Planner):
    """For scores. A *far sample* estimates what the lists add that a row does not probe.

    A row probes more lists if that estimate would be too rough, as it is in about 5 to 16 dimensions, where much of a
    density comes from the middle distance.
    """

    def _lists_wanted(self, counts: RowCounts) -> float:
        return LISTS_PER_ROOT * math.sqrt(counts.references)

    def sample(self, sampler: Sampler, counts: RowCounts) -> dict[str, Sample]:
        far_rows = int(max(FAR_ROWS * min(self._effort, counts.references) ** 2, MIN_FAR_ROWS))
        far, queries = sampler.weighted_references(far_rows + 1), sampler.query_rows(CHECKED_ROWS, keeps_copies=True)
        return super().sample(sampler, counts) | {REFERENCES: far, QUERIES: queries}

    def plan_key(self, counts: RowCounts, lists: Lists, samples: Mapping[str, Sample]) -> KeyPlan:
        far, queries = list_samples.weigh(samples[REFERENCES]), samples[QUERIES].rows
        least = max(math.ceil(min(PROBES * self._effort, len(lists))), MIN_PROBES)
        max_variance = (CHECK_TOLERANCE / self._effort) ** 2 / max(counts.references / max(len(far), 1) - 1, 1e-9)
        probes = probe_counts.for_densities(
            lists, queries.coords, samples[TRAINING].rows.coords, counts, self.settings.sigma, least, max_variance
        )
        return KeyPlan(lists, probes, FarSample(far, lists.nearest(far.coords, probes)[:, 0], len(lists)), queries)


class RacePlanner(Planner):
    """For thinning, which must find the *close pairs*: those within sigma.

    - No two centroids start within sigma. A crowd of near-copies then has one list, and not more than a row probes.
    - Close pairs are found exactly between two samples, and a row probes as many lists as those show that it must.
    - The check sample is, as far as possible, of the rows that were in those pairs.
    """

    @property
    def _is_soft(self) -> bool:
        return self.kind.match_rule is not None and self.kind.match_rule.slope > 0

    def tiling(self, counts: RowCounts) -> Tiling | None:
        """After a soft race, each dropped row looks further, for its nearest kept row."""
        tiling = super().tiling(counts)
        return Tiling(counts, replace(self.kind, match_rule=NEAREST)) if tiling and self._is_soft else tiling

    def _lists_wanted(self, counts: RowCounts) -> float:
        return (LISTS_PER_ROOT if self._is_soft else EDGE_LISTS_PER_ROOT) * math.sqrt(counts.references)

    def sample(self, sampler: Sampler, counts: RowCounts) -> dict[str, Sample]:
        rows = max(math.ceil(PAIR_ROWS_PER_ROOT * math.sqrt(counts.references)), CHECKED_ROWS)
        pairs = {REFERENCES: sampler.reference_points(rows), QUERIES: sampler.query_rows(rows, keeps_copies=False)}
        return super().sample(sampler, counts) | pairs

    def _choose_seeds(self, seeds: Coords) -> Coords:
        is_apart = np.zeros(len(seeds), bool)
        greedy_pass.thin_in_order(seeds, np.arange(len(seeds)), self.settings.sigma, 1.0, is_apart)
        return seeds[is_apart]

    def plan_key(self, counts: RowCounts, lists: Lists, samples: Mapping[str, Sample]) -> KeyPlan:
        queries, references = samples[QUERIES].rows, samples[REFERENCES].rows.coords
        in_pair, partners = probe_counts.find_close_pairs(queries.coords, references, self.settings.sigma)
        pairs = queries.coords[in_pair], references[partners]
        measured = PROBE_MARGIN * probe_counts.for_pairs(lists, *pairs, MAX_PROBES // PROBE_MARGIN)
        wanted = max(measured, PROBES if self._is_soft else EDGE_PROBES) * self._effort
        probes = math.ceil(min(max(wanted, MIN_PROBES), len(lists)))
        return KeyPlan(lists, probes, None, queries.take(np.argsort(~in_pair, kind="stable")[:CHECKED_ROWS]))


class PartPlanner(Planner):
    """For choosing N rows. A large key is cut into *parts*: shards of neighbouring lists, each small enough for work
    that compares all its rows. The parts decide which rows are kept, so they do not depend on the sampled loads."""

    def count_keys(self, rows: SearchRows, is_query: Mask) -> Loads:
        return Loads.of(rows.keys_or_zeros, rows.weights > 0, is_query)

    def tiling(self, counts: RowCounts) -> None:
        return None

    @staticmethod
    def _parts(counts: RowCounts) -> int:
        return math.ceil(counts.references / (LOW_DIMENSIONAL_PART_ROWS if counts.is_low_dimensional else PART_ROWS))

    def is_large(self, counts: RowCounts) -> bool:
        return self._parts(counts) > 1

    def _lists_wanted(self, counts: RowCounts) -> float:
        return LISTS_PER_PART * self._parts(counts)

    def _is_exact(self, counts: RowCounts, training: Sample) -> bool:
        return False

    def plan_key(self, counts: RowCounts, lists: Lists, samples: Mapping[str, Sample]) -> KeyPlan:
        sizes = 1 + np.bincount(lists.nearest(samples[TRAINING].rows.coords, 1).ravel(), minlength=len(lists))
        parts = kmeans_lists.split_into_parts(lists.centroids.astype(np.float64), sizes, self._parts(counts))
        return KeyPlan(lists, shard_map=ShardMap.of_groups(parts))

    def pack(self, counts: RowCounts, plan: KeyPlan, loads: Loads) -> KeyPlan:
        return plan


def planner_for(thinning: Thinning, settings: Settings) -> Planner:
    return (RacePlanner if thinning.keep is None else PartPlanner)(settings, thinning.race)
