"""Carries whole rows from one file to another, and gives types to columns that came from CSV or JSON.

Such a column is carried as the text that it was, and its field's metadata records the text format. It gets a type only
if the output file needs one, and then from all its values, so that 007 stays text and one 1.5 makes floats of a column
of integers.
"""

import datetime
import itertools
import json
import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from gk_beam.errors import InputError
from gk_beam.tables.names import fold_name
from gk_beam.tables.values import numbers

JSON, CSV = b"json", b"."  # the text formats: JSON, or CSV text with that decimal mark
_TEXT_FORMAT = b"gk_beam.text_format"
_TEXT_IF = b"gk_beam.text_if"  # metadata of an inferred field: if the whole column gets this type, use text instead
_INTEGER = r"^(?:0|-?[1-9][0-9]{0,18})$"
_IDENTIFIER = r"^(?:[-+]?0[0-9]|\+[0-9]+$|-?[0-9]{16,}$)"  # parses as a number, but a float would lose part of it


def text_format(field: pa.Field) -> bytes | None:
    """Returns the text format of a column that is carried as text, or None if the column is typed."""
    return (field.metadata or {}).get(_TEXT_FORMAT)


def _text_field(name: str, format_name: bytes) -> pa.Field:
    return pa.field(name, pa.string(), metadata={_TEXT_FORMAT: format_name})


def from_csv_text(table: pa.Table, decimal_marks: Sequence[str]) -> pa.Table:
    """Tags a table of CSV text with each column's decimal mark."""
    fields = [_text_field(name, mark.encode()) for name, mark in zip(table.column_names, decimal_marks, strict=True)]
    return pa.Table.from_arrays(table.columns, schema=pa.schema(fields))


def from_json_objects(rows: Sequence[dict[str, Any]]) -> pa.Table:
    """Builds a table of JSON text. A member that an object lacks is null, and a JSON null is the text "null"."""
    names = dict.fromkeys(name for row in rows for name in row)
    schema = pa.schema(_text_field(escape_surrogates(name), JSON) for name in names)
    columns = ([json.dumps(row[name]) if name in row else None for row in rows] for name in names)
    return pa.table([pa.array(column, pa.string()) for column in columns], schema=schema)


def common_schema(tables: Iterable[pa.Table], verbatim: bytes | None) -> pa.Schema:
    """Returns a schema that can hold every table. A column whose text format is always `verbatim` stays text."""
    fields_by_key: dict[Any, list[pa.Field]] = {}
    metadata = None
    for table in tables:
        metadata = metadata or table.schema.metadata
        for key, field, column in zip(_column_keys(table.schema), table.schema, table.columns, strict=True):
            if text_format(field) not in (None, verbatim):
                field = _infer_type(field, column.combine_chunks())
            if not any(field.equals(other, check_metadata=True) for other in fields_by_key.setdefault(key, [])):
                fields_by_key[key].append(field)
    return pa.schema(map(_unify_fields, fields_by_key.values()), metadata)


def cast_to_schema(table: pa.Table, schema: pa.Schema) -> list[pa.Array]:
    """Casts a table's columns to those of a common schema. A column that the table lacks is all null."""
    columns_by_key = dict(zip(_column_keys(table.schema), zip(table.schema, table.columns, strict=True), strict=True))
    columns = []
    for key, target in zip(_column_keys(schema), schema, strict=True):
        field, column = columns_by_key.get(key) or (target, pa.chunked_array([pa.nulls(len(table), target.type)]))
        try:
            columns.append(_convert(column.combine_chunks(), text_format(field), target))
        except (pa.ArrowException, OverflowError) as error:
            raise InputError(f"column {target.name!r} cannot be written as one type, {target.type}: {error}") from None
    return columns


def to_text(array: pa.Array) -> pa.Array:
    """Formats a column as text. Bytes become hex, and nested values become JSON."""
    array = numbers.unwrap(array)
    if pa.types.is_float16(array.type):
        array = array.cast(pa.float32())
    if not (pa.types.is_nested(array.type) or "binary" in str(array.type)):
        return array.cast(pa.string())
    return _to_text_array(map(to_jsonable, numbers.to_python(array)))


