"""Whole rows on their way from one file to another, and the types that text and JSON then take.

Such a column travels as the text that it was, and its field says how it is spelled. It is typed only if the other
file needs that, and then by all its values, so that 007 stays text and one 1.5 makes floats of a column of integers.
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
from gk_beam.tables.names import fold
from gk_beam.tables.values import numbers

JSON, POINT, COMMA = b"json", b".", b","  # spellings; the last two are plain text, by its decimal mark
_SPELLING = b"gk_beam.spelling"
_UNLESS = b"gk_beam.unless"  # on a typed field: if the whole column comes to this type, it had better be text
_WHOLE = r"^(?:0|-?[1-9][0-9]{0,18})$"
_CODE = r"^(?:[-+]?0[0-9]|\+[0-9]+$|-?[0-9]{16,}$)"  # reads as a number, but a float would lose something of it


def spelling(field: pa.Field) -> bytes | None:
    return (field.metadata or {}).get(_SPELLING)


def _spelled(name: str, how: bytes) -> pa.Field:
    return pa.field(name, pa.string(), metadata={_SPELLING: how})


def of_text(table: pa.Table, marks: Sequence[str]) -> pa.Table:
    fields = [_spelled(name, mark.encode()) for name, mark in zip(table.column_names, marks, strict=True)]
    return pa.Table.from_arrays(table.columns, schema=pa.schema(fields))


def of_objects(rows: Sequence[dict[str, Any]]) -> pa.Table:
    """A field that an object lacks is null, and one that is null is the text "null"."""
    names = dict.fromkeys(name for row in rows for name in row)
    columns = [
        pa.array([json.dumps(row[name]) if name in row else None for row in rows], pa.string()) for name in names
    ]
    return pa.Table.from_arrays(columns, schema=pa.schema([_spelled(escape_surrogates(name), JSON) for name in names]))


def common_schema(tables: Iterable[pa.Table], verbatim: bytes | None) -> pa.Schema:
    """One that holds them all. A column that is always spelled as `verbatim` stays as it is."""
    seen: dict[Any, list[pa.Field]] = {}
    metadata = None
    for table in tables:
        metadata = metadata or table.schema.metadata
        for key, field, column in zip(_keys(table.schema), table.schema, table.columns, strict=True):
            if spelling(field) not in (None, verbatim):
                field = _typed(field, column.combine_chunks())
            if not any(field.equals(other, check_metadata=True) for other in seen.setdefault(key, [])):
                seen[key].append(field)
    return pa.schema(map(_unified, seen.values()), metadata)


def conformed(table: pa.Table, schema: pa.Schema) -> list[pa.Array]:
    """The table's columns as those of a common schema, null where it lacks one."""
    own = dict(zip(_keys(table.schema), zip(table.schema, table.columns, strict=True), strict=True))
    columns = []
    for key, wanted in zip(_keys(schema), schema, strict=True):
        field, column = own.get(key) or (wanted, pa.chunked_array([pa.nulls(len(table), wanted.type)]))
        try:
            columns.append(_converted(column.combine_chunks(), spelling(field), wanted))
        except (pa.ArrowException, OverflowError) as error:
            raise InputError(f"column {wanted.name!r} cannot be written as one type, {wanted.type}: {error}") from None
    return columns


def as_text(array: pa.Array) -> pa.Array:
    """Bytes are in hex, and whatever is nested is JSON."""
    array = numbers.plain(array)
    if pa.types.is_float16(array.type):
        array = array.cast(pa.float32())
    if not (pa.types.is_nested(array.type) or "binary" in str(array.type)):
        return array.cast(pa.string())
    return _texts(map(jsonable, numbers.to_python(array)))


