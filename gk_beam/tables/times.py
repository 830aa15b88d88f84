"""Times out of Arrow columns, as microseconds since the epoch. A time with no zone is UTC."""

from datetime import datetime, timedelta, timezone

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from gk_beam.tables import numbers

NO_TIME = np.iinfo(np.int64).min
MICROS = {"s": 1e6, "ms": 1e3, "us": 1.0, "ns": 1e-3}
# The years 1000 to 9000. They leave room for windows that can be printed, and catch milliseconds read as seconds.
_EARLIEST, _LATEST = -30_610_224_000 * 10**6, 221_845_392_000 * 10**6
_EPOCH = datetime(1970, 1, 1, tzinfo=timezone.utc)
_ISO = (
    r"^(?P<year>\d{4})[-/](?P<month>\d\d)[-/](?P<day>\d\d)"
    r"(?:[Tt ](?P<hour>[01]\d|2[0-3]):(?P<minute>[0-5]\d)(?::(?P<second>[0-5]\d)(?:[.,](?P<fraction>\d{1,6})\d*)?)?"
    r" ?(?:[Zz]|UTC|(?P<sign>[-+])(?P<zone_hour>[01]\d|2[0-3])(?::?(?P<zone_minute>[0-5]\d))?)?)?$"
)
_FRACTION_DIGITS = 6


def to_micros(array: pa.Array, time_format: str | None = None) -> NDArray[np.int64]:
    """NO_TIME where there is none. `time_format` is a strptime pattern, or the unit of numbers (seconds if None)."""
    array = numbers.plain(array)
    if pa.types.is_date(array.type):
        array = array.cast(pa.timestamp("ms"))
    if pa.types.is_timestamp(array.type):
        micros = _from_counts(array.cast(pa.int64()), array.type.unit)
    elif time_format and time_format not in MICROS:
        micros = _from_pattern(array.cast(pa.string()), time_format)
    elif numbers.is_text(array.type):
        micros = _from_text(array, time_format or "s")
    else:
        micros = _from_counts(array, time_format or "s")
    return np.where((micros >= _EARLIEST) & (micros < _LATEST), micros, NO_TIME)


def micros_of(moment: datetime) -> int:
    return (moment.replace(tzinfo=moment.tzinfo or timezone.utc) - _EPOCH) // timedelta(microseconds=1)


def _from_counts(array: pa.Array, unit: str) -> NDArray[np.int64]:
    scaled = numbers.to_numbers(array, None).astype(np.float64) * MICROS[unit]
    valid = (scaled >= _EARLIEST) & (scaled < _LATEST)
    if pa.types.is_integer(array.type):  # float64 would round nanoseconds across a window's edge
        counts = array.fill_null(0).to_numpy().astype(np.int64)
        micros = counts // round(1 / MICROS[unit]) if MICROS[unit] < 1 else counts * int(MICROS[unit])
    else:
        micros = np.rint(np.where(valid, scaled, 0)).astype(np.int64)
    return np.where(valid, micros, NO_TIME)


def _from_text(text: pa.Array, unit: str) -> NDArray[np.int64]:
    for kind in (pa.timestamp("us"), pa.timestamp("us", "UTC"), pa.int64()):
        try:
            regular = text.cast(kind)
        except pa.ArrowInvalid:
            continue
        return _from_counts(regular.cast(pa.int64()), unit if kind == pa.int64() else "us")
    micros = _from_iso(pc.utf8_trim_whitespace(text))
    return np.where(micros == NO_TIME, _from_counts(text, unit), micros)


def _from_iso(text: pa.Array) -> NDArray[np.int64]:
    """Arrow's cast fails a whole array for one bad value, or for a mixture with and without zones."""
    parts = pc.extract_regex(text, _ISO)

    def part(name: str) -> NDArray[np.int64]:
        digits = pc.struct_field(parts, name).fill_null("")
        digits = pc.utf8_rpad(digits, _FRACTION_DIGITS if name == "fraction" else 1, "0")
        return np.asarray(digits.cast(pa.int64()))

    month, day = part("month"), part("day")
    months = ((part("year") - _EPOCH.year) * 12 + month - 1).astype("datetime64[M]")
    days = months.astype("datetime64[D]") + (day - 1)
    valid = (month >= 1) & (month <= 12) & (days.astype("datetime64[M]") == months)
    west = np.asarray(pc.equal(pc.struct_field(parts, "sign"), "-").fill_null(False))
    zone = (part("zone_hour") * 60 + part("zone_minute")) * np.where(west, -1, 1)
    minutes = (days.astype(np.int64) * 24 + part("hour")) * 60 + part("minute") - zone
    return np.where(valid, (minutes * 60 + part("second")) * 10**6 + part("fraction"), NO_TIME)


def _from_pattern(text: pa.Array, pattern: str) -> NDArray[np.int64]:
    """Python parses each distinct value, as Arrow's strptime takes 30 February for a day in March."""

    def parse(value: str) -> int:
        try:
            moment = datetime.strptime(value.strip(), pattern)
        except ValueError:
            return NO_TIME
        return micros_of(moment)

    encoded = text.fill_null("").dictionary_encode()
    distinct = np.array([parse(value) for value in encoded.dictionary.to_pylist()], np.int64)
    return np.asarray(distinct[encoded.indices.to_numpy()])
