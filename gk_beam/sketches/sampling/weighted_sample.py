"""A finished weighted sample of points, and the densities that it implies."""

import functools
from dataclasses import dataclass, replace

import numpy as np

from gk_beam.kernels.arrays import Coords, Floats
from gk_beam.kernels.pairs.kernel_sums import EXACT_TOLERANCE, sum_kernels
from gk_beam.kernels.pairs.near_sums import ReferencePoints
from gk_beam.sketches import distinct
from gk_beam.sketches.sampling import priority_sample


@functools.lru_cache(maxsize=256)
def max_missed_count(sampled: int, delta: float) -> float:
    """Returns the most sampled points that a cluster may expect, if it plausibly has no more than `sampled` of them.

    This is the upper confidence limit of a Poisson mean.
    """
    from scipy import special  # slow to import, and most runs never get here

    return float(special.gammainccinv(sampled + 1, delta / 2))


@dataclass(frozen=True, eq=False)
class WeightedSample:
    """Points that were each kept with probability min(1, weight / threshold). A threshold of 0 means all of them.

    Attributes:
        coords: The kept points.
        weights: Their own weights.
        threshold: The weight from which a point was kept for certain.
        total: The weight of all the points, kept or not.
        min_weight: The least weight of all the points.
    """

    coords: Coords
    weights: Floats
    threshold: float
    total: float
    min_weight: float

    @classmethod
    def of_all_points(cls, coords: Coords, weights: Floats) -> "WeightedSample":
        """Returns the sample that keeps every point."""
        return cls(coords, weights, 0.0, float(weights.sum()), float(weights.min()))

    @property
    def masses(self) -> Floats:
        """Each point's Horvitz-Thompson weight, which includes the unsampled points that it represents."""
        return np.maximum(self.weights, self.threshold)

    @property
    def variances(self) -> Floats:
        """Each point's part in the estimated variance of the total mass."""
        return self.masses * (self.masses - self.weights)

    def calibrate(self) -> "WeightedSample":
        """Returns the sample with its threshold moved so that the masses add up to the known total weight.

        The threshold is the mass of every point that was not kept for certain. It is at most halved.
        """
        light = np.count_nonzero(self.weights < self.threshold)
        excess = (self.total - float(self.masses.sum())) / light if light else 0.0
        return replace(self, threshold=max(self.threshold + excess, self.threshold / 2))

    def subsample(self, keep: int, rng: np.random.Generator) -> "WeightedSample":
        """Returns a priority sample of at most `keep` of these points."""
        priorities = self.masses / (1 - rng.random(len(self.weights)))
        cut = priority_sample.threshold_keeping(priorities, keep)
        kept = np.flatnonzero(priorities > cut)
        return replace(self, coords=self.coords[kept], weights=self.weights[kept], threshold=max(cut, self.threshold))


class SampleDensity:
    """The density at the points that a sample was taken from: exact if it has them all, and otherwise unbiased."""

    def __init__(self, sample: WeightedSample, sigma: float) -> None:
        sample = sample.calibrate()
        self.threshold = sample.threshold
        self._sigma = sigma
        self._min_weight = sample.min_weight
        self._coords, self._masses = distinct.deduplicate(sample.coords, sample.masses)

    def at(self, coords: Coords, weights: Floats, tolerance: float = EXACT_TOLERANCE) -> Floats:
        """Returns the densities at these points. Each counts itself by its own weight, not by its mass."""
        floor = np.maximum(weights, self._min_weight)  # a point of weight 0 may still ask for its density
        in_sample = distinct.find_rows(coords, self._coords)
        references = ReferencePoints(self._coords, self._sigma)
        (others,) = sum_kernels(coords, references, self._masses[None], floor, skip=in_sample, tolerance=tolerance)
        copies = np.append(self._masses, 0.0)[in_sample] - np.maximum(weights, self.threshold)
        density: Floats = weights + others + np.maximum(copies, 0)
        return density
