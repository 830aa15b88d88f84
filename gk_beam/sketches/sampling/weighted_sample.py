"""A finished weighted sample of points, and the densities that it implies."""

import functools
from dataclasses import dataclass, replace

import numpy as np

from gk_beam.kernels.arrays import Coords, Floats
from gk_beam.kernels.pairs import kernel_sums
from gk_beam.kernels.pairs.near_sums import Sources
from gk_beam.sketches import distinct
from gk_beam.sketches.sampling import priority_draw


@functools.lru_cache(maxsize=256)
def hidden_cluster(seen: int, delta: float) -> float:
    """The most points that a cluster may expect in a sample, if it plausibly has no more than `seen` there."""
    from scipy import special  # slow to import, and most runs never get here

    return float(special.gammainccinv(seen + 1, delta / 2))


@dataclass(frozen=True, eq=False)
class Sample:
    """Each point was kept with chance min(1, weight / threshold). A threshold of 0 means all of them.

    Attributes:
        total: The weight of all the points, kept or not.
        lightest: The least weight among them.
    """

    coords: Coords
    weights: Floats
    threshold: float
    total: float
    lightest: float

    @classmethod
    def whole(cls, coords: Coords, weights: Floats) -> "Sample":
        return cls(coords, weights, 0.0, float(weights.sum()), float(weights.min()))

    @property
    def masses(self) -> Floats:
        """The weight that each point stands for."""
        return np.maximum(self.weights, self.threshold)

    def calibrated(self) -> "Sample":
        """The sample's mass is off by a known amount, which the points that stand for others can make up."""
        light = np.count_nonzero(self.weights < self.threshold)
        excess = (self.total - float(self.masses.sum())) / light if light else 0.0
        return replace(self, threshold=max(self.threshold + excess, self.threshold / 2))

    def thinned(self, keep: int, rng: np.random.Generator) -> "Sample":
        kept, threshold = priority_draw.subsample(self.weights, self.threshold, keep, rng)
        return replace(self, coords=self.coords[kept], weights=self.weights[kept], threshold=threshold)


class SampleField:
    """The density at the points that a sample was drawn from: exact if it is whole, and otherwise unbiased."""

    def __init__(self, sample: Sample, sigma: float) -> None:
        sample = sample.calibrated()
        self.threshold = sample.threshold
        self._sigma = sigma
        self._lightest = sample.lightest
        self._coords, self._masses = distinct.deduplicated(sample.coords, sample.masses)

    def at(self, coords: Coords, weights: Floats, tolerance: float = kernel_sums.EXACT_TOLERANCE) -> Floats:
        floor = np.maximum(weights, self._lightest)  # a point of weight 0 may still ask for its density
        own = distinct.positions(coords, self._coords)
        terms = self._masses[None]
        others = kernel_sums.sums(
            coords, Sources(self._coords, self._sigma), terms, floor, skip=own, tolerance=tolerance
        )[0]
        # A point counts for its own weight, not for the mass that it would stand for in the sample.
        copies = np.append(self._masses, 0.0)[own] - np.maximum(weights, self.threshold)
        density: Floats = weights + others + np.maximum(copies, 0)
        return density
