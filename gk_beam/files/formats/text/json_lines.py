"""Reads JSON Lines. Arrow parses a block of regular objects, and Python parses any other block line by line."""

import codecs
import json
from collections.abc import Iterator, Mapping
from itertools import islice
from typing import Any

import pyarrow as pa
import pyarrow.json

from gk_beam.files.formats.source import OffsetRange, ScanOptions, map_ahead
from gk_beam.files.formats.text import decoding, json_depth
from gk_beam.tables.adapters import records
from gk_beam.tables.adapters.records import MalformedLine
from gk_beam.tables.table import SAMPLE_ROWS, Block, ColumnKind

_TYPES = {ColumnKind.NUMBER: pa.float64(), ColumnKind.VECTOR: pa.list_(pa.float64()), ColumnKind.OTHER: pa.string()}
_NOT_ROWS = (b"//", b"#", b"```")  # comments
_RECORD_SEPARATOR = b"\x1e"  # starts each line of a GeoJSON text sequence


class JsonLines(decoding.LineSource):
    """A JSON Lines file, split by byte range."""

    def read(self, offsets: OffsetRange, scan: ScanOptions) -> Iterator[Block]:
        offsets = self.text.align(offsets, 0, 0, lambda window: decoding.next_line(window, 0))
        blocks = self.text.blocks(offsets, decoding.cut_lines)
        return map_ahead(lambda block: self._block(block.records, block.stored_bytes, scan.kinds), blocks, scan.threads)

    def _block(self, data: bytes, stored_bytes: int, kinds: Mapping[int, ColumnKind]) -> Block:
        data, notes = decoding.to_valid_utf8(data.removeprefix(codecs.BOM_UTF8))
        arrays = self._parse_regular(data, kinds)
        if arrays is None:
            block = records.make_block(list(parse_lines(data, self.name)), self.columns, kinds, stored_bytes)
        else:

            def rows(indices: Any) -> list[Any]:
                lines = data.strip().splitlines()
                return [_parse_line(lines[i], self.name) for i in indices]

            block = Block(len(next(iter(arrays.values()))), arrays.__getitem__, rows, stored_bytes)
            block.table = lambda: records.to_table(list(parse_lines(data, self.name)))
        block.notes = notes
        block.stored = lambda: [line.removesuffix(b",") for line in _row_lines(data)]
        return block

    def _parse_regular(self, data: bytes, kinds: Mapping[int, ColumnKind]) -> dict[int, pa.Array] | None:
        """Parses a block with Arrow, or returns None unless each line is an object with flat fields of the right types.

        Keys and times are often integers, which Arrow will not read as text, so that type is tried first. A null is
        trusted only if every line has the field's name, since Arrow does not match one in another letter case.
        """
        data = data.strip()
        lines = data.count(b"\n") + 1
        nested = any(len(self.columns[i].path) > 1 or kind is ColumnKind.GEOMETRY for i, kind in kinds.items())
        if nested or data.count(b"\n{") + data.startswith(b"{") != lines:
            return None
        if json_depth.bracket_depth(data) > json_depth.MAX_DEPTH:
            return None
        types = {i: _TYPES[kind] for i, kind in kinds.items()}
        text_columns = [i for i, kind in kinds.items() if kind is ColumnKind.OTHER]
        integer_types = {i: pa.int64() for i in text_columns if self.columns[i].kind is ColumnKind.NUMBER}
        read_options = pyarrow.json.ReadOptions(use_threads=False, block_size=len(data) + 1)
        for attempt in [types | integer_types, types] if integer_types else [types]:
            schema = pa.schema([(self.columns[i].path[0], kind) for i, kind in attempt.items()])
            parse_options = pyarrow.json.ParseOptions(explicit_schema=schema, unexpected_field_behavior="ignore")
            try:
                table = pyarrow.json.read_json(pa.BufferReader(data), read_options, parse_options)
            except pa.ArrowInvalid:
                continue
            arrays = {i: table[self.columns[i].path[0]].combine_chunks() for i in kinds}
            nulls_are_real = all(
                not array.null_count or data.count(json.dumps(self.columns[i].path[0]).encode()) >= lines
                for i, array in arrays.items()
            )
            return arrays if table.num_rows == lines and nulls_are_real else None
        return None


def _parse_line(line: bytes, name: str) -> Any:
    """Parses one line, or wraps it as `MalformedLine`."""
    json_depth.check_depth(line, name)
    text = line.decode(errors=decoding.LEGACY_ERRORS)
    try:
        return json.loads(text.removesuffix(","))
    except (ValueError, RecursionError):
        return MalformedLine(text)


def _row_lines(data: bytes) -> Iterator[bytes]:
    """Yields each line that is not blank or a comment."""
    for line in data.removeprefix(codecs.BOM_UTF8).splitlines():
        if (line := line.strip().lstrip(_RECORD_SEPARATOR)) and not line.startswith(_NOT_ROWS):
            yield line


def parse_lines(data: bytes, name: str) -> Iterator[Any]:
    """Yields the value of each line that is a row."""
    return (_parse_line(line, name) for line in _row_lines(data))


def inspect(text: decoding.TextFile, size: int) -> JsonLines:
    """Infers the columns from the first lines."""
    sample = list(islice(parse_lines(text.head(SAMPLE_ROWS, 2), text.name), SAMPLE_ROWS))
    return JsonLines(**text.source_fields(size), **records.describe(sample, text.name))
