"""The steps that make a partition plan: count the rows, and then sample each key that may need k-means lists."""

from collections.abc import Iterable, Iterator, Mapping
from typing import NamedTuple

import pyarrow as pa

from gk_beam.neighbours.list_samples import ListSamples
from gk_beam.neighbours.partition_plan import KeyPlan, PartitionPlan
from gk_beam.neighbours.planners import Planner
from gk_beam.neighbours.row_counts import KeyCounts, RowCounts
from gk_beam.row_search.batches import SearchBatch


class InputSummary(NamedTuple):
    """What the first pass learns."""

    counts: RowCounts
    key_counts: KeyCounts
    id_type: pa.DataType | None  # of the reference rows
    preference_kinds: set[str]


def summarize(batch: SearchBatch, planner: Planner) -> InputSummary:
    rows, is_query = batch.rows, batch.is_query
    id_type = batch.ids.type if batch.ids is not None and rows.weights.any() else None
    counts, key_counts = RowCounts.of(rows, is_query), planner.count_keys(rows, is_query)
    return InputSummary(counts, key_counts, id_type, rows.preference_kinds)


def merge_summaries(summaries: Iterable[InputSummary]) -> InputSummary:
    parts = list(summaries)
    id_types = list(dict.fromkeys(part.id_type for part in parts if part.id_type is not None))
    if len(id_types) > 1:
        raise ValueError(f"the ids are {id_types[0]} in some tables and {id_types[1]} in others; give them one type")
    if len(kinds := {kind for part in parts for kind in part.preference_kinds}) > 1:
        raise ValueError("the preferred column has both numbers and times; a year or 20240531 alone is a number")
    counts, key_counts = sum((p.counts for p in parts), RowCounts()), KeyCounts.merge([p.key_counts for p in parts])
    return InputSummary(counts, key_counts, next(iter(id_types), None), kinds)


def sample_keys(
    batch: SearchBatch, wanted: Mapping[int, RowCounts], planner: Planner
) -> Iterator[tuple[int, ListSamples]]:
    """Yields the batch's samples for each of the wanted keys."""
    for key, indices in batch.rows.group_by_key():
        if counts := wanted.get(key):
            samples = planner.empty_samples(counts)
            samples.add(batch.rows.take(indices), batch.is_query[indices])
            yield key, samples


def assemble(summary: InputSummary, trained: Mapping[int, KeyPlan], planner: Planner) -> PartitionPlan:
    """Puts the plan together. Of the large keys, only those that needed samples are among the `trained`."""
    large = planner.large_keys(summary.key_counts, summary.counts)
    key_plans = {key: trained.get(key) or planner.plan_key(counts, None) for key, counts in large}
    return PartitionPlan(summary.counts, key_plans, pa.null() if summary.id_type is None else summary.id_type)
