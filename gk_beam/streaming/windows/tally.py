"""The unit that a stream shuffles and keeps: a sketch of some messages, and their count."""

from collections.abc import Iterable
from dataclasses import dataclass
from itertools import chain

import apache_beam as beam

from gk_beam.sketches.sketch import DensitySketch
from gk_beam.streaming.messages import Received
from gk_beam.transforms.combiners import mind_the_worker

_UNMERGED = 100  # tallies in an accumulator; merging more at once is no faster


@dataclass(frozen=True)
class Tally:
    dimension: int  # 0 if every row was rejected, since such messages must not vote on the dimension
    sketch: bytes
    messages: int
    rows: int  # in the sketch
    rejected: int  # rows; kept beside the sketch until a result is due
    arrival: int  # of the earliest message, in microseconds
    seen: int  # the watermark when that was read, where the runner tells; or else its arrival
    originals: tuple[Received, ...] = ()  # where the messages may yet be outvoted
    excerpts: bool = False  # whether the originals' data are only this key's points


CALL_IN = Tally(0, b"", 0, 0, 0, 0, 0)  # asks a window for a result at once


def merge(tallies: Iterable[Tally]) -> Tally:
    """Tallies of one dimension, or of none, as one without originals."""
    parts = list(tallies)
    if len(parts) == 1:
        return parts[0]
    sketch = DensitySketch.from_bytes(parts[0].sketch)
    for part in parts[1:]:
        sketch.merge(DensitySketch.from_bytes(part.sketch))
    return Tally(
        max(part.dimension for part in parts),
        sketch.to_bytes(),
        sum(part.messages for part in parts),
        sum(part.rows for part in parts),
        sum(part.rejected for part in parts),
        min(part.arrival for part in parts),
        min(part.seen for part in parts),
    )


class MergeTalliesFn(beam.CombineFn):
    """Merges tallies of one dimension. An empty pane gives None."""

    def __init__(self, max_bytes: int) -> None:
        self._max_bytes = max_bytes

    def setup(self) -> None:
        mind_the_worker()

    def create_accumulator(self) -> list[Tally]:
        return []

    def add_input(self, accumulator: list[Tally], element: Tally) -> list[Tally]:
        accumulator.append(element)
        full = len(accumulator) > _UNMERGED or sum(len(part.sketch) for part in accumulator) > self._max_bytes
        return self.compact(accumulator) if full else accumulator

    def merge_accumulators(self, accumulators: Iterable[list[Tally]]) -> list[Tally]:
        merged: list[Tally] = []
        for tally in chain.from_iterable(accumulators):
            merged = self.add_input(merged, tally)
        return merged

    def compact(self, accumulator: list[Tally]) -> list[Tally]:
        return [merge(accumulator)] if accumulator else []

    def extract_output(self, accumulator: list[Tally]) -> Tally | None:
        return merge(accumulator) if accumulator else None
