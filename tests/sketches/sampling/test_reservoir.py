import copy
import itertools
import pickle

import numpy as np
import pytest
from scipy import stats

import gk_beam as gk
from gk_beam.kernels.pairs.near_sums import ReferencePoints
from gk_beam.sketches.sampling import one_pass
from gk_beam.sketches.sampling.weighted_sample import WeightedSample
from gk_beam.sketches.settings import Settings
from tests.support import SMALL, cloud, estimates, holds, run, sites, sketch_of, truth

CHANCE = 1e-6  # of each test on fresh randomness failing


def sample_of_shards(*shards):
    """Each shard goes to a clone of one CombineFn, seed included, as on a runner's workers."""
    combine_fn = gk.DensityMomentFn(1.0, max_bytes=16 << 10, seed=7)
    empty = pickle.dumps(combine_fn.create_accumulator())
    parts = [copy.deepcopy(combine_fn).add_input(pickle.loads(empty), shard) for shard in shards]
    return combine_fn.merge_accumulators(map(combine_fn.compact, parts)).sample().coords[:, 0].astype(int)


@pytest.mark.parametrize("large_first", [True, False])
def test_shards_of_ten_to_one_merge_uniformly(real_entropy, large_first):
    shards = np.split(np.arange(55_000.0)[:, None], [50_000])[:: 1 if large_first else -1]
    kept = np.concatenate([sample_of_shards(*shards) for _ in range(40)])
    assert stats.chisquare(np.bincount(kept // 1000, minlength=55)).pvalue > CHANCE


def test_clones_with_the_same_data_sample_independently(real_entropy):
    """The small shard repeats the large one's first tenth. Shared random numbers would keep those points in pairs."""
    large = np.arange(50_000.0)[:, None]
    samples = [sample_of_shards(large, large[:5000]) for _ in range(40)]
    counts = np.bincount(np.concatenate(samples) // 1000, minlength=50)
    shares = np.where(np.arange(50) < 5, 2, 1) / 55
    assert stats.chisquare(counts, shares * counts.sum()).pvalue > CHANCE
    pairs = sum(len(kept) - len(np.unique(kept)) for kept in samples)
    expected = sum(5000 * (len(kept) / 55_000) ** 2 for kept in samples)
    assert stats.poisson.ppf(CHANCE, expected) <= pairs <= stats.poisson.isf(CHANCE, expected)


@pytest.mark.parametrize("dimension", [2, 20])
def test_the_products_over_distinct_probes_are_exactly_unbiased(dimension, rng):
    """Averages over all 128 samples of seven weighted points."""
    points, weights = rng.normal(size=(7, dimension)) / dimension**0.5, np.array([0.2, 0.5, 0.9, 3, 0.4, 0.7, 0.1])
    probabilities, means = np.minimum(weights, 1), dict.fromkeys((1, 2, 3), 0.0)
    for kept in map(np.array, itertools.product([False, True], repeat=7)):
        if kept.any():
            sample = WeightedSample(points[kept], weights[kept], 1.0, weights.sum(), 0.1)
            estimator = one_pass._ReservoirEstimator(sample, ReferencePoints(sample.coords, 1.0), Settings(1.0), 3)
            for order in means:
                means[order] += np.where(kept, probabilities, 1 - probabilities).prod() * estimator.terms(order).sum()
    for order, mean in means.items():
        assert mean == pytest.approx(truth(points, weights=weights)[order], rel=1e-5)


def test_it_grows_like_a_power_of_n_with_no_length_given():
    combine_fn, sizes = gk.DensityMomentFn(1.0, epsilon=0.2), []
    accumulator = combine_fn.create_accumulator()
    for start, stop in ((0, 20_000), (20_000, 160_000), (160_000, 1_280_000)):
        combine_fn.add_input(accumulator, np.arange(start, stop, dtype=float)[:, None])
        sizes.append(len(accumulator.sample().weights))
    assert np.diff(np.log(sizes)) / np.log(8) == pytest.approx([2 / 3, 2 / 3], abs=0.02)


@pytest.mark.parametrize("p", [2, 3])
def test_a_sample_of_every_point_is_exact(p):
    points, expected = cloud(6000, 2, 25)
    assert run(gk.DensityMomentFn(1.0, p), points).value == pytest.approx(expected[p], rel=1e-9)


def test_the_upper_bound_allows_for_a_missed_cluster():
    points = np.vstack([sites(30_000, 2), np.full((60, 2), -100.0)])
    found = [run(gk.DensityMomentFn(1.0, max_bytes=16 << 10), points[:29_000], points[29_000:]) for _ in range(20)]
    assert sum(estimate.value < 60**3 / 2 for estimate in found) > 5  # often missed outright
    assert all(holds(estimate, 30_000 + 60**3) for estimate in found)


@pytest.mark.parametrize("p", [5, 12, 20])
def test_high_orders_get_true_intervals(p):
    frequencies = np.arange(3000) % 7 + 1.0
    estimate = run(gk.DensityMomentFn(1.0, p, max_bytes=16 << 10), gk.Points(sites(3000, 2), frequencies))
    assert holds(estimate, (frequencies ** (p + 1)).sum())


def test_one_pass_without_cells_or_codes_brackets_diversity():
    points, expected = cloud(3000, 8, 1.0)
    reports = [sketch_of(points, max_bytes=SMALL).report() for _ in range(40)]
    assert [estimate.method for estimate in estimates(reports[0]).values()] == ["bracket", "reservoir", "reservoir"]
    for order in (-1, 1, 2):
        assert sum(holds(estimates(report)[order], expected[order]) for report in reports) >= 33
    assert np.mean([report.m1.value for report in reports]) == pytest.approx(expected[1], rel=0.02)
    assert np.mean([report.moments[2].value for report in reports]) == pytest.approx(expected[2], rel=0.04)


def test_a_moment_has_a_value_where_one_weight_dwarfs_the_threshold():
    weights = np.r_[3.0, np.full(2999, 1e-90)]
    estimate = run(gk.DensityMomentFn(1.0, p=5, max_bytes=SMALL), gk.Points(sites(3000, 6), weights))
    assert estimate.value == pytest.approx(3.0**6)


def test_a_sample_over_the_time_limit_is_subsampled_the_same_way_each_time(monkeypatch):
    monkeypatch.setattr(one_pass, "LOW_DIMENSION_SECONDS", 1e-3)
    points, expected = cloud(3000, 3, 2)
    combine_fn = gk.DensityMomentFn(1.0, max_bytes=SMALL, delta=0.001)
    accumulator = combine_fn.add_input(combine_fn.create_accumulator(), points)
    assert combine_fn.extract_output(accumulator) == combine_fn.extract_output(accumulator)
    assert holds(combine_fn.extract_output(accumulator), expected[2])


def test_orders_above_twelve_follow_from_the_twelfth():
    """Nearly every density is 2, so all power means agree and the twelfth's is the twentieth's too."""
    weights = np.append(1.0, np.full(2999, 2.0))
    report = sketch_of(sites(3000, 4), weights, max_bytes=16 << 10, moments=(12, 20)).report()
    known, beyond, n = report.moments[12], report.moments[20], weights.sum()
    assert beyond.method == "reservoir"
    assert beyond.value == pytest.approx((weights**21).sum(), rel=0.01)
    assert (beyond.lower / n) ** (1 / 20) == pytest.approx((known.lower / n) ** (1 / 12))
    assert beyond.upper == pytest.approx(n**21)  # no density exceeds n, and nothing more is known


def test_the_bracket_closes_on_a_few_tight_clusters(rng):
    """Their sizes differ, or the bound that M1 implies would give the answer by itself."""
    points = np.repeat(sites(3, 4), [400, 800, 1800], axis=0) + rng.normal(size=(3000, 4)) * 0.01
    estimate, expected = sketch_of(points, max_bytes=SMALL).report().diversity_index, truth(points)[-1]
    assert estimate.method == "bracket"
    assert holds(estimate, expected)
    assert estimate.value == pytest.approx(expected, rel=0.01)


def test_the_bracket_reaches_up_to_isolated_points():
    estimate = sketch_of(sites(10_000, 4), max_bytes=16 << 10).report().diversity_index
    assert estimate.method == "bracket"
    assert holds(estimate, 10_000)
