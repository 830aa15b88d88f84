"""Numbers out of Arrow columns, with NaN wherever there is none."""

import re
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

# In lower case: how spreadsheets, R, pandas and databases write a missing value.
MISSING = frozenset(["", "na", "n/a", "#n/a", "nan", "-nan", "null", "none", "nil", "\\n", "-", "?", "."])

_SPACES = " \u00a0\u202f'"  # what stands between thousands where a comma or a point does not
_MINUS = "\u2212"


def _spelling(mark: str, other: str) -> str:
    grouped = rf"[1-9][0-9]{{0,2}}(?:[{other}{_SPACES}][0-9]{{3}})+"
    size = rf"(?:(?:[0-9]+|{grouped})(?:[{mark}][0-9]*)?|[{mark}][0-9]+)(?:[eE][-+]?[0-9]+)?"
    return rf"(?:[-+{_MINUS}]?{size}|\({size}\)|{size}-)"  # accounts write -5 as (5) or 5-


_SPELLINGS = {".": _spelling(".", ","), ",": _spelling(",", ".")}
_PATTERNS = {mark: re.compile(spelling) for mark, spelling in _SPELLINGS.items()}


def marks(text: str) -> str:
    """The decimal marks under which the text is a number: "", ".", "," or both, as for 12 and 1,234."""
    return "".join(mark for mark, pattern in _PATTERNS.items() if pattern.fullmatch(text))


def is_text(kind: pa.DataType) -> bool:
    return bool(pa.types.is_string(kind) or pa.types.is_large_string(kind) or pa.types.is_string_view(kind))


def is_binary(kind: pa.DataType) -> bool:
    return bool(pa.types.is_binary(kind) or pa.types.is_large_binary(kind) or pa.types.is_binary_view(kind))


def is_number(kind: pa.DataType) -> bool:
    return bool(pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_decimal(kind))


def is_list(kind: pa.DataType) -> bool:
    return bool(pa.types.is_list(kind) or pa.types.is_large_list(kind) or pa.types.is_fixed_size_list(kind))


def plain(array: pa.Array) -> pa.Array:
    """The array without dictionary or extension wrapping."""
    if isinstance(array, pa.ExtensionArray):
        array = array.storage
    if pa.types.is_dictionary(array.type):
        array = array.dictionary_decode()
    if not (pa.types.is_string_view(array.type) or pa.types.is_binary_view(array.type)):
        return array
    arrow_type = pa.string() if is_text(array.type) else pa.large_binary()
    try:
        return array.cast(arrow_type)
    except pa.ArrowNotImplementedError:  # pyarrow 16 has view types, but no casts from them
        return pa.array(array.to_pylist(), arrow_type)


def to_python(array: pa.Array) -> list[Any]:
    try:
        return list(array.to_pylist())
    except (ValueError, OverflowError):  # Python has no time in nanoseconds or after the year 9999
        kind = pa.string() if pa.types.is_temporal(array.type) else None
        return list(array.cast(kind).to_pylist()) if kind else [array[i : i + 1].to_string() for i in range(len(array))]


def to_numbers(array: pa.Array, decimal: str | None = ".") -> NDArray[Any]:
    """Floats keep their width; all else becomes float64."""
    array = plain(array)
    if is_text(array.type):
        array = _parse(array, decimal)
    elif pa.types.is_decimal(array.type):
        array = array.cast(pa.string()).cast(pa.float64())  # the direct cast is not correctly rounded
    elif not pa.types.is_floating(array.type):
        array = array.cast(pa.float64(), safe=False)
    return np.asarray(array.to_numpy(zero_copy_only=False))


def _parse(text: pa.Array, decimal: str | None) -> pa.Array:
    if decimal != ",":
        try:
            return text.cast(pa.float64())
        except pa.ArrowInvalid:
            pass
    text = pc.replace_substring(pc.utf8_trim_whitespace(text), _MINUS, "-")
    valid = {mark: pc.match_substring_regex(text, f"^{spelling}$") for mark, spelling in _SPELLINGS.items()}
    if decimal is not None:
        return _parse_valid(text, valid[decimal], decimal)
    # With the mark unknown 12,5 is plain enough, but 1,234 is not.
    doubtful = pc.and_(pc.and_(valid["."], valid[","]), pc.match_substring(text, ","))
    return pc.coalesce(*(_parse_valid(text, pc.and_not(valid[mark], doubtful), mark) for mark in _SPELLINGS))


def _parse_valid(text: pa.Array, valid: pa.Array, mark: str) -> pa.Array:
    text = pc.if_else(valid, text, pa.scalar(None, text.type))
    text = pc.replace_substring_regex(text, r"^\(?([^()]*)[-)]$", r"-\1")
    text = pc.replace_substring_regex(text, f"[{_SPACES}{',' if mark == '.' else '.'}]", "")
    return pc.replace_substring(text, ",", ".").cast(pa.float64())
