"""Array aliases, and the lossless narrowing that lets float16 and float32 vectors keep their size."""

from collections.abc import Sequence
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


def joined(chunks: Sequence[NDArray[Any]]) -> NDArray[Any]:
    """Concatenates, without copying a lone chunk."""
    return chunks[0] if len(chunks) == 1 else np.concatenate(chunks)


def float64(values: NDArray[Any]) -> Floats:
    """Returns a writable C-ordered float64 array: each other layout would make numba compile a kernel again."""
    if values.dtype == np.float64 and values.flags.carray:
        return values
    return np.array(values, dtype=np.float64, order="C")
