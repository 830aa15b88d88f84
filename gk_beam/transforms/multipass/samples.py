"""Merges the samples that a further pass takes, one from each batch."""

import functools
from collections.abc import Iterable
from typing import Protocol

import apache_beam as beam
from typing_extensions import Self


class MergeableSample(Protocol):
    def empty_like(self) -> Self: ...
    def merge(self, other: Self) -> None: ...
    def compact(self) -> None: ...


class MergeSamplesFn(beam.CombineFn):
    """Only a sample knows its size, so the accumulator is None until the first one comes."""

    def create_accumulator(self) -> MergeableSample | None:
        return None

    def add_input(self, accumulator: MergeableSample | None, sample: MergeableSample) -> MergeableSample:
        accumulator = accumulator or sample.empty_like()
        accumulator.merge(sample)
        return accumulator

    def merge_accumulators(self, accumulators: Iterable[MergeableSample | None]) -> MergeableSample | None:
        return functools.reduce(self.add_input, filter(None, accumulators), None)

    def compact(self, accumulator: MergeableSample | None) -> MergeableSample | None:
        if accumulator:
            accumulator.compact()
        return accumulator

    def extract_output(self, accumulator: MergeableSample | None) -> MergeableSample | None:
        return self.compact(accumulator)
