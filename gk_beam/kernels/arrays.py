"""Type aliases for arrays, and what NumPy lacks: lossless narrowing of floats, and grouping by a sort."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Words = NDArray[np.uint64]
Mask = NDArray[np.bool_]
Coords = NDArray[Any]  # one point a row, in float16, float32 or float64


def to_narrowest_float(coords: Coords) -> Coords:
    """Returns the same values in the smallest float type that represents all of them exactly.

    The first row is tried by itself, since it rules a type out for almost all input without a pass over the rest.
    """
    for dtype in (np.float16, np.float32):
        if coords.itemsize <= np.dtype(dtype).itemsize:
            break
        with np.errstate(over="ignore", under="ignore"):
            if (coords[:1].astype(dtype) == coords[:1]).all():
                narrow = coords.astype(dtype)
                if (narrow == coords).all():
                    return narrow
    return coords


def concatenate(chunks: Sequence[NDArray[Any]]) -> NDArray[Any]:
    """Concatenates arrays. A single array is returned as it is, without a copy."""
    return chunks[0] if len(chunks) == 1 else np.concatenate(chunks)


def as_float64(values: NDArray[Any]) -> Floats:
    """Returns a writable C-ordered float64 array, since any other layout would make numba compile a kernel again."""
    if values.dtype == np.float64 and values.flags.carray:
        return values
    return np.array(values, dtype=np.float64, order="C")


def sort_into_runs(values: Any) -> tuple[Ints, Any, Ints]:
    """Returns the stable order that sorts non-negative integers, the distinct values, and the bounds of their runs.

    NumPy sorts 16-bit integers by radix, several times faster than longer ones, so these are sorted 16 bits at a time.
    """
    if not len(values) or (values == values[0]).all():
        return np.arange(len(values)), values[:1], np.array([0, len(values)] if len(values) else [0])
    order = np.argsort(values.astype(np.uint16), kind="stable")
    for shift in range(16, int(values.max()).bit_length(), 16):
        order = order[np.argsort((values >> shift).astype(np.uint16)[order], kind="stable")]
    values = values[order]
    bounds = np.r_[0, np.flatnonzero(values[1:] != values[:-1]) + 1, len(values)]
    return order, values[bounds[:-1]], bounds


def group_indices(values: Any) -> Iterator[tuple[int, Ints]]:
    """Yields each distinct value of some non-negative integers, in ascending order, with the indices that have it."""
    order, distinct, bounds = sort_into_runs(values)
    return zip(distinct.tolist(), np.split(order, bounds[1:-1]), strict=False)
