"""Many points in many dimensions: a row meets all of its nearest k-means lists, and a sample of the other lists.

A density there is a few large terms, which a sample misses, and a crowd of tiny ones, which it measures well. Karppa,
Aumüller and Pagh ("DEANN") part the two in the same way, with a neighbour index.
"""

import numpy as np

from gk_beam.kernels import threads
from gk_beam.kernels.arrays import Coords, Floats, Ints, Mask
from gk_beam.kernels.hashing import GOLDEN
from gk_beam.kernels.jit import kernel
from gk_beam.kernels.pairs import gram_sums
from gk_beam.neighbours.members import Members
from gk_beam.neighbours.routes import Routes, Trips

ROUNDS = 6  # of Lloyd's algorithm; more leave the lists' misses as they are
FLOAT32_SIGMAS = 300.0  # from the middle; further out, a float32 product cannot tell lists a sigma apart
_ON_SPHERE = 1.01  # points whose lengths differ by less than this factor keep their lists' means at that length
_SPLIT_ROUNDS = 10  # of the power method; any direction of large spread will do


class Centroids:
    """Starts from the first `count` points of a sample, which is in random order."""

    def __init__(self, sample: Coords, count: int, sigma: float) -> None:
        self._sigma = sigma
        self._middle = np.median(sample[: gram_sums.BLOCK].astype(np.float64), axis=0)
        self.means = (sample[:count] - self._middle) / sigma
        if np.linalg.norm(self.means, axis=1).max() < FLOAT32_SIGMAS:
            self.means = self.means.astype(np.float32)
        lengths = np.sqrt(np.einsum("ij,ij->i", sample, sample, dtype=np.float64))
        for _ in range(ROUNDS):
            totals, self.sizes = np.zeros(self.means.shape), np.zeros(count, np.int64)
            _add_up(sample, self.nearest(sample, 1).ravel(), totals, self.sizes)
            filled = self.sizes > 0
            means = totals[filled] / self.sizes[filled, None]
            # A loose list's mean sinks into the sphere, where it is near to every row and of use to few.
            if lengths.max() < _ON_SPHERE * lengths.min():
                means *= lengths[0] / np.maximum(np.linalg.norm(means, axis=1, keepdims=True), 1e-9 * lengths[0])
            self.means[filled] = (means - self._middle) / sigma

    def nearest(self, coords: Coords, count: int) -> Ints:
        """For each point, that many lists, the nearest first."""
        out = np.empty((len(coords), count), np.int64)
        half_norms = 0.5 * np.einsum("ij,ij->i", self.means, self.means)

        def work(first: int, last: int) -> None:
            for start in range(first, last, gram_sums.BLOCK // 4):
                part = slice(start, min(start + gram_sums.BLOCK // 4, last))
                centred = ((coords[part] - self._middle) / self._sigma).astype(self.means.dtype)
                _least(centred @ self.means.T, half_norms, np.empty(count, self.means.dtype), out[part])

        threads.spread_products(work, len(coords))
        return out


class Lists:
    """`far` is a sample of the sources, whose weights are the masses that they stand for."""

    def __init__(self, centroids: Centroids, probes: int, shards: int, far: Members, sigma: float) -> None:
        self._centroids = centroids
        self._sigma = sigma
        self._probes = min(probes, len(centroids.means))
        self.shards = shards
        self._owners = _packed(centroids.means.astype(np.float64), centroids.sizes + 1, shards)
        homes = centroids.nearest(far.coords, 1).ravel()
        self._far = far.take(order := np.argsort(homes, kind="stable"))
        self._far_bounds = np.searchsorted(homes[order], np.arange(len(centroids.means) + 1))

    def route(self, members: Members, asks: Mask, floor: float | None) -> tuple[Routes, Floats]:
        """Given a floor under the densities, also what the lists that a target does not visit add to its own."""
        near, keys = self._centroids.nearest(members.coords, self._probes), members.all_keys()
        sources, targets = np.flatnonzero(members.weights), np.flatnonzero(asks)

        def trips(rows: Ints, lists: Ints) -> Trips:
            return Trips(rows, self._owners[lists], keys[rows] + lists.astype(np.uint64) * GOLDEN)

        routes = Routes(trips(sources, near[sources, 0]), trips(targets.repeat(self._probes), near[targets].ravel()))
        far = np.zeros(len(members))
        if floor is None or not len(targets):
            return routes, far
        floors = np.maximum(members.weights, floor)

        def work(first: int, last: int) -> None:
            rows, sample = targets[first:last], self._far
            skipped = self._far_bounds, near[rows]
            far[rows] = gram_sums.rough_sums(
                members.coords[rows], sample.coords, self._sigma, sample.weights, floors[rows], skipped
            )

        threads.spread_products(work, len(targets))
        return routes, far


def _packed(means: Floats, sizes: Ints, shards: int) -> Ints:
    """Each list's shard. Lists are halved along their widest direction, so that a row's lists share a few shards."""
    if shards == 1 or len(means) < 2:
        return np.zeros(len(means), np.int64)
    centred = means - means.mean(axis=0)
    direction = centred[np.argmax(np.einsum("ij,ij->i", centred, centred))]
    for _ in range(_SPLIT_ROUNDS):
        direction = (centred @ (direction / (np.abs(direction).max() or 1.0))) @ centred
    order, lower = np.argsort(centred @ direction, kind="stable"), shards // 2
    cut = np.searchsorted(np.cumsum(sizes[order]), sizes.sum() * lower / shards)
    left, right = np.split(order, [cut])
    owners = np.empty(len(means), np.int64)
    owners[left] = _packed(means[left], sizes[left], lower)
    owners[right] = lower + _packed(means[right], sizes[right], shards - lower)
    return owners


@kernel
def _add_up(points: Coords, lists: Ints, totals: Floats, sizes: Ints) -> None:
    for i in range(len(points)):
        sizes[lists[i]] += 1
        for axis in range(points.shape[1]):
            totals[lists[i], axis] += points[i, axis]


@kernel
def _least(dots: Coords, half_norms: Coords, held: Coords, out: Ints) -> None:
    last = len(held) - 1
    for i in range(len(dots)):
        for k in range(len(held)):
            held[k], out[i, k] = np.inf, k
        for j in range(len(half_norms)):
            gap = half_norms[j] - dots[i, j]
            if gap < held[last]:
                k = last
                while k and gap < held[k - 1]:
                    held[k], out[i, k] = held[k - 1], out[i, k - 1]
                    k -= 1
                held[k], out[i, k] = gap, j
