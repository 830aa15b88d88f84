"""Arrow's file format, which is also Feather's, and its stream format."""

import contextlib
import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import pyarrow as pa

from gk_beam.files import storage
from gk_beam.files.formats import unpacking
from gk_beam.files.formats.source import Request, Source, Span, Wanted
from gk_beam.tables.adapters import arrow
from gk_beam.tables.table import SAMPLE_ROWS, Block, check_width
from gk_beam.tables.values import numbers

FILE_MAGIC, STREAM_MAGIC = b"ARROW1", b"\xff\xff\xff\xff"
MAGIC, SUFFIXES = (FILE_MAGIC, STREAM_MAGIC), (".arrow", ".arrows", ".feather")
_MAPPED_BYTES = 64 << 20  # of a batch. Larger ones are mapped and not copied; a map of all would count as memory.


@dataclass(frozen=True, kw_only=True)
class ArrowIpc(Source):
    schema: pa.Schema
    batches: int | None  # unknown in a stream

    def spans(self, target_bytes: int) -> list[Span]:
        return self.even_spans(self.batches, target_bytes) if self.batches else [Span()]

    def stored_type(self, position: int) -> pa.DataType:
        return arrow.stored_type(self.schema, self.columns[position].path)

    def read(self, span: Span, request: Request) -> Iterator[Block]:
        positions = range(len(self.columns)) if request.whole_rows else request.kinds
        fields = sorted({self.schema.get_field_index(self.columns[i].path[0]) for i in positions})
        mapped = self.size > _MAPPED_BYTES * (self.batches or 1)
        with _open(self.path, fields, mapped=mapped) as reader:
            batches = _batches(reader, span)
            share = self.size // self.batches if self.batches else 0
            for table, count in _gathered(batches, step := self.block_rows(positions)):
                table.validate(full=True)  # Arrow's kernels trust offsets, and would read out of bounds
                for batch in table.combine_chunks().to_batches(step):
                    yield arrow.block(batch, self.columns, share * count * len(batch) // max(len(table), 1))


def _batches(reader: Any, span: Span) -> Iterator[pa.RecordBatch]:
    if isinstance(reader, pa.ipc.RecordBatchStreamReader):
        return (batch for batch in reader)
    return map(reader.get_batch, range(reader.num_record_batches)[span.start : span.stop])


def _gathered(batches: Iterator[pa.RecordBatch], rows: int) -> Iterator[tuple[pa.Table, int]]:
    """Writers often cut a thousand rows a batch, for which Beam's cost for an element would show."""
    held, count = [], 0
    for batch in batches:
        held.append(batch)
        if (count := count + len(batch)) >= rows // 2:
            yield pa.Table.from_batches(held), len(held)
            held, count = [], 0
    if count:
        yield pa.Table.from_batches(held), len(held)


@contextlib.contextmanager
def _open(path: str, fields: list[int] | None = None, *, mapped: bool = False) -> Iterator[Any]:
    with unpacking.open_plain(path) as (plain, stored), contextlib.ExitStack() as stack:
        with (
            unpacking.open_plain(path) if plain is not stored else contextlib.nullcontext((plain, stored)) as (again, _)
        ):
            is_file = again.read(len(FILE_MAGIC)) == FILE_MAGIC
        file: Any = plain
        if plain is stored:
            stored.seek(0)
            if storage.is_local(path):
                file = stack.enter_context(pa.memory_map(path) if mapped else pa.OSFile(path))
        options = pa.ipc.IpcReadOptions(included_fields=fields, use_threads=False)
        yield (pa.ipc.open_file if is_file else pa.ipc.open_stream)(file, options=options)


def inspect(path: str, name: str, size: int, wanted: Wanted) -> ArrowIpc:
    with _open(path) as reader:
        schema, batches = reader.schema, getattr(reader, "num_record_batches", None)
    check_width(name, len(schema))
    arrow.check_names(schema, name)

    def sample(column: arrow.Path, kind: pa.DataType) -> Iterator[pa.RecordBatch]:
        spelled = numbers.is_text(kind) or numbers.is_binary(kind)
        if not spelled or wanted.may_be_coordinates(".".join(column)):
            with _open(path, [schema.get_field_index(column[0])], mapped=True) as reader:
                for batch in itertools.islice(_batches(reader, Span()), 1 if spelled else None):
                    batch.validate()
                    batch[:SAMPLE_ROWS].validate(full=True)
                    yield batch[:SAMPLE_ROWS]

    found = {"columns": ()} if batches == 0 else arrow.describe(schema, sample)
    return ArrowIpc(path=path, name=name, size=size, schema=schema, batches=batches, **found)
