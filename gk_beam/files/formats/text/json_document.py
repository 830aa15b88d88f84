"""One JSON document with an array of rows in it, as GeoJSON is. The rows are decoded one by one, in bounded memory."""

import codecs
import json
import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from typing import Any

from gk_beam.errors import InputError
from gk_beam.files.formats.source import Request, Source, Span
from gk_beam.files.formats.text import json_depth, streams
from gk_beam.tables.adapters import records
from gk_beam.tables.table import SAMPLE_ROWS, Block

_BLOCK_CHARACTERS = 4 << 20  # as Python objects these take about ten times as much
_GAP = re.compile(r"(?:[\s\ufeff]|(?://|```)[^\r\n]*)*")
_ROWS_FOLLOW = re.compile(r"\[\s*[\[{]")
_LOOK_AHEAD = 1 << 12  # characters that are surely in hand, so that no number or comment is seen in part
_DECODER = json.JSONDecoder()


class _Scanner:
    def __init__(self, text: streams.Text) -> None:
        self._name = text.name
        self._chunks = text.chunks(Span(), streams.HEAD_BYTES)
        self._decoder = codecs.getincrementaldecoder("utf-8")(streams.LENIENT)
        self._text = ""
        self._place = 0
        self._lines = 1  # the number of the line on which `_text` starts
        self.characters = 0  # in the values decoded so far
        self.stored_bytes = 0

    def rows(self) -> Iterator[Any]:
        while first := self._peek():
            if first == "[":
                yield from self._elements()
            elif first == "{":
                yield from self._members()
            else:
                raise self._invalid("expecting an array or an object", self._place)

    def _elements(self) -> Iterator[Any]:
        self._expect("[")
        while self._peek() != "]":
            yield self._value()
            if self._peek() != "]":
                self._expect(",")
        self._expect("]")

    def _members(self) -> Iterator[Any]:
        """The rows in an object's array of rows; or, if it has none, the object as a row."""
        self._expect("{")
        fields: dict[str, Any] = {}
        holder = None
        while self._peek() != "}":
            name = str(self._value())
            self._expect(":")
            is_array = self._peek() == "["
            if is_array and (name == "features" or (name != "coordinates" and self._rows_follow())):
                if holder is not None:
                    raise InputError(f"{self._name} has rows under both {holder!r} and {name!r}; keep one array")
                holder = name
                yield from self._elements()
            else:
                fields[name] = self._value()
            if self._peek() != "}":
                self._expect(",")
        self._expect("}")
        if holder is None:
            yield fields

    def _rows_follow(self) -> bool:
        return bool(_ROWS_FOLLOW.match(self._text, self._place))

    def _more(self) -> bool:
        chunk = next(self._chunks, None)
        if chunk is None:
            return False
        self._lines += self._text.count("\n", 0, self._place)
        self._text, self._place = self._text[self._place :] + self._decoder.decode(chunk[0]), 0
        self.stored_bytes += chunk[1]
        return True

    def _peek(self) -> str:
        """The next character that means something; empty at the end."""
        while True:
            gap = _GAP.match(self._text, self._place)
            assert gap is not None
            if len(self._text) - gap.end() >= _LOOK_AHEAD or not self._more():
                self._place = gap.end()
                return self._text[self._place : self._place + 1]
            self._check_length()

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
                self._check_length(cut_short)
                if not (cut_short and self._more()):
                    raise self._invalid(error.msg.lower().removesuffix(" at"), error.pos) from None
                continue
            json_depth.check_depth(self._text[self._place : end].encode(), self._name)
            self.characters += end - self._place
            self._place = end
            return value

    def _check_length(self, unfinished: bool = True) -> None:
        if unfinished and len(self._text) - self._place > streams.MAX_LINE_BYTES + streams.HEAD_BYTES:
            raise InputError(f"{self._name} has a row longer than the limit of {streams.MAX_LINE_BYTES >> 20} MiB")

    def _invalid(self, cause: str, place: int) -> InputError:
        line = self._lines + self._text.count("\n", 0, place)
        return InputError(f"{self._name} is not valid JSON: {cause} on line {line}")


@dataclass(frozen=True, kw_only=True)
class JsonDocument(Source):
    text: streams.Text

    def read(self, span: Span, request: Request) -> Iterator[Block]:
        scanner = _Scanner(self.text)
        values = []
        for value in scanner.rows():
            values.append(value)
            if scanner.characters >= _BLOCK_CHARACTERS:
                yield records.block(values, self.columns, request.kinds, scanner.stored_bytes)
                values, scanner.characters, scanner.stored_bytes = [], 0, 0
        if values:
            yield records.block(values, self.columns, request.kinds, scanner.stored_bytes)


def inspect(text: streams.Text, size: int) -> JsonDocument:
    sample = list(islice(_Scanner(text).rows(), SAMPLE_ROWS))
    return JsonDocument(path=text.path, name=text.name, size=size, text=text, **records.describe(sample))
