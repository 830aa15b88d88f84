"""The three steps of one neighbour search, between which the rows are shuffled.

1. `split_batch` gives a batch's distinct points to the shards that the partition plan assigns, as chunks of reference
   rows and of query rows. The rest of the batch waits under its *batch key*.
2. `search_shard` gives the results of each query chunk back to its batch.
3. `merge_results` merges the results from all the shards.

Where a key has k-means lists, its check sample goes through the steps as one more batch. Every other batch also
searches its own reference rows exactly for that sample, so that the two results can be compared.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pyarrow as pa

from gk_beam.kernels.arrays import Coords, Ints, Mask, Words, concatenate
from gk_beam.neighbours.partition_plan import PartitionPlan
from gk_beam.neighbours.query_kinds import CheckResult, QueryKind, QueryResults
from gk_beam.neighbours.search_rows import SearchRows
from gk_beam.neighbours.shard_index import PreferenceIndex, Probes, ShardIndex, build_index, search_exactly
from gk_beam.row_search.batches import SearchBatch

INDEX_BYTES = 256 << 20  # of reference rows in a worker at a time; a larger shard is indexed and searched in parts
QUERY_BYTES, QUERY_ROWS = 96 << 20, 1 << 18  # searched at a time: enough that each list has a tall matrix product

Read = Callable[..., Iterator[Any]]  # takes some types, and yields the values of those that were sent to one place


class Message(NamedTuple):
    """A value for the shard, or else for the batch, that has this key."""

    for_shard: bool
    key: int
    value: Any


class TakenRows:
    """Stands for `array[indices]` in a value that is shuffled, and comes out as that array.

    If values are spilled, consecutive ones that take from the same array share one copy of it on disk.
    """

    def __init__(self, array: Coords, indices: Ints) -> None:
        self.array, self.indices = array, indices

    def __reduce__(self) -> Any:
        return np.asarray, (self.array.take(self.indices, axis=0),)


@dataclass(frozen=True)
class SearchedBatch:
    """The query rows of a batch, with their results."""

    batch: SearchBatch  # it has no coordinates left, unless `keep_coords` asked for them
    results: QueryResults
    match_ids: pa.Array | None  # null where a row has no match, and None if no matches were asked for
    is_approximate: Mask  # which rows were searched by k-means lists


class _IdLookup(NamedTuple):
    """The ids of some reference rows, sorted by search id."""

    search_ids: Ints
    ids: pa.Array

    @classmethod
    def merge(cls, parts: list["_IdLookup"]) -> "_IdLookup":
        search_ids, firsts = np.unique(np.concatenate([part.search_ids for part in parts]), return_index=True)
        return cls(search_ids, pa.concat_arrays([part.ids for part in parts]).take(firsts))

    def ids_of(self, search_ids: Ints) -> pa.Array:
        """Returns the id of each row, or null where there is none."""
        indices = np.minimum(np.searchsorted(self.search_ids, search_ids), len(self.search_ids) - 1)
        return self.ids.take(pa.array(indices, mask=self.search_ids[indices] != search_ids))

    def subset(self, search_ids: Any) -> "_IdLookup":
        """Returns a smaller lookup that still has these rows."""
        indices = np.unique(np.minimum(np.searchsorted(self.search_ids, search_ids), len(self.search_ids) - 1))
        return _IdLookup(self.search_ids[indices], self.ids.take(indices))


class ReferenceChunk(NamedTuple):
    """One batch's reference rows for one shard."""

    rows: SearchRows
    partitions: Words
    ids: _IdLookup | None

    @classmethod
    def concat(cls, chunks: list["ReferenceChunk"]) -> "ReferenceChunk":
        ids = _IdLookup.merge([chunk.ids for chunk in chunks if chunk.ids]) if chunks[0].ids else None
        rows, partitions = [chunk.rows for chunk in chunks], [chunk.partitions for chunk in chunks]
        return cls(SearchRows.concat(rows), concatenate(partitions), ids)


class QueryChunk(NamedTuple):
    """One batch's query rows for one shard."""

    rows: SearchRows
    probes: Probes
    batch_key: int
    indices: Any  # of the rows, among the batch's distinct points


class _PendingBatch(NamedTuple):
    """The query rows of a batch, waiting for the shards."""

    batch: SearchBatch
    inverse: Ints  # each row's index among the batch's distinct points
    results: QueryResults  # of the distinct points, before any shard's are merged in
    shards: int  # how many were sent a query chunk


