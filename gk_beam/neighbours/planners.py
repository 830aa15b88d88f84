"""Plans each large key's search: exact while its distinct points fit in `max_bytes`, and by k-means lists beyond that.

How many lists there are, and how many a row probes, depends on what the search is for. So each purpose has a planner.
"""

import abc
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from gk_beam.kernels.arrays import Coords, Ints, Mask
from gk_beam.kernels.pairs.matches import NO_MATCH
from gk_beam.neighbours import greedy_pass
from gk_beam.neighbours.kmeans_lists import Centroids, ListPartitioner
from gk_beam.neighbours.list_samples import TRAINING_ROWS_PER_LIST, ListSamples, WeightedListSamples
from gk_beam.neighbours.partition_plan import KeyPlan
from gk_beam.neighbours.query_kinds import QueryKind
from gk_beam.neighbours.race import HARD_RACE
from gk_beam.neighbours.row_counts import KeyCounts, RowCounts
from gk_beam.neighbours.search_rows import SearchRows
from gk_beam.neighbours.shard_index import search_exactly
from gk_beam.sketches.grid.cells import MAX_GRID_DIMENSION
from gk_beam.sketches.settings import Settings

DISTINCT_SLACK = 1.03  # the estimate of a key's distinct points errs by under a third of this margin
CHECKED_ROWS = 1000
BASE_EPSILON = 0.02  # the probes and the far sample below are those at this epsilon
MIN_PROBES = 4  # at any epsilon

LISTS_PER_ROOT = 4.0  # n rows get 4√n lists; finding a row's lists then costs a third as much as probing them
PROBES, FAR_ROWS, MIN_FAR_ROWS = 48, 8192, 256

EDGE_LISTS_PER_ROOT = 2.0  # a search within an edge rules pairs out cheaply, so its lists can be longer
EDGE_PROBES, MAX_PROBES = 8, 256  # the fewest, however easy the sampled pairs were to find; and the most
PAIR_ROWS_PER_ROOT = 48  # samples of 48√n rows hold some 2,000 close pairs for each one that the mean row has
MEASURED_SHARE, PROBE_MARGIN = 0.99, 4  # on real embeddings, 4 times the probes that find 99% of the pairs find 99.9%

PART_ROWS, LOW_DIMENSIONAL_PART_ROWS, LISTS_PER_PART = 20_000, 250_000, 16


@dataclass(frozen=True)
class Planner(abc.ABC):
    """Its methods are called in order: the first two on the counts, and the rest for each large key."""

    settings: Settings

    @property
    def _effort(self) -> float:
        return BASE_EPSILON / self.settings.epsilon

    def count_keys(self, rows: SearchRows, is_query: Mask) -> KeyCounts:
        """Counts a batch's rows by key, except in few dimensions, where tiles split any key."""
        return KeyCounts.of(rows, is_query) if rows.coords.shape[1] > MAX_GRID_DIMENSION else KeyCounts.merge([])

    def large_keys(self, key_counts: KeyCounts, overall: RowCounts) -> Iterator[tuple[int, RowCounts]]:
        """Yields each *large* key with its counts. Such a key may need lists, or is too much work for one shard."""
        for key, references, queries in zip(*(map(int, column) for column in key_counts), strict=True):
            counts = replace(overall, references=references, queries=queries)
            if queries and (self.needs_samples(counts) or counts.exact_partitioner(references).replicas > 1):
                yield key, counts

    def needs_samples(self, counts: RowCounts) -> bool:
        return not counts.fits_budget(counts.references, self.settings)

    @abc.abstractmethod
    def empty_samples(self, counts: RowCounts) -> ListSamples: ...

    def plan_key(self, counts: RowCounts, samples: ListSamples | None) -> KeyPlan:
        if samples is None:
            return KeyPlan(counts.exact_partitioner(counts.references))
        training, distinct = samples.training_sample()
        if counts.fits_budget(distinct if distinct == len(training) else distinct / DISTINCT_SLACK, self.settings):
            return KeyPlan(counts.exact_partitioner(distinct))
        return self._plan_lists(counts, training.coords, samples)

    @abc.abstractmethod
    def _plan_lists(self, counts: RowCounts, training: Coords, samples: ListSamples) -> KeyPlan: ...


def _seeds_of(training: Coords) -> Coords:
    return training[: math.ceil(len(training) / TRAINING_ROWS_PER_LIST)]


class DensityPlanner(Planner):
    """For scores. A row probes a fixed number of lists, and a *far sample* estimates what the others add."""

    def empty_samples(self, counts: RowCounts) -> ListSamples:
        lists = math.ceil(LISTS_PER_ROOT * math.sqrt(counts.references))
        far_rows = int(max(FAR_ROWS * min(self._effort, counts.references) ** 2, MIN_FAR_ROWS)) + 1
        return WeightedListSamples(lists, far_rows, CHECKED_ROWS, counts.row_bytes, self.settings.seed)

    def _plan_lists(self, counts: RowCounts, training: Coords, samples: ListSamples) -> KeyPlan:
        sigma, probes = self.settings.sigma, max(math.ceil(min(PROBES * self._effort, counts.references)), MIN_PROBES)
        centroids = Centroids(training, _seeds_of(training), sigma)
        lists = ListPartitioner(centroids, probes, counts.shards, samples.reference_sample(), sigma)
        return KeyPlan(lists, samples.query_sample())


