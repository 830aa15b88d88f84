"""Runs the second and third passes that some `Refinement`s need.

What a pass needs or finds for one group at one sigma is looked up in side inputs, by an id that is text.
"""

import collections
import functools
import itertools
import logging
from collections.abc import Hashable, Iterable, Iterator
from typing import Any, NamedTuple

import apache_beam as beam
from apache_beam.pvalue import AsList, AsMultiMap, TaggedOutput
from apache_beam.typehints import typehints

from gk_beam.kernels.arrays import Coords, Floats, concatenate
from gk_beam.neighbours.cell_shards import CellPartitioner, CellShard
from gk_beam.refinement.passes import Measurement, Refinement
from gk_beam.runners.workers import limit_worker_threads
from gk_beam.sketches import points
from gk_beam.sketches.groups.grouped_points import GroupedPoints
from gk_beam.sketches.sampling.candidates import BATCH_VALUES
from gk_beam.sketches.sampling.randomness import derive_seed
from gk_beam.sketches.settings import Settings
from gk_beam.transforms.background_work import BackgroundWorkFn
from gk_beam.transforms.combine.many_keys.batching import BatchByGroup
from gk_beam.transforms.grouping import GroupChunks
from gk_beam.transforms.multipass.rereading import apply_read, read_again
from gk_beam.transforms.multipass.samples import MergeSamplesFn
from gk_beam.transforms.shuffle import Chunk, SpillingShuffle, in_global_window, read_chunks

LOG = logging.getLogger("gk_beam.multipass")  # says, at the level INFO, when the input is read again
READ_AGAIN = "one pass is not enough, so the input is read again; --one-pass forbids that"
_CACHED_PLANS = 4  # that a worker keeps decoded at once; each is within max_bytes
_CELLS = "cells"  # the tag of that output

_ById = tuple[str, Any]


class _GroupPlan(NamedTuple):
    """What a pass does with one group's points."""

    group: Hashable
    settings: Settings
    plan: Any


class FurtherPasses(beam.PTransform[Any, Any]):
    """`Refinement`s in; (key, result) out.

    Args:
        sources: The collection that the first pass read.
        read: The transform that it read them with, if any.
        batcher: The transform that made `GroupedPoints` of what was read.
        shuffle: The caller's, for the cells.
        caveat: An addition to the line that is logged if the input is read again.
    """

    def __init__(
        self, sources: Any, read: Any, batcher: BatchByGroup, shuffle: SpillingShuffle, caveat: str = ""
    ) -> None:
        super().__init__()
        self._sources, self._read, self._batcher, self._shuffle = sources, read, batcher, shuffle
        self._note = READ_AGAIN + caveat

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_sources": None}  # a PCollection means nothing outside its pipeline

    def expand(self, refinements: Any) -> Any:
        second, second_plans = self._run_pass("Second", refinements, beam.FlatMap(_plan_second_pass), self._note)
        shards = self._shuffle.to_chunks(second[_CELLS], "PackCells") | "ToShards" >> GroupChunks()
        spectra = shards | "Spectra" >> beam.ParDo(_CellShardFn(), second_plans).with_output_types(_ById)  # type: ignore[no-untyped-call]
        samples = AsMultiMap(second.by_id | "MergeSamples" >> beam.CombinePerKey(MergeSamplesFn()))  # type: ignore[no-untyped-call]

        third, measurements = self._run_pass("Third", refinements, beam.FlatMap(_plan_third_pass, samples), None)
        sums = AsMultiMap(third.by_id | "AddSums" >> beam.CombinePerKey(_add_sums).with_output_types(_ById))
        return refinements | "Finish" >> beam.Map(_finish, measurements, sums, AsMultiMap(spectra))

    def _run_pass(self, name: str, refinements: Any, planner: Any, note: str | None) -> tuple[Any, Any]:
        """Reads the input again if the planner wants any group. Returns the outputs, and the plans as a side input."""
        planned = refinements | f"Plan{name}" >> planner.with_output_types(_ById)
        plans, wanted = AsMultiMap(planned), planned | f"{name}Groups" >> beam.FlatMapTuple(_wanted_group)
        elements = read_again(f"{name}Read", self._sources, self._read, wanted)
        apply_plans = beam.ParDo(_PassFn(note), AsList(wanted), plans).with_outputs(_CELLS, main="by_id")
        outputs = apply_read(elements, self._batcher, f"{name}Batch") | f"{name}Pass" >> apply_plans
        outputs.by_id.element_type = typehints.Tuple[str, Any]
        return outputs, plans


def result_id(group: Hashable, sigma: float) -> str:
    return ascii((group, sigma))


