"""Reports in the forms in which a command prints and writes them."""

import functools
import itertools
import json
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from gk_beam.files.output import record_files
from gk_beam.sketches.groups.group_sketches import crowd_share
from gk_beam.sketches.groups.many_reports import SmallGroupReports
from gk_beam.sketches.report import Report, as_count, diversity_fields
from gk_beam.tables.labels import Label, Window
from gk_beam.tables.values.keys import split_keys

_encode = json.JSONEncoder(check_circular=False).encode
SketchSink = Callable[[Iterable[tuple[Label, bytes]]], None]  # takes a command's sketches, to save or to draw them


class FormattedReport(NamedTuple):
    """A report as JSON, without its label, and the few facts that are needed to sort it and warn about it."""

    key: str | None
    window: Window | None
    text: str
    sigma: float
    diversity: float
    precise: bool  # whether every interval is within epsilon
    refusals: tuple[str, ...]  # why some orders of diversity have no answer
    crowd_share: float
    baseline_is_precise: bool  # likewise for the counts against a baseline, if there is one

    @classmethod
    def of(
        cls, key: str | None, window: Window | None, report: Report, epsilon: float, orders: Sequence[float]
    ) -> "FormattedReport":
        by_order, refusals = diversity_fields(report, orders)
        return cls(
            key,
            window,
            _encode({**report.to_dict(), **by_order}),
            report.sigma,
            report.diversity_index.value,
            report.within(epsilon),
            tuple(refusals),
            crowd_share(report),
            report.baseline is None or report.baseline.within(epsilon),
        )

    def record(self) -> dict[str, Any]:
        return dict(json.loads(self.text))

    def methods(self) -> set[str]:
        return {value["method"] for value in self.record().values() if isinstance(value, dict) and "method" in value}


class ReportColumns(NamedTuple):
    """The exact reports of many small groups at one sigma. `fields` is a record with arrays for its numbers."""

    keys: Sequence[str | None]
    windows: Sequence[Window | None]
    fields: dict[str, Any]

    def texts(self) -> Iterator[str]:
        """Yields each report as JSON, by filling in one template."""
        columns: list[Iterable[Any]] = []

        def template(name: str, value: Any) -> str:
            if isinstance(value, dict):
                return "{" + ", ".join(f"{_encode(field)}: {template(field, x)}" for field, x in value.items()) + "}"
            if not isinstance(value, np.ndarray):
                return _encode(value)
            columns.append(map(as_count, value.tolist()) if name == "n" else value.tolist())
            return "%r"

        return map(template("", self.fields).__mod__, zip(*columns, strict=True))


def format_small(
    keys: Sequence[str | None],
    windows: Sequence[Window | None],
    reports: SmallGroupReports,
    epsilon: float,
    orders: Sequence[float],
) -> Iterator[FormattedReport | ReportColumns]:
    """Yields the reports of small groups as columns or, if those could not say everything about them, one by one."""
    if reports.are_within(epsilon) and not orders:
        yield ReportColumns(keys, windows, reports.to_dict())
        return
    for key, window, report in zip(keys, windows, reports, strict=True):
        yield FormattedReport.of(key, window, report, epsilon, orders)


class Reports:
    """All the reports of a command. They are given out in order of window, key and sigma, with the null key last.

    Args:
        key_names: The key's columns, if there is a key.
        parts: The reports, in any order.

    Attributes:
        singles: The reports that are not in columns, by sigma. No other can need a warning.
        sigmas: The sigma of each report, in no particular order.
        diversities: Their diversity indices, in that same order.
    """

    def __init__(self, key_names: tuple[str, ...], parts: Iterable[FormattedReport | ReportColumns]) -> None:
        self._key_names, self._batches = key_names, list[ReportColumns]()
        self.singles: list[FormattedReport] = []
        for part in parts:
            self._batches.append(part) if isinstance(part, ReportColumns) else self.singles.append(part)
        self.singles.sort(key=lambda report: report.sigma)
        singles, batches = self.singles, self._batches
        self._keys = [*(report.key for report in singles), *itertools.chain(*(batch.keys for batch in batches))]
        self._windows = [
            *(report.window for report in singles),
            *itertools.chain(*(batch.windows for batch in batches)),
        ]
        sigmas = (np.full(len(batch.keys), batch.fields["sigma"]) for batch in batches)
        self.sigmas = np.concatenate([[report.sigma for report in singles], *sigmas])
        diversities = (batch.fields["diversity_index"]["value"] for batch in batches)
        self.diversities = np.concatenate([[report.diversity for report in singles], *diversities])

    def __len__(self) -> int:
        return len(self._keys)

    def label(self, key: str | None, window: Window | None) -> Label:
        return Label(bool(self._key_names), key, window, self._key_names)

    @functools.cached_property
    def _order(self) -> Any:
        bounds = np.array(self._windows).T if any(self._windows) else ()
        columns = [*bounds, *split_keys(pa.array(self._keys, pa.string()), len(self._key_names)), self.sigmas]
        table = pa.table(columns, list(map(str, range(len(columns)))))
        return pc.sort_indices(table, [(name, "ascending") for name in table.column_names]).to_numpy()

    def lines(self) -> list[str]:
        """Returns each report, with its label, as a line of JSON."""
        texts = [*(report.text for report in self.singles), *itertools.chain(*map(ReportColumns.texts, self._batches))]
        if self._key_names or any(self._windows):
            labels = (_encode(label.fields()) for label in map(self.label, self._keys, self._windows))
            texts = [f"{label[:-1]}, {text[1:]}" for label, text in zip(labels, texts, strict=True)]
        return [texts[i] for i in self._order.tolist()]

    def to_arrow(self) -> pa.Table:
        """Returns the reports with flat columns. There must be at least one."""
        tables = [record_files.table_of([report.record() for report in self.singles])] if self.singles else []
        tables += [record_files.table_of_columns(batch.fields, len(batch.keys)) for batch in self._batches]
        keys, windows = self._keys if self._key_names else None, self._windows if any(self._windows) else None
        return record_files.with_labels(pa.concat_tables(tables), keys, self._key_names, windows).take(self._order)
