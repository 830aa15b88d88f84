"""Which statistics an accumulator is for, and so which summary takes over when its points no longer fit."""

import sys
from dataclasses import dataclass
from typing import Any, Protocol

from gk_beam.sketches import wire
from gk_beam.sketches.arrays import Coords, Floats
from gk_beam.sketches.cells import MAX_GRID_DIMENSION
from gk_beam.sketches.grid_summary import GridSummary
from gk_beam.sketches.report import Answers
from gk_beam.sketches.reservoir import Reservoir
from gk_beam.sketches.settings import Settings

GRID_EXACT_POINTS = 2048  # all their pairs take a few milliseconds; beyond that, cells are faster and nearly as good


class Summary(Protocol):
    """A mergeable summary of at least one point. It never keeps or changes an array that it is given."""

    def add(self, coords: Coords, weights: Floats | None) -> None: ...
    def merge(self, other: Any) -> None: ...
    def settle(self) -> None: ...
    def answers(self) -> Answers: ...
    def write(self, writer: wire.Writer) -> None: ...
    def read(self, reader: wire.Reader) -> None: ...


@dataclass(frozen=True)
class Plan:
    """`order` is the one power of the density to sum, or None for all that a report has."""

    order: int | None = None

    def orders(self, settings: Settings) -> tuple[int, ...]:
        return settings.orders if self.order is None else (self.order,)

    def exact_points(self, dimension: int) -> int:
        """How many distinct points are kept as they are, if the budget allows."""
        return GRID_EXACT_POINTS if dimension <= MAX_GRID_DIMENSION else sys.maxsize

    def summary(self, settings: Settings, dimension: int) -> Summary:
        if dimension <= MAX_GRID_DIMENSION and self.order in (None, -1, 1):
            return GridSummary(settings, dimension, self.orders(settings))
        return Reservoir(settings, dimension, self.orders(settings), settings.body_bytes)


EVERYTHING = Plan()
