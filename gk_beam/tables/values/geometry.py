"""Extracts points from a column of geometry: WKB, hex WKB, WKT, GeoArrow or GeoJSON. A row may hold several."""

import codecs
import json
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from gk_beam.errors import InputError, require
from gk_beam.tables.values import layouts, numbers, vectors, wkb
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
_GEOJSON = pa.struct([("error", pa.uint8()), ("points", pa.list_(pa.list_(pa.float64(), 3)))])
_GEOJSON_SHAPES = ("point", "multipoint", "linestring", "multilinestring", "polygon", "multipolygon")
_HEADER_DIGITS = 32  # of hex; more than any WKB header has


class GeometryPoints(NamedTuple):
    """The points of a geometry column."""

    coords: NDArray[np.float64]  # x, y and perhaps z, in the order of the rows. A row with no point has one of NaN.
    parent_rows: NDArray[np.intp] | None  # the row of each point; None if each row has exactly one
    error_codes: NDArray[np.uint8] | None  # each row's index in REASONS; None if all are usable
    ignored_heights: list[NDArray[Any]]  # each z that `coords` has no room for; NaN or absent if a point has none


class GeometryInfo(NamedTuple):
    """What one geometry value says about itself."""

    has_z: bool
    crs: Crs | None


def sniff(value: Any) -> GeometryInfo | None:
    """Returns a value's axes and coordinate system if it is geometry in any encoding, and otherwise None."""
    if isinstance(value, str):
        if match := re.match(_WKT, value):
            first_point = re.match(r"[^(]*[( ]*([^,)]*)", match["body"])
            axes = match["axes"].upper()
            has_z = "Z" in axes or (not axes and first_point is not None and len(first_point[1].split()) > 2)
            return GeometryInfo(has_z, Crs.of((match["srid"] or "").lstrip("0")))
        match = re.match(_HEX, value)
        value = bytes.fromhex(match["digits"][:_HEADER_DIGITS]) if match else _parse_repr(value) or _parse_json(value)
    if isinstance(value, bytes) and (header := wkb.parse_header(value)):
        return GeometryInfo(header.has_z, Crs.of(header.srid))
    if is_geojson(value):
        return GeometryInfo(any(len(position) > 2 for position in _positions(value)), geojson_crs(value) or WGS_84)
    return None


def geojson_type(value: Any) -> str:
    """Returns a value's "type" in lower case, since Elasticsearch and many people ignore the standard's case."""
    name = value.get("type") if isinstance(value, dict) else None
    return name.strip().lower() if isinstance(name, str) else ""


def is_geojson(value: Any) -> bool:
    """Returns whether a value is a GeoJSON geometry with coordinates."""
    return geojson_type(value) in _GEOJSON_SHAPES and "coordinates" in value


def geojson_crs(value: Any) -> Crs | None:
    """Returns the coordinate system that a GeoJSON object names, if any."""
    match value:
        case {"crs": {"properties": {"name": name} | {"code": name} | {"urn": name} | {"href": name}}}:
            return Crs.of(name)
        case {"crs": str() | int() | {"type": str(), "name": str()} as definition}:  # a code, WKT or PROJJSON
            return Crs.of(definition)
    return None


def _differs(stated: Crs | None, crs: Crs | None) -> bool:
    """Returns whether a value states a system that is not its column's."""
    try:
        return stated is not None and (crs is None or not stated.same_as(crs))
    except InputError:  # pyproj is missing, which one odd row should not make an error
        return True


def from_geojson(values: Sequence[Any], crs: Crs | None = None) -> pa.Array:
    """Converts GeoJSON geometries to a column for `to_points`. One in a system other than `crs` gets an error code."""
    rows = []
    for value in values:
        points = [[*map(_to_float, [*position, None][:3])] for position in _positions(value)]
        is_other_shape = geojson_type(value) in (*_GEOJSON_SHAPES[2:], "geometrycollection")
        error = NOT_POINTS if is_other_shape else OTHER_SYSTEM if _differs(geojson_crs(value), crs) else 0
        rows.append({"error": error, "points": points})
    return pa.array(rows, _GEOJSON)


def unwrap_geojson(value: Any) -> Any:
    """Returns a value of any column without the struct that `from_geojson` wraps it in, to show in a message."""
    return value["points"] if isinstance(value, dict) and list(value) == ["error", "points"] else value


