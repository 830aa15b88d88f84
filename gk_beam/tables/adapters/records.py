"""Presents Python values, as JSON gives them, as blocks: objects, bare arrays and numbers, and GeoJSON features."""

import contextlib
import functools
import itertools
import operator
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import pyarrow as pa

from gk_beam.errors import InputError
from gk_beam.tables import text_columns
from gk_beam.tables.names import fold_name
from gk_beam.tables.table import Block, Column, ColumnKind, check_width
from gk_beam.tables.values import geometry, inference, numbers, vectors
from gk_beam.tables.values.crs import WGS_84, Crs
from gk_beam.tables.values.keys import key_text

VALUE_COLUMN = "value"  # the column name for a row that is not an object
_GEOMETRY = "geometry"
_AXES = {(_GEOMETRY, "latitude"): 1, (_GEOMETRY, "longitude"): 0}  # the path and the axis of each
_FEATURE_FIELDS = ("type", "properties", "geometry", "bbox", "crs")
_NUMERIC = {float, int, type(None)}

Path = tuple[str, ...]


@dataclass(frozen=True)
class MalformedLine:
    """A line that is not valid JSON. It keeps its place among the rows, so that it is rejected and counted."""

    text: str


def make_block(
    values: Sequence[Any],
    columns: Sequence[Column],
    kinds: Mapping[int, ColumnKind],
    stored_bytes: int = 0,
    convert: Callable[[list[Any], ColumnKind, Crs | None], pa.Array] | None = None,
) -> Block:
    """Wraps Python values as a block, and converts the columns in `kinds` to Arrow with `convert` or `to_array`."""
    are_dicts = set(map(type, values)) == {dict}
    are_flat_dicts = are_dicts and not any(map(dict.__contains__, values, itertools.repeat("type")))  # so not GeoJSON
    records = values if are_flat_dicts else [_to_record(value) for value in values]
    errors = {} if are_flat_dicts else {i: "is not valid JSON" for i, record in enumerate(records) if record is None}

    known = {column.path for column in columns}

    @functools.cache  # a feature's latitude and longitude are one array
    def read(path: Path, kind: ColumnKind, crs: Crs | None) -> pa.Array:
        return (convert or to_array)(_column_values(records, path, known), kind, crs)

    paths = {i: columns[i].path if columns[i].axis is None else columns[i].path[:-1] for i in kinds}
    arrays = {i: read(paths[i], kind, columns[i].crs) for i, kind in kinds.items()}

    def rows(indices: Any) -> list[Any]:
        return [value.text if isinstance(value := values[i], MalformedLine) else value for i in indices]

    return Block(len(values), arrays.__getitem__, rows, stored_bytes, lambda: to_table(values), parse_errors=errors)


def to_table(values: Sequence[Any]) -> pa.Table:
    """Returns the values as a table of JSON text, for copying. GeoJSON features are not flattened."""
    objects = [{} if isinstance(v, MalformedLine) else v if isinstance(v, dict) else {VALUE_COLUMN: v} for v in values]
    return text_columns.from_json_objects(objects)


def is_feature(value: Any) -> bool:
    """Returns whether a value is a GeoJSON feature."""
    if not (isinstance(value, dict) and "type" in value and _GEOMETRY in value):
        return False
    return "properties" in value or geometry.geojson_type(value) == "feature"


def _to_record(value: Any) -> dict[str, Any] | None:
    """Returns a row as a dict of columns, or None if it is malformed. A feature's properties become its columns."""
    if not isinstance(value, dict):
        return None if isinstance(value, MalformedLine) else {VALUE_COLUMN: value}
    if "type" not in value:
        return value
    if is_feature(value):
        properties = value["properties"] if isinstance(value.get("properties"), dict) else {}
        others = {name: item for name, item in value.items() if name not in _FEATURE_FIELDS and name not in properties}
        return {**others, **properties, _GEOMETRY: value["geometry"]}
    return {**value, _GEOMETRY: value} if geometry.is_geojson(value) else value


def _column_values(records: Sequence[Any], path: Path, known: Collection[Path]) -> list[Any]:
    """Returns each record's value at a path, or None where it has none.

    A record that lacks a name may spell it another way. But a spelling is a different field if some record has both,
    or if it is among the `known` columns and differs by more than letter case.
    """
    values = list(records)
    for depth, step in enumerate(path):
        with contextlib.suppress(LookupError, TypeError):
            values = list(map(operator.itemgetter(step), values))
            continue
        dicts = [value if isinstance(value, dict) else {} for value in values]
        beside = set().union(*(value for value in dicts if step in value))
        alike = sorted(name for name in map(str, set().union(*dicts) - beside) if fold_name(name) == fold_name(step))
        spellings = [step, *(n for n in alike if n.lower() == step.lower() or (*path[:depth], n) not in known)]
        values = [next((value[name] for name in spellings if name in value), None) for value in dicts]
    return values


