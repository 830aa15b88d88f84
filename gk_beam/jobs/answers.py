"""A report as a job's result."""

import json
from collections.abc import Sequence
from typing import Any, NamedTuple

from gk_beam.sketches.report import Report, diversities
from gk_beam.tables.labels import Label

_encode = json.JSONEncoder(check_circular=False).encode


class Result(NamedTuple):
    """A line of JSON, and what is needed of it before it is printed: there may be millions."""

    line: str
    order: str  # of its label
    sigma: float
    diversity: float
    method: str  # of that
    precise: bool  # whether every interval is within epsilon
    refusals: tuple[str, ...]  # why some orders of diversity have no answer

    def record(self) -> dict[str, Any]:
        return dict(json.loads(self.line))

    def methods(self) -> set[str]:
        return {value["method"] for value in self.record().values() if isinstance(value, dict) and "method" in value}


def summarise(label: Label, report: Report, epsilon: float, orders: Sequence[float]) -> Result:
    index, (by_order, refusals) = report.diversity_index, diversities(report, orders)
    line = _encode({**label.fields(), **report.to_dict(), **by_order})
    precise = report.within(epsilon)
    return Result(line, label.order(), report.sigma, index.value, index.method, precise, tuple(refusals))