@dataclass(frozen=True)
class RacePlanner(Planner):
    """For thinning, which must find the *close pairs*: those within sigma.

    - No two centroids start within sigma. A crowd of near-copies then has one list, and not more than a row probes.
    - Close pairs are found exactly between two samples, and a row probes as many lists as those show that it must.
    - The check sample is, as far as possible, of the rows that were in those pairs.
    """

    race: QueryKind

    @property
    def _is_soft(self) -> bool:
        return self.race.match_rule is not None and self.race.match_rule.slope > 0

    def count_keys(self, rows: SearchRows, is_query: Mask) -> KeyCounts:
        """No key is large if only copies match, since the rows are then spread by their points."""
        return KeyCounts.merge([]) if self.race.matches_only_copies else super().count_keys(rows, is_query)

    def empty_samples(self, counts: RowCounts) -> ListSamples:
        root = math.sqrt(counts.references)
        lists = math.ceil((LISTS_PER_ROOT if self._is_soft else EDGE_LISTS_PER_ROOT) * root)
        pair_rows = max(math.ceil(PAIR_ROWS_PER_ROOT * root), CHECKED_ROWS)
        return ListSamples(lists, pair_rows, pair_rows, counts.row_bytes, self.settings.seed)

    def _plan_lists(self, counts: RowCounts, training: Coords, samples: ListSamples) -> KeyPlan:
        sigma, seeds = self.settings.sigma, _seeds_of(training)
        greedy_pass.thin_in_order(seeds, np.arange(len(seeds)), sigma, 1.0, is_apart := np.zeros(len(seeds), bool))
        centroids = Centroids(training, seeds[is_apart], sigma)
        queries, references = samples.query_sample(), samples.reference_sample().coords
        in_pair, partners = self._find_pairs(queries.coords, references)
        measured = PROBE_MARGIN * _probes_needed(centroids, queries.coords[in_pair], references[partners])
        probes = min(max(measured, PROBES if self._is_soft else EDGE_PROBES), MAX_PROBES) * self._effort
        lists = ListPartitioner(
            centroids, max(math.ceil(min(probes, len(seeds))), MIN_PROBES), counts.shards, None, sigma
        )
        return KeyPlan(lists, queries.take(np.argsort(~in_pair, kind="stable")[:CHECKED_ROWS]))

    def _find_pairs(self, queries: Coords, references: Coords) -> tuple[Mask, Ints]:
        """Returns which queries have a close reference other than their own point, and a random one for each."""
        numbers = np.arange(len(references))
        ranked = SearchRows(references, np.ones(len(numbers)), biases=-numbers.astype(np.float64), search_ids=numbers)
        kind = QueryKind(self.settings.sigma, match_rule=HARD_RACE)
        matches = search_exactly(SearchRows(queries, np.zeros(len(queries))), ranked, kind, 0.0)["match"]
        in_pair = matches != NO_MATCH
        in_pair[in_pair] = (queries[in_pair] != references[matches[in_pair]]).any(axis=1)
        return in_pair, matches[in_pair]


def _probes_needed(centroids: Centroids, first: Coords, second: Coords) -> int:
    """Returns how many lists a point must probe to find the other of its pair, in `MEASURED_SHARE` of the cases."""
    if not len(first):
        return 0
    most = min(MAX_PROBES // PROBE_MARGIN, len(centroids.points))
    lists = centroids.nearest(np.concatenate([first, second]), most)
    is_partners_list = lists == np.roll(lists[:, :1], len(first), axis=0)
    needed = np.where(is_partners_list.any(axis=1), is_partners_list.argmax(axis=1) + 1, most)
    return math.ceil(float(np.quantile(needed, MEASURED_SHARE)))


class PartPlanner(Planner):
    """For choosing N rows. A large key is cut into *parts*: shards of neighbouring lists, each small enough for work
    that compares all its rows."""

    def count_keys(self, rows: SearchRows, is_query: Mask) -> KeyCounts:
        return KeyCounts.of(rows, is_query)

    @staticmethod
    def _parts(counts: RowCounts) -> int:
        return math.ceil(counts.references / (LOW_DIMENSIONAL_PART_ROWS if counts.is_low_dimensional else PART_ROWS))

    def large_keys(self, key_counts: KeyCounts, overall: RowCounts) -> Iterator[tuple[int, RowCounts]]:
        return (item for item in super().large_keys(key_counts, overall) if self.needs_samples(item[1]))

    def needs_samples(self, counts: RowCounts) -> bool:
        return self._parts(counts) > 1

    def empty_samples(self, counts: RowCounts) -> ListSamples:
        return ListSamples(LISTS_PER_PART * self._parts(counts), 1, 1, counts.row_bytes, self.settings.seed)

    def plan_key(self, counts: RowCounts, samples: ListSamples | None) -> KeyPlan:
        assert samples is not None
        return self._plan_lists(counts, samples.training_sample()[0].coords, samples)

    def _plan_lists(self, counts: RowCounts, training: Coords, samples: ListSamples) -> KeyPlan:
        extent = float(np.ptp(training, axis=0).max()) or 1.0
        centroids = Centroids(training, _seeds_of(training), extent)
        return KeyPlan(ListPartitioner(centroids, 1, self._parts(counts), None, extent))
