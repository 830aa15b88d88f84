"""CSV, TSV and columns parted by whitespace. Arrow parses them, a block of whole records at a time."""

import functools
import math
import re
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
from numpy.typing import NDArray

from gk_beam.files.formats.source import FormatOptions, Request, Source, Span, map_ahead
from gk_beam.files.formats.text import decoding, dialect, mending, quoting, scanners
from gk_beam.tables import copies
from gk_beam.tables.table import Block, Kind
from gk_beam.tables.values import numbers

_HEAD_LINES = 30  # a head with fewer lines than this is too short to judge by
_TOTALS = re.compile(rb'[,;|\t]*"?(?:grand )?(?:totals?|sum)\b', re.IGNORECASE)
_TOTALS_TOLERANCE = 1e-3  # a spreadsheet adds the numbers before it rounds them for saving


@dataclass(frozen=True, kw_only=True)
class Delimited(Source):
    text: decoding.Text
    separator: str
    start: int
    least: int  # fields; a row may leave out the cells after these
    spare: tuple[int, ...]  # columns that the header lacks, and that must be empty
    trusts_quotes: bool = False

    def spans(self, target_bytes: int) -> list[Span]:
        return self.text.spans(self.size, target_bytes)

    def read(self, span: Span, request: Request) -> Iterator[Block]:
        edges = b" \t" if self.separator == dialect.WHITESPACE else self.separator.encode()
        boundary = functools.partial(quoting.safe_boundary, separator=edges)
        blocks = self.text.blocks(self.text.settled(span, self.start, decoding.MAX_LINE_BYTES, boundary), self._cut)
        return map_ahead(lambda block: self._block(*block, request.kinds), blocks, request.threads)

    def _cut(self, data: bytes, is_last: bool) -> tuple[bytes, bytes]:
        if self.separator == dialect.WHITESPACE:
            data = _squeeze(data, is_last)
        return quoting.cut_records(data, is_last, self.separator.encode())

    def _block(self, data: bytes, stored_bytes: int, kinds: Mapping[int, Kind]) -> Block:
        data, legacy = decoding.valid_utf8(data)
        notes = [decoding.LEGACY_NOTE] if legacy else []
        if b'"' in data and not self.trusts_quotes:
            data, found = mending.free_rows(data, self.separator, self.columns)
            notes += found
        kinds = dict.fromkeys(self.spare, Kind.OTHER) | dict(kinds)
        table = self._parse_clean(data, kinds)
        malformed: dict[int, str] = {}
        if table is None:
            data = self._without_blank_rows(data)
            table, malformed = self._parse_text(data, list(kinds))
        arrays = {position: table[str(position)].combine_chunks() for position in kinds}
        overlong = (pc.not_equal(pc.utf8_trim_whitespace(arrays[i]), "").fill_null(False) for i in self.spare)
        wrong = [*malformed, *(row for rows in overlong for row in np.flatnonzero(rows).tolist())]
        faults = dict.fromkeys(wrong, f"does not have {len(self.columns) - len(self.spare)} fields")
        last = data[decoding.line_start(data, len(data) - 2) :]
        if table.num_rows > 1 and _TOTALS.match(last) and self._ends_in_sums(arrays, kinds):
            faults[table.num_rows - 1] = "is a row of totals"

        def whole() -> pa.Table:
            names = [column.name or str(i + 1) for i, column in enumerate(self.columns)]
            return self._parse_text(data, list(range(len(self.columns))))[0].rename_columns(names)

        def copy() -> pa.Table:
            real = [i for i in range(len(self.columns)) if i not in self.spare]
            columns = [self.columns[i] for i in real]
            marks = [(column.decimal if column.kind is Kind.NUMBER else None) or "." for column in columns]
            return copies.of_text(whole().select(real), marks)

        def rows(indices: NDArray[np.intp]) -> list[Any]:
            found = whole().take(indices).to_pylist()
            return [malformed.get(index, row) for index, row in zip(indices.tolist(), found, strict=True)]

        return Block(table.num_rows, arrays.__getitem__, rows, stored_bytes, faults=faults, notes=notes, table=copy)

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
        mended: dict[int, str] = {}

        def keep(row: Any) -> str:
            # A last line with no end may have been cut in the middle of a number.
            least = len(self.columns) if data.endswith(row.text.encode()) else self.least
            if (
                fitted := mending.refit(row.text, row.actual_columns, self.separator, len(self.columns), least)
            ) is None:
                malformed[row.number - 1] = row.text
            else:
                mended[row.number - 1] = fitted
            return "skip"

        types = dict.fromkeys(positions, pa.string())
        table = self._parse(data, types, ".", keep)
        if malformed or mended:
            apart = np.zeros(table.num_rows + len(malformed) + len(mended), bool)
            apart[[*malformed, *mended]] = True
            order, absent = np.cumsum(~apart) - 1, apart.copy()
            if mended:
                order[list(mended)], absent[list(mended)] = table.num_rows + np.arange(len(mended)), False
                lines = "\n".join(row or '""' for row in mended.values())
                table = pa.concat_tables([table, self._parse(lines.encode(), types, ".", None)])
            table = table.take(pa.array(order, mask=absent))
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


def inspect(text: decoding.Text, size: int, options: FormatOptions, hints: Collection[str], *, xyz: bool) -> Delimited:
    head = text.head(_HEAD_LINES + options.skip_lines, dialect.LEAST_ROWS + options.skip_lines)
    found = dialect.sniff(head, text.name, options, hints)
    columns, default = scanners.axes(found, head, certain=xyz)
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
        least=found.least,
        spare=found.spare,
    )
