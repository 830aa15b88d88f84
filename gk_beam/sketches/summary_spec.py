"""Says which statistics an accumulator is for, and so which summary takes over when its points no longer fit."""

import sys
from dataclasses import dataclass
from typing import Any, Protocol

from gk_beam.kernels.arrays import Coords, Floats
from gk_beam.sketches.codes.encoding import CODE_BYTES
from gk_beam.sketches.codes.summary import CodedReservoir
from gk_beam.sketches.codes.totals import MAX_ORDER
from gk_beam.sketches.grid.cells import MAX_GRID_DIMENSION
from gk_beam.sketches.grid.envelope import MEDIAN_DEVIATION, Envelope
from gk_beam.sketches.grid.summary import GridSummary
from gk_beam.sketches.report import DensityTotals
from gk_beam.sketches.sampling.reservoir import Reservoir
from gk_beam.sketches.settings import MIN_POINTS, Settings, integer, positive
from gk_beam.sketches.stored import wire

GRID_EXACT_POINTS = 2048  # all their pairs take a few milliseconds; beyond that, cells are faster and nearly as good
LEAST_CODED_DIMENSION = CODE_BYTES // 4 + 1  # from which a code is smaller than a point of float32
MAX_DEFAULT_REPETITIONS = 4096  # of the envelope; each costs a random number a point
MIN_CELL_SIDE = 1 / 64  # of the envelope, in sigmas; a point already covers a quarter of a million 2-D cells


class BoundedSummary(Protocol):
    """A mergeable summary of at least one point, within a budget. It never keeps or changes an array that it is given.

    `compact` brings what is in memory within the budget, and `read` fills a new summary from what `write` wrote.
    """

    @property
    def memory_bytes(self) -> int: ...
    def add(self, coords: Coords, weights: Floats | None) -> None: ...
    def merge(self, other: Any) -> None: ...
    def compact(self) -> None: ...
    def estimate_totals(self) -> DensityTotals: ...
    def write(self, writer: wire.WireWriter) -> None: ...
    def read(self, reader: wire.WireReader) -> None: ...


@dataclass(frozen=True)
class SummarySpec:
    """Chooses the default summaries. `order` is the one power of the density to sum, or None for a full report."""

    order: int | None = None

    def orders(self, settings: Settings) -> tuple[int, ...]:
        """Returns the powers of the density to sum."""
        return settings.orders if self.order is None else (self.order,)

    def max_exact_points(self, dimension: int) -> int:
        """Returns how many distinct points are kept as they are, if the budget allows."""
        return GRID_EXACT_POINTS if dimension <= MAX_GRID_DIMENSION else sys.maxsize

    def summary(self, settings: Settings, dimension: int, *, codes: bool = True) -> BoundedSummary:
        """Returns an empty summary for points of this dimension. It has codes if `codes` allows and they pay."""
        if dimension <= MAX_GRID_DIMENSION and self.order in (None, -1, 1):
            return GridSummary(settings, dimension, self.orders(settings))
        if codes and dimension >= LEAST_CODED_DIMENSION and (self.order or 0) <= MAX_ORDER:
            return CodedReservoir(settings, dimension, self.orders(settings))
        return Reservoir(settings, dimension, self.orders(settings), settings.body_bytes)


@dataclass(frozen=True)
class EnvelopeSpec(SummarySpec):
    """Chooses the paper's envelope in up to three dimensions.

    The fields are the paper's constants: Delta / sigma, T, the number of repetitions and kappa.
    """

    cell_side: float = 0.25
    truncation: float = 8.0
    repetitions: int = 1024
    blocks: int = 16

    @classmethod
    def of(
        cls, settings: Settings, cell_side: float, truncation: float, repetitions: int | None, blocks: int
    ) -> "EnvelopeSpec":
        """Validates the constants, and rounds the repetitions up to a power of two.

        By default they follow from epsilon. One repetition deviates by at most its mean, as it does for a single
        cluster.
        """
        blocks = integer("blocks", blocks, 2, 1025)
        if repetitions is None:
            repetitions = max(8 * blocks, min(settings.sample_size(MEDIAN_DEVIATION), MAX_DEFAULT_REPETITIONS))
        repetitions = 1 << (integer("repetitions", repetitions, blocks, 2**20) - 1).bit_length()
        if not MIN_CELL_SIDE <= positive("cell_side", cell_side) <= 1:
            raise ValueError(f"cell_side must lie between 1/64 and 1 (in sigmas), not {cell_side!r}")
        return cls(-1, float(cell_side), positive("truncation", truncation), repetitions, blocks)

    def max_exact_points(self, dimension: int) -> int:
        return MIN_POINTS if dimension <= MAX_GRID_DIMENSION else sys.maxsize

    def summary(self, settings: Settings, dimension: int, *, codes: bool = True) -> BoundedSummary:
        if dimension > MAX_GRID_DIMENSION:
            return super().summary(settings, dimension, codes=codes)
        return Envelope(settings, dimension, self.cell_side, self.truncation, self.repetitions, self.blocks)


ALL_STATISTICS = SummarySpec()
