"""Sketches the groups of a frame, and reads them again if one pass misses epsilon, as `MultiPassStats` does."""

from collections.abc import Sequence
from typing import Any

from gk_beam.files.report_options import ReportOptions
from gk_beam.frames.feedback import Feedback
from gk_beam.frames.frame import Frame
from gk_beam.refinement.in_memory import refine
from gk_beam.refinement.reports import ReportRefinement, needs_refinement
from gk_beam.sketches.groups import many_reports
from gk_beam.sketches.groups.group_sketches import GroupSketches, with_crowd
from gk_beam.sketches.groups.grouped_points import GroupedPoints
from gk_beam.sketches.points import Points
from gk_beam.sketches.report import Report
from gk_beam.sketches.settings import Settings
from gk_beam.tables.groups import group_rows


def all_points(frame: Frame) -> list[Points]:
    """Returns the points of a frame that has no key, in batches."""
    return [Points(rows.coords, rows.weights, len(rows.rejects)) for rows in frame.blocks]


def points_by_key(frame: Frame) -> GroupedPoints:
    """Returns a run of points for each key. A group is the pair of a key, as text, and None for its window."""
    batches = [batch for rows in frame.blocks for batch in group_rows(rows, None)]
    return batches[0] if len(batches) == 1 else GroupedPoints.concatenate(batches)


def sketch_group(
    group: Any, batches: Sequence[Points], settings: Sequence[Settings], feedback: Feedback
) -> GroupSketches:
    sketches = GroupSketches(settings, group)
    for points in feedback.track("sketching", batches) if len(batches) > 1 else batches:
        sketches.add(points)
    return sketches


def report_group(
    key: str | None,
    batches: Sequence[Points],
    settings: Sequence[Settings],
    feedback: Feedback,
    *,
    orders: Sequence[float],
    one_pass: bool,
    options: ReportOptions,
) -> list[Report]:
    """Returns one group's report at each sigma."""
    accumulators = sketch_group(key, batches, settings, feedback).accumulators
    reports = many_reports.report_each_sigma(accumulators)
    for i in feedback.track("counting", range(len(reports))) if len(reports) > 1 else [0]:
        reports[i] = with_crowd(options.add_to(reports[i], accumulators[i], key), accumulators[i])
        if not one_pass and needs_refinement(reports[i], settings[i].epsilon, orders):
            refinement = ReportRefinement(key, settings[i], reports[i])
            refinement.plan(accumulators[i], by_cells=True)
            reports[i] = refine(refinement, lambda _: feedback.track("reading again", batches))
    return reports


def warn_if_imprecise(results: Sequence[Any], settings: Settings, one_pass: bool, feedback: Feedback) -> None:
    """Takes reports or comparisons."""
    baselines = [result.baseline for result in results if getattr(result, "baseline", None)]
    if not all(result.within(settings.epsilon) for result in [*results, *baselines]):
        remedy = "leave out one_pass, or raise max_bytes" if one_pass else "raise max_bytes"
        if needed := max(getattr(result, "max_bytes_needed", None) or 0 for result in results):
            remedy = f"{remedy} ({needed >> 20} << 20 should be enough for the diversity index)"
        feedback.warn(f"an interval is wider than the {100 * settings.epsilon:g}% aimed for: {remedy}")
