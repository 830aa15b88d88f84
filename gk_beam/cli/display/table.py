"""Results as a table that says in plain words what each number means."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any

from gk_beam.cli.display.console import printable

if TYPE_CHECKING:
    from gk_beam.sketches.settings import Settings

_DIGITS = 4  # significant; the grid's error is about one part in a thousand
_PLAIN = (1e-3, 1e12)  # outside these, digits are harder to count than an exponent is to read
_ORDERS = {"0": "the diversity index again", "1": "the exponential of entropy", "2": "n^2 / M1"}
_METRES_IN_KM, _METRES_IN_DEGREE = 1000, 111_195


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


def confidence(settings: Settings) -> str:
    return f"{100 * (1 - settings.delta):.10g}%"


def labels_of(records: Sequence[dict[str, Any]]) -> list[str]:
    return [name for name in ("key", "window_start", "window_end") if name in records[0]]


def is_lone(records: Sequence[dict[str, Any]]) -> bool:
    return len(records) == 1 and not labels_of(records)


def label_cells(record: dict[str, Any], settings: Settings) -> list[str]:
    """Those of `labels_of`, and sigma."""
    cells = ["(null)" if record[name] is None else printable(record[name]) for name in labels_of([record])]
    return [*cells, length(record["sigma"], geo=settings.geo)]


def estimate_cells(estimate: dict[str, Any]) -> list[str]:
    """Its value, interval and method."""
    interval = f"{number(estimate['lower'])} to {number(estimate['upper'])}"
    return [number(estimate["value"]), interval, estimate["method"] or "-"]


def explained(estimates: Iterable[tuple[str, str, dict[str, Any]]], settings: Settings) -> str:
    """A row for each name, meaning and estimate."""
    rows = [[name, *estimate_cells(estimate), meaning] for name, meaning, estimate in estimates]
    return align([["", "value", f"{confidence(settings)} interval", "method", "meaning"], *rows], "<><<<")


def render(records: Sequence[dict[str, Any]], settings: Settings) -> str:
    return _one(records[0], settings) if is_lone(records) else _many(records, settings)


def hot_spots(records: Sequence[dict[str, Any]], settings: Settings) -> str:
    labels = [] if is_lone(records) else [*labels_of(records), "sigma"]
    place = "latitude, longitude" if settings.geo else "at"
    rows = [[*labels, "hot spot", place, "density", f"{confidence(settings)} interval", "method"]]
    for record in records:
        # To a hundredth of sigma.
        units = [_METRES_IN_DEGREE] * 2 if settings.geo else [1 / unit for unit in settings.scale or (1, 1, 1)]
        places = [max(2 - math.floor(math.log10(record["sigma"] / unit)), 0) for unit in units]
        for rank, spot in enumerate(record["hot_spots"], start=1):
            at = ", ".join(
                f"{round(x, digits) + 0.0:.{digits}f}" for x, digits in zip(spot["at"], places, strict=False)
            )
            rows.append(
                [*label_cells(record, settings)[: len(labels)], str(rank), at, *estimate_cells(spot["density"])]
            )
    return (
        f"{align(rows, '<' * len(labels) + '><><<')}\n\ndensity  about how many points are within sigma of that place"
    )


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


def _one(record: dict[str, Any], settings: Settings) -> str:
    dimension, geo = record["dimension"], settings.geo
    where = "on the globe" if geo else f"in {dimension} dimension{'s' * (dimension != 1)}"
    rejected = f" ({record['rejected']:,} rejected)" if record["rejected"] else ""
    title = f"{number(record['n'])} points {where}{rejected}, alike within sigma = {length(record['sigma'], geo=geo)}"
    if settings.normalize:
        title += f" (half alike at cosine {half_alike_cosine(record['sigma'])})"
    return f"{title}\n\n{explained(_statistics(record), settings)}"


def _many(records: Sequence[dict[str, Any]], settings: Settings) -> str:
    labels = labels_of(records)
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
        row = [*label_cells(record, settings), *[half_alike_cosine(record["sigma"])] * settings.normalize]
        row += [number(record[name]) for name in counts]
        rows.append(
            row + [cell for *_, found in _statistics(record) for cell in (number(found["value"]), _error(found))]
        )
    legend += [["cosine", "two rows with this cosine are half alike"]] * settings.normalize
    legend.append(["+-", f"the longer side of the {confidence(settings)} interval"])
    return f"{align(rows, '<' * len(labels) + '>' * (len(rows[0]) - len(labels)))}\n\n{align(legend, '<<')}"


def _error(estimate: dict[str, Any]) -> str:
    value = estimate["value"]
    if not value or estimate["lower"] is None or estimate["upper"] is None:
        return "-"
    error = max(estimate["upper"] - value, value - estimate["lower"]) / value
    return f"{error:.1%}" if error < 1 else f"{error:,.0%}"


def align(rows: Sequence[Sequence[str]], sides: str) -> str:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join(
        "  ".join(f"{cell:{side}{width}}" for cell, side, width in zip(row, sides, widths, strict=True)).rstrip()
        for row in rows
    )
