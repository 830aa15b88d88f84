"""CSV, TSV and columns parted by whitespace. Arrow parses them, a block of whole records at a time."""

import functools
import math
import re
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.csv
from numpy.typing import NDArray

from gk_beam.files.formats.source import FormatOptions, Request, Source, Span, map_ahead
from gk_beam.files.formats.text import dialect, quoting, streams
from gk_beam.tables import numbers
from gk_beam.tables.table import Block, Kind

_XYZ = ("x", "y", "z")
_HEAD_LINES = 30  # a head with fewer lines than this is too short to judge by
_TOTALS = re.compile(rb'"?(?:grand )?(?:totals?|sum)\b', re.IGNORECASE)
_TOTALS_TOLERANCE = 1e-3  # a spreadsheet adds the numbers before it rounds them for saving


@dataclass(frozen=True, kw_only=True)
class Delimited(Source):
    text: streams.Text
    separator: str
    start: int

    def spans(self, target_bytes: int) -> list[Span]:
        edges = b" \t" if self.separator == dialect.WHITESPACE else self.separator.encode()
        boundary = functools.partial(quoting.safe_boundary, separator=edges)
        return streams.byte_spans(self.text, self.start, self.size, target_bytes, boundary)

    def read(self, span: Span, request: Request) -> Iterator[Block]:
        blocks = self.text.blocks(Span(max(span.start, self.start), span.stop), self._cut)
        return map_ahead(lambda block: self._block(*block, request.kinds), blocks, request.threads)

    def _cut(self, data: bytes, is_last: bool) -> tuple[bytes, bytes]:
        if self.separator == dialect.WHITESPACE:
            data = _squeeze(data, is_last)
        return quoting.cut_records(data, is_last, self.separator.encode())

    def _block(self, data: bytes, stored_bytes: int, kinds: Mapping[int, Kind]) -> Block:
        data, legacy = streams.valid_utf8(data)
        table = self._parse_clean(data, kinds)
        malformed: dict[int, str] = {}
        if table is None:
            data = self._without_blank_rows(data)
            table, malformed = self._parse_text(data, list(kinds))
        arrays = {position: table[str(position)].combine_chunks() for position in kinds}
        faults = dict.fromkeys(malformed, f"does not have {len(self.columns)} fields")
        notes = [streams.LEGACY_NOTE] if legacy else []
        last = data[streams.line_start(data, len(data) - 2) :]
        if table.num_rows > 1 and _TOTALS.match(last) and self._ends_in_sums(arrays, kinds):
            faults[table.num_rows - 1] = "is a row of totals"

        def rows(indices: NDArray[np.intp]) -> list[Any]:
            whole, _ = self._parse_text(data, list(range(len(self.columns))))
            names = [column.name or str(i + 1) for i, column in enumerate(self.columns)]
            found = whole.take(indices).rename_columns(names).to_pylist()
            return [malformed.get(index, row) for index, row in zip(indices.tolist(), found, strict=True)]

        return Block(table.num_rows, arrays.__getitem__, rows, stored_bytes, faults=faults, notes=notes)

    def _parse_clean(self, data: bytes, kinds: Mapping[int, Kind]) -> pa.Table | None:
        """The fast way, in which Arrow converts the numbers. None if the block needs more care."""
        marks = {self.columns[i].decimal or "." for i, kind in kinds.items() if kind is Kind.NUMBER}
        if len(marks) > 1:
            return None
        types = {i: pa.float64() if kind is Kind.NUMBER else pa.string() for i, kind in kinds.items()}
        try:
            table = self._parse(data, types, marks.pop() if marks else ".", None)
        except pa.ArrowInvalid:
            return None
        full = any(pa.types.is_floating(column.type) and not column.null_count for column in table.columns)
        return table if full or len(self._without_blank_rows(data)) == len(data) else None

    def _parse_text(self, data: bytes, positions: list[int]) -> tuple[pa.Table, dict[int, str]]:
        """Columns as text, with nulls in place of the rows of the wrong width, and those rows by index."""
        malformed: dict[int, str] = {}

        def keep(row: Any) -> str:
            malformed[row.number - 1] = row.text
            return "skip"

        table = self._parse(data, dict.fromkeys(positions, pa.string()), ".", keep)
        if malformed:
            absent = np.zeros(table.num_rows + len(malformed), bool)
            absent[list(malformed)] = True
            table = table.take(pa.array(np.cumsum(~absent) - 1, mask=absent))
        return table, malformed

    def _parse(self, data: bytes, types: Mapping[int, pa.DataType], decimal: str, on_malformed: Any) -> pa.Table:
        data = data or b"\n"  # Arrow refuses an empty buffer
        return pyarrow.csv.read_csv(
            pa.BufferReader(data),
            pyarrow.csv.ReadOptions(
                column_names=[str(i) for i in range(len(self.columns))], use_threads=False, block_size=len(data) + 1
            ),
            pyarrow.csv.ParseOptions(
                delimiter=self.separator, newlines_in_values=b'"' in data, invalid_row_handler=on_malformed
            ),
            pyarrow.csv.ConvertOptions(
                column_types={str(i): kind for i, kind in types.items()},
                include_columns=[str(i) for i in types],
                decimal_point=decimal,
                check_utf8=False,
            ),
        )

    def _without_blank_rows(self, data: bytes) -> bytes:
        """Drops rows of nothing but spaces and separators, and the comments that columns of whitespace may have."""
        blank = rb'(?:[ \t\x1a%b]|"")+' % re.escape(self.separator.encode())
        if self.separator == dialect.WHITESPACE:
            blank += rb"|#[^\r\n]*"
        return re.sub(rb"([\r\n])(?:%b)(?![^\r\n])" % blank, rb"\1", b"\n" + data)[1:]

    def _ends_in_sums(self, arrays: Mapping[int, pa.Array], kinds: Mapping[int, Kind]) -> bool:
        """Tells a spreadsheet's row of totals from a row about something called Total."""
        for position in (position for position, kind in kinds.items() if kind is Kind.NUMBER):
            values = numbers.to_numbers(arrays[position], self.columns[position].decimal)
            if math.isclose(np.nansum(values[:-1]), values[-1], rel_tol=_TOTALS_TOLERANCE):
                return True
        return False


