"""A block's coordinates, from whichever kinds of column hold them."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gk_beam.errors import InputError
from gk_beam.tables.selection import Binding
from gk_beam.tables.table import Block, Kind
from gk_beam.tables.values import degrees, geometry, numbers, vectors


class Coordinates(NamedTuple):
    values: NDArray[Any]  # one point a row, with NaN where a coordinate cannot be read
    owners: NDArray[np.intp] | None  # the block's row of each point; None if each row has one
    faults: dict[int, NDArray[np.uint8]]  # by column of geometry, each row's index in `geometry.REASONS`


def read(block: Block, binding: Binding[Any]) -> Coordinates:
    positions, columns = binding.coordinates, binding.source.columns
    if block.matrix is not None and max(positions) < block.matrix.shape[1]:
        whole = positions == tuple(range(block.matrix.shape[1]))
        coords = block.matrix if whole else block.matrix.take(positions, axis=1)
        return Coordinates(
            coords if coords.dtype.kind == "f" and coords.itemsize <= 8 else coords.astype(np.float64), None, {}
        )
    parts, shapes = [], {}
    for place, position in enumerate(positions):
        array, column = block.column(position), columns[position]
        if column.kind is Kind.GEOMETRY:
            found = shapes[position] = geometry.to_shapes(array, 2 if binding.geo else max(column.width, 2), column.crs)
            axes = column.axis if column.axis is not None else slice(None, None, -1 if binding.geo else 1)
            parts.append(found.coords[:, axes])
        elif binding.geo and len(positions) == 1:
            parts.append(degrees.to_pairs(array))
        elif binding.geo:
            values = degrees.to_degrees(array, degrees.LONGITUDE if place else degrees.LATITUDE, column.decimal)
            parts.append(values if (unit := degrees.per_degree(column.name)) == 1 else values / unit)
        elif column.kind is Kind.VECTOR:
            parts.append(vectors.to_vectors(array, column.width))
        else:
            parts.append(numbers.to_numbers(array, column.decimal))
    many = [position for position, found in shapes.items() if found.owners is not None]
    if len({(columns[i].path or i) if columns[i].axis is None else columns[i].path[:-1] for i in many}) > 1:
        raise InputError(f"{binding.source.name} has MultiPoints in two of the --columns; choose one")
    owners = shapes[many[0]].owners if many else None
    if owners is not None:
        parts = [part if position in many else part[owners] for position, part in zip(positions, parts, strict=True)]
    values = np.ascontiguousarray(parts[0]) if len(parts) == 1 and parts[0].ndim == 2 else np.column_stack(parts)
    return Coordinates(values, owners, {i: found.faults for i, found in shapes.items() if found.faults is not None})
