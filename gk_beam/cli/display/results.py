"""Printing or writing a command's results."""

from __future__ import annotations

import argparse
import json
import sys
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

from gk_beam.cli.display import comparisons, console, table
from gk_beam.files.output import hot_spot_files, record_files

if TYPE_CHECKING:
    from gk_beam.jobs.answers import Result
    from gk_beam.sketches.settings import Settings

    Render = Callable[[Sequence[dict[str, Any]], Settings], str]


def deliver(results: list[Result], settings: Settings, args: argparse.Namespace) -> int:
    """Prints or writes the results, and returns the exit status."""
    _warn_if_imprecise(results, settings, args)
    results.sort(key=lambda result: result.sigma)
    results.sort(key=lambda result: result.order)
    show([result.line for result in results], settings, args, _render)
    refusal = next((refusal for result in results for refusal in result.refusals), None)
    if refusal:
        console.note(f"error: {refusal}")
    return int(refusal is not None)


def show(lines: Sequence[str], settings: Settings, args: argparse.Namespace, render: Render) -> None:
    """Lines of JSON, in whichever form the flags ask for."""
    records = map(json.loads, lines)
    if hot_spot_files.is_map(args.output):
        count = hot_spot_files.write(args.output, records, geo=settings.geo)
        where = "" if settings.geo else ", in the input's own coordinates, which a viewer may take for degrees"
        console.note(f"wrote {count:,} hot spot{'s' * (count != 1)} to {args.output}{where}")
    elif args.output:
        record_files.write_records(args.output, records)
        console.note(f"wrote {len(lines):,} result{'s' * (len(lines) != 1)} to {args.output}")
    if args.json:
        for at in range(0, len(lines), 1000):  # in a container, each write is often a system call
            print("\n".join(lines[at : at + 1000]))
    elif not args.output:
        encoding = sys.stdout.encoding or "utf-8"
        text = render(list(records), settings) if lines else "no results"
        print(text.encode(encoding, "backslashreplace").decode(encoding))
    sys.stdout.flush()


def _render(records: Sequence[dict[str, Any]], settings: Settings) -> str:
    parts = [table.render(records, settings)]
    if "baseline" in records[0]:
        pairs = [{name: r[name] for name in table.labels_of(records)} | r["baseline"] for r in records]
        parts.append(comparisons.render(pairs, settings, "the baseline", "the input"))
    if "hot_spots" in records[0]:
        parts.append(table.hot_spots(records, settings))
    return "\n\n".join(parts)


def _warn_if_imprecise(results: Sequence[Result], settings: Settings, args: argparse.Namespace) -> None:
    wide = [result for result in results if not result.precise]
    if not wide:
        return
    remedy = "run `stats` on the points, or save sketches with a larger --max-bytes"
    if "one_pass" in args:
        remedy = "leave out --one-pass, or raise --max-bytes" if args.one_pass else "raise --max-bytes"
    methods = {method for result in wide for method in result.methods()}
    if "bracket" in methods:
        remedy = f"one pass can only bracket the diversity index in this many dimensions; {remedy}"
    elif methods <= {"cells", "exact"}:
        remedy = "all the data fits, and what is left is the grid's own error; gk_beam.exact has none"
    which = "an interval is" if len(results) == 1 else f"in {len(wide):,} of {len(results):,} results an interval is"
    console.warn(f"{which} wider than the {100 * settings.epsilon:g}% aimed for: {remedy}")
