"""Runs `gk_beam.neighbours.condensing` around its shuffle, beside the second pass of planning."""

from collections.abc import Iterable, Iterator
from typing import Any

import apache_beam as beam
from apache_beam.pvalue import TaggedOutput

from gk_beam.neighbours import condensing
from gk_beam.neighbours.search_rows import SearchRows
from gk_beam.row_search import planning
from gk_beam.row_search.batches import SearchBatch
from gk_beam.transforms.grouping import GroupChunks
from gk_beam.transforms.shuffle import Chunk, GroupLargeValues, SpillingShuffle, read_chunks

_LOADS = "loads"  # the tag of an output, and its one key


def condense_references(batches: Any, wanted: Any, spill: SpillingShuffle) -> tuple[Any, Any]:
    """Returns a collection of keyed chunks, each a batch of reference rows, and one of their merged `Loads`.

    Both are empty unless the `planning.Wanted` in the side input `wanted` calls for them.
    """
    keyed = batches | "ToCells" >> beam.FlatMap(_to_buckets, wanted).with_output_types(Any)
    buckets = spill.to_chunks(keyed, "PackCells") | "Cells" >> GroupChunks()
    condensed = buckets | "Condense" >> beam.FlatMap(_condense, wanted).with_outputs(_LOADS, main="main")
    waiting = spill.to_chunks(condensed.main, "PackCondensed", grouped=False)  # held until the plan is made
    loads = condensed[_LOADS] | "CondensedLoads" >> GroupLargeValues(str, planning.merge) | beam.Values()
    return waiting, loads


def _to_buckets(batch: SearchBatch, wanted: Any) -> Iterator[tuple[int, SearchRows]]:
    if (tiling := wanted.tiling) and tiling.condenses:
        yield from condensing.split_by_bucket(batch.rows, tiling.counts, tiling.kind.sigma)


def _condense(item: tuple[int, Iterable[Chunk]], wanted: Any) -> Iterator[Any]:
    bucket, chunks = item
    for batch, loads in planning.to_condensed_batches(list(read_chunks(chunks, SearchRows)), wanted.tiling):
        yield TaggedOutput(_LOADS, (_LOADS, loads))
        yield bucket, batch
