import re

import numpy as np

import gk_beam as gk
from gk_beam.jobs import batch
from gk_beam.profiling import row_sample
from tests.cli.running import assert_true_to, failure, parquet, run_json
from tests.support import paraphrases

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


def test_one_point_suggests_no_range(tmp_path):
    np.save(tmp_path / "a.npy", np.ones((9, 2)))
    assert "all one point" in failure("profile", tmp_path / "a.npy")


def test_the_sample_and_its_examples_do_not_depend_on_the_splits(tmp_path, monkeypatch):
    monkeypatch.setattr(batch, "_MIN_SPLIT_BYTES", 1000)
    monkeypatch.setattr(row_sample, "_MANY_DIMENSIONS_ROWS", 500)
    vectors = paraphrases(600)
    path = parquet(tmp_path / "a.parquet", 100, v=list(vectors), name=[f"n{i}" for i in range(len(vectors))])
    flags = "--normalize", "--steps", 4, "--id", "name", "--direct_num_workers", 2
    records, err = run_json("profile", path, *flags)
    expected = gk.profile(vectors, normalize=True, steps=4)
    assert [record["sigma"] for record in records] == [report.sigma for report in expected.reports]
    assert expected.pairs
    for sigma, (first, second) in expected.pairs.items():
        assert re.search(rf"{sigma} +\d+% +n{first} +n{second}\n", err)
    assert f"try sigma {expected.suggested_sigma} " in err


def test_stats_says_when_the_crowd_decides_the_count(tmp_path):
    np.save(path := tmp_path / "a.npy", paraphrases(600))
    _, err = run_json("stats", path, "--normalize", "--sigma", "0.2,0.5")
    assert re.findall(r"at sigma (\S+) many loosely related rows", err) == ["0.5"]
