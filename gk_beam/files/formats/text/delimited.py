"""Reads CSV, TSV and columns separated by whitespace. Arrow parses them, a block of whole records at a time."""

import itertools
import math
import re
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray
from pyarrow import csv

from gk_beam.files.formats.source import FormatOptions, OffsetRange, ScanOptions, map_ahead
from gk_beam.files.formats.text import decoding, dialect, point_clouds, quoting, row_repair
from gk_beam.tables import text_columns
from gk_beam.tables.table import Block, ColumnKind
from gk_beam.tables.values import numbers

_HEAD_LINES = 30  # a head with fewer lines than this is too short to judge by
_TOTALS = re.compile(rb'[,;|\t]*"?(?:grand )?(?:totals?|sum)\b', re.IGNORECASE)
_QUOTED_OR_SPACES = re.compile(rb'(?<!\S)("[^"\r\n]*(?:""[^"\r\n]*)*")(?!\S)|[ \t]+')
_TOTALS_TOLERANCE = 1e-3  # a spreadsheet adds the numbers before it rounds them for saving


@dataclass(frozen=True, kw_only=True)
class Delimited(decoding.LineSource):
    """A file of delimited text, split by byte range. `Dialect` describes the fields that come from it."""

    separator: str
    start: int
    min_fields: int
    unnamed: tuple[int, ...]
    line_end: bytes  # that of the first line
    padded: bool  # whether a space follows each separator, as in the header "x, y"
    quotes: str | None  # as in `FormatOptions`

    def read(self, offsets: OffsetRange, scan: ScanOptions) -> Iterator[Block]:
        blocks = self.text.blocks(self.text.align(offsets, self.start, decoding.MAX_LINE_BYTES, self._align), self._cut)
        return map_ahead(lambda block: self._block(block, scan.kinds), blocks, scan.threads)

    def _align(self, window: bytes) -> int | None:
        """Returns the first offset in a window at which a record surely starts."""
        if self.quotes == "stray":
            return decoding.next_line(window, 0)
        separators = b" \t" if self.separator == dialect.WHITESPACE else self.separator.encode()
        return quoting.safe_boundary(window, separators)

    def _cut(self, data: bytes, is_last: bool) -> tuple[bytes, bytes]:
        """Divides data into whole records, with their spacing and quoting made regular, and the rest as it was."""
        spaced = _collapse_spaces(data, is_last) if self.separator == dialect.WHITESPACE else data
        if self.quotes == "stray":
            records, rest = decoding.cut_lines(spaced, is_last)
            records = quoting.repair_lines(records, self.separator.encode())
        else:
            records, rest = quoting.cut_records(spaced, is_last, self.separator.encode())
        if self.separator == dialect.WHITESPACE and not is_last:
            rest = _last_lines(data, len(decoding.line_ends(rest)))
        return records, rest

    def _block(self, text: decoding.TextBlock, kinds: Mapping[int, ColumnKind]) -> Block:
        """Parses whole records. A row of the wrong width, or of totals, keeps its place and gets a parse error."""
        data, notes = decoding.to_valid_utf8(text.records)
        if b'"' in data and self.quotes is None:
            data, repair_notes = row_repair.repair_stray_quotes(data, self.separator, self.columns)
            notes += repair_notes
        kinds = dict.fromkeys(self.unnamed, ColumnKind.OTHER) | dict(kinds)
        table = self._parse_clean(data, kinds)
        malformed: dict[int, str] = {}
        if table is None:
            data = self._without_blank_rows(data)
            table, malformed = self._parse_text(data, list(kinds))
        arrays = {position: table[str(position)].combine_chunks() for position in kinds}
        overlong = (pc.not_equal(pc.utf8_trim_whitespace(arrays[i]), "").fill_null(False) for i in self.unnamed)
        bad_rows = [*malformed, *(row for rows in overlong for row in np.flatnonzero(rows).tolist())]
        errors = dict.fromkeys(bad_rows, f"does not have {len(self.columns) - len(self.unnamed)} fields")
        last_line = data[decoding.line_start(data, len(data) - 2) :]
        if table.num_rows > 1 and _TOTALS.match(last_line) and self._ends_in_sums(arrays, kinds):
            errors[table.num_rows - 1] = "is a row of totals"

        def parse_all_columns() -> pa.Table:
            names = [column.name or str(i + 1) for i, column in enumerate(self.columns)]
            return self._parse_text(data, list(range(len(self.columns))))[0].rename_columns(names)

        def as_table() -> pa.Table:
            return self._tag_columns(parse_all_columns(), kinds)

        def stored() -> list[bytes]:
            records = quoting.original_records(data, text.original, self.line_end)
            if len(records) != len(table):
                raise RuntimeError(f"{len(records):,} lines of {self.name} were parsed as {len(table):,} rows")
            return records

        def rows(indices: NDArray[np.intp]) -> list[Any]:
            parsed = parse_all_columns().take(indices).to_pylist()
            return [malformed.get(index, row) for index, row in zip(indices.tolist(), parsed, strict=True)]

        return Block(len(table), arrays.__getitem__, rows, text.stored_bytes, as_table, None, errors, notes, stored)

    def _tag_columns(self, table: pa.Table, kinds: Mapping[int, ColumnKind]) -> pa.Table:
        """Returns a table of text for copying, without the empty column that a separator at each line's end makes."""
        if self.padded:
            table = pa.table([pc.utf8_ltrim(column, " ") for column in table.columns], table.column_names)
        positions = [i for i in range(len(self.columns)) if i not in self.unnamed]
        positions = [i for i in positions if self.columns[i].name or pc.any(pc.not_equal(table[i], "")).as_py()]
        columns = [self.columns[i] for i in positions]
        are_numbers = [kinds.get(i) is ColumnKind.NUMBER for i in positions]
        # Unless a column is known to hold numbers, it has the decimal mark of those that are: "1,2" may be a list.
        known = next(filter(None, (column.decimal for column in itertools.compress(columns, are_numbers))), None)
        own_marks = (column.decimal if column.kind is ColumnKind.NUMBER else None for column in columns)
        marks = [
            (own if is_number else known or own) or "." for own, is_number in zip(own_marks, are_numbers, strict=True)
        ]
        table = table.select(positions).rename_columns([column.name for column in columns])
        return text_columns.from_csv_text(table, marks, are_numbers)

    def _parse_clean(self, data: bytes, kinds: Mapping[int, ColumnKind]) -> pa.Table | None:
        """Parses the quick way, in which Arrow converts the numbers. Returns None if the block needs more care."""
        decimal_marks = {self.columns[i].decimal or "." for i, kind in kinds.items() if kind is ColumnKind.NUMBER}
        if len(decimal_marks) > 1:
            return None
        types = {i: pa.float64() if kind is ColumnKind.NUMBER else pa.string() for i, kind in kinds.items()}
        try:
            table = self._parse(data, types, decimal_marks.pop() if decimal_marks else ".", None)
        except pa.ArrowInvalid:
            return None
        has_no_blank_row = any(pa.types.is_floating(column.type) and not column.null_count for column in table.columns)
        return table if has_no_blank_row or len(self._without_blank_rows(data)) == len(data) else None

    def _parse_text(self, data: bytes, positions: list[int]) -> tuple[pa.Table, dict[int, str]]:
        """Parses columns as text. Returns them, with nulls for rows of the wrong width, and those rows' text by index.

        A row that only lacks empty fields at its end is repaired. A last line with no line end is not, since it may
        have been cut in the middle of a number.
        """
        malformed: dict[int, str] = {}
        repaired: dict[int, str] = {}

        def set_aside(row: Any) -> str:
            min_fields = len(self.columns) if data.endswith(row.text.encode()) else self.min_fields
            fitted = row_repair.fit_width(row.text, row.actual_columns, self.separator, len(self.columns), min_fields)
            if fitted is None:
                malformed[row.number - 1] = row.text
            else:
                repaired[row.number - 1] = fitted
            return "skip"

        types = dict.fromkeys(positions, pa.string())
        table = self._parse(data, types, ".", set_aside)
        if malformed or repaired:
            is_skipped = np.zeros(table.num_rows + len(malformed) + len(repaired), bool)
            is_skipped[[*malformed, *repaired]] = True
            order, absent = np.cumsum(~is_skipped) - 1, is_skipped.copy()
            if repaired:
                order[list(repaired)] = table.num_rows + np.arange(len(repaired))
                absent[list(repaired)] = False
                lines = "\n".join(row or '""' for row in repaired.values())
                table = pa.concat_tables([table, self._parse(lines.encode(), types, ".", None)])
            table = table.take(pa.array(order, mask=absent))
        return table, malformed

    def _parse(self, data: bytes, types: Mapping[int, pa.DataType], decimal: str, on_bad_row: Any) -> pa.Table:
        """Calls Arrow's parser for the columns in `types`. They are named by position, from "0"."""
        data = data or b"\n"  # Arrow refuses an empty buffer
        names = [str(i) for i in range(len(self.columns))]
        read_options = csv.ReadOptions(column_names=names, use_threads=False, block_size=len(data) + 1)
        parse_options = csv.ParseOptions(
            delimiter=self.separator, newlines_in_values=b'"' in data, invalid_row_handler=on_bad_row
        )
        column_types = {str(i): arrow_type for i, arrow_type in types.items()}
        convert_options = csv.ConvertOptions(
            column_types=column_types, include_columns=list(column_types), decimal_point=decimal, check_utf8=False
        )
        return csv.read_csv(pa.BufferReader(data), read_options, parse_options, convert_options)

    def _without_blank_rows(self, data: bytes) -> bytes:
        """Drops rows of nothing but spaces and separators, and the comments that columns of whitespace may have."""
        blank = rb'(?:[ \t\x1a%b]|"")+' % re.escape(self.separator.encode())
        if self.separator == dialect.WHITESPACE:
            blank += rb"|#[^\r\n]*"
        quotes = quoting.find_quotes(data)

        def replacement(line: re.Match[bytes]) -> bytes:
            is_in_quoted_field = np.searchsorted(quotes, line.start()) % 2
            return line[0] if is_in_quoted_field else line[1]

        return re.sub(rb"([\r\n])(?:%b)(?![^\r\n])" % blank, replacement, b"\n" + data)[1:]

    def _ends_in_sums(self, arrays: Mapping[int, pa.Array], kinds: Mapping[int, ColumnKind]) -> bool:
        """Returns whether the last row holds a column's sum, unlike a row about something that is called Total."""
        for position in (position for position, kind in kinds.items() if kind is ColumnKind.NUMBER):
            values = numbers.to_numbers(arrays[position], self.columns[position].decimal)
            if math.isclose(np.nansum(values[:-1]), values[-1], rel_tol=_TOTALS_TOLERANCE):
                return True
        return False


