"""What the jobs of `score` and `thin` share: reading `--against` beside the input, sorting, and storing the check."""

import json
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import apache_beam as beam
import pyarrow as pa

from gk_beam.files.dataset import Dataset, Split
from gk_beam.files.output.sorted_runs import SortedRuns, cut_by_run
from gk_beam.jobs.collect import Collect, read_collected
from gk_beam.neighbours.query_kinds import CheckResult
from gk_beam.transforms.grouping import GroupChunks
from gk_beam.transforms.shuffle import Chunk, SpillingShuffle, read_chunks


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


def sort_into_runs(runs: SortedRuns, *answers: Any) -> Any:
    """Stores some collections of tables as sorted runs, and returns the collection of each run's number and table."""
    shuffle = SpillingShuffle(answers[0].pipeline)
    pieces = (tables | f"CutByRun{i}" >> beam.FlatMap(cut_by_run) for i, tables in enumerate(answers))
    chunks = [shuffle.to_chunks(each, f"PackRuns{i}") for i, each in enumerate(pieces)]
    grouped = (chunks | "Answers" >> beam.Flatten() if len(chunks) > 1 else chunks[0]) | "ToRuns" >> GroupChunks()
    stored = grouped | "WriteRuns" >> beam.Map(_write_run, runs).with_output_types(Any)
    shuffle.clear_after(stored)
    return stored


def _write_run(item: tuple[int, Iterable[Chunk]], runs: SortedRuns) -> tuple[int, pa.Table]:
    run, chunks = item
    return run, runs.write(run, read_chunks(chunks, bytes))


def check_sink(folder: str) -> Any:
    """Returns a `check_sink` for `Score` or `Thin` that stores the check. Counters would not do on every runner."""
    return beam.Map(lambda report: json.dumps(report.result).encode()) | Collect(f"{folder}/check")


def describe_check(folder: str, phrase: str) -> tuple[str, bool] | None:
    """Returns the stored check as a sentence, with whether that is a warning; or None if no row needed checking."""
    (frame,) = read_collected(f"{folder}/check")
    return CheckResult(*json.loads(frame)).describe(phrase)
