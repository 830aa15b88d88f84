"""Prints a command's results, or writes them to the file that --output names."""

from __future__ import annotations

import argparse
import json
import sys
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

from gk_beam.cli.display import console
from gk_beam.display import comparisons, table
from gk_beam.display.table import pluralize
from gk_beam.files.output import hot_spot_files, record_files

if TYPE_CHECKING:
    from gk_beam.jobs.formatted_report import Reports
    from gk_beam.sketches.settings import Settings

_LINES_PER_WRITE = 1000  # in a container, output is often unbuffered, and each write is then a system call


def show_reports(results: Reports, settings: Settings, args: argparse.Namespace) -> int:
    """Shows reports, and returns the exit status, which is 1 if some order of diversity has no answer."""
    _warn_if_imprecise(results, settings, args)
    if wide := sum(not result.baseline_is_precise for result in results.singles):
        console.warn(
            f"{_in_so_many(wide, results)}a count against the baseline has an interval wider than "
            f"{100 * settings.epsilon:g}% of the union: give both a larger --max-bytes, or run `compare` on the files"
        )
    if args.output and record_files.is_flat(args.output) and len(results):
        record_files.write_table(args.output, results.to_arrow())
        _note_written(len(results), args.output)
        _print_lines(results.lines() if args.json else ())
    else:
        show_records(results.lines(), settings, args, comparisons.render_with_options)
    if refusal := next((refusal for result in results.singles for refusal in result.refusals), None):
        console.note(f"error: {refusal}")
    return 1 if refusal else 0


def show_records(
    lines: Sequence[str],
    settings: Settings,
    args: argparse.Namespace,
    render: Callable[[Sequence[table.Record], Settings], str],
) -> None:
    """Writes lines of JSON to --output, and prints them for --json. With neither, it prints what `render` lays out."""
    records = map(json.loads, lines)
    if hot_spot_files.is_geojson(args.output):
        count = hot_spot_files.write(args.output, records, geo=settings.geo)
        caveat = "" if settings.geo else ", in the input's own coordinates, which a viewer may take for degrees"
        console.note(f"wrote {count:,} {pluralize('hot spot', count)} to {args.output}{caveat}")
    elif args.output:
        record_files.write_records(args.output, records)
        _note_written(len(lines), args.output)
    if args.json:
        _print_lines(lines)
    elif not args.output:
        encoding = sys.stdout.encoding or "utf-8"
        text = render(list(records), settings) if lines else "no results"
        print(text.encode(encoding, "backslashreplace").decode(encoding), flush=True)


def _note_written(count: int, path: str) -> None:
    console.note(f"wrote {count:,} {pluralize('result', count)} to {path}")


def _print_lines(lines: Sequence[str]) -> None:
    for start in range(0, len(lines), _LINES_PER_WRITE):
        print("\n".join(lines[start : start + _LINES_PER_WRITE]), flush=True)


def _warn_if_imprecise(results: Reports, settings: Settings, args: argparse.Namespace) -> None:
    """Warns if an interval is wider than epsilon, and says what would narrow it."""
    imprecise = [result for result in results.singles if not result.precise]
    if not imprecise:
        return
    remedy = "run `stats` on the points, or save sketches with a larger --max-bytes"
    if "one_pass" in args:  # the command reads points, not saved sketches
        remedy = "leave out --one-pass, or raise --max-bytes" if args.one_pass else "raise --max-bytes"
    methods = {method for result in imprecise for method in result.methods()}
    if needed := max(result.record().get("max_bytes_needed", 0) for result in imprecise):
        remedy = f"{remedy} ({needed >> 20}MiB should be enough for the diversity index)"
    elif "bracket" in methods:
        remedy = f"one pass can only bracket the diversity index of these points; {remedy}"
    elif methods <= {"codes", "reservoir"}:  # which name a budget if the diversity index is too wide
        remedy = f"the diversity index is within that, but a moment is not; {remedy}"
    elif methods <= {"cells", "exact"}:
        remedy = "all the data fits, and what is left is the grid's own error; gk_beam.exact has none"
    where = _in_so_many(len(imprecise), results)
    console.warn(f"{where}an interval is wider than the {100 * settings.epsilon:g}% aimed for: {remedy}")


def _in_so_many(count: int, results: Reports) -> str:
    return "" if len(results) == 1 else f"in {count:,} of {len(results):,} results "
