"""Lays out comparisons of two sets of points, A and B, or among many keys, as text tables in plain words."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

from gk_beam.display import table
from gk_beam.display.table import Record, format_number

if TYPE_CHECKING:
    from gk_beam.sketches.settings import Settings

_HEADING_AND_MEANING = {
    "union": ("union", "how many really different points the two hold together"),
    "shared": ("shared", "how many of those both have"),
    "only_a": ("only in A", "how many B lacks"),
    "only_b": ("only in B", "how many are new in B"),
    "pairs": ("pairs", "how many pairs of a point from each are alike"),
    "similarity": ("similarity", "from 0 (no points near) to 1 (spread alike)"),
    "mmd": ("mmd", "the distance between the two distributions"),
}
_KEY_LEGEND = (
    ("diversity", "how many really different points the key has"),
    ("only", "how many of those no other key has"),
    ("shared", "how many of those another key has too"),
    ("most like", "the other key that is spread most alike, with a similarity from 0 to 1"),
)
_DRIFT_SENTENCES = {
    "yes": "They are spread differently: two samples of one source would have an mmd of up to {}.",
    "no": "No difference in how they are spread stands out: two samples of one source would have an mmd of up to {}.",
    "-": "One of them has no points.",
}


def render(records: Sequence[Record], settings: Settings, a: str = "the first set", b: str = "the second") -> str:
    """Lays out a single comparison in full, or several with a row each. `a` and `b` are the operands' names."""
    a, b = table.escape(a), table.escape(b)
    if not table.is_single(records):
        return f"A is {a}, and B is {b}\n\n{_render_several(records, settings)}"
    record = records[0]
    title = f"A is {a} ({format_number(record['n_a'])} points), and B is {b} ({format_number(record['n_b'])}), "
    title += f"alike within sigma = {table.format_sigma(record['sigma'], geo=settings.geo)}"
    statistics = [(heading, meaning, record[name]) for name, (heading, meaning) in _HEADING_AND_MEANING.items()]
    drift = _DRIFT_SENTENCES[_format_drift(record)].format(format_number(record["mmd_by_chance"]))
    return f"{title}\n\n{table.render_estimates(statistics, settings)}\n\n{drift}"


def render_with_options(records: Sequence[Record], settings: Settings) -> str:
    """Lays out the statistics, and then the comparisons with a baseline and the hot spots if there are any."""
    tables = [table.render_reports(records, settings)]
    if "baseline" in records[0]:
        labelled = [{name: row[name] for name in table.label_names(row)} | row["baseline"] for row in records]
        tables.append(render(labelled, settings, "the baseline", "the input"))
    if "hot_spots" in records[0]:
        tables.append(table.render_hot_spots(records, settings))
    return "\n\n".join(tables)


def _format_drift(record: Record) -> str:
    """Says whether the maximum mean discrepancy (mmd) is more than chance explains, or "-" if an operand is empty."""
    if not (record["n_a"] and record["n_b"]):
        return "-"
    return "yes" if record["mmd"]["value"] > record["mmd_by_chance"] else "no"


def _render_several(records: Sequence[Record], settings: Settings) -> str:
    """Lays out a row for each comparison, with every statistic but `pairs` followed by its absolute margin."""
    labels = table.label_headings(records[0])
    legend = {name: words for name, words in _HEADING_AND_MEANING.items() if name != "pairs"}
    headings = [cell for heading, _ in legend.values() for cell in (heading, "+-")]
    rows = [[*labels, "sigma", "n in A", "n in B", *headings, "by chance", "drift"]]
    for record in records:
        numbers = [record["n_a"], record["n_b"]]
        numbers += [number for name in legend for number in _with_margin(record[name])]
        numbers.append(record["mmd_by_chance"])
        rows.append([*table.label_cells(record, settings), *map(format_number, numbers), _format_drift(record)])
    legend["mmd_by_chance"] = ("by chance", "the mmd that two samples of one source would stay under")
    legend["drift"] = ("drift", "whether the mmd is over that")
    return table.render_with_legend(rows, len(labels), legend.values(), settings)


def render_keys(records: Sequence[Record], settings: Settings) -> str:
    """Lays out a row for each key against all the others, and then what all the keys come to at each sigma."""
    labels = table.label_headings(records[0])
    rows = [[*labels, "sigma", "n", "diversity", "+-", "only", "+-", "shared", "+-", "most like", "similarity"]]
    for record in records:
        numbers = [
            record["n"],
            *(x for name in ("diversity_index", "only", "shared") for x in _with_margin(record[name])),
        ]
        similarity = record["similarity"]["value"]
        most_like = ", ".join(table.format_key(record["most_like"])) if similarity else "-"
        rows.append(
            [*table.label_cells(record, settings), *map(format_number, numbers), most_like, format_number(similarity)]
        )
    parts = [table.render_with_legend(rows, len(labels), _KEY_LEGEND, settings)]
    for sigma, record in (by_sigma := {record["sigma"]: record for record in records}).items():
        at = f", at sigma {table.format_sigma(sigma, geo=settings.geo)}" if len(by_sigma) > 1 else ""
        statistics = [
            ("total", f"how many really different points all the keys hold{at}", record["total"]),
            ("beta diversity", f"how many really different keys there are{at}", record["beta_diversity"]),
        ]
        parts.append(table.render_estimates(statistics, settings))
    return "\n\n".join(parts)


def _with_margin(estimate: Record) -> list[float]:
    return [estimate["value"], 0 if estimate["method"] == "exact" else float(f"{table.margin(estimate):.2g}")]
