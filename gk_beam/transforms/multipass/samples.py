"""Merging the samples that a further pass draws, one for each batch."""

import functools
from collections.abc import Iterable
from typing import Protocol

import apache_beam as beam
from typing_extensions import Self


class Draw(Protocol):
    def empty_like(self) -> Self: ...

    def merge(self, other: Self) -> None: ...

    def compact(self) -> None: ...


class MergeSamplesFn(beam.CombineFn):
    """Only a draw knows its size, so there is no accumulator until the first one comes."""

    def create_accumulator(self) -> Draw | None:
        return None

    def add_input(self, accumulator: Draw | None, draw: Draw) -> Draw:
        accumulator = accumulator or draw.empty_like()
        accumulator.merge(draw)
        return accumulator

    def merge_accumulators(self, accumulators: Iterable[Draw | None]) -> Draw | None:
        return functools.reduce(self.add_input, filter(None, accumulators), None)

    def compact(self, accumulator: Draw | None) -> Draw | None:
        if accumulator:
            accumulator.compact()
        return accumulator

    def extract_output(self, accumulator: Draw | None) -> Draw | None:
        return self.compact(accumulator)
