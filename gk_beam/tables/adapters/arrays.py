"""NumPy arrays as blocks: a matrix, whose columns go by number, or records in the shape (n, 1)."""

import functools
import math
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from gk_beam.tables.table import Block, Column, Kind, numbered

NUMERIC = "fiub"  # NumPy's kinds


@functools.lru_cache(maxsize=16)  # a stream asks for the same columns in every message
def describe(dtype: np.dtype[Any], width: int) -> tuple[Column, ...]:
    if dtype.names:
        return tuple(_field(name, dtype[name]) for name in dtype.names)
    return tuple(Column(number, Kind.NUMBER) for number in numbered(width))


def _field(name: str, dtype: np.dtype[Any]) -> Column:
    if dtype.base.kind not in NUMERIC:
        return Column(name, Kind.OTHER, problem=f"holds {dtype}, not numbers")
    if not dtype.shape:
        return Column(name, Kind.NUMBER)
    return Column(name, Kind.VECTOR, math.prod(dtype.shape))


def block(values: NDArray[Any], stored_bytes: int = 0) -> Block:
    names = values.dtype.names
    values = values.astype(values.dtype.newbyteorder("="), copy=False)

    def column(position: int) -> pa.Array:
        found = np.ascontiguousarray(values[names[position]][:, 0] if names else values[:, position])
        if found.dtype.kind == "M":  # Arrow lacks most of NumPy's units
            found = found.astype("datetime64[us]")
        return (
            pa.FixedSizeListArray.from_arrays(pa.array(found.ravel()), found[0].size)
            if found.ndim > 1
            else pa.array(found)
        )

    def rows(indices: NDArray[np.intp]) -> list[Any]:
        if names:
            return [{name: row[name].tolist() for name in names} for row in values[indices, 0]]
        return list(values[indices].tolist())

    def table() -> pa.Table:
        if names:
            return pa.table([*map(column, range(len(names)))], names)
        return pa.table([*np.ascontiguousarray(values.T)], numbered(values.shape[1]))

    return Block(len(values), column, rows, stored_bytes, None if names else values, table=table)
