"""Lays out reports as text tables that say in plain words what each number means.

A record is one result as `--json` prints it, and an estimate is a record's `{value, lower, upper, method}`. A record's
labels are the key and the window that it is for.
"""

from __future__ import annotations

import math
import re
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from gk_beam.sketches.settings import Settings

Record = dict[str, Any]

_SIGNIFICANT_DIGITS = 4  # the grid's error is at most about one part in a thousand
_ORDER_MEANINGS = {"0": "the diversity index again", "1": "the exponential of entropy", "2": "n^2 / M1"}
_METRES_PER_DEGREE = 111_195
_CONTROL_CHARACTER = re.compile(r"[\x00-\x1f\x7f-\x9f]")


def escape(text: str) -> str:
    """Escapes control characters, with which a file's contents could break a line or drive the terminal."""
    return _CONTROL_CHARACTER.sub(lambda match: repr(match.group())[1:-1], text)


def pluralize(noun: str, count: int) -> str:
    """Returns the form of a regular noun that goes with `count`."""
    return noun if count == 1 else f"{noun}s"


def format_number(value: float | None) -> str:
    """Formats a number to four significant digits, with an exponent only where digits would be hard to count."""
    if value is None:
        return "-"
    if not 1e-3 <= abs(value) < 1e12:
        return f"{value:.{_SIGNIFICANT_DIGITS}g}"
    text = f"{value:,.{max(_SIGNIFICANT_DIGITS - 1 - math.floor(math.log10(abs(value))), 0)}f}"
    return text.rstrip("0").rstrip(".") if "." in text else text


def format_sigma(sigma: float, *, geo: bool) -> str:
    """Formats a sigma as --sigma takes it."""
    if not geo:
        return f"{sigma:.12g}"
    return f"{sigma / 1000:.12g}km" if sigma >= 1000 else f"{sigma:.12g}m"


def format_half_alike_cosine(sigma: float) -> str:
    """Formats the cosine at which two unit vectors have a similarity of 1/2, with enough digits to tell it from 1."""
    gap = sigma * sigma * math.log(2)
    if gap > 2:  # even opposite vectors are more alike than that
        return "none"
    return f"{1 - gap:.{max(1 - math.floor(math.log10(max(gap, 1e-14))), 3)}f}"


def interval_name(settings: Settings) -> str:
    """Returns an interval's name with its confidence level, such as "95% interval"."""
    return f"{100 * (1 - settings.delta):.10g}% interval"


def label_names(record: Record) -> list[str]:
    """Returns the names of the labels that a record has."""
    return [name for name in ("key", "window_start", "window_end") if name in record]


def label_headings(record: Record) -> list[str]:
    """Returns the headings of a record's labels. A key of several columns has one for each."""
    return [escape(text) for name in label_names(record) for text in _as_object(name, record[name])]


def format_key(key: Any) -> list[str]:
    """Returns a cell for each column of a key, or for a window's bound."""
    return ["(null)" if part is None else escape(part) for part in _as_object("", key).values()]


def _as_object(name: str, value: Any) -> Record:
    return value if isinstance(value, dict) else {name: value}


def is_single(records: Sequence[Record]) -> bool:
    """Returns whether there is just one result, with no key or window, which is then shown in full."""
    return len(records) == 1 and not label_names(records[0])


def label_cells(record: Record, settings: Settings) -> list[str]:
    """Returns the cells that start a record's row: its labels, and then its sigma."""
    cells = [cell for name in label_names(record) for cell in format_key(record[name])]
    return [*cells, format_sigma(record["sigma"], geo=settings.geo)]


def _estimate_cells(estimate: Record) -> list[str]:
    """Returns the cells of an estimate's value, interval and method."""
    interval = f"{format_number(estimate['lower'])} to {format_number(estimate['upper'])}"
    return [format_number(estimate["value"]), interval, estimate["method"] or "-"]


def margin(estimate: Record) -> float:
    """Returns the longer side of an estimate's interval."""
    return float(max(estimate["upper"] - estimate["value"], estimate["value"] - estimate["lower"]))


def render_estimates(statistics: Iterable[tuple[str, str, Record]], settings: Settings) -> str:
    """Lays out one result in full, with a row for each statistic's name, meaning and estimate."""
    rows = [[name, *_estimate_cells(estimate), meaning] for name, meaning, estimate in statistics]
    return align([["", "value", interval_name(settings), "method", "meaning"], *rows], "<><<<")


def render_with_legend(
    rows: Sequence[Sequence[str]], label_count: int, legend: Iterable[Sequence[str]], settings: Settings
) -> str:
    """Lays out rows that start with labels and go on with numbers, above a legend of names and meanings."""
    legend = [*legend, ("+-", f"the longer side of the {interval_name(settings)}")]
    return f"{align(rows, ('<' * label_count).ljust(len(rows[0]), '>'))}\n\n{align(legend, '<<')}"


