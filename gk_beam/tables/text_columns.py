"""Carries whole rows from one file to another, and gives types to columns that came from CSV or JSON.

Such a column is carried as the text that it was, and its field's metadata records the text format. It gets a type only
if the output file needs one, and then from all its values, so that 007 stays text and one 1.5 makes floats of a column
of integers.
"""

import contextlib
import datetime
import json
import math
from collections.abc import Collection, Iterable, Sequence
from typing import Any, NamedTuple

import pyarrow as pa
import pyarrow.compute as pc

from gk_beam.tables.values import layouts, numbers

# The text formats: JSON; CSV text with that decimal mark; and CSV text that names things, as an id or a key does.
JSON, CSV, _DECIMAL_COMMA, _LABEL = b"json", b".", b",", b"label"
CSV_FORMATS = (CSV, _DECIMAL_COMMA, _LABEL)
_TEXT_FORMAT = b"gk_beam.text_format"
MIXED_TYPES = "has values that no one type holds"
_PLAIN_NUMBER = r"^(?:-?[0-9.]+(?:[eE][-+]?[0-9]+)?)?$"
_MAYBE_CODE = r"^(?:[0-9]+[eE][0-9]+|\([0-9]+\)|[0-9]+-|[0-9]{3}(?: [0-9]{3}){2,})$"  # 12E3, (5), 5- or 555 123 456
_INTEGER = r"^(?:0|-?[1-9][0-9]{0,18})$"
_IDENTIFIER = r"^(?:[-+]?0[0-9]|\+[0-9]+$|-?[0-9]{16,}$)"  # parses as a number, but a float would lose part of it


class InferredType(NamedTuple):
    """The type that a column has in one table."""

    type: pa.DataType
    text_if: pa.DataType | None = None  # if the whole column would get this type, it must be text instead
    doubt: str | None = None  # why it is text, if the user might expect another type


def text_format(field: pa.Field) -> bytes | None:
    """Returns the text format of a column that is carried as text, or None if the column is typed."""
    return (field.metadata or {}).get(_TEXT_FORMAT)


def text_field(name: str, format_name: bytes) -> pa.Field:
    """Returns the field of a column that is carried as text in this format."""
    return pa.field(name, pa.string(), metadata={_TEXT_FORMAT: format_name})


def from_csv_text(table: pa.Table, decimal_marks: Sequence[str], are_numbers: Sequence[bool]) -> pa.Table:
    """Tags a table of CSV text with each column's decimal mark.

    `are_numbers` marks the columns that are known to hold numbers, as the coordinates are. Those are respelled plainly,
    so that 1.234,5 becomes 1234.5. In any other column the same text may be a code.
    """
    fields, columns = [], []
    for name, text, mark, is_number in zip(table.column_names, table.columns, decimal_marks, are_numbers, strict=True):
        if is_number and (mark != "." or _any_matches(text, _PLAIN_NUMBER, invert=True)):
            text = pc.coalesce(_parse_floats(text.combine_chunks(), mark.encode()).cast(pa.string()), text)
        fields.append(text_field(name, CSV if is_number else mark.encode()))
        columns.append(text)
    return pa.Table.from_arrays(columns, schema=pa.schema(fields))


def tag_labels(table: pa.Table, names: Collection[str]) -> pa.Table:
    """Marks these columns, if they are CSV text, as labels. 1.1 and 1.10 are then two values, and NA is a word."""
    for i, field in enumerate(table.schema if names else ()):
        if field.name in names and text_format(field) in CSV_FORMATS:
            table = table.set_column(i, text_field(field.name, _LABEL), table.column(i))
    return table


def from_json_objects(rows: Sequence[dict[str, Any]]) -> pa.Table:
    """Builds a table of JSON text. A member that an object lacks is null, and a JSON null is the text "null"."""
    names = dict.fromkeys(name for row in rows for name in row)
    schema = pa.schema(text_field(escape_surrogates(name), JSON) for name in names)
    columns = ([json.dumps(row[name]) if name in row else None for row in rows] for name in names)
    return pa.table([pa.array(column, pa.string()) for column in columns], schema=schema)


def to_text(array: pa.Array) -> pa.Array:
    """Formats a column of a plain layout as text. Bytes become hex, and nested values become JSON."""
    if pa.types.is_float16(array.type):
        array = array.cast(pa.float32())
    if not (pa.types.is_nested(array.type) or "binary" in str(array.type)):
        with contextlib.suppress(pa.ArrowNotImplementedError):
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


