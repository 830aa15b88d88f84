"""Parsers of a flag's text, for argparse's `type=`. Like `int` and `float`, each is named for what it returns."""

import math
from argparse import ArgumentTypeError
from collections.abc import Mapping
from typing import NamedTuple

from gk_beam.files.output import hot_spot_files, paths
from gk_beam.tables.values.lengths import METRES, QUANTITY

_SECONDS = {"": 1.0, "ms": 1e-3, "s": 1.0, "m": 60.0, "min": 60.0, "h": 3600.0, "d": 86400.0, "w": 604800.0}
_BYTES = {"": 1, "b": 1} | {
    letter + suffix: base**power
    for power, letter in enumerate("kmg", start=1)
    for suffix, base in (("", 1024), ("ib", 1024), ("b", 1000))
}


class Distance(NamedTuple):
    """A distance from the command line. One written with a unit, such as 2km, needs a known coordinate system."""

    value: float  # in metres, if it has a unit
    has_unit: bool


def _parse_quantity(text: str, units: Mapping[str, float], expected: str) -> tuple[float, str]:
    """Returns a finite, non-negative number in the base unit, and the unit as written. An error says `expected`."""
    match = QUANTITY.fullmatch(text.lower())
    if not match or match[2] not in units or not 0 <= (value := float(match[1]) * units[match[2]]) < math.inf:
        raise ArgumentTypeError(f"{text!r} is not {expected}")
    return value, match[2]


def size(text: str) -> int:
    """Parses a size such as 65536, 256KiB or 32MB into bytes."""
    return int(_parse_quantity(text, _BYTES, "a size such as 256KiB or 32MiB")[0])


def duration(text: str) -> float:
    """Parses a duration such as 0, 90, 500ms, 60s, 5m, 1h, 1d or 1w into seconds."""
    return _parse_quantity(text, _SECONDS, "a duration such as 60s, 5m, 1h or 1d")[0]


def positive_duration(text: str) -> float:
    """Parses a duration of at least a millisecond, which is the resolution of time on Beam's portable runners."""
    seconds = duration(text)
    if seconds < _SECONDS["ms"]:
        raise ArgumentTypeError(f"{text!r} is shorter than a millisecond")
    return seconds


def distance(text: str, expected: str = "a positive, finite distance such as 25, 500m or 2km") -> Distance:
    """Parses one positive distance. An error says that the text is not `expected`."""
    value, unit = _parse_quantity(text, METRES, expected)
    if value == 0:
        raise ArgumentTypeError(f"{text!r} is not {expected}")
    return Distance(value, bool(unit))


def edge(text: str) -> Distance:
    """Parses a distance that may be 0."""
    value, unit = _parse_quantity(text, METRES, "a finite distance such as 25, 500m or 2km, or 0 for exact copies")
    return Distance(value, bool(unit))


def sigmas(text: str) -> tuple[Distance, ...]:
    """Parses one or more bandwidths, such as 25, 100,200,400 or 500m,2km, and drops repeats."""
    distances = (distance(part, "a positive, finite sigma such as 25, 0.3, 500m or 2km") for part in text.split(","))
    return tuple(dict.fromkeys(distances))


def names(text: str) -> tuple[str, ...]:
    """Parses distinct column names, separated by commas."""
    columns = tuple(part.strip() for part in text.split(","))
    if not all(columns):
        raise ArgumentTypeError(f"{text!r} has an empty name")
    if len(set(columns)) < len(columns):
        raise ArgumentTypeError(f"{text!r} names a column twice")
    return columns


def geo_names(text: str) -> tuple[str, ...]:
    """Parses the names of the latitude and longitude columns, or of one column that holds both."""
    if len(names(text)) > 2:
        raise ArgumentTypeError(f"{text!r} is not LAT,LON, or one column that holds both")
    return names(text)


def numbers(text: str) -> tuple[float, ...]:
    """Parses numbers separated by commas."""
    try:
        return tuple(float(part) for part in text.split(","))
    except ValueError:
        raise ArgumentTypeError(f"{text!r} is not a list of numbers such as 1,2.5") from None


def orders(text: str) -> tuple[float, ...]:
    """Parses orders of diversity, and drops repeats."""
    if not all(order >= 0 for order in numbers(text)):
        raise ArgumentTypeError(f"{text!r} has an order that is not 0 or more")
    return tuple(dict.fromkeys(numbers(text)))


def integers(text: str) -> tuple[int, ...]:
    """Parses whole numbers separated by commas, and returns the distinct ones in order."""
    try:
        return tuple(sorted({int(part) for part in text.split(",")}))
    except ValueError:
        raise ArgumentTypeError(f"{text!r} is not a list of whole numbers such as 2,3") from None


def count(text: str) -> int:
    """Parses a whole number of at least 1."""
    if not text.isdecimal() or int(text) == 0:
        raise ArgumentTypeError(f"{text!r} is not a whole number of at least 1")
    return int(text)


def table_or_geojson_path(text: str) -> str:
    """Accepts a path to write a table or GeoJSON to."""
    return text if hot_spot_files.is_geojson(text) else table_path(text)


def table_path(text: str) -> str:
    """Accepts a path whose extension names a table format that can be written."""
    if not paths.format_of(text):
        raise ArgumentTypeError(f"cannot tell the format of {text}; end its name in .jsonl, .csv, .tsv or .parquet")
    return text
