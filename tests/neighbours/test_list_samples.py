import numpy as np
import pytest

from gk_beam.neighbours.planners import DensityPlanner
from gk_beam.neighbours.row_counts import RowCounts
from gk_beam.neighbours.search_rows import SearchRows
from gk_beam.sketches.settings import Settings
from gk_beam.transforms.multipass.samples import MergeSamplesFn


def sampled(points, weights, parts):
    """Samples each part on a worker of its own, and merges the samples."""
    fn, accumulators = MergeSamplesFn(), []
    for rows in np.array_split(np.arange(len(points)), parts):
        samples = DensityPlanner(Settings(1.0)).empty_samples(RowCounts(len(points), dimension=4, itemsize=8))
        samples.add(SearchRows(points[rows], weights[rows]), np.ones(len(rows), bool))
        accumulators.append(fn.add_input(fn.create_accumulator(), samples))
    return fn.extract_output(fn.merge_accumulators(accumulators))


def test_the_lists_are_trained_on_the_same_points_in_any_order_and_batching(rng):
    points, ones = rng.normal(size=(30_000, 4))[rng.integers(30_000, size=60_000)], np.ones(60_000)
    one, count = sampled(points, ones, 1).training_sample()
    other, _ = sampled(rng.permutation(points), ones, 7).training_sample()
    assert (one.coords == other.coords).all()
    assert count == pytest.approx(len(np.unique(points, axis=0)), rel=0.02)


def test_the_far_sample_stands_for_every_part_and_keeps_the_heavy_rows(rng):
    points, weights = np.arange(160_000.0).reshape(-1, 4), rng.uniform(0.5, 1.5, 40_000)
    weights[123] = 1e9
    far = sampled(points, weights, 4).reference_sample()
    assert (len(far), far.weights.max()) == (8192, 1e9)
    light = far.take(far.weights < 1e9)
    assert np.bincount((light.coords[:, 0] // 40_000).astype(int), light.weights) == pytest.approx(
        [10_000] * 4, rel=0.06
    )


def test_a_batch_that_comes_twice_counts_twice(rng):
    points = np.tile(rng.normal(size=(20_000, 4)), (2, 1))
    assert sampled(points, np.ones(40_000), 2).reference_sample().weights.sum() == pytest.approx(40_000, rel=0.05)


def test_the_far_sample_weighs_what_its_rows_do(rng):
    total = sampled(rng.normal(size=(40_000, 4)), np.ones(40_000), 4).reference_sample().weights.sum()
    assert total == pytest.approx(40_000, rel=0.03)  # three standard errors