class _ShardResults(NamedTuple):
    """The partial results of one query chunk."""

    indices: Ints
    results: QueryResults
    ids: _IdLookup | None  # of the matches
    is_first: bool  # a shard that is indexed in parts sends results for each part


class _ExactResults(NamedTuple):
    """The partial results of a check sample among one batch's reference rows."""

    results: QueryResults


_RowChunk = TypeVar("_RowChunk", ReferenceChunk, QueryChunk)


def _check_batch_key(key_hash: int) -> int:
    """Returns the batch key of a key's check sample. It is negative, and no other batch key is."""
    return -1 - (key_hash >> 2)


def split_batch(
    batch: SearchBatch, batch_key: int, plan: PartitionPlan, kind: QueryKind, check: bool, keep_coords: bool
) -> Iterator[Message]:
    """Yields a batch's chunks, and with `check` the exact results of each check sample among its reference rows.

    `batch_key` must not be negative. With `keep_coords` the searched batch keeps its coordinates, for a second search.
    """
    yield from _split_into_chunks(batch, plan, kind, batch_key, keep_coords=keep_coords)
    if check and (samples := plan.check_samples):
        for key, indices in batch.rows.group_by_key():
            if key in samples and len(references := indices[batch.rows.weights[indices] > 0]):
                exact = search_exactly(samples[key], batch.rows.take(references), kind, plan.counts.min_weight)
                yield Message(False, _check_batch_key(key), _ExactResults(exact))


def split_check_samples(plan: PartitionPlan, kind: QueryKind) -> Iterator[Message]:
    """Yields the chunks of each check sample, as if it were a batch of query rows."""
    for key, rows in plan.check_samples.items():
        batch = SearchBatch(rows, np.ones(len(rows), bool), pa.table({}))
        yield from _split_into_chunks(batch, plan, kind, _check_batch_key(key), keep_coords=False)


def _split_into_chunks(
    batch: SearchBatch, plan: PartitionPlan, kind: QueryKind, batch_key: int, *, keep_coords: bool
) -> Iterator[Message]:
    """Yields the batch's chunks by shard, and what waits for their results by batch key.

    The chunks omit what a shard does not need, such as the keys: all the rows of a partition have the same one.
    """
    if not len(batch):
        yield Message(False, batch_key, _PendingBatch(batch, np.arange(0), kind.empty_results(0), 0))
        return
    distinct, inverse = batch.rows.deduplicate()
    is_query = np.zeros(len(distinct), bool)
    is_query[inverse[batch.is_query]] = True
    assignments, far_densities = plan.assign(distinct, is_query, kind)
    distinct, ids, shards = replace(distinct, keys=None, nearest_lists=None), _reference_ids(batch), 0
    queries = replace(distinct, preferences=None)
    for shard, indices, partitions in assignments.references.group_by_shard():
        references = _take_for_shuffle(distinct, indices)
        reference_ids = ids.subset(references.search_ids) if ids else None
        yield Message(True, shard, ReferenceChunk(references, partitions, reference_ids))
    for shard, indices, partitions in assignments.queries.group_by_shard():
        is_new_row = np.diff(indices, prepend=-1) != 0  # all the probes of a row are listed together
        probes = Probes(np.cumsum(is_new_row, dtype=np.int32) - 1, partitions)
        row_indices = indices[is_new_row].astype(np.int32)
        yield Message(True, shard, QueryChunk(_take_for_shuffle(queries, row_indices), probes, batch_key, row_indices))
        shards += 1
    if shards or batch.carried is not None:
        results = kind.initial_results(distinct)
        if kind.density:
            results["density"] = far_densities
        if not keep_coords:
            batch = replace(batch, rows=replace(batch.rows, coords=np.empty((len(batch), 0)), nearest_lists=None))
        pending = _PendingBatch(batch.queries(), inverse[batch.is_query], results, shards)
        yield Message(False, batch_key, pending)


def _take_for_shuffle(rows: SearchRows, indices: Ints) -> SearchRows:
    """Returns `rows.take(indices)`, but its coordinates are an array only once they have been shuffled."""
    coords: Any = TakenRows(rows.coords, indices)
    return replace(replace(rows, coords=rows.coords[:, :0]).take(indices), coords=coords)


