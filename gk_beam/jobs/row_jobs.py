"""What the jobs of `score` and `thin` share: reading `--against` beside the input, and collecting the check."""

import json
from dataclasses import replace
from typing import Any

import apache_beam as beam

from gk_beam.files.dataset import Dataset, Split
from gk_beam.jobs.collect import Collect, read_collected
from gk_beam.neighbours.query_kinds import CheckResult


def join_datasets(dataset: Dataset, reference: Dataset | None) -> Dataset:
    """Returns both as one, so that they are split and audited together. The reference's files come last."""
    return replace(dataset, bindings=dataset.bindings + reference.bindings) if reference else dataset


def count_input_splits(splits: list[Split], dataset: Dataset) -> int:
    """Returns how many splits of joined datasets belong to the first."""
    bindings = set(map(id, dataset.bindings))
    return sum(id(split.binding) in bindings for split in splits)


def separate_splits(splits: Any, boundary: int) -> tuple[Any, Any]:
    """Returns the collection of the first `boundary` splits, which are the input's, and that of the reference's."""
    first = splits | "Input" >> beam.Filter(lambda split: split.number < boundary)
    return first, splits | "Reference" >> beam.Filter(lambda split: split.number >= boundary)


def check_sink(folder: str) -> Any:
    """Returns a `check_sink` for `Score` or `Thin` that stores the check. Counters would not do on every runner."""
    return beam.Map(lambda report: json.dumps(report.result).encode()) | Collect(f"{folder}/check")


def describe_check(folder: str, phrase: str) -> tuple[str, bool] | None:
    """Returns the stored check as a sentence, with whether that is a warning; or None if no row needed checking."""
    (frame,) = read_collected(f"{folder}/check")
    return CheckResult(*json.loads(frame)).describe(phrase)
