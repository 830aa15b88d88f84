"""Builds the partition plan: runs the steps of `gk_beam.row_search.planning`, which numbers them.

Beam's coders take only signed integers, so a key's hash, which is unsigned, travels as text.
"""

from collections.abc import Callable, Iterable, Iterator
from typing import Any

import apache_beam as beam
from apache_beam.pvalue import AsDict, AsList, AsMultiMap, AsSingleton, TaggedOutput

from gk_beam.neighbours.list_samples import Sample
from gk_beam.neighbours.partition_plan import LargeKey, PartitionPlan
from gk_beam.neighbours.planners import TRAINING, Planner
from gk_beam.neighbours.shard_map import Loads
from gk_beam.row_search import planning
from gk_beam.row_search.batches import SearchBatch
from gk_beam.row_search.planning import FINE, LOADS, TILES, InputSummary
from gk_beam.runners.workers import limit_worker_threads
from gk_beam.transforms.rows import key_plans
from gk_beam.transforms.rows.condensed_references import condense_references
from gk_beam.transforms.rows.key_plans import Plan
from gk_beam.transforms.shuffle import GroupLargeValues, SpillingShuffle

_ALL = ""  # the one key under which the counts are combined
_COARSE, _LARGE = "coarse", "large"  # the tags of outputs
_Label = tuple[str, str, int]  # a `planning.Label`
_ByKey = beam.typehints.Tuple[str, Any]


def build_plan(read_pass: Callable[[str, Any], tuple[Any, ...]], planner: Planner, spill: SpillingShuffle) -> Plan:
    """`read_pass(label, wait_for)` reads each input as a collection of batches.

    It waits for the collection `wait_for`, unless that is None, and reads nothing if that is empty.
    """

    def step(function: Callable[..., Iterable[Any]], *side_inputs: Any, gives: Any = _ByKey) -> Any:
        return beam.FlatMap(function, *side_inputs, planner).with_output_types(gives)

    summary = _combine_inputs(
        read_pass("First", None), "Count", lambda: step(_summarize), str, planning.merge_summaries
    )
    to_survey = summary | "Wanted" >> step(_find_wanted, gives=Any)
    wanted, inputs = AsSingleton(to_survey, None), read_pass("Second", to_survey)
    surveyed = _combine_inputs(
        inputs, "Sample", lambda: step(_survey, wanted, gives=tuple[_Label, Any]), _Label, planning.merge
    )
    found = surveyed | "TrainCoarse" >> step(_train_coarse, wanted).with_outputs(_COARSE, FINE, LOADS, TILES)
    found[_COARSE].element_type = found[None].element_type = _ByKey
    coarse = AsMultiMap(found[_COARSE])
    fine = (
        found[FINE]
        | "ToCoarseLists" >> step(_to_coarse_lists, coarse, gives=tuple[tuple[str, int], Any])
        | "FineSamples" >> GroupLargeValues(tuple[str, int], planning.merge)
        | "TrainFine" >> step(_train_fine)
    )
    samples = found[None] | "Samples" >> GroupLargeValues(str)
    unpacked = AsMultiMap(samples | "Probes" >> step(_plan_key, wanted, coarse, AsMultiMap(fine)))
    packed = (
        found[LOADS]
        | "CountLoads" >> step(_count_loads, unpacked)
        | "Loads" >> GroupLargeValues(str, Loads.merge)
        | "Pack" >> step(_pack, wanted, unpacked).with_outputs(_LARGE)
    )
    packed[None].element_type = _ByKey
    condensed, tile_loads = None, [AsList(found[TILES])]
    if planner.kind.match_rule is None:
        condensed, loads = condense_references(inputs[0], wanted, spill)
        tile_loads.append(AsList(loads))
    assemble = beam.Map(_assemble, planner, AsDict(summary), AsList(packed[_LARGE]), *tile_loads).with_output_types(Any)
    return Plan(summary.pipeline | "Once" >> beam.Impulse() | "Plan" >> assemble, packed[None], condensed)


