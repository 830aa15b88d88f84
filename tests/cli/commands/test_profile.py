import numpy as np
import pytest

from gk_beam.files.dataset import open_dataset
from gk_beam.files.reader import lenient_settings
from gk_beam.jobs import sigma_range
from gk_beam.tables.selection import Selection
from tests.cli.running import assert_true_to, failure, run_json
from tests.support import densities

RNG = np.random.default_rng(0)
CLUSTERS = np.repeat([[0, 0], [100, 0], [0, 100], [100, 100], [250, 50]], 60, axis=0) + RNG.normal(size=(300, 2))


def test_the_plateau_is_the_number_of_clusters(tmp_path):
    np.save(tmp_path / "a.npy", CLUSTERS)
    records, err = run_json("profile", tmp_path / "a.npy", "--steps", 8, "--plot", tmp_path / "a.svg")
    assert len(records) == 8
    for record in records:
        assert_true_to(record, CLUSTERS, record["sigma"])
    assert "about 5 natural clusters" in err
    assert "levels off: about 5 clusters" in (tmp_path / "a.svg").read_text()


@pytest.mark.parametrize("unit", [1e-200, 1e-6, 1e6, 1e200])
def test_the_range_runs_from_all_distinct_to_all_alike_in_any_unit(tmp_path, unit):
    np.save(tmp_path / "a.npy", np.concatenate([CLUSTERS, CLUSTERS]) * unit)
    sigmas = sigma_range.choose_sigmas(
        open_dataset([str(tmp_path / "a.npy")], Selection()), lenient_settings(geo=False), 16
    )
    finest, coarsest = ((1 / densities(CLUSTERS, sigma / unit)).sum() for sigma in (sigmas[0], sigmas[-1]))
    assert finest > 0.9 * len(CLUSTERS)
    assert coarsest < 1.5


def test_evenly_spread_points_have_no_plateau():
    points, sigmas = RNG.uniform(size=(400, 2)), np.geomspace(1e-3, 10, 16)
    assert sigma_range.find_plateau(sigmas, [(1 / densities(points, sigma)).sum() for sigma in sigmas]) is None


def test_one_point_suggests_no_range(tmp_path):
    np.save(tmp_path / "a.npy", np.ones((9, 2)))
    assert "all one point" in failure("profile", tmp_path / "a.npy")
