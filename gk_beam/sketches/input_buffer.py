"""Validates elements and turns them into batches, so that a single point costs about as much as a list append."""

import math
from array import array
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gk_beam.kernels.arrays import Coords, Floats
from gk_beam.sketches.points import LATITUDES, LONGITUDES, as_points, drop_zero_weights, embed, validate
from gk_beam.sketches.settings import Settings

BUFFER_VALUES = 1 << 13  # coordinates of single points to buffer: enough to hide the cost of a batch
PIECE_VALUES = 1 << 18  # a large batch is worked through in pieces, so that temporaries stay in cache
LIST_LIMIT = 64  # a longer array is validated faster by NumPy than as a list

_NUMBERS = frozenset({float, int, np.float64, np.float32})  # a list of one-element arrays is a batch, not a point

EmbeddedBatch = tuple[Coords, Floats | None]


class InputBuffer:
    """Turns elements into batches of embedded points. An element that raises an error has changed nothing.

    Attributes:
        columns: The number of coordinates in an input point, or 0 until the first point.
        rejected: The sum of the batches' `Points.rejected`.
    """

    __slots__ = ("_buffer", "_geo", "_limit", "_settings", "columns", "rejected")

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._geo = settings.geo
        self._buffer = array("d")
        self._limit = 0.0 if settings.normalize else settings.coordinate_limit * min(settings.scale or (1.0,)) / 2
        self.columns = 0
        self.rejected = 0

    def try_buffer(self, element: Any) -> bool:
        """Buffers a single point that is plainly valid. For anything else, or if the buffer is full, returns False."""
        kind = type(element)
        if kind is not tuple and kind is not list:
            if kind is float or kind is int:
                element = (element,)
            elif kind is np.ndarray and element.ndim == 1 and len(element) <= LIST_LIMIT and element.dtype.kind == "f":
                element = element.tolist()
            else:
                return False
        buffer = self._buffer
        if not element or len(element) != self.columns or type(element[0]) not in _NUMBERS:
            return False
        if len(buffer) >= BUFFER_VALUES:
            return False
        try:
            valid = math.hypot(*element) < self._limit
        except (TypeError, OverflowError):
            return False
        if self._geo:
            valid = LATITUDES[0] <= element[0] <= LATITUDES[1] and LONGITUDES[0] <= element[1] <= LONGITUDES[1]
        if valid:
            buffer.extend(element)
        return valid

    def validate_and_split(self, element: Any, weights: ArrayLike | None) -> Iterator[EmbeddedBatch]:
        """Validates all of an element at once, and returns an iterator over the buffered points and then its pieces."""
        batch = as_points(element, weights, geo=self._geo)
        validate(batch, self._settings, self.columns)
        coords, kept_weights = drop_zero_weights(batch)
        self.rejected += batch.rejected
        if len(coords):
            self.columns = coords.shape[1]
        return self._split(coords, kept_weights)

    def _split(self, coords: Coords, weights: Floats | None) -> Iterator[EmbeddedBatch]:
        yield from self.flush()
        step = PIECE_VALUES // (self.columns or 1)
        for start in range(0, len(coords), step):
            piece = slice(start, start + step)
            yield embed(coords[piece], self._settings), None if weights is None else weights[piece]

    def flush(self) -> list[EmbeddedBatch]:
        """Empties the buffer of single points, and returns them as a list of at most one batch."""
        if not self._buffer:
            return []
        coords, self._buffer = np.frombuffer(self._buffer).reshape(-1, self.columns), array("d")
        return [(embed(coords, self._settings), None)]
