"""What GeoParquet's and GeoArrow's metadata say about a table's geometry."""

import json
from typing import Any, NamedTuple

import pyarrow as pa

from gk_beam.errors import InputError
from gk_beam.tables.values import numbers
from gk_beam.tables.values.crs import WGS_84, Crs

_EXTENSION = b"ARROW:extension:"
_POINTS = ("wkb", "wkt", "point", "multipoint")  # the encodings that can hold them


class Declared(NamedTuple):
    encoding: str
    crs: Crs | None
    width: int | None = None


def declared(schema: pa.Schema) -> dict[str, Declared]:
    """By column, with the primary one first."""
    found = {}
    try:
        if b"geo" in (schema.metadata or {}):
            geo = json.loads(schema.metadata[b"geo"])
            for name in sorted(geo["columns"], key=lambda name: name != geo.get("primary_column")):
                column = geo["columns"][name]
                has_z = {kind.endswith((" Z", " ZM")) for kind in column.get("geometry_types") or ()}
                crs = Crs.of(column["crs"]) if "crs" in column else WGS_84  # null, unlike no word at all, is unknown
                width = 2 + has_z.pop() if len(has_z) == 1 else None
                found[name] = Declared(column.get("encoding", "wkb").lower(), crs, width)
        for field in schema:
            extension, details = _extension(field)
            if extension.startswith(("geoarrow.", "ogc.")) and field.name not in found:
                found[field.name] = Declared(
                    extension.partition(".")[2], Crs.of(json.loads(details or "{}").get("crs"))
                )
    except (ValueError, LookupError, TypeError, AttributeError, RecursionError) as error:
        raise InputError(f"its geometry's metadata is damaged: {error!r}") from None
    return {name: each for name, each in found.items() if name in schema.names}


def _extension(field: pa.Field) -> tuple[str, Any]:
    if isinstance(field.type, pa.ExtensionType):  # where some library has registered it
        return field.type.extension_name, field.type.__arrow_ext_serialize__()
    metadata = field.metadata or {}
    return metadata.get(_EXTENSION + b"name", b"").decode(), metadata.get(_EXTENSION + b"metadata")


def _point_type(kind: pa.DataType) -> pa.DataType:
    return kind.value_type if numbers.is_list(kind) and not numbers.is_number(kind.value_type) else kind


def native_width(kind: pa.DataType) -> int | None:
    kind = _point_type(kind)
    if pa.types.is_struct(kind):
        return 3 if kind.get_field_index("z") >= 0 else 2
    if numbers.is_list(kind):
        return 2 + (getattr(kind, "list_size", 2) > 2 and kind.value_field.name != "xym")
    return None


def problem(kind: pa.DataType, found: Declared) -> str | None:
    if found.encoding not in _POINTS:
        return f"holds {found.encoding} geometry, and lines and polygons are not points; --columns chooses others"
    point = _point_type(kind)
    if pa.types.is_struct(point):
        readable = all(point.get_field_index(axis) >= 0 and numbers.is_number(point[axis].type) for axis in "xy")
    elif numbers.is_list(point):
        readable = numbers.is_number(point.value_type) and getattr(point, "list_size", 2) > 1
    else:
        readable = numbers.is_text(kind) or numbers.is_binary(kind)
    return None if readable else f"holds {kind}, which is not {found.encoding} geometry; --columns chooses others"
