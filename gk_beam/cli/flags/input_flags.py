"""The flags that say which files to read and how, and the plan that follows from them."""

from __future__ import annotations

import argparse
from typing import TYPE_CHECKING

from gk_beam.cli.display import console, progress
from gk_beam.cli.flags import sketch_flags, values

if TYPE_CHECKING:
    from gk_beam.files.dataset import Dataset
    from gk_beam.files.formats.source import FormatOptions
    from gk_beam.jobs.batch import JobOptions
    from gk_beam.tables.selection import Selection

_SEPARATORS = {"tab": "\t", "\\t": "\t", "space": " ", "whitespace": " "}
_NOTES = 5  # about files; a thousand files of one kind would each say the same


def add_arguments(parser: argparse.ArgumentParser, *, key: bool = True, files: bool = True) -> None:
    if files:
        shown = "tables, arrays, maps or scans: paths, globs or folders"
        parser.add_argument("files", nargs="+", metavar="FILE", help=shown)
    sketch_flags.add_column_arguments(parser, key=key)
    group = parser.add_argument_group("file format (detected unless given)")
    group.add_argument("--format", metavar="F", help="parquet, arrow, npy, npz, csv, xyz, jsonl, json, xlsx or las")
    group.add_argument("--encoding", metavar="NAME", help="of text, such as cp1251 or shift_jis")
    group.add_argument("--separator", metavar="CHAR", help="between fields: a character, `tab` or `space`")
    group.add_argument("--decimal", metavar="MARK", help="the decimal mark: . or ,")
    group.add_argument("--header", action=argparse.BooleanOptionalAction, help="whether the first row holds names")
    group.add_argument("--skip-lines", type=int, default=0, metavar="N", help="lines to ignore above a table")
    group.add_argument("--sheet", metavar="NAME", help="of a workbook, by name or by number from 1")
    group.add_argument(
        "--orient", metavar="O", help="of a JSON object of objects: its fields are `columns`, or an `index`"
    )


def add_reject_arguments(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("unusable rows (skipped and counted by default)").add_mutually_exclusive_group()
    group.add_argument(
        "--rejected", type=values.table_path, metavar="PATH", help="keep them, with file, row and reason, in PATH"
    )
    group.add_argument("--strict", action="store_true", help="stop at the first")


def dataset_from(args: argparse.Namespace, *, time: str | None = None, ids: tuple[str, ...] = ()) -> Dataset:
    """Looks at the files, and tells the user whatever had to be guessed."""
    from gk_beam.cli.display import column_advice
    from gk_beam.files.dataset import open_dataset

    plan = open_dataset(args.files, *_choices(args, time, ids))
    _note_guesses(plan)
    column_advice.advise(plan, args)
    return plan


def reference_from(plan: Dataset, files: list[str], args: argparse.Namespace, ids: tuple[str, ...] = ()) -> Dataset:
    from gk_beam.files.dataset import open_reference

    reference = open_reference(plan, files, *_choices(args, None, ids))
    _note_guesses(reference)
    return reference


def _choices(args: argparse.Namespace, time: str | None, ids: tuple[str, ...]) -> tuple[Selection, FormatOptions]:
    from gk_beam.files.formats.source import FormatOptions
    from gk_beam.tables.selection import Selection

    key, time_format = getattr(args, "key", None), getattr(args, "time_format", None)
    separator = _SEPARATORS.get(args.separator, args.separator)
    return (
        Selection(args.columns, args.geo, args.weight, key, time, time_format, ids),
        FormatOptions(
            args.format, args.encoding, separator, args.decimal, args.header, args.skip_lines, args.sheet, args.orient
        ),
    )


def _note_guesses(plan: Dataset) -> None:
    notes = [f"{binding.source.name} {note}" for binding in plan.bindings for note in binding.source.notes]
    notes += [f"{name} has no rows" for name in plan.empty]
    for note in notes[:_NOTES]:
        console.note(note)
    if notes[_NOTES:]:
        console.note(f"and {len(notes) - _NOTES:,} more notes about files")


def job_options_from(plan: Dataset, args: argparse.Namespace, beam_args: list[str]) -> JobOptions:
    from gk_beam.cli.display import column_advice
    from gk_beam.jobs.batch import JobOptions

    sampled = column_advice.deferred(plan, args)
    return JobOptions(beam_args, args.strict, args.rejected, console.note, console.warn, progress.running, sampled)
