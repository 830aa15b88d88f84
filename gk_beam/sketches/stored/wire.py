"""Writes and reads little-endian fields. The reader checks every length before it allocates."""

import math
import struct
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gk_beam.kernels.arrays import Coords, Floats
from gk_beam.sketches.points import MAX_WEIGHT, MIN_WEIGHT

MAX_TOTAL_WEIGHT = MAX_WEIGHT * 2.0**64
LEAST_STORED_WEIGHT = MIN_WEIGHT / 8  # a cell's weight is divided among up to six cubature points
COORDINATE_SLACK = 1.001  # cubature points may lie just outside their cell


def require(condition: Any, fault: str) -> None:
    """Raises a ValueError that names the fault in a stored sketch, unless the condition holds."""
    if not condition:
        raise ValueError(f"the stored sketch is damaged: {fault}")


def require_points(coords: Coords, weights: Floats, limit: float) -> None:
    """Raises ValueError unless stored points are within the coordinate limit and their weights are in range."""
    if len(coords):
        require(float(np.abs(coords).max()) <= limit * COORDINATE_SLACK, "a coordinate is out of range")
        require_weights(weights)


def require_weights(weights: Floats) -> None:
    """Raises ValueError unless stored weights are in range."""
    if len(weights):
        require(weights.min() >= LEAST_STORED_WEIGHT and weights.max() <= MAX_TOTAL_WEIGHT, "a weight is out of range")


class WireWriter:
    """Collects the fields of a stored sketch in `parts`."""

    def __init__(self) -> None:
        self.parts: list[bytes] = []

    def pack(self, layout: str, *values: float) -> None:
        """Writes numbers in a `struct` layout."""
        self.parts.append(struct.pack("<" + layout, *values))

    def array(self, values: NDArray[Any]) -> None:
        """Writes an array's values, without its shape or type."""
        self.parts.append(values.astype(values.dtype.newbyteorder("<"), copy=False).tobytes())

    def points(self, coords: Coords, weights: Floats) -> None:
        """Writes weighted points, with their count and the width of their float type."""
        self.pack("QB", len(coords), coords.itemsize)
        self.array(coords)
        self.array(weights)


class WireReader:
    """Reads what a `WireWriter` wrote, and raises ValueError if it is damaged. `unread` is the bytes that are left."""

    def __init__(self, data: memoryview) -> None:
        self.unread = data

    def take(self, size: int) -> memoryview:
        """Returns the next `size` bytes."""
        require(size <= len(self.unread), "a part runs past the end")
        part, self.unread = self.unread[:size], self.unread[size:]
        return part

    def unpack(self, layout: str) -> tuple[Any, ...]:
        layout = "<" + layout
        return struct.unpack(layout, self.take(struct.calcsize(layout)))

    def power_of_two(self, least: int, most: int) -> int:
        """Reads a size, which must be a power of two within these bounds."""
        (size,) = self.unpack("Q")
        require(least <= size <= most and size & (size - 1) == 0, "an array has the wrong size")
        return int(size)

    def array(self, code: str, *shape: int) -> NDArray[Any]:
        """Reads an array into a new copy, aligned and writable. `code` is a NumPy type such as "f8"."""
        raw = self.take(math.prod(shape) * int(code[1:]))
        return np.frombuffer(raw, "<" + code).astype(code).reshape(shape)

    def points(self, dimension: int, limit: float) -> tuple[Coords, Floats]:
        """Reads and validates weighted points."""
        count, width = self.unpack("QB")
        require(width in (2, 4, 8), "unknown coordinate width")
        coords, weights = self.array(f"f{width}", count, dimension), self.array("f8", count)
        require_points(coords, weights, limit)
        return coords, weights
