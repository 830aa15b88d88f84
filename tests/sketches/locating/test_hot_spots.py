import numpy as np
import pytest

import gk_beam as gk
from tests.support import SMALL, holds, peaks, sites, sketch_of, towns


def assert_found(spots, places, heights, near=0.1, tolerance=0.01):
    assert np.linalg.norm([spot.at for spot in spots] - places[: len(spots)], axis=1).max() < near
    assert [spot.density.value for spot in spots] == pytest.approx(heights[: len(spots)], rel=tolerance)


@pytest.mark.parametrize(("count", "method"), [(600, "exact"), (6000, "cells")])
@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_the_peaks_are_those_of_the_definition(rng, dimension, count, method):
    points, weights = towns(rng, count, dimension, 12), rng.uniform(0.5, 2, count)
    spots = sketch_of(points, weights).hot_spots(5)
    assert [spot.density.method for spot in spots] == [method] * 5
    assert_found(spots, *peaks(points, 1.0, weights))
    for spot in spots:
        assert holds(spot.density, weights @ np.exp(-((points - spot.at) ** 2).sum(axis=1) / 2))


def test_a_peak_need_not_be_at_a_point():
    (spot,) = sketch_of([[-0.8, 0], [0.8, 0]]).hot_spots(3)
    assert_found([spot], np.zeros((1, 2)), [2 * np.exp(-0.32)])


def test_a_slope_is_no_peak_however_high(rng):
    points = np.vstack([rng.normal(size=(20_000, 1)) * 2, np.full((3, 1), 50.0)])
    spots = sketch_of(points).hot_spots(2)
    assert [round(spot.at[0]) for spot in spots] == [0, 50]


def test_places_are_in_the_inputs_own_coordinates(rng):
    near = rng.normal(size=(3000, 2)) * 1e-3
    degrees = np.vstack([near + np.array([-45, 180]), near[:900] + np.array([10, 20]), [[90, 0]] * 5])
    first, second, third = sketch_of(degrees, sigma=500.0, geo=True).hot_spots(4)
    assert [first.at[0], abs(first.at[1]), *second.at, third.at[0]] == pytest.approx([-45, 180, 10, 20, 90], abs=3e-4)
    (spot,) = sketch_of([[100, 1], [120, 1]], scale=(50, 0.1)).hot_spots(1)
    assert spot.at == pytest.approx((110, 1), rel=1e-3)
    (spot,) = sketch_of([[3, 0.1], [30, -1]], sigma=0.5, normalize=True).hot_spots(1)
    assert spot.at == pytest.approx((1, 0), abs=1e-2)


def test_planted_peaks_are_found_past_the_budget(rng):
    planted = np.array([[100.0, 100], [500, 300], [900, 700]])
    crowds = np.repeat(planted, [4000, 2500, 1200], axis=0)
    points = np.vstack([rng.uniform(0, 1000, (60_000, 2)), crowds + rng.normal(size=crowds.shape) / 2])
    covered = 0
    for _ in range(20):
        spots = sketch_of(points, max_bytes=4 * SMALL).hot_spots(3)
        assert {spot.density.method for spot in spots} == {"reservoir"}
        assert np.linalg.norm([spot.at for spot in spots] - planted, axis=1).max() < 0.5
        covered += sum(holds(s.density, np.exp(-((points - s.at) ** 2).sum(axis=1) / 2).sum()) for s in spots)
    assert covered >= 54


def test_a_sample_of_a_plateau_does_not_promise_peaks(rng):
    spots = sketch_of(sites(40_000, 2), max_bytes=SMALL).hot_spots(5)
    assert [holds(spot.density, 1.0) for spot in spots] == [True] * 5


def test_the_selection_bias_of_a_sampled_peak_is_allowed_for():
    lattice = np.indices((300, 300)).reshape(2, -1).T / 2
    spots = sketch_of(lattice, max_bytes=1 << 20, sampling_seed=0).hot_spots(5)
    assert min(spot.density.value for spot in spots) > 1.5 * 8 * np.pi
    assert all(spot.density.lower <= 8 * np.pi for spot in spots)  # four points to a squared sigma


def test_what_has_no_hot_spots():
    assert gk.DensitySketch(1.0).hot_spots(2) == []
    with pytest.raises(ValueError, match="at most 3 dimensions, not 4"):
        sketch_of(np.ones(4)).hot_spots(1)
    with pytest.raises(ValueError, match="at least 1"):
        sketch_of([1]).hot_spots(0)
