"""Builds the partition plan: one pass counts the rows, and a second samples each key that may need k-means lists.

Beam's coders take only signed integers, so a key's hash, which is unsigned, travels as text.
"""

from collections.abc import Callable, Iterator
from typing import Any

import apache_beam as beam
from apache_beam.pvalue import AsDict

from gk_beam.neighbours.list_samples import ListSamples
from gk_beam.neighbours.partition_plan import KeyPlan, PartitionPlan
from gk_beam.neighbours.planners import Planner
from gk_beam.neighbours.row_counts import RowCounts
from gk_beam.row_search import planning
from gk_beam.row_search.batches import SearchBatch
from gk_beam.row_search.planning import InputSummary
from gk_beam.runners.workers import limit_worker_threads
from gk_beam.transforms.multipass.samples import MergeSamplesFn

_ALL = ""  # the one key under which the counts are combined


def build_plan(read_pass: Callable[[str, Any], tuple[Any, ...]], planner: Planner) -> Any:
    """Returns a collection of one `PartitionPlan`.

    `read_pass(label, wait_for)` reads each input as a collection of batches. It waits for the collection `wait_for`,
    unless that is None, and reads nothing if that is empty.
    """
    summary = _combine_inputs(read_pass("First", None), "Count", planning.merge_summaries, _summarize, planner)
    large = summary | "LargeKeys" >> beam.FlatMap(_large_keys, planner).with_output_types(tuple[str, Any])
    over = large | "OverBudget" >> beam.Filter(lambda item: planner.needs_samples(item[1]))
    merge = MergeSamplesFn()  # type: ignore[no-untyped-call]
    samples = _combine_inputs(read_pass("Second", over), "Sample", merge, _sample, AsDict(over), planner)
    trained = samples | "Train" >> beam.Map(_train, AsDict(large), planner).with_output_types(tuple[str, Any])
    assemble = beam.Map(_assemble, AsDict(summary), AsDict(trained), planner).with_output_types(Any)
    return summary.pipeline | "Once" >> beam.Impulse() | "Plan" >> assemble


def _combine_inputs(inputs: tuple[Any, ...], label: str, combine_fn: Any, map_fn: Any, *args: Any) -> Any:
    """Maps the batches of all inputs to keyed values, and combines those by key.

    Each input is combined before they are flattened: FnApiRunner holds what it flattens, and may stall on it.
    """
    parts = [
        batches
        | f"{label}Batches{i}" >> beam.FlatMap(map_fn, *args).with_output_types(tuple[str, Any])
        | f"{label}Input{i}" >> beam.CombinePerKey(combine_fn)
        for i, batches in enumerate(inputs)
    ]
    if len(parts) == 1:
        return parts[0]
    return parts | f"{label}Inputs" >> beam.Flatten() | label >> beam.CombinePerKey(combine_fn)


def _summarize(batch: SearchBatch, planner: Planner) -> Iterator[tuple[str, InputSummary]]:
    yield _ALL, planning.summarize(batch, planner)


def _large_keys(item: tuple[str, InputSummary], planner: Planner) -> Iterator[tuple[str, RowCounts]]:
    _, summary = item
    return ((str(key), counts) for key, counts in planner.large_keys(summary.key_counts, summary.counts))


def _sample(batch: SearchBatch, wanted: dict[str, RowCounts], planner: Planner) -> Iterator[tuple[str, ListSamples]]:
    for key, samples in planning.sample_keys(batch, {int(key): counts for key, counts in wanted.items()}, planner):
        yield str(key), samples


def _train(item: tuple[str, ListSamples], large: dict[str, RowCounts], planner: Planner) -> tuple[str, KeyPlan]:
    limit_worker_threads()
    key, samples = item
    return key, planner.plan_key(large[key], samples)


def _assemble(
    impulse: bytes, summaries: dict[str, InputSummary], trained: dict[str, KeyPlan], planner: Planner
) -> PartitionPlan:
    """There is no summary if the input was empty."""
    summary = summaries.get(_ALL) or planning.merge_summaries([])
    return planning.assemble(summary, {int(key): plan for key, plan in trained.items()}, planner)
