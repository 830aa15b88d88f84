import numpy as np
import pytest

from gk_beam.kernels import threads
from gk_beam.kernels.pairs import many_sigmas
from gk_beam.sketches.groups import many_reports
from gk_beam.sketches.sketch import unwrap
from tests.support import assert_close, clumps, sketch_of, truth


@pytest.fixture
def shared(monkeypatch):
    """The sets of sigmas that were worked out together."""
    sigma_sets, densities = [], many_sigmas.densities
    monkeypatch.setattr(many_sigmas, "densities", lambda *args: sigma_sets.append(args[2]) or densities(*args))
    return sigma_sets


@pytest.mark.parametrize("count", [100, 1300, 1700])
def test_sigmas_share_their_distances(count, rng, shared):
    """The least sigma is too small for a product, and is worked out alone."""
    points, weights, sigmas = clumps(rng, count, 20, 1.0) + 1000, rng.random(count) + 0.1, [1e-7, 0.05, 1.0, 30.0]
    reports = many_reports.report_each_sigma([unwrap(sketch_of(points, weights, sigma)) for sigma in sigmas])
    assert shared == [sigmas[1:]]
    for sigma, report in zip(sigmas, reports, strict=True):
        assert (report.sigma, report.n) == (sigma, pytest.approx(weights.sum()))
        assert_close(report, truth(points, sigma, weights), 1e-6)


def test_densities_do_not_depend_on_which_thread_finishes_last(monkeypatch, rng):
    """With more threads than pairs of blocks, an empty range starts at the same block as a full one."""

    def map_backwards(pool, work, starts, stops):
        return list(map(work, starts[::-1], stops[::-1]))[::-1]

    monkeypatch.setenv("GK_BEAM_THREADS", "4")
    monkeypatch.setattr(threads.ThreadPoolExecutor, "map", map_backwards)
    points = rng.normal(size=(2 * many_sigmas.BLOCK + 1, 2))
    expected = np.exp(-((points[:, None] - points) ** 2).sum(axis=2) / 2).sum(axis=1)
    assert many_sigmas.densities(points, np.ones(len(points)), [1.0])[0] == pytest.approx(expected, rel=1e-9)


def test_unit_vectors_that_were_rounded_differently_are_not_mixed(rng, shared):
    points, sigmas = clumps(rng, 200, 40, 1.0), [0.4, 0.2, 0.1, 0.04, 0.02, 0.01]
    reports = many_reports.report_each_sigma(
        [unwrap(sketch_of(points, sigma=sigma, normalize=True)) for sigma in sigmas]
    )
    assert shared == [sigmas[:3], sigmas[3:]]
    for sigma, report in zip(sigmas, reports, strict=True):
        assert_close(report, truth(points / np.linalg.norm(points, axis=1, keepdims=True), sigma), 1e-6)
