"""A command's results: the flags that ask for them, their records, and where they go."""

from __future__ import annotations

import argparse
import sys
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

from gk_beam.cli.display import console, table
from gk_beam.cli.flags import values
from gk_beam.files.output import record_files
from gk_beam.tables import labels
from gk_beam.tables.labels import Label

if TYPE_CHECKING:
    from gk_beam.sketches.report import Report
    from gk_beam.sketches.settings import Settings

_NO_ESTIMATE = dict.fromkeys(("value", "lower", "upper", "method"))


class Result(NamedTuple):
    label: Label
    statistics: dict[str, Any]  # the JSON object, without the label
    precise: bool  # whether every interval is within epsilon
    refusals: list[str]  # why some orders of diversity have no answer

    @property
    def methods(self) -> set[str]:
        return {value["method"] for value in self.statistics.values() if isinstance(value, dict) and "method" in value}


def add_arguments(parser: argparse.ArgumentParser, *, save: bool = True) -> argparse._ArgumentGroup:
    group = parser.add_argument_group("results")
    group.add_argument(
        "--orders", type=values.orders, default=(), metavar="Q,R", help="Leinster-Cobbold diversities, such as 0,1,2"
    )
    group.add_argument("--json", action="store_true", help="print one JSON object a line instead of a table")
    group.add_argument("--output", type=values.table_path, metavar="PATH", help="write to .jsonl, .csv or .parquet")
    if save:
        group.add_argument("--save", metavar="SKETCH", help="keep the sketches, for `gk-beam merge`")
    return group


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


def deliver(results: list[Result], settings: Settings, args: argparse.Namespace) -> int:
    """Prints or writes the results, and returns the exit status."""
    results.sort(key=lambda result: (result.label.order(), result.statistics["sigma"]))
    found = [result.label.fields() | result.statistics for result in results]
    if args.output:
        record_files.write_records(args.output, found)
        console.note(f"wrote {len(found):,} result{'s' * (len(found) != 1)} to {args.output}")
    if args.json:
        sys.stdout.writelines(labels.json_line(record) + "\n" for record in found)
    elif not args.output:
        encoding = sys.stdout.encoding or "utf-8"
        print(table.render(found, settings).encode(encoding, "backslashreplace").decode(encoding))
    sys.stdout.flush()
    refusal = next((refusal for result in results for refusal in result.refusals), None)
    if refusal:
        console.note(f"error: {refusal}")
    return int(refusal is not None)


def warn_if_imprecise(results: Sequence[Result], settings: Settings, remedy: str) -> None:
    wide = [result for result in results if not result.precise]
    if not wide:
        return
    methods = {method for result in wide for method in result.methods}
    if "bracket" in methods:
        remedy = f"one pass can only bracket the diversity index in this many dimensions; {remedy}"
    elif methods <= {"cells", "exact"}:
        remedy = "all the data fits, and what is left is the grid's own error; gk_beam.exact has none"
    which = "an interval is" if len(results) == 1 else f"in {len(wide):,} of {len(results):,} results an interval is"
    console.warn(f"{which} wider than the {100 * settings.epsilon:g}% aimed for: {remedy}")
