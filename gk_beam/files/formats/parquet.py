"""Parquet, split by row group."""

import contextlib
import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
from numpy.typing import NDArray

from gk_beam.errors import InputError
from gk_beam.files import storage
from gk_beam.files.formats.source import (
    BLOCK_BYTES,
    BLOCK_ROWS,
    SAMPLE_ROWS,
    Block,
    Column,
    Kind,
    Request,
    Source,
    Span,
    commonest,
)
from gk_beam.files.formats.text import streams
from gk_beam.tables import numbers

MAGIC = b"PAR1"
_BUFFER_BYTES = 1 << 20  # without a buffer Arrow loads a row group's whole column, which may be gigabytes
_VALUE_BYTES = 8


@dataclass(frozen=True, kw_only=True)
class Parquet(Source):
    fields: tuple[tuple[str, ...], ...]  # each column's path through nested structs

    def spans(self, target_bytes: int) -> list[Span]:
        if self.size <= target_bytes:
            return [Span()]
        with _open(self.path) as file:
            rows = np.cumsum([file.metadata.row_group(i).num_rows for i in range(file.num_row_groups)])
        parts = -(-self.size // target_bytes)
        stops = np.searchsorted(rows, rows[-1] * np.arange(1, parts) / parts) + 1 if len(rows) else []
        edges = sorted({0, *map(int, stops), len(rows)})
        return [Span(*pair) for pair in itertools.pairwise(edges)] or [Span()]

    def stored_type(self, position: int) -> pa.DataType:
        with _open(self.path) as file:
            kind = dict(_leaves(file.schema_arrow))[self.fields[position]]
        return pa.string() if numbers.is_text(kind) else kind

    def read(self, span: Span, request: Request) -> Iterator[Block]:
        positions = range(len(self.columns)) if request.whole_rows else request.kinds
        row_bytes = _VALUE_BYTES * sum(self.columns[i].width for i in positions)
        names = list(dict.fromkeys(self.fields[i][0] for i in positions))
        with _open(self.path) as file:
            groups = range(file.num_row_groups)[span.start : span.stop]
            rows = min(BLOCK_ROWS, max(BLOCK_BYTES // row_bytes, 1))
            for batch in file.iter_batches(rows, groups, names, use_threads=request.threads > 1) if groups else ():
                yield self._block(batch, self.size * batch.num_rows // max(file.metadata.num_rows, 1))

    def _block(self, batch: pa.RecordBatch, stored_bytes: int) -> Block:
        def column(position: int) -> pa.Array:
            return _descend(batch, self.fields[position])

        def rows(indices: NDArray[np.intp]) -> list[Any]:
            return list(batch.take(indices).to_pylist())

        return Block(batch.num_rows, column, rows, stored_bytes)


@contextlib.contextmanager
def _open(path: str) -> Iterator[pq.ParquetFile]:
    with streams.open_plain(path) as (plain, stored), contextlib.ExitStack() as stack:
        # Arrow's own file needs neither the GIL nor a copy.
        native = plain is stored and storage.is_local(path)
        file = stack.enter_context(pa.OSFile(path)) if native else plain
        yield pq.ParquetFile(file, buffer_size=_BUFFER_BYTES, pre_buffer=False)


def _descend(batch: pa.RecordBatch, path: tuple[str, ...]) -> pa.Array:
    array = batch.column(path[0])
    return pc.struct_field(array, list(path[1:])) if path[1:] else array


def _leaves(fields: Any, prefix: tuple[str, ...] = ()) -> Iterator[tuple[tuple[str, ...], pa.DataType]]:
    for field in fields:
        kind = field.type.storage_type if isinstance(field.type, pa.BaseExtensionType) else field.type
        if pa.types.is_struct(field.type):
            yield from _leaves(kind, (*prefix, field.name))
        else:
            yield (*prefix, field.name), kind.value_type if pa.types.is_dictionary(kind) else kind


def _describe(file: pq.ParquetFile, path: tuple[str, ...], kind: pa.DataType) -> Column:
    name = ".".join(path)
    if numbers.is_number(kind):
        return Column(name, Kind.NUMBER)
    if numbers.is_list(kind) and numbers.is_number(kind.value_type):
        for batch in file.iter_batches(SAMPLE_ROWS, columns=[path[0]], use_threads=False):
            lengths = pc.list_value_length(numbers.plain(_descend(batch, path))).to_pylist()
            if widths := [length for length in lengths if length]:
                return Column(name, Kind.VECTOR, commonest(widths))
    # Text may still spell numbers, with either mark.
    readable = numbers.is_text(kind) or pa.types.is_null(kind) or pa.types.is_boolean(kind)
    return Column(name, Kind.OTHER, decimal=None, problem=None if readable else f"holds {kind}, not numbers")


def inspect(path: str, name: str, size: int) -> Parquet:
    with _open(path) as file:
        schema = file.schema_arrow
        if len(set(schema.names)) < len(schema.names):
            raise InputError(f"{name} has two columns of the same name")
        leaves = list(_leaves(schema)) if file.metadata.num_rows else []
        columns = tuple(_describe(file, *leaf) for leaf in leaves)
    return Parquet(path=path, name=name, size=size, columns=columns, fields=tuple(leaf[0] for leaf in leaves))
