import numpy as np
import pytest

import gk_beam as gk
from gk_beam.files.output.sketch_files import write_sketches
from gk_beam.tables.labels import Label
from tests.cli.running import assert_true_to, failure, parquet, run_json

RNG = np.random.default_rng(0)
POINTS = RNG.normal(size=(400, 2)) * 3
KEYS = RNG.choice(np.array(["a", None]), len(POINTS))
DAYS = RNG.integers(0, 4, len(POINTS))


def test_daily_sketches_roll_up_per_key_and_sigma(tmp_path):
    path = parquet(tmp_path / "p.parquet", x=POINTS[:, 0], y=POINTS[:, 1], k=KEYS, t=DAYS * 86400)
    daily = ["--time-column", "t", "--window", "1d", "--save", tmp_path / "days"]
    assert len(run_json("stats", path, "--sigma", "1,2", "--key", "k", *daily)[0]) == 16

    records, _ = run_json("merge", tmp_path / "days", "--window", "2d", "--save", tmp_path / "pairs")
    assert [r["window_end"] for r in records] == ["1970-01-03T00:00:00Z"] * 4 + ["1970-01-05T00:00:00Z"] * 4
    for index, record in enumerate(records):
        assert_true_to(record, POINTS[np.equal(KEYS, record["key"]) & (index // 4 == DAYS // 2)], record["sigma"])

    records, _ = run_json("merge", tmp_path / "pairs")
    assert [(r["key"], r["sigma"]) for r in records] == [("a", 1), ("a", 2), (None, 1), (None, 2)]
    for record in records:
        assert_true_to(record, POINTS[np.equal(KEYS, record["key"])], record["sigma"])


def test_a_lone_sketch_is_the_librarys_own_bytes(tmp_path):
    np.save(tmp_path / "a.npy", np.concatenate([POINTS[:100], [[np.nan, 0]]]))
    run_json("stats", tmp_path / "a.npy", "--sigma", 1, "--save", tmp_path / "a.gks")
    assert gk.DensitySketch.from_bytes((tmp_path / "a.gks").read_bytes()).n == 100
    (tmp_path / "b.gks").write_bytes(stored(POINTS[100:]))
    (record,), _ = run_json("merge", tmp_path / "*.gks")
    assert_true_to(record, POINTS, 1)
    assert record["rejected"] == 1


def stored(points=POINTS[:5], sigma=1, **options):
    sketch = gk.DensitySketch(sigma, **options)
    sketch.update(points)
    return sketch.to_bytes()


@pytest.mark.parametrize(
    ("label", "make", "message"),
    [
        (Label(), lambda: stored(sigma=2), "has sigma 2, but"),
        (Label(), lambda: stored(seed=1), "seed"),
        (Label(), lambda: stored(np.ones((1, 3))), "dimension"),
        (Label(), lambda: stored(geo=True), "geo"),
        (Label(), lambda: stored()[:-1], "second: "),
        (Label(), lambda: b"x,y\n", "not a sketch file"),
        (Label(True, "a"), stored, "saved with --key"),
        (Label(window=(5, 15)), stored, "overlap"),
    ],
)
def test_refusals(tmp_path, label, make, message):
    write_sketches(str(tmp_path / "first"), [(Label(window=(0, 10)), stored())])
    write_sketches(str(tmp_path / "second"), [(label, make())])
    assert message in failure("merge", tmp_path / "first", tmp_path / "second")


def test_keys_from_different_runs_are_reported_alike_or_refused(tmp_path):
    write_sketches(str(tmp_path / "a"), [(Label(True, "a"), stored(max_bytes=1 << 16))])
    write_sketches(str(tmp_path / "b"), [(Label(True, "b"), stored(moments=(3,)))])
    one, other = run_json("merge", tmp_path)[0]
    assert {"m2", "m3"} < set(one)
    assert one | {"key": "b"} == other
    write_sketches(str(tmp_path / "c"), [(Label(True, "c"), stored(geo=True))])
    assert "geo" in failure("merge", tmp_path)
