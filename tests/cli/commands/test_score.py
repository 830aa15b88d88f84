import numpy as np
import pyarrow.parquet as pq
import pytest

from gk_beam.files.output import score_files
from gk_beam.jobs import batch
from tests.cli.running import failure, parquet, run
from tests.support import densities

RNG = np.random.default_rng(0)


def test_every_accepted_row_comes_once_and_in_order(tmp_path, monkeypatch):
    monkeypatch.setattr(batch, "_LEAST_SPLIT_BYTES", 1000)
    monkeypatch.setattr(score_files, "_RUN_ROWS", 128)
    points = RNG.normal(size=(500, 2)) * 10
    lines = [f"{x},{y}" for x, y in points[:400].tolist()]
    (tmp_path / "a.csv").write_text("\n".join(["x,y", *lines[:7], "bad", *lines[7:]]))
    parquet(tmp_path / "b.parquet", y=points[400:, 1], x=points[400:, 0])
    files = [str(tmp_path / "a.csv"), str(tmp_path / "b.parquet")]
    done = run("score", *files, "--sigma", 1, "--output", tmp_path / "s.parquet", "--direct_num_workers=3")
    assert done.status == 0, done.err
    scores = pq.read_table(tmp_path / "s.parquet").to_pydict()
    assert list(scores) == ["file", "row", "density", "weight", "method"]
    assert scores["file"] == [files[0]] * 400 + [files[1]] * 100
    assert scores["row"] == [*range(7), *range(8, 401), *range(100)]
    assert scores["density"] == pytest.approx(densities(points, 1), rel=0.01)
    assert sum(scores["weight"]) == pytest.approx((1 / densities(points, 1)).sum(), rel=0.005)


def test_ids_keep_their_types(tmp_path):
    vectors, weights = RNG.normal(size=(50, 12)), RNG.uniform(1, 2, 50)
    path = parquet(tmp_path / "v.parquet", id=np.arange(50) + 2**60, weight=weights, v=vectors.tolist())
    options = ["--weight", "weight", "--id", "id,weight", "--output", tmp_path / "s.parquet"]
    done = run("score", path, "--sigma", 2, *options)
    assert done.status == 0, done.err
    scores = pq.read_table(tmp_path / "s.parquet").to_pydict()
    assert (scores["id"], scores["input_weight"]) == (list(range(2**60, 2**60 + 50)), weights.tolist())
    assert scores["weight"] == pytest.approx(weights / densities(vectors, 2, weights), rel=1e-5)


def test_sampled_scores_are_warned_of(tmp_path):
    np.save(tmp_path / "v.npy", RNG.normal(size=(1000, 16)))
    done = run("score", tmp_path / "v.npy", "--sigma", 4, "--max-bytes", "32KiB", "--output", tmp_path / "s.parquet")
    assert (done.status, "estimates from a sample" in done.err) == (0, True)


def test_no_usable_row_writes_nothing(tmp_path):
    np.save(tmp_path / "v.npy", np.full((3, 2), np.nan))
    assert "no usable row" in failure("score", tmp_path / "v.npy", "--sigma", 1, "--output", tmp_path / "s.parquet")
    assert not (tmp_path / "s.parquet").exists()
