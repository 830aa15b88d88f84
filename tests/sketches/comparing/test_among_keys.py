"""Each key against all the others, in each state of the sketches, against the definition."""

import numpy as np
import pandas as pd
import pytest

import gk_beam as gk
from gk_beam.sketches.comparing import among_keys as module
from tests.support import SMALL, among_keys, holds, paraphrases, sites, towns

COUNTS = ("diversity_index", "only", "shared", "total")
ESTIMATES = (*COUNTS, "similarity", "beta_diversity")
pytestmark = pytest.mark.filterwarnings("ignore:an interval is wider")


def regions(rng, count):
    """Points in four overlapping strips, of which the first has most."""
    points = towns(rng, count)
    return points, np.digitize(points[:, 0] + rng.normal(size=count) * 15, [10, 30, 45])


def assert_agrees(found, expected, tolerance):
    assert list(found) == sorted(expected)
    for key, result in found.items():
        assert result.most_like == expected[key]["most_like"]
        for name in ESTIMATES:
            estimate, value = getattr(result, name), expected[key][name]
            assert estimate.lower - 1e-12 <= value <= estimate.upper + 1e-12, (key, name, estimate, value)
            assert abs(estimate.value - value) <= tolerance * (expected[key]["total"] if name in COUNTS else value)
        assert result.within(max(5 * tolerance, 1e-4))


@pytest.mark.parametrize(("count", "method", "tolerance"), [(600, "exact", 1e-9), (5000, "cells", 1e-3)])
def test_places(rng, monkeypatch, count, method, tolerance):
    monkeypatch.setattr(module, "_KEPT_VALUES", 6 * count)  # so that some densities are computed twice
    (points, keys), weights = regions(rng, count), rng.choice([0.1, 1, 30], count)
    found = gk.compare(points, sigma=1, key=keys, weight=weights)
    assert found[0].total.method == method
    assert_agrees(found, among_keys(points, keys, 1, weights), tolerance)


def test_sets_of_far_points_count_as_ordinary_sets():
    places = sites(10, 2)
    parts = {"a": places[:6], "b": places[4:9], "c": places[9:], "d": places[4:9]}
    found = gk.compare(np.vstack([*parts.values()]), sigma=1, key=[k for k, rows in parts.items() for _ in rows])
    assert [(round(x.only.value), round(x.shared.value), x.most_like) for x in found.values()][1:] == [
        (0, 5, "d"),
        (1, 0, None),
        (0, 5, "b"),
    ]
    assert (found["a"].only.value, found["a"].total.value) == pytest.approx((4, 10))
    assert found.to_pandas()["most_like"].isna().tolist() == [False, False, True, False]


@pytest.mark.parametrize(("copies", "expected"), [(1, 4), (4, 1)])
def test_beta_diversity_runs_from_one_to_the_number_of_keys(copies, expected):
    points = np.tile(sites(12 // copies, 2), (copies, 1))
    assert gk.compare(points, sigma=1, key=np.arange(12) // 3)[0].beta_diversity.value == pytest.approx(expected)


def test_one_key_and_a_key_without_points():
    frame = pd.DataFrame({"x": [0.0, 9, 5], "w": [1, 1, 0], "k": ["a", "a", "b"], "day": [1, 1, 2]})
    found = gk.compare(frame, sigma=1, columns="x", weight="w", key=["k", "day"])
    assert [(key, x.n, round(x.only.value), x.most_like) for key, x in found.items()] == [
        (("a", 1), 2, 2, None),
        (("b", 2), 0, 0, None),
    ]
    assert {"k", "day", "most_like_k", "most_like_day"} < set(found.to_arrow().column_names)


@pytest.mark.slow
@pytest.mark.parametrize(("one_pass", "most_error"), [(False, 0.03), (True, None)])
@pytest.mark.parametrize("embeddings", [False, True])
def test_past_the_budget_the_intervals_hold(rng, embeddings, one_pass, most_error):
    points, keys = (paraphrases(3000), rng.choice(3, 3000, p=[0.7, 0.28, 0.02])) if embeddings else regions(rng, 9000)
    sigma, budget = (0.25, 2 * SMALL) if embeddings else (0.3, SMALL)
    expected, held, errors = among_keys(points, keys, sigma), [], []
    for seed in range(25):
        for key, result in gk.compare(
            points, sigma=sigma, key=keys, max_bytes=budget, one_pass=one_pass, seed=seed
        ).items():
            assert result.total.method == ("candidates" if not one_pass else "codes" if embeddings else "reservoir")
            held.append([holds(getattr(result, name), expected[key][name]) for name in ESTIMATES])
            errors.append(
                [(getattr(result, name).value - expected[key][name]) / expected[key]["total"] for name in COUNTS]
            )
    assert np.mean(held, axis=0).min() >= 0.9
    assert most_error is None or np.sqrt(np.mean(np.square(errors), axis=0)).max() < most_error
