"""Parses Arrow columns as times, in microseconds since the epoch. A time with no zone is UTC."""

from datetime import datetime, timedelta, timezone
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from gk_beam.errors import InputError
from gk_beam.tables.table import RowWarning
from gk_beam.tables.values import layouts, numbers

NO_TIME = np.iinfo(np.int64).min
MICROS = {"s": 1e6, "ms": 1e3, "us": 1.0, "ns": 1e-3, "seconds": 1e6, "days": 86_400e6}
FORMATS = (*MICROS, "year", "excel", "yyyymmdd")  # the values of --time-format, other than strptime's patterns
SECONDS = "times read as seconds"  # the topic of a `RowWarning` that counts the times which are bare numbers
_SPREADSHEET_DAYS = (20_000, 60_000)  # 1954 to 2064
_SPREADSHEET_EPOCH = 25_569  # its number for 1970-01-01
_YEARS = (1800, 2200)
_DIGIT_YEARS = (1900, 2035)  # for a date in digits; later ones would take in real seconds since 1970
# What a bare number may mean other than seconds (a warning's topic), and the --time-format that reads it so.
LIKELY_FORMATS = {
    "years": "year",
    "a spreadsheet's days": "excel",
    "dates such as 20260314": "yyyymmdd",
    "months such as 202603": "%Y%m",
    "dates such as 260314": "%y%m%d",
    "hours such as 2026031415": "%Y%m%d%H",
    "minutes such as 202603141559": "%Y%m%d%H%M",
}
# The years 1000 to 9000. They leave room for windows that can be printed, and catch milliseconds read as seconds.
_EARLIEST, _LATEST = -30_610_224_000 * 10**6, 221_845_392_000 * 10**6
_EPOCH = datetime(1970, 1, 1, tzinfo=timezone.utc)
_ISO = (
    r"^(?P<year>\d{4})[-/](?P<month>\d\d)[-/](?P<day>\d\d)"
    r"(?:[Tt ](?P<hour>[01]\d|2[0-3]):(?P<minute>[0-5]\d)(?::(?P<second>[0-5]\d)(?:[.,](?P<fraction>\d{1,6})\d*)?)?"
    r" ?(?:[Zz]|UTC|(?P<sign>[-+])(?P<zone_hour>[01]\d|2[0-3])(?::?(?P<zone_minute>[0-5]\d))?)?)?$"
)
_FRACTION_DIGITS = 6


def check_format(time_format: str | None) -> None:
    """Raises InputError unless the value is one of FORMATS, a strptime pattern or None."""
    if time_format and time_format not in FORMATS and "%" not in time_format:
        raise InputError(f"--time-format takes {', '.join(FORMATS)} or a pattern such as %d/%m/%Y, not {time_format!r}")


def to_micros(array: pa.Array, time_format: str | None = None) -> NDArray[np.int64]:
    """Parses a column of times. One that is missing, unreadable or out of range becomes NO_TIME.

    `time_format` is a strptime pattern or one of FORMATS. If it is None, numbers are seconds.
    """
    array = layouts.to_plain(array)
    if pa.types.is_date(array.type):
        array = array.cast(pa.timestamp("ms"))
    if pa.types.is_nested(array.type):
        return np.full(len(array), NO_TIME)
    if pa.types.is_timestamp(array.type):
        micros = _from_counts(array.cast(pa.int64()), array.type.unit)
    elif time_format and time_format not in FORMATS:
        micros = _from_pattern(array.cast(pa.string()), time_format)
    elif numbers.is_text(array.type):
        micros = _from_text(array, time_format or "s")
    else:
        micros = _from_counts(array, time_format or "s")
    return np.where((micros >= _EARLIEST) & (micros < _LATEST), micros, NO_TIME)


def datetime_to_micros(moment: datetime) -> int:
    """Converts a datetime to microseconds since the epoch."""
    return (moment.replace(tzinfo=moment.tzinfo or timezone.utc) - _EPOCH) // timedelta(microseconds=1)


