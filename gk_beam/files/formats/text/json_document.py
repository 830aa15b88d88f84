"""One JSON document with an array of rows in it, as GeoJSON is. The rows are decoded one by one, in bounded memory."""

import codecs
import contextlib
import functools
import json
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import islice
from typing import Any

import pyarrow as pa

from gk_beam.errors import InputError
from gk_beam.files.formats.source import FormatOptions, Request, Source, Span, Wanted
from gk_beam.files.formats.text import decoding, frames, json_depth
from gk_beam.tables.adapters import records
from gk_beam.tables.table import SAMPLE_ROWS, Block
from gk_beam.tables.values import geometry
from gk_beam.tables.values.crs import Crs

_BLOCK_CHARACTERS = 4 << 20  # as Python objects these take about ten times as much
_BLOCK_ROWS = 1 << 17
_SAMPLE_CHARACTERS = 1 << 20  # bounds what planning reads where rows are long
MAX_FRAME_BYTES = 256 << 20  # of an object that is a whole table, which has to be held whole
_TAIL_BYTES = 1 << 12  # in which a crs that follows the features is looked for
_LATE_CRS = re.compile(r'\][^\[\]]*?"crs"\s*:\s*')
_GAP = re.compile(r"(?:[\s\ufeff]|(?://|```)[^\r\n]*)*")
_ROWS_FOLLOW = re.compile(r"\[\s*[\[{]")
_LOOK_AHEAD = 1 << 12  # characters that are surely in hand, so that no number or comment is seen in part
_DECODER = json.JSONDecoder()


