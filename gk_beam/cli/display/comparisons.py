"""Comparisons as a table in plain words."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from gk_beam.cli.display import table
from gk_beam.cli.display.console import printable
from gk_beam.cli.display.table import number

if TYPE_CHECKING:
    from gk_beam.sketches.settings import Settings

_FIELDS = {
    "union": ("union", "how many really different points the two hold together"),
    "shared": ("shared", "how many of those both have"),
    "only_a": ("only in A", "how many B lacks"),
    "only_b": ("only in B", "how many are new in B"),
    "pairs": ("pairs", "how many pairs of a point from each are alike"),
    "similarity": ("similarity", "from 0 (no points near) to 1 (spread alike)"),
    "mmd": ("mmd", "the distance between the two distributions"),
}


def render(records: Sequence[dict[str, Any]], settings: Settings, a: str, b: str) -> str:
    a, b = printable(a), printable(b)
    if not table.is_lone(records):
        return f"A is {a}, and B is {b}\n\n{_many(records, settings)}"
    record = records[0]
    title = f"A is {a} ({number(record['n_a'])} points), and B is {b} ({number(record['n_b'])}), "
    title += f"alike within sigma = {table.length(record['sigma'], geo=settings.geo)}"
    rows = table.explained(((*words, record[name]) for name, words in _FIELDS.items()), settings)
    return f"{title}\n\n{rows}\n\n{_verdict(record)}"


def _drifted(record: dict[str, Any]) -> bool | None:
    return record["mmd"]["value"] > record["mmd_by_chance"] if record["n_a"] and record["n_b"] else None


def _verdict(record: dict[str, Any]) -> str:
    chance = f"two samples of one source would have an mmd of up to {number(record['mmd_by_chance'])}"
    return {
        True: f"They are spread differently: {chance}.",
        False: f"No difference in how they are spread stands out: {chance}.",
        None: "One of them has no points.",
    }[_drifted(record)]


def _many(records: Sequence[dict[str, Any]], settings: Settings) -> str:
    labels, shown = table.labels_of(records), [name for name in _FIELDS if name != "pairs"]
    heads = (cell for name in shown for cell in (_FIELDS[name][0], "+-"))
    rows = [[*labels, "sigma", "n in A", "n in B", *heads, "by chance", "drift"]]
    for record in records:
        figures = [record["n_a"], record["n_b"]]
        for found in map(record.__getitem__, shown):
            margin = max(found["upper"] - found["value"], found["value"] - found["lower"])
            figures += found["value"], 0 if found["method"] == "exact" else float(f"{margin:.2g}")
        drift = {True: "yes", False: "no", None: "-"}[_drifted(record)]
        rows.append([*table.label_cells(record, settings), *map(number, [*figures, record["mmd_by_chance"]]), drift])
    legend = [
        *(_FIELDS[name] for name in shown),
        ("by chance", "the mmd that two samples of one source would stay under"),
        ("drift", "whether the mmd is over that"),
        ("+-", f"the longer side of the {table.confidence(settings)} interval"),
    ]
    return f"{table.align(rows, '<' * len(labels) + '>' * (len(rows[0]) - len(labels)))}\n\n{table.align(legend, '<<')}"
