import functools
import pickle

import numpy as np
import pytest

import gk_beam as gk
from gk_beam.sketches.sampling import all_points
from tests.sketches.calibration import assert_calibrated
from tests.support import SMALL, assert_compares, clumps, compared, holds, sites, sketch_of, towns

COUNT_SIGNS = ("union", "shared", "only_a", "only_b")
# The points, their dimension and the budget that bring about each method.
STATES = {
    "exact": (300, 2, 1 << 25),
    "cells": (6000, 2, 1 << 25),
    "tiles": (6000, 2, SMALL),
    "bracket": (3000, 8, SMALL),
}


def compare(a, b, weights=(None, None), **options):
    return sketch_of(a, weights[0], **options).compare(sketch_of(b, weights[1], **options))


@functools.cache
def overlapping(count, dimension, spread):
    """Two sets with a third of their points in common, and each a region of its own."""
    points = clumps(np.random.default_rng(count), count * 3 // 2, dimension, spread)
    points = points[np.argsort(points[:, 0] + np.random.default_rng(0).normal(size=len(points)) * spread)]
    return points[:count], points[-count:], compared(points[:count], points[-count:])


@pytest.mark.parametrize("dimension", [1, 3, 40])
def test_few_weighted_points_are_compared_exactly(rng, dimension):
    points = clumps(rng, 300, dimension, 8 / dimension)
    a, b, weights = points[:200], points[120:], (rng.uniform(0.1, 9, 200), rng.uniform(0.1, 9, 180))
    found = compare(a, b, weights)
    assert_compares(found.to_dict(), compared(a, b, 1.0, weights), 1e-4 if dimension > 16 else 1e-9)
    assert (found.union.method, found.n_a, found.n_b) == ("exact", *(pytest.approx(w.sum()) for w in weights))
    assert pickle.loads(pickle.dumps(found)) == found


@pytest.mark.parametrize(("dimension", "spread"), [(1, 400), (2, 25), (3, 8)])
def test_cells_are_within_three_in_a_thousand(dimension, spread):
    a, b, expected = overlapping(6000, dimension, spread)
    found = compare(a, b)
    assert found.union.method == "cells"
    assert_compares(found.to_dict(), expected, 0.003)


def test_few_points_against_many(rng):
    many, few = towns(rng, 8000), towns(rng, 200) + 1
    assert_compares(compare(many, few).to_dict(), compared(many, few), 0.003)
    assert_compares(compare(few, many).to_dict(), compared(few, many), 0.003)


@pytest.mark.parametrize("max_bytes", [1 << 25, 1 << 20, 256 << 10])
def test_a_tiny_shift_is_measured_as_well_as_a_large_one(max_bytes):
    a = overlapping(6000, 2, 25)[0]
    expected = compared(a, a + 0.02)["mmd"]
    found = compare(a, a + 0.02, max_bytes=max_bytes).mmd
    assert holds(found, expected)
    assert found.value == pytest.approx(expected, rel=0.03)


@pytest.mark.parametrize("method", STATES)
def test_a_sketch_does_not_differ_from_itself(method):
    count, dimension, max_bytes = STATES[method]
    sketch = sketch_of(overlapping(count, dimension, 100 / dimension**2)[0], max_bytes=max_bytes)
    before = sketch.to_bytes()
    found = sketch.compare(gk.DensitySketch.from_bytes(before))
    assert (found.union.method, sketch.to_bytes()) == (method, before)
    for each in (found.only_a, found.only_b, found.mmd):
        assert each.lower <= 0 <= each.upper
        assert each.value == pytest.approx(0, abs=1e-6) or method == "bracket"
    assert found.similarity.value == pytest.approx(1)
    assert found.mmd.value <= found.mmd_by_chance


@pytest.mark.parametrize("method", STATES)
def test_sets_that_are_far_apart_share_nothing(method):
    count, dimension, max_bytes = STATES[method]
    a, b, _ = overlapping(count, dimension, 100 / dimension**2)
    found = compare(a, b + 1e4, max_bytes=max_bytes)
    assert all(each.lower == 0 for each in (found.shared, found.pairs, found.similarity))
    assert found.shared.value == pytest.approx(0, abs=1e-3)
    assert found.similarity.value < 0.05 * (method == "tiles") + 1e-9
    assert found.only_a.value + found.only_b.value == pytest.approx(found.union.value)


@pytest.mark.parametrize("method", STATES)
def test_an_empty_operand(method):
    count, dimension, max_bytes = STATES[method]
    full = sketch_of(overlapping(count, dimension, 100 / dimension**2)[0], max_bytes=max_bytes)
    empty, report = gk.DensitySketch(1.0), full.report()
    for found, own, other in ((full.compare(empty), "only_a", "only_b"), (empty.compare(full), "only_b", "only_a")):
        assert getattr(found, own) == found.union == report.diversity_index
        assert [getattr(found, name).upper for name in (other, "shared", "pairs", "similarity")] == [0] * 4
        assert found.mmd.value == pytest.approx(report.m1.value**0.5 / count)
        assert found.mmd.value <= found.mmd_by_chance


def test_two_empty_operands():
    found = gk.DensitySketch(1.0).compare(gk.DensitySketch(1.0)).to_dict()
    assert [each["upper"] for each in found.values() if isinstance(each, dict)] == [0] * 7


@pytest.mark.parametrize(("count", "dimension"), [(60, 1), (9000, 2), (9000, 3), (600, 20)])
def test_equal_or_far_points_follow_set_algebra(count, dimension):
    items, third = sites(count, dimension), count // 3
    found = compare(np.tile(items[: 2 * third], (2, 1)), np.tile(items[third // 2 :], (3, 1)))
    shared = 2 * third - third // 2
    expected = [count, shared, third // 2, count - 2 * third, 6 * shared]
    assert [getattr(found, name).value for name in (*COUNT_SIGNS, "pairs")] == pytest.approx(expected, rel=1e-5)


def test_sampled_tiles_have_honest_intervals():
    a, b, expected = overlapping(6000, 2, 60)
    runs = [compare(a, b, max_bytes=SMALL, seed=seed) for seed in range(100)]
    assert {run.union.method for run in runs} == {"tiles"}
    for name, value in expected.items():
        assert_calibrated([getattr(run, name) for run in runs], value, 0.03)
    assert all(run.union.value == pytest.approx(run.shared.value + run.only_a.value + run.only_b.value) for run in runs)


def test_a_small_change_in_a_large_set_is_seen_through_the_shared_hashes():
    a = overlapping(6000, 2, 60)[0]
    b = np.vstack([a, a[:100] + 1000])
    expected = compared(a, b)
    runs = [compare(a, b, max_bytes=SMALL, seed=seed) for seed in range(20)]
    union, new = (np.std([getattr(run, name).value for run in runs]) for name in ("union", "only_b"))
    assert new < 0.3 * union
    assert all(run.only_b.lower > 0 for run in runs)
    assert np.mean([run.only_b.value for run in runs]) == pytest.approx(
        expected["only_b"], abs=0.01 * expected["union"]
    )


def test_points_that_only_cross_into_new_boxes_are_not_called_new():
    a = overlapping(6000, 3, 15)[0]
    b = np.add(a, [0.02, 0, 0])
    expected = compared(a, b)
    runs = [compare(a, b, max_bytes=SMALL, seed=seed) for seed in range(100)]
    assert sum(holds(getattr(run, name), expected[name]) for run in runs for name in ("only_a", "only_b")) >= 180


@pytest.mark.parametrize("budgets", [(SMALL, 1 << 25), (1 << 25, SMALL), (SMALL, 4 * SMALL)])
def test_sketches_of_different_budgets(budgets):
    a, b, expected = overlapping(6000, 2, 60)
    runs = [
        sketch_of(a, max_bytes=budgets[0], seed=seed).compare(sketch_of(b, max_bytes=budgets[1], seed=seed))
        for seed in range(10)
    ]
    for name, value in expected.items():
        assert_calibrated([getattr(run, name) for run in runs], value, 0.08)


def test_reservoirs_bracket_the_counts_and_estimate_the_rest():
    a, b, expected = overlapping(3000, 8, 0.8)
    runs = [compare(a, b, max_bytes=SMALL) for _ in range(40)]
    assert {(run.union.method, run.mmd.method) for run in runs} == {("bracket", "reservoir")}
    assert all(holds(getattr(run, name), expected[name]) for run in runs for name in COUNT_SIGNS)
    for name in ("pairs", "similarity", "mmd"):
        assert_calibrated([getattr(run, name) for run in runs], expected[name], 0.15)


@pytest.mark.slow
def test_points_that_fit_but_have_too_many_pairs(monkeypatch):
    monkeypatch.setattr(all_points, "is_too_slow", lambda *_: True)
    a, b, expected = overlapping(3000, 8, 0.8)
    runs = [compare(a, b, epsilon=0.08) for _ in range(60)]
    assert {run.union.method for run in runs} == {"candidates"}
    for name, value in expected.items():
        assert_calibrated([getattr(run, name) for run in runs], value, 0.03)


@pytest.mark.parametrize(("number", "sizes"), [(2, (300, 300)), (40, (500, 100)), (2000, (300, 300))])
def test_two_samples_of_one_source_seldom_pass_the_chance_level(rng, number, sizes):
    runs = [compare(*(towns(rng, size, number=number) for size in sizes), sigma=3.0) for _ in range(300)]
    ratios = np.array([run.mmd.value / run.mmd_by_chance for run in runs])
    assert np.mean(ratios > 1) < 0.08
    assert np.quantile(ratios, 0.95) > 0.8  # nor is the level slack


@pytest.mark.parametrize(
    ("options", "point", "why"),
    [
        ({"sigma": 2}, [0, 0], "sigma"),
        ({"seed": 1}, [0, 0], "seed"),
        ({}, [0], "dimension"),
        ({"geo": 1}, [0, 0], "coord"),
    ],
)
def test_what_cannot_merge_cannot_be_compared(options, point, why):
    with pytest.raises(ValueError, match=f"cannot compare sketches of different {why}"):
        sketch_of([0, 0]).compare(sketch_of(point, **options))
    with pytest.raises(ValueError, match="not bytes"):
        sketch_of([0, 0]).compare(b"")


def test_the_largest_weights_overflow_nothing():
    a, b, expected = overlapping(6000, 2, 25)
    with np.errstate(over="raise"):
        found = compare(a, b, (np.full(len(a), 1e99), np.full(len(b), 1e99)))
    assert_compares(found.to_dict(), expected | {"pairs": expected["pairs"] * 1e198}, 0.003)
    assert found.pairs.relative_error < 0.01
