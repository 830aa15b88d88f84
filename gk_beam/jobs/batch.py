"""What every pipeline over files needs around it: splits, a scratch folder, and the report of rejected rows."""

import contextlib
import os
import shutil
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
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
from gk_beam.sketches.settings import Settings
from gk_beam.tables.block_counts import describe_doubts, describe_reasons
from gk_beam.tables.values import times
from gk_beam.transforms import read_points, worker_needs

_MIN_SPLIT_BYTES = 4 << 20  # less is read faster than another worker's sketch is merged
_MAX_READER_THREADS = 4  # more would outrun the sketch and only hold blocks in memory
_DATE_LIKE_SHARE = 0.9  # of the times; seconds elapsed from zero pass through the range of years, but do not stay in it


@dataclass(frozen=True)
class JobOptions:
    """How to run a job, and whom to tell how it goes.

    Attributes:
        beam_args: Beam's own pipeline options.
        strict: Whether an unusable row fails the job.
        rejected_path: Where to write the rejected rows, if anywhere.
        note: Shows the user a message.
        warn: Shows the user a warning.
        show_progress: Shows progress while a pipeline runs. It takes the input's size, and a list to which it may add a
            listener for the bytes that are read.
        on_first_points: Takes the first points of the input, once they have been read.
    """

    beam_args: Sequence[str]
    strict: bool
    rejected_path: str | None
    note: Callable[[str], None]
    warn: Callable[[str], None]
    show_progress: Callable[[int, list[Callable[[int], None]]], AbstractContextManager[None]]
    on_first_points: Callable[[list[list[float]]], None] | None = None


@dataclass(frozen=True)
class BatchJob:
    """A job over some files, which may run several pipelines.

    Attributes:
        options: The job's options.
        scratch_folder: A scratch folder that both the workers and this process can reach.
        splits: The pieces of the input, in order.
        threads: How many threads a worker may read one split with.
        audit: Records the rows that the workers read and reject.
        input_bytes: The size of the input in bytes.
        runner: What runs the pipelines.
        worker_outputs: The paths outside the scratch folder that the workers will write.
    """

    options: JobOptions
    scratch_folder: str
    splits: list[Split]
    threads: int
    audit: Audit
    input_bytes: int
    runner: Runner
    worker_outputs: Sequence[str] = ()

    def sampling_seed(self, seed: int) -> int | None:
        """Returns a seed that makes samples repeat, or None unless one worker makes the order of the work repeat too.

        The seed differs between inputs, since their sketches may be merged.
        """
        paths = (storage.canonical_path(split.binding.source.path) for split in self.splits)
        return derive_seed(seed, self.input_bytes, *paths) if self.runner.local_workers == 1 else None

    def sketch_options(self, settings: Sequence[Settings]) -> dict[str, Any]:
        """Returns a transform's keyword arguments for these settings, which differ only in sigma."""
        seed = self.sampling_seed(settings[0].seed)
        return settings[0].options() | {"sigma": [each.sigma for each in settings], "sampling_seed": seed}

    @contextlib.contextmanager
    def pipeline(self) -> Iterator[Any]:
        """Yields the collection of splits to build on, then runs the pipeline."""
        progress = self.options.show_progress(self.input_bytes, read_points.progress_listeners)
        with running_pipeline(self.options.beam_args, progress) as pipeline:
            worker_needs.ship_for_inputs(pipeline, [split.binding for split in self.splits], self.worker_outputs)
            yield pipeline | "Splits" >> read_points.create_splits(self.splits)

    def report_rejected_rows(self) -> AuditSummary:
        """Warns of rejected rows, writes them out, and returns the summary. Raises InputError if no row was usable."""
        summary, path = self.audit.summary(self.splits), self.options.rejected_path
        _check_times(summary)
        for warning in (*summary.notes, *describe_doubts(summary.warning_counts, summary.examples, summary.ranges)):
            self.options.warn(warning)
        if self.options.on_first_points:
            self.options.on_first_points(summary.sample)
        if path:
            record_files.write_records(path, self.audit.rejected_rows(self.splits, summary), REJECT_FIELDS)
        causes = describe_reasons(summary.reasons, summary.first_rejections)
        if summary.rejected == summary.rows:
            raise InputError(f"no usable row: {causes or 'there is no data below the header'}")
        if summary.rejected:
            where = f"They are in {path}" if path else "--rejected PATH keeps them"
            self.options.warn(f"skipped {summary.rejected:,} of {summary.rows:,} rows: {causes}. {where}")
        return summary


