"""What every pipeline over files needs around it: splits, a scratch folder and the account of rows."""

import contextlib
import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any

import apache_beam as beam
from apache_beam.options.pipeline_options import GoogleCloudOptions
from apache_beam.runners.runner import PipelineState

from gk_beam.errors import InputError
from gk_beam.files import storage
from gk_beam.files.audit import REJECT_FIELDS, Audit, AuditSummary
from gk_beam.files.dataset import SPLIT_BYTES, Dataset, Split
from gk_beam.files.output import record_files
from gk_beam.jobs import collect
from gk_beam.runners.description import Runner
from gk_beam.runners.options import pipeline_options
from gk_beam.sketches.sampling.randomness import derive_seed
from gk_beam.tables.rows import AT_ORIGIN
from gk_beam.tables.values import keys, times
from gk_beam.transforms import read_points

_LEAST_SPLIT_BYTES = 4 << 20  # less is read faster than another worker's sketch is merged
_READER_THREADS = 4  # at most; more would outrun the sketch and only hold blocks in memory
_REASONS_SHOWN = 4
_MANY_AT_ORIGIN = 5  # points; fewer may be real
_MOSTLY = 0.9  # of the times; seconds elapsed from zero pass through the range of years, but do not stay in it


@dataclass(frozen=True)
class JobOptions:
    """How to run a job, and whom to tell how it goes."""

    beam_args: Sequence[str]
    strict: bool
    rejected_path: str | None
    note: Callable[[str], None]
    warn: Callable[[str], None]
    running: Callable[[int, list[Callable[[int], None]]], AbstractContextManager[None]]  # given bytes and listeners
    sampled: Callable[[list[list[float]]], None] | None = None  # given the first points, once they have been read


@dataclass(frozen=True)
class BatchJob:
    launch: JobOptions
    folder: str
    splits: list[Split]
    threads: int
    audit: Audit
    size: int
    workers: int | None  # None on any runner but the default

    def sampling_seed(self, seed: int) -> int | None:
        """Fixed where the order of the work is. It differs between files, whose sketches may be merged."""
        paths = (storage.identity(split.binding.source.path) for split in self.splits)
        return derive_seed(seed, self.size, *paths) if self.workers == 1 else None

    @contextlib.contextmanager
    def pipeline(self) -> Iterator[Any]:
        """Yields the collection of splits to build on, then runs the pipeline."""
        # A runner writes into its options, such as a job's name and staging folder, so each pipeline gets its own.
        pipeline = beam.Pipeline(options=pipeline_options(self.launch.beam_args))
        yield pipeline | "Splits" >> read_points.create(self.splits)
        with self.launch.running(self.size, read_points.listeners):
            result = pipeline.run()
            try:
                state = result.wait_until_finish()
            except KeyboardInterrupt:
                # A remote job would go on, at a price, towards results that nobody will collect.
                with contextlib.suppress(Exception):
                    result.cancel()
                raise
        if state != PipelineState.DONE:
            raise RuntimeError(f"the pipeline ended in state {state}")

    def account(self) -> AuditSummary:
        """Warns of rejected rows and writes them out. It is an error if no row was usable."""
        summary, path = self.audit.summary(self.splits), self.launch.rejected_path
        _check_times(summary)
        for note in (*summary.notes, *_remarks(summary)):
            self.launch.warn(note)
        if self.launch.sampled:
            self.launch.sampled(summary.sample)
        if path:
            record_files.write_records(path, self.audit.rejected_rows(self.splits, summary), REJECT_FIELDS)
        causes = "; ".join(
            f"{reason} ({count:,}, first in {summary.firsts[reason]})"
            for reason, count in summary.reasons.most_common(_REASONS_SHOWN)
        )
        if summary.rejected == summary.rows:
            raise InputError(f"no usable row: {causes or 'there is no data below the header'}")
        if summary.rejected:
            where = f"They are in {path}" if path else "--rejected PATH keeps them"
            self.launch.warn(f"skipped {summary.rejected:,} of {summary.rows:,} rows: {causes}. {where}")
        return summary


def _check_times(summary: AuditSummary) -> None:
    """Only the whole input shows what bare numbers are: any part of a day in seconds looks like something else."""
    for topic, time_format in times.LIKELIER.items():
        if summary.remarks[topic] > _MOSTLY * summary.remarks[times.SECONDS]:
            raise InputError(
                f"the times, such as {summary.examples[topic]}, look more like {topic} than seconds since 1970; "
                f"give --time-format {time_format}, or --time-format seconds"
            )


def _remarks(summary: AuditSummary) -> Iterator[str]:
    if (count := summary.remarks[AT_ORIGIN]) >= _MANY_AT_ORIGIN:
        yield f"{count:,} points are at exactly 0,0, where failed fixes often land; they are counted as they are"
    if summary.remarks[keys.JOINED]:
        yield keys.joined_note(summary.remarks[keys.JOINED], summary.examples[keys.JOINED])


@contextlib.contextmanager
def prepare(plan: Dataset, launch: JobOptions) -> Iterator[BatchJob]:
    options = pipeline_options(launch.beam_args)
    runner, temp_location = Runner.from_options(options), options.view_as(GoogleCloudOptions).temp_location
    if temp_location is None and not runner.shares_local_files:
        raise InputError("this runner needs --temp_location, a folder that both its workers and this command can reach")
    workers = runner.local_workers
    if workers == 1:
        target, threads = plan.size + 1, min(os.cpu_count() or 1, _READER_THREADS)
    else:
        target, threads = max(plan.size // workers + 1, _LEAST_SPLIT_BYTES) if workers else SPLIT_BYTES, 1
    splits = plan.splits(target)
    with collect.scratch_folder(temp_location) as folder:
        audit = Audit(folder, launch.strict, bool(launch.rejected_path), keep_sample=launch.sampled is not None)
        yield BatchJob(launch, folder, splits, threads, audit, plan.size, workers)


def check_outputs(plan: Dataset, *paths: str | None) -> None:
    """Refuses, before the work, outputs that cannot be written or would replace an input or each other."""
    taken = {storage.identity(binding.source.path) for binding in plan.bindings}
    for path in filter(None, paths):
        storage.check_writable(path)
        if storage.identity(path) in taken:
            raise InputError(f"{path} is already an input or an output of this command; choose another name")
        taken.add(storage.identity(path))
