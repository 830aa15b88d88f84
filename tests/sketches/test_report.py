import json
import math
import pickle

import numpy as np
import pytest

import gk_beam as gk
from tests.support import SMALL, cloud, densities, estimates, holds, sketch_of


def leinster_cobbold(points, q):
    similarity = densities(points) / len(points)
    if q == math.inf:
        return 1 / similarity.max()
    if abs(q - 1) < 1e-9:
        return math.exp(-np.log(similarity).mean())
    return np.mean(similarity ** (q - 1)) ** (1 / (1 - q))


def test_the_published_example():
    """Two species of abundance 0.7 and 0.3 and similarity 0.2, from the sentropy package's documentation."""
    report = gk.exact([[0], [math.sqrt(2 * math.log(5))]], 1.0, [0.7, 0.3])
    assert [round(report.diversity(q).value, 2) for q in (0, 1, 2)] == [1.60, 1.55, 1.51]


@pytest.mark.parametrize("q", [0, 0.5, 1, 1 + 1e-12, 2, 3, 4.5, 30, math.inf])
@pytest.mark.parametrize(("count", "route"), [(400, "exact"), (3000, "exact"), (3000, "cells")])
def test_diversity_of_any_order(q, count, route):
    points = cloud(3000, 2, 5)[0][:count]
    report = gk.exact(points, 1.0) if route == "exact" else sketch_of(points).report()
    estimate, expected = pickle.loads(pickle.dumps(report)).diversity(q), leinster_cobbold(points, q)
    assert estimate.method == route
    assert holds(estimate, expected)
    assert estimate.value == pytest.approx(expected, rel=0.01 if q == math.inf else 1e-3)


def test_order_two_vendi_is_order_two_diversity_at_a_smaller_sigma(rng):
    points = rng.normal(size=(200, 3))
    eigenvalues = np.linalg.eigvalsh(np.exp(-((points[:, None] - points) ** 2).sum(axis=2) / 2) / 200)
    assert gk.exact(points, 2**-0.5).diversity(2).value == pytest.approx(1 / (eigenvalues**2).sum())


def test_a_sampled_sketch_refuses_the_orders_it_lacks():
    points = cloud(6000, 2, 25)[0]
    report = sketch_of(points, max_bytes=SMALL, delta=0.001).report()
    assert all(holds(report.diversity(q), leinster_cobbold(points, q)) for q in (0, 2, 3))
    for q, advice in (
        (1, "raise max_bytes"),
        (4, "add 3 to the moments"),
        (-1, "at least 0"),
        (math.nan, "at least 0"),
    ):
        with pytest.raises(ValueError, match=advice):
            report.diversity(q)


def test_the_json_object():
    found = json.loads(json.dumps(gk.exact([[0, 0]] * 3, 2, moments=(3, 2)).to_dict()))
    assert list(found) == ["n", "rejected", "sigma", "dimension", "diversity_index", "m1", "m2", "m3"]
    assert [found[name] for name in list(found)[:4]] == [3, 0, 2.0, 2]
    assert found["m2"] == {"value": 27, "lower": pytest.approx(27), "upper": pytest.approx(27), "method": "exact"}


@pytest.mark.parametrize("q", [2, 3])
def test_a_sampled_diversity_carries_over_its_moments_interval(q):
    report = sketch_of(cloud(6000, 2, 25)[0], max_bytes=SMALL).report()
    moment, found = estimates(report)[q - 1], report.diversity(q)
    assert found.method == moment.method == {2: "ams", 3: "reservoir"}[q]
    expected = (np.array([moment.value, moment.upper, moment.lower]) / 6000**q) ** (1 / (1 - q))
    assert [found.value, found.lower, found.upper] == pytest.approx(expected)
