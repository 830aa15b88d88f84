"""The pipeline behind `compare`: read | Compare | write."""

import pickle
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import apache_beam as beam
import numpy as np

from gk_beam.errors import InputError
from gk_beam.files.dataset import Dataset, Split
from gk_beam.files.sketch_set import SketchSet
from gk_beam.jobs import batch, collect, stats_job
from gk_beam.sketches.comparison import Comparison
from gk_beam.sketches.groups.grouped_points import GroupedPoints
from gk_beam.sketches.settings import Settings, strictest_of
from gk_beam.sketches.sketch import DensitySketch
from gk_beam.tables.labels import Label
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
    """Each of the operands "a" and "b" is in `datasets` or in `saved`."""
    both = Dataset(tuple(binding for dataset in datasets.values() for binding in dataset.bindings), ())
    keyed = both.bindings[0].key is not None
    if not keyed and (with_keys := [each for each in saved.values() if each.keyed]):
        job_options.note(f"without --key, all the points are compared with each key of {with_keys[0].name}")
        sets = {name: saved.get(name) or _sketch(both, settings, job_options) for name in OPERANDS}
        return sets["a"].compare(sets["b"], settings)

    strictest = strictest_of(settings)
    strictest.check_dimension(both.dimension)
    with batch.prepare_job(both, job_options) as job:
        owners = {id(binding): name for name, dataset in datasets.items() for binding in dataset.bindings}
        operand_of_split = [owners[id(split.binding)] for split in job.splits]
        options = {name: value for name, value in job.sketch_options(settings).items() if name != "moments"}
        options |= {name: sketches.share(f"{job.scratch_folder}/{name}") for name, sketches in saved.items()}
        read = beam.FlatMap(_read, SplitReader(strictest, None, job.audit, job.threads), operand_of_split)
        compare = Compare.PerKey if keyed else Compare.Globally
        transform = compare(read=read.with_output_types(GroupedPoints), one_pass=one_pass, **options)
        with job.pipeline() as splits:
            _ = splits | transform | beam.Map(pickle.dumps) | collect.Collect(f"{job.scratch_folder}/results")
        points = np.array(job.report_rejected_rows().points)
        for name, dataset in datasets.items():
            if not points[np.equal(operand_of_split, name)].any():
                raise InputError(f"no usable row in {dataset.bindings[0].source.name}")
        results: list[Any] = [pickle.loads(frame) for frame in collect.read_collected(f"{job.scratch_folder}/results")]
        return [(Label(True, each[0]), each[1]) if keyed else (Label(), each) for each in results]


def _read(split: Split, reader: SplitReader, operand_of_split: Sequence[str]) -> Iterator[GroupedPoints]:
    for points in reader.batches(split):
        yield replace(points, groups=[(operand_of_split[split.number], key) for key, _ in points.groups])


def _sketch(dataset: Dataset, settings: Sequence[Settings], job_options: batch.JobOptions) -> SketchSet:
    stored: list[tuple[Label, bytes]] = []
    with batch.prepare_job(dataset, job_options) as job:
        stats_job.run(job, dataset, settings, orders=(), one_pass=True, sketch_sinks=[stored.extend])
    sketches = ((None, DensitySketch.from_bytes(data)) for _, data in stored)
    return SketchSet(dataset.bindings[0].source.name, False, sketches)
