"""Carries geometry and its coordinate system between GeoJSON, LAS and the tables of GeoParquet."""

import json
import math
import struct
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from gk_beam.errors import InputError, require
from gk_beam.files.formats.binary.las import Las
from gk_beam.files.formats.source import FileSource
from gk_beam.files.output import text_formats
from gk_beam.files.output.row_batches import RowBatch, stored_source
from gk_beam.tables import text_columns
from gk_beam.tables.names import format_value
from gk_beam.tables.selection import Binding
from gk_beam.tables.table import Column, ColumnKind
from gk_beam.tables.values import geometry, layouts
from gk_beam.tables.values.crs import WGS_84, Crs

GEOMETRY, POINT = "geometry", "gk_beam.geojson"  # names of columns
_FEATURE_MEMBERS = ("type", "properties", "crs", GEOMETRY)
_WKB_POINTS = {2: 1, 3: 1001, 4: 3001}  # the codes of a point by its number of axes: XY, XYZ and XYZM


def holds_features(source: FileSource) -> bool:
    """Returns whether a JSON file's rows are GeoJSON. Only those are given a column for each axis of their geometry."""
    return any(column.axis is not None for column in source.columns)


def is_default_crs(crs: Crs) -> bool:
    """Returns whether this is the system that GeoJSON and GeoParquet have if they name none."""
    return crs.identifier() == WGS_84.identifier() or crs.definition.upper().endswith("CRS84")


def flatten_features(table: pa.Table) -> pa.Table:
    """Gives each property of GeoJSON features a column, as GIS programs do. The geometry comes last, as JSON text.

    A feature's other members, such as its id, are columns too. Where a member and a property share a name, one is
    renamed: `feature.id`, and `properties.geometry`.
    """
    if GEOMETRY not in table.column_names:  # the rows are bare geometries
        return pa.table({GEOMETRY: [text.decode() for texts in text_formats.json_objects(table) for text in texts]})
    has_properties = "properties" in table.column_names
    values = text_columns.parse_json(table["properties"].combine_chunks()) if has_properties else []
    properties = text_columns.from_json_objects([value if isinstance(value, dict) else {} for value in values])
    names = ["properties.geometry" if name == GEOMETRY else name for name in properties.column_names]
    members = table.select([name for name in table.column_names if name not in _FEATURE_MEMBERS] + [GEOMETRY])
    names += [f"feature.{name}" if name in names else name for name in members.column_names]
    fields = map(pa.Field.with_name, [*properties.schema, *members.schema], names)
    return pa.Table.from_arrays(properties.columns + members.columns, schema=pa.schema(fields))


def with_wkb(table: pa.Table, source: FileSource, crs: Crs | None) -> pa.Table:
    """Gives flattened features, and LAS points whose system is known, a GeoArrow column of WKB in that system."""
    if isinstance(stored_source(source), Las) and crs and GEOMETRY not in table.column_names:
        shapes = _points_to_wkb(_las_points(table))
    elif holds_features(source):
        shapes = pa.array(map(_shape_to_wkb, text_columns.parse_json(table[GEOMETRY].combine_chunks())), pa.binary())
        table = table.drop_columns(GEOMETRY)
    else:
        return table
    metadata = json.dumps({"crs": "OGC:CRS84" if is_default_crs(crs) else crs.identifier()} if crs else {})
    extension = {"ARROW:extension:name": "geoarrow.wkb", "ARROW:extension:metadata": metadata}
    return table.append_column(pa.field(GEOMETRY, pa.binary(), metadata=extension), shapes)


def has_map_points(binding: Binding[FileSource]) -> bool:
    """Returns whether a file's points are in a known coordinate system, so that `with_geojson` can place them."""
    is_placed = _geometry_column(binding) or isinstance(stored_source(binding.source), Las)
    return binding.geo or bool(is_placed and binding.crs)


def with_geojson(table: pa.Table, batch: RowBatch) -> pa.Table:
    """Adds each row's point as the JSON text of a geometry, named POINT. It replaces a column of geometry."""
    if column := _geometry_column(batch.binding):
        shapes = layouts.take(batch.block.column(batch.binding.coordinates[0]), batch.indices)
        points = geometry.to_points(shapes, 3, column.crs).coords
        replaced = GEOMETRY if column.axis is not None else column.name
        table = table.select([i for i, name in enumerate(table.column_names) if name != replaced])
    else:
        points = batch.coords[:, ::-1] if batch.binding.geo else _las_points(table)
    positions = ([value for value in point if not math.isnan(value)] for point in points.tolist())  # NaN is no height
    texts = [json.dumps({"type": "Point", "coordinates": position}) for position in positions]
    return table.append_column(POINT, [texts])


def _geometry_column(binding: Binding[FileSource]) -> Column | None:
    """Returns the column of geometry that the points come from, if there is just one."""
    column = binding.source.columns[binding.coordinates[0]]
    is_whole_point = column.axis is not None or len(binding.coordinates) == 1
    return column if column.kind is ColumnKind.GEOMETRY and is_whole_point else None


def _las_points(table: pa.Table) -> NDArray[np.float64]:
    return np.column_stack([table[axis].to_numpy() for axis in "xyz"])


def _points_to_wkb(points: NDArray[np.float64]) -> pa.Array:
    packed = np.empty(len(points), [("byte_order", "u1"), ("shape", "<u4"), ("axes", "<f8", 3)])
    packed["byte_order"], packed["shape"], packed["axes"] = 1, _WKB_POINTS[3], points
    buffers = [None, pa.py_buffer(packed.tobytes())]
    return pa.Array.from_buffers(pa.binary(packed.itemsize), len(packed), buffers).cast(pa.binary())


def _shape_to_wkb(shape: Any) -> bytes | None:
    """Converts a GeoJSON geometry. Only shapes other than points need Shapely."""
    if shape is None:
        return None
    try:
        if geometry.geojson_type(shape) == "point" and (axes := len(shape["coordinates"])) in _WKB_POINTS:
            return struct.pack(f"<BI{axes}d", 1, _WKB_POINTS[axes], *map(float, shape["coordinates"]))
        shapely = require("shapely", "geo", "writing geometry other than points as GeoParquet")
        return bytes(shapely.to_wkb(shapely.geometry.shape(shape), flavor="iso"))
    except InputError:
        raise
    except Exception as error:
        raise InputError(
            f"GeoParquet cannot hold the geometry {format_value(shape)} ({error}); write .geojson"
        ) from None
