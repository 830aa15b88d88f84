"""The pipeline behind `stats` and `profile`: read | MultiPassStats | write."""

import marshal
import pickle
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import apache_beam as beam

from gk_beam.files.dataset import Dataset
from gk_beam.files.report_options import ReportOptions
from gk_beam.jobs import batch, collect
from gk_beam.jobs.formatted_report import FormattedReport
from gk_beam.sketches.groups.grouped_points import GroupedPoints
from gk_beam.sketches.metadata import NO_METADATA, Metadata
from gk_beam.sketches.report import Report
from gk_beam.sketches.settings import Settings, strictest_of
from gk_beam.sketches.sketch import DensitySketch, unwrap
from gk_beam.tables.groups import Group, WindowSpec
from gk_beam.tables.labels import Label
from gk_beam.transforms.multipass.stats import MultiPassStats
from gk_beam.transforms.read_points import SplitReader

SketchSink = Callable[[Iterable[tuple[Label, bytes]]], None]


@dataclass(frozen=True)
class _Encoder:
    """Turns the transform's outputs into bytes, to be collected. They are pairs if there are keys or windows."""

    keyed: bool
    windows: WindowSpec | None
    epsilon: float
    orders: Sequence[float]
    metadata: Metadata

    def _labelled(self, output: Any) -> tuple[Label, Any]:
        (key, start), value = output if isinstance(output, tuple) else ((None, None), output)
        return Label(self.keyed, key, None if self.windows is None else (start, start + self.windows.size)), value

    def result(self, output: Report | tuple[Group, Report]) -> bytes:
        # marshal is several times faster than pickle for so small a tuple.
        return marshal.dumps(tuple(FormattedReport.of(*self._labelled(output), self.epsilon, self.orders)))

    def sketch(self, output: DensitySketch | tuple[Group, DensitySketch]) -> bytes:
        label, sketch = self._labelled(output)
        unwrap(sketch).metadata = self.metadata  # this step is the sketch's only consumer
        return pickle.dumps((label, sketch.to_bytes()), pickle.HIGHEST_PROTOCOL)


def run(
    job: batch.BatchJob,
    dataset: Dataset,
    settings: Sequence[Settings],
    *,
    orders: Sequence[float],
    one_pass: bool,
    windows: WindowSpec | None = None,
    report_options: ReportOptions | None = None,
    sketch_sinks: Sequence[SketchSink] = (),
    metadata: Metadata = NO_METADATA,
) -> tuple[list[FormattedReport], int]:
    """Returns the results, and how many points were read. Each sink gets the first pass's sketches, with `metadata`."""
    keyed, report_options = dataset.bindings[0].key is not None, report_options or ReportOptions()
    strictest = strictest_of(settings)
    encoder = _Encoder(keyed, windows, strictest.epsilon, orders, metadata)
    reader = SplitReader(strictest, windows, job.audit, job.threads)
    results_path, sketches_path = f"{job.scratch_folder}/results", f"{job.scratch_folder}/sketches"
    stats = (MultiPassStats.PerKey if keyed or windows else MultiPassStats.Globally)(
        **job.sketch_options(settings),
        read=beam.FlatMap(reader.batches).with_output_types(GroupedPoints),
        orders=orders,
        one_pass=one_pass,
        write_sketches=beam.Map(encoder.sketch) | collect.Collect(sketches_path) if sketch_sinks else None,
        baseline=report_options.baseline and report_options.baseline.share(f"{job.scratch_folder}/baseline"),
        hot_spots=report_options.hot_spots,
    )
    with job.pipeline() as splits:
        _ = splits | stats | beam.Map(encoder.result) | collect.Collect(results_path)
    points = sum(job.report_rejected_rows().points)
    for sink in sketch_sinks:
        sink(map(pickle.loads, collect.read_collected(sketches_path)))
    return [FormattedReport(*marshal.loads(frame)) for frame in collect.read_collected(results_path)], points
