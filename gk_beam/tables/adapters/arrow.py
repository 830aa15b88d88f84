"""Presents Arrow record batches as blocks. Each field of a struct is a column of its own, named as in "a.b"."""

import json
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from gk_beam.errors import InputError
from gk_beam.tables.adapters import geoarrow
from gk_beam.tables.table import Block, Column, ColumnKind, most_common
from gk_beam.tables.values import inference, layouts, numbers, vectors

Path = tuple[str, ...]
# Gives batches with a column's first values. For text it may give none, and the column is then ordinary text.
Sampler = Callable[[Path, pa.DataType], Iterable[pa.RecordBatch]]


def describe(
    schema: pa.Schema,
    sample: Sampler,
    widths: Mapping[Path, int] | None = None,
    declared: Mapping[str, geoarrow.GeometryMetadata] | None = None,
) -> dict[str, Any]:
    """Infers the columns of an Arrow schema, and returns them as keyword arguments for a `TableSchema`.

    Structs that are one value (a point or a Spark vector) come last, so that they do not change the numbers of the
    other columns.

    Args:
        schema: The Arrow schema.
        sample: Fetches a column's first values, where its type does not tell what it holds.
        widths: The lengths of list columns, if the file states them outside its Arrow schema.
        declared: The geometry columns, if the file states them outside its Arrow schema.
    """
    declared = geoarrow.read_metadata(schema) or declared or {}
    index_columns = _pandas_index(schema)
    columns = []
    for path, arrow_type in _leaf_fields(schema):
        if len(path) == 1 and path[0] in declared:
            columns.append(_describe_geometry(path, arrow_type, declared[path[0]], sample))
        else:
            column = _describe_column(path, arrow_type, sample, (widths or {}).get(path))
            if path[0] in declared:
                column = replace(column, crs=declared[path[0]].crs)
            columns.append(replace(column, auto_select=False) if path[0] in index_columns else column)
    for path, arrow_type in _struct_fields(schema):
        if len(path) == 1 and path[0] in declared:
            columns.append(_describe_geometry(path, arrow_type, declared[path[0]], sample))
        elif vectors.is_spark(arrow_type):
            columns = [replace(column, auto_select=False) if column.path[:-1] == path else column for column in columns]
            columns.append(_describe_column(path, arrow_type, sample, None))
    primary = [i for name in declared for i, column in enumerate(columns) if column.path == (name,)]
    return {"columns": tuple(columns), "default_columns": tuple(primary[:1]) or None}


def check_names(schema: pa.Schema, name: str) -> None:
    """Raises InputError if two columns of the table called `name` share a name."""
    if repeated := [column for column, count in Counter(schema.names).items() if count > 1]:
        raise InputError(f"{name} has two columns named {repeated[0]!r}")


def make_block(batch: pa.RecordBatch, columns: Sequence[Column], stored_bytes: int = 0) -> Block:
    """Wraps a record batch as a block. It need hold only those of `columns` that will be fetched."""

    def rows(indices: Any) -> list[Any]:
        values = zip(*(numbers.to_python(numbers.unwrap(array).take(indices)) for array in batch.columns), strict=True)
        return [dict(zip(batch.schema.names, row, strict=True)) for row in values]

    def column(position: int) -> pa.Array:
        return _column_at(batch, columns[position].path)

    return Block(batch.num_rows, column, rows, stored_bytes, table=lambda: pa.table(batch))


def take_rows(table: pa.Table, indices: NDArray[np.integer[Any]]) -> pa.Table:
    """Returns the rows at `indices`, with the table's schema and metadata. Unlike `Table.take`, it takes any type."""
    if not table.num_columns:
        return table
    return pa.Table.from_arrays(
        [layouts.take_chunked(column, indices) for column in table.columns], schema=table.schema
    )


def to_ipc_stream(table: pa.Table) -> bytes:
    """Serialises a table as an Arrow IPC stream."""
    sink = pa.BufferOutputStream()
    with pa.ipc.new_stream(sink, table.schema) as writer:
        writer.write_table(table)
    return bytes(sink.getvalue().to_pybytes())