def _combine_inputs(inputs: tuple[Any, ...], label: str, new_step: Callable[[], Any], key_type: Any, merge: Any) -> Any:
    """Maps the batches of all inputs to keyed values, and combines those by key.

    Each input is combined before they are flattened: FnApiRunner holds what it flattens, and may stall on it.
    """
    parts = [
        batches | f"{label}Batches{i}" >> new_step() | f"{label}Input{i}" >> GroupLargeValues(key_type, merge)
        for i, batches in enumerate(inputs)
    ]
    if len(parts) == 1:
        return parts[0]
    return parts | f"{label}Inputs" >> beam.Flatten() | label >> GroupLargeValues(key_type, merge)


def _summarize(batch: SearchBatch, planner: Planner) -> Iterator[tuple[str, InputSummary]]:
    yield _ALL, planning.summarize(batch, planner)


def _find_wanted(item: tuple[str, InputSummary], planner: Planner) -> Iterator[Any]:
    if any(wanted := planning.find_wanted(item[1], planner)):
        yield wanted


def _survey(batch: SearchBatch, wanted: Any, planner: Planner) -> Iterator[Any]:
    limit_worker_threads()
    for (key, name, part), value in planning.survey(batch, wanted, planner):
        yield (str(key), name, part), value


def _train_coarse(item: tuple[_Label, Any], wanted: Any, planner: Planner) -> Iterator[Any]:
    """Sends each value of the second pass to the step that takes it, and trains on the training sample."""
    limit_worker_threads()
    (key, name, _), value = item
    if name in (FINE, LOADS, TILES):
        yield TaggedOutput(name, value if name == TILES else (key, value))
    else:
        yield key, (name, value)
    if name == TRAINING:
        yield TaggedOutput(_COARSE, (key, planner.train_coarse(wanted.large_keys[int(key)], value)))


def _to_coarse_lists(item: tuple[str, Sample], coarse: Any, planner: Planner) -> Iterator[Any]:
    limit_worker_threads()
    key, sample = item
    for number, part in planning.to_coarse_lists(sample, next(iter(coarse[key])), planner):
        yield (key, number), part


def _train_fine(item: tuple[tuple[str, int], Any], planner: Planner) -> Iterator[Any]:
    limit_worker_threads()
    (key, number), sample = item
    yield key, (number, planner.train(sample.rows.coords))


def _plan_key(item: tuple[str, Any], wanted: Any, coarse: Any, fine: Any, planner: Planner) -> Iterator[Any]:
    limit_worker_threads()
    key, samples = item
    counts, centroids = wanted.large_keys[int(key)], next(iter(coarse[key]))
    yield from key_plans.to_slices(key, planning.plan_key(counts, centroids, dict(fine[key]), dict(samples), planner))


def _count_loads(item: tuple[str, Sample], unpacked: Any, planner: Planner) -> Iterator[Any]:
    limit_worker_threads()
    key, sample = item
    yield key, planning.count_loads(sample, key_plans.from_slices(unpacked[key]))


def _pack(item: tuple[str, Any], wanted: Any, unpacked: Any, planner: Planner) -> Iterator[Any]:
    key, loads = item
    plan = planner.pack(wanted.large_keys[int(key)], key_plans.from_slices(unpacked[key]), loads)
    yield TaggedOutput(_LARGE, (key, LargeKey.of(plan)))
    yield from key_plans.to_slices(key, plan)


def _assemble(impulse: bytes, planner: Planner, summaries: Any, large: Any, *tile_loads: Any) -> PartitionPlan:
    """There is no summary if the input was empty."""
    summary, large_keys = summaries.get(_ALL) or planning.merge_summaries([]), {int(k): each for k, each in large}
    return planning.assemble(
        summary, planning.merge(loads for each in tile_loads for loads in each), large_keys, planner
    )
