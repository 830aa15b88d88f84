"""Reads one JSON document with an array of rows in it, such as GeoJSON, a row at a time and in bounded memory."""

import codecs
import contextlib
import functools
import json
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import islice
from typing import Any, NamedTuple

import pyarrow as pa

from gk_beam.errors import InputError
from gk_beam.files.formats.source import ColumnHints, FileSource, FormatOptions, OffsetRange, ScanOptions
from gk_beam.files.formats.text import decoding, json_depth, pandas_json
from gk_beam.tables.adapters import records
from gk_beam.tables.table import SAMPLE_ROWS, Block
from gk_beam.tables.values import geometry
from gk_beam.tables.values.crs import Crs

_BLOCK_CHARACTERS = 4 << 20  # as Python objects these take about ten times as much
_BLOCK_ROWS = 1 << 17
_SAMPLE_CHARACTERS = 1 << 20  # bounds what planning reads where rows are long
MAX_OBJECT_BYTES = 256 << 20  # of an object that is a whole table, which has to be held whole
_TAIL_BYTES = 1 << 12  # in which a crs that follows the features is looked for
_LATE_CRS = re.compile(r'\][^\[\]]*?"crs"\s*:\s*')
_GAP = re.compile(r"(?:[\s\ufeff]|(?://|```)[^\r\n]*)*")
_ROWS_FOLLOW = re.compile(r"\[\s*[\[{]")
_LOOK_AHEAD = 1 << 12  # characters kept in the buffer, so that no number or comment is seen in part
_DECODER = json.JSONDecoder()


