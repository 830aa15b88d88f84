"""The unit that a stream shuffles and keeps: a sketch of some messages, and their count."""

from collections.abc import Iterable
from itertools import chain

import apache_beam as beam

from gk_beam.runners.workers import limit_worker_threads
from gk_beam.sketches.sketch import DensitySketch
from gk_beam.streaming.state import PartialSketch

_UNMERGED = 100  # tallies in an accumulator; merging more at once is no faster


FLUSH = PartialSketch(0, b"", 0, 0, 0, 0, 0)  # asks a window for a result at once


def merge(tallies: Iterable[PartialSketch]) -> PartialSketch:
    """Tallies of one dimension, or of none, as one without originals."""
    parts = list(tallies)
    if len(parts) == 1:
        return parts[0]
    sketch = DensitySketch.from_bytes(parts[0].sketch)
    for part in parts[1:]:
        sketch.merge(DensitySketch.from_bytes(part.sketch))
    return PartialSketch(
        max(part.dimension for part in parts),
        sketch.to_bytes(),
        sum(part.messages for part in parts),
        sum(part.rows for part in parts),
        sum(part.rejected for part in parts),
        min(part.arrival for part in parts),
        min(part.seen for part in parts),
    )


class MergePartialSketchesFn(beam.CombineFn):
    """Merges tallies of one dimension. An empty pane gives None."""

    def __init__(self, max_bytes: int) -> None:
        self._max_bytes = max_bytes

    def setup(self) -> None:
        limit_worker_threads()

    def create_accumulator(self) -> list[PartialSketch]:
        return []

    def add_input(self, accumulator: list[PartialSketch], element: PartialSketch) -> list[PartialSketch]:
        accumulator.append(element)
        full = len(accumulator) > _UNMERGED or sum(len(part.sketch) for part in accumulator) > self._max_bytes
        return self.compact(accumulator) if full else accumulator

    def merge_accumulators(self, accumulators: Iterable[list[PartialSketch]]) -> list[PartialSketch]:
        merged: list[PartialSketch] = []
        for tally in chain.from_iterable(accumulators):
            merged = self.add_input(merged, tally)
        return merged

    def compact(self, accumulator: list[PartialSketch]) -> list[PartialSketch]:
        return [merge(accumulator)] if accumulator else []

    def extract_output(self, accumulator: list[PartialSketch]) -> PartialSketch | None:
        return merge(accumulator) if accumulator else None
