"""Python values, as JSON gives them, as blocks: objects, bare arrays and numbers, and GeoJSON features."""

import contextlib
import functools
import itertools
import operator
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import pyarrow as pa

from gk_beam.errors import InputError
from gk_beam.tables import copies
from gk_beam.tables.names import fold
from gk_beam.tables.table import Block, Column, Kind, check_width
from gk_beam.tables.values import cells, geometry, numbers
from gk_beam.tables.values.crs import WGS_84, Crs
from gk_beam.tables.values.keys import key_text

BARE = "value"  # the column of a row that is not an object
_GEOMETRY = "geometry"
_GEO = ((_GEOMETRY, "latitude"), (_GEOMETRY, "longitude"))
_FEATURE_FIELDS = ("type", "properties", "geometry", "bbox", "crs")
_PLAIN = {float, int, type(None)}

Path = tuple[str, ...]


@dataclass(frozen=True)
class Malformed:
    """A line that is not JSON."""

    text: str


def block(
    values: Sequence[Any],
    columns: Sequence[Column],
    kinds: Mapping[int, Kind],
    stored_bytes: int = 0,
    convert: Callable[[list[Any], Kind, Crs | None], pa.Array] | None = None,
) -> Block:
    plain = set(map(type, values)) == {dict} and not any(map(dict.__contains__, values, itertools.repeat("type")))
    records = values if plain else [_record(value) for value in values]
    faults = {} if plain else {i: "is not valid JSON" for i, record in enumerate(records) if record is None}

    @functools.cache  # a feature's latitude and longitude are one array
    def read(path: Path, kind: Kind, crs: Crs | None) -> pa.Array:
        return (convert or to_array)(_cells(records, path), kind, crs)

    paths = {i: columns[i].path if columns[i].axis is None else columns[i].path[:-1] for i in kinds}
    arrays = {i: read(paths[i], kind, columns[i].crs) for i, kind in kinds.items()}

    def rows(indices: Any) -> list[Any]:
        return [value.text if isinstance(value := values[i], Malformed) else value for i in indices]

    return Block(len(values), arrays.__getitem__, rows, stored_bytes, faults=faults, table=lambda: table(values))


def table(values: Sequence[Any]) -> pa.Table:
    """The values as they stand, features too."""
    return copies.of_objects(
        [{} if isinstance(v, Malformed) else v if isinstance(v, dict) else {BARE: v} for v in values]
    )


def is_feature(value: Any) -> bool:
    if not (isinstance(value, dict) and "type" in value and _GEOMETRY in value):
        return False
    return "properties" in value or geometry.geojson_type(value) == "feature"


def _record(value: Any) -> dict[str, Any] | None:
    if not isinstance(value, dict):
        return None if isinstance(value, Malformed) else {BARE: value}
    if "type" not in value:
        return value
    if is_feature(value):
        properties = value["properties"] if isinstance(value.get("properties"), dict) else {}
        others = {name: item for name, item in value.items() if name not in _FEATURE_FIELDS and name not in properties}
        return {**others, **properties, _GEOMETRY: value["geometry"]}
    return {**value, _GEOMETRY: value} if geometry.is_geojson(value) else value


def _cells(records: Sequence[Any], path: Path) -> list[Any]:
    with contextlib.suppress(LookupError, TypeError):
        if len(path) == 1:
            return list(map(operator.itemgetter(path[0]), records))
    return [_get(record, path) for record in records]


def _get(value: Any, path: Path) -> Any:
    for step in path:
        if not isinstance(value, dict):
            return None
        if step in value:
            value = value[step]
        else:
            value = next((item for name, item in value.items() if fold(str(name)) == fold(step)), None)
    return value


def to_array(values: list[Any], kind: Kind, crs: Crs | None = None) -> pa.Array:
    if kind in (Kind.GEOMETRY, Kind.VECTOR) and dict in map(type, values):
        if kind is Kind.GEOMETRY:
            return geometry.from_geojson(values, crs)
        values = [_spark_text(value) if isinstance(value, dict) else value for value in values]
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
        return pa.array([text and copies.escape_surrogates(text) for text in texts], pa.string())


