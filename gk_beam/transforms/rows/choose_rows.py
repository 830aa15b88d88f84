"""Keeps a given number of each key's rows, by the method of `gk_beam.neighbours.representatives`.

Rows go to their shard with their tables, twice. The first time their gaps are measured, which sets the quota of each
part of a large key. The second time they are chosen.
"""

from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import apache_beam as beam
import numpy as np
import pyarrow as pa
from apache_beam.pvalue import AsDict, AsSingleton, TaggedOutput

from gk_beam.kernels.arrays import Floats, Ints, group_indices
from gk_beam.neighbours import representatives
from gk_beam.neighbours.partition_plan import PartitionPlan
from gk_beam.neighbours.representatives import Amount, PartGaps, Quota
from gk_beam.neighbours.search_rows import SearchRows
from gk_beam.neighbours.thinning import to_likeness
from gk_beam.runners.workers import limit_worker_threads
from gk_beam.tables.adapters.arrow import take_rows
from gk_beam.transforms.rows.search_batches import SearchBatch
from gk_beam.transforms.rows.thinned_tables import Decisions, explanation_of
from gk_beam.transforms.shuffle import Chunk, SpillingShuffle, read_chunks

_PARTS = "parts"  # the tag of an output


class _Piece(NamedTuple):
    """One batch's rows for one shard."""

    rows: SearchRows
    table: pa.Table
    ids: pa.Array | None  # only if the dropped rows are to be explained
    gaps: Floats | None = None


class ChooseRows(beam.PTransform[Any, Any]):
    """Takes ranked batches, and gives pairs of a table and its `Decisions`. `plan` must come from a `PartPlanner`."""

    def __init__(self, amount: Amount, plan: Any, *, as_cosine: bool) -> None:
        super().__init__()
        self._amount, self._plan, self._as_cosine = amount, plan, as_cosine

    def expand(self, batches: Any) -> Any:
        shuffle, plan = SpillingShuffle(self._plan.pipeline), AsSingleton(self._plan)
        pieces = batches | "Assign" >> beam.FlatMap(_assign, plan).with_output_types(Any)
        shards = shuffle.to_chunks(pieces, "PackPieces") | "ToShards" >> beam.GroupByKey()
        measured = shards | "Measure" >> beam.FlatMap(_measure, plan).with_outputs(_PARTS, main="main")
        parts = measured[_PARTS] | "Parts" >> beam.Map(lambda part: part).with_output_types(tuple[str, Any])
        quotas = parts | "ToKeys" >> beam.GroupByKey() | "Quotas" >> beam.FlatMap(_share_out, self._amount)
        shards = shuffle.to_chunks(measured.main, "PackMeasured") | "ToShardsAgain" >> beam.GroupByKey()
        choose = beam.FlatMap(_choose, AsDict(quotas), self._amount, self._as_cosine).with_output_types(Any)
        decided = shards | "Choose" >> choose
        shuffle.clear_after(decided)
        return decided


def _assign(batch: SearchBatch, plan: PartitionPlan) -> Iterator[tuple[int, _Piece]]:
    limit_worker_threads()
    for shard, indices in group_indices(plan.part_shards(batch.rows)):
        ids = None if batch.ids is None else batch.ids.take(indices)
        yield shard, _Piece(batch.rows.take(indices), take_rows(batch.table, indices), ids)


def _read_shard(chunks: Iterable[Chunk]) -> tuple[list[_Piece], SearchRows, list[slice]]:
    """Returns a shard's pieces, all their rows, and where each piece is among those."""
    limit_worker_threads()
    pieces = list(read_chunks(chunks, _Piece))
    ends = np.cumsum([len(piece.rows) for piece in pieces]).tolist()
    return pieces, SearchRows.concat([piece.rows for piece in pieces]), list(map(slice, [0, *ends], ends))


def _ranked_by_key(rows: SearchRows) -> Iterator[tuple[int, Ints, Ints]]:
    """Yields each key's hash, the indices of its rows in rank order, and those of them whose weight is positive."""
    order = rows.rank_order()
    for key, places in group_indices(rows.keys_or_zeros[order]):
        yield key, order[places], order[places][rows.weights[order[places]] > 0]


def _measure(item: tuple[int, Iterable[Chunk]], plan: PartitionPlan) -> Iterator[Any]:
    shard, chunks = item
    pieces, rows, spans = _read_shard(chunks)
    gaps = np.zeros(len(rows))
    for key, _, present in _ranked_by_key(rows):
        if len(present):
            gaps[present] = representatives.measure_gaps(rows.coords[present])
            if key in plan.large_keys:
                part = PartGaps.of(rows.take(present), gaps[present], plan.large_keys[key].partitioner.shards)
                yield TaggedOutput(_PARTS, (str(key), (shard, part)))
    yield from ((shard, piece._replace(gaps=gaps[span])) for piece, span in zip(pieces, spans, strict=True))


def _share_out(item: tuple[str, Iterable[tuple[int, PartGaps]]], amount: Amount) -> Iterator[tuple[int, Any]]:
    """Yields the quota of each shard that holds a part of one key."""
    shards, gaps = zip(*sorted(item[1], key=lambda part: part[0]), strict=True)
    return zip(shards, representatives.share_out(gaps, amount), strict=True)


def _choose(
    item: tuple[int, Iterable[Chunk]], quotas: dict[int, Quota], amount: Amount, as_cosine: bool
) -> Iterator[Any]:
    shard, chunks = item
    pieces, rows, spans = _read_shard(chunks)
    gaps, explain = np.concatenate([piece.gaps for piece in pieces]), pieces[0].ids is not None
    is_kept, matches, likeness = np.zeros(len(rows), bool), np.full(len(rows), -1), np.zeros(len(rows))
    for _, indices, present in _ranked_by_key(rows):
        quota = quotas.get(shard) or Quota(amount.of(len(present)), np.empty(0))
        is_kept[present], spacing = representatives.choose(
            rows.coords[present], quota.correct(gaps[present]), quota.rows
        )
        if explain and quota.rows:
            kept, dropped = indices[is_kept[indices]], indices[~is_kept[indices]]
            unit = spacing or 1.0
            nearest, distances2 = representatives.find_nearest(rows.coords[dropped], rows.coords[kept], unit)
            matches[dropped], likeness[dropped] = kept[nearest], to_likeness(distances2, unit, as_cosine=as_cosine)
    ids = pa.concat_arrays([piece.ids for piece in pieces]) if explain else None
    for piece, span in zip(pieces, spans, strict=True):
        dropped, explanation = span.start + np.flatnonzero(~is_kept[span]), {}
        if ids is not None:
            has_match = matches[dropped] >= 0
            explanation = explanation_of(
                ids.take(pa.array(matches[dropped], mask=~has_match)), likeness[dropped], has_match
            )
        yield piece.table, Decisions(is_kept[span], explanation)