def _last_lines(data: bytes, line_ends: int) -> bytes:
    """Returns the longest end of the data that starts a line and has only this many line ends."""
    if not line_ends:  # the usual case, which needs no search of the whole data
        return data[decoding.line_start(data, len(data)) :]
    return data[np.r_[-1, decoding.line_ends(data)][-1 - line_ends] + 1 :]


def _collapse_spaces(data: bytes, is_last: bool) -> bytes:
    """Leaves one space between fields and none around them, which is all that Arrow can split on."""
    if b'"' in data and (b"\t" in data or b"  " in data):
        data = _QUOTED_OR_SPACES.sub(lambda match: match[1] or b" ", data)
    else:
        data = data.replace(b"\t", b" ")
        while b"  " in data:
            data = data.replace(b"  ", b" ")
    for end in (b"\n", b"\r") if b"\r" in data else (b"\n",):
        data = data.replace(end + b" ", end).replace(b" " + end, end)
    data = data.removeprefix(b" ")
    return data.removesuffix(b" ") if is_last else data


def inspect(
    text: decoding.TextFile, size: int, options: FormatOptions, hints: Collection[str], *, xyz: bool
) -> Delimited:
    """Sniffs the dialect from the first lines. `xyz` says that the name or --format marks a point cloud."""
    head = text.head(_HEAD_LINES + options.skip_lines, dialect.MIN_ROWS + options.skip_lines)
    sniffed = dialect.sniff(head, text.name, options, hints)
    columns, default = point_clouds.find_axes(sniffed, head, certain=xyz)
    layout = {name: value for name, value in vars(sniffed).items() if name not in ("columns", "sample")}
    line_end = re.search(rb"\r\n?|\n", head)
    layout |= {"line_end": line_end[0] if line_end else b"\n", "quotes": options.quotes}
    header, mark = (head[: sniffed.start].splitlines() or [b""])[-1], sniffed.separator.encode()
    layout["padded"] = sniffed.named and header.count(mark) == header.count(mark + b" ") > 0
    return Delimited(**text.source_fields(size), **layout, columns=columns, default_columns=default, blank_is_null=True)
