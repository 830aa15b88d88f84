"""Results as a table that says in plain words what each number means."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from gk_beam.cli.display.console import printable

if TYPE_CHECKING:
    from gk_beam.sketches.settings import Settings

_DIGITS = 4  # significant; the grid's error is about one part in a thousand
_PLAIN = (1e-3, 1e12)  # outside these, digits are harder to count than an exponent is to read
_ORDERS = {"0": "the diversity index again", "1": "the exponential of entropy", "2": "n^2 / M1"}
_METRES_IN_KM = 1000


def number(value: float | None) -> str:
    if value is None:
        return "-"
    if not _PLAIN[0] <= abs(value) < _PLAIN[1]:
        return f"{value:.{_DIGITS}g}"
    text = f"{value:,.{max(_DIGITS - 1 - math.floor(math.log10(abs(value))), 0)}f}"
    return text.rstrip("0").rstrip(".") if "." in text else text


def length(sigma: float, *, geo: bool) -> str:
    """A sigma, spelled as --sigma takes it."""
    if not geo:
        return f"{sigma:.12g}"
    return f"{sigma / _METRES_IN_KM:.12g}km" if sigma >= _METRES_IN_KM else f"{sigma:.12g}m"


def half_alike_cosine(sigma: float) -> str:
    """At which two unit vectors are half alike, with enough digits to tell it from 1."""
    gap = sigma * sigma * math.log(2)
    if gap > 2:  # even opposite vectors are more alike than that
        return "none"
    return f"{1 - gap:.{max(1 - math.floor(math.log10(max(gap, 1e-14))), 3)}f}"


def render(records: Sequence[dict[str, Any]], settings: Settings) -> str:
    if not records:
        return "no results"
    confidence = f"{100 * (1 - settings.delta):.10g}%"
    if len(records) == 1 and "key" not in records[0] and "window_start" not in records[0]:
        return _one(records[0], confidence, settings)
    return _many(records, confidence, settings)


def _statistics(record: dict[str, Any]) -> list[tuple[str, str, dict[str, Any]]]:
    """Each statistic's name, meaning and estimate."""
    found = [
        ("diversity", "how many really different points there are", record["diversity_index"]),
        ("M1", "how many pairs are alike, each point with itself included", record["m1"]),
    ]
    for name, estimate in record.items():
        if name[0] == "m" and name[1:].isdigit() and name != "m1":
            found.append((name.upper(), f"how much sits in hot spots: the sum of density^{name[1:]}", estimate))
    for order, estimate in record.get("diversity", {}).items():
        meaning = _ORDERS.get(order, "higher orders heed rare points less")
        found.append((f"order {order}", f"effective number of points: {meaning}", estimate))
    return found


def _one(record: dict[str, Any], confidence: str, settings: Settings) -> str:
    dimension, geo = record["dimension"], settings.geo
    where = "on the globe" if geo else f"in {dimension} dimension{'s' * (dimension != 1)}"
    rejected = f" ({record['rejected']:,} rejected)" if record["rejected"] else ""
    title = f"{number(record['n'])} points {where}{rejected}, alike within sigma = {length(record['sigma'], geo=geo)}"
    if settings.normalize:
        title += f" (half alike at cosine {half_alike_cosine(record['sigma'])})"
    rows = [["", "value", f"{confidence} interval", "method", "meaning"]]
    for name, meaning, estimate in _statistics(record):
        interval = f"{number(estimate['lower'])} to {number(estimate['upper'])}"
        rows.append([name, number(estimate["value"]), interval, estimate["method"] or "-", meaning])
    return f"{title}\n\n{_align(rows, '<><<<')}"


def _many(records: Sequence[dict[str, Any]], confidence: str, settings: Settings) -> str:
    labels = [name for name in ("key", "window_start", "window_end") if name in records[0]]
    counts = ["n", "rejected"] if any(record["rejected"] for record in records) else ["n"]
    legend = [[name, meaning] for name, meaning, _ in _statistics(records[0])]
    rows = [
        [
            *labels,
            "sigma",
            *["cosine"] * settings.normalize,
            *counts,
            *(cell for name, _ in legend for cell in (name, "+-")),
        ]
    ]
    for record in records:
        row = ["(null)" if record[name] is None else printable(record[name]) for name in labels]
        row += [length(record["sigma"], geo=settings.geo), *[half_alike_cosine(record["sigma"])] * settings.normalize]
        row += [number(record[name]) for name in counts]
        rows.append(
            row + [cell for *_, found in _statistics(record) for cell in (number(found["value"]), _error(found))]
        )
    legend += [["cosine", "two rows with this cosine are half alike"]] * settings.normalize
    legend.append(["+-", f"the longer side of the {confidence} interval"])
    return f"{_align(rows, '<' * len(labels) + '>' * (len(rows[0]) - len(labels)))}\n\n{_align(legend, '<<')}"


def _error(estimate: dict[str, Any]) -> str:
    value = estimate["value"]
    if not value or estimate["lower"] is None or estimate["upper"] is None:
        return "-"
    error = max(estimate["upper"] - value, value - estimate["lower"]) / value
    return f"{error:.1%}" if error < 1 else f"{error:,.0%}"


def _align(rows: Sequence[Sequence[str]], sides: str) -> str:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join(
        "  ".join(f"{cell:{side}{width}}" for cell, side, width in zip(row, sides, widths, strict=True)).rstrip()
        for row in rows
    )
