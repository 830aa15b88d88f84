"""Array aliases, and what NumPy lacks: lossless narrowing, and grouping by a sort."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Words = NDArray[np.uint64]
Mask = NDArray[np.bool_]
Coords = NDArray[Any]  # one point a row, in float16, float32 or float64


def narrowest(coords: Coords) -> Coords:
    """Returns the same values in the smallest float type that holds all of them exactly."""
    for dtype in (np.float16, np.float32):
        if coords.itemsize <= np.dtype(dtype).itemsize:
            break
        with np.errstate(over="ignore", under="ignore"):
            # The first row settles it for almost all input, without a pass over the rest.
            if (coords[:1].astype(dtype) == coords[:1]).all():
                narrow = coords.astype(dtype)
                if (narrow == coords).all():
                    return narrow
    return coords


def concatenate(chunks: Sequence[NDArray[Any]]) -> NDArray[Any]:
    """Concatenates, without copying a lone chunk."""
    return chunks[0] if len(chunks) == 1 else np.concatenate(chunks)


def float64(values: NDArray[Any]) -> Floats:
    """Returns a writable C-ordered float64 array: each other layout would make numba compile a kernel again."""
    if values.dtype == np.float64 and values.flags.carray:
        return values
    return np.array(values, dtype=np.float64, order="C")


def sorted_runs(values: Any) -> tuple[Ints, Any, Ints]:
    """An order that sorts the values, each distinct value, and the bounds of its run in that order."""
    if not len(values) or (values == values[0]).all():
        return np.arange(len(values)), values[:1], np.array([0, len(values)])[: 1 + bool(len(values))]
    # NumPy sorts 16-bit integers by radix, several times faster, so longer ones go 16 bits at a time.
    order = np.argsort(values.astype(np.uint16), kind="stable")
    for shift in range(16, int(values.max()).bit_length(), 16):
        order = order[np.argsort((values >> shift).astype(np.uint16)[order], kind="stable")]
    values = values[order]
    bounds = np.r_[0, np.flatnonzero(values[1:] != values[:-1]) + 1, len(values)]
    return order, values[bounds[:-1]], bounds


def runs(values: Any) -> Iterator[tuple[int, Ints]]:
    """Each distinct value, none of them negative, and where it stands."""
    order, found, bounds = sorted_runs(values)
    return zip(found.tolist(), np.split(order, bounds[1:-1]), strict=False)
