"""Presents Arrow record batches as blocks. Each field of a struct is a column of its own, named as in "a.b"."""

import itertools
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
from gk_beam.tables.table import SAMPLE_ROWS, Block, Column, ColumnKind
from gk_beam.tables.values import extensions, inference, layouts, numbers, vectors

Path = tuple[str, ...]
# Gives batches with a column's first values. For text it may give none, and the column is then ordinary text.
Sampler = Callable[[Path, pa.DataType], Iterable[pa.RecordBatch]]
_SAMPLE_NESTED_VALUES = 5  # each may be a matrix of a million numbers


def describe(
    schema: pa.Schema,
    sample: Sampler,
    widths: Mapping[Path, int] | None = None,
    declared: Mapping[str, geoarrow.GeometryMetadata] | None = None,
) -> dict[str, Any]:
    """Infers the columns of an Arrow schema, and returns them as keyword arguments for a `TableSchema`.

    Structs that are one value (a point, a sparse vector or an interval) come last, so that they do not change the
    numbers of the other columns.

    Args:
        schema: The Arrow schema.
        sample: Fetches a column's first values, where its type does not tell what it holds.
        widths: The lengths of list columns, if the file states them outside its Arrow schema.
        declared: The geometry columns, if the file states them outside its Arrow schema.
    """
    declared = geoarrow.read_metadata(schema) or declared or {}
    index_columns = _pandas_index(schema)
    columns = []
    for path, field in _leaf_fields(schema):
        if len(path) == 1 and path[0] in declared:
            columns.append(_describe_geometry(path, field, declared[path[0]], sample))
        else:
            column = _describe_column(path, field, sample, (widths or {}).get(path))
            if path[0] in declared:
                column = replace(column, crs=declared[path[0]].crs)
            columns.append(replace(column, auto_select=False) if path[0] in index_columns else column)
    for path, field in _struct_fields(schema):
        is_sparse = {"indices", "values"} <= {child.name for child in field.type}
        if len(path) == 1 and path[0] in declared:
            columns.append(_describe_geometry(path, field, declared[path[0]], sample))
        elif is_sparse or extensions.name_of(field.type, field) == "pandas.interval":
            columns = [replace(column, auto_select=False) if column.path[:-1] == path else column for column in columns]
            columns.append(_describe_column(path, field, sample, None))
    primary = [i for name in declared for i, column in enumerate(columns) if column.path == (name,)]
    return {"columns": tuple(columns), "default_columns": tuple(primary[:1]) or None}


def check_names(schema: pa.Schema, name: str) -> None:
    """Raises InputError if two columns of the table called `name` share a name."""
    if repeated := [column for column, count in Counter(schema.names).items() if count > 1]:
        raise InputError(f"{name} has two columns named {repeated[0]!r}")


def make_block(batch: pa.RecordBatch, columns: Sequence[Column], stored_bytes: int = 0) -> Block:
    """Wraps a record batch as a block. It need hold only those of `columns` that will be fetched."""

    def rows(indices: Any) -> list[Any]:
        taken = (layouts.take(array, np.asarray(indices, np.intp)) for array in batch.columns)
        values = zip(*map(numbers.to_python, map(layouts.to_plain, taken, batch.schema)), strict=True)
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


def as_one_array(column: pa.ChunkedArray) -> pa.Array:
    """Returns a column as an array. Unlike `combine_chunks`, it does not copy a lone chunk."""
    return column.chunk(0) if column.num_chunks == 1 else column.combine_chunks()


def to_record_batch(table: pa.Table) -> pa.RecordBatch:
    return pa.record_batch(list(map(as_one_array, table.columns)), schema=table.schema)


def to_ipc_stream(table: pa.Table) -> bytes:
    """Serialises a table as an Arrow IPC stream."""
    sink = pa.BufferOutputStream()
    with pa.ipc.new_stream(sink, table.schema) as writer:
        writer.write_table(table)
    return bytes(sink.getvalue().to_pybytes())


def stored_type(schema: pa.Schema, path: Path) -> pa.DataType:
    """Returns the Arrow type in which to copy a column to an output file."""
    field = dict([*_leaf_fields(schema), *_struct_fields(schema)])[path]
    arrow_type = layouts.plain_type(field.type, field)
    return pa.string() if numbers.is_text(arrow_type) else arrow_type


def _leaf_fields(fields: Any, prefix: Path = ()) -> Iterator[tuple[Path, pa.Field]]:
    """Yields each field that is not a struct with its path, looking inside structs."""
    for field in fields:
        if pa.types.is_struct(field.type):
            yield from _leaf_fields(field.type, (*prefix, field.name))
        else:
            yield (*prefix, field.name), field


def _struct_fields(fields: Any, prefix: Path = ()) -> Iterator[tuple[Path, pa.Field]]:
    """Yields each struct field with its path, at any depth."""
    for field in fields:
        if pa.types.is_struct(field.type):
            yield (*prefix, field.name), field
            yield from _struct_fields(field.type, (*prefix, field.name))


