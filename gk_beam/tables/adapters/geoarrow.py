"""Reads what GeoParquet's and GeoArrow's metadata say about a table's geometry columns."""

import json
from typing import Any, NamedTuple

import pyarrow as pa

from gk_beam.errors import InputError
from gk_beam.tables.values import numbers
from gk_beam.tables.values.crs import WGS_84, Crs

_POINT_ENCODINGS = ("wkb", "wkt", "point", "multipoint")  # the encodings that can hold points


class GeometryMetadata(NamedTuple):
    """What a table declares about one geometry column. `width` is 2 or 3, if it is stated."""

    encoding: str
    crs: Crs | None
    width: int | None = None


def read_metadata(schema: pa.Schema) -> dict[str, GeometryMetadata]:
    """Returns the metadata of each geometry column by name, with the primary column first."""
    columns = {}
    try:
        if b"geo" in (schema.metadata or {}):
            geo = json.loads(schema.metadata[b"geo"])
            for name in sorted(geo["columns"], key=lambda name: name != geo.get("primary_column")):
                column = geo["columns"][name]
                has_z = {geometry_type.endswith((" Z", " ZM")) for geometry_type in column.get("geometry_types") or ()}
                crs = Crs.of(column["crs"]) if "crs" in column else WGS_84  # absent means WGS 84; null means unknown
                width = 2 + has_z.pop() if len(has_z) == 1 else None
                columns[name] = GeometryMetadata(column.get("encoding", "wkb").lower(), crs, width)
        for field in schema:
            extension, extension_json = _extension(field)
            if extension.startswith(("geoarrow.", "ogc.")) and field.name not in columns:
                crs = Crs.of(json.loads(extension_json or "{}").get("crs"))
                columns[field.name] = GeometryMetadata(extension.partition(".")[2], crs)
    except (ValueError, LookupError, TypeError, AttributeError, RecursionError) as error:
        raise InputError(f"its geometry's metadata is damaged: {error!r}") from None
    return {name: metadata for name, metadata in columns.items() if name in schema.names}


def _extension(field: pa.Field) -> tuple[str, Any]:
    """Returns a field's extension name and metadata. The name is empty if it has none."""
    if isinstance(field.type, pa.ExtensionType):  # where some library has registered it
        return field.type.extension_name, field.type.__arrow_ext_serialize__()
    metadata = field.metadata or {}
    return metadata.get(b"ARROW:extension:name", b"").decode(), metadata.get(b"ARROW:extension:metadata")


def _point_type(arrow_type: pa.DataType) -> pa.DataType:
    """Returns the type of one point, which for a MultiPoint column is the list's value type."""
    is_multipoint = numbers.is_list(arrow_type) and not numbers.is_number_list(arrow_type)
    return arrow_type.value_type if is_multipoint else arrow_type


def native_width(arrow_type: pa.DataType) -> int | None:
    """Returns the number of axes, 2 or 3, of GeoArrow's native points; None for WKB and WKT."""
    arrow_type = _point_type(arrow_type)
    if pa.types.is_struct(arrow_type):
        return 3 if arrow_type.get_field_index("z") >= 0 else 2
    if numbers.is_list(arrow_type):
        return 3 if getattr(arrow_type, "list_size", 2) > 2 and arrow_type.value_field.name != "xym" else 2
    return None


def find_problem(arrow_type: pa.DataType, metadata: GeometryMetadata) -> str | None:
    """Returns why a declared geometry column cannot be read as points, or None if it can."""
    if metadata.encoding not in _POINT_ENCODINGS:
        return f"holds {metadata.encoding} geometry, and lines and polygons are not points; --columns chooses others"
    point = _point_type(arrow_type)
    if pa.types.is_struct(point):
        readable = all(point.get_field_index(axis) >= 0 and numbers.is_number(point[axis].type) for axis in "xy")
    elif numbers.is_list(point):
        readable = numbers.is_number(point.value_type) and getattr(point, "list_size", 2) > 1
    else:
        readable = numbers.is_text_or_binary(arrow_type)
    problem = f"holds {arrow_type}, which is not {metadata.encoding} geometry; --columns chooses others"
    return None if readable else problem
