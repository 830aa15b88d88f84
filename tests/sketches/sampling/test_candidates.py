import numpy as np
import pytest

import gk_beam as gk
from gk_beam.sketches.sampling import all_points, candidates
from gk_beam.sketches.settings import Settings
from tests.sketches.calibration import assert_calibrated
from tests.support import assert_close, cloud, estimates, holds, sketch_of, truth


def test_too_many_pairs_for_exact_go_to_the_candidates(monkeypatch):
    monkeypatch.setattr(all_points, "ALL_PAIRS_SECONDS", 1e-6)
    points, expected = cloud(3000, 30, 0.4)
    report = sketch_of(points, epsilon=0.15, delta=0.001).report()
    assert report.diversity_index.method == "candidates"
    assert_close(report, expected, 0.04)


def test_candidates_cope_with_zipf_duplicates(rng):
    distinct, copies = cloud(1000, 30, 0.6)[0], np.maximum(1, 400 // np.arange(1, 1001))
    expected, points = truth(distinct, weights=copies), rng.permutation(np.repeat(distinct, copies, axis=0))
    settings = Settings(1.0, epsilon=0.08)
    runs = [candidates.estimate_in_memory(points, np.ones(len(points)), settings, (-1, 1, 2)).totals for _ in range(40)]
    for order in estimates(gk.exact([], 1.0)):
        assert sum(holds(totals[order], expected[order]) for totals in runs) >= 33
        assert np.sqrt(np.mean([(totals[order].value / expected[order] - 1) ** 2 for totals in runs])) < 0.04


def test_candidates_are_unbiased_and_their_intervals_hold():
    points, expected = cloud(1000, 30, 0.3)
    settings = Settings(1.0, epsilon=0.12)
    runs = [candidates.estimate_in_memory(points, np.ones(1000), settings, (-1, 1, 2)).totals for _ in range(200)]
    for order in (-1, 1, 2):
        assert_calibrated([totals[order] for totals in runs], expected[order], bias=0.01)


def test_every_batch_is_sampled_and_measured(monkeypatch):
    monkeypatch.setattr(candidates, "BATCH_VALUES", 30 * 250)
    points, expected = cloud(1000, 30, 0.3)
    found = candidates.estimate_in_memory(points, np.ones(1000), Settings(1.0, epsilon=0.05), (-1, 1, 2)).totals
    for order, estimate in found.items():  # there is room for every point as a candidate
        assert estimate.value == pytest.approx(expected[order], rel=1e-4)