class _Scanner:
    def __init__(self, text: decoding.Text, orient: Callable[[dict[str, Any]], str | None]) -> None:
        self.header: dict[str, Any] = {}  # the fields beside an array of rows, so far
        self.how: str | None = None  # the orient of an object that is a whole table
        self._orient = orient
        self._limit = decoding.MAX_LINE_BYTES
        self._name = text.name
        self._chunks = text.chunks(Span(), decoding.HEAD_BYTES)
        self._decoder = codecs.getincrementaldecoder("utf-8")()
        self._text = ""
        self._place = 0
        self._lines = 1  # the number of the line on which `_text` starts
        self.characters = 0  # in the values decoded so far
        self.stored_bytes = 0
        self.notes: list[str] = []

    def rows(self) -> Iterator[Any]:
        alone = True
        while first := self._peek():
            if first == "[":
                yield from self._elements()
            elif first == "{":
                yield from self._members(alone)
            else:
                raise self._invalid("expecting an array or an object", self._place)
            alone = False

    def _elements(self) -> Iterator[Any]:
        self._expect("[")
        while self._peek() != "]":
            yield self._value()
            if self._peek() != "]":
                self._expect(",")
        self._expect("]")

    def _members(self, first: bool) -> Iterator[Any]:
        """The rows in an object's array of rows; or, if it has none, the object as a table or as one row."""
        self._expect("{")
        fields = self.header = {}
        holder, before = None, self.characters
        while self._peek() != "}":
            name = str(self._value())
            self._expect(":")
            is_labels = name == "coordinates" or (
                name in ("index", "columns") and ("columns" in fields or "name" in fields)
            )
            if self._peek() == "[" and (name == "features" or (not is_labels and self._rows_follow())):
                if holder is not None:
                    raise InputError(f"{self._name} has rows under both {holder!r} and {name!r}; keep one array")
                holder, columns = name, fields.get("columns")
                for row in self._elements():
                    named = isinstance(columns, list) and isinstance(row, list) and len(row) == len(columns)
                    yield dict(zip(map(str, columns), row, strict=True)) if named else row  # type: ignore[arg-type]
            else:
                self._limit = MAX_FRAME_BYTES - (self.characters - before if holder is None else 0)
                fields[name] = self._value()
                self._limit = decoding.MAX_LINE_BYTES
            if self._peek() != "}":
                self._expect(",")
        self._expect("}")
        if holder is None:
            self.how = self._orient(fields) if first and not self._peek() else None
            yield from frames.rows(fields, self.how) if self.how else [fields]

    def _rows_follow(self) -> bool:
        return bool(_ROWS_FOLLOW.match(self._text, self._place))

    def _more(self) -> bool:
        # As much again as is held, so that a long value is not parsed over and over.
        chunks = list(islice(self._chunks, 1 + (len(self._text) - self._place) // decoding.HEAD_BYTES))
        if not chunks:
            return False
        self._lines += self._text.count("\n", 0, self._place)
        self._text, self._place = self._text[self._place :] + self._decode(b"".join(data for data, _ in chunks)), 0
        self.stored_bytes += sum(stored for _, stored in chunks)
        return True

    def _decode(self, data: bytes) -> str:
        try:
            return self._decoder.decode(data)
        except UnicodeDecodeError:
            self._decoder.errors, self.notes = decoding.LENIENT, [decoding.LEGACY_NOTE]
            return self._decoder.decode(data)

    def _peek(self) -> str:
        """The next character that means something; empty at the end."""
        while True:
            gap = _GAP.match(self._text, self._place)
            assert gap is not None
            if len(self._text) - gap.end() >= _LOOK_AHEAD or not self._more():
                self._place = gap.end()
                return self._text[self._place : self._place + 1]
            self._check_length(len(self._text) - self._place)

    def _expect(self, character: str) -> None:
        if self._peek() != character:
            raise self._invalid(f"expecting {character!r}", self._place)
        self._place += 1

    def _value(self) -> Any:
        while True:
            self._peek()
            try:
                value, end = _DECODER.raw_decode(self._text, self._place)
            except RecursionError:
                raise json_depth.too_deep(self._name) from None
            except json.JSONDecodeError as error:
                cut_short = error.msg.startswith("Unterminated") or len(self._text) - error.pos < _LOOK_AHEAD
                self._check_length(cut_short * (len(self._text) - self._place))
                if not (cut_short and self._more()):
                    raise self._invalid(error.msg.lower().removesuffix(" at"), error.pos) from None
                continue
            except ValueError as error:  # a whole number of thousands of digits
                raise self._invalid(str(error).partition(":")[0].lower(), self._place) from None
            self._check_length(end - self._place)
            json_depth.check_depth(self._text[self._place : end].encode(), self._name)
            self.characters += end - self._place
            self._place = end
            return value

    def _check_length(self, length: int) -> None:
        if length > self._limit + decoding.HEAD_BYTES:
            if self._limit == decoding.MAX_LINE_BYTES:
                raise InputError(f"{self._name} has a row longer than the limit of {self._limit >> 20} MiB")
            raise InputError(
                f"{self._name} is one object past the limit of {MAX_FRAME_BYTES >> 20} MiB; save it as JSON Lines"
            )

    def _invalid(self, cause: str, place: int) -> InputError:
        line = self._lines + self._text.count("\n", 0, place)
        return InputError(f"{self._name} is not valid JSON: {cause} on line {line}")


@dataclass(frozen=True, kw_only=True)
class JsonDocument(Source):
    text: decoding.Text
    orient: str | None
    crs: Crs | None

    def read(self, span: Span, request: Request) -> Iterator[Block]:
        scanner = _Scanner(self.text, lambda _: self.orient)
        values: list[Any] = []

        def block() -> Block:
            found = records.block(values, self.columns, request.kinds, scanner.stored_bytes)
            return replace(found, notes=scanner.notes, table=functools.partial(self._table, values))

        for value in scanner.rows():
            values.append(value)
            if len(values) >= _BLOCK_ROWS or (scanner.characters >= _BLOCK_CHARACTERS and not self.orient):
                yield block()
                values, scanner.characters, scanner.stored_bytes = [], 0, 0
        crs = geometry.geojson_crs(scanner.header)
        if request.geo and crs and crs != self.crs and not crs.in_degrees():
            raise InputError(f"{self.name} ends with the crs {crs}, which is not in degrees; give --columns geometry")
        if values:
            yield block()

    def _table(self, values: list[Any]) -> pa.Table:
        """Out of their collection, features would be taken for degrees unless each named its system."""
        if self.crs:
            crs = {"crs": {"type": "name", "properties": {"name": self.crs.definition}}}
            values = [crs | value if records.is_feature(value) else value for value in values]
        return records.table(values)


def _late_crs(text: decoding.Text, size: int) -> Crs | None:
    tail = text.window(max(size - _TAIL_BYTES, 0), _TAIL_BYTES).decode(errors="replace") if text.seekable else ""
    with contextlib.suppress(ValueError, RecursionError):
        if found := _LATE_CRS.search(tail):
            return geometry.geojson_crs({"crs": _DECODER.raw_decode(tail, found.end())[0]})
    return None


def inspect(text: decoding.Text, size: int, options: FormatOptions, wanted: Wanted) -> JsonDocument:
    scanner = _Scanner(text, lambda frame: frames.orient(frame, text.name, wanted, options.orient))
    sample = []
    for row in islice(scanner.rows(), SAMPLE_ROWS):
        sample.append(row)
        if scanner.characters > _SAMPLE_CHARACTERS and not scanner.how:
            break
    crs = geometry.geojson_crs(scanner.header)
    if crs is None and any(map(records.is_feature, sample)):
        crs = _late_crs(text, size)
    found = records.describe(sample, text.name, crs, frames.index_fields(scanner.header, scanner.how))
    notes: tuple[str, ...] = ()
    if scanner.how in ("columns", "index", "lists") and not options.orient:
        outer = "rows" if scanner.how == "index" else "columns"
        notes = (f"is one object whose fields were taken for {outer}; --orient overrides that",)
    return JsonDocument(
        path=text.path, name=text.name, size=size, text=text, orient=scanner.how, crs=crs, notes=notes, **found
    )
