"""Presents a NumPy array as a block: a matrix, whose columns are numbered, or a structured array of shape (n, 1)."""

import functools
import math
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from gk_beam.tables.table import Block, Column, ColumnKind, numbered_names

NUMERIC = "fiub"  # values of `dtype.kind`


@functools.lru_cache(maxsize=16)  # a stream asks for the same columns in every message
def describe(dtype: np.dtype[Any], width: int) -> tuple[Column, ...]:
    """Returns the columns of an array: its fields if it is structured, and otherwise `width` numbered ones."""
    if dtype.names:
        return tuple(_describe_field(name, dtype[name]) for name in dtype.names)
    return tuple(Column(number, ColumnKind.NUMBER) for number in numbered_names(width))


def _describe_field(name: str, dtype: np.dtype[Any]) -> Column:
    """Describes one field of a structured array. A field with a shape is a column of vectors."""
    if dtype.base.kind not in NUMERIC:
        return Column(name, ColumnKind.OTHER, problem=f"holds {dtype}, not numbers")
    if not dtype.shape:
        return Column(name, ColumnKind.NUMBER)
    return Column(name, ColumnKind.VECTOR, math.prod(dtype.shape))


def make_block(values: NDArray[Any], stored_bytes: int = 0) -> Block:
    """Wraps an array as a block, without a copy if its byte order is the machine's."""
    names = values.dtype.names
    values = values.astype(values.dtype.newbyteorder("="), copy=False)

    def column(position: int) -> pa.Array:
        array = np.ascontiguousarray(values[names[position]][:, 0] if names else values[:, position])
        if array.dtype.kind == "M":  # Arrow lacks most of NumPy's units
            array = array.astype("datetime64[us]")
        if array.ndim > 1:
            return pa.FixedSizeListArray.from_arrays(pa.array(array.ravel()), array[0].size)
        return pa.array(array)

    def rows(indices: NDArray[np.intp]) -> list[Any]:
        if names:
            return [{name: row[name].tolist() for name in names} for row in values[indices, 0]]
        return list(values[indices].tolist())

    def table() -> pa.Table:
        if names:
            return pa.table([*map(column, range(len(names)))], names)
        return pa.table([*np.ascontiguousarray(values.T)], numbered_names(values.shape[1]))

    return Block(len(values), column, rows, stored_bytes, table, matrix=None if names else values)
