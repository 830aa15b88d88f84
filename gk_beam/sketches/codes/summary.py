"""The summary for many dimensions: a reservoir of real vectors, and a code for each point that is not in it."""

import numpy as np

from gk_beam.kernels.arrays import Coords, Floats, Mask
from gk_beam.sketches.codes import totals
from gk_beam.sketches.codes.code_sample import WEIGHTED_CODE_BYTES, CodeSample
from gk_beam.sketches.codes.densities import CodedPoints
from gk_beam.sketches.codes.encoding import encode
from gk_beam.sketches.report import DensityTotals
from gk_beam.sketches.sampling.one_pass import MissedBound
from gk_beam.sketches.sampling.reservoir import Reservoir
from gk_beam.sketches.settings import Settings
from gk_beam.sketches.stored import wire

_SPLIT_FACTOR = 4.0  # of a plain reservoir that is merged in, one point in so many stays real


class CodedReservoir(Reservoir):
    """A reservoir in which a point that is dropped leaves its code behind.

    The reservoir has all the budget that the codes do not need, down to `totals.least_vector_bytes`. Once the codes
    have filled the rest, they are sampled too.
    """

    def __init__(self, settings: Settings, dimension: int, orders: tuple[int, ...]) -> None:
        super().__init__(settings, dimension, orders, totals.least_vector_bytes(settings.body_bytes, dimension))
        self._codes = CodeSample(settings.body_bytes - self._max_bytes, self._stream.spawn())

    @property
    def memory_bytes(self) -> int:
        return super().memory_bytes + self._codes.memory_bytes

    def target_threshold(self) -> float:
        """Keeps as many vectors as fit, since no smaller number is known to be enough for the diversity index."""
        return 0.0

    def _capacity(self, item_bytes: int) -> int:
        """Leaves room for the codes so far, and for those of the points that will now be dropped."""
        spare_bytes = self._settings.body_bytes - self._codes.stored_bytes - self._count * WEIGHTED_CODE_BYTES
        return max(super()._capacity(item_bytes), spare_bytes // max(item_bytes - WEIGHTED_CODE_BYTES, 1))

    def _keep(self, coords: Coords, values: Floats, is_kept: Mask) -> tuple[Coords, Floats]:
        self._codes.add(encode(coords[~is_kept], self._settings), values[~is_kept, 0])
        return super()._keep(coords, values, is_kept)

    def compact(self) -> None:
        """Also makes room for new codes when the reservoir itself has gained nothing."""
        self._resample(self.threshold, 0.0)
        self._compacted = self._count
        self._codes.compact()

    def merge(self, other: Reservoir) -> None:
        if not isinstance(other, CodedReservoir):
            self._merge_without_codes(other)
            return
        self._codes.add(*other._codes.items(), other._codes.threshold)
        super().merge(other)

    def _merge_without_codes(self, other: Reservoir) -> None:
        """Merges a plain reservoir, as a version 1 sketch has. Part of it stays real, and the rest becomes codes.

        Those codes are a sample of the other's points, so all the codes here are thinned to match it.
        """
        sample = other.sample()
        rng = self._generator(sample.coords)
        real_threshold = _SPLIT_FACTOR * sample.threshold
        code_threshold = real_threshold / (_SPLIT_FACTOR - 1)
        is_real = rng.random(len(sample.weights)) * real_threshold < sample.masses
        # What a point that does not stay real stands for, among all the points that do not.
        masses = np.maximum(sample.weights, (real_threshold - sample.weights) / (_SPLIT_FACTOR - 1))
        is_coded = ~is_real & (rng.random(len(masses)) * code_threshold < masses)
        self._codes.add(encode(sample.coords[is_coded], self._settings), sample.weights[is_coded], code_threshold)
        self._total += sample.total
        self._min_weight = min(self._min_weight, sample.min_weight)
        self.add_items(sample.coords[is_real], sample.weights[is_real, None], real_threshold)

    def coded_points(self) -> CodedPoints:
        """Compacts the summary, and returns what it has kept."""
        return CodedPoints.of(self.sample(), *self._codes.items(), self._codes.threshold)

    def estimate_totals(self, missed: MissedBound | None = None) -> DensityTotals:
        """Ignores `missed`, which is evidence that only a grid has."""
        return totals.estimate_totals(self.coded_points(), self._settings, self._orders)

    def write(self, writer: wire.WireWriter) -> None:
        super().write(writer)
        self._codes.write(writer)

    def read(self, reader: wire.WireReader) -> None:
        super().read(reader)
        self._codes.read(reader)
