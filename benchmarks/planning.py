"""Plans `score` and `thin` for a billion simulated rows, and prints the table in docs/scale.md.

    python -m benchmarks.planning [city world spot vectors keys] [--rows N]

The planner is the product's own, and so are the samples' sizes. Only the passes over the input are simulated: counts
are scaled up from some batches, and each sample is drawn straight from the generator. Fresh batches are then assigned
under the plan, which gives each shard's size and work. Times are this thread's, scaled up in the same way. Each
command takes minutes, except that `vectors` takes up to two hours and 14 GB.
"""

import argparse
import collections
import itertools
import math
import pickle
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pyarrow as pa
from threadpoolctl import threadpool_limits

from gk_beam.frames import searching
from gk_beam.kernels import threads
from gk_beam.neighbours import condensing, greedy_rounds, shard_map
from gk_beam.neighbours.key_plan import PROBE_BYTES
from gk_beam.neighbours.partition_plan import LargeKey, PartitionPlan
from gk_beam.neighbours.planners import DensityPlanner, Planner, planner_for
from gk_beam.neighbours.query_kinds import QueryKind
from gk_beam.neighbours.row_counts import BATCH_BYTES, CHUNK_BYTES
from gk_beam.neighbours.search_rows import SearchRows
from gk_beam.neighbours.shard_index import Probes, build_index
from gk_beam.neighbours.shard_map import Loads, sum_by
from gk_beam.neighbours.thinning import Thinning
from gk_beam.neighbours.tiling import Tiling
from gk_beam.row_search import planning, scores, shards
from gk_beam.row_search.batches import SearchBatch
from gk_beam.sketches import points
from gk_beam.sketches.settings import EXACT_SEARCH_BYTES, Settings
from gk_beam.transforms.rows import key_plans

SIGMA_METRES, SIGMA_VECTORS, COSINE = 200.0, 0.2, 0.95
METRES_PER_DEGREE = 111_195
DIMENSION, TOPICS, CITIES = 384, 20_000, 5000
SPLIT_BYTES = 256 << 20  # of input in a bundle
FRESH_ROWS_PER_LIST, FRESH_PROBES_PER_LIST = 30, 400  # that measure a plan; a shard's size is then known to about 5%
FRESH_BATCHES, COUNTED_BATCHES = 4, 40
SAMPLED_BUCKETS = 8  # of those in which reference rows are condensed

Generator = Callable[[np.random.Generator, int], np.ndarray]


def places(centres: np.ndarray, shares: np.ndarray, metres: np.ndarray) -> Generator:
    """Returns a generator of fixes that are spread normally around some centres."""

    def generate(rng: np.random.Generator, count: int) -> np.ndarray:
        city = rng.choice(len(centres), count, p=shares / shares.sum())
        degrees = centres[city] + rng.normal(size=(count, 2)) * (metres[city, None] / METRES_PER_DEGREE)
        return points.embed(degrees, Settings(SIGMA_METRES, geo=True))

    return generate


def world() -> Generator:
    """The k-th city has a share of 1 / k, and an area in proportion."""
    rng, shares = np.random.default_rng(0), 1 / np.arange(1, CITIES + 1)
    return places(rng.uniform((-55, -170), (65, 170), (CITIES, 2)), shares, 10_000 * np.sqrt(shares))


def vectors() -> Generator:
    """Unit vectors around topics of very unequal size, which themselves lie in a subspace."""
    rng, shares = np.random.default_rng(0), np.arange(1, TOPICS + 1) ** -0.8
    basis = rng.normal(size=(32, DIMENSION)).astype(np.float32) / math.sqrt(32)
    topics = rng.normal(size=(TOPICS, 32)).astype(np.float32)

    def generate(rng: np.random.Generator, count: int) -> np.ndarray:
        latent = topics[rng.choice(TOPICS, count, p=shares / shares.sum())]
        found = (latent + 0.5 * rng.standard_normal(latent.shape, np.float32)) @ basis
        found += 0.3 * rng.standard_normal(found.shape, np.float32)
        return found / np.linalg.norm(found, axis=1, keepdims=True)

    return generate


def one_place(metres: float) -> Generator:
    return places(np.array([[40.75, -73.98]]), np.ones(1), np.array([metres]))


# A generator, and the number of keys. Each key has the same distribution, and fills files of its own.
SCENARIOS: dict[str, tuple[Callable[[], Generator], int]] = {
    "city": (lambda: one_place(5000), 1),
    "world": (world, 1),
    "spot": (lambda: one_place(10), 1),
    "vectors": (vectors, 1),
    "keys": (vectors, 1000),
}


