"""Builds the partition plan: one pass counts the rows, and a second samples each key that may need k-means lists.

Beam's coders take only signed integers, so a key's hash, which is unsigned, travels as text.
"""

from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import apache_beam as beam
import pyarrow as pa
from apache_beam.pvalue import AsDict

from gk_beam.neighbours.list_samples import ListSamples
from gk_beam.neighbours.partition_plan import KeyPlan, PartitionPlan
from gk_beam.neighbours.planners import Planner
from gk_beam.neighbours.row_counts import KeyCounts, RowCounts
from gk_beam.runners.workers import limit_worker_threads
from gk_beam.transforms.multipass.samples import MergeSamplesFn
from gk_beam.transforms.rows.search_batches import SearchBatch

_ALL = ""  # the one key under which the counts are combined


class _InputSummary(NamedTuple):
    """What the first pass learns."""

    counts: RowCounts
    key_counts: KeyCounts
    id_type: pa.DataType | None  # of the reference rows
    preference_kinds: set[str]


def build_plan(read_pass: Callable[[str, Any], tuple[Any, ...]], planner: Planner) -> Any:
    """Returns a collection of one `PartitionPlan`.

    `read_pass(label, wait_for)` reads each input as a collection of batches. It waits for the collection `wait_for`,
    unless that is None, and reads nothing if that is empty.
    """
    summary = _combine_inputs(read_pass("First", None), "Count", _merge_summaries, _summarize, planner)
    large = summary | "LargeKeys" >> beam.FlatMap(_large_keys, planner).with_output_types(tuple[str, Any])
    over = large | "OverBudget" >> beam.Filter(lambda item: planner.needs_samples(item[1]))
    merge = MergeSamplesFn()  # type: ignore[no-untyped-call]
    samples = _combine_inputs(read_pass("Second", over), "Sample", merge, _sample, AsDict(over), planner)
    trained = samples | "Train" >> beam.Map(_train, AsDict(large), planner).with_output_types(tuple[str, Any])
    assemble = beam.Map(_assemble, AsDict(summary), AsDict(large), AsDict(trained), planner).with_output_types(Any)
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


def _summarize(batch: SearchBatch, planner: Planner) -> Iterator[tuple[str, _InputSummary]]:
    rows, is_query = batch.rows, batch.is_query
    id_type = batch.ids.type if batch.ids is not None and rows.weights.any() else None
    counts, key_counts = RowCounts.of(rows, is_query), planner.count_keys(rows, is_query)
    yield _ALL, _InputSummary(counts, key_counts, id_type, rows.preference_kinds)


def _merge_summaries(summaries: Iterable[_InputSummary]) -> _InputSummary:
    parts = list(summaries)
    id_types = list(dict.fromkeys(part.id_type for part in parts if part.id_type is not None))
    if len(id_types) > 1:
        raise ValueError(f"the ids are {id_types[0]} in some tables and {id_types[1]} in others; give them one type")
    if len(kinds := {kind for part in parts for kind in part.preference_kinds}) > 1:
        raise ValueError("the preferred column has both numbers and times; a year or 20240531 alone is a number")
    counts, key_counts = sum((p.counts for p in parts), RowCounts()), KeyCounts.merge([p.key_counts for p in parts])
    return _InputSummary(counts, key_counts, next(iter(id_types), None), kinds)


def _large_keys(item: tuple[str, _InputSummary], planner: Planner) -> Iterator[tuple[str, RowCounts]]:
    _, summary = item
    return ((str(key), counts) for key, counts in planner.large_keys(summary.key_counts, summary.counts))


def _sample(batch: SearchBatch, wanted: dict[str, RowCounts], planner: Planner) -> Iterator[tuple[str, ListSamples]]:
    """Yields the batch's samples for each of the wanted keys."""
    for key, indices in batch.rows.group_by_key():
        if counts := wanted.get(str(key)):
            samples = planner.empty_samples(counts)
            samples.add(batch.rows.take(indices), batch.is_query[indices])
            yield str(key), samples


def _train(item: tuple[str, ListSamples], large: dict[str, RowCounts], planner: Planner) -> tuple[str, KeyPlan]:
    limit_worker_threads()
    key, samples = item
    return key, planner.plan_key(large[key], samples)


def _assemble(
    impulse: bytes,
    summaries: dict[str, _InputSummary],
    large: dict[str, RowCounts],
    trained: dict[str, KeyPlan],
    planner: Planner,
) -> PartitionPlan:
    """Puts the plan together. There is no summary if the input was empty, and only a key over budget was trained."""
    key_plans = {int(key): trained.get(key) or planner.plan_key(counts, None) for key, counts in large.items()}
    summary = summaries.get(_ALL) or _merge_summaries([])
    return PartitionPlan(summary.counts, key_plans, pa.null() if summary.id_type is None else summary.id_type)