def unit_warnings(array: pa.Array) -> list[RowWarning]:
    """Counts the times that are bare numbers, and those of them that look like something other than seconds."""
    array = layouts.to_plain(array)
    if numbers.is_text(array.type):
        array = array.filter(pc.invert(pc.match_substring(pc.utf8_slice_codeunits(array, 4, 5), "-")))  # drops ISO 8601
    elif not numbers.is_number(array.type):
        return []
    values = numbers.to_numbers(array, None).astype(np.float64)
    values = values[np.isfinite(values)]
    warnings = [RowWarning(SECONDS, len(values))]
    # Spares the work for nearly all real seconds, which lie between the dates of eight digits and of ten.
    values = values[(values < 1e8) | (values >= _DIGIT_YEARS[0] * 1e6)]
    whole = values == np.floor(values)

    def is_date(digits: NDArray[np.float64]) -> Any:
        recent = (digits >= _DIGIT_YEARS[0] * 1e4) & (digits < (_DIGIT_YEARS[1] + 1) * 1e4)
        return whole & recent & (_from_digits(digits) != NO_TIME) if recent.any() else recent

    masks = (
        (values >= _YEARS[0]) & (values <= _YEARS[1]),
        (values >= _SPREADSHEET_DAYS[0]) & (values <= _SPREADSHEET_DAYS[1]),
        is_date(values),
        is_date(values * 100 + 1),
        (values >= 1e5) & is_date(values + 2e7),
        is_date(values // 100) & (values % 100 < 24),
        is_date(values // 1e4) & (values % 1e4 < 2400) & (values % 100 < 60),
    )
    for topic, mask in zip(LIKELY_FORMATS, masks, strict=True):
        if mask.any():
            warnings.append(RowWarning(topic, int(mask.sum()), f"{values[mask.argmax()]:.15g}"))
    return warnings


def _from_digits(digits: NDArray[np.float64]) -> NDArray[np.int64]:
    """Converts dates written as numbers such as 20260314."""
    has_eight_digits = (digits >= 1e7) & (digits < 1e8) & (digits == np.floor(digits))
    whole = np.where(has_eight_digits, digits, 0).astype(np.int64)
    days, valid = _to_days(whole // 10_000, whole // 100 % 100, whole % 100)
    return np.where(valid, days * int(MICROS["days"]), NO_TIME)


def _to_days(year: NDArray[np.int64], month: Any, day: Any) -> tuple[NDArray[np.int64], NDArray[np.bool_]]:
    """Returns days since the epoch, and a mask of the dates that exist."""
    months = ((year - _EPOCH.year) * 12 + month - 1).astype("datetime64[M]")
    days = months.astype("datetime64[D]") + (day - 1)
    return days.astype(np.int64), (month >= 1) & (month <= 12) & (days.astype("datetime64[M]") == months)


def _from_calendar(values: NDArray[np.float64], unit: str) -> NDArray[np.int64]:
    """Converts numbers in the units "yyyymmdd", "year" and "excel".

    The last two are rounded to the millisecond, as a spreadsheet does. Otherwise the rounding error in a fraction would
    move times across a window's edge.
    """
    if unit == "yyyymmdd":
        return _from_digits(values)
    if unit == "year":  # 2024.5 is the middle of 2024
        years = np.where(np.abs(values) < 1e4, values, 0).astype(np.int64)
        start, end = (_to_days(year, 1, 1)[0] for year in (years, years + 1))
        days: NDArray[Any] = start + (values - years) * (end - start)
    else:
        days = values - _SPREADSHEET_EPOCH
    return _from_counts(pa.array(np.rint(np.clip(days, -1e9, 1e9) * 86_400e3)), "ms")


def _from_counts(array: pa.Array, unit: str) -> NDArray[np.int64]:
    """Converts numbers in any unit of FORMATS."""
    if unit not in MICROS:
        return _from_calendar(numbers.to_numbers(array, None).astype(np.float64), unit)
    with np.errstate(over="ignore"):
        scaled = numbers.to_numbers(array, None).astype(np.float64) * MICROS[unit]
    valid = (scaled >= _EARLIEST) & (scaled < _LATEST)
    if pa.types.is_integer(array.type):  # float64 would round nanoseconds across a window's edge
        counts = array.fill_null(0).to_numpy().astype(np.int64)
        micros = counts // round(1 / MICROS[unit]) if MICROS[unit] < 1 else counts * int(MICROS[unit])
    else:
        micros = np.rint(np.where(valid, scaled, 0)).astype(np.int64)
    return np.where(valid, micros, NO_TIME)


def _from_text(text: pa.Array, unit: str) -> NDArray[np.int64]:
    """Converts text in which each value is ISO 8601 or a number of `unit`s. Arrow's quick casts are tried first."""
    for arrow_type in (pa.timestamp("us"), pa.timestamp("us", "UTC"), pa.int64()):
        try:
            regular = text.cast(arrow_type)
        except pa.ArrowInvalid:
            continue
        return _from_counts(regular.cast(pa.int64()), unit if arrow_type == pa.int64() else "us")
    micros = _from_iso(pc.utf8_trim_whitespace(text))
    return np.where(micros == NO_TIME, _from_counts(text, unit), micros)


def _from_iso(text: pa.Array) -> NDArray[np.int64]:
    """Parses ISO 8601 value by value. Arrow's cast fails outright for one bad value, or if only some have zones."""
    parts = pc.extract_regex(text, _ISO)

    def part(name: str) -> NDArray[np.int64]:
        digits = pc.struct_field(parts, name).fill_null("")
        digits = pc.utf8_rpad(digits, _FRACTION_DIGITS if name == "fraction" else 1, "0")
        return np.asarray(digits.cast(pa.int64()))

    days, valid = _to_days(part("year"), part("month"), part("day"))
    west = np.asarray(pc.equal(pc.struct_field(parts, "sign"), "-").fill_null(False))
    zone = (part("zone_hour") * 60 + part("zone_minute")) * np.where(west, -1, 1)
    minutes = (days * 24 + part("hour")) * 60 + part("minute") - zone
    return np.where(valid, (minutes * 60 + part("second")) * 10**6 + part("fraction"), NO_TIME)


def _from_pattern(text: pa.Array, pattern: str) -> NDArray[np.int64]:
    """Parses each distinct value in Python, because Arrow's strptime takes 30 February for a day in March."""

    def parse(value: str) -> int:
        try:
            return datetime_to_micros(datetime.strptime(value.strip(), pattern))
        except ValueError:
            return NO_TIME

    encoded = text.fill_null("").dictionary_encode()
    distinct = np.array([parse(value) for value in encoded.dictionary.to_pylist()], np.int64)
    return np.asarray(distinct[encoded.indices.to_numpy()])
