"""Arrow batches as blocks. A struct's fields are columns of their own."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from gk_beam.tables import numbers
from gk_beam.tables.table import Block, Column, Kind, commonest

Sampler = Callable[[str], Iterable[pa.RecordBatch]]  # batches that hold the named top-level column


def describe(schema: pa.Schema, sample: Sampler) -> tuple[Column, ...]:
    return tuple(_column(path, kind, sample) for path, kind in leaves(schema))


def block(batch: pa.RecordBatch, columns: Sequence[Column], stored_bytes: int = 0) -> Block:
    return Block(
        batch.num_rows,
        lambda position: _descend(batch, columns[position].path),
        lambda indices: list(batch.take(indices).to_pylist()),
        stored_bytes,
    )


def encode(table: pa.Table) -> bytes:
    """The table as an Arrow IPC stream."""
    sink = pa.BufferOutputStream()
    with pa.ipc.new_stream(sink, table.schema) as writer:
        writer.write_table(table)
    return bytes(sink.getvalue().to_pybytes())


def leaves(fields: Any, prefix: tuple[str, ...] = ()) -> Iterator[tuple[tuple[str, ...], pa.DataType]]:
    for field in fields:
        kind = field.type.storage_type if isinstance(field.type, pa.BaseExtensionType) else field.type
        if pa.types.is_struct(field.type):
            yield from leaves(kind, (*prefix, field.name))
        else:
            yield (*prefix, field.name), kind.value_type if pa.types.is_dictionary(kind) else kind


def _descend(batch: pa.RecordBatch, path: tuple[str, ...]) -> pa.Array:
    array = batch.column(path[0])
    return pc.struct_field(array, list(path[1:])) if path[1:] else array


def _column(path: tuple[str, ...], kind: pa.DataType, sample: Sampler) -> Column:
    name = ".".join(path)
    if numbers.is_number(kind):
        return Column(name, Kind.NUMBER, path=path)
    if numbers.is_list(kind) and (numbers.is_number(kind.value_type) or numbers.is_text(kind.value_type)):
        for batch in sample(path[0]):
            lengths = pc.list_value_length(numbers.plain(_descend(batch, path))).to_pylist()
            if widths := [length for length in lengths if length]:
                unasked = numbers.is_number(kind.value_type)
                return Column(name, Kind.VECTOR, commonest(widths), path=path, unasked=unasked)
    # Text may still spell numbers, with either mark.
    readable = numbers.is_text(kind) or pa.types.is_null(kind) or pa.types.is_boolean(kind)
    return Column(name, Kind.OTHER, decimal=None, problem=None if readable else f"holds {kind}, not numbers", path=path)
