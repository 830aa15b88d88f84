"""The reservoir: a weighted sample of the points, in any dimension, that needs no stream length in advance."""

import math

import numpy as np

from gk_beam.kernels.arrays import Coords, Floats
from gk_beam.sketches.report import DensityTotals
from gk_beam.sketches.sampling import one_pass
from gk_beam.sketches.sampling.priority_sample import PrioritySample
from gk_beam.sketches.sampling.randomness import RandomStream
from gk_beam.sketches.sampling.weighted_sample import WeightedSample, max_missed_count
from gk_beam.sketches.settings import MIN_POINTS, Settings
from gk_beam.sketches.stored import wire


class Reservoir(PrioritySample):
    """A priority sample whose sizes are the points' weights. It grows like n ** (p / (p + 1)), up to its budget.

    Its least size puts smooth data within epsilon, given that a moment of order p errs by (p + 1) / sqrt(size).
    """

    def __init__(self, settings: Settings, dimension: int, orders: tuple[int, ...], max_bytes: int) -> None:
        min_size = max(MIN_POINTS, settings.sample_size(min(max(orders), one_pass.MAX_SAMPLED_ORDER) + 1))
        super().__init__(max_bytes, min_size, RandomStream(settings.sampling_seed))
        self._settings = settings
        self._dimension = dimension
        self._orders = orders
        self._total = 0.0
        self._min_weight = math.inf

    def add(self, coords: Coords, weights: Floats | None) -> None:
        weights = np.ones(len(coords)) if weights is None else weights
        self._total += float(weights.sum())
        self._min_weight = min(self._min_weight, float(weights.min()))
        self.add_items(coords, weights[:, None])

    def merge(self, other: "Reservoir") -> None:
        self._total += other._total
        self._min_weight = min(self._min_weight, other._min_weight)
        self.merge_sample(other)

    def target_threshold(self) -> float:
        """Returns the threshold at which a missed cluster adds under epsilon * n to each moment.

        That is enough, since a moment is at least n.
        """
        if self._orders == (-1,):
            return 0.0
        allowed, delta = self._settings.epsilon * self._total, self._settings.delta
        return float(min(allowed ** (1 / (p + 1)) / max_missed_count(p, delta) for p in self._orders if p > 0))

    def sample(self) -> WeightedSample:
        """Compacts the reservoir, and returns what it has kept."""
        self.compact()
        coords, values = self.items() if self._coords else (np.empty((0, self._dimension)), np.empty((0, 1)))
        return WeightedSample(coords, values[:, 0], self.threshold, self._total, self._min_weight)

    def estimate_totals(self, missed: one_pass.MissedBound | None = None) -> DensityTotals:
        return one_pass.estimate_totals(self.sample(), self._settings, self._orders, missed)

    def write(self, writer: wire.WireWriter) -> None:
        sample = self.sample()
        writer.pack("ddd", sample.threshold, sample.total, sample.min_weight)
        writer.points(sample.coords, sample.weights)

    def read(self, reader: wire.WireReader) -> None:
        self.threshold, self._total, self._min_weight = reader.unpack("ddd")
        wire.require(wire.LEAST_STORED_WEIGHT <= self._min_weight <= self._total <= wire.MAX_TOTAL_WEIGHT, "bad totals")
        wire.require(0 <= self.threshold <= wire.MAX_TOTAL_WEIGHT, "the reservoir's threshold is out of range")
        coords, weights = reader.points(self._dimension, self._settings.coordinate_limit)
        self._coords, self._values = [coords], [weights[:, None]]
        self._count = self._compacted = len(coords)