def infer_type(field: pa.Field, text: pa.Array) -> InferredType:
    """Infers the type of a text column from one table's values."""
    if (mark := text_format(field)) == JSON:
        return _infer_json_type(text)
    if mark == _LABEL and _any_matches(text, f"{_INTEGER}|^$", invert=True):
        return InferredType(pa.string())
    if not len(text := pc.utf8_trim_whitespace(text.filter(pc.invert(_is_missing(text))))):
        return InferredType(pa.null(), text_if=pa.null())  # in a column with no numbers, NA is a word
    is_code = _any_matches(text, _IDENTIFIER)
    if not _any_matches(text, _INTEGER, invert=True):
        with contextlib.suppress(pa.ArrowInvalid):
            return InferredType(text.cast(pa.int64()).type, text_if=pa.float64() if is_code else None)
    if is_code or mark == _LABEL or _parse_floats(text, mark).null_count:
        return InferredType(pa.string())
    if _any_matches(text, _MAYBE_CODE):
        return InferredType(pa.string(), doubt="has values that may be numbers or codes")
    thousands = "," if mark == CSV else "."
    if not _any_matches(text, f"^[^.,]*[{thousands}][^.,]*$", invert=True):  # every value is like 1.100
        return InferredType(pa.string(), doubt=f"has values in which {thousands!r} may mark decimals or thousands")
    has_fractions = _any_matches(text, rf"^-?[0-9]{{1,3}}(?:[{thousands}\p{{Zs}}][0-9]{{3}}){{0,4}}$", invert=True)
    return InferredType(pa.float64() if has_fractions else pa.int64())


def _infer_json_type(text: pa.Array) -> InferredType:
    """Infers the type of JSON values. Arrow alone would take true for 1.0 where it follows a fraction."""
    with contextlib.suppress(pa.ArrowException, OverflowError, UnicodeError):
        array = pa.array(values := parse_json(text))
        may_lose_booleans = "double" in str(array.type) and _any_matches(text, "true|false")
        if not may_lose_booleans or _count_booleans(values) == _count_booleans(array.to_pylist()):
            return InferredType(array.type, pa.float64() if _any_matches(text, "^-?[0-9]{16,}$") else None)
    return InferredType(pa.string(), doubt=MIXED_TYPES)


def _count_booleans(values: Iterable[Any]) -> int:
    nested = (
        value.values() if isinstance(value, dict) else value for value in values if isinstance(value, dict | list)
    )
    return sum(isinstance(value, bool) for value in values) + sum(map(_count_booleans, nested))


def convert(array: pa.Array, source: pa.Field, target: pa.Field) -> pa.Array:
    """Converts an array, of text or typed, from its own field's type to the target's."""
    source_format = text_format(source)
    if text_format(target) or (source_format is None and array.type == target.type):
        return array
    if pa.types.is_null(target.type):
        return pa.nulls(len(array))
    if source_format == JSON:
        values = parse_json(array)
        return (
            _to_text_array(values).cast(target.type) if numbers.is_text(target.type) else pa.array(values, target.type)
        )
    if "dictionary<" in str(target.type):  # a plain layout would lose the order of the categories, and the unused ones
        return array.cast(target.type)
    array = layouts.to_plain(array, source)
    if numbers.is_text(target.type):
        return to_text(array).cast(target.type)
    if source_format is not None:
        array = pc.if_else(_is_missing(array), pa.scalar(None, pa.string()), pc.utf8_trim_whitespace(array))
        if pa.types.is_integer(target.type):
            array = pc.replace_substring_regex(array, r"[.,\p{Zs}]", "")  # which can only separate thousands
        elif array.null_count < len(array):
            array = _parse_floats(array, source_format)
    return pa.nulls(len(array), target.type) if array.null_count == len(array) else array.cast(target.type)


def _any_matches(text: pa.Array, pattern: str, *, invert: bool = False) -> bool:
    """Returns whether any value matches a regular expression or, if `invert` is set, fails to."""
    matches = pc.match_substring_regex(text, pattern)
    return bool(pc.any(pc.invert(matches) if invert else matches).as_py())


def _is_missing(text: pa.Array) -> pa.Array:
    """Returns a mask of the values that spell a null, such as "NA"."""
    return pc.is_in(pc.utf8_lower(pc.utf8_trim_whitespace(text)), pa.array(sorted(numbers.NULL_VALUES)))


def _parse_floats(text: pa.Array, decimal_mark: bytes | None) -> pa.Array:
    return pa.array(numbers.to_numbers(text, (decimal_mark or CSV).decode()), from_pandas=True)


def parse_json(text: pa.Array) -> list[Any]:
    """Parses a column of JSON text, in one call for speed."""
    return list(json.loads(f"[{','.join(text.fill_null('null').to_pylist())}]"))


def _to_text_array(values: Iterable[Any]) -> pa.Array:
    """Builds a text column, in which whatever is not text or null becomes JSON."""
    texts = (v if v is None or isinstance(v, str) else json.dumps(v, ensure_ascii=False) for v in values)
    return pa.array([None if text is None else escape_surrogates(text) for text in texts], pa.string())


def escape_surrogates(text: str) -> str:
    """Escapes halves of surrogate pairs, which JSON can spell and UTF-8 cannot encode."""
    return text if text.isascii() else text.encode(errors="backslashreplace").decode()
