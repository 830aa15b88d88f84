"""Points out of a column of geometry: WKB, hex, WKT, GeoArrow or GeoJSON. A row may hold several."""

import codecs
import json
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from gk_beam.errors import require
from gk_beam.tables.values import numbers, vectors, wkb
from gk_beam.tables.values.crs import WGS_84, Crs

REASONS = (
    "usable",
    "is missing, empty or unreadable geometry",
    "is a line, a polygon or a collection, not a point",
    "is in another coordinate system than the first rows",
)
UNREADABLE, NOT_POINTS, OTHER_SYSTEM = range(1, len(REASONS))

_OTHER_SHAPES = r"(?:MULTI)?(?:LINESTRING|POLYGON|CURVE|SURFACE)|GEOMETRYCOLLECTION|CIRCULARSTRING|COMPOUNDCURVE"
_WKT = (
    r"(?is)^\s*(?:SRID=(?P<srid>[0-9]{1,9});\s*)?"
    rf"(?P<body>(?P<shape>(?:MULTI)?POINT|{_OTHER_SHAPES}) ?(?P<axes>Z?M?) ?(?:\(|EMPTY).*)"
)
_HEX = r"^\s*(?:\\x|0[xX])?(?P<digits>(?:[0-9a-fA-F]{2}){9,})\s*$"
_GEOJSON = pa.struct([("fault", pa.uint8()), ("points", pa.list_(pa.list_(pa.float64(), 3)))])
_GEOJSON_SHAPES = ("point", "multipoint", "linestring", "multilinestring", "polygon", "multipolygon")
_HEADER_DIGITS = 32  # of hex; more than any header


class Shapes(NamedTuple):
    coords: NDArray[np.float64]  # x, y and perhaps z, in the order of the rows. A row with no point has one of NaN.
    owners: NDArray[np.intp] | None  # the row of each point; None if each row has one
    faults: NDArray[np.uint8] | None  # each row's index in REASONS; None if all are usable


class Probe(NamedTuple):
    has_z: bool
    crs: Crs | None


def probe(value: Any) -> Probe | None:
    """What one value says of itself, if it is geometry."""
    if isinstance(value, str):
        if found := re.match(_WKT, value):
            first = re.match(r"[^(]*[( ]*([^,)]*)", found["body"])
            axes = found["axes"].upper()
            has_z = "Z" in axes or (not axes and first is not None and len(first[1].split()) > 2)
            return Probe(has_z, Crs.of((found["srid"] or "").lstrip("0")))
        found = re.match(_HEX, value)
        value = bytes.fromhex(found["digits"][:_HEADER_DIGITS]) if found else _literal(value) or _loaded(value)
    if isinstance(value, bytes) and (head := wkb.header(value)):
        return Probe(head.has_z, Crs.of(head.srid))
    if is_geojson(value):
        return Probe(any(len(position) > 2 for position in _positions(value)), geojson_crs(value) or WGS_84)
    return None


def geojson_type(value: Any) -> str:
    """In lower case: the standard fixes the spelling, but Elasticsearch and many people do not keep to it."""
    name = value.get("type") if isinstance(value, dict) else None
    return name.strip().lower() if isinstance(name, str) else ""


def is_geojson(value: Any) -> bool:
    return geojson_type(value) in _GEOJSON_SHAPES and "coordinates" in value


def geojson_crs(value: Any) -> Crs | None:
    match value:
        case {"crs": {"properties": {"name": str(name)} | {"code": int(name)}} | str(name)}:
            return Crs.of(name)
    return None


def from_geojson(values: Sequence[Any], crs: Crs | None = None) -> pa.Array:
    """GeoJSON geometries as a column for `to_shapes`. One that names a system other than `crs` is a fault."""
    rows = []
    for value in values:
        points = [[*map(_number, [*position, None][:3])] for position in _positions(value)]
        is_other = geojson_type(value) in (*_GEOJSON_SHAPES[2:], "geometrycollection")
        fault = NOT_POINTS if is_other else OTHER_SYSTEM if geojson_crs(value) not in (None, crs) else 0
        rows.append({"fault": fault, "points": points})
    return pa.array(rows, _GEOJSON)


def plain(value: Any) -> Any:
    """A value of any column, without the wrapping that `from_geojson` adds."""
    return value["points"] if isinstance(value, dict) and list(value) == ["fault", "points"] else value


def _positions(value: Any) -> list[list[Any]]:
    match geojson_type(value), value:
        case "point", {"coordinates": list(position)}:
            found = [position]
        case "multipoint", {"coordinates": list(found)}:
            pass
        case _:
            return []
    return found if all(isinstance(position, list) and len(position) > 1 for position in found) else []


def _number(value: Any) -> float | None:
    try:
        return None if isinstance(value, bool) else float(value)
    except (TypeError, ValueError, OverflowError):
        return None


def _literal(text: str | None) -> bytes | None:
    """Bytes as Python prints them, which is how pandas writes WKB to CSV."""
    try:
        return codecs.escape_decode(text[2:-1])[0] if text and text.startswith(("b'\\x0", 'b"\\x0')) else None
    except ValueError:
        return None


def _loaded(text: str | None) -> Any:
    try:
        return json.loads(text) if text and text.lstrip().startswith("{") and '"type"' in text else None
    except (ValueError, RecursionError):
        return None