def _by_group(side_input: Any, refinement: Refinement) -> dict[Hashable, Any]:
    sigma = refinement.settings.sigma
    return {group: value for group in refinement.plans for value in side_input[result_id(group, sigma)]}


def _plan_second_pass(refinement: Refinement) -> Iterator[_ById]:
    for group, plan in refinement.plans.items():
        yield result_id(group, refinement.settings.sigma), _GroupPlan(group, refinement.settings, plan)


def _plan_third_pass(refinement: Refinement, samples: Any) -> Iterator[_ById]:
    measurement = refinement.plan_measurement(_by_group(samples, refinement))
    for group in refinement.plans:
        yield result_id(group, refinement.settings.sigma), _GroupPlan(group, refinement.settings, measurement)


def _wanted_group(plan_id: str, planned: _GroupPlan) -> Iterator[tuple[Hashable, str, Settings]]:
    """Yields nothing for a group whose cells were shuffled, which has no candidates to measure."""
    if not isinstance(planned.plan, Measurement) or planned.plan.candidates:
        yield planned.group, plan_id, planned.settings


def _add_sums(sums: Iterable[Any]) -> Any:
    return sum(sums)


def _finish(refinement: Refinement, measurements: Any, sums: Any, spectra: Any) -> tuple[Any, Any]:
    limit_worker_threads()
    if not refinement.plans:
        return refinement.key, refinement.first
    plan_id = result_id(next(iter(refinement.plans)), refinement.settings.sigma)
    measurement = next(iter(measurements[plan_id])).plan
    return refinement.key, refinement.finish(measurement, _by_group(sums, refinement), spectra[plan_id])


class _PassFn(beam.DoFn):
    """Buffers each wanted group's points into batches large enough for matrix products, and applies its plan."""

    def __init__(self, note: str | None) -> None:
        self._note = note

    def setup(self) -> None:
        limit_worker_threads()

    def start_bundle(self) -> None:
        self._wanted: dict[Hashable, list[tuple[str, Settings]]] = collections.defaultdict(list)
        self._buffer: dict[str, list[tuple[Coords, Floats]]] = {}
        self._values = 0

    def process(self, batch: GroupedPoints, wanted: list[tuple[Hashable, str, Settings]], plans: Any) -> Iterator[Any]:
        if self._note:
            LOG.info(self._note)
            self._note = None
        if not self._wanted:
            self._plan_of = functools.lru_cache(_CACHED_PLANS)(lambda plan_id: next(iter(plans[plan_id])).plan)
            for group, plan_id, settings in wanted:
                self._wanted[group].append((plan_id, settings))
        for group, group_points in batch:
            for plan_id, settings in self._wanted.get(group, ()):
                yield from self._add(plan_id, *points.validate_and_embed(group_points, settings))

    def finish_bundle(self) -> Iterator[Any]:
        yield from map(in_global_window, self._flush())

    def _add(self, plan_id: str, coords: Coords, weights: Floats) -> Iterator[Any]:
        step = BATCH_VALUES // max(coords.shape[1], 1)
        for start in range(0, len(coords), step):
            rows = slice(start, start + step)
            self._buffer.setdefault(plan_id, []).append((coords[rows].copy(), weights[rows].copy()))
            self._values += coords[rows].size
            if self._values >= BATCH_VALUES // 2:
                yield from self._flush()

    def _flush(self) -> Iterator[Any]:
        buffer, self._buffer, self._values = self._buffer, {}, 0
        for plan_id, pieces in buffer.items():
            plan = self._plan_of(plan_id)
            coords, weights = (concatenate(arrays) for arrays in zip(*pieces, strict=True))
            if isinstance(plan, CellPartitioner):
                for chunk in plan.partition(coords, weights):
                    yield TaggedOutput(_CELLS, (derive_seed(chunk.shard, plan_id) >> 1, (plan_id, chunk)))
            elif isinstance(plan, Measurement):
                yield plan_id, plan.sums(coords, weights)
            else:
                yield plan_id, plan.sample_batch(coords, weights)


class _CellShardFn(BackgroundWorkFn):
    """Computes the densities of one shard of one group's cells."""

    def process(self, element: tuple[int, Iterable[Chunk]], plans: Any) -> Iterator[_ById]:
        chunks = read_chunks(element[1], tuple)
        plan_id, first = next(chunks)
        shard = CellShard(next(iter(plans[plan_id])).plan, first.shard)
        for _, chunk in itertools.chain([(plan_id, first)], chunks):
            shard.add(chunk)
        return self.submit(lambda: [(plan_id, spectrum) for spectrum in shard.spectra()], shard.memory_bytes)