@dataclass
class Simulation:
    """One command on the rows of one key. It notes the largest element, and the most bytes under a planning key."""

    generate: Generator
    rows: int
    keys: int
    command: str

    def __post_init__(self) -> None:
        self.rng, self.largest_element, self.largest_key = np.random.default_rng(1), 0, 0.0
        self.condensed, self.shuffled_bytes, self.seconds = [], 0, 0.0  # of the reference rows that are condensed
        point = self.generate(self.rng, 1)
        self.batch_rows, is_geo = BATCH_BYTES // (point.nbytes + 8), point.shape[1] == 3
        self.bundles = math.ceil(self.rows * (16 if is_geo else point.nbytes) / SPLIT_BYTES)
        thinning = Thinning(within=SIGMA_METRES) if is_geo else Thinning(cosine=COSINE)
        sigma = thinning.unit if self.command == "thin" else SIGMA_METRES if is_geo else SIGMA_VECTORS
        settings = Settings(sigma, max_bytes=EXACT_SEARCH_BYTES)
        self.planner: Planner = DensityPlanner(settings, scores.query_kind(settings, against=False))
        self.kinds = [self.planner.kind]
        if self.command == "thin":
            self.planner = planner_for(thinning, settings)
            self.kinds = [step.kind for step in greedy_rounds.list_steps(thinning, explain=True)[:2]]

    def batch(self, count: int | None = None) -> SearchBatch:
        count = count or self.batch_rows
        rows = SearchRows(self.generate(self.rng, count), np.ones(count))
        if self.command == "thin":
            rows = replace(rows, biases=self.rng.gumbel(size=count), search_ids=self.rng.integers(1 << 62, size=count))
        return SearchBatch(rows, np.ones(count, bool), pa.table({"position": np.arange(count)}))

    def note(self, value: object, copies: float = 1) -> None:
        size = len(pickle.dumps(value, pickle.HIGHEST_PROTOCOL))
        self.largest_element, self.largest_key = max(self.largest_element, size), max(self.largest_key, size * copies)

    def plan(self) -> PartitionPlan:
        self.note(batch := self.batch())
        first, total = planning.summarize(batch, self.planner), self.rows * self.keys
        counts = replace(first.counts, references=total, queries=total, total_weight=float(total))
        by_key = Loads.of(np.arange(self.keys), *np.full((2, self.keys), self.rows))
        summary = first._replace(counts=counts, key_counts=by_key if len(first.key_counts.labels) else first.key_counts)
        self.note(wanted := planning.find_wanted(summary, self.planner))
        if wanted.tiling:
            plan = planning.assemble(summary, self._tile_loads(wanted), {}, self.planner)
            self.note(plan)
            return plan
        key_plan = searching.plan_key(0, wanted.large_keys[0], dict(self._samples(wanted)), self.planner)
        for element in key_plans.to_slices("0", key_plan):
            self.note(element)
        plan = planning.assemble(summary, None, dict.fromkeys(wanted.large_keys, LargeKey.of(key_plan)), self.planner)
        self.note(plan)
        return replace(plan, load_key=lambda _: key_plan)

    def _tile_loads(self, wanted: planning.Wanted) -> Loads:
        batches = min(COUNTED_BATCHES, math.ceil(self.rows / self.batch_rows))
        loads = planning.merge(
            v for _ in range(batches) for _, v in planning.survey(self.batch(), wanted, self.planner)
        )
        self.note(loads, self.bundles)
        scaled = [(loads, self.rows / self.batch_rows / batches)]
        if wanted.tiling.condenses:
            rows, share = self._to_condense(wanted.tiling)
            start, condensed = time.process_time(), list(planning.to_condensed_batches([rows], wanted.tiling))
            self.seconds += (time.process_time() - start) / share
            self.condensed = [(batch, 1 / share) for batch, _ in condensed]
            scaled.append((planning.merge(loads for _, loads in condensed), 1 / share))
        return Loads.merge(Loads.of(each.labels, each.references * by, each.queries * by) for each, by in scaled)

    def _to_condense(self, tiling: Tiling) -> tuple[SearchRows, float]:
        """Returns all that is sent to a share of the buckets, and that share. Here every row is really generated."""
        parts, sizes, sampled = [], collections.Counter(), None
        for _ in range(round(self.rows / self.batch_rows)):
            rows, start = self.batch().rows, time.process_time()
            buckets = dict(condensing.split_by_bucket(rows, tiling.counts, tiling.kind.sigma))
            self.seconds += time.process_time() - start
            sampled = sampled or (SAMPLED_BUCKETS if len(buckets) > 10 * SAMPLED_BUCKETS else math.inf)
            sizes.update({bucket: rows.nbytes + CHUNK_BYTES for bucket, rows in buckets.items()})
            parts += [rows for bucket, rows in buckets.items() if bucket < sampled]
        self.largest_key, self.shuffled_bytes = max(self.largest_key, *sizes.values()), sizes.total()
        return SearchRows.concat(parts), min(sampled / len(sizes), 1)

    def _samples(self, wanted: planning.Wanted) -> Iterator[tuple[planning.Label, object]]:
        """Fills each sample that the second pass would, to the size and at the rate that it would."""
        templates = {label.name: sample for label, sample in planning.survey(self.batch(), wanted, self.planner)}
        for name, template in templates.items():
            drawn = round(min(template.limit, 1) * self.rows)
            parts = math.ceil(drawn / (planning.PART_FILL * template.size)) if name in ("fine", "loads") else 1
            for part in range(parts):
                rows = self.batch(min(drawn // parts, template.size)).rows
                rows = replace(rows, weights=rows.weights * (name != "queries"))
                rows = replace(rows, biases=np.ones(len(rows))) if name in (planning.LOADS, "references") else rows
                priorities = np.linspace(0, template.limit * len(rows) / (drawn // parts), len(rows) + 2)[1:-1]
                self.note(sample := template._replace(priorities=priorities, rows=rows), drawn / parts / len(rows))
                yield planning.Label(0, name, part), sample


@dataclass
class Search:
    """What one search would take, for all the rows of one key."""

    shard_bytes: np.ndarray
    work: np.ndarray
    result_bytes: float  # under one batch key
    seconds: float


class ShardLoads(NamedTuple):
    """What each shard gets, of all the rows."""

    rows: np.ndarray
    chunks: np.ndarray
    probes: np.ndarray  # a reference row counts as one
    pairs: np.ndarray | None = None  # that are compared, with lists


def measure(simulation: Simulation, plan: PartitionPlan, kind: QueryKind, loads: ShardLoads) -> Search:
    """The chunks of one batch are really made and pickled, to learn their overhead and time. Others are counted."""
    row_bytes, chunk_bytes, result_bytes, seconds = price_chunks(simulation, plan, kind)
    shard_bytes = loads.rows * row_bytes + loads.chunks * chunk_bytes + loads.probes * PROBE_BYTES
    batch_seconds = time_search(batch := simulation.batch().rows, kind)
    if loads.pairs is None:  # a row takes about as long as a reference row as it does as a query row
        return Search(
            shard_bytes, loads.rows, result_bytes, seconds + loads.rows.sum() * batch_seconds / len(batch) / 2
        )
    work = loads.pairs / shard_map.SHARD_PAIRS + loads.rows / shard_map.SHARD_ROWS
    return Search(shard_bytes, work, result_bytes, seconds + loads.pairs.sum() * batch_seconds / len(batch) ** 2)


def load_tiles(simulation: Simulation, plan: PartitionPlan, kind: QueryKind) -> ShardLoads:
    """Assigns fresh batches to the shards, and scales up what each gets."""
    scale = simulation.rows / simulation.batch_rows / FRESH_BATCHES
    fresh = ((batch, scale) for _ in range(FRESH_BATCHES) for batch in fresh_batches(simulation, plan, kind))
    by_shard = collections.defaultdict(lambda: np.zeros(3))
    for batch, times in itertools.chain(fresh, simulation.condensed):
        routes = plan.assign(batch.rows, batch.is_query, kind)
        for numbers, indices, _ in routes.references + routes.queries:
            load = times * np.array([len(np.unique(indices)), 1, len(indices)])
            for shard in numbers:
                by_shard[shard] += load
    return ShardLoads(*np.transpose(list(by_shard.values())))


def load_lists(simulation: Simulation, plan: PartitionPlan) -> ShardLoads:
    """Finds the lists of fresh rows. There may be millions of shards, but those of one group take rows in turn."""
    key_plan = plan.key_plan(0)
    lists, packed = key_plan.lists, key_plan.shard_map

    def nearest_lists(probes: int, per_list: int) -> tuple[np.ndarray, float]:
        batches = max(FRESH_BATCHES, math.ceil(per_list * len(lists) / probes / simulation.batch_rows))
        nearest = np.concatenate([lists.nearest(simulation.batch().rows.coords, probes) for _ in range(batches)])
        return nearest, simulation.rows / len(nearest)

    homes, home_scale = nearest_lists(1, FRESH_ROWS_PER_LIST)
    probed, scale = nearest_lists(key_plan.probes, FRESH_PROBES_PER_LIST)
    stored = home_scale * np.bincount(homes.ravel(), minlength=len(lists))
    probes, groups = scale * np.bincount(probed.ravel(), minlength=len(lists)), np.sort(packed.groups[probed])
    queries = sum_by(groups[np.diff(groups, prepend=-1) != 0], None, len(packed.query_pieces))
    references = sum_by(packed.groups, stored) / packed.reference_pieces
    queries, pieces = scale * queries / packed.query_pieces, packed.reference_pieces * packed.query_pieces
    batches = simulation.rows / min(simulation.batch_rows, plan.max_batch_rows)
    of_groups = (
        references + queries,
        np.minimum(references, batches) + np.minimum(queries, batches),
        references + sum_by(packed.groups, probes) / packed.query_pieces,
        sum_by(packed.groups, stored * probes) / pieces,
    )
    return ShardLoads(*(np.repeat(each, pieces) for each in of_groups))


def fresh_batches(simulation: Simulation, plan: PartitionPlan, kind: QueryKind) -> Iterator[SearchBatch]:
    """The kept rows are next to none of the places, and are taken to be all of the vectors."""
    batch = simulation.batch()
    if kind.among_kept and plan.tiling:
        batch = replace(batch, rows=batch.rows.for_nearest_search(np.arange(len(batch)) < 10))
    return batch.split(plan)


def price_chunks(simulation: Simulation, plan: PartitionPlan, kind: QueryKind) -> tuple[float, float, int, float]:
    """Returns the bytes of a row, of a chunk beside its rows, and of a batch's results; and the time for all rows."""
    batches, start, result_bytes = list(fresh_batches(simulation, plan, kind)), time.process_time(), 0
    for batch in batches:
        results = 0
        for message in shards.split_batch(batch, 0, plan, kind):
            chunk = pickle.loads(data := pickle.dumps(message.value, pickle.HIGHEST_PROTOCOL))
            if is_query := isinstance(chunk, shards.QueryChunk):
                pickle.loads(data := pickle.dumps((chunk.indices, kind.empty_results(len(chunk.rows)))))
            results += len(data) * (is_query or not message.for_shard)
        result_bytes = max(result_bytes, results)
    seconds, rows = (time.process_time() - start) * simulation.rows / simulation.batch_rows, batches[0].rows
    empty = shards.QueryChunk(rows.take(slice(0)), Probes(np.arange(0), np.arange(0)), 0, np.arange(0))
    return rows.nbytes / len(rows) + 4, len(pickle.dumps(empty, pickle.HIGHEST_PROTOCOL)), result_bytes, seconds


def time_search(rows: SearchRows, kind: QueryKind) -> float:
    partitions = np.zeros(len(rows), np.uint64)
    references = rows.for_nearest_search(True) if kind.among_kept else rows
    for count in (1000, len(rows)):  # the first compiles
        start, probes = time.process_time(), Probes(np.arange(count), partitions[:count])
        build_index(references.take(slice(count)), partitions[:count], kind, 1.0, rows.coords.shape[1] > 3).search(
            rows.take(slice(count)), probes
        )
    return time.process_time() - start


class Projection(NamedTuple):
    shards: int
    largest_key: float  # the bytes under one key of any shuffle
    most_work: float  # in a shard, over the mean
    largest_element: int
    shuffled_bytes: float
    seconds: float

    def __str__(self) -> str:
        bounds = f"{self.largest_key / 2**20:.0f} MiB | {self.most_work:.1f} | {self.largest_element / 1e6:.0f} MB"
        return f"{self.shards:,} | {bounds} | {self.shuffled_bytes / 1e12:.2g} TB | {self.seconds / 3600:,.1f}"


def project(name: str, command: str, rows: int) -> Projection:
    """For `thin` it covers the first race and the search among its winners, which decide most of the rows."""
    generator, keys = SCENARIOS[name]
    simulation = Simulation(generator(), rows // keys, keys, command)
    plan = simulation.plan()
    with_lists = load_lists(simulation, plan) if plan.large_keys else None
    searches = [
        measure(simulation, plan, kind, with_lists or load_tiles(simulation, plan, kind)) for kind in simulation.kinds
    ]
    return Projection(
        keys * max(len(each.work) for each in searches),
        max(simulation.largest_key, *(max(each.shard_bytes.max(), each.result_bytes) for each in searches)),
        max(each.work.max() / each.work.mean() for each in searches),
        simulation.largest_element,
        keys * sum((each.shard_bytes.sum() for each in searches), simulation.shuffled_bytes),
        keys * sum((each.seconds for each in searches), simulation.seconds),
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("scenarios", nargs="*", default=list(SCENARIOS), metavar="SCENARIO")
    parser.add_argument("--rows", type=int, default=10**9)
    parser.add_argument("--commands", nargs="+", default=["score", "thin"])
    args = parser.parse_args()
    threads.use_one_thread()
    print(
        "| Rows | Command | Shards | Largest key | Most work over the mean | Largest element | Shuffled | Core-hours |"
    )
    with threadpool_limits(1):
        for name in args.scenarios:
            for command in args.commands:
                print(f"| {name} | `{command}` | {project(name, command, args.rows)} |", flush=True)


if __name__ == "__main__":
    main()