def to_array(values: list[Any], kind: ColumnKind, crs: Crs | None = None) -> pa.Array:
    """Converts one column's Python values to Arrow. Values of mixed types become text, which is parsed later."""
    if kind in (ColumnKind.GEOMETRY, ColumnKind.VECTOR) and dict in map(type, values):
        if kind is ColumnKind.GEOMETRY:
            return geometry.from_geojson(values, crs)
        values = [_spark_text(value) if isinstance(value, dict) else value for value in values]
    with contextlib.suppress(pa.ArrowInvalid, OverflowError):  # an integer too long for a float is rounded via its text
        if kind is ColumnKind.NUMBER and set(map(type, values)) <= _NUMERIC:
            return pa.array(values, pa.float64())
        are_numeric_lists = (v is None or (type(v) is list and {*map(type, v)} <= _NUMERIC) for v in values)
        if kind is ColumnKind.VECTOR and all(are_numeric_lists):
            return pa.array(values, pa.list_(pa.float64()))
    if kind is ColumnKind.VECTOR and not any(isinstance(value, str) for value in values):
        lists = [items and [*map(key_text, items)] for items in map(vectors.unnest, values)]
        with contextlib.suppress(UnicodeEncodeError):
            return pa.array(lists, pa.list_(pa.string()))
    texts = [key_text(value) for value in values]
    try:
        return pa.array(texts, pa.string())
    except UnicodeEncodeError:
        return pa.array([None if text is None else text_columns.escape_surrogates(text) for text in texts], pa.string())


def _spark_text(vector: dict[str, Any]) -> str:
    """Formats a Spark vector's dict as Spark's own text, which vectors.py parses."""
    values = vector.get("values")
    return f"({vector['size']},{vector.get('indices')},{values})" if vector.get("size") is not None else str(values)


def _walk_fields(record: dict[str, Any], prefix: Path = ()) -> Iterator[tuple[Path, Any]]:
    """Yields the path and value of each member of a record, at any depth."""
    for name, value in record.items():
        yield (*prefix, name), value
        if isinstance(value, dict):
            yield from _walk_fields(value, (*prefix, name))


def describe(
    sample: Sequence[Any], name: str = "the table", crs: Crs | None = None, index: Collection[str] = ()
) -> dict[str, Any]:
    """Infers columns from the first rows, and returns them as keyword arguments for a `TableSchema`.

    A field that only a few stray rows have does not become a coordinate by default. Columns that are whole objects come
    last, so that they do not change the numbers of the other columns.

    Args:
        sample: The first rows.
        name: What to call the table in messages.
        crs: The coordinate system that the document around the rows declares.
        index: The fields that label the rows, and so are not coordinates by default.
    """
    geojson = [value for value in sample if is_feature(value) or geometry.is_geojson(value)]
    leaves: dict[Path, list[Any]] = {}
    object_values: dict[Path, list[Any]] = {}
    for record in filter(None, map(_to_record, sample)):
        for path, value in _walk_fields(record):
            if not (geojson and path[0] == _GEOMETRY):
                (object_values if isinstance(value, dict) else leaves).setdefault(path, []).append(value)
        check_width(name, len(leaves))
    if sample and not leaves and not geojson:
        leaves = {(VALUE_COLUMN,): []}
    max_count = max(map(len, leaves.values()), default=0)
    common = {path for path, values in leaves.items() if len(values) >= max_count / 2}
    columns = [_describe_column(path, values, path in common, path[0] not in index) for path, values in leaves.items()]
    for path, values in object_values.items():
        object_column = _describe_column(path, values, is_common=False, auto_select=True)
        if path in leaves and not any(leaves[path]):  # as where some rows have null in its place
            columns = [object_column if column.path == path else column for column in columns]
        if object_column.kind is ColumnKind.VECTOR or object_column.unreadable_vectors:
            columns = [replace(column, auto_select=False) if column.path[:-1] == path else column for column in columns]
        if path not in leaves:
            columns.append(object_column)
    if geojson:
        return _describe_geojson(columns, geojson, crs)
    if not all(path in leaves for path in _AXES):
        return {"columns": tuple(columns)}
    lat_lon = [replace(column, crs=WGS_84) for path in _AXES for column in columns if column.path == path]
    others = [column for column in columns if column.path not in _AXES]
    return {"columns": (*lat_lon, *others), "default_columns": (0, 1)}


def _describe_geojson(columns: list[Column], geojson: list[Any], crs: Crs | None) -> dict[str, Any]:
    """Adds the columns of GeoJSON: latitude and longitude first, and the whole geometry last."""
    shapes = [value.get(_GEOMETRY, value) for value in geojson]
    crs = next(filter(None, map(geometry.geojson_crs, [*shapes, *geojson])), crs or WGS_84)
    inferred = inference.infer_point_column(_GEOMETRY, [shape for shape in shapes if shape])
    width = inferred.width if inferred else 2
    geometry_column = Column(_GEOMETRY, ColumnKind.GEOMETRY, width, path=(_GEOMETRY,), crs=crs)
    axes = [Column(".".join(path), ColumnKind.GEOMETRY, path=path, crs=crs, axis=axis) for path, axis in _AXES.items()]
    default: tuple[int, ...] = (len(columns) + 2,)
    with contextlib.suppress(InputError):  # it matters only if no columns are named, and is raised again then
        default = (0, 1) if crs.in_degrees() else default
    return {"columns": (*axes, *columns, geometry_column), "default_columns": default}


def _describe_column(path: Path, values: list[Any], is_common: bool, auto_select: bool) -> Column:
    """Describes a column from some of its values. It holds numbers if it is common and half its values or more do."""
    name, values = ".".join(path), inference.first_values([value for value in values if value is not None])
    number_count = sum(type(value) in (int, float) for value in values)
    if number_count < max(len(values), 1) and (column := inference.infer_point_column(name, values, path)):
        return replace(column, auto_select=auto_select and column.auto_select)
    number_count += sum(isinstance(value, str) and bool(numbers.decimal_marks(value.strip())) for value in values)
    kind = ColumnKind.NUMBER if is_common and 2 * number_count >= max(len(values), 1) else ColumnKind.OTHER
    return Column(name, kind, decimal=None, path=path, auto_select=auto_select)
