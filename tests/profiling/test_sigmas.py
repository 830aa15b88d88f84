import numpy as np
import pytest

import gk_beam as gk
from gk_beam.profiling.sigmas import find_plateau
from tests.support import densities, paraphrases

RNG = np.random.default_rng(0)
CLUSTERS = np.repeat([[0, 0], [100, 0], [0, 100], [100, 100], [250, 50]], 60, axis=0) + RNG.normal(size=(300, 2))


def true_crowd_share(points, sigma):
    likeness = np.exp(-(1 - points @ points.T).astype(float) / sigma**2)
    density, crowd = likeness.sum(axis=1), (likeness * (likeness < 0.25)).sum(axis=1)
    return np.average(crowd / density, weights=1 / density)


@pytest.mark.parametrize("unit", [1e-200, 1e-6, 1e6, 1e200])
def test_the_range_runs_from_all_distinct_to_all_alike_in_any_unit(unit):
    sigmas = [report.sigma for report in gk.profile(np.concatenate([CLUSTERS, CLUSTERS]) * unit).reports]
    finest, coarsest = ((1 / densities(CLUSTERS, sigma / unit)).sum() for sigma in (sigmas[0], sigmas[-1]))
    assert finest > 0.9 * len(CLUSTERS)
    assert coarsest < 1.5


def test_evenly_spread_points_have_no_plateau():
    points, sigmas = RNG.uniform(size=(400, 2)), np.geomspace(1e-3, 10, 16)
    assert find_plateau(sigmas, [(1 / densities(points, sigma)).sum() for sigma in sigmas]) is None


def test_a_profile_of_embeddings_stays_where_duplicates_decide_and_shows_what_each_sigma_means():
    vectors = paraphrases(1500)
    profile = gk.profile(vectors, normalize=True)
    shares = {report.sigma: true_crowd_share(vectors, report.sigma) for report in profile.reports}
    assert 1 <= sum(share > 0.5 for share in shares.values()) <= 3
    assert profile.reports[0].diversity_index.value > 0.9 * len(vectors)
    assert 0.05 < shares[profile.suggested_sigma] < 0.3
    assert len(profile.pairs) >= 14
    for sigma, (first, second) in profile.pairs.items():
        assert np.exp((vectors[first] @ vectors[second] - 1) / sigma**2) == pytest.approx(0.5, abs=0.1)
    assert f"{max(shares)} many loosely related rows" in str(profile)


@pytest.mark.parametrize("clusters", [5, 200])
def test_the_plateau_of_loose_clusters_is_in_range_and_is_suggested(clusters, rng):
    points = rng.normal(size=(clusters, 50)).repeat(2000 // clusters, axis=0) + 0.02 * rng.normal(size=(2000, 50))
    sigma = gk.profile(points).suggested_sigma
    assert (1 / densities(points, sigma)).sum() == pytest.approx(clusters, rel=0.2)


@pytest.mark.filterwarnings("ignore:an interval")
@pytest.mark.parametrize("max_bytes", [1 << 25, 1 << 17])
def test_the_crowd_share_is_near_its_definition_even_from_a_sample(max_bytes):
    vectors, sigmas = paraphrases(3000), [0.2, 0.27, 0.3, 0.33, 0.45]
    counts = gk.profile(vectors, sigmas, max_bytes=max_bytes)._advice.counts
    expected = [true_crowd_share(vectors, sigma) for sigma in sigmas]
    assert [count.crowd_share for count in counts] == pytest.approx(expected, abs=0.08)
    assert expected[0] < 0.1 and expected[-1] > 0.9


@pytest.mark.filterwarnings("error:at sigma", "ignore:an interval")
def test_many_copies_that_the_sample_misses_are_no_crowd(rng):
    points = paraphrases(300).repeat(20, axis=0) + 0.001 * rng.normal(size=(6000, 48))
    assert true_crowd_share(points / np.linalg.norm(points, axis=1, keepdims=True), 0.33) < 0.3
    assert gk.stats(points, 0.33, normalize=True, max_bytes=1 << 16).diversity_index.method == "candidates"


def test_different_texts_with_one_vector_are_one_point():
    texts = [f"{first} {second}" for first in ("red", "blue", "green") for second in ("red", "blue", "green")]
    assert round(gk.profile(texts, steps=2).reports[0].diversity_index.value) == 6
    with pytest.raises(ValueError, match="all one point"):
        gk.profile(["red blue", "blue red"])
