"""Parses the column that says which of two rows is the better one to keep: numbers or times, or text of either."""

from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from gk_beam.errors import InputError
from gk_beam.neighbours.search_rows import LEAST_PREFERRED, TIME_OFFSET, Preferences
from gk_beam.tables.values import layouts, numbers, times

PARSED = "gk_beam.preference"  # the column of a reader that has parsed the values already
_PER_SECOND = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}
_INT64_TEXT = r"^-?[0-8]?[0-9]{1,18}$"
_LARGEST = float(np.finfo(np.float64).max)


def parse(array: pa.Array, name: str, decimal: str | None = ".", time_format: str | None = None) -> Preferences:
    """Returns values that are ordered exactly as the column's are, with NaN for a missing one.

    Args:
        array: The column.
        name: Its name, for the InputError that a value raises if it is no number and no time.
        decimal: The decimal mark of text.
        time_format: The form of times in text, if that is not ISO 8601.
    """
    array = layouts.to_plain(array)
    if time_format and not pa.types.is_temporal(array.type):
        array = array.cast(pa.string())
    if numbers.is_text(array.type):
        return _from_text(pc.utf8_trim_whitespace(array), name, decimal, time_format)
    if pa.types.is_date(array.type):
        array = array.cast(pa.timestamp("ms"))
    if unit := getattr(array.type, "unit", None):
        counts = array.view(pa.int64() if array.type.bit_width == 64 else pa.int32())
        values = _from_times(counts.fill_null(0).to_numpy(), unit)
    elif pa.types.is_integer(array.type):
        values = _from_integers(array.fill_null(0).to_numpy())
    elif numbers.is_number(array.type) or array.type in (pa.bool_(), pa.null()):
        values = _from_floats(numbers.to_numbers(array))
    else:
        raise InputError(f"column {name!r} holds {array.type}, but only numbers and times can be preferred")
    return np.where(array.is_null(), np.nan, values)


def to_column(values: Preferences) -> pa.Array:
    """Returns parsed values as a column, which must be named `PARSED`."""
    return pa.FixedSizeListArray.from_arrays(values.view(np.float64), 2)


def from_column(array: pa.Array, name: str) -> Preferences:
    """Returns the values of a column, and parses them unless `to_column` made it."""
    return np.asarray(array.flatten()).view(np.complex128) if name == PARSED else parse(array, name)


def orient(values: Preferences, *, lowest: bool) -> Preferences:
    """Returns parsed values as preferences, of which the highest is the best. A missing value is the worst."""
    return np.where(np.isnan(values), LEAST_PREFERRED, -values if lowest else values)


def _from_floats(values: Any) -> Preferences:
    return np.asarray(np.clip(values.astype(np.float64), -_LARGEST, _LARGEST), np.complex128)


def _from_integers(values: Any) -> Preferences:
    low = values % 2048 if values.itemsize == 8 else np.zeros_like(values)
    high, rounded = (values - low).astype(np.float64), values.astype(np.float64)  # `high` has at most 53 bits
    return np.asarray(rounded + 1j * (high - rounded + low))


def _from_times(counts: Any, unit: str) -> Preferences:
    seconds, rest = np.divmod(counts, _PER_SECOND[unit])
    return np.asarray(seconds + 1j * (TIME_OFFSET + rest / _PER_SECOND[unit]))


def _to_start(text: pa.Array) -> pa.Array:
    """Turns an ISO 8601 interval or month, as in GBIF's `eventDate`, into the time at which it starts."""
    text = pc.replace_substring_regex(text, r"^(\d{4}-\d\d[^/]*)/.+$", r"\1")
    return pc.replace_substring_regex(text, r"^(\d{4}-\d\d)$", r"\1-01")


def _from_text(text: pa.Array, name: str, decimal: str | None, time_format: str | None) -> Preferences:
    lower = pc.utf8_lower(text).fill_null("")
    is_missing = np.asarray(pc.is_in(lower, pa.array([*numbers.NULL_VALUES, "nat"], lower.type)))
    values = np.full(len(text), np.nan, np.complex128)
    if not time_format:
        is_true, is_false = (np.asarray(pc.equal(lower, word)) for word in ("true", "false"))
        values = np.where(is_true | is_false, is_true, _from_floats(numbers.to_numbers(text, decimal)))
        is_integer = np.asarray(pc.match_substring_regex(lower, _INT64_TEXT))
        values[is_integer] = _from_integers(text.filter(pa.array(is_integer)).cast(pa.int64()).to_numpy())
    if not (is_unread := np.isnan(values) & ~is_missing).any():
        return values
    unread = text.filter(pa.array(is_unread))
    micros = times.to_micros(unread if time_format else _to_start(unread), time_format)
    if (micros == times.NO_TIME).any():
        example = unread[int(np.argmax(micros == times.NO_TIME))].as_py()
        expected = (
            f"a time in the form {time_format}" if time_format else "a number, or a time such as 2024-05-31 12:00"
        )
        raise InputError(f"column {name!r} has {example!r}, which is not {expected}, so it cannot be preferred")
    values[is_unread] = _from_times(micros, "us")
    return values