class _Gathered:
    """Points of a block's rows, found in any order."""

    def __init__(self, size: int, width: int, crs: Crs | None) -> None:
        self.faults = np.zeros(size, np.uint8)
        self.crs = crs
        self._width = width
        self._owners: list[NDArray[np.intp]] = []
        self._coords: list[NDArray[np.float64]] = []

    def add(self, owners: NDArray[np.intp], coords: NDArray[Any]) -> None:
        if coords.shape[1] < self._width:
            coords = np.c_[coords, np.full(len(coords), np.nan)]
        self._owners.append(owners)
        self._coords.append(np.ascontiguousarray(coords[:, : self._width], np.float64))

    def check_system(self, rows: Any, srid: int) -> None:
        # A column that was declared in words may carry the same system as a code.
        if srid and (self.crs is None or self.crs.definition.isdigit()) and Crs.of(srid) != self.crs:
            self.faults[rows] = OTHER_SYSTEM

    def finish(self) -> Shapes:
        size, lone = len(self.faults), np.ones(len(self.faults), bool)
        for owners in self._owners:
            lone[owners] = False
        if lone.any() or not size:
            self.faults[lone & (self.faults == 0)] = UNREADABLE
            self.add(np.flatnonzero(lone), np.full((np.count_nonzero(lone), self._width), np.nan))
        owners, coords = self._owners[0], self._coords[0]
        if self._owners[1:]:
            order = np.argsort(owners := np.concatenate(self._owners), kind="stable")
            owners, coords = owners[order], np.concatenate(self._coords)[order]
        return Shapes(coords, None if len(owners) == size else owners, self.faults if self.faults.any() else None)


def to_shapes(array: pa.Array, width: int, crs: Crs | None) -> Shapes:
    array, rows = numbers.plain(array), np.arange(len(array))
    found = _Gathered(len(array), width, crs)
    if numbers.is_binary(array.type):
        _add_wkb(found, array, rows)
    elif numbers.is_text(array.type):
        _add_text(found, array)
    elif not pa.types.is_null(array.type):
        _add_native(found, array, rows)
    return found.finish()


def _add_native(found: _Gathered, array: pa.Array, rows: NDArray[np.intp]) -> None:
    if array.type == _GEOJSON:
        found.faults[rows] = array.field("fault").to_numpy()
        array = array.field("points")
    if numbers.is_list(array.type) and not numbers.is_number(array.type.value_type):
        rows, array = np.repeat(rows, array.value_lengths().fill_null(0).to_numpy()), array.flatten()
    if pa.types.is_struct(array.type):
        axes = [name for name in "xyz" if array.type.get_field_index(name) >= 0]
        found.add(rows, np.column_stack([numbers.to_numbers(pc.struct_field(array, name)) for name in axes]))
    else:
        found.add(rows, vectors.to_vectors(array, getattr(array.type, "list_size", 2)))


def _add_wkb(found: _Gathered, array: pa.Array, rows: NDArray[np.intp]) -> None:
    # Nearly always, the rows are points with one header, and those are read at once.
    heads = (wkb.header(value or b"") for value in array[: wkb.PROBED].to_pylist())
    if head := next((head for head in heads if head and head.shape == wkb.POINT), None):
        fits = np.array(pc.equal(pc.binary_length(array), head.point_bytes).fill_null(False))
        packed = (array if fits.all() else pc.filter(array, fits)).cast(pa.binary(head.point_bytes))
        if len(packed) and wkb.header(packed[0].as_py()) == head:
            step = head.point_bytes
            values = np.frombuffer(packed.buffers()[1], np.uint8, len(packed) * step, packed.offset * step)
            same, coords = wkb.alike(values.reshape(len(packed), -1), head)
            fits[fits] = same
            found.add(rows[fits], coords if same.all() else coords[same])
            found.check_system(rows[fits], head.srid)
            array, rows = pc.filter(array, ~fits), rows[~fits]
    for row, value in zip(rows.tolist(), array.to_pylist(), strict=True):
        if (head := wkb.header(value or b"")) is None:
            continue
        found.check_system(row, head.srid)
        if head.shape not in (wkb.POINT, wkb.MULTIPOINT):
            found.faults[row] = NOT_POINTS
        elif (points := wkb.points(value, head)) is not None:
            found.add(np.full(len(points), row), points)


def _add_text(found: _Gathered, text: pa.Array) -> None:
    parts = pc.extract_regex(text, _WKT)
    is_wkt = np.asarray(parts.is_valid())
    if is_wkt.any():
        _add_wkt(found, pc.filter(parts, is_wkt), np.flatnonzero(is_wkt))
    text, rows = pc.filter(text, ~is_wkt), np.flatnonzero(~is_wkt)
    spelled, digits = text.to_pylist(), pc.struct_field(pc.extract_regex(text, _HEX), 0).to_pylist()
    binary = [bytes.fromhex(each) if each else _literal(whole) for each, whole in zip(digits, spelled, strict=True)]
    packed = pa.array(binary, pa.large_binary())
    is_binary = np.asarray(packed.is_valid())
    _add_wkb(found, packed.drop_null(), rows[is_binary])
    _add_native(
        found, from_geojson([*map(_loaded, pc.filter(text, ~is_binary).to_pylist())], found.crs), rows[~is_binary]
    )


def _add_wkt(found: _Gathered, parts: pa.Array, rows: NDArray[np.intp]) -> None:
    srids = pc.utf8_lpad(parts.field("srid"), 1, "0").cast(pa.int64()).to_numpy()
    for srid in np.unique(srids).tolist():
        found.check_system(rows[srids == srid], srid)
    is_points = np.asarray(pc.ends_with(parts.field("shape"), "point", ignore_case=True))
    found.faults[rows[~is_points]] = NOT_POINTS
    if is_points.any():
        shapely = require("shapely", "geo", "well-known text")
        with np.errstate(all="ignore"):
            shapes = shapely.from_wkt(pc.filter(parts.field("body"), is_points).to_numpy(False), on_invalid="ignore")
        coords, index = shapely.get_coordinates(shapes, include_z=True, return_index=True)
        found.add(rows[is_points][index], coords)
