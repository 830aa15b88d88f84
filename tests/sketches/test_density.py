"""`DensitySketch.density`, in each state of a sketch, against the definition."""

import numpy as np
import pytest

import gk_beam as gk
from gk_beam.sketches.grid import interpolation
from tests.support import SMALL, densities_at, paraphrases, sketch_of, towns


def held(found, truth):
    return np.mean((found.lower <= truth) & (truth <= found.upper))


@pytest.mark.parametrize("dimension", [2, 40])
def test_a_sketch_with_all_its_points_is_exact(rng, dimension):
    points, places = rng.normal(size=(2, 300, dimension)) * 2 / dimension**0.5
    weights = rng.uniform(0.01, 5, 300)
    found, truth = sketch_of(points, weights).density(places), densities_at(places, points, 1, weights)
    assert (found.method, held(found, truth)) == ("exact", 1)
    assert [found.lower, found.upper] == [pytest.approx(truth, rel=1e-4, abs=1e-6)] * 2


@pytest.mark.parametrize(
    ("dimension", "count"),
    [
        (2, 500),
        (2, 40_000),
        pytest.param(1, 40_000, marks=pytest.mark.slow),
        pytest.param(3, 40_000, marks=pytest.mark.slow),
    ],
)
def test_cells_are_within_one_percent_whether_or_not_the_places_are_interpolated(rng, dimension, count):
    points = towns(rng, 8000, dimension, number=5, spread=12)
    places = points[rng.integers(8000, size=count)] + rng.normal(size=(count, dimension)) * 1.5
    found = sketch_of(points).density(places)
    checked = np.argsort(found.value)[:: count // 500]
    truth, value = densities_at(places[checked], points), found.value[checked]
    assert found.method == "cells"
    assert np.all((found.lower[checked] <= truth) & (truth <= found.upper[checked]))
    assert value[truth > 0.1] == pytest.approx(truth[truth > 0.1], rel=0.01)
    assert np.median(found.upper / found.lower) < 1.05


def test_interpolation_saves_evaluations_and_leaves_a_sharp_valley_to_them(rng):
    peaks, places, evaluated = np.array([[-5.0, 0], [5.3, 0]]), rng.uniform(-6, 6, (50_000, 2)), []

    def evaluate(at):
        evaluated.append(len(at))
        return densities_at(at, peaks), np.zeros(len(at))

    values, errors = interpolation.evaluate_many(evaluate, places, 1.0)
    assert np.all(np.abs(np.log(values / densities_at(places, peaks))) <= errors + 1e-4)
    assert errors.max() <= interpolation.MAX_ERROR
    assert 0 < evaluated[-1] < sum(evaluated) < len(places) / 4


def test_geographic_places_across_the_date_line_and_a_pole(rng):
    def on_sphere(degrees):
        lat, lon = np.radians(degrees.T)
        return 6_371_008.8 * np.c_[np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)]

    points = np.r_[rng.normal([10, 180], 0.5, (3000, 2)), np.c_[rng.uniform(89, 90, 500), rng.uniform(0, 360, 500)]]
    places = np.r_[rng.normal([10, 180], 0.6, (9000, 2)), np.c_[rng.uniform(89, 90, 9000), rng.uniform(0, 9, 9000)]]
    places[:, 1] = (places[:, 1] + 180) % 360 - 180
    found = sketch_of(points, sigma=30_000, geo=True).density(places)
    truth = densities_at(on_sphere(places[::30]), on_sphere(points), 30_000)
    assert found.value[::30][truth > 0.1] == pytest.approx(truth[truth > 0.1], rel=0.01)


@pytest.mark.parametrize(("dimension", "method"), [(2, "reservoir"), (5, "reservoir"), (48, "codes")])
@pytest.mark.parametrize("max_bytes", [SMALL // 2, 2 * SMALL])
def test_past_the_budget_the_intervals_hold(rng, dimension, method, max_bytes):
    if dimension == 48:
        points, sigma = rng.permutation(paraphrases(3000)), 0.3
    else:
        points, sigma = np.r_[towns(rng, 4000, dimension), rng.uniform(-90, 90, (8000, dimension))], 1.0
        points = rng.permutation(points)
    places, points = points[:600], points[600:]
    found = sketch_of(points, sigma=sigma, max_bytes=max_bytes).density(places)
    truth = densities_at(places, points, sigma)
    assert found.method == method
    assert held(found, truth) >= 0.95
    assert found.value.sum() == pytest.approx(truth.sum(), rel=0.25)
    densest = truth.argmax()
    assert 0 < found.lower[densest] < found.upper[densest] < 10 * truth[densest] + 20


def test_places_are_read_as_points_are():
    sketch = sketch_of([[3.0, 0]], normalize=True)
    assert sketch.density([7, 0]).value.tolist() == [1]
    assert sketch_of([[4.0, 0]], scale=(2, 1)).density([[2, 0]]).value == pytest.approx([np.exp(-0.5)])
    assert len(sketch.density(np.empty((0, 2))).upper) == 0
    assert gk.DensitySketch(1).density([[1, 2, 3]]).upper.tolist() == [0]
    for places, message in (([1, 2, 3], "dimension 2, not 3"), ([[1, 1], [np.nan, 1]], "point 1: a coordinate")):
        with pytest.raises(ValueError, match=message):
            sketch.density(places)