def to_jsonable(value: Any, *, as_printed: bool = False) -> Any:
    """Returns a value in the types that JSON has. Bytes become hex, and any other foreign type becomes text.

    Args:
        value: A Python value, which may be nested.
        as_printed: Keep NaN, infinities and times as Python prints them, which shows why a row was rejected. Otherwise
            they become null and ISO 8601 text.
    """
    if value is None or isinstance(value, str | int) or (isinstance(value, float) and math.isfinite(value)):
        return value
    if isinstance(value, dict):
        return {str(name): to_jsonable(item, as_printed=as_printed) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [to_jsonable(item, as_printed=as_printed) for item in value]
    if isinstance(value, float | datetime.date | datetime.time) and not as_printed:
        return None if isinstance(value, float) else value.isoformat()
    return value.hex() if isinstance(value, bytes) else str(value)


def _column_keys(schema: pa.Schema) -> list[tuple[str, int]]:
    """Returns the keys by which files' columns are matched: the folded name, and a count, as CSV may repeat a name."""
    counters: defaultdict[str, Iterator[int]] = defaultdict(itertools.count)
    return [(name, next(counters[name])) for name in map(fold_name, schema.names)]


def _unify_fields(fields: list[pa.Field]) -> pa.Field:
    """Merges one column's fields from several tables. If no other type holds them all, the result is text."""
    first = fields[0]
    if any(map(text_format, fields)):
        return pa.field(first.name, pa.string()) if len(fields) > 1 else first
    try:
        schemas = [pa.schema([(first.name, field.type)]) for field in fields]
        arrow_type = pa.unify_schemas(schemas, promote_options="permissive").field(0).type
    except pa.ArrowException:
        return pa.field(first.name, pa.string())
    would_lose_text = any((field.metadata or {}).get(_TEXT_IF) == str(arrow_type).encode() for field in fields)
    if would_lose_text or "struct<>" in str(arrow_type):  # Parquet has no empty struct
        return pa.field(first.name, pa.string())
    return pa.field(first.name, arrow_type, metadata={k: v for k, v in (first.metadata or {}).items() if k != _TEXT_IF})


def _infer_type(field: pa.Field, text: pa.Array) -> pa.Field:
    """Infers the type of a text column from one table's values."""

    def typed_field(arrow_type: pa.DataType, text_if: pa.DataType | None = None) -> pa.Field:
        return pa.field(field.name, arrow_type, metadata=None if text_if is None else {_TEXT_IF: str(text_if)})

    try:
        if text_format(field) == JSON:
            return typed_field(pa.array(_parse_json(text)).type)
        if not len(text := text.filter(pc.invert(_is_missing(text)))):
            return typed_field(pa.null(), text_if=pa.null())  # in a column with no numbers, NA is a word
        is_code = pc.any(pc.match_substring_regex(text, _IDENTIFIER)).as_py()
        if pc.all(pc.match_substring_regex(text, _INTEGER)).as_py():
            return typed_field(text.cast(pa.int64()).type, text_if=pa.float64() if is_code else None)
    except (pa.ArrowException, OverflowError, UnicodeError):
        return typed_field(pa.string())
    return typed_field(pa.string() if is_code or _parse_floats(text, text_format(field)).null_count else pa.float64())


def _convert(array: pa.Array, source_format: bytes | None, target: pa.Field) -> pa.Array:
    """Converts an array to the target field's type. `source_format` is its text format, or None if it is typed."""
    if text_format(target) or (source_format is None and array.type == target.type):
        return array
    if numbers.is_text(target.type):
        return (_to_text_array(_parse_json(array)) if source_format == JSON else to_text(array)).cast(target.type)
    if pa.types.is_null(target.type):
        return pa.nulls(len(array))
    if source_format == JSON:
        return pa.array(_parse_json(array), target.type)
    if source_format is not None:
        array = pc.if_else(_is_missing(array), pa.scalar(None, pa.string()), array)
        if not pa.types.is_integer(target.type) and array.null_count < len(array):
            array = _parse_floats(array, source_format)
    return pa.nulls(len(array), target.type) if array.null_count == len(array) else array.cast(target.type)


def _is_missing(text: pa.Array) -> pa.Array:
    """Returns a mask of the values that spell a null, such as "NA"."""
    return pc.is_in(pc.utf8_lower(pc.utf8_trim_whitespace(text)), pa.array(sorted(numbers.NULL_VALUES)))


def _parse_floats(text: pa.Array, decimal_mark: bytes | None) -> pa.Array:
    return pa.array(numbers.to_numbers(text, (decimal_mark or CSV).decode()), from_pandas=True)


def _parse_json(text: pa.Array) -> list[Any]:
    """Parses a column of JSON text, in one call for speed."""
    return list(json.loads(f"[{','.join(text.fill_null('null').to_pylist())}]"))


def _to_text_array(values: Iterable[Any]) -> pa.Array:
    """Builds a text column, in which whatever is not text or null becomes JSON."""
    texts = (v if v is None or isinstance(v, str) else json.dumps(v, ensure_ascii=False) for v in values)
    return pa.array([None if text is None else escape_surrogates(text) for text in texts], pa.string())


def escape_surrogates(text: str) -> str:
    """Escapes halves of surrogate pairs, which JSON can spell and UTF-8 cannot encode."""
    return text if text.isascii() else text.encode(errors="backslashreplace").decode()