def _positions(value: Any) -> list[list[Any]]:
    """Returns the positions of a GeoJSON Point or MultiPoint; none for another shape or a damaged one."""
    shape = geojson_type(value)
    if shape not in ("point", "multipoint") or not isinstance(value.get("coordinates"), list):
        return []
    positions: list[Any] = [value["coordinates"]] if shape == "point" else value["coordinates"]
    return positions if all(isinstance(position, list) and len(position) > 1 for position in positions) else []


def _to_float(value: Any) -> float | None:
    try:
        return None if isinstance(value, bool) else float(value)
    except (TypeError, ValueError, OverflowError):
        return None


def _parse_repr(text: str | None) -> bytes | None:
    """Parses WKB from a Python bytes literal, which is how pandas writes it to CSV."""
    try:
        return codecs.escape_decode(text[2:-1])[0] if text and text.startswith(("b'\\x0", 'b"\\x0')) else None
    except ValueError:
        return None


def _parse_json(text: str | None) -> Any:
    """Parses text that may be a GeoJSON object, and otherwise returns None."""
    try:
        return json.loads(text) if text and text.lstrip().startswith("{") and '"type"' in text else None
    except (ValueError, RecursionError):
        return None


class _PointsBuilder:
    """Collects the points of a block's rows, which the parsers of different encodings add in any order."""

    def __init__(self, size: int, width: int, crs: Crs | None) -> None:
        self.error_codes = np.zeros(size, np.uint8)
        self.crs = crs
        self._width = width
        self._ignored_heights: list[NDArray[Any]] = []
        self._parent_rows: list[NDArray[np.intp]] = []
        self._coords: list[NDArray[np.float64]] = []

    def add(self, parent_rows: NDArray[np.intp], coords: NDArray[Any]) -> None:
        """Adds points, with the row of each. A missing z becomes NaN, and an unwanted one is set aside."""
        if coords.shape[1] > self._width == 2:
            self._ignored_heights.append(coords[:, 2])
        if coords.shape[1] < self._width:
            coords = np.c_[coords, np.full(len(coords), np.nan)]
        self._parent_rows.append(parent_rows)
        self._coords.append(np.ascontiguousarray(coords[:, : self._width], np.float64))

    def check_system(self, rows: Any, srid: int) -> None:
        """Marks the rows whose SRID differs from the column's system.

        A system that is declared in words with no code is not checked, since an SRID may be a database's own number.
        """
        if not srid or (stated := Crs(str(srid))) == self.crs:
            return
        is_other_srid = self.crs is None or self.crs.definition.isdigit()
        if is_other_srid or (self.crs and self.crs.identifier().startswith("EPSG:") and _differs(stated, self.crs)):
            self.error_codes[rows] = OTHER_SYSTEM

    def finish(self) -> GeometryPoints:
        """Returns the points in the order of their rows. A row that gave none gets a point of NaN and an error code."""
        size = len(self.error_codes)
        is_empty = np.ones(size, bool)
        for parent_rows in self._parent_rows:
            is_empty[parent_rows] = False
        if is_empty.any() or not size:
            self.error_codes[is_empty & (self.error_codes == 0)] = UNREADABLE
            self.add(np.flatnonzero(is_empty), np.full((np.count_nonzero(is_empty), self._width), np.nan))
        parent_rows, coords = self._parent_rows[0], self._coords[0]
        if len(self._parent_rows) > 1:
            order = np.argsort(parent_rows := np.concatenate(self._parent_rows), kind="stable")
            parent_rows, coords = parent_rows[order], np.concatenate(self._coords)[order]
        error_codes = self.error_codes if self.error_codes.any() else None
        return GeometryPoints(
            coords, None if len(parent_rows) == size else parent_rows, error_codes, self._ignored_heights
        )


def to_points(array: pa.Array, width: int, crs: Crs | None) -> GeometryPoints:
    """Extracts points of `width` axes from a geometry column whose coordinate system is `crs`."""
    array, rows = layouts.to_plain(array), np.arange(len(array))
    builder = _PointsBuilder(len(array), width, crs)
    if numbers.is_binary(array.type):
        _add_wkb(builder, array, rows)
    elif numbers.is_text(array.type):
        _add_text(builder, array)
    elif not pa.types.is_null(array.type):
        _add_native(builder, array, rows)
    return builder.finish()


