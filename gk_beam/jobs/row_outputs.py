"""Writes the outputs of `score` and `thin`, from answers that a first pipeline has left in the scratch folder.

One function writes the rows of some splits to some files. For a single file, the launcher calls it with all the splits.
For an output with a star, a second pipeline calls it with each split, and each call writes one part. By then the job's
checks have passed, and it is known which splits have rows, and at which row of its file each one starts.
"""

import contextlib
import functools
import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace

from gk_beam.files import storage
from gk_beam.files.dataset import SPLIT_BYTES, Dataset, Split
from gk_beam.files.output import part_files
from gk_beam.files.output.row_batches import OutputFile
from gk_beam.jobs import batch
from gk_beam.jobs.split_map import map_splits

# Takes splits, and a file for each output that is to be written. It returns warnings.
WriteRows = Callable[[Sequence[Split], Mapping[str, OutputFile]], set[str]]

_LARGE_INPUT_BYTES = 1 << 30  # from here on, the launcher alone needs minutes to write the rows
_FLINK_TASK_BYTES = 64 << 20  # of input, from which a search may make the gigabyte at which Beam's Flink runner stalls


@contextlib.contextmanager
def prepare_job(dataset: Dataset, options: batch.JobOptions, outputs: Sequence[str]) -> Iterator[batch.BatchJob]:
    """Works like `batch.prepare_job`, and does beforehand what the outputs call for."""
    single_files = [output for output in outputs if not part_files.is_pattern(output)]
    patterns = [output for output in outputs if part_files.is_pattern(output)]
    with batch.prepare_job(dataset, options, SPLIT_BYTES if patterns else None) as job:  # each split makes a part
        for output in outputs:
            if output in patterns:
                batch.check_worker_output(output, "the output", options.beam_args)
            storage.probe_store(output)
        if single_files and job.runner.local_workers is None and dataset.size > _LARGE_INPUT_BYTES:
            options.warn(
                f"this process alone will write {single_files[0]} after the job, whose results are lost if that fails; "
                "with a star in the name, as in part-*.parquet, the workers write it"
            )
        tasks = job.runner.flink_tasks
        if tasks and (needed := math.ceil(dataset.size / _FLINK_TASK_BYTES)) > tasks:
            options.warn(
                "Beam's Flink runner can stall, with no error, once a task gives about 1 GB in one step; "
                f"for this input, give a --parallelism of at least {needed:,}"
            )
        yield replace(job, worker_outputs=patterns)


def write_outputs(job: batch.BatchJob, write: WriteRows, rows: Mapping[str, Sequence[int]]) -> list[str]:
    """Writes each output, given how many rows it takes from each split of the input. Returns the warnings.

    A split that gives an output no row has no part in it, except that an output with no rows at all is one empty part.
    """
    sources = {
        output: [number for number, count in enumerate(counts) if count] or [0]
        for output, counts in rows.items()
        if part_files.is_pattern(output)
    }
    warnings: set[str] = set()
    with part_files.staged_parts({output: len(numbers) for output, numbers in sources.items()}) as staged:
        parts: defaultdict[int, dict[str, OutputFile]] = defaultdict(dict)  # by the split's number
        for output, numbers in sources.items():
            for number, path in zip(numbers, staged[output], strict=True):
                parts[number][output] = OutputFile(path, rows[output][number])
        if parts:
            write_parts = functools.partial(_write_parts, write, parts)
            warnings.update(*map_splits(job, write_parts, [job.splits[number] for number in parts]))
        if files := {output: OutputFile(output, sum(rows[output])) for output in rows if output not in sources}:
            input_splits = job.splits[: max(map(len, rows.values()))]  # those of --against follow
            warnings |= write(input_splits, files)
    return sorted(warnings)


def _write_parts(write: WriteRows, parts: Mapping[int, Mapping[str, OutputFile]], split: Split) -> set[str]:
    return write([split], parts[split.number])
