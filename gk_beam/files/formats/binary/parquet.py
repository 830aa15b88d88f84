"""Reads Parquet and GeoParquet."""

import contextlib
import itertools
import json
import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from gk_beam.files import storage
from gk_beam.files.formats import compression
from gk_beam.files.formats.source import ColumnHints, FileSource, OffsetRange, ScanOptions
from gk_beam.tables.adapters import arrow
from gk_beam.tables.adapters.geoarrow import GeometryMetadata
from gk_beam.tables.table import SAMPLE_ROWS, Block, check_width
from gk_beam.tables.values import inference, numbers
from gk_beam.tables.values.crs import WGS_84, Crs

MAGIC, SUFFIXES = b"PAR1", (".parquet", ".geoparquet")
# Without a buffer Arrow loads a row group's whole column, which may be gigabytes. Each remote read is a request.
_BUFFER_BYTES, _REMOTE_BUFFER_BYTES, _SAMPLE_BUFFER_BYTES = 1 << 20, 8 << 20, 1 << 15
_SMALL_BYTES = 1 << 20  # a file up to this size is sampled without first asking its footer
_WORDS = re.compile(r"[^\[({]*[^\W\da-fA-F][^\[({]*")  # has a word, and no bracket: no vector, hex or WKT


@dataclass(frozen=True, kw_only=True)
class Parquet(FileSource):
    """A Parquet file, split by row group."""

    def split_ranges(self, target_bytes: int) -> list[OffsetRange]:
        if self.size <= target_bytes:
            return [OffsetRange()]
        with _open(self.path) as file:
            rows = np.cumsum([file.metadata.row_group(i).num_rows for i in range(file.num_row_groups)])
        parts = -(-self.size // target_bytes)
        stops = np.searchsorted(rows, rows[-1] * np.arange(1, parts) / parts) + 1 if len(rows) else []
        edges = sorted({0, *map(int, stops), len(rows)})
        return [OffsetRange(*pair) for pair in itertools.pairwise(edges)] or [OffsetRange()]

    def stored_type(self, position: int) -> pa.DataType:
        with _open(self.path) as file:
            return arrow.stored_type(file.schema_arrow, self.columns[position].path)

    def read(self, offsets: OffsetRange, scan: ScanOptions) -> Iterator[Block]:
        positions = range(len(self.columns)) if scan.whole_rows else scan.kinds
        names = list(dict.fromkeys(self.columns[i].path[0] for i in positions))
        remote_buffer_bytes = max(_REMOTE_BUFFER_BYTES * 4 // max(len(positions), 4), _BUFFER_BYTES)
        with _open(self.path, _BUFFER_BYTES if storage.is_local(self.path) else remote_buffer_bytes) as file:
            groups, rows = range(file.num_row_groups)[offsets.start : offsets.stop], self.block_rows(positions)
            for batch in file.iter_batches(rows, groups, names, use_threads=scan.threads > 1) if groups else ():
                stored_bytes = self.size * batch.num_rows // max(file.metadata.num_rows, 1)
                yield arrow.make_block(batch, self.columns, stored_bytes)


@contextlib.contextmanager
def _open(path: str, buffer_bytes: int = _SAMPLE_BUFFER_BYTES) -> Iterator[pq.ParquetFile]:
    """Opens a Parquet file. A local one is opened natively, which needs neither the GIL nor a copy."""
    with compression.open_decompressed(path) as (stream, stored), contextlib.ExitStack() as stack:
        native = stream is stored and storage.is_local(path)
        file = stack.enter_context(pa.OSFile(path)) if native else stream
        yield pq.ParquetFile(file, buffer_size=buffer_bytes, pre_buffer=False)


def inspect(path: str, name: str, size: int, hints: ColumnHints) -> Parquet:
    """Reads the footer, and samples the columns whose type does not tell what they hold.

    A page of every column would be megabytes of a large file, so there the footer's statistics rule columns out first.
    """
    with _open(path) as file:
        check_width(name, file.metadata.num_columns)
        schema = file.schema_arrow
        arrow.check_names(schema, name)
        if not file.metadata.num_rows:
            return Parquet(path=path, name=name, size=size, columns=())
        declared = _geometry_columns(file)
        text_columns, widths = _read_statistics(file) if size > _SMALL_BYTES else (set(), {})

        def sample(column: arrow.Path, arrow_type: pa.DataType) -> Any:
            is_text_or_bytes = numbers.is_text(arrow_type) or numbers.is_binary(arrow_type)
            dotted = ".".join(column)
            if is_text_or_bytes and (dotted in text_columns or not hints.may_be_coordinates(dotted)):
                return ()
            batches = file.iter_batches(inference.SAMPLE_VALUES, columns=[column[0]], use_threads=False)
            return itertools.islice(batches, SAMPLE_ROWS // inference.SAMPLE_VALUES) if is_text_or_bytes else batches

        return Parquet(path=path, name=name, size=size, **arrow.describe(schema, sample, widths, declared))


def _geometry_columns(file: pq.ParquetFile) -> dict[str, GeometryMetadata]:
    """Returns the columns that have Parquet's own GEOMETRY or GEOGRAPHY type."""
    columns = {}
    for column in map(file.schema.column, range(file.metadata.num_columns)):
        if str(column.logical_type).startswith(("Geometry", "Geography")):
            crs = json.loads(column.logical_type.to_json()).get("crs")
            if isinstance(crs, str) and crs.startswith("projjson:"):
                crs = (file.metadata.metadata or {}).get(crs.partition(":")[2].encode(), crs.encode()).decode()
            columns[column.path] = GeometryMetadata("wkb", Crs.of(crs) or WGS_84)
    return columns


def _is_words(value: bytes) -> bool:
    """Returns whether a value is empty or ordinary words, and so is surely not a vector or geometry."""
    text = value.decode(errors="replace")
    return not text or bool(text.isprintable() and _WORDS.fullmatch(text[:200]) and not inference.looks_like_data(text))


def _read_statistics(file: pq.ParquetFile) -> tuple[set[str], dict[arrow.Path, int]]:
    """Returns the columns whose minimum and maximum are ordinary words, and the lengths of lists that look constant."""
    text_columns, widths = set(), {}
    first_groups = map(file.metadata.row_group, range(min(file.num_row_groups, 2)))
    group = max(first_groups, key=lambda row_group: row_group.num_rows)
    for chunk in map(group.column, range(group.num_columns)):
        path, statistics = chunk.path_in_schema, chunk.statistics if chunk.physical_type == "BYTE_ARRAY" else None
        if statistics and statistics.has_min_max:
            if _is_words(statistics.min_raw) and _is_words(statistics.max_raw):
                text_columns.add(path)
        elif path.count(".") == 2 and group.num_rows and not chunk.num_values % group.num_rows:
            widths[(path.partition(".")[0],)] = chunk.num_values // group.num_rows
    return text_columns, {path: width for path, width in widths.items() if width > 1}  # nulls alone would give 1