def _add_native(builder: _PointsBuilder, array: pa.Array, rows: NDArray[np.intp]) -> None:
    """Adds points held as Arrow structs or lists: GeoArrow's native encodings, and what `from_geojson` gives."""
    if array.type == _GEOJSON:
        builder.error_codes[rows] = array.field("error").to_numpy()
        array = array.field("points")
    if numbers.is_list(array.type) and not numbers.is_number_list(array.type):
        rows, array = np.repeat(rows, array.value_lengths().fill_null(0).to_numpy()), array.flatten()
    if pa.types.is_struct(array.type):
        axes = [name for name in "xyz" if array.type.get_field_index(name) >= 0]
        builder.add(rows, np.column_stack([numbers.to_numbers(pc.struct_field(array, name)) for name in axes]))
    else:
        coords = vectors.to_vectors(array, getattr(array.type, "list_size", 2))
        has_measure = numbers.is_list(array.type) and array.type.value_field.name == "xym"
        builder.add(rows, coords[:, :2] if has_measure else coords)


def _add_wkb(builder: _PointsBuilder, array: pa.Array, rows: NDArray[np.intp]) -> None:
    """Adds WKB. Nearly always the rows are points with one header, and those are read at once; the rest one by one."""
    headers = (wkb.parse_header(value or b"") for value in array[: wkb.SAMPLE_ROWS].to_pylist())
    if header := next((header for header in headers if header and header.shape == wkb.POINT), None):
        fits = np.array(pc.equal(pc.binary_length(array), header.point_bytes).fill_null(False))
        packed = (array if fits.all() else pc.filter(array, fits)).cast(pa.binary(header.point_bytes))
        if len(packed) and wkb.parse_header(packed[0].as_py()) == header:
            step = header.point_bytes
            values = np.frombuffer(packed.buffers()[1], np.uint8, len(packed) * step, packed.offset * step)
            same, coords = wkb.read_packed_points(values.reshape(len(packed), -1), header)
            fits[fits] = same
            builder.add(rows[fits], coords if same.all() else coords[same])
            builder.check_system(rows[fits], header.srid)
            array, rows = pc.filter(array, ~fits), rows[~fits]
    for row, value in zip(rows.tolist(), array.to_pylist(), strict=True):
        if (header := wkb.parse_header(value or b"")) is None:
            continue
        builder.check_system(row, header.srid)
        if header.shape not in (wkb.POINT, wkb.MULTIPOINT):
            builder.error_codes[row] = NOT_POINTS
        elif (points := wkb.parse_points(value, header)) is not None:
            builder.add(np.full(len(points), row), points)


def _add_text(builder: _PointsBuilder, text: pa.Array) -> None:
    """Adds text, in which each row may be WKT, WKB as hex or as a bytes literal, or GeoJSON."""
    parts = pc.extract_regex(text, _WKT)
    is_wkt = np.asarray(parts.is_valid())
    if is_wkt.any():
        _add_wkt(builder, pc.filter(parts, is_wkt), np.flatnonzero(is_wkt))
    text, rows = pc.filter(text, ~is_wkt), np.flatnonzero(~is_wkt)
    texts, digits = text.to_pylist(), pc.struct_field(pc.extract_regex(text, _HEX), 0).to_pylist()
    binary = [bytes.fromhex(hexed) if hexed else _parse_repr(value) for hexed, value in zip(digits, texts, strict=True)]
    packed = pa.array(binary, pa.large_binary())
    is_binary = np.asarray(packed.is_valid())
    _add_wkb(builder, packed.drop_null(), rows[is_binary])
    geojson = [*map(_parse_json, pc.filter(text, ~is_binary).to_pylist())]
    _add_native(builder, from_geojson(geojson, builder.crs), rows[~is_binary])


def _add_wkt(builder: _PointsBuilder, parts: pa.Array, rows: NDArray[np.intp]) -> None:
    """Adds WKT, given as the groups of `_WKT`. Shapely parses only the points."""
    srids = pc.utf8_lpad(parts.field("srid"), 1, "0").cast(pa.int64()).to_numpy()
    for srid in np.unique(srids).tolist():
        builder.check_system(rows[srids == srid], srid)
    is_points = np.asarray(pc.ends_with(parts.field("shape"), "point", ignore_case=True))
    builder.error_codes[rows[~is_points]] = NOT_POINTS
    if is_points.any():
        shapely = require("shapely", "geo", "well-known text")
        with np.errstate(all="ignore"):
            shapes = shapely.from_wkt(pc.filter(parts.field("body"), is_points).to_numpy(False), on_invalid="ignore")
        coords, index = shapely.get_coordinates(shapes, include_z=True, return_index=True)
        builder.add(rows[is_points][index], coords)
