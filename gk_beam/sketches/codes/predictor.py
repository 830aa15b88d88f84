"""Predicts each point's density from codes alone, which can be done for far more points than there are targets.

A sum over the targets then has to estimate only what the prediction misses. This matters most for the moments, which a
few small, dense clusters can dominate.
"""

import math
from typing import NamedTuple

import numpy as np

from gk_beam.kernels.arrays import Floats
from gk_beam.kernels.pairs import hamming
from gk_beam.sketches import distinct
from gk_beam.sketches.codes.densities import CodedDensity, deviations, norm, repeatable_generator
from gk_beam.sketches.codes.near_table import BINS
from gk_beam.sketches.estimate import power
from gk_beam.sketches.sampling.weighted_sample import WeightedSample, max_missed_count

SAMPLED_CODES = 65_536  # all their pairs take less time than the targets' pairs with a default sketch's codes
_CODE_ERROR = 0.1  # the relative error of a sum over codes, however many were sampled
# Past the capacity, a prediction ignores so many sampled copies. Copies that all have codes are merged before they are
# sampled, but those of a target are not, so a few of them would make the targets' predictions differ from the others'.
_FEW_COPIES = 4


class Prediction(NamedTuple):
    """A prediction of density ** order at each target, and its sum over all the points.

    Attributes:
        at_targets: The prediction at each target.
        total: The estimate of its sum.
        deviations: Each sampled code's part in the standard deviation of `total`.
        unseen: The standard deviation that the targets' estimate of that sum should have, beyond what they show. It
            comes from clusters that have no target.
        residual: What the prediction's own error in those clusters adds to the standard deviation.
    """

    at_targets: Floats
    total: float
    deviations: Floats
    unseen: float
    residual: float


class Predictor:
    """Samples the distinct codes, and sums the near kernel over that sample at its own codes and at the targets.

    A predicted density is a typical far sum, plus the point's copies (the mass with its very code), plus its neighbours
    (the near sum over the other sampled codes).

    Attributes:
        threshold: The mass from which a code is in that sample for certain, or 0 if all the points' codes are.
    """

    def __init__(self, density: CodedDensity, far: float) -> None:
        self._targets, self._far, others = density.vectors, far, density.codes
        codes = np.concatenate([density.vector_codes, others.coords])
        weights, masses = (np.concatenate([self._targets.weights, x]) for x in (others.weights, others.masses))
        firsts, groups = distinct.group_equal_rows(codes, None)
        totals = np.bincount(groups, masses).astype(np.float64)
        by_index = WeightedSample(np.arange(len(firsts)), totals, 0.0, float(totals.sum()), others.min_weight)
        self._sample = by_index.subsample(SAMPLED_CODES, repeatable_generator(self._targets)).calibrate()
        self.threshold = max(self._sample.threshold, others.threshold)
        chosen, of_targets = self._sample.coords, groups[: len(self._targets.weights)]
        self._mean_weights = (np.bincount(groups, weights) / np.bincount(groups))[chosen]
        # A code that was kept by chance, past the capacity, is a copy of itself by its weight and not by its mass.
        self._excess = (np.bincount(groups, masses * (masses - weights)) / totals)[chosen]

        # The arrays below have an entry for each sampled code, and then one for each target.
        measured, rows = np.unique(np.concatenate([chosen, of_targets]), return_inverse=True)
        histograms = hamming.histograms(codes[firsts[measured]], codes[firsts[chosen]], self._sample.masses, BINS)
        self._neighbours = (histograms[:, 1:] @ density.table[1:])[rows]
        self._copies = np.maximum(
            np.concatenate([totals[chosen] - self._excess, totals[of_targets]]), others.min_weight
        )
        self._counted_copies = self._copies
        if len(light := weights[weights < masses]):
            self._counted_copies = np.median(light) + np.maximum(self._copies - _FEW_COPIES * others.threshold, 0)

    def predict(self, order: float) -> Prediction:
        """Predicts a power. One sampled neighbour says little and has a large mass, so a moment leaves it out."""
        count, masses = len(self._excess), self._sample.masses
        neighbours = np.maximum(self._neighbours - self.threshold, 0) if order >= 1 else self._neighbours
        densities = self._far + self._counted_copies + neighbours
        powers, at_targets = np.split(densities**order, [count])
        # Past the capacity, a code's mass counts once for its own term, and `order` times in those of its neighbours.
        variances = self._sample.variances + (abs(order) + 1) ** 2 * self._excess * masses
        as_targets = masses * np.maximum(self._targets.threshold - self._mean_weights, 0)
        expected, seen = norm(deviations(powers, as_targets)), norm(deviations(at_targets, self._targets.variances))
        share = math.sqrt(1 - (seen / expected) ** 2) if seen < expected else 0.0
        errors = (np.sqrt(self.threshold * neighbours + (_CODE_ERROR * neighbours) ** 2) / densities)[:count]
        residual = share * norm(np.sqrt(as_targets) * order * errors * powers)
        return Prediction(at_targets, float(masses @ powers), deviations(powers, variances), share * expected, residual)

    def missed_cluster(self, order: int, delta: float) -> float:
        """Returns the most that a cluster may add to a moment, if too few of its codes were sampled to show it."""
        return power(max_missed_count(order, delta) * self.threshold, order + 1)

    def unpredicted_diversity(self, slope: float, max_density: float) -> float:
        """Returns the most that points unlike any target may add to the diversity index, beyond their prediction.

        A point adds the most if it has no far sum. That excess is summed over the sampled codes whose near sums are
        under `max_density`, less the part of it that the targets represent.
        """
        near = self._copies + self._neighbours
        predicted = slope / (self._far + self._counted_copies + self._neighbours)
        excess = np.maximum(1 / near - predicted, 0) * (near < max_density)
        return max(float(np.concatenate([self._sample.masses, -self._targets.masses]) @ excess), 0.0)
