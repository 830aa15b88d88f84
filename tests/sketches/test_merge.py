"""The merge laws, on seeded random partitions, in every state."""

import copy

import numpy as np
import pytest

import gk_beam as gk
from tests.support import SMALL, assert_close, cloud, estimates, holds, sites, sketch_of, truth

STATES = {"exact": (500, 1 << 20), "cells": (6000, 1 << 20), "tiles": (6000, 48 << 10)}
SPREADS = {1: 1000, 2: 25, 3: 8}


def merged_at_random(rng, points, weights, **options):
    """Shuffles, cuts at random places, and merges in a random tree, sometimes by way of bytes."""
    cuts = np.sort(rng.integers(0, len(points), rng.integers(1, 8)))
    parts = [sketch_of(points[rows], weights[rows], **options) for rows in np.split(rng.permutation(len(points)), cuts)]
    while len(parts) > 1:
        taken = parts.pop(rng.integers(len(parts)))
        parts[rng.integers(len(parts))].merge(
            gk.DensitySketch.from_bytes(taken.to_bytes()) if rng.random() < 0.5 else taken
        )
    return parts[0]


@pytest.mark.parametrize("state", STATES)
@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_diversity_does_not_depend_on_order_or_partition(state, dimension, rng):
    count, budget = STATES[state]
    points = rng.normal(size=(count, dimension)) * SPREADS[dimension]
    points[::3] = points[::3].round()  # ties and duplicates
    weights = rng.random(count) * 3
    whole = sketch_of(points, weights, max_bytes=budget).report()
    assert whole.diversity_index.method == state
    for _ in range(6):
        report = merged_at_random(rng, points, weights, max_bytes=budget).report()
        assert report.n == pytest.approx(weights.sum())
        assert report.diversity_index.method == state
        for side in ("value", "lower", "upper"):
            assert getattr(report.diversity_index, side) == pytest.approx(
                getattr(whole.diversity_index, side), rel=1e-9
            )
        assert report.m1.value == pytest.approx(whole.m1.value, rel=2e-3 if state == "tiles" else 1e-9)


@pytest.mark.parametrize("state", STATES)
def test_the_other_sketch_is_untouched_and_empty_is_the_identity(state):
    count, budget = STATES[state]
    points = cloud(6000, 2, 25)[0][:count]
    other, empty = sketch_of(points, max_bytes=budget), gk.DensitySketch(1.0, max_bytes=budget)
    before = other.to_bytes()
    other.merge(empty)
    empty.merge(other)
    assert empty.report() == other.report()
    empty.update(points + 0.1)
    empty.merge(other)
    assert other.to_bytes() == before


@pytest.mark.parametrize("state", STATES)
def test_merging_with_itself_doubles_the_weights(state):
    count, budget = STATES[state]
    sketch = sketch_of(cloud(6000, 2, 25)[0][:count], max_bytes=budget)
    once = sketch.report()
    sketch.merge(sketch)
    twice = sketch.report()
    assert twice.n == 2 * count
    assert twice.diversity_index.value == pytest.approx(once.diversity_index.value, rel=1e-9)
    assert twice.m1.value == pytest.approx(4 * once.m1.value, rel=1e-9)


def test_a_copy_is_independent():
    sketch = sketch_of([[0, 0]])
    copy.deepcopy(sketch).update([5, 5])
    copy.copy(sketch).update([5, 5])
    assert sketch.n == 1


@pytest.mark.parametrize("budgets", [(SMALL, 1 << 17), (1 << 17, SMALL), (1 << 22, SMALL), (SMALL, 1 << 22)])
def test_budgets_may_differ(budgets):
    points, expected = cloud(20_000, 2, 40)
    sketch = sketch_of(points[:9000], max_bytes=budgets[0], delta=0.001)
    sketch.merge(sketch_of(points[9000:], max_bytes=budgets[1], moments=()))
    assert len(sketch.to_bytes()) <= budgets[0]
    report = gk.DensitySketch.from_bytes(sketch.to_bytes()).report()
    assert all(holds(estimate, expected[order]) for order, estimate in estimates(report).items())


def test_many_dimensions_stay_exact_while_the_distinct_points_fit(rng):
    distinct = rng.normal(size=(300, 64)).astype(np.float16) / 8  # 38 KB as they are, and 154 KB as float64
    picks = rng.integers(0, 300, 20_000)
    report = merged_at_random(rng, distinct[picks].astype(np.float64), np.ones(20_000), max_bytes=SMALL).report()
    assert report.diversity_index.method == "exact"
    assert_close(report, truth(distinct, weights=np.bincount(picks)), 1e-5)


@pytest.mark.parametrize(
    ("point", "options", "named"),
    [
        ([0, 0], {"sigma": 2.0}, "sigma: 1.0 and 2.0"),
        ([0, 0], {"seed": 5}, "seed: 0 and 5"),
        ([0, 0, 0], {}, "dimension: 2 and 3"),
        ([0, 0], {"geo": True}, "coordinates: plain and geographic"),
        ([0, 1], {"normalize": True}, "coordinates: plain and normalized"),
        ([0, 0], {"scale": (1, 2)}, "coordinates: plain and plain in units"),
    ],
)
def test_sketches_that_disagree_are_refused(point, options, named):
    sketch = sketch_of([1, 1])
    before = sketch.to_bytes()
    with pytest.raises(ValueError, match=named):
        sketch.merge(sketch_of(point, **options))
    assert sketch.to_bytes() == before


@pytest.mark.parametrize("dimension", [2, 4])
@pytest.mark.parametrize("weights", [(1.0, 1e-6), (1e-6, 1.0)])
def test_a_shard_of_light_points_still_counts(dimension, weights):
    """Bounds rest on the least weight, and a sample has none of the light points to show it."""
    halves = zip(np.split(sites(20_000, dimension), 2), weights, strict=True)
    sketch, other = (sketch_of(*half, max_bytes=SMALL, delta=0.001) for half in halves)
    sketch.merge(other)
    assert holds(sketch.report().diversity_index, 20_000)