def _column_at(batch: pa.RecordBatch, path: Path) -> pa.Array:
    """Returns the column, or the nested field, at a path, in a plain layout."""
    array, field = batch.column(path[0]), batch.schema.field(path[0])
    for step in path[1:]:
        array, field = pc.struct_field(array, [step]), field.type.field(step)
    return layouts.to_plain(array, field)


def _pandas_index(schema: pa.Schema) -> list[Any]:
    """Returns the columns that pandas saved as a DataFrame's index."""
    try:
        return list(json.loads(schema.metadata[b"pandas"])["index_columns"])
    except (TypeError, LookupError, ValueError):
        return []


def _first_values(path: Path, arrow_type: pa.DataType, sample: Sampler) -> list[Any] | None:
    """Returns a column's first few values that are not null or empty, or None if the sampler gives no rows."""
    values: list[Any] | None = None
    count = _SAMPLE_NESTED_VALUES if numbers.is_list(arrow_type) else inference.SAMPLE_VALUES
    for batch in itertools.islice(sample(path, arrow_type), SAMPLE_ROWS // inference.SAMPLE_VALUES):
        array = _column_at(batch, path)
        is_present = pc.binary_length(array).fill_null(0) if numbers.is_text_or_binary(array.type) else array.is_valid()
        rows = np.flatnonzero(is_present)
        if values := numbers.to_python(layouts.take(array, rows[:count])):
            break
    return values


def _describe_geometry(path: Path, field: pa.Field, metadata: geoarrow.GeometryMetadata, sample: Sampler) -> Column:
    """Describes a declared geometry column. If neither metadata nor type gives its width, its first values do."""
    arrow_type = layouts.plain_type(field.type, field)
    width, crs = metadata.width or geoarrow.native_width(arrow_type), metadata.crs
    if not width:
        inferred = inference.infer_point_column(path[0], _first_values(path, arrow_type, sample) or ())
        if inferred and inferred.kind is ColumnKind.GEOMETRY:
            width, crs = inferred.width, crs or inferred.crs
    problem = geoarrow.find_problem(arrow_type, metadata)
    return Column(path[0], ColumnKind.GEOMETRY, width or 2, problem=problem, path=path, crs=crs)


def _describe_column(path: Path, field: pa.Field, sample: Sampler, width: int | None) -> Column:
    """Describes a column that is not declared as geometry. Text may still hold numbers, with either decimal mark."""
    name, arrow_type = ".".join(path), layouts.plain_type(field.type, field)
    if numbers.is_number(arrow_type):
        return Column(name, ColumnKind.NUMBER, path=path)
    column = None
    if numbers.is_list(arrow_type) or vectors.is_spark(arrow_type):
        column = _describe_lists(path, arrow_type, sample, width)
    is_label = extensions.name_of(field.type, field) in ("arrow.uuid", "pandas.interval")
    if not (column or is_label) and _may_hold_numbers(arrow_type):
        values = _first_values(path, arrow_type, sample)
        column = None if values is None else inference.infer_point_column(name, values, path)
    if column:
        return replace(column, path=path)
    readable = numbers.is_text(arrow_type) or pa.types.is_null(arrow_type) or pa.types.is_boolean(arrow_type)
    problem = None if readable else f"holds {arrow_type}, not numbers; --columns chooses others"
    return Column(name, ColumnKind.OTHER, decimal=None, problem=problem, path=path)


def _may_hold_numbers(arrow_type: pa.DataType) -> bool:
    """Returns whether a type can hold a vector in some form, so that its values are worth a look."""
    if arrow_type.num_fields:
        return any(_may_hold_numbers(arrow_type.field(i).type) for i in range(arrow_type.num_fields))
    return not (pa.types.is_temporal(arrow_type) or pa.types.is_boolean(arrow_type))


def _describe_lists(path: Path, arrow_type: pa.DataType, sample: Sampler, width: int | None) -> Column | None:
    """Describes a column of lists or Spark's structs, or returns None if they are not vectors of numbers or text."""
    name, is_spark = ".".join(path), vectors.is_spark(arrow_type)
    item_type = pa.float64() if is_spark else vectors.item_type(arrow_type)
    if not (numbers.is_number(item_type) or numbers.is_text(item_type)):
        return None
    plain, has_fractions = is_spark or numbers.is_number_list(arrow_type), pa.types.is_floating(item_type)
    if plain and (width := getattr(arrow_type, "list_size", width)):
        return Column(name, ColumnKind.VECTOR, width)
    for batch in sample(path, arrow_type):
        array = _column_at(batch[:SAMPLE_ROWS] if numbers.is_text(item_type) else batch, path)
        widths = vectors.widths(array).drop_null()
        if 2 * len(widths) < len(array) - array.null_count:  # they are matrices
            return inference.infer_point_column(name, array.drop_null()[:_SAMPLE_NESTED_VALUES].to_pylist())
        if lengths := [width for width in widths.to_pylist() if width]:
            column = inference.vector_column(name, lengths, plain=plain, has_fractions=has_fractions)
            if numbers.is_text(item_type):
                inferred = inference.infer_point_column(name, array.drop_null()[:SAMPLE_ROWS].to_pylist())
                return inferred or replace(column, auto_select=False)
            return column
    return inference.refused_column(name, inference.NO_VECTORS) if has_fractions else None
