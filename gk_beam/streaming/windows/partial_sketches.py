"""Merges partial sketches, which are the unit that a stream shuffles and keeps in state."""

import functools
from collections.abc import Iterable, Sequence
from itertools import chain

import apache_beam as beam

from gk_beam.runners.workers import limit_worker_threads
from gk_beam.sketches.sketch import DensitySketch
from gk_beam.streaming.state import PartialSketch

_MAX_UNMERGED = 100  # partial sketches in an accumulator; merging more at once is no faster

FLUSH_REQUEST = PartialSketch(0, b"", 0, 0, 0, 0, 0)  # sent in place of data, it makes a window emit a result at once


def merge_partial_sketches(partials: Sequence[PartialSketch]) -> PartialSketch:
    """Merges partial sketches whose dimensions are equal or 0. Their original messages are not carried over."""
    if len(partials) == 1:
        return partials[0]
    sketch = DensitySketch.from_bytes(partials[0].sketch)
    for partial in partials[1:]:
        sketch.merge(DensitySketch.from_bytes(partial.sketch))
    return PartialSketch(
        max(partial.dimension for partial in partials),
        sketch.to_bytes(),
        sum(partial.message_count for partial in partials),
        sum(partial.row_count for partial in partials),
        sum(partial.rejected_count for partial in partials),
        min(partial.arrival_time for partial in partials),
        min(partial.watermark_at_read for partial in partials),
    )


class MergePartialSketchesFn(beam.CombineFn):
    """Merges partial sketches of one dimension. An empty pane gives None."""

    def __init__(self, max_bytes: int) -> None:
        self._max_bytes = max_bytes

    def setup(self) -> None:
        limit_worker_threads()

    def create_accumulator(self) -> list[PartialSketch]:
        return []

    def add_input(self, accumulator: list[PartialSketch], element: PartialSketch) -> list[PartialSketch]:
        accumulator.append(element)
        if len(accumulator) > _MAX_UNMERGED or sum(len(partial.sketch) for partial in accumulator) > self._max_bytes:
            return self.compact(accumulator)
        return accumulator

    def merge_accumulators(self, accumulators: Iterable[list[PartialSketch]]) -> list[PartialSketch]:
        return functools.reduce(self.add_input, chain.from_iterable(accumulators), [])

    def compact(self, accumulator: list[PartialSketch]) -> list[PartialSketch]:
        return [merge_partial_sketches(accumulator)] if accumulator else []

    def extract_output(self, accumulator: list[PartialSketch]) -> PartialSketch | None:
        return merge_partial_sketches(accumulator) if accumulator else None
