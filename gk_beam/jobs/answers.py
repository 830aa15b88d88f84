"""A report as a job's result."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from gk_beam.sketches.report import Report
from gk_beam.tables.labels import Label

_NO_ESTIMATE = dict.fromkeys(("value", "lower", "upper", "method"))


class Result(NamedTuple):
    label: Label
    statistics: dict[str, Any]  # the JSON object, without the label
    precise: bool  # whether every interval is within epsilon
    refusals: list[str]  # why some orders of diversity have no answer

    @property
    def methods(self) -> set[str]:
        return {value["method"] for value in self.statistics.values() if isinstance(value, dict) and "method" in value}


def summarise(label: Label, report: Report, epsilon: float, orders: Sequence[float]) -> Result:
    statistics, refusals = report.to_dict(), []
    for order in orders:
        try:
            estimate = report.diversity(order).to_dict()
        except ValueError as refusal:
            estimate = _NO_ESTIMATE
            refusals.append(str(refusal))
        statistics.setdefault("diversity", {})[f"{order:.15g}"] = estimate
    return Result(label, statistics, report.within(epsilon), refusals)