def jsonable(value: Any, *, as_printed: bool = False) -> Any:
    """Returns a value in the types that JSON has. Bytes become hex, and any other foreign type becomes text.

    Args:
        value: A Python value, which may be nested.
        as_printed: Keep NaN, infinities and times as Python prints them, which shows why a row was rejected. Otherwise
            they become null and ISO 8601 text.
    """
    if value is None or isinstance(value, str | int) or (isinstance(value, float) and math.isfinite(value)):
        return value
    if isinstance(value, dict):
        return {str(name): jsonable(item, as_printed=as_printed) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [jsonable(item, as_printed=as_printed) for item in value]
    if isinstance(value, float | datetime.date | datetime.time) and not as_printed:
        return None if isinstance(value, float) else value.isoformat()
    return value.hex() if isinstance(value, bytes) else str(value)


def _keys(schema: pa.Schema) -> list[tuple[str, int]]:
    """Files line up by folded name. Text may use one name twice."""
    uses: defaultdict[str, Iterator[int]] = defaultdict(itertools.count)
    return [(name, next(uses[name])) for name in map(fold, schema.names)]


def _unified(fields: list[pa.Field]) -> pa.Field:
    """Text is the type that holds whatever no other does."""
    first = fields[0]
    if any(map(spelling, fields)):
        return pa.field(first.name, pa.string()) if fields[1:] else first
    try:
        schemas = [pa.schema([(first.name, field.type)]) for field in fields]
        kind = pa.unify_schemas(schemas, promote_options="permissive").field(0).type
    except pa.ArrowException:
        return pa.field(first.name, pa.string())
    fragile = any(
        _UNLESS in (field.metadata or {}) and field.metadata[_UNLESS].decode() == str(kind) for field in fields
    )
    if fragile or "struct<>" in str(kind):  # Parquet has no empty struct
        return pa.field(first.name, pa.string())
    return pa.field(first.name, kind, metadata={k: v for k, v in (first.metadata or {}).items() if k != _UNLESS})


def _typed(field: pa.Field, text: pa.Array) -> pa.Field:
    """The type that these values would take by themselves."""

    def of(kind: pa.DataType, unless: pa.DataType | None = None) -> pa.Field:
        return pa.field(field.name, kind, metadata=None if unless is None else {_UNLESS: str(unless)})

    try:
        if spelling(field) == JSON:
            return of(pa.array(_loaded(text)).type)
        if not len(text := text.filter(pc.invert(_is_missing(text)))):
            return of(pa.null(), unless=pa.null())  # with no number beside it, NA is a word
        is_code = pc.any(pc.match_substring_regex(text, _CODE)).as_py()
        if pc.all(pc.match_substring_regex(text, _WHOLE)).as_py():
            return of(text.cast(pa.int64()).type, unless=pa.float64() if is_code else None)
    except (pa.ArrowException, OverflowError, UnicodeError):
        return of(pa.string())
    return of(pa.string() if is_code or _floats(text, spelling(field)).null_count else pa.float64())


def _converted(array: pa.Array, how: bytes | None, wanted: pa.Field) -> pa.Array:
    if spelling(wanted) or (how is None and array.type == wanted.type):
        return array
    if numbers.is_text(wanted.type):
        return (_texts(_loaded(array)) if how == JSON else as_text(array)).cast(wanted.type)
    if pa.types.is_null(wanted.type):
        return pa.nulls(len(array))
    if how == JSON:
        return pa.array(_loaded(array), wanted.type)
    if how is not None:
        array = pc.if_else(_is_missing(array), pa.scalar(None, pa.string()), array)
        array = array if pa.types.is_integer(wanted.type) or array.null_count == len(array) else _floats(array, how)
    return pa.nulls(len(array), wanted.type) if array.null_count == len(array) else array.cast(wanted.type)


def _is_missing(text: pa.Array) -> pa.Array:
    return pc.is_in(pc.utf8_lower(pc.utf8_trim_whitespace(text)), pa.array(sorted(numbers.MISSING)))


def _floats(text: pa.Array, how: bytes | None) -> pa.Array:
    return pa.array(numbers.to_numbers(text, (how or POINT).decode()), from_pandas=True)


def _loaded(text: pa.Array) -> list[Any]:
    return list(json.loads(f"[{','.join(text.fill_null('null').to_pylist())}]"))


def _texts(values: Iterable[Any]) -> pa.Array:
    spelled = (v if v is None or isinstance(v, str) else json.dumps(v, ensure_ascii=False) for v in values)
    return pa.array([text and escape_surrogates(text) for text in spelled], pa.string())


def escape_surrogates(text: str) -> str:
    """JSON can spell half a surrogate pair, which UTF-8 cannot."""
    return text if text.isascii() else text.encode(errors="backslashreplace").decode()