def render_reports(records: Sequence[Record], settings: Settings) -> str:
    """Lays out a single report in full, or several with a row each."""
    return _render_single(records[0], settings) if is_single(records) else _render_several(records, settings)


def render_hot_spots(records: Sequence[Record], settings: Settings) -> str:
    """Lays out each report's hot spots, with their coordinates rounded to a hundredth of sigma."""
    labels = [] if is_single(records) else [*label_headings(records[0]), "sigma"]
    place_heading = "latitude, longitude" if settings.geo else "at"
    rows = [[*labels, "hot spot", place_heading, "density", interval_name(settings), "method"]]
    unit_lengths = [_METRES_PER_DEGREE] * 2 if settings.geo else [1 / unit for unit in settings.scale or (1, 1, 1)]
    for record in records:
        decimals = [max(2 - math.floor(math.log10(record["sigma"] / unit)), 0) for unit in unit_lengths]
        cells = label_cells(record, settings) if labels else []
        for rank, spot in enumerate(record["hot_spots"], start=1):
            # Adding 0.0 turns -0.0 into 0.0.
            place = (f"{round(x, digits) + 0.0:.{digits}f}" for x, digits in zip(spot["at"], decimals, strict=False))
            rows.append([*cells, str(rank), ", ".join(place), *_estimate_cells(spot["density"])])
    legend = "density  about how many points are within sigma of that place"
    return f"{align(rows, '<' * len(labels) + '><><<')}\n\n{legend}"


def _list_statistics(record: Record) -> list[tuple[str, str, Record]]:
    """Returns the name, meaning and estimate of each statistic in a report."""
    statistics = [
        ("diversity", "how many really different points there are", record["diversity_index"]),
        ("M1", "how many pairs are alike, each point with itself included", record["m1"]),
    ]
    for name, estimate in record.items():
        if name[0] == "m" and (power := name[1:]).isdigit() and power != "1":
            statistics.append((f"M{power}", f"how much sits in hot spots: the sum of density^{power}", estimate))
    for order, estimate in record.get("diversity", {}).items():
        meaning = _ORDER_MEANINGS.get(order, "higher orders heed rare points less")
        statistics.append((f"order {order}", f"effective number of points: {meaning}", estimate))
    return statistics


def _render_single(record: Record, settings: Settings) -> str:
    """Lays out one report under a title that says what was counted."""
    dimension = record["dimension"]
    where = "on the globe" if settings.geo else f"in {dimension} {pluralize('dimension', dimension)}"
    rejected = f" ({record['rejected']:,} rejected)" if record["rejected"] else ""
    sigma = format_sigma(record["sigma"], geo=settings.geo)
    title = f"{format_number(record['n'])} points {where}{rejected}, alike within sigma = {sigma}"
    if settings.normalize:
        title += f" (half alike at cosine {format_half_alike_cosine(record['sigma'])})"
    return f"{title}\n\n{render_estimates(_list_statistics(record), settings)}"


def _render_several(records: Sequence[Record], settings: Settings) -> str:
    """Lays out a row for each report, with every statistic followed by its relative margin."""
    labels = label_headings(records[0])
    cosine = ["cosine"] if settings.normalize else []
    counts = ["n", "rejected"] if any(record["rejected"] for record in records) else ["n"]
    legend = [(name, meaning) for name, meaning, _ in _list_statistics(records[0])]
    rows = [[*labels, "sigma", *cosine, *counts, *(heading for name, _ in legend for heading in (name, "+-"))]]
    for record in records:
        row = label_cells(record, settings)
        if cosine:
            row.append(format_half_alike_cosine(record["sigma"]))
        row += [format_number(record[name]) for name in counts]
        for _, _, estimate in _list_statistics(record):
            row += [format_number(estimate["value"]), _format_relative_margin(estimate)]
        rows.append(row)
    if cosine:
        legend.append(("cosine", "two rows with this cosine are half alike"))
    return render_with_legend(rows, len(labels), legend, settings)


def _format_relative_margin(estimate: Record) -> str:
    """Formats the longer side of an interval as a percentage of the value."""
    if not estimate["value"] or estimate["lower"] is None or estimate["upper"] is None:
        return "-"
    share = margin(estimate) / estimate["value"]
    return f"{share:.1%}" if share < 1 else f"{share:,.0%}"


def align(rows: Sequence[Sequence[str]], sides: str) -> str:
    """Pads cells into columns. `sides` has a "<" or a ">" for each column, to align it left or right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    formats = [f"{side}{width}" for side, width in zip(sides, widths, strict=True)]
    return "\n".join("  ".join(map(format, row, formats)).rstrip() for row in rows)
