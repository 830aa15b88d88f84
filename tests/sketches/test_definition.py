"""Values that follow from the definition, for the exact routine and for the sketch in its exact and cell states."""

import math
import subprocess
import sys

import numpy as np
import pytest

import gk_beam as gk
from gk_beam.sketches import summary_spec
from tests.support import assert_close, cloud, estimates, holds, sites, sketch_of, truth


@pytest.fixture(params=["exact", "sketch", "cells"])
def compute(request, monkeypatch):
    if request.param == "exact":
        return lambda points, weights=None, sigma=1.0, **options: gk.exact(
            points, sigma, weights, moments=(2, 3), **options
        )
    if request.param == "cells":
        monkeypatch.setattr(summary_spec, "GRID_EXACT_POINTS", 0)
    return lambda *args, **options: sketch_of(*args, moments=(2, 3), **options).report()


@pytest.mark.parametrize("nothing", [[], np.empty((0, 3)), gk.Points([[1, 2]], [0])])
def test_no_points_give_zeros(compute, nothing):
    report = compute(nothing)
    assert (report.n, report.dimension) == (0, 0)
    assert {(e.value, e.lower, e.upper) for e in estimates(report).values()} == {(0, 0, 0)}


@pytest.mark.parametrize("dimension", [1, 2, 3, 7, 40])
def test_copies_of_one_point(compute, dimension):
    report = compute(np.full((1000, dimension), 0.3))
    assert report.n == 1000
    assert_close(report, {-1: 1, 1: 1e6, 2: 1e9, 3: 1e12}, 1e-12)


@pytest.mark.parametrize("dimension", [1, 2, 3, 5])
def test_far_points_give_frequency_moments(compute, dimension, rng):
    frequencies = rng.integers(1, 30, 200)
    points = rng.permutation(np.repeat(sites(200, dimension), frequencies, axis=0))
    assert_close(compute(points), {order: (frequencies ** (order + 1.0)).sum() for order in (-1, 1, 2, 3)}, 1e-12)


@pytest.mark.parametrize(("dimension", "spread"), [(1, 50), (2, 5), (3, 2), (6, 1), (30, 0.3)])
def test_a_cloud(compute, dimension, spread):
    points, expected = cloud(3000, dimension, spread)
    assert_close(compute(points), expected, 1e-3)


def test_weight_three_is_three_copies_and_zero_is_absence(compute, rng):
    points, weights = rng.normal(size=(300, 2)) * 3, rng.integers(0, 4, 300)
    report = compute(points, weights)
    assert report.n == weights.sum()
    assert_close(report, truth(np.repeat(points, weights, axis=0)), 1e-3)


@pytest.mark.parametrize("unit", [1e-30, 1 / 300, 1e30])
def test_weights_may_be_fractions(compute, unit, rng):
    points, weights = rng.normal(size=(300, 2)) * 3, rng.random(300) * unit
    assert_close(compute(points, weights), truth(points, weights=weights), 1e-3)


@pytest.mark.parametrize(("shift", "factor"), [((4e5, 5.8e6), 1), (0, 1e6), (0, 1e-6), (1e11, 1), (0, 1e-200)])
def test_shifting_and_scaling_change_nothing(compute, shift, factor):
    moved = cloud(3000, 2, 5)[0] + shift
    assert_close(compute(moved * factor, sigma=factor), truth(moved - shift), 1e-3)


def test_one_late_far_point_adds_one():
    sketch = sketch_of(cloud(3000, 2, 5)[0])
    before = sketch.report().diversity_index.value
    sketch.update([1e9, 1e9])
    assert sketch.report().diversity_index.value == pytest.approx(before + 1, abs=1e-9)


@pytest.mark.parametrize("east", [-179.999, 180.001])
def test_the_antimeridian_joins(compute, east):
    chord = 2 * 6_371_008.8 * math.sin(math.radians(0.001))
    report = compute(np.repeat([[0, 179.999], [0, east]], 20, axis=0), sigma=200.0, geo=True)
    assert report.dimension == 3
    assert report.diversity_index.value == pytest.approx(2 / (1 + math.exp(-(chord**2) / 2 / 200**2)), rel=1e-6)


@pytest.mark.parametrize("dtype", [np.int8, np.uint8, np.int32, np.int64, np.uint64])
def test_integers_do_not_wrap(compute, dtype):
    low, high = np.iinfo(dtype).min, np.iinfo(dtype).max
    report = compute(np.array([[low], [high]] * 20, dtype), sigma=float(high - low))
    assert report.diversity_index.value == pytest.approx(2 / (1 + math.exp(-0.5)))


def test_the_largest_coordinates_do_not_wrap(compute):
    points = np.array([[sign * 2.0**power] * 2 for sign in (-1, 1) for power in range(10, 44)])
    assert compute(points).diversity_index.value == pytest.approx(len(points))
    with pytest.raises(ValueError, match="too large for this sigma"):
        compute([[0.0, 2.0**64]])


def test_a_heavy_point_reaches_far(compute):
    """The construction of the paper's lower bound: 1e9 copies outweigh an isolated point out to 6.4 sigmas."""
    steps = np.arange(-3, 4) * math.sqrt(2 * math.log(16))
    points = np.array([(x, y) for x in steps for y in steps])
    weights = np.where(points.any(axis=1), 1.0, 1e9)
    expected = truth(points, weights=weights)
    assert expected[-1] < 0.7 * truth(points)[-1]
    assert_close(compute(points, weights), expected, 1e-3)


def test_normalize_and_scale(compute, rng):
    points = rng.normal(size=(200, 3))
    unit = points / np.linalg.norm(points, axis=1, keepdims=True)
    lengths = 10.0 ** rng.integers(-200, 200, (200, 1))
    assert_close(compute(points * lengths, sigma=0.2, normalize=True), truth(unit, 0.2), 1e-3)
    assert_close(compute(points * (1, 10, 500), scale=(1, 10, 500)), truth(points), 2e-3)


def test_a_moment_beyond_a_float_is_infinite_and_null_in_json():
    report = gk.exact(np.zeros((1000, 1)), 1.0, moments=(7, 200))
    assert holds(report.moments[7], 1e24)
    assert report.moments[200].value == math.inf
    assert report.to_dict()["m200"]["value"] is None


def test_sketches_do_not_import_beam():
    code = "import gk_beam as gk, sys; gk.DensitySketch(1).report(); gk.exact; sys.exit('apache_beam' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


@pytest.mark.parametrize(("count", "dimension", "spread", "rounding"), [(300, 2, 8, 1e-10), (1000, 30, 0.3, 1e-5)])
def test_exact_intervals_allow_the_stated_rounding_in_each_density(count, dimension, spread, rounding):
    """Real rounding is far smaller, so the truth alone cannot show an interval that is too narrow."""
    report = gk.exact(cloud(count, dimension, spread)[0], 1.0, moments=(2, 3))
    for estimate, factor in [*((e, abs(order)) for order, e in estimates(report).items()), (report.diversity(1), 1)]:
        sides = 1 - estimate.lower / estimate.value, estimate.upper / estimate.value - 1
        assert sides == pytest.approx((factor * rounding,) * 2, rel=1e-3, abs=0)
