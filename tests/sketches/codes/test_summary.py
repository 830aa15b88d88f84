"""Sketches of many dimensions, past the size at which they hold every point."""

import functools
import pickle

import numpy as np
import pytest

import gk_beam as gk
from gk_beam.sketches.codes import densities, predictor
from tests.sketches.calibration import assert_calibrated
from tests.support import compared, estimates, holds, paraphrases, run, sketch_of, truth
from tests.support import densities as true_densities

ROWS = 3000
ALL_CODES, THIRD_OF_CODES = 192 << 10, 64 << 10  # budgets, for so many rows of 48 dimensions


def near_copies(spread=1.0):
    """A quarter of the rows are unrelated. The others are near those, in Zipf proportions."""
    rng, shares = np.random.default_rng(1), 1 / np.arange(1, ROWS // 4 + 1)
    originals = rng.normal(size=(ROWS // 4, 48)) * 2
    copies = originals[rng.choice(ROWS // 4, ROWS - ROWS // 4, p=shares / shares.sum())]
    copies += rng.normal(size=copies.shape) * rng.uniform(0.1, 1, (len(copies), 1)) * spread / 48**0.5
    return rng.permutation(np.vstack([originals, copies])).astype(np.float32)


@functools.cache
def case(name):
    """The points, their sigma, their weights and their statistics."""
    points, sigma, weights = {
        "paraphrases": (paraphrases(ROWS), 0.25, None),
        "mostly far kernels": (paraphrases(ROWS), 0.4, None),
        "near copies": (near_copies(), 1.0, None),
        "far from zero": (near_copies() + np.float32(5000), 1.0, None),
        "exact pairs": (np.tile(paraphrases(ROWS // 2), (2, 1)), 0.25, None),
        "weights": (near_copies(), 1.0, np.random.default_rng(2).choice([0.5, 1, 1.7, 20], ROWS)),
    }[name]
    weights = np.ones(ROWS) if weights is None else weights
    return points, sigma, weights, truth(points, sigma, weights)


def merged(name, **options):
    """From the stored sketches of three unequal shards, of which the first holds all its points."""
    points, sigma, weights, _ = case(name)
    shards = (
        sketch_of(points[rows], weights[rows], sigma, **options) for rows in np.split(np.arange(ROWS), [99, 1300])
    )
    first, *others = (gk.DensitySketch.from_bytes(shard.to_bytes()) for shard in shards)
    for other in others:
        first.merge(other)
    assert len(first.to_bytes()) <= options["max_bytes"]
    return first


@pytest.mark.parametrize("name", ["paraphrases", "mostly far kernels", "near copies", "far from zero", "weights"])
def test_one_pass_estimates_every_statistic(name):
    runs = [estimates(merged(name, max_bytes=ALL_CODES, seed=seed, moments=(2, 3)).report()) for seed in range(25)]
    assert {estimate.method for found in runs for estimate in found.values()} == {"codes"}
    for order, bias in {-1: 0.015, 1: 0.015, 2: 0.03, 3: 0.045}.items():
        assert_calibrated([found[order] for found in runs], case(name)[3][order], bias)
    assert np.median([found[-1].relative_error for found in runs]) < 0.08


@pytest.mark.slow
@pytest.mark.parametrize("name", ["paraphrases", "mostly far kernels", "near copies", "exact pairs", "weights"])
def test_past_the_capacity_the_value_is_still_an_estimate(name):
    runs = [estimates(merged(name, max_bytes=THIRD_OF_CODES, seed=s, moments=(2, 3)).report()) for s in range(150)]
    of_count = 0.25 if name == "weights" else 0.08  # there, heavy codes leave room for one light code in twenty
    for order, bias in {-1: of_count, 1: 0.03, 2: 0.05, 3: 0.08}.items():
        assert_calibrated([found[order] for found in runs], case(name)[3][order], bias)


@pytest.mark.slow
def test_intervals_hold_where_only_some_vectors_are_targets_and_only_some_codes_predict(monkeypatch):
    monkeypatch.setattr(densities, "MOST_TARGETS", 200)
    monkeypatch.setattr(predictor, "SAMPLED_CODES", 700)
    runs = [estimates(merged("near copies", max_bytes=ALL_CODES, seed=seed).report()) for seed in range(150)]
    for order, bias in {-1: 0.02, 1: 0.02, 2: 0.04}.items():
        assert_calibrated([found[order] for found in runs], case("near copies")[3][order], bias)


def test_exact_copies_share_a_code_and_so_use_no_capacity(rng):
    points = rng.normal(size=(2000, 48)).astype(np.float32) * 3
    sketch = gk.DensitySketch(1.0, max_bytes=ALL_CODES)
    for _ in range(10):
        sketch.update(rng.permutation(points))
    for order, estimate in estimates(sketch.report()).items():
        assert holds(estimate, 20_000 * 10.0**order) and estimate.relative_error < 0.01


def test_a_small_cluster_that_the_vectors_miss_still_counts(rng):
    points = np.vstack([rng.normal(size=(5, 48)) * 1e-4, rng.normal(size=(ROWS - 5, 48)) * 5]).astype(np.float32)
    for seed in range(10):
        report = sketch_of(points, max_bytes=ALL_CODES, seed=seed, moments=(4,)).report()
        assert report.moments[4].value == pytest.approx(ROWS - 5 + 5**5, rel=0.01)


@pytest.mark.parametrize("weight", [1e-100, 1e-9, 1e100])
@pytest.mark.parametrize("max_bytes", [ALL_CODES, THIRD_OF_CODES])
def test_the_unit_of_weight_does_not_matter(weight, max_bytes):
    points, sigma, _, expected = case("paraphrases")
    report = sketch_of(points, np.full(ROWS, weight), sigma, max_bytes=max_bytes, delta=1e-3).report()
    assert report.diversity_index.method == "codes"
    assert holds(report.diversity_index, expected[-1]) and holds(report.m1, expected[1] * weight**2)
    assert report.diversity_index.value == pytest.approx(expected[-1], rel=0.15)


def clusters(count):
    rng = np.random.default_rng(0)
    centres = rng.normal(size=(count // 3, 48))
    return (centres[rng.integers(len(centres), size=count)] + 0.05 * rng.normal(size=(count, 48))).astype(np.float32)


@pytest.mark.parametrize("count", [1000, 2000])
def test_light_points_count_although_heavy_ones_fill_the_sample(count):
    points, weights = clusters(count), np.where(np.arange(count) < count // 4, 1e4, 1)
    runs = [sketch_of(points, weights, max_bytes=THIRD_OF_CODES, seed=seed).report() for seed in range(15)]
    assert_calibrated([report.diversity_index for report in runs], truth(points, 1.0, weights)[-1], 0.25)


def test_repeats_far_past_the_capacity_still_give_a_value_of_the_right_size():
    points = clusters(1400)
    runs = [sketch_of(np.tile(points, (10, 1)), max_bytes=THIRD_OF_CODES, seed=seed).report() for seed in range(15)]
    assert_calibrated([report.diversity_index for report in runs], truth(points)[-1], 0.5)


def test_orders_up_to_two_need_not_be_whole_while_every_code_fits():
    points, sigma, _, _ = case("near copies")
    found = true_densities(points, sigma)
    report = pickle.loads(pickle.dumps(merged("near copies", max_bytes=ALL_CODES, delta=1e-3).report()))
    for q, mean in {0.4: np.mean(found**-0.6) ** (-1 / 0.6), 1: np.exp(np.log(found).mean())}.items():
        assert holds(report.diversity(q), ROWS / mean) and report.diversity(q).relative_error < 0.1
    with pytest.raises(ValueError, match="orders 0 to 2, 3 only"):
        report.diversity(2.5)
    with pytest.raises(ValueError, match=r"orders 0, 2, 3 only.*until the codes fit"):
        merged("near copies", max_bytes=THIRD_OF_CODES).report().diversity(1)


def test_high_moments_come_from_the_real_vectors():
    points, sigma, _, _ = case("near copies")
    moment = sketch_of(points, max_bytes=ALL_CODES, moments=(6,), delta=1e-3).report().moments[6]
    assert moment.method == "reservoir" and holds(moment, np.sum(true_densities(points, sigma) ** 6))


def test_each_combine_fn_has_codes():
    points, sigma, _, expected = case("paraphrases")
    for order, kind in {-1: gk.DiversityIndexFn, 1: gk.FirstMomentFn, 2: gk.DensityMomentFn}.items():
        combine_fn = kind(sigma, max_bytes=ALL_CODES, delta=1e-3)
        parts = [combine_fn.add_input(combine_fn.create_accumulator(), x) for x in np.split(points, [1200])]
        estimate = combine_fn.extract_output(combine_fn.merge_accumulators(pickle.loads(pickle.dumps(parts))))
        assert estimate.method == "codes" and holds(estimate, expected[order])
    assert run(gk.DensityStatsFn(sigma, max_bytes=ALL_CODES), points).m1.method == "codes"


def test_the_budget_that_a_report_names_reaches_epsilon(rng):
    items = rng.normal(size=(20_000, 128)).astype(np.float32)
    points = np.vstack([items, items + rng.normal(size=items.shape).astype(np.float32) * 0.03])
    first = sketch_of(points, max_bytes=400 << 10, epsilon=0.04).report()
    assert first.diversity_index.relative_error > 0.04
    assert first.to_dict()["max_bytes_needed"] == first.max_bytes_needed < points.nbytes / 4
    second = sketch_of(points, max_bytes=first.max_bytes_needed, epsilon=0.04).report()
    assert second.diversity_index.relative_error <= 0.04
    assert second.max_bytes_needed is None and "max_bytes_needed" not in second.to_dict()


@pytest.mark.parametrize("dtype", ["f2", "f4", "f8"])
@pytest.mark.parametrize("dimension", [9, 200])
def test_a_sketch_fills_its_budget_and_never_exceeds_it(rng, dtype, dimension):
    sketch = gk.DensitySketch(1.0, max_bytes=THIRD_OF_CODES)
    for count in (1, 150, 700, 1500, 40, 1, 6000):
        sketch.update(rng.normal(size=(count, dimension)).astype(dtype) * 4, rng.choice([1, 1, 3.5], count))
        stored = sketch.to_bytes()
        assert len(stored) <= THIRD_OF_CODES and gk.DensitySketch.from_bytes(stored).to_bytes() == stored
    assert len(stored) > 0.95 * THIRD_OF_CODES


@pytest.mark.parametrize(
    ("name", "a", "b"),
    [
        ("paraphrases", slice(0, 2500), slice(500, None)),
        ("paraphrases", slice(0, 400), slice(200, None)),  # the first holds all its points
        pytest.param("mostly far kernels", slice(0, 2500), slice(500, None), marks=pytest.mark.slow),
        pytest.param("weights", slice(0, 2500), slice(500, None), marks=pytest.mark.slow),
    ],
)
def test_a_comparison_gives_counts(name, a, b):
    points, sigma, weights, _ = case(name)
    expected, runs = compared(points[a], points[b], sigma, (weights[a], weights[b])), []
    for seed in range(100 if name == "weights" else 25):
        first, second = (sketch_of(points[x], weights[x], sigma, max_bytes=ALL_CODES, seed=seed) for x in (a, b))
        runs.append(first.compare(second))
    for field, value in expected.items():
        found = [getattr(each, field) for each in runs]
        assert {estimate.method for estimate in found} == {"codes"}
        unit = value if field in ("pairs", "similarity", "mmd") else expected["union"]
        assert_calibrated(found, value, (0.1 if field == "mmd" else 0.025) * unit / abs(value))


def test_the_pairs_of_one_point_allow_for_the_error_of_its_neighbours_codes():
    points = clusters(900)
    sketches = ([sketch_of(x, max_bytes=THIRD_OF_CODES, seed=seed) for x in (points[:1], points)] for seed in range(25))
    assert_calibrated([a.compare(b).pairs for a, b in sketches], true_densities(points)[0], 0.05)


@pytest.mark.parametrize("max_bytes", [ALL_CODES, THIRD_OF_CODES])
def test_a_sketch_compared_with_itself_finds_nothing_new(max_bytes):
    sketch = merged("paraphrases", max_bytes=max_bytes, delta=1e-3)
    found = sketch.compare(sketch)
    assert (found.only_b.value, found.mmd.value) == pytest.approx((0, 0), abs=1e-3)
    assert holds(found.union, case("paraphrases")[3][-1])
