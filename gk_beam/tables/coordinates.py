"""Assembles a block's matrix of coordinates from whichever kinds of column hold them."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from gk_beam.errors import InputError
from gk_beam.tables.selection import Binding
from gk_beam.tables.table import Block, ColumnKind
from gk_beam.tables.values import degrees, geometry, layouts, numbers, vectors


class Coordinates(NamedTuple):
    """The points of one block, before they are validated."""

    values: NDArray[Any]  # one point a row, with NaN where a coordinate cannot be read
    parent_rows: NDArray[np.intp] | None  # the block's row of each point; None if each row has exactly one
    error_codes: dict[int, NDArray[np.uint8]]  # for each geometry column, each row's index in `geometry.REASONS`
    ignored_heights: Sequence[NDArray[Any]] = ()  # the z of points that are read in two dimensions
    texts: pa.Array | None = None  # if the points are embedded texts


def parse_coordinates(block: Block, binding: Binding[Any]) -> Coordinates:
    """Parses the coordinate columns of a block. A row with a MultiPoint gives several points."""
    positions = binding.coordinates
    columns = binding.source.columns
    if binding.model:
        texts = _to_texts(block.column(positions[0]), binding)
        return Coordinates(binding.model.embed(texts), None, {}, texts=texts)
    if block.matrix is not None and max(positions) < block.matrix.shape[1]:
        is_whole_matrix = positions == tuple(range(block.matrix.shape[1]))
        coords = block.matrix if is_whole_matrix else block.matrix.take(positions, axis=1)
        is_usable_float = coords.dtype.kind == "f" and coords.itemsize <= 8
        return Coordinates(coords if is_usable_float else coords.astype(np.float64), None, {})
    parts, geometries = [], {}
    for index, position in enumerate(positions):
        array, column = block.column(position), columns[position]
        if column.kind is ColumnKind.GEOMETRY:
            width = 2 if binding.geo else max(column.width, 2)
            parsed = geometries[position] = geometry.to_points(array, width, column.crs)
            axes = slice(None, None, -1 if binding.geo else 1) if column.axis is None else column.axis  # y is latitude
            parts.append(parsed.coords[:, axes])
        elif binding.geo and len(positions) == 1:
            parts.append(degrees.to_pairs(array))
        elif binding.geo:
            values = degrees.to_degrees(array, degrees.LONGITUDE if index else degrees.LATITUDE, column.decimal)
            parts.append(values if (unit := degrees.units_per_degree(column.name)) == 1 else values / unit)
        elif column.kind is ColumnKind.VECTOR:
            parts.append(vectors.to_vectors(array, column.width))
        else:
            parts.append(numbers.to_numbers(array, column.decimal))
    multipoints = [position for position, parsed in geometries.items() if parsed.parent_rows is not None]
    origins = {(columns[i].path or i) if columns[i].axis is None else columns[i].path[:-1] for i in multipoints}
    if len(origins) > 1:
        raise InputError(f"{binding.source.name} has MultiPoints in two of the --columns; choose one")
    parent_rows = geometries[multipoints[0]].parent_rows if multipoints else None
    if parent_rows is not None:  # the other columns repeat for each point of a MultiPoint
        parts = [part if i in multipoints else part[parent_rows] for i, part in zip(positions, parts, strict=True)]
    values = np.ascontiguousarray(parts[0]) if len(parts) == 1 and parts[0].ndim == 2 else np.column_stack(parts)
    errors = {i: parsed.error_codes for i, parsed in geometries.items() if parsed.error_codes is not None}
    is_whole_point = {i: binding.geo or columns[i].axis is None for i in geometries}  # or else the user chose the axes
    heights = [z for i, parsed in geometries.items() if is_whole_point[i] for z in parsed.ignored_heights]
    if binding.geo and (height_column := getattr(binding.source, "height_column", None)) is not None:
        heights.append(numbers.to_numbers(block.column(height_column)))
    return Coordinates(values, parent_rows, errors, heights)


def _to_texts(array: pa.Array, binding: Binding[Any]) -> pa.Array:
    array = layouts.to_plain(array)
    if not numbers.is_text(array.type) and array.null_count < len(array):
        where = f"column {binding.names[0]!r} of {binding.source.name}"
        raise InputError(f"{where} holds {array.type}, not text; --columns takes numbers and vectors")
    return array.cast(pa.large_string()) if numbers.is_text(array.type) else pa.nulls(len(array), pa.large_string())
