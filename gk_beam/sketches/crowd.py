"""Measures how far loosely related points, and not duplicates, decide the diversity index.

In many dimensions nearly all pairs are a little alike. Once sigma is large enough, those small likenesses add up to
more than a point's duplicates do, and the count falls although nothing is repeated. A point's *crowd* is the points
whose likeness to it is under `LOOSE_LIKENESS`. The *crowd share* is the part of a point's density that comes from its
crowd, averaged over the points with the weights that they have in the diversity index.
"""

from typing import NamedTuple

import numpy as np

from gk_beam.kernels.arrays import Coords, Floats

MIN_DIMENSION = 17  # in fewer, a count that falls smoothly with sigma is a volume, which is what users expect
LOOSE_LIKENESS = 0.25
DECIDING_SHARE = 0.5  # from here on, the crowd at least halves the count
_QUERIES, _REFERENCES = 256, 8192  # on real embeddings, these give the share to about 0.05
_LEAST_EXPONENT = -60.0  # a likeness that is negligible, but not yet a subnormal number, which would be slow


class CrowdEstimate(NamedTuple):
    """The diversity index and the crowd share, as a sample shows them."""

    diversity: float
    share: float

    def share_given(self, diversity: float) -> float:
        """Returns the share, corrected by a better diversity index.

        A sample measures the crowd well, but misses most duplicates. The true densities are then higher than it shows,
        by the factor that its diversity index is too high.
        """
        return min(self.share * diversity / self.diversity, 1.0)


class CrowdSample:
    """The distances from a few points of a sample to the others. `masses` are the weights that the points stand for."""

    def __init__(self, coords: Coords, weights: Floats, masses: Floats) -> None:
        order = np.argsort(coords[:, 0], kind="stable")  # so that the choice does not depend on the input's order
        references = order[np.linspace(0, len(order) - 1, min(len(order), _REFERENCES)).astype(int)]
        queries = np.linspace(0, len(references) - 1, min(len(references), _QUERIES)).astype(int)
        points = coords[references].astype(np.float64)
        points -= points[queries].mean(axis=0)
        self._unit = float(np.abs(points).max()) or 1.0  # so that squares neither overflow nor vanish
        points /= self._unit
        norms2 = np.einsum("ij,ij->i", points, points)
        distances2 = np.maximum(norms2[queries, None] + norms2 - 2 * points[queries] @ points.T, 0)
        distances2[np.arange(len(queries)), queries] = np.inf
        self._distances2 = distances2.astype(np.float32)
        self._own_weights = weights[references][queries]
        self._masses = masses[references] * len(order) / len(references)
        self._query_masses = self._masses[queries] * len(references) / len(queries)

    def estimate(self, sigma: float) -> CrowdEstimate:
        factor = 0.5 * min(max(self._unit / sigma, 1e-15), 1e15) ** 2  # within the range of float32
        likeness = np.exp(np.maximum(self._distances2 * np.float32(-factor), _LEAST_EXPONENT))
        masses = (self._masses / (scale := self._masses.max())).astype(np.float32)
        densities = self._own_weights + scale * (likeness @ masses).astype(np.float64)
        crowds = scale * ((likeness * (likeness < LOOSE_LIKENESS)) @ masses).astype(np.float64)
        counts = self._query_masses / densities
        return CrowdEstimate(float(counts.sum()), float(np.average(crowds / densities, weights=counts)))
