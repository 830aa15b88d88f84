"""Parsers for the values of flags, for argparse's `type=`."""

import math
import re
from argparse import ArgumentTypeError
from collections.abc import Mapping
from typing import NamedTuple

from gk_beam.files.output import hot_spot_files, record_files

_QUANTITY = re.compile(r"\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?)\s*([a-z]*)\s*")
_METRES = {"": 1.0, "m": 1.0, "km": 1000.0}
_SECONDS = {"": 1.0, "ms": 1e-3, "s": 1.0, "m": 60.0, "min": 60.0, "h": 3600.0, "d": 86400.0, "w": 604800.0}
_BYTES = {"": 1, "b": 1} | {
    letter + suffix: base**power
    for power, letter in enumerate("kmg", start=1)
    for suffix, base in (("", 1024), ("ib", 1024), ("b", 1000))
}


class Sigma(NamedTuple):
    value: float
    has_unit: bool  # written as 500m or 2km, which means something only for geographic points


def _quantity(text: str, units: Mapping[str, float], expected: str) -> tuple[float, str]:
    found = _QUANTITY.fullmatch(text.lower())
    if not found or found[2] not in units or not 0 <= (value := float(found[1]) * units[found[2]]) < math.inf:
        raise ArgumentTypeError(f"{text!r} is not {expected}")
    return value, found[2]


def size(text: str) -> int:
    """Bytes, from 65536, 256KiB or 32MB."""
    return int(_quantity(text, _BYTES, "a size such as 256KiB or 32MiB")[0])


def duration(text: str) -> float:
    """Seconds, zero included, from 90, 500ms, 60s, 5m, 1h, 1d or 1w."""
    return _quantity(text, _SECONDS, "a duration such as 60s, 5m, 1h or 1d")[0]


def positive_duration(text: str) -> float:
    seconds = duration(text)
    if seconds < _SECONDS["ms"]:  # the resolution of time on Beam's portable runners
        raise ArgumentTypeError(f"{text!r} is shorter than a millisecond")
    return seconds


def _length(text: str, expected: str) -> Sigma:
    value, unit = _quantity(text, _METRES, expected)
    if value == 0:
        raise ArgumentTypeError(f"{text!r} is not {expected}")
    return Sigma(value, bool(unit))


def sigmas(text: str) -> tuple[Sigma, ...]:
    """One or more bandwidths, from 25, 100,200,400 or 500m,2km."""
    found = (_length(part, "a positive, finite sigma such as 25, 0.3, 500m or 2km") for part in text.split(","))
    return tuple({sigma.value: sigma for sigma in found}.values())


def distance(text: str) -> Sigma:
    return _length(text, "a positive, finite distance such as 25, 500m or 2km")


def names(text: str) -> tuple[str, ...]:
    found = tuple(part.strip() for part in text.split(","))
    if not all(found):
        raise ArgumentTypeError(f"{text!r} has an empty name")
    if len(set(found)) < len(found):
        raise ArgumentTypeError(f"{text!r} names a column twice")
    return found


def geo_names(text: str) -> tuple[str, ...]:
    found = names(text)
    if len(found) > 2:
        raise ArgumentTypeError(f"{text!r} is not LAT,LON, or one column that holds both")
    return found


def numbers(text: str) -> tuple[float, ...]:
    try:
        return tuple(float(part) for part in text.split(","))
    except ValueError:
        raise ArgumentTypeError(f"{text!r} is not a list of numbers such as 1,2.5") from None


def orders(text: str) -> tuple[float, ...]:
    found = numbers(text)
    if not all(order >= 0 for order in found):
        raise ArgumentTypeError(f"{text!r} has an order that is not 0 or more")
    return tuple(dict.fromkeys(found))


def integers(text: str) -> tuple[int, ...]:
    try:
        return tuple(sorted({int(part) for part in text.split(",")}))
    except ValueError:
        raise ArgumentTypeError(f"{text!r} is not a list of whole numbers such as 2,3") from None


def count(text: str) -> int:
    if not text.isdecimal() or not int(text):
        raise ArgumentTypeError(f"{text!r} is not a whole number of at least 1")
    return int(text)


def table_or_map_path(text: str) -> str:
    return text if hot_spot_files.is_map(text) else table_path(text)


def table_path(text: str) -> str:
    if not record_files.format_of(text):
        raise ArgumentTypeError(f"cannot tell the format of {text}; end its name in .jsonl, .csv, .tsv or .parquet")
    return text
