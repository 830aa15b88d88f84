"""Numbers and vectors out of Arrow columns, with NaN wherever there is none."""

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


def vector_width(text: str) -> int:
    """How many numbers text such as "[1.5, 2]" holds; 0 if it is no vector."""
    if not (text.startswith("[") and text.endswith("]")):
        return 0
    items = re.split(r"\s*,\s*|\s+", text[1:-1].strip())
    return len(items) if "." in marks(items[0]) else 0


def is_text(kind: pa.DataType) -> bool:
    return bool(pa.types.is_string(kind) or pa.types.is_large_string(kind) or pa.types.is_string_view(kind))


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
    return array.cast(pa.string()) if pa.types.is_string_view(array.type) else array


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


def to_lists(array: pa.Array) -> pa.Array:
    array = plain(array)
    if pa.types.is_null(array.type):
        return array.cast(pa.list_(pa.float64()))
    if not is_text(array.type):
        return array
    inner = pc.struct_field(pc.extract_regex(array, r"(?s)^\s*\[\s*(?P<inner>.*?)\s*\]\s*$"), [0])
    return pc.split_pattern_regex(inner, r"\s*,\s*|\s+")


def to_vectors(array: pa.Array, width: int) -> NDArray[Any]:
    """One row a list. A list of another length becomes NaN."""
    lists = to_lists(array)
    fits = pc.equal(pc.list_value_length(lists), width).fill_null(False)
    if fits.false_count == 0:
        return to_numbers(lists.flatten()).reshape(-1, width)
    values = to_numbers(lists.filter(fits).flatten())
    vectors = np.full((len(lists), width), np.nan, values.dtype)
    vectors[fits.to_numpy(zero_copy_only=False)] = values.reshape(-1, width)
    return vectors
