"""Reads Parquet and GeoParquet."""

import contextlib
import functools
import itertools
import json
import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from gk_beam.files import storage
from gk_beam.files.formats import compression
from gk_beam.files.formats.binary.rebatching import rebatch
from gk_beam.files.formats.source import BLOCK_BYTES, BLOCK_ROWS, ColumnHints, FileSource, OffsetRange, ScanOptions
from gk_beam.tables.adapters import arrow
from gk_beam.tables.adapters.geoarrow import GeometryMetadata
from gk_beam.tables.table import SAMPLE_ROWS, Block, check_width
from gk_beam.tables.values import inference, numbers, unreadable_vectors
from gk_beam.tables.values.crs import Crs

MAGIC, SUFFIXES = b"PAR1", (".parquet", ".geoparquet")
# Without a buffer Arrow loads a row group's whole column, which may be gigabytes. Each remote read is a request.
_BUFFER_BYTES, _REMOTE_BUFFER_BYTES, _SAMPLE_BUFFER_BYTES = 1 << 20, 8 << 20, 1 << 15
_SMALL_BYTES = 1 << 20  # a file up to this size is sampled without first asking its footer
_WHOLE_ROWS = 1 << 10  # decoded at a time: 100 MB if each is a book's chapter
_UNWRITABLE_ANNOTATION = re.compile(r"field_id=\S+ (.+) \((Interval|Variant|Enum|BSON|Time(?=\(isAdjustedToUTC=true))")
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
        buffer_bytes = _BUFFER_BYTES if storage.is_local(self.path) else remote_buffer_bytes
        with _open(self.path, buffer_bytes, _choose_int96_unit(self) if scan.whole_rows else "us") as file:
            groups, rows = range(file.num_row_groups)[offsets.start : offsets.stop], self.block_rows(positions)
            batch_rows = min(rows, _rows_that_fit(file, groups, None if scan.whole_rows else names))
            batches = file.iter_batches(batch_rows, groups, names, use_threads=scan.threads > 1) if groups else ()
            native_geometry = _geometry_columns(file) if scan.whole_rows else {}
            for batch in rebatch(batches, rows):
                stored_bytes = self.size * batch.num_rows // max(file.metadata.num_rows, 1)
                block = arrow.make_block(batch, self.columns, stored_bytes)
                yield replace(block, table=functools.partial(_to_table, batch, native_geometry))

    def describe_encoding(self) -> "ParquetEncoding":
        """Reads the footer for what a writer must know beyond the Arrow schema."""
        with _open(self.path) as file:
            types = [(leaf.physical_type, leaf.logical_type.type) for leaf in _leaves(file)]
            codec = file.metadata.row_group(0).column(0).compression.replace("UNCOMPRESSED", "NONE")
            has_arrow_schema = b"ARROW:schema" in (file.metadata.metadata or {})
            annotations = [] if has_arrow_schema else _UNWRITABLE_ANNOTATION.findall(str(file.schema))
        options = {
            "compression": codec if codec in ("NONE", "GZIP", "BROTLI", "LZ4", "ZSTD") else "SNAPPY",
            "use_deprecated_int96_timestamps": ("INT96", "NONE") in types and ("INT64", "TIMESTAMP") not in types,
        }
        return ParquetEncoding(options, dict(annotations))


class ParquetEncoding(NamedTuple):
    """How a Parquet file stores its columns."""

    writer_options: dict[str, Any]  # with which `ParquetWriter` stores them alike
    unwritable: dict[str, str]  # the logical types that Arrow cannot write back, by field name


class NativeGeometry(pa.ExtensionType):  # type: ignore[misc]
    """GeoArrow's type for WKB, which Arrow writes as Parquet's own GEOMETRY or GEOGRAPHY type."""

    def __init__(self, storage_type: pa.DataType, serialized: bytes) -> None:
        self._serialized = serialized
        super().__init__(storage_type, "geoarrow.wkb")

    def __arrow_ext_serialize__(self) -> bytes:
        return self._serialized

    @classmethod
    def __arrow_ext_deserialize__(cls, storage_type: pa.DataType, serialized: bytes) -> "NativeGeometry":
        return cls(storage_type, serialized)


def _to_table(batch: pa.RecordBatch, native_geometry: dict[str, dict[str, Any]]) -> pa.Table:
    """Returns a batch for copying. Arrow reads native geometry as plain bytes, so here it gets its type back."""
    table = pa.table(batch)
    for i, field in enumerate(table.schema):
        if field.name in native_geometry and numbers.is_binary(field.type):
            arrow_type = NativeGeometry(field.type, json.dumps(native_geometry[field.name]).encode())
            column = pa.ExtensionArray.from_storage(arrow_type, batch.column(i))
            table = table.set_column(i, pa.field(field.name, arrow_type, field.nullable), column)
    return table


