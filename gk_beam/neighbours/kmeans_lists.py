"""The approximate way to assign rows to shards, for many points in many dimensions: k-means lists, as in faiss's IVF.

A reference row is stored in the list of its nearest centroid, and a query row probes its several nearest lists. In many
dimensions a density is a few large terms, which a sample misses, and a great many tiny ones, which a sample measures
well. So the probed lists are summed in full, and the rest, the *far density*, is estimated from a sample. Karppa,
Aumüller and Pagh ("DEANN") split a density in the same way.
"""

import numpy as np

from gk_beam.kernels import threads
from gk_beam.kernels.arrays import Coords, Floats, Ints, Mask
from gk_beam.kernels.hashing import GOLDEN
from gk_beam.kernels.jit import kernel
from gk_beam.kernels.pairs import gram_sums
from gk_beam.neighbours.partitioners import Assignments, BatchAssignments
from gk_beam.neighbours.search_rows import SearchRows

LLOYD_ITERATIONS = 6  # more do not make the lists miss fewer neighbours
FLOAT32_SIGMAS = 300.0  # further than this from the median, a float32 product cannot tell points a sigma apart
_SPHERE_TOLERANCE = 1.01  # points whose lengths differ by less than this factor are taken to lie on a sphere
_BLOCK_PRODUCTS = 1 << 22  # held by a thread at a time, if that leaves the block enough rows for BLAS
_POWER_ITERATIONS = 10  # any direction of large spread will do


