"""Keeps a given number of each key's rows: runs the steps of `gk_beam.row_search.choosing` around two shuffles."""

from collections.abc import Iterable, Iterator
from typing import Any

import apache_beam as beam
from apache_beam.pvalue import AsDict, TaggedOutput

from gk_beam.neighbours.partition_plan import PartitionPlan
from gk_beam.neighbours.representatives import Amount, PartGaps, Quota
from gk_beam.row_search import choosing
from gk_beam.row_search.batches import SearchBatch
from gk_beam.row_search.choosing import Piece
from gk_beam.runners.workers import limit_worker_threads
from gk_beam.transforms.grouping import GroupChunks
from gk_beam.transforms.rows.key_plans import Plan, with_key_plans
from gk_beam.transforms.shuffle import Chunk, GroupLargeValues, SpillingShuffle, read_chunks

_PARTS = "parts"  # the tag of an output


class ChooseRows(beam.PTransform[Any, Any]):
    """Takes ranked batches, and gives pairs of a table and its `Decisions`. `plan` must come from a `PartPlanner`."""

    def __init__(self, amount: Amount, plan: Plan, *, as_cosine: bool) -> None:
        super().__init__()
        self._amount, self._plan, self._as_cosine = amount, plan, as_cosine

    def expand(self, batches: Any) -> Any:
        shuffle, (plan, slices) = SpillingShuffle(batches.pipeline), self._plan.side_inputs()
        pieces = batches | "Assign" >> beam.FlatMap(_assign, plan, slices).with_output_types(Any)
        shards = shuffle.to_chunks(pieces, "PackPieces") | "ToShards" >> GroupChunks()
        measured = shards | "Measure" >> beam.FlatMap(_measure, plan).with_outputs(_PARTS, main="main")
        parts = measured[_PARTS] | "ToKeys" >> GroupLargeValues(str)
        quotas = parts | "Quotas" >> beam.FlatMap(_share_out, self._amount)
        shards = shuffle.to_chunks(measured.main, "PackMeasured") | "ToShardsAgain" >> GroupChunks()
        choose = beam.FlatMap(_choose, AsDict(quotas), self._amount, self._as_cosine).with_output_types(Any)
        decided = shards | "Choose" >> choose
        shuffle.clear_after(decided)
        return decided


def _assign(batch: SearchBatch, plan: PartitionPlan, slices: Any) -> Iterator[tuple[int, Piece]]:
    limit_worker_threads()
    return choosing.split_batch(batch, with_key_plans(plan, slices))


def _measure(item: tuple[int, Iterable[Chunk]], plan: PartitionPlan) -> Iterator[Any]:
    limit_worker_threads()
    shard, chunks = item
    pieces, parts = choosing.measure(list(read_chunks(chunks, Piece)), plan)
    yield from (TaggedOutput(_PARTS, (str(key), (shard, part))) for key, part in parts.items())
    yield from ((shard, piece) for piece in pieces)


def _share_out(item: tuple[str, Iterable[tuple[int, PartGaps]]], amount: Amount) -> Iterator[tuple[int, Any]]:
    return choosing.share_out(item[1], amount)


def _choose(
    item: tuple[int, Iterable[Chunk]], quotas: dict[int, Quota], amount: Amount, as_cosine: bool
) -> Iterator[Any]:
    limit_worker_threads()
    shard, chunks = item
    return choosing.choose(list(read_chunks(chunks, Piece)), quotas.get(shard), amount, as_cosine)
