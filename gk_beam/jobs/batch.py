"""What every pipeline over files needs around it: splits, a scratch folder, a progress bar and the account of rows."""

import argparse
import contextlib
import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import apache_beam as beam
from apache_beam.options.pipeline_options import GoogleCloudOptions
from apache_beam.runners.runner import PipelineState

from gk_beam.cli.display import console, noise, progress
from gk_beam.errors import InputError
from gk_beam.files import read_points, storage
from gk_beam.files.audit import Audit, Summary
from gk_beam.files.dataset import SPLIT_BYTES, Plan, Split
from gk_beam.files.output import record_files
from gk_beam.jobs import collect, runner

_LEAST_SPLIT_BYTES = 4 << 20  # less is read faster than another worker's sketch is merged
_READER_THREADS = 4  # at most; more would outrun the sketch and only hold blocks in memory
_REASONS_SHOWN = 4
_REJECT_FIELDS = ("file", "row", "reason", "data")


@dataclass(frozen=True)
class Batch:
    beam_args: Sequence[str]
    folder: str
    splits: list[Split]
    threads: int
    audit: Audit
    size: int
    rejected_path: str | None

    @contextlib.contextmanager
    def pipeline(self) -> Iterator[Any]:
        """Yields the collection of splits to build on, then runs the pipeline."""
        # A runner writes into its options, such as a job's name and staging folder, so each pipeline gets its own.
        pipeline = beam.Pipeline(options=runner.pipeline_options(self.beam_args))
        yield pipeline | "Splits" >> read_points.create(self.splits)
        with noise.quiet_workers(), progress.bar(self.size, read_points.listeners):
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

    def account(self) -> Summary:
        """Warns of rejected rows and writes them out. It is an error if no row was usable."""
        summary = self.audit.summary(self.splits)
        for note in summary.notes:
            console.warn(note)
        if self.rejected_path:
            record_files.write_records(
                self.rejected_path, self.audit.rejected_rows(self.splits, summary), _REJECT_FIELDS
            )
        causes = "; ".join(
            f"{reason} ({count:,}, first in {summary.firsts[reason]})"
            for reason, count in summary.reasons.most_common(_REASONS_SHOWN)
        )
        if summary.rejected == summary.rows:
            raise InputError(f"no usable row: {causes or 'there is no data below the header'}")
        if summary.rejected:
            where = f"They are in {self.rejected_path}" if self.rejected_path else "--rejected PATH keeps them"
            console.warn(f"skipped {summary.rejected:,} of {summary.rows:,} rows: {causes}. {where}")
        return summary


@contextlib.contextmanager
def prepare(plan: Plan, args: argparse.Namespace, beam_args: Sequence[str]) -> Iterator[Batch]:
    options = runner.pipeline_options(beam_args)
    temp_location = options.view_as(GoogleCloudOptions).temp_location
    if temp_location is None and not runner.is_local(options):
        raise InputError("this runner needs --temp_location, a folder that both its workers and this command can reach")
    workers = runner.local_workers(options)
    if workers == 1:
        target, threads = plan.size + 1, min(os.cpu_count() or 1, _READER_THREADS)
    else:
        target, threads = max(plan.size // workers + 1, _LEAST_SPLIT_BYTES) if workers else SPLIT_BYTES, 1
    splits = plan.splits(target)
    with collect.scratch_folder(temp_location) as folder:
        audit = Audit(folder, args.strict, keep_rows=bool(args.rejected))
        yield Batch(beam_args, folder, splits, threads, audit, plan.size, args.rejected)


def check_outputs(plan: Plan, *paths: str | None) -> None:
    """Refuses, before the work, outputs that cannot be written or would replace an input or each other."""
    taken = {storage.identity(binding.source.path) for binding in plan.bindings}
    for path in filter(None, paths):
        storage.check_writable(path)
        if storage.identity(path) in taken:
            raise InputError(f"{path} is already an input or an output of this command; choose another name")
        taken.add(storage.identity(path))
