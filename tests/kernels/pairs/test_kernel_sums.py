import math
import tracemalloc

import numpy as np
import pytest
from scipy.spatial.distance import cdist

import gk_beam as gk
from gk_beam.kernels.pairs import gram_sums
from tests.support import assert_close, cloud, clumps, truth


@pytest.mark.parametrize(("dimension", "spread", "tolerance"), [(2, 5, 1e-10), (16, 0.5, 1e-10), (30, 0.3, 1e-5)])
def test_weighted_points_over_several_blocks(dimension, spread, tolerance, rng):
    points, weights = cloud(3000, dimension, spread)[0], 10 ** rng.uniform(-3, 3, 3000)
    assert_close(gk.exact(points, 1.0, weights, moments=(2, 3)), truth(points, weights=weights), tolerance)


@pytest.mark.parametrize("dtype", [np.float16, np.float32, np.float64])
def test_the_widest_vectors(dtype, rng):
    points = (rng.normal(size=(60, 4096)) / 50).astype(dtype)
    assert_close(gk.exact(points, 1.0), truth(points), 1e-5)


def test_cancellation_between_two_vectors():
    pair = np.array([[1.0] * 1000, [1.001] * 1000], np.float32)
    kernel = math.exp(-1000 * (float(pair[1, 0]) - 1) ** 2 / (2 * 0.03**2))
    assert gk.exact(pair, 0.03).diversity_index.value == pytest.approx(2 / (1 + kernel), rel=1e-9)


@pytest.mark.parametrize(("count", "clusters", "gap"), [(300, 2, 1.0), (1500, 2, 1.0), (1500, 100, 1.0), (300, 3, 1e7)])
def test_cancellation_within_clusters_far_from_the_centre(count, clusters, gap, rng):
    """No centre suits them all, so float32 products lose every digit of the near pairs."""
    centres = gap * rng.integers(1, clusters + 1, (count, 1))
    points = centres + rng.normal(size=(count, 200)) * 0.002
    assert_close(gk.exact(points, 0.03), truth(points, 0.03), 1e-6)


@pytest.mark.parametrize("dimension", [2, 20])
def test_memory_is_not_quadratic(dimension, rng):
    points = rng.normal(size=(8000, dimension))
    gk.exact(points[:2000], 1.0)  # compiling takes memory of its own
    tracemalloc.start()
    gk.exact(points, 1.0)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8000 * 8000 * 8 / 10


@pytest.mark.parametrize(("spread", "heaviest"), [(0.4, 1), (3, 1e80), (1e4, 1)])
def test_approximate_sums_leave_out_the_skipped_ranges(spread, heaviest, rng):
    queries, references = np.split(clumps(rng, 2600, 24, spread), [1100])
    masses, bounds, ranges = rng.choice([1, heaviest], 1500), np.arange(0, 1501, 100), rng.integers(15, size=(1100, 2))
    counted = (np.arange(1500) // 100 != ranges[:, :, None]).all(axis=1)
    expected = (np.exp(-cdist(queries, references, "sqeuclidean") / 2) * counted) @ masses
    sums = gram_sums.approximate_sums(queries, references, 1.0, masses.astype(float), np.ones(1100), (bounds, ranges))
    assert sums == pytest.approx(expected, rel=1e-4, abs=1e-4)