@contextlib.contextmanager
def running_pipeline(beam_args: Sequence[str], progress: AbstractContextManager[None] | None = None) -> Iterator[Any]:
    """Yields a pipeline to build, then runs it inside `progress`.

    Each pipeline gets its own options, since a runner writes a job's name and staging folder into them. Ctrl-C
    cancels the job, which would otherwise go on remotely, at a price, towards results that nobody will collect.
    """
    pipeline = beam.Pipeline(options=pipeline_options(beam_args))
    shutil.rmtree(pipeline.local_tempdir)  # only external transforms use it, and only `with pipeline` deletes it
    yield pipeline
    with progress or contextlib.nullcontext():
        result = pipeline.run()
        try:
            state = result.wait_until_finish()
        except KeyboardInterrupt:
            with contextlib.suppress(Exception):
                result.cancel()
            raise
    if state != PipelineState.DONE:
        raise RuntimeError(f"the pipeline ended in state {state}")


def scratch_folder(beam_args: Sequence[str]) -> AbstractContextManager[str]:
    """Returns a folder, for the length of a block, that both the workers and this process can reach."""
    beam_options = pipeline_options(beam_args)
    temp_location = beam_options.view_as(GoogleCloudOptions).temp_location
    if temp_location is None and not Runner.from_options(beam_options).shares_local_files:
        raise InputError("this runner needs --temp_location, a folder that both its workers and this command can reach")
    if temp_location is not None:
        check_worker_output(temp_location, "--temp_location", beam_args)
    return collect.scratch_folder(temp_location)


def check_worker_output(path: str, flag: str, beam_args: Sequence[str]) -> None:
    """Refuses a local path that the workers must write and cannot reach, or warns if they may not reach it."""
    worker_needs.check_reachable(Runner.from_options(pipeline_options(beam_args)), [path], flag, written=True)


def _check_times(summary: AuditSummary) -> None:
    """Raises InputError if most numeric times look like dates, and not like seconds since 1970.

    Only the whole input can show that: any small part of a day in seconds looks like something else.
    """
    for topic, time_format in times.LIKELY_FORMATS.items():
        if summary.warning_counts[topic] > _DATE_LIKE_SHARE * summary.warning_counts[times.SECONDS]:
            raise InputError(
                f"the times, such as {summary.examples[topic]}, look more like {topic} than seconds since 1970; "
                f"give --time-format {time_format}, or --time-format seconds"
            )


@contextlib.contextmanager
def prepare_job(dataset: Dataset, options: JobOptions, max_split_bytes: int | None = None) -> Iterator[BatchJob]:
    """Splits the files to suit the runner, and yields a job whose scratch folder lasts until the block ends.

    The default runner has a split for each worker, unless that would be larger than `max_split_bytes`. Flink, which
    cannot share out a split once a task has it, gets at least one for each task.
    """
    runner = Runner.from_options(pipeline_options(options.beam_args))
    worker_needs.check_inputs(runner, dataset.bindings)
    workers = runner.local_workers
    if workers == 1:
        split_bytes, threads = dataset.size + 1, min(os.cpu_count() or 1, _MAX_READER_THREADS)
    else:
        share = max(dataset.size // (workers or runner.flink_tasks or 1) + 1, _MIN_SPLIT_BYTES)
        split_bytes, threads = share if workers else min(share, SPLIT_BYTES), 1
    if max_split_bytes and workers and dataset.size // workers > max_split_bytes:
        split_bytes = max_split_bytes
    with scratch_folder(options.beam_args) as folder:
        audit = Audit(folder, options.strict, bool(options.rejected_path), keep_sample=bool(options.on_first_points))
        splits = [
            replace(split, vector_cache=f"{folder}/vectors-{split.number}") for split in dataset.splits(split_bytes)
        ]
        yield BatchJob(options, folder, splits, threads, audit, dataset.size, runner)
