"""Predicts each point's density from codes alone, which can be done for far more points than there are targets.

A sum over the targets then has to estimate only what the prediction misses. This matters most for the moments, which a
few small, dense clusters can dominate.
"""

from typing import NamedTuple

import numpy as np

from gk_beam.kernels.arrays import Floats
from gk_beam.kernels.pairs import hamming
from gk_beam.sketches import distinct
from gk_beam.sketches.codes.densities import CodedDensity, deviations, norm, repeatable_generator
from gk_beam.sketches.codes.near_table import BINS
from gk_beam.sketches.sampling.weighted_sample import WeightedSample

SAMPLED_CODES = 65_536  # all their pairs take less time than the targets' pairs with a default sketch's codes
_LEAST_RESIDUAL = 0.1  # of a predicted density, for the codes' own error
# Past the capacity, a prediction ignores so many sampled copies. Copies that all have codes are merged before they are
# sampled, but those of a target are not, so a few of them would make the targets' predictions differ from the others'.
_FEW_COPIES = 4


class Prediction(NamedTuple):
    """A prediction of density ** order at each target, and its sum over all the points.

    Attributes:
        at_targets: The prediction at each target.
        total: The estimate of its sum.
        deviations: Each sampled code's part in the standard deviation of `total`.
        spread: The standard deviation that the targets' own estimate of that sum should have. The targets may not
            show so much, if they missed a cluster.
        residual: Likewise, for their estimate of the prediction's own error.
    """

    at_targets: Floats
    total: float
    deviations: Floats
    spread: float
    residual: float


class Predictor:
    """Sums the near kernel over a sample of the distinct codes, at the targets and at that sample's own codes.

    Attributes:
        threshold: The mass from which a code is in that sample for certain, or 0 if all the points' codes are.
    """

    def __init__(self, density: CodedDensity, far: float) -> None:
        """`far` is a typical far sum, which every prediction includes."""
        vectors, others = density.vectors, density.codes
        codes = np.concatenate([density.vector_codes, others.coords])
        masses = np.concatenate([vectors.weights, others.masses])
        represented = masses - np.concatenate([vectors.weights, others.weights])
        firsts, groups = distinct.group_equal_rows(codes, None)
        totals = np.bincount(groups, masses).astype(np.float64)
        everything = WeightedSample(np.arange(len(firsts)), totals, 0.0, float(totals.sum()), vectors.min_weight)
        self._sample = everything.subsample(SAMPLED_CODES, repeatable_generator(vectors)).calibrate()
        chosen, targets = self._sample.coords, groups[: len(vectors.weights)]
        self._count, self._far, self._target_threshold = len(chosen), far, vectors.threshold
        self.threshold = max(self._sample.threshold, others.threshold)

        measured, rows = np.unique(np.concatenate([chosen, targets]), return_inverse=True)
        histograms = hamming.histograms(codes[firsts[measured]], codes[firsts[chosen]], self._sample.masses, BINS)
        self._neighbours = (histograms[:, 1:] @ density.table[1:])[rows]
        # A code that was kept by chance counts itself by its weight, and not by its mass.
        excess = (np.bincount(groups, masses * represented) / totals)[chosen]
        self._copies = np.maximum(np.concatenate([totals[chosen] - excess, totals[targets]]), vectors.min_weight)
        self._own = self._copies
        if others.threshold:
            self._own = np.median(vectors.weights) + np.maximum(self._copies - _FEW_COPIES * others.threshold, 0)
        self._weights = (np.bincount(groups, masses - represented) / np.bincount(groups))[chosen]
        self._sampling_variances = excess * self._sample.masses

    def predict(self, order: float) -> Prediction:
        """Predicts a power. One sampled neighbour says little and has a large mass, so a moment leaves it out."""
        neighbours = np.maximum(self._neighbours - self.threshold, 0) if order >= 1 else self._neighbours
        near = self._own + neighbours
        powers, masses = (self._far + near) ** order, self._sample.masses
        own, near, neighbours = powers[: self._count], near[: self._count], neighbours[: self._count]
        variances = masses * (masses - self._sample.weights) + (abs(order) + 1) ** 2 * self._sampling_variances
        relative = np.sqrt(self.threshold * neighbours + (_LEAST_RESIDUAL * neighbours) ** 2) / (self._far + near)
        in_targets = masses * np.maximum(self._target_threshold - self._weights, 0)
        spread, residual = norm(deviations(own, in_targets)), norm(np.sqrt(in_targets) * order * relative * own)
        return Prediction(powers[self._count :], float(masses @ own), deviations(own, variances), spread, residual)

    def unpredicted_diversity(self, slope: float) -> float:
        """Returns what this multiple of the prediction lacks, if the codes without near neighbours have no far ones."""
        copies, neighbours = self._copies[: self._count], self._neighbours[: self._count]
        lacking = np.maximum(1 / (copies + neighbours) - slope / (self._far + self._own[: self._count] + neighbours), 0)
        return float((self._sample.masses * lacking) @ (neighbours < copies))
