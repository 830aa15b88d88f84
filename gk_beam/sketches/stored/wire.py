"""Little-endian fields in and out of bytes. The reader checks every length before it allocates."""

import math
import struct
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gk_beam.kernels.arrays import Coords, Floats
from gk_beam.sketches.points import MAX_WEIGHT, MIN_WEIGHT

MAX_TOTAL_WEIGHT = MAX_WEIGHT * 2.0**64
LEAST_STORED_WEIGHT = MIN_WEIGHT / 8  # a cell's weight is shared among up to six stand-in points
COORDINATE_SLACK = 1.001  # those may lie just outside their cell


def require(condition: Any, fault: str) -> None:
    if not condition:
        raise ValueError(f"the stored sketch is damaged: {fault}")


def require_points(coords: Coords, weights: Floats, limit: float) -> None:
    if len(coords):
        require(float(np.abs(coords).max()) <= limit * COORDINATE_SLACK, "a coordinate is out of range")
        require(weights.min() >= LEAST_STORED_WEIGHT and weights.max() <= MAX_TOTAL_WEIGHT, "a weight is out of range")


class Writer:
    def __init__(self) -> None:
        self.parts: list[bytes] = []

    def pack(self, layout: str, *values: float) -> None:
        self.parts.append(struct.pack("<" + layout, *values))

    def array(self, values: NDArray[Any]) -> None:
        self.parts.append(values.astype(values.dtype.newbyteorder("<"), copy=False).tobytes())

    def points(self, coords: Coords, weights: Floats) -> None:
        self.pack("QB", len(coords), coords.itemsize)
        self.array(coords)
        self.array(weights)


class Reader:
    def __init__(self, data: memoryview) -> None:
        self._data = data
        self._at = 0

    @property
    def finished(self) -> bool:
        return self._at == len(self._data)

    def take(self, size: int) -> memoryview:
        require(size <= len(self._data) - self._at, "a part runs past the end")
        self._at += size
        return self._data[self._at - size : self._at]

    def unpack(self, layout: str) -> tuple[Any, ...]:
        return struct.unpack("<" + layout, self.take(struct.calcsize("<" + layout)))

    def power_of_two(self, least: int, most: int) -> int:
        (size,) = self.unpack("Q")
        require(least <= size <= most and size & (size - 1) == 0, "an array has the wrong size")
        return int(size)

    def array(self, code: str, *shape: int) -> NDArray[Any]:
        """Returns a copy of its own, aligned and writable. `code` is a NumPy type such as "f8"."""
        raw = self.take(math.prod(shape) * int(code[1:]))
        return np.frombuffer(raw, "<" + code).astype(code).reshape(shape)

    def points(self, dimension: int, limit: float) -> tuple[Coords, Floats]:
        count, width = self.unpack("QB")
        require(width in (2, 4, 8), "unknown coordinate width")
        coords, weights = self.array(f"f{width}", count, dimension), self.array("f8", count)
        require_points(coords, weights, limit)
        return coords, weights
