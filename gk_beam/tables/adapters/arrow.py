"""Arrow batches as blocks. A struct's fields are columns of their own."""

import json
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from gk_beam.errors import InputError
from gk_beam.tables.adapters import geoarrow
from gk_beam.tables.table import Block, Column, Kind, commonest
from gk_beam.tables.values import cells, numbers, vectors

Path = tuple[str, ...]
# Batches that hold a column's first values. It may give none for text, which is then taken for plain text.
Sampler = Callable[[Path, pa.DataType], Iterable[pa.RecordBatch]]


def describe(
    schema: pa.Schema,
    sample: Sampler,
    widths: Mapping[Path, int] | None = None,
    declared: Mapping[str, geoarrow.Declared] | None = None,
) -> dict[str, Any]:
    """The fields of a Schema. `widths` (of lists) and `declared` are what the file says outside its Arrow schema."""
    declared = geoarrow.declared(schema) or declared or {}
    index = _pandas_index(schema)
    found = []
    for path, kind in leaves(schema):
        if len(path) == 1 and path[0] in declared:
            found.append(_geometry(path, kind, declared[path[0]], sample))
        else:
            column = _column(path, kind, sample, (widths or {}).get(path))
            if path[0] in declared:
                column = replace(column, crs=declared[path[0]].crs)
            found.append(replace(column, unasked=False) if path[0] in index else column)
    # Structs that are one value come last, so that they do not change the numbers of the other columns.
    for path, kind in _structs(schema):
        if len(path) == 1 and path[0] in declared:
            found.append(_geometry(path, kind, declared[path[0]], sample))
        elif vectors.is_spark(kind):
            found = [replace(column, unasked=False) if column.path[:-1] == path else column for column in found]
            found.append(_column(path, kind, sample, None))
    primary = [i for name in declared for i, column in enumerate(found) if column.path == (name,)]
    return {"columns": tuple(found), "default_columns": tuple(primary[:1]) or None}


def check_names(schema: pa.Schema, name: str) -> None:
    if twice := [each for each, count in Counter(schema.names).items() if count > 1]:
        raise InputError(f"{name} has two columns named {twice[0]!r}")


def block(batch: pa.RecordBatch, columns: Sequence[Column], stored_bytes: int = 0) -> Block:
    def rows(indices: Any) -> list[Any]:
        values = zip(*(numbers.to_python(numbers.plain(array).take(indices)) for array in batch.columns), strict=True)
        return [dict(zip(batch.schema.names, row, strict=True)) for row in values]

    def column(position: int) -> pa.Array:
        return _descend(batch, columns[position].path)

    return Block(batch.num_rows, column, rows, stored_bytes, table=lambda: pa.table(batch))


def encode(table: pa.Table) -> bytes:
    """The table as an Arrow IPC stream."""
    sink = pa.BufferOutputStream()
    with pa.ipc.new_stream(sink, table.schema) as writer:
        writer.write_table(table)
    return bytes(sink.getvalue().to_pybytes())


def stored_type(schema: pa.Schema, path: Path) -> pa.DataType:
    """The type in which a column is best copied."""
    kind = dict([*leaves(schema), *_structs(schema)])[path]
    return pa.string() if numbers.is_text(kind) else kind


def leaves(fields: Any, prefix: Path = ()) -> Iterator[tuple[Path, pa.DataType]]:
    for field in fields:
        kind = field.type.storage_type if isinstance(field.type, pa.BaseExtensionType) else field.type
        if pa.types.is_struct(field.type):
            yield from leaves(kind, (*prefix, field.name))
        else:
            yield (*prefix, field.name), kind.value_type if pa.types.is_dictionary(kind) else kind


def _structs(fields: Any, prefix: Path = ()) -> Iterator[tuple[Path, pa.DataType]]:
    for field in fields:
        if pa.types.is_struct(field.type):
            yield (*prefix, field.name), field.type
            yield from _structs(field.type, (*prefix, field.name))


def _descend(batch: pa.RecordBatch, path: Path) -> pa.Array:
    array = batch.column(path[0])
    return pc.struct_field(array, list(path[1:])) if path[1:] else array


def _pandas_index(schema: pa.Schema) -> list[Any]:
    try:
        return list(json.loads(schema.metadata[b"pandas"])["index_columns"])
    except (TypeError, LookupError, ValueError):
        return []


def _first_values(path: Path, kind: pa.DataType, sample: Sampler) -> list[Any]:
    for batch in sample(path, kind):
        if values := numbers.plain(_descend(batch, path)).drop_null()[: cells.JUDGED_VALUES].to_pylist():
            return list(values)
    return []


def _geometry(path: Path, kind: pa.DataType, declared: geoarrow.Declared, sample: Sampler) -> Column:
    width, crs = declared.width or geoarrow.native_width(kind), declared.crs
    if not width:
        probed = cells.compound(path[0], _first_values(path, kind, sample))
        width, crs = (probed.width, crs or probed.crs) if probed and probed.kind is Kind.GEOMETRY else (2, crs)
    return Column(path[0], Kind.GEOMETRY, width, problem=geoarrow.problem(kind, declared), path=path, crs=crs)


def _column(path: Path, kind: pa.DataType, sample: Sampler, width: int | None) -> Column:
    name = ".".join(path)
    if numbers.is_number(kind):
        return Column(name, Kind.NUMBER, path=path)
    of_numbers = vectors.is_spark(kind) or (numbers.is_list(kind) and numbers.is_number(kind.value_type))
    if of_numbers or (numbers.is_list(kind) and numbers.is_text(kind.value_type)):
        width = getattr(kind, "list_size", width)
        for batch in () if width else sample(path, kind):
            if found := [length for length in vectors.widths(_descend(batch, path)).to_pylist() if length]:
                width = commonest(found)
                break
        if width and width > 0:
            return Column(name, Kind.VECTOR, width, path=path, unasked=of_numbers)
    spelled = numbers.is_text(kind) or numbers.is_binary(kind)
    if spelled and (column := cells.compound(name, _first_values(path, kind, sample), path)):
        return column
    # Text may still spell numbers, with either mark.
    readable = numbers.is_text(kind) or pa.types.is_null(kind) or pa.types.is_boolean(kind)
    problem = None if readable else f"holds {kind}, not numbers; --columns chooses others"
    return Column(name, Kind.OTHER, decimal=None, problem=problem, path=path)