class _Scanner:
    """A streaming parser. It walks the outer arrays and objects itself, and gives each row to the json module.

    `orient` is called with an object that holds no array of rows, and tells whether and how it is a table.
    """

    def __init__(self, text: decoding.TextFile, orient: Callable[[dict[str, Any]], str | None]) -> None:
        self.header: dict[str, Any] = {}  # the fields beside an array of rows, so far
        self.rows_field: str | None = None  # the name of that array, whose place in `header` holds None
        self.top_level = ""  # the opening brackets of the first top-level value and of the latest one
        self.row_text: bytes | None = None  # the last row as it was written, unless it had to be assembled
        self.orient: str | None = None  # the orient of an object that is a whole table
        self._find_orient = orient
        self._limit = decoding.MAX_LINE_BYTES
        self._name = text.name
        self._chunks = text.chunks(OffsetRange(), decoding.HEAD_BYTES)
        self._decoder = codecs.getincrementaldecoder("utf-8")()
        self._buffer = ""
        self._position = 0
        self._value_text = b""
        self._line_number = 1  # the number of the line on which `_buffer` starts
        self.characters = 0  # in the values decoded so far
        self.stored_bytes = 0
        self.notes: list[str] = []

    def rows(self) -> Iterator[Any]:
        """Yields the rows of each top-level array or object."""
        while opener := self._peek():
            self.top_level = self.top_level[:1] + opener
            if opener == "[":
                yield from self._elements()
            elif opener == "{":
                yield from self._members(is_first=len(self.top_level) == 1)
            else:
                raise self._invalid("expecting an array or an object", self._position)

    def _elements(self) -> Iterator[Any]:
        """Yields the elements of the array that starts here."""
        self._expect("[")
        while self._peek() != "]":
            row, self.row_text = self._value(), self._value_text
            yield row
            if self._peek() != "]":
                self._expect(",")
        self._expect("]")

    def _members(self, is_first: bool) -> Iterator[Any]:
        """Yields the rows in an object's array of rows; or, if it has none, the object as a table or as one row."""
        self._expect("{")
        fields = self.header = {}
        rows_field, before = None, self.characters
        while self._peek() != "}":
            name = str(self._value())
            self._expect(":")
            is_labels = name in ("index", "columns") and ("columns" in fields or "name" in fields)
            is_array = self._peek() == "["
            is_nested = is_array and _ROWS_FOLLOW.match(self._buffer, self._position)
            if (is_array and name == "features") or (is_nested and name != "coordinates" and not is_labels):
                if rows_field is not None:
                    raise InputError(f"{self._name} has rows under both {rows_field!r} and {name!r}; keep one array")
                rows_field, columns, fields[name] = name, fields.get("columns"), None
                for row in self._elements():
                    named = isinstance(columns, list) and isinstance(row, list) and len(row) == len(columns)
                    self.row_text = None if named else self.row_text
                    yield dict(zip(map(str, columns), row, strict=True)) if named else row  # type: ignore[arg-type]
            else:
                self._limit = MAX_OBJECT_BYTES - (self.characters - before if rows_field is None else 0)
                fields[name] = self._value()
                self._limit = decoding.MAX_LINE_BYTES
            if self._peek() != "}":
                self._expect(",")
        self._expect("}")
        self.rows_field, self.row_text = rows_field, None
        if rows_field is None:
            self.orient = self._find_orient(fields) if is_first and not self._peek() else None
            yield from pandas_json.iter_rows(fields, self.orient) if self.orient else [fields]

    def _fill_buffer(self) -> bool:
        """Reads more text, and returns False at the end. It doubles the buffer, so a long value is parsed few times."""
        chunks = list(islice(self._chunks, 1 + (len(self._buffer) - self._position) // decoding.HEAD_BYTES))
        if not chunks:
            return False
        self._line_number += self._buffer.count("\n", 0, self._position)
        self._buffer = self._buffer[self._position :] + self._decode(b"".join(data for data, _ in chunks))
        self._position = 0
        self.stored_bytes += sum(stored for _, stored in chunks)
        return True

    def _decode(self, data: bytes) -> str:
        try:
            return self._decoder.decode(data)
        except UnicodeDecodeError:
            self._decoder.errors, self.notes = decoding.LEGACY_ERRORS, [decoding.LEGACY_NOTE]
            return self._decoder.decode(data)

    def _peek(self) -> str:
        """Skips whitespace and comments, and returns the next character, or "" at the end."""
        while True:
            gap = _GAP.match(self._buffer, self._position)
            assert gap is not None
            if len(self._buffer) - gap.end() >= _LOOK_AHEAD or not self._fill_buffer():
                self._position = gap.end()
                return self._buffer[self._position : self._position + 1]
            self._check_length(len(self._buffer) - self._position)

    def _expect(self, character: str) -> None:
        if self._peek() != character:
            raise self._invalid(f"expecting {character!r}", self._position)
        self._position += 1

    def _value(self) -> Any:
        """Decodes the value that starts here, and reads more text for as long as it may only be cut short."""
        while True:
            self._peek()
            try:
                value, end = _DECODER.raw_decode(self._buffer, self._position)
            except RecursionError:
                raise json_depth.depth_error(self._name) from None
            except json.JSONDecodeError as error:
                cut_short = error.msg.startswith("Unterminated") or len(self._buffer) - error.pos < _LOOK_AHEAD
                self._check_length(len(self._buffer) - self._position if cut_short else 0)
                if not (cut_short and self._fill_buffer()):
                    raise self._invalid(error.msg.lower().removesuffix(" at"), error.pos) from None
                continue
            except ValueError as error:  # a whole number of thousands of digits
                raise self._invalid(str(error).partition(":")[0].lower(), self._position) from None
            self._check_length(end - self._position)
            self._value_text = self._buffer[self._position : end].encode()
            json_depth.check_depth(self._value_text, self._name)
            self.characters += end - self._position
            self._position = end
            return value

    def _check_length(self, length: int) -> None:
        if length > self._limit + decoding.HEAD_BYTES:
            if self._limit == decoding.MAX_LINE_BYTES:
                raise InputError(f"{self._name} has a row longer than the limit of {self._limit >> 20} MiB")
            limit = MAX_OBJECT_BYTES >> 20
            raise InputError(f"{self._name} is one object past the limit of {limit} MiB; save it as JSON Lines")

    def _invalid(self, cause: str, position: int) -> InputError:
        line = self._line_number + self._buffer.count("\n", 0, position)
        return InputError(f"{self._name} is not valid JSON: {cause} on line {line}")


class Wrapper(NamedTuple):
    """The object around a document's array of rows."""

    members: dict[str, Any]  # in order, with None for the rows
    rows_field: str | None  # None if the document is the bare array
    rows: int = 0
    is_assembled: bool = False  # whether the rows are put together from parts, as in the layouts of pandas


@dataclass(frozen=True, kw_only=True)
class JsonDocument(FileSource):
    """A JSON document. It cannot be split."""

    text: decoding.TextFile
    orient: str | None
    crs: Crs | None

    def read(self, offsets: OffsetRange, scan: ScanOptions) -> Iterator[Block]:
        scanner = _Scanner(self.text, lambda _: self.orient)
        values: list[Any] = []
        texts: list[bytes] = []

        def block() -> Block:
            parsed = records.make_block(values, self.columns, scan.kinds, scanner.stored_bytes)
            return replace(parsed, notes=scanner.notes, table=functools.partial(self._table, values), stored=texts.copy)

        for value in scanner.rows():
            values.append(value)
            if scan.whole_rows:
                texts.append(scanner.row_text or json.dumps(value).encode())
            if len(values) >= _BLOCK_ROWS or (scanner.characters >= _BLOCK_CHARACTERS and not self.orient):
                yield block()
                values, texts, scanner.characters, scanner.stored_bytes = [], [], 0, 0
        crs = geometry.geojson_crs(scanner.header)
        if scan.geo and crs and crs != self.crs and not crs.in_degrees():
            raise InputError(f"{self.name} ends with the crs {crs}, which is not in degrees; give --columns geometry")
        if values:
            yield block()

    def wrapper(self) -> Wrapper | None:
        """Returns what surrounds the rows, or None if the file is a sequence of values. It reads the whole file."""
        scanner = _Scanner(self.text, lambda _: self.orient)
        count = as_written = 0
        for _ in scanner.rows():
            count, as_written = count + 1, as_written + (scanner.row_text is not None)
        if len(scanner.top_level) > 1 or (scanner.top_level == "{" and not (scanner.rows_field or self.orient)):
            return None
        return Wrapper(scanner.header if scanner.rows_field else {}, scanner.rows_field, count, as_written < count)

    def _table(self, values: list[Any]) -> pa.Table:
        """Returns rows for copying. A feature gets its collection's CRS, or alone it would be read as degrees."""
        if self.crs:
            values = [crs_member(self.crs) | value if records.is_feature(value) else value for value in values]
        return records.to_table(values)


def crs_member(crs: Crs) -> dict[str, Any]:
    """Returns the member by which a GeoJSON object names its coordinate system."""
    return {"crs": {"type": "name", "properties": {"name": crs.identifier()}}}


def _trailing_crs(text: decoding.TextFile, size: int) -> Crs | None:
    """Looks in the file's tail for a "crs" member that follows the features."""
    tail = text.window(max(size - _TAIL_BYTES, 0), _TAIL_BYTES).decode(errors="replace") if text.seekable else ""
    with contextlib.suppress(ValueError, RecursionError):
        if match := _LATE_CRS.search(tail):
            return geometry.geojson_crs({"crs": _DECODER.raw_decode(tail, match.end())[0]})
    return None


def inspect(text: decoding.TextFile, size: int, options: FormatOptions, hints: ColumnHints) -> JsonDocument:
    """Infers the columns and the coordinate system from the first rows."""
    scanner = _Scanner(text, lambda frame: pandas_json.detect_orient(frame, text.name, hints, options.orient))
    sample = []
    for row in islice(scanner.rows(), SAMPLE_ROWS):
        sample.append(row)
        if scanner.characters > _SAMPLE_CHARACTERS and not scanner.orient:
            break
    crs = geometry.geojson_crs(scanner.header)
    if crs is None and any(map(records.is_feature, sample)):
        crs = _trailing_crs(text, size)
    description = records.describe(sample, text.name, crs, pandas_json.index_fields(scanner.header, scanner.orient))
    notes: tuple[str, ...] = ()
    if scanner.orient in ("columns", "index", "lists") and not options.orient:
        outer = "rows" if scanner.orient == "index" else "columns"
        notes = (f"is one object whose fields were taken for {outer}; --orient overrides that",)
    return JsonDocument(**text.source_fields(size), orient=scanner.orient, crs=crs, notes=notes, **description)
