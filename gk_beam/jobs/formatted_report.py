"""A report in the form in which a command prints it."""

import json
from collections.abc import Sequence
from typing import Any, NamedTuple

from gk_beam.sketches.groups.group_sketches import crowd_share
from gk_beam.sketches.report import Report, diversity_fields
from gk_beam.tables.labels import Label

_encode = json.JSONEncoder(check_circular=False).encode


class FormattedReport(NamedTuple):
    """A line of JSON, with the few facts that are needed to sort it and warn about it: there may be millions."""

    line: str
    sort_key: str  # the sort key of its label
    sigma: float
    diversity: float
    precise: bool  # whether every interval is within epsilon
    refusals: tuple[str, ...]  # why some orders of diversity have no answer
    crowd_share: float
    baseline_is_precise: bool  # likewise for the counts against a baseline, if there is one

    @classmethod
    def of(cls, label: Label, report: Report, epsilon: float, orders: Sequence[float]) -> "FormattedReport":
        by_order, refusals = diversity_fields(report, orders)
        line = _encode({**label.fields(), **report.to_dict(), **by_order})
        diversity = report.diversity_index.value
        return cls(
            line,
            label.sort_key(),
            report.sigma,
            diversity,
            report.within(epsilon),
            tuple(refusals),
            crowd_share(report),
            report.baseline is None or report.baseline.within(epsilon),
        )

    def record(self) -> dict[str, Any]:
        return dict(json.loads(self.line))

    def methods(self) -> set[str]:
        return {value["method"] for value in self.record().values() if isinstance(value, dict) and "method" in value}