def _leaves(file: pq.ParquetFile) -> list[pq.ColumnSchema]:
    return list(map(file.schema.column, range(file.metadata.num_columns)))


def _rows_that_fit(file: pq.ParquetFile, groups: range, names: list[str] | None) -> int:
    """Returns how many rows to decode at once, so that text and lists in these columns, or in all, fit a block.

    The footer has only encoded sizes, and a dictionary makes long text look short. So where whole rows are read, few
    are decoded at a time, and `rebatch` joins them by their true size.
    """
    prefixes = tuple(f"{name}." for name in names) if names else ""
    leaves = [(i, leaf) for i, leaf in enumerate(_leaves(file)) if f"{leaf.path}.".startswith(prefixes)]
    varying = [i for i, leaf in leaves if leaf.physical_type == "BYTE_ARRAY" or leaf.max_repetition_level]
    rows = _WHOLE_ROWS if varying and names is None else BLOCK_ROWS
    for group in map(file.metadata.row_group, groups if varying else ()):
        size = sum(group.column(i).total_uncompressed_size for i in varying)
        rows = min(rows, max(BLOCK_BYTES * group.num_rows // (size + 1), 1)) if group.num_rows else rows
    return rows


@contextlib.contextmanager
def _open(path: str, buffer_bytes: int = _SAMPLE_BUFFER_BYTES, int96_unit: str = "us") -> Iterator[pq.ParquetFile]:
    """Opens a Parquet file. A local one is opened natively, which needs neither the GIL nor a copy."""
    with compression.open_decompressed(path) as (stream, stored), contextlib.ExitStack() as stack:
        native = stream is stored and storage.is_local(path)
        file = stack.enter_context(pa.OSFile(path)) if native else stream
        yield pq.ParquetFile(file, buffer_size=buffer_bytes, pre_buffer=False, coerce_int96_timestamp_unit=int96_unit)


@functools.lru_cache(maxsize=1)  # a file's splits are read one after another
def _choose_int96_unit(source: Parquet) -> str:
    """Returns the unit in which to copy INT96 timestamps, as Spark and Hive write them.

    In nanoseconds, which is Arrow's default, a date such as 9999-12-31 silently wraps around. So that unit is taken
    only if some value has digits which microseconds would lose.
    """
    with _open(source.path) as coarse:
        names = [leaf.path for leaf in _leaves(coarse) if leaf.physical_type == "INT96" and leaf.path == leaf.name]
        for name in names:
            with _open(source.path, _BUFFER_BYTES, "ns") as fine:
                for micros, nanos in zip(*(file.iter_batches(columns=[name]) for file in (coarse, fine)), strict=True):
                    if not nanos[0].equals(micros[0].cast(nanos[0].type, safe=False)):
                        return "ns"
    return "us"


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
        declared = {name: GeometryMetadata("wkb", Crs.of(geo["crs"])) for name, geo in _geometry_columns(file).items()}
        text_columns, widths = _read_statistics(file) if size > _SMALL_BYTES else (set(), {})

        def sample(column: arrow.Path, arrow_type: pa.DataType) -> Any:
            is_text_or_bytes = numbers.is_text_or_binary(arrow_type)
            dotted = ".".join(column)
            is_words = dotted in text_columns and not unreadable_vectors.is_vector_name(dotted)
            if is_text_or_bytes and (is_words or not hints.may_be_coordinates(dotted)):
                return ()
            batches = file.iter_batches(inference.SAMPLE_VALUES, columns=[column[0]], use_threads=False)
            return itertools.islice(batches, SAMPLE_ROWS // inference.SAMPLE_VALUES) if is_text_or_bytes else batches

        return Parquet(path=path, name=name, size=size, **arrow.describe(schema, sample, widths, declared))


def _geometry_columns(file: pq.ParquetFile) -> dict[str, dict[str, Any]]:
    """Returns the columns that have Parquet's own GEOMETRY or GEOGRAPHY type, each with its GeoArrow metadata."""
    columns = {}
    for leaf in _leaves(file):
        if leaf.physical_type == "BYTE_ARRAY" and str(leaf.logical_type).startswith(("Geometry", "Geography")):
            annotation = json.loads(leaf.logical_type.to_json())
            crs = annotation.get("crs") or "OGC:CRS84"
            if isinstance(crs, str) and crs.startswith("projjson:"):
                crs = (file.metadata.metadata or {}).get(crs.partition(":")[2].encode(), crs.encode()).decode()
            columns[leaf.path] = {"crs": crs} | ({"edges": "spherical"} if annotation["Type"] == "Geography" else {})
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
            if chunk.statistics and chunk.statistics.null_count:  # a null list counts as one value
                continue
            widths[(path.partition(".")[0],)] = chunk.num_values // group.num_rows
    return text_columns, {path: width for path, width in widths.items() if width > 1}  # nulls alone would give 1
