"""`merge` in one process, which needs no Beam."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

from gk_beam.files.merge_plan import ResultId, merge_files
from gk_beam.files.output import hot_spot_files
from gk_beam.files.report_options import ReportOptions
from gk_beam.files.rollup import Rollup
from gk_beam.files.saved_sketches import SketchFile
from gk_beam.jobs.formatted_report import FormattedReport, ReportColumns, Reports, SketchSink, format_small
from gk_beam.sketches.accumulator import Accumulator
from gk_beam.sketches.groups import many_reports
from gk_beam.sketches.settings import Settings


@dataclass(frozen=True)
class MergeReporter:
    """Reports on merged sketches. `output` is the file that the reports are for."""

    options: ReportOptions
    orders: Sequence[float]
    output: str | None

    def report(self, group: ResultId, sketch: Accumulator) -> FormattedReport:
        hot_spot_files.check_columns(self.output, sketch.dimension)
        report = self.options.add_to(sketch.report(), sketch, None)
        return FormattedReport.of(*group[:2], report, sketch.settings.epsilon, self.orders)

    def report_all(self, merged: Mapping[ResultId, Accumulator]) -> Iterator[FormattedReport | ReportColumns]:
        """Reports on the small sketches together, and on the others one by one."""
        small: dict[tuple[Settings, int], dict[ResultId, Accumulator]] = defaultdict(dict)
        for group, sketch in merged.items():
            if not self.options and many_reports.is_small(sketch):
                small[sketch.settings, sketch.dimension][group] = sketch
            else:
                yield self.report(group, sketch)
        for (settings, _), sketches in small.items():
            keys, windows, _ = zip(*sketches, strict=True)
            reports = many_reports.SmallGroupReports.of_sketches([*sketches.values()])
            yield from format_small(keys, windows, reports, settings.epsilon, self.orders)


def run(
    files: Sequence[SketchFile], rollup: Rollup, reporter: MergeReporter, sinks: Sequence[SketchSink]
) -> tuple[Reports, Settings]:
    """Returns the reports of the merged sketches and the settings of one, and gives the sketches to each sink."""
    key_names, merged = merge_files(files, rollup)
    reports = Reports(key_names, reporter.report_all(merged))
    for sink in sinks:
        sink((reports.label(key, window), sketch.to_bytes()) for (key, window, _), sketch in merged.items())
    return reports, next(iter(merged.values())).settings
