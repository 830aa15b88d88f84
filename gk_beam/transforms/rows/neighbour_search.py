"""Runs one neighbour search (`gk_beam.row_search.shards`) as two shuffles: by shard, and then by a random batch key."""

import secrets
from collections.abc import Iterable, Iterator
from typing import Any

import apache_beam as beam
from apache_beam.pvalue import TaggedOutput

from gk_beam.neighbours.partition_plan import PartitionPlan
from gk_beam.neighbours.query_kinds import QueryKind
from gk_beam.row_search.batches import SearchBatch
from gk_beam.row_search.shards import (
    ExactCheck,
    Message,
    SearchedBatch,
    merge_results,
    search_shard,
    split_batch,
    split_check_samples,
)
from gk_beam.runners.workers import limit_worker_threads
from gk_beam.transforms.grouping import GroupChunks
from gk_beam.transforms.large_values import large_value
from gk_beam.transforms.rows.key_plans import Plan, with_key_plans
from gk_beam.transforms.shuffle import Chunk, SpillingShuffle, in_global_window, read_chunks, reader_of

_TO_BATCH, _CHECKS = "to_batch", "checks"  # the tags of outputs

large_value(SearchedBatch)


class NeighbourSearch(beam.PTransform[Any, Any]):
    """Takes a tuple of collections of `SearchBatch`, and gives collections of `SearchedBatch` and of `CheckResult`.

    Args:
        kind: What the query rows ask for.
        plan: The partition plan.
        check: Whether to run the exact check on each key that has k-means lists.
        keep_coords: Whether the searched batches keep their coordinates, for a second search.
    """

    def __init__(self, kind: QueryKind, plan: Plan, *, check: bool, keep_coords: bool = False) -> None:
        super().__init__()
        self._kind, self._plan = kind, plan
        self._check, self._keep_coords = check, keep_coords

    def expand(self, inputs: Any) -> Any:
        """Every value is pickled for its shuffle, and spilled to disk if the runner would hold it in memory."""
        shuffle, (plan, slices), kind = SpillingShuffle(inputs[0].pipeline), self._plan.side_inputs(), self._kind
        assign_fn = _AssignFn(kind, self._check, self._keep_coords)
        steps: list[tuple[Any, Any]] = [(batches, beam.ParDo(assign_fn, plan, slices)) for batches in inputs]
        steps += [(self._plan.plan, beam.FlatMap(_assign_check_samples, slices, kind))] if self._check else []
        if (condensed := self._plan.condensed) is not None:
            steps.append((condensed, beam.FlatMap(_assign_condensed, plan, kind)))
        to_shards, to_batches, needs_flatten = [], [], len(steps) > 1
        for i, (collection, assign) in enumerate(steps):
            assigned = collection | f"Assign{i}" >> assign.with_outputs(_TO_BATCH, main="to_shard")
            is_input = i < len(inputs)
            to_shards.append(shuffle.to_chunks(assigned.to_shard, f"PackChunks{i}", shared=needs_flatten and is_input))
            to_batches.append(shuffle.to_chunks(assigned[_TO_BATCH], f"PackBatches{i}", shared=is_input))
        chunks = to_shards | "Chunks" >> beam.Flatten() if needs_flatten else to_shards[0]
        shards = chunks | "ToShards" >> GroupChunks()
        results = shards | "Search" >> beam.FlatMap(_search_shard, plan, kind).with_output_types(Any)
        to_batches.append(shuffle.to_chunks(results, "PackResults"))
        pending = to_batches | "Results" >> beam.Flatten() | "ToBatches" >> GroupChunks()
        merged = pending | "Merge" >> beam.FlatMap(_merge_results, plan, kind).with_outputs(_CHECKS, main="main")
        merged.main.element_type = SearchedBatch
        shuffle.clear_after(merged.main)
        return merged.main, merged[_CHECKS]


def _to_output(message: Message) -> Any:
    keyed = message.key, message.value
    return keyed if message.for_shard else TaggedOutput(_TO_BATCH, keyed)


class _AssignFn(beam.DoFn):
    def __init__(self, kind: QueryKind, check: bool, keep_coords: bool) -> None:
        self._kind, self._check, self._keep_coords = kind, check, keep_coords

    def start_bundle(self) -> None:
        limit_worker_threads()
        self._exact = ExactCheck(self._kind)

    def process(self, batch: SearchBatch, plan: PartitionPlan, slices: Any) -> Any:
        plan, batch_key = with_key_plans(plan, slices), secrets.randbits(63)
        yield from map(_to_output, split_batch(batch, batch_key, plan, self._kind, keep_coords=self._keep_coords))
        if self._check:
            self._exact.add(batch, plan)

    def finish_bundle(self) -> Iterator[Any]:
        yield from map(in_global_window, map(_to_output, self._exact.messages()))


def _assign_check_samples(plan: PartitionPlan, slices: Any, kind: QueryKind) -> Any:
    yield from map(_to_output, split_check_samples(with_key_plans(plan, slices), kind))


def _assign_condensed(item: tuple[int, Chunk], plan: PartitionPlan, kind: QueryKind) -> Any:
    (batch,) = read_chunks([item[1]], SearchBatch)
    yield from map(_to_output, split_batch(batch, 0, plan, kind))  # it has no query row, and so no use for a key


def _search_shard(item: tuple[int, Iterable[Chunk]], plan: PartitionPlan, kind: QueryKind) -> Any:
    limit_worker_threads()
    shard, chunks = item
    yield from search_shard(shard, reader_of(chunks), plan, kind)


def _merge_results(item: tuple[int, Iterable[Chunk]], plan: PartitionPlan, kind: QueryKind) -> Any:
    batch_key, chunks = item
    merged = merge_results(batch_key, reader_of(chunks), plan, kind)
    yield merged if isinstance(merged, SearchedBatch) else TaggedOutput(_CHECKS, merged)
