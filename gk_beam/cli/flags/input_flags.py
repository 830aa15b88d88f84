"""The flags that say which files to read and how, and the `Dataset` and `JobOptions` that are built from them."""

from __future__ import annotations

import argparse
import dataclasses
from typing import TYPE_CHECKING

from gk_beam.cli.display import console, progress
from gk_beam.cli.flags import sketch_flags, values
from gk_beam.errors import InputError

if TYPE_CHECKING:
    from gk_beam.files.dataset import Dataset
    from gk_beam.jobs.batch import JobOptions

_NAMED_SEPARATORS = {"tab": "\t", "\\t": "\t", "space": " ", "whitespace": " "}
_MAX_FILE_NOTES = 5  # a thousand files of one kind would each have the same note


def add_arguments(parser: argparse.ArgumentParser, *, key: bool = True, files: bool = True) -> None:
    """Adds the input files, and the flags for their columns and format. `key` and `files` can leave those two out."""
    if files:
        parser.add_argument("files", nargs="+", metavar="FILE", help="the files of points: paths, globs or folders")
    sketch_flags.add_column_arguments(parser, key=key)
    group = parser.add_argument_group("file format (detected unless given)")
    help_text = "parquet, arrow, avro, npy, npz, csv, xyz, jsonl, json, xlsx, las, gpkg, shp, gpx or kml"
    group.add_argument("--format", metavar="F", help=help_text)
    group.add_argument("--encoding", metavar="NAME", help="the encoding of text, such as cp1251 or shift_jis")
    group.add_argument("--separator", metavar="CHAR", help="what separates fields: a character, `tab` or `space`")
    group.add_argument("--decimal", metavar="MARK", help="the decimal mark: . or ,")
    group.add_argument("--header", action=argparse.BooleanOptionalAction, help="whether the first row holds names")
    help_text = "`strict`: a quoted field may span lines; or `stray`: every line is a row"
    group.add_argument("--quotes", metavar="Q", help=help_text)
    group.add_argument("--skip-lines", type=int, default=0, metavar="N", help="lines to ignore above a table")
    group.add_argument("--sheet", metavar="NAME", help="the sheet of a workbook, by name or by number from 1")
    group.add_argument("--orient", metavar="O", help="what the outer keys of nested JSON are: `columns` or `index`")
    group.add_argument("--layer", metavar="NAME", help="the layer of a map file, by name or by number from 1")
    help_text = "whether a file of one column of numbers is a single point"
    group.add_argument("--vector-per-file", action=argparse.BooleanOptionalAction, help=help_text)


def add_reject_arguments(parser: argparse.ArgumentParser) -> None:
    """Adds --rejected and --strict, which say what to do with a row that cannot be used."""
    group = parser.add_argument_group("unusable rows (skipped and counted by default)").add_mutually_exclusive_group()
    group.add_argument("--rejected", type=values.table_path, metavar="PATH", help="list them, with reasons, in PATH")
    group.add_argument("--strict", action="store_true", help="fail at the first one")


def dataset_from(args: argparse.Namespace, *, time: str | None = None, ids: tuple[str, ...] = ()) -> Dataset:
    """Inspects the input files, and tells the user whatever had to be guessed about them.

    `time` names the column of times, and `ids` the columns that identify a row.
    """
    from gk_beam.cli.display import column_advice

    dataset = _open_files(args.files, args, ids, time=time)
    column_advice.advise(dataset, args)
    return dataset


def reference_from(
    dataset: Dataset,
    files: list[str],
    args: argparse.Namespace,
    ids: tuple[str, ...] = (),
    *,
    allow_empty: bool = False,
) -> Dataset:
    """Inspects a second set of files, whose points are to be compared with those of `dataset`."""
    return _open_files(files, args, ids, like=dataset, allow_empty=allow_empty)


def _open_files(
    files: list[str],
    args: argparse.Namespace,
    ids: tuple[str, ...],
    *,
    time: str | None = None,
    like: Dataset | None = None,
    allow_empty: bool = False,
) -> Dataset:
    """Inspects files, lines their columns up with those of `like`, and notes what was guessed of their format."""
    from gk_beam.files.dataset import open_dataset
    from gk_beam.files.formats.source import FormatOptions
    from gk_beam.tables.selection import Selection
    from gk_beam.tables.text_models import TextModel

    time_format = getattr(args, "time_format", None)
    keys, prefer = getattr(args, "key", ()), getattr(args, "prefer", None) or getattr(args, "prefer_lowest", None)
    if args.model and args.text is None:
        raise InputError("--model needs --text, the column to embed")
    columns, model = (args.columns, None) if args.text is None else ((args.text,), TextModel(args.model))
    degrees = getattr(args, "degrees", False)
    selection = Selection(columns, args.geo, args.weight, keys, time, time_format, ids, degrees, prefer, model)
    flags = {field.name: getattr(args, field.name) for field in dataclasses.fields(FormatOptions)}
    flags["separator"] = _NAMED_SEPARATORS.get(args.separator, args.separator)
    options = FormatOptions(**flags)
    normalize = getattr(args, "normalize", False)
    dataset = open_dataset(files, selection, options, normalize=normalize, like=like, allow_empty=allow_empty)
    for warning in dataset.warnings:
        console.warn(warning)
    notes = [f"{binding.source.name} {note}" for binding in dataset.bindings for note in binding.source.notes]
    notes += [f"{name} has no rows" for name in dataset.empty]
    for note in notes[:_MAX_FILE_NOTES]:
        console.note(note)
    if len(notes) > _MAX_FILE_NOTES:
        console.note(f"and {len(notes) - _MAX_FILE_NOTES:,} more notes about files")
    return dataset


def row_heading(args: argparse.Namespace) -> str:
    """Returns what names a row in the examples that a command prints."""
    return ", ".join(args.id) or args.text or "file:row"


def job_options_from(dataset: Dataset, args: argparse.Namespace, beam_args: list[str]) -> JobOptions:
    """Returns the options of a batch job that sends its notes, warnings and progress to the terminal."""
    from gk_beam.cli.display import column_advice
    from gk_beam.jobs.batch import JobOptions

    check = column_advice.deferred_check(dataset, args)
    return JobOptions(beam_args, args.strict, args.rejected, console.note, console.warn, progress.show_progress, check)
