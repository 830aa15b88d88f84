"""The pipelines behind `compare`: read | Compare | write, or read | DensitySketches where this process compares."""

import functools
import itertools
import pickle
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import apache_beam as beam
import numpy as np

from gk_beam.errors import InputError
from gk_beam.files import storage
from gk_beam.files.dataset import Dataset, Split
from gk_beam.files.sketch_set import SketchSet
from gk_beam.jobs import batch, collect
from gk_beam.kernels.arrays import Floats
from gk_beam.runners.workers import limit_worker_threads
from gk_beam.sketches.comparing.among_keys import DensityMeter
from gk_beam.sketches.comparison import Comparison
from gk_beam.sketches.groups.grouped_points import GroupedPoints
from gk_beam.sketches.key_comparison import KeyComparison
from gk_beam.sketches.settings import Settings, strictest_of
from gk_beam.tables.labels import Label
from gk_beam.transforms.combine.stats import DensitySketches
from gk_beam.transforms.multipass.compare import OPERANDS, Compare
from gk_beam.transforms.read_points import SplitReader

LabelledComparison = tuple[Label, Comparison]


def run(
    datasets: Mapping[str, Dataset],
    saved: Mapping[str, SketchSet],
    settings: Sequence[Settings],
    job_options: batch.JobOptions,
    *,
    one_pass: bool,
) -> list[LabelledComparison]:
    """Each of the operands "a" and "b" is in `datasets` or in `saved`. One without keys stands for every key."""
    both = Dataset(tuple(binding for dataset in datasets.values() for binding in dataset.bindings), ())
    all_names = [each.key_names for each in datasets.values()] + [each.key_names for each in saved.values()]
    key_names = next(filter(None, all_names), ())
    strictest, sets = strictest_of(settings), {name: each.by_keys(key_names) for name, each in saved.items()}
    strictest.check_dimension(both.dimension)
    with batch.prepare_job(both, job_options) as job:
        owners = {id(binding): name for name, dataset in datasets.items() for binding in dataset.bindings}
        operand_of_split = [owners[id(split.binding)] for split in job.splits]
        for name, dataset in datasets.items():
            if key_names and not dataset.key_names:
                job_options.note(f"{dataset.name} has no key, so all its points are compared with each key")
                sets[name] = _sketch(_only(job, operand_of_split, [name]), dataset, settings)
        if len(sets) < len(OPERANDS):
            options = {name: value for name, value in job.sketch_options(settings).items() if name != "moments"}
            options |= {name: sketches.share(f"{job.scratch_folder}/{name}") for name, sketches in sets.items()}
            read = beam.FlatMap(_read, SplitReader(strictest, None, job.audit, job.threads), operand_of_split)
            compare = Compare.PerKey if key_names else Compare.Globally
            transform = compare(read=read.with_output_types(GroupedPoints), one_pass=one_pass, **options)
            with _only(job, operand_of_split, set(OPERANDS) - set(sets)).pipeline() as splits:
                _ = splits | transform | beam.Map(pickle.dumps) | collect.Collect(f"{job.scratch_folder}/results")
        points = np.array(job.report_rejected_rows().points)
        for name, dataset in datasets.items():
            if not points[np.equal(operand_of_split, name)].any():
                raise InputError(f"no usable row in {dataset.name}")
        if len(sets) == len(OPERANDS):
            return sets["a"].compare(sets["b"], settings)
        results: list[Any] = [pickle.loads(frame) for frame in collect.read_collected(f"{job.scratch_folder}/results")]
        return [(Label(True, each[0], None, key_names), each[1]) if key_names else (Label(), each) for each in results]


def run_among_keys(
    dataset: Dataset, settings: Sequence[Settings], job_options: batch.JobOptions, *, one_pass: bool
) -> list[tuple[Label, KeyComparison]]:
    """Compares each key of a dataset with all the others. The keys that outgrow their sketches are read again."""
    strictest = strictest_of(settings)
    strictest.check_dimension(dataset.dimension)
    with batch.prepare_job(dataset, job_options) as job:
        sketches = _sketch(job, dataset, settings)
        job.report_rejected_rows()
        return sketches.compare_keys(settings, None if one_pass else functools.partial(_measure, job, strictest))


def _only(job: batch.BatchJob, operand_of_split: Sequence[str], operands: Collection[str]) -> batch.BatchJob:
    return replace(job, splits=[split for split in job.splits if operand_of_split[split.number] in operands])


def _read(split: Split, reader: SplitReader, operand_of_split: Sequence[str]) -> Iterator[GroupedPoints]:
    for points in reader.batches(split):
        yield replace(points, groups=[(operand_of_split[split.number], key) for key, _ in points.groups])


def _sketch(job: batch.BatchJob, dataset: Dataset, settings: Sequence[Settings]) -> SketchSet:
    """Sketches each key of a job's splits, and brings the sketches to this process."""
    reader, prefix = SplitReader(strictest_of(settings), None, job.audit, job.threads), f"{job.scratch_folder}/sketches"
    with job.pipeline() as splits:
        points, encoded = splits | beam.FlatMap(reader.groups), []
        for index, each in enumerate(settings):
            options: dict[str, Any] = job.sketch_options(settings) | {"sigma": each.sigma}
            encoded.append(points | f"Sigma{index}" >> (DensitySketches.PerKey(**options) | beam.Map(pickle.dumps)))
        _ = tuple(encoded) | collect.Collect(prefix)
    pairs = [(key, sketch) for (key, _), sketch in map(pickle.loads, collect.read_collected(prefix))]
    if not pairs:
        job.report_rejected_rows()  # which fails, and says why no row is usable
    return SketchSet(dataset.name, bool(dataset.key_names), pairs, dataset.key_names)


def _measure(
    job: batch.BatchJob, strictest: Settings, meter: DensityMeter, keys: list[str | None]
) -> dict[str | None, Floats]:
    job.options.note("one pass is not enough, so the input is read again; --one-pass forbids that")
    path = f"{job.scratch_folder}/meter-{meter.settings.sigma}"  # it is too large for a job's graph
    with storage.atomic_write(path) as file:
        pickle.dump(meter, file)
    with job.pipeline() as splits:
        sums = splits | beam.FlatMap(_measure_split, SplitReader(strictest, threads=job.threads), path, set(keys))
        _ = sums | beam.CombinePerKey(sum) | beam.Map(pickle.dumps) | collect.Collect(f"{path}-sums")
    return dict(map(pickle.loads, collect.read_collected(f"{path}-sums")))


def _measure_split(split: Split, reader: SplitReader, path: str, keys: set[str | None]) -> Iterator[tuple[Any, Any]]:
    limit_worker_threads()
    with storage.open_file(path) as file:
        meter, sums = pickle.load(file), dict[str | None, Any]()
    for (key, _), points in itertools.chain.from_iterable(reader.batches(split)):
        if key in keys:
            sums[key] = sums.get(key, 0.0) + meter.sums(points)
    yield from sums.items()