def _reference_ids(batch: SearchBatch) -> _IdLookup | None:
    """Returns the ids of the batch's reference rows, or None if it has none to report."""
    is_reference = batch.rows.weights > 0
    if batch.ids is None or batch.rows.search_ids is None or not is_reference.any():
        return None
    return _IdLookup.merge([_IdLookup(batch.rows.search_ids[is_reference], batch.ids.filter(pa.array(is_reference)))])


def _group_by_size(
    chunks: Iterable[_RowChunk], max_bytes: float, max_rows: float = math.inf
) -> Iterator[list[_RowChunk]]:
    """Yields consecutive chunks together, as soon as they reach either limit."""
    group, size, rows = [], 0, 0
    for chunk in chunks:
        group.append(chunk)
        size, rows = size + chunk.rows.nbytes, rows + len(chunk.rows)
        if size >= max_bytes or rows >= max_rows:
            yield group
            group, size, rows = [], 0, 0
    if group:
        yield group


def search_shard(
    shard: int, read: Read, plan: PartitionPlan, kind: QueryKind, query_bytes: int = QUERY_BYTES
) -> Iterator[tuple[int, _ShardResults]]:
    """Yields the results of every query chunk by its batch key, even if the shard has no reference rows."""
    kind, is_first = plan.limit_radius(kind), True
    for group in _group_by_size(read(ReferenceChunk), math.inf if kind.greedy else INDEX_BYTES):
        references, partitions, ids = ReferenceChunk.concat(group)
        group.clear()  # this and each `del` keep the worker from holding the reference rows twice
        index = build_index(references, partitions, kind, plan.counts.min_weight, plan.shard_has_lists(shard))
        del references, partitions
        for queries in _group_by_size(read(QueryChunk), query_bytes, QUERY_ROWS):
            yield from _search_chunks(index, queries, ids, is_first)
        del index
        is_first = False
    for chunk in read(QueryChunk) if is_first else ():
        yield chunk.batch_key, _ShardResults(chunk.indices, kind.empty_results(len(chunk.rows)), None, True)


def _search_chunks(
    index: ShardIndex | PreferenceIndex, chunks: list[QueryChunk], ids: _IdLookup | None, is_first: bool
) -> Iterator[tuple[int, _ShardResults]]:
    """Searches for the rows of several chunks at once, and splits the results by chunk. It empties the list."""
    starts = np.cumsum([0, *(len(chunk.rows) for chunk in chunks[:-1])])
    indices = np.concatenate([chunk.probes.indices + start for chunk, start in zip(chunks, starts, strict=True)])
    probes = Probes(indices, concatenate([chunk.probes.partitions for chunk in chunks]))
    queries, addresses = SearchRows.concat([chunk.rows for chunk in chunks]), [(c.batch_key, c.indices) for c in chunks]
    chunks.clear()
    for (batch_key, batch_indices), results in zip(
        addresses, np.split(index.search(queries, probes), starts[1:]), strict=True
    ):
        match_ids = ids.subset(results["match"]) if ids else None
        yield batch_key, _ShardResults(batch_indices, results, match_ids, is_first)


def merge_results(batch_key: int, read: Read, plan: PartitionPlan, kind: QueryKind) -> SearchedBatch | CheckResult:
    """Returns a batch with the merged results of all its shards, or a check sample's `CheckResult`."""
    (pending,) = read(_PendingBatch)
    results, lookups, shards = pending.results.copy(), list[_IdLookup](), 0
    for partial in read(_ShardResults):
        kind.merge_into(results, partial.indices, partial.results)
        lookups += [partial.ids] if partial.ids else []
        shards += partial.is_first
    if shards != pending.shards:
        raise RuntimeError(f"{shards} shards answered a batch that was sent to {pending.shards}")
    batch, results, match_ids = pending.batch, results[pending.inverse], None
    if batch_key < 0:
        exact = kind.initial_results(batch.rows)
        for partial in read(_ExactResults):
            kind.merge_into(exact, np.arange(len(exact)), partial.results)
        return kind.check(batch.rows, results, exact)
    if kind.match_rule:
        match_ids = _IdLookup.merge(lookups).ids_of(results["match"]) if lookups else pa.nulls(len(batch), plan.id_type)
    return SearchedBatch(batch, results, match_ids, plan.is_approximate(batch.rows))