class NearestPoints:
    """Finds the nearest few of a fixed set of points, by matrix products with all of them.

    Attributes:
        points: The set, in sigmas from its median.
    """

    def __init__(self, points: Coords, sigma: float) -> None:
        self._sigma = sigma
        self._median = np.median(points[: gram_sums.BLOCK].astype(np.float64), axis=0)
        self.points = (points - self._median) / sigma
        if np.linalg.norm(self.points, axis=1).max() < FLOAT32_SIGMAS:
            self.points = self.points.astype(np.float32)

    def nearest(self, coords: Coords, count: int) -> Ints:
        """Returns, for each of `coords`, the indices of the `count` nearest points, the nearest first."""
        nearest = np.empty((len(coords), count), np.int64)
        half_norms = 0.5 * np.einsum("ij,ij->i", self.points, self.points)
        step = int(np.clip(_BLOCK_PRODUCTS // len(self.points), gram_sums.BLOCK // 4, gram_sums.BLOCK))

        def search_range(first: int, last: int) -> None:
            dots = np.empty((min(step, last - first), len(self.points)), self.points.dtype)
            for start in range(first, last, step):
                block = slice(start, min(start + step, last))
                centred = ((coords[block] - self._median) / self._sigma).astype(dots.dtype)
                np.matmul(centred, self.points.T, out=dots[: len(centred)])
                _select_nearest(dots[: len(centred)], half_norms, np.empty(count, dots.dtype), nearest[block])

        threads.parallel_products(search_range, len(coords))
        return nearest


class Centroids(NearestPoints):
    """Trains k-means on a sample, starting from the points `seeds`.

    If the points lie on a sphere, the centroids are kept on it. Otherwise the mean of a loose list would sink towards
    the centre, where it is near to every row and of use to few.

    Attributes:
        sizes: How many points of the sample each list has.
    """

    def __init__(self, sample: Coords, seeds: Coords, sigma: float) -> None:
        super().__init__(seeds, sigma)
        lengths = np.sqrt(np.einsum("ij,ij->i", sample, sample, dtype=np.float64))
        for _ in range(LLOYD_ITERATIONS):
            totals, self.sizes = np.zeros(seeds.shape), np.zeros(len(seeds), np.int64)
            _sum_by_list(sample, self.nearest(sample, 1).ravel(), totals, self.sizes)
            is_filled = self.sizes > 0
            means = totals[is_filled] / self.sizes[is_filled, None]
            if lengths.max() < _SPHERE_TOLERANCE * lengths.min():
                means *= lengths[0] / np.maximum(np.linalg.norm(means, axis=1, keepdims=True), 1e-9 * lengths[0])
            self.points[is_filled] = (means - self._median) / sigma


class ListPartitioner:
    """Assigns one key's rows to k-means lists, each of which is a partition.

    Args:
        centroids: The centres of the lists.
        probes: How many lists a query row probes.
        shards: Over how many shards the lists are spread.
        far_sample: For densities: a sample of the reference rows, each with the weight that it stands for.
        sigma: The kernel's bandwidth.
    """

    def __init__(
        self, centroids: Centroids, probes: int, shards: int, far_sample: SearchRows | None, sigma: float
    ) -> None:
        self._centroids = centroids
        self._sigma = sigma
        self.count = len(centroids.points)
        self.probes = min(probes, self.count)
        self.shards = shards
        self._list_shards = _split_into_shards(centroids.points.astype(np.float64), centroids.sizes + 1, shards)
        if far_sample is not None:
            far_lists = centroids.nearest(far_sample.coords, 1).ravel()
            self._far_sample = far_sample.take(by_list := np.argsort(far_lists, kind="stable"))
            self._far_bounds = np.searchsorted(far_lists[by_list], np.arange(len(centroids.points) + 1))

    def nearest_lists(self, rows: SearchRows) -> Ints:
        """Returns the lists that each row probes. The first is the one that it is stored in."""
        if rows.nearest_lists is None:
            return self._centroids.nearest(rows.coords, self.probes)
        return rows.nearest_lists[:, : self.probes].astype(np.int64)

    def assign(self, rows: SearchRows, is_query: Mask, min_weight: float | None) -> tuple[BatchAssignments, Floats]:
        """Returns the rows' assignments, and each query row's far density.

        `min_weight` is the least weight of any reference row; terms far smaller than that may be skipped. If it is
        None, no densities are wanted, and they are all 0.
        """
        nearest = self.nearest_lists(rows)
        keys, references, queries = rows.keys_or_zeros, np.flatnonzero(rows.weights), np.flatnonzero(is_query)

        def to_lists(indices: Ints, lists: Ints) -> Assignments:
            return Assignments(indices, self._list_shards[lists], keys[indices] + lists.astype(np.uint64) * GOLDEN)

        def estimate_range(first: int, last: int) -> None:
            block, sample = queries[first:last], self._far_sample
            floors, probed = np.maximum(rows.weights[block], min_weight or 0.0), (self._far_bounds, nearest[block])
            coords = rows.coords[block]
            far[block] = gram_sums.approximate_sums(coords, sample.coords, self._sigma, sample.weights, floors, probed)

        far = np.zeros(len(rows))
        if min_weight is not None and len(queries):
            threads.parallel_products(estimate_range, len(queries))
        probes = to_lists(queries.repeat(self.probes), nearest[queries].ravel())
        return BatchAssignments(to_lists(references, nearest[references, 0]), probes), far


def _split_into_shards(means: Floats, sizes: Ints, shards: int) -> Ints:
    """Returns each list's shard. Lists are bisected along their widest direction, so that a row probes few shards."""
    list_shards = np.zeros(len(means), np.int64)
    if shards == 1 or len(means) < 2:
        return list_shards
    centred = means - means.mean(axis=0)
    direction = centred[np.argmax(np.einsum("ij,ij->i", centred, centred))]
    for _ in range(_POWER_ITERATIONS):
        direction = (centred @ (direction / (np.abs(direction).max() or 1.0))) @ centred
    order, left_shards = np.argsort(centred @ direction, kind="stable"), shards // 2
    left, right = np.split(order, [np.searchsorted(np.cumsum(sizes[order]), sizes.sum() * left_shards / shards)])
    list_shards[left] = _split_into_shards(means[left], sizes[left], left_shards)
    list_shards[right] = left_shards + _split_into_shards(means[right], sizes[right], shards - left_shards)
    return list_shards


@kernel
def _sum_by_list(points: Coords, lists: Ints, totals: Floats, sizes: Ints) -> None:
    for i in range(len(points)):
        sizes[lists[i]] += 1
        for axis in range(points.shape[1]):
            totals[lists[i], axis] += points[i, axis]


@kernel
def _select_nearest(dots: Coords, half_norms: Coords, best: Coords, out: Ints) -> None:
    """Fills each row of `out` with the nearest points, by insertion sort. `best` is scratch space for their scores.

    A score is half the squared distance, less a term that is the same for every point.
    """
    last = len(best) - 1
    for i in range(len(dots)):
        for k in range(len(best)):
            best[k], out[i, k] = np.inf, k
        for j in range(len(half_norms)):
            score = half_norms[j] - dots[i, j]
            if score < best[last]:
                k = last
                while k and score < best[k - 1]:
                    best[k], out[i, k] = best[k - 1], out[i, k - 1]
                    k -= 1
                best[k], out[i, k] = score, j
