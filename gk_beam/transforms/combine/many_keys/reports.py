"""A report for each group, from one pass. `DensityStats.PerKey` and `MultiPassStats` both make theirs here."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import apache_beam as beam
from apache_beam.typehints import typehints

from gk_beam.files.report_options import ReportOptions
from gk_beam.runners.workers import limit_worker_threads
from gk_beam.sketches.groups import many_reports
from gk_beam.sketches.groups.group_sketches import GroupSketches
from gk_beam.sketches.groups.grouped_points import GroupedPoints
from gk_beam.sketches.report import Report
from gk_beam.sketches.settings import Settings
from gk_beam.transforms.combine.many_keys import batching
from gk_beam.transforms.combine.many_keys.after_shuffle import SketchGroups
from gk_beam.transforms.shuffle import UNGROUPED, Chunk, SpillingShuffle, read_chunks


class GroupReport(NamedTuple):
    group: Any
    report: Report


@dataclass(frozen=True)
class Reporter:
    """Makes the reports of groups.

    Attributes:
        settings: One for each sigma.
        options: What to add to each report.
        key_coder: The coder by which a group is a pipeline's key, encoded. If there is none, a group is its own key:
            None, or the file reader's pair of a key and the start of a window. The reports of the file reader's small
            groups stay in columns: they come out as a list of groups and their `SmallGroupReports`.
    """

    settings: Sequence[Settings]
    options: ReportOptions
    key_coder: Any = None

    def key_of(self, group: Any) -> Any:
        return self.key_coder.decode(group) if self.key_coder else group

    def reports(self, sketches: GroupSketches) -> Iterator[Report]:
        """Yields one group's report at each sigma."""
        key = self.key_of(sketches.group)
        if key and not self.key_coder:
            key, _ = key  # a baseline has no windows
        reports = many_reports.report_each_sigma(sketches.accumulators)
        for report, accumulator in zip(reports, sketches.accumulators, strict=True):
            yield self.options.add_to(report, accumulator, key)

    def finish(self, sketches: GroupSketches) -> Iterator[tuple[int, GroupReport]]:
        return ((UNGROUPED, GroupReport(sketches.group, report)) for report in self.reports(sketches))

    def unpack(self, keyed_chunk: tuple[int, Chunk]) -> Iterator[tuple[Any, Any]]:
        """Yields the (key, report) pairs of a chunk. Small groups come as points, which are quicker to encode."""
        limit_worker_threads()
        for value in read_chunks([keyed_chunk[1]], GroupReport, GroupedPoints):
            if isinstance(value, GroupReport):
                yield self.key_of(value.group), value.report
                continue
            for settings in self.settings:
                reports = many_reports.SmallGroupReports(value, settings)
                if self.key_coder:
                    yield from zip(map(self.key_of, value.groups), reports, strict=True)
                else:
                    yield value.groups, reports


def report_per_key(keyed: Any, settings: Settings, options: ReportOptions) -> Any:
    """(key, element) in, (key, `Report`) out."""
    reporter, shuffle = Reporter([settings], options, batching.key_coder(keyed)), SpillingShuffle(keyed.pipeline)
    batches = keyed | batching.BatchByGroup(settings, reporter.key_coder.encode)
    chunks = batches | SketchGroups([settings], reporter.finish, shuffle, keyed=True, skip_small=not options)
    pair_type = typehints.Tuple[batching.key_type(keyed), Report]
    reports = chunks | "Reports" >> beam.FlatMap(reporter.unpack).with_output_types(pair_type)
    shuffle.clear_after(reports)
    return reports
