"""Parses Arrow columns as numbers, and tests Arrow types. What cannot be parsed becomes NaN."""

import contextlib
import re
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from gk_beam.tables.values import layouts

# In lower case: how spreadsheets, R, pandas and databases write a missing value.
NULL_VALUES = frozenset(["", "na", "n/a", "#n/a", "nan", "-nan", "null", "none", "nil", "\\n", "-", "?", "."])

_SPACES = " \u00a0\u202f'"  # thousands separators other than the comma and the point
_MINUS = "\u2212"


def _number_regex(mark: str, thousands_mark: str) -> str:
    """Returns a regular expression for a number with this decimal mark."""
    grouped = rf"[1-9][0-9]{{0,2}}(?:[{thousands_mark}{_SPACES}][0-9]{{3}})+"
    magnitude = rf"(?:(?:[0-9]+|{grouped})(?:[{mark}][0-9]*)?|[{mark}][0-9]+)(?:[eE][-+]?[0-9]+)?"
    return rf"(?:[-+{_MINUS}]?{magnitude}|\({magnitude}\)|{magnitude}-)"  # accountants write -5 as (5) or 5-


_REGEXES = {".": _number_regex(".", ","), ",": _number_regex(",", ".")}
_PATTERNS = {mark: re.compile(regex) for mark, regex in _REGEXES.items()}


def decimal_marks(text: str) -> str:
    """Returns the decimal marks under which text is a number: "", ".", ",", or ".," as for 12 and 1,234."""
    return "".join(mark for mark, pattern in _PATTERNS.items() if pattern.fullmatch(text))


def is_text(arrow_type: pa.DataType) -> bool:
    return arrow_type in (pa.string(), pa.large_string(), pa.string_view())


def is_binary(arrow_type: pa.DataType) -> bool:
    return arrow_type in (pa.binary(), pa.large_binary(), pa.binary_view())


def is_text_or_binary(arrow_type: pa.DataType) -> bool:
    return is_text(arrow_type) or is_binary(arrow_type)


def is_number(arrow_type: pa.DataType) -> bool:
    return bool(pa.types.is_integer(arrow_type) or pa.types.is_floating(arrow_type) or pa.types.is_decimal(arrow_type))


def is_list(arrow_type: pa.DataType) -> bool:
    return type(arrow_type) in (pa.ListType, pa.LargeListType, pa.FixedSizeListType)  # not a map, which is a subclass


def is_number_list(arrow_type: pa.DataType) -> bool:
    return is_list(arrow_type) and is_number(arrow_type.value_type)


def to_python(array: pa.Array) -> list[Any]:
    """Returns `array.to_pylist()`, with text in place of values that Python cannot hold."""
    try:
        return list(array.to_pylist())
    except (ValueError, OverflowError):  # Python has no time in nanoseconds or after the year 9999
        if pa.types.is_temporal(array.type):
            return list(array.cast(pa.string()).to_pylist())
        return [array[i : i + 1].to_string() for i in range(len(array))]


def to_numbers(array: pa.Array, decimal: str | None = ".") -> NDArray[Any]:
    """Parses a column as floats. Floats keep their width, and all else becomes float64.

    `decimal` is the decimal mark of text. If it is None either mark is taken, and an ambiguous 1,234 becomes NaN.
    """
    array = layouts.to_plain(array)
    if is_text(array.type):
        array = _parse(array, decimal)
    elif pa.types.is_decimal(array.type):
        array = array.cast(pa.string()).cast(pa.float64())  # the direct cast is not correctly rounded
    elif not pa.types.is_floating(array.type):
        array = array.cast(pa.float64(), safe=False)
    return np.asarray(array.to_numpy(zero_copy_only=False))


def _parse(text: pa.Array, decimal: str | None) -> pa.Array:
    """Parses text with Arrow's quick cast if it can, and otherwise value by value, with null for a bad one."""
    if decimal != ",":
        with contextlib.suppress(pa.ArrowInvalid):
            return text.cast(pa.float64())
    text = pc.replace_substring(pc.utf8_trim_whitespace(text), _MINUS, "-")
    valid = {mark: pc.match_substring_regex(text, f"^{regex}$") for mark, regex in _REGEXES.items()}
    if decimal is not None:
        return _parse_valid(text, valid[decimal], decimal)
    ambiguous = pc.and_(pc.and_(valid["."], valid[","]), pc.match_substring(text, ","))
    return pc.coalesce(*(_parse_valid(text, pc.and_not(valid[mark], ambiguous), mark) for mark in _REGEXES))


def _parse_valid(text: pa.Array, valid: pa.Array, mark: str) -> pa.Array:
    """Rewrites the valid values in the form that Arrow parses, and casts them. The others become null."""
    text = pc.if_else(valid, text, pa.scalar(None, text.type))
    text = pc.replace_substring_regex(text, r"^\(?([^()]*)[-)]$", r"-\1")
    text = pc.replace_substring_regex(text, f"[{_SPACES}{',' if mark == '.' else '.'}]", "")
    return pc.replace_substring(text, ",", ".").cast(pa.float64())
