"""Python values, as JSON gives them, as blocks: objects, bare arrays and numbers, and GeoJSON features."""

import contextlib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import pyarrow as pa

from gk_beam.tables import numbers
from gk_beam.tables.keys import key_text
from gk_beam.tables.names import fold
from gk_beam.tables.table import Block, Column, Kind, commonest

BARE = "value"  # the column of a row that is not an object
_GEO = (("geometry", "latitude"), ("geometry", "longitude"))
_PLAIN = {float, int, type(None)}
_JUDGED_VALUES = 50  # of a column; enough to outvote a few bad ones, and quick for wide vectors

Path = tuple[str, ...]


@dataclass(frozen=True)
class Malformed:
    """A line that is not JSON."""

    text: str


def block(values: Sequence[Any], columns: Sequence[Column], kinds: Mapping[int, Kind], stored_bytes: int = 0) -> Block:
    records = [_record(value) for value in values]
    faults = {i: record for i, record in enumerate(records) if isinstance(record, str)}
    arrays = {i: to_array([_get(record, columns[i].path) for record in records], kind) for i, kind in kinds.items()}

    def rows(indices: Any) -> list[Any]:
        return [value.text if isinstance(value := values[i], Malformed) else value for i in indices]

    return Block(len(values), arrays.__getitem__, rows, stored_bytes, faults=faults)


def is_feature(value: Any) -> bool:
    return isinstance(value, dict) and value.get("type") == "Feature" and "geometry" in value


def _record(value: Any) -> dict[str, Any] | str:
    """The row's fields, or why it has none."""
    if isinstance(value, Malformed):
        return "is not valid JSON"
    if not isinstance(value, dict):
        return {BARE: value}
    if is_feature(value):
        properties, geometry = value.get("properties"), value["geometry"]
        fields = {"id": value["id"]} if "id" in value else {}
        fields |= properties if isinstance(properties, dict) else {}
    elif value.get("type") == "Point" and "coordinates" in value:
        fields, geometry = value, value
    else:
        return value
    match geometry:
        case {"type": "Point", "coordinates": [lon, lat, *_]} | {"type": "MultiPoint", "coordinates": [[lon, lat, *_]]}:
            return {**fields, "geometry": {"latitude": lat, "longitude": lon}}
        case _:
            return "has a geometry that is not one point"


def _get(value: Any, path: Path) -> Any:
    for step in path:
        if not isinstance(value, dict):
            return None
        if step in value:
            value = value[step]
        else:
            value = next((item for name, item in value.items() if fold(name) == fold(step)), None)
    return value


def to_array(values: list[Any], kind: Kind) -> pa.Array:
    try:
        if kind is Kind.NUMBER and set(map(type, values)) <= _PLAIN:
            return pa.array(values, pa.float64())
        if kind is Kind.VECTOR and all(v is None or (type(v) is list and set(map(type, v)) <= _PLAIN) for v in values):
            return pa.array(values, pa.list_(pa.float64()))
    except (pa.ArrowInvalid, OverflowError):
        pass  # an integer that a float cannot hold exactly is rounded by way of its text
    if kind is Kind.VECTOR and not any(isinstance(value, str) for value in values):
        lists = [[key_text(item) for item in value] if isinstance(value, list) else None for value in values]
        with contextlib.suppress(UnicodeEncodeError):
            return pa.array(lists, pa.list_(pa.string()))
    texts = [key_text(value) for value in values]
    try:
        return pa.array(texts, pa.string())
    except UnicodeEncodeError:  # JSON can spell half a surrogate pair, which UTF-8 cannot
        return pa.array([text and text.encode(errors="backslashreplace").decode() for text in texts], pa.string())


def _leaves(record: dict[str, Any], prefix: Path = ()) -> Iterator[tuple[Path, Any]]:
    for name, value in record.items():
        if isinstance(value, dict):
            yield from _leaves(value, (*prefix, name))
        else:
            yield (*prefix, name), value


def describe(sample: Sequence[Any]) -> dict[str, Any]:
    """The fields of a Schema that follow from its first values."""
    seen: dict[Path, list[Any]] = {}
    for record in map(_record, sample):
        for path, value in _leaves(record) if isinstance(record, dict) else ():
            seen.setdefault(path, []).append(value)
    geo = any(is_feature(value) for value in sample) or all(path in seen for path in _GEO)
    if geo:
        seen = {path: [0.0] for path in _GEO} | seen
    elif sample and not seen:
        seen = {(BARE,): []}
    # A field that only a stray line has must not become a coordinate by default.
    usual = max(map(len, seen.values()), default=0) / 2
    columns = tuple(_column(path, values, len(values) >= usual) for path, values in seen.items())
    default = tuple(range(len(_GEO))) if geo else None
    return {"columns": columns, "default_columns": default, "default_geo": geo}


def _column(path: Path, values: list[Any], usual: bool) -> Column:
    name, values = ".".join(path), [value for value in values if value is not None][:_JUDGED_VALUES]
    widths = [width for value in values if (width := _width(value))]
    if 2 * len(widths) > len(values):
        return Column(name, Kind.VECTOR, commonest(widths), path=path)
    is_number = usual and 2 * sum(map(_is_number, values)) >= max(len(values), 1)
    return Column(name, Kind.NUMBER if is_number else Kind.OTHER, decimal=None, path=path)


def _is_number(value: Any) -> bool:
    return type(value) in (int, float) or (isinstance(value, str) and bool(numbers.marks(value.strip())))


def _width(value: Any) -> int:
    if isinstance(value, list):
        return len(value) if any(type(item) in (int, float) for item in value) else 0
    return numbers.vector_width(value) if isinstance(value, str) else 0
