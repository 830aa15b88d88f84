"""Excel workbooks, by python-calamine. A sheet is read as the CSV that it would make, with its titles and totals."""

import contextlib
import csv
import functools
import io
import re
import zipfile
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any, BinaryIO

from gk_beam.errors import InputError, require
from gk_beam.files import storage
from gk_beam.files.formats.source import FormatOptions, Source, Wanted
from gk_beam.files.formats.text import decoding, delimited
from gk_beam.tables import names
from gk_beam.tables.table import Kind

MAX_BYTES = 512 << 20  # unpacked; a sheet is held whole, in about as much memory
MAX_CELLS = 50_000_000  # from A1 to the furthest row and column, since empty ones take memory too
_CELL = re.compile(rb"""<(?:\w+:)?(?:c|row) [^>]*?\br=["']([A-Za-z]*)([0-9]+)""")


@dataclass(frozen=True)
class _Sheet(decoding.Text):
    sheet: str
    held: bytes | None = field(default=None, repr=False)  # only while the file is inspected

    @contextlib.contextmanager
    def open(self) -> Iterator[tuple[BinaryIO, BinaryIO]]:
        data = self.held
        if data is None:
            with _open(self.path) as book:
                data = _as_csv(book, self.sheet)
        yield (file := io.BytesIO(data)), file


@contextlib.contextmanager
def _open(path: str) -> Iterator[Any]:
    calamine = require("python_calamine", "excel", "a workbook")
    with storage.open_file(path) as file:
        try:
            yield calamine.CalamineWorkbook.from_filelike(file)
        except (InputError, KeyboardInterrupt, SystemExit, GeneratorExit):
            raise
        except BaseException as error:  # a panic in the parser is not an Exception
            raise InputError(f"it is damaged, or not a workbook: {error}") from error


def _as_csv(book: Any, sheet: str) -> bytes:
    text = io.StringIO()
    rows = book.get_sheet_by_name(sheet).to_python(skip_empty_area=False)
    # Every number is a float there, but a key of 7 is not "7.0".
    csv.writer(text).writerows(
        [int(x) if type(x) is float and x.is_integer() and abs(x) < 2**63 else x for x in row] for row in rows
    )
    return text.getvalue().encode(errors="backslashreplace")


def _check_size(archive: zipfile.ZipFile) -> None:
    """Calamine ends the process if it cannot have the memory."""
    if (unpacked := sum(member.file_size for member in archive.infolist())) > MAX_BYTES:
        raise InputError(
            f"it unpacks to {unpacked >> 20:,} MiB, past a workbook's limit of {MAX_BYTES >> 20} MiB; save it as CSV"
        )
    for member in archive.infolist():
        width = height = 1
        data = archive.read(member)  # which also proves its declared size
        for found in _CELL.finditer(data) if b"sheetData" in data else ():
            width, height = max(width, _column_number(found[1])), max(height, int(found[2][:12]))
        if width * height > MAX_CELLS:
            raise InputError(
                f"a sheet spans {height:,} rows and {width:,} columns, past the limit of {MAX_CELLS:,} cells; "
                "delete its stray cells, or save it as CSV"
            )


@functools.lru_cache(maxsize=1 << 14)
def _column_number(letters: bytes) -> int:
    return functools.reduce(lambda number, letter: 26 * number + letter - ord("A") + 1, letters.upper()[:8], 0)


def inspect(
    archive: zipfile.ZipFile, path: str, name: str, size: int, options: FormatOptions, wanted: Wanted
) -> Source:
    _check_size(archive)
    found = {}
    with _open(path) as book:
        known = list(book.sheet_names)
        visible = [
            each.name
            for each in book.sheets_metadata
            if str(each.visible).endswith(".Visible") and str(each.typ).endswith("WorkSheet")
        ]
        if options.sheet is not None:
            try:
                visible = [known[names.find_columns([options.sheet], known, name)[0]]]
            except InputError:
                raise InputError(
                    f"{name} has no sheet {options.sheet!r}; its sheets are {names.format_names(known)}"
                ) from None
        held = {sheet: _as_csv(book, sheet) for sheet in visible}
    for sheet, data in held.items():
        text = _Sheet(path, name, "utf-8", True, sheet, data)
        source = delimited.inspect(text, len(data), replace(options, separator=","), wanted.names, xyz=False)
        found[sheet] = replace(source, text=replace(text, held=None), trusts_quotes=True)
    # A sheet of notes, or one without the columns that were asked for, is not the table.
    tables = {sheet: source for sheet, source in found.items() if _is_table(source, wanted)}
    tables = tables or dict([(sheet, source) for sheet, source in found.items() if source.columns][:1])
    if len(tables) > 1:
        raise InputError(
            f"{name} has tables on several sheets ({names.format_names(list(tables))}); choose one with --sheet"
        )
    if not tables:
        raise InputError(f"no usable row: {name} has no sheet with rows; its sheets are {names.format_names(known)}")
    ((sheet, source),) = tables.items()
    return replace(source, notes=(*source.notes, f"was read from its sheet {sheet!r}")) if len(known) > 1 else source


def _is_table(source: Source, wanted: Wanted) -> bool:
    if named := [name for name in wanted.coordinates if not name.isdecimal()]:
        return set(map(names.fold, named)) <= set(map(names.fold, source.names))
    return any(column.kind is not Kind.OTHER for column in source.columns)
