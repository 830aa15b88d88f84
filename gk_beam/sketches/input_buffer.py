"""Checks elements and turns them into batches, so that a lone point costs about as much as a list append."""

import math
from array import array
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gk_beam.kernels.arrays import Coords, Floats
from gk_beam.sketches import points
from gk_beam.sketches.points import LATITUDES, LONGITUDES, Points
from gk_beam.sketches.settings import Settings

WAITING_VALUES = 1 << 13  # lone points' coordinates held back: enough to hide the cost of a batch
PIECE_VALUES = 1 << 18  # a large batch is worked through in pieces, so that temporaries stay in cache
QUICK_COLUMNS = 64  # a longer array is checked faster by NumPy than as a list

_NUMBERS = frozenset({float, int, np.float64, np.float32})  # a list of one-element arrays is a batch, not a point

Batch = tuple[Coords, Floats | None]


class Intake:
    """Yields batches in the kernel's space. An element that raises has changed nothing."""

    __slots__ = ("_geo", "_limit", "_settings", "_waiting", "columns", "rejected")

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._geo = settings.geo
        self._waiting = array("d")
        self._limit = 0.0 if settings.normalize else settings.coordinate_limit * min(settings.scale or (1.0,)) / 2
        self.columns = 0  # until the first point
        self.rejected = 0

    def hold(self, element: Any) -> bool:
        """Keeps a plainly usable lone point for the next batch. For anything else, returns False and does nothing."""
        kind = type(element)
        if kind is not tuple and kind is not list:
            if kind is float or kind is int:
                element = (element,)
            elif (
                kind is np.ndarray and element.ndim == 1 and len(element) <= QUICK_COLUMNS and element.dtype.kind == "f"
            ):
                element = element.tolist()
            else:
                return False
        waiting = self._waiting
        if (
            len(element) != self.columns
            or len(waiting) >= WAITING_VALUES
            or not element
            or type(element[0]) not in _NUMBERS
        ):
            return False
        try:
            usable = math.hypot(*element) < self._limit
        except (TypeError, OverflowError):
            return False
        if self._geo:
            usable = LATITUDES[0] <= element[0] <= LATITUDES[1] and LONGITUDES[0] <= element[1] <= LONGITUDES[1]
        if usable:
            waiting.extend(element)
        return usable

    def accept(self, element: Any, weights: ArrayLike | None) -> Iterator[Batch]:
        """Checks the whole element at once; the pieces then come one by one."""
        batch: Points = points.as_points(element, weights)
        points.check(batch, self._settings, self.columns)
        coords, kept_weights = points.present(batch)
        self.rejected += batch.rejected
        if len(coords):
            self.columns = coords.shape[1]
        return self._pieces(coords, kept_weights)

    def _pieces(self, coords: Coords, weights: Floats | None) -> Iterator[Batch]:
        yield from self.release()
        step = PIECE_VALUES // (self.columns or 1)
        for at in range(0, len(coords), step):
            yield (
                points.embed(coords[at : at + step], self._settings),
                None if weights is None else weights[at : at + step],
            )

    def release(self) -> list[Batch]:
        """Hands over the lone points that were held back."""
        if not self._waiting:
            return []
        coords, self._waiting = np.frombuffer(self._waiting).reshape(-1, self.columns), array("d")
        return [(points.embed(coords, self._settings), None)]