def _squeeze(data: bytes, is_last: bool) -> bytes:
    """One space between fields and none around them, which is all that Arrow can split on."""
    data = data.replace(b"\t", b" ")
    while b"  " in data:
        data = data.replace(b"  ", b" ")
    for end in (b"\n", b"\r") if b"\r" in data else (b"\n",):
        data = data.replace(end + b" ", end).replace(b" " + end, end)
    data = data.removeprefix(b" ")
    return data.removesuffix(b" ") if is_last else data


def inspect(text: streams.Text, size: int, options: FormatOptions, hints: Collection[str], *, xyz: bool) -> Delimited:
    length = streams.HEAD_BYTES
    head = text.window(0, length)
    if len(head) == length and max(head.count(b"\n"), head.count(b"\r")) < _HEAD_LINES + options.skip_lines:
        length = 2 * streams.MAX_LINE_BYTES
        head = text.window(0, length)
        text.check_lines(head)
    found = dialect.sniff(streams.cut_lines(head, len(head) < length)[0], options, hints)
    columns, default = found.columns, None
    if xyz:
        default = tuple(i for i, column in enumerate(columns) if column.kind is Kind.NUMBER)[: len(_XYZ)]
        if not found.named:
            renamed = dict(zip(default, _XYZ, strict=False))
            columns = tuple(replace(column, name=renamed.get(i, column.name)) for i, column in enumerate(columns))
    return Delimited(
        path=text.path,
        name=text.name,
        size=size,
        columns=columns,
        named=found.named,
        blank_is_null=True,
        default_columns=default,
        notes=found.notes,
        text=text,
        separator=found.separator,
        start=found.start,
    )
