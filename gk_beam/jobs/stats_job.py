"""The pipeline behind `stats` and `profile`: read | MultiPassStats | write."""

import pickle
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import apache_beam as beam

from gk_beam.files.dataset import Dataset
from gk_beam.files.report_options import ReportOptions
from gk_beam.jobs import batch, collect
from gk_beam.jobs.formatted_report import FormattedReport, ReportColumns, Reports, SketchSink, format_small
from gk_beam.sketches.groups.grouped_points import GroupedPoints
from gk_beam.sketches.groups.many_reports import SmallGroupReports
from gk_beam.sketches.metadata import NO_METADATA, Metadata
from gk_beam.sketches.report import Report
from gk_beam.sketches.settings import Settings, strictest_of
from gk_beam.sketches.sketch import DensitySketch, unwrap
from gk_beam.tables.groups import Group, WindowSpec
from gk_beam.tables.labels import Window
from gk_beam.transforms.multipass.stats import MultiPassStats
from gk_beam.transforms.read_points import SplitReader


@dataclass(frozen=True)
class _Encoder:
    """Turns the transform's outputs into bytes, to be collected. They are pairs if there are keys or windows."""

    key_names: tuple[str, ...]
    windows: WindowSpec | None
    epsilon: float
    orders: Sequence[float]
    metadata: Metadata

    def _window(self, start: Any) -> Window | None:
        return None if self.windows is None else (start, start + self.windows.size)

    def results(self, output: Report | tuple[Group, Report] | tuple[list[Group], SmallGroupReports]) -> Iterator[bytes]:
        group, value = _as_pair(output)
        parts: Iterable[FormattedReport | ReportColumns]
        if isinstance(value, SmallGroupReports):
            keys, starts = zip(*group, strict=True)
            parts = format_small(keys, list(map(self._window, starts)), value, self.epsilon, self.orders)
        else:
            parts = [FormattedReport.of(group[0], self._window(group[1]), value, self.epsilon, self.orders)]
        return map(pickle.dumps, parts)

    def sketch(self, output: DensitySketch | tuple[Group, DensitySketch]) -> bytes:
        (key, start), sketch = _as_pair(output)
        unwrap(sketch).metadata = self.metadata  # this step is the sketch's only consumer
        return pickle.dumps((key, self._window(start), sketch.to_bytes()))


def _as_pair(output: Any) -> Any:
    return output if isinstance(output, tuple) else ((None, None), output)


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
) -> tuple[Reports, int]:
    """Returns the results, and how many points were read. Each sink gets the first pass's sketches, with `metadata`."""
    key_names, report_options = dataset.key_names, report_options or ReportOptions()
    strictest = strictest_of(settings)
    encoder = _Encoder(key_names, windows, strictest.epsilon, orders, metadata)
    reader = SplitReader(strictest, windows, job.audit, job.threads)
    results_path, sketches_path = f"{job.scratch_folder}/results", f"{job.scratch_folder}/sketches"
    stats = (MultiPassStats.PerKey if key_names or windows else MultiPassStats.Globally)(
        **job.sketch_options(settings),
        read=beam.FlatMap(reader.batches).with_output_types(GroupedPoints),
        orders=orders,
        one_pass=one_pass,
        write_sketches=beam.Map(encoder.sketch) | collect.Collect(sketches_path) if sketch_sinks else None,
        baseline=report_options.baseline and report_options.baseline.share(f"{job.scratch_folder}/baseline"),
        hot_spots=report_options.hot_spots,
    )
    with job.pipeline() as splits:
        _ = splits | stats | beam.FlatMap(encoder.results) | collect.Collect(results_path)
    points = sum(job.report_rejected_rows().points)
    return collect_results(job.scratch_folder, key_names, sketch_sinks), points


def collect_results(folder: str, key_names: tuple[str, ...], sketch_sinks: Sequence[SketchSink]) -> Reports:
    """Returns the reports that a pipeline stored in its scratch folder, and gives each sink the sketches there."""
    reports = Reports(key_names, map(pickle.loads, collect.read_collected(f"{folder}/results")))
    for sink in sketch_sinks:
        entries = map(pickle.loads, collect.read_collected(f"{folder}/sketches"))
        sink((reports.label(key, window), stored) for key, window, stored in entries)
    return reports