def _spark_text(vector: dict[str, Any]) -> str:
    values = vector.get("values")
    return f"({vector['size']},{vector.get('indices')},{values})" if vector.get("size") is not None else str(values)


def _fields(record: dict[str, Any], prefix: Path = ()) -> Iterator[tuple[Path, Any]]:
    for name, value in record.items():
        yield (*prefix, name), value
        if isinstance(value, dict):
            yield from _fields(value, (*prefix, name))


def describe(
    sample: Sequence[Any], name: str = "the table", crs: Crs | None = None, index: Collection[str] = ()
) -> dict[str, Any]:
    """The fields of a Schema that follow from its first values. `crs` and `index` are what stood around them."""
    shaped = [value for value in sample if is_feature(value) or geometry.is_geojson(value)]
    seen: dict[Path, list[Any]] = {}
    objects: dict[Path, list[Any]] = {}
    for record in filter(None, map(_record, sample)):
        for path, value in _fields(record):
            if not (shaped and path[0] == _GEOMETRY):
                (objects if isinstance(value, dict) else seen).setdefault(path, []).append(value)
        check_width(name, len(seen))
    if sample and not seen and not shaped:
        seen = {(BARE,): []}
    # A field that only a stray line has must not become a coordinate by default.
    usual = max(map(len, seen.values()), default=0) / 2
    columns = [_column(path, values, len(values) >= usual, path[0] not in index) for path, values in seen.items()]
    # Objects come last, so that they do not change the numbers of the other columns.
    for path, values in objects.items():
        whole = _column(path, values, False, True)
        if path in seen and not any(seen[path]):  # as where some rows have null in its place
            columns = [whole if column.path == path else column for column in columns]
        if whole.kind is Kind.VECTOR:
            columns = [replace(column, unasked=False) if column.path[:-1] == path else column for column in columns]
        if path not in seen:
            columns.append(whole)
    if shaped:
        return _with_geometry(columns, shaped, crs)
    if not all(path in seen for path in _GEO):
        return {"columns": tuple(columns)}
    first = [replace(column, crs=WGS_84) for path in _GEO for column in columns if column.path == path]
    return {"columns": (*first, *(column for column in columns if column.path not in _GEO)), "default_columns": (0, 1)}


def _with_geometry(columns: list[Column], shaped: list[Any], crs: Crs | None) -> dict[str, Any]:
    shapes = [value.get(_GEOMETRY, value) for value in shaped]
    crs = next(filter(None, map(geometry.geojson_crs, [*shapes, *shaped])), crs or WGS_84)
    probed = cells.compound(_GEOMETRY, [shape for shape in shapes if shape])
    whole = Column(_GEOMETRY, Kind.GEOMETRY, probed.width if probed else 2, path=(_GEOMETRY,), crs=crs)
    axes = [
        Column(".".join(path), Kind.GEOMETRY, path=path, crs=crs, axis=axis)
        for path, axis in zip(_GEO, (1, 0), strict=True)
    ]
    default: tuple[int, ...] = (len(columns) + 2,)
    with contextlib.suppress(InputError):  # it matters only if no columns are named, and is raised again then
        default = (0, 1) if crs.in_degrees() else default
    return {"columns": (*axes, *columns, whole), "default_columns": default}


def _column(path: Path, values: list[Any], usual: bool, unasked: bool) -> Column:
    name, values = ".".join(path), [value for value in values if value is not None][: cells.JUDGED_VALUES]
    count = sum(type(value) in (int, float) for value in values)
    if count < len(values) and (column := cells.compound(name, values, path)):
        return replace(column, unasked=unasked)
    count += sum(isinstance(value, str) and bool(numbers.marks(value.strip())) for value in values)
    is_number = usual and 2 * count >= max(len(values), 1)
    return Column(name, Kind.NUMBER if is_number else Kind.OTHER, decimal=None, path=path, unasked=unasked)