def stored_type(schema: pa.Schema, path: Path) -> pa.DataType:
    """Returns the Arrow type in which to copy a column to an output file."""
    arrow_type = dict([*_leaf_fields(schema), *_struct_fields(schema)])[path]
    return pa.string() if numbers.is_text(arrow_type) else arrow_type


def _leaf_fields(fields: Any, prefix: Path = ()) -> Iterator[tuple[Path, pa.DataType]]:
    """Yields the path and value type of each field that is not a struct, looking inside structs."""
    for field in fields:
        arrow_type = field.type.storage_type if isinstance(field.type, pa.BaseExtensionType) else field.type
        if pa.types.is_struct(field.type):
            yield from _leaf_fields(arrow_type, (*prefix, field.name))
        else:
            yield (*prefix, field.name), arrow_type.value_type if pa.types.is_dictionary(arrow_type) else arrow_type


def _struct_fields(fields: Any, prefix: Path = ()) -> Iterator[tuple[Path, pa.DataType]]:
    """Yields the path and type of each struct field, at any depth."""
    for field in fields:
        if pa.types.is_struct(field.type):
            yield (*prefix, field.name), field.type
            yield from _struct_fields(field.type, (*prefix, field.name))


def _column_at(batch: pa.RecordBatch, path: Path) -> pa.Array:
    """Returns the column, or the nested field, at a path."""
    array = batch.column(path[0])
    return pc.struct_field(array, list(path[1:])) if len(path) > 1 else array


def _pandas_index(schema: pa.Schema) -> list[Any]:
    """Returns the columns that pandas saved as a DataFrame's index."""
    try:
        return list(json.loads(schema.metadata[b"pandas"])["index_columns"])
    except (TypeError, LookupError, ValueError):
        return []


def _first_values(path: Path, arrow_type: pa.DataType, sample: Sampler) -> list[Any]:
    """Returns a column's first few values that are not null."""
    for batch in sample(path, arrow_type):
        if values := numbers.unwrap(_column_at(batch, path)).drop_null()[: inference.SAMPLE_VALUES].to_pylist():
            return list(values)
    return []


def _describe_geometry(
    path: Path, arrow_type: pa.DataType, metadata: geoarrow.GeometryMetadata, sample: Sampler
) -> Column:
    """Describes a declared geometry column. If neither metadata nor type gives its width, its first values do."""
    width, crs = metadata.width or geoarrow.native_width(arrow_type), metadata.crs
    if not width:
        inferred = inference.infer_point_column(path[0], _first_values(path, arrow_type, sample))
        if inferred and inferred.kind is ColumnKind.GEOMETRY:
            width, crs = inferred.width, crs or inferred.crs
    problem = geoarrow.find_problem(arrow_type, metadata)
    return Column(path[0], ColumnKind.GEOMETRY, width or 2, problem=problem, path=path, crs=crs)


def _describe_column(path: Path, arrow_type: pa.DataType, sample: Sampler, width: int | None) -> Column:
    """Describes a column that is not declared as geometry. Text may still hold numbers, with either decimal mark."""
    name = ".".join(path)
    if numbers.is_number(arrow_type):
        return Column(name, ColumnKind.NUMBER, path=path)
    is_numeric_list = vectors.is_spark(arrow_type) or numbers.is_number_list(arrow_type)
    if is_numeric_list or (numbers.is_list(arrow_type) and numbers.is_text(arrow_type.value_type)):
        width = getattr(arrow_type, "list_size", width)
        for batch in () if width else sample(path, arrow_type):
            if lengths := [length for length in vectors.widths(_column_at(batch, path)).to_pylist() if length]:
                width = most_common(lengths)
                break
        if width and width > 0:
            return Column(name, ColumnKind.VECTOR, width, path=path, auto_select=is_numeric_list)
    if numbers.is_text(arrow_type) or numbers.is_binary(arrow_type):
        values = _first_values(path, arrow_type, sample)
        if column := inference.infer_point_column(name, values, path):
            return column
    readable = numbers.is_text(arrow_type) or pa.types.is_null(arrow_type) or pa.types.is_boolean(arrow_type)
    problem = None if readable else f"holds {arrow_type}, not numbers; --columns chooses others"
    return Column(name, ColumnKind.OTHER, decimal=None, problem=problem, path=path)
