"""Reads Arrow IPC: the file format, which is also Feather's, and the stream format."""

import contextlib
import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import pyarrow as pa

from gk_beam.files import storage
from gk_beam.files.formats import compression
from gk_beam.files.formats.binary.rebatching import rebatch
from gk_beam.files.formats.source import ColumnHints, FileSource, OffsetRange, ScanOptions
from gk_beam.tables.adapters import arrow
from gk_beam.tables.table import SAMPLE_ROWS, Block, check_width
from gk_beam.tables.values import numbers

FILE_MAGIC, STREAM_MAGIC = b"ARROW1", b"\xff\xff\xff\xff"
MAGIC, SUFFIXES = (FILE_MAGIC, STREAM_MAGIC), (".arrow", ".arrows", ".feather")
_MAPPED_BYTES = 64 << 20  # larger batches are mapped, not copied; mapping every file would count as memory


@dataclass(frozen=True, kw_only=True)
class ArrowIpc(FileSource):
    """An Arrow IPC file, split by record batch. A stream cannot be split."""

    schema: pa.Schema
    batches: int | None  # the number of record batches; unknown in a stream

    def split_ranges(self, target_bytes: int) -> list[OffsetRange]:
        return self.equal_ranges(self.batches, target_bytes) if self.batches else [OffsetRange()]

    def stored_type(self, position: int) -> pa.DataType:
        return arrow.stored_type(self.schema, self.columns[position].path)

    def read(self, offsets: OffsetRange, scan: ScanOptions) -> Iterator[Block]:
        positions = range(len(self.columns)) if scan.whole_rows else scan.kinds
        fields = sorted({self.schema.get_field_index(self.columns[i].path[0]) for i in positions})
        mapped = self.size > _MAPPED_BYTES * (self.batches or 1)
        with _open(self.path, fields, mapped=mapped) as reader:
            unreported_bytes = 0

            def validated(batch: pa.RecordBatch) -> pa.RecordBatch:
                nonlocal unreported_bytes
                unreported_bytes += self.size // self.batches if self.batches else 0
                batch.validate(full=True)  # Arrow's kernels trust offsets, and would read out of bounds
                return batch

            for batch in rebatch(map(validated, _read_batches(reader, offsets)), self.block_rows(positions)):
                yield arrow.make_block(batch, self.columns, unreported_bytes)
                unreported_bytes = 0


def _read_batches(reader: Any, offsets: OffsetRange) -> Iterator[pa.RecordBatch]:
    if isinstance(reader, pa.ipc.RecordBatchStreamReader):
        return (batch for batch in reader)
    return map(reader.get_batch, range(reader.num_record_batches)[offsets.start : offsets.stop])


@contextlib.contextmanager
def _open(path: str, fields: list[int] | None = None, *, mapped: bool = False) -> Iterator[Any]:
    """Opens a reader of the given fields, for either format. A local file is opened natively, or mapped.

    A compressed file is opened a second time to read its magic, as its stream may not be able to seek back.
    """
    with compression.open_decompressed(path) as (stream, stored), contextlib.ExitStack() as stack:
        peek = stream if stream is stored else stack.enter_context(compression.open_decompressed(path))[0]
        is_file = peek.read(len(FILE_MAGIC)) == FILE_MAGIC
        file: Any = stream
        if stream is stored:
            stored.seek(0)
            if storage.is_local(path):
                file = stack.enter_context(pa.memory_map(path) if mapped else pa.OSFile(path))
        options = pa.ipc.IpcReadOptions(included_fields=fields, use_threads=False)
        yield (pa.ipc.open_file if is_file else pa.ipc.open_stream)(file, options=options)


def inspect(path: str, name: str, size: int, hints: ColumnHints) -> ArrowIpc:
    """Reads the schema, and samples the columns whose type does not tell what they hold."""
    with _open(path) as reader:
        schema, batches = reader.schema, getattr(reader, "num_record_batches", None)
    check_width(name, len(schema))
    arrow.check_names(schema, name)

    def sample(column: arrow.Path, arrow_type: pa.DataType) -> Iterator[pa.RecordBatch]:
        is_text_or_bytes = numbers.is_text_or_binary(arrow_type)
        if not is_text_or_bytes or hints.may_be_coordinates(".".join(column)):
            with _open(path, [schema.get_field_index(column[0])], mapped=True) as reader:
                for batch in itertools.islice(_read_batches(reader, OffsetRange()), 1 if is_text_or_bytes else None):
                    batch.validate()
                    batch[:SAMPLE_ROWS].validate(full=True)
                    yield batch[:SAMPLE_ROWS]

    description = {"columns": ()} if batches == 0 else arrow.describe(schema, sample)
    return ArrowIpc(path=path, name=name, size=size, schema=schema, batches=batches, **description)
