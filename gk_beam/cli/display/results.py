"""Printing or writing a command's results."""

from __future__ import annotations

import argparse
import json
import sys
from collections.abc import Sequence
from typing import TYPE_CHECKING

from gk_beam.cli.display import console, table
from gk_beam.files.output import record_files

if TYPE_CHECKING:
    from gk_beam.jobs.answers import Result
    from gk_beam.sketches.settings import Settings


def deliver(results: list[Result], settings: Settings, args: argparse.Namespace) -> int:
    """Prints or writes the results, and returns the exit status."""
    _warn_if_imprecise(results, settings, args)
    results.sort(key=lambda result: (result.label.order(), result.statistics["sigma"]))
    found = [result.label.fields() | result.statistics for result in results]
    if args.output:
        record_files.write_records(args.output, found)
        console.note(f"wrote {len(found):,} result{'s' * (len(found) != 1)} to {args.output}")
    if args.json:
        sys.stdout.writelines(json.dumps(record) + "\n" for record in found)
    elif not args.output:
        encoding = sys.stdout.encoding or "utf-8"
        print(table.render(found, settings).encode(encoding, "backslashreplace").decode(encoding))
    sys.stdout.flush()
    refusal = next((refusal for result in results for refusal in result.refusals), None)
    if refusal:
        console.note(f"error: {refusal}")
    return int(refusal is not None)


def _warn_if_imprecise(results: Sequence[Result], settings: Settings, args: argparse.Namespace) -> None:
    wide = [result for result in results if not result.precise]
    if not wide:
        return
    remedy = "run `stats` on the points, or save sketches with a larger --max-bytes"
    if "one_pass" in args:
        remedy = "leave out --one-pass, or raise --max-bytes" if args.one_pass else "raise --max-bytes"
    methods = {method for result in wide for method in result.methods}
    if "bracket" in methods:
        remedy = f"one pass can only bracket the diversity index in this many dimensions; {remedy}"
    elif methods <= {"cells", "exact"}:
        remedy = "all the data fits, and what is left is the grid's own error; gk_beam.exact has none"
    which = "an interval is" if len(results) == 1 else f"in {len(wide):,} of {len(results):,} results an interval is"
    console.warn(f"{which} wider than the {100 * settings.epsilon:g}% aimed for: {remedy}")
