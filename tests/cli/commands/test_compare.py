import csv
import itertools
import json

import numpy as np
import pytest
from matplotlib.image import imread

from gk_beam.transforms.read_points import SplitReader
from tests.cli.running import failure, parquet, run, run_json
from tests.support import assert_compares, clumps, compared, peaks, towns, truth

OLD, NEW = (towns(np.random.default_rng(seed), 400, number=6) + seed for seed in range(2))
KEYS = np.array(["a", "b", "c", "d"]).repeat(200)  # the old points have the first two


@pytest.fixture
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    parquet("old.parquet", x=OLD[:, 0], y=OLD[:, 1], k=KEYS[:400])
    parquet("new.parquet", y=[*NEW[:, 1], None], x=[*NEW[:, 0], 0], k=[*KEYS[200:600], "b"])


def test_files_and_sketches_give_one_answer(files):
    flags = ["--sigma", "1,2", "--seed", 5, "--scale", "1,2", "--columns", "x,y"]
    for name in ("old", "new"):
        assert run("stats", f"{name}.parquet", *flags, "--save", f"{name}.gks").status == 0
    for arguments in (
        ["old.parquet", "new.parquet", *flags[:-2]],  # whose columns line up by name
        ["old.gks", "new.parquet", *flags[-2:]],
        ["old.parquet", "new.gks"],
        ["old.gks", "new.gks"],
    ):
        records, _ = run_json("compare", *arguments)
        assert [(r["sigma"], r["n_a"], r["n_b"]) for r in records] == [(1, 400, 400), (2, 400, 400)]
        for record in records:
            assert_compares(record, compared(OLD / [1, 2], NEW / [1, 2], record["sigma"]), 1e-9)
    (record,), _ = run_json("stats", "new.parquet", "--baseline", "old.gks", "--sigma", 2, "--columns", "x,y")
    assert_compares(record["baseline"], compared(OLD / [1, 2], NEW / [1, 2], 2), 1e-9)


def test_keys_and_rejected_rows(files):
    flags = ["--sigma", 1, "--key", "k"]
    records, err = run_json(
        "compare", "old.parquet", "new.parquet", *flags, "--rejected", "bad.csv", "--output", "o.csv"
    )
    assert [(r["key"], r["n_a"], r["n_b"]) for r in records] == [("a", 200, 0), ("b", 200, 200), ("c", 0, 200)]
    assert_compares(records[1], compared(OLD[200:], NEW[:200]), 1e-9)
    assert records[2]["only_b"]["value"] == pytest.approx(truth(NEW[200:])[-1])
    assert "skipped 1 of 801 rows" in err
    with open("bad.csv") as bad, open("o.csv") as out:
        assert [(row["file"], row["row"]) for row in csv.DictReader(bad)] == [("new.parquet", "400")]
        assert [float(row["mmd_upper"]) for row in csv.DictReader(out)] == [r["mmd"]["upper"] for r in records]

    run("stats", "old.parquet", "--sigma", 1, "--save", "all.gks")
    records, _ = run_json("compare", "all.gks", "new.parquet", "--key", "k", "--columns", "x,y")
    assert [(r["key"], r["n_a"]) for r in records] == [("b", 400), ("c", 400)]
    rows = run("compare", "old.parquet", "new.parquet", *flags).out.splitlines()[3:6]
    assert [row.split()[-1] for row in rows] == ["-", "yes", "-"]


def test_the_table_says_it_in_words(files):
    out = run("compare", "old.parquet", "new.parquet", "--sigma", 1).out
    (new,) = (line for line in out.splitlines() if "are new in B" in line)
    assert float(new.split()[3]) == pytest.approx(compared(OLD, NEW)["only_b"], rel=1e-3)
    assert "They are spread differently" in out
    assert "No difference" in run("compare", "old.parquet", "old.parquet", "--sigma", 1).out


def test_mistakes(files):
    run("stats", "old.parquet", "--sigma", 1, "--key", "k", "--save", "old.gks")
    run("stats", "old.parquet", "--sigma", 1, "--seed", 2, "--save", "seed.gks")
    parquet("void.parquet", x=[None, 1.0], y=[1.0, None])
    for arguments, message in [
        (["compare", "old.parquet", "new.parquet"], "--sigma is required"),
        (["compare", "old.gks", "seed.gks"], "seed.gks: cannot compare sketches of different seed: 2 and 0"),
        (["compare", "old.gks", "new.parquet", "--columns", "x"], "dimension 2, but new.parquet has dimension 1"),
        (["compare", "old.parquet", "void.parquet", "--sigma", 1], "no usable row in void.parquet"),
        (["stats", "new.parquet", "--baseline", "old.gks"], "not grouped by key"),
        (["stats", "new.parquet", "--baseline", "old.parquet"], "is not a sketch file"),
        (["stats", "new.parquet", "--sigma", 1, "--columns", "x", "--output", "m.geojson"], "two or three dimensions"),
        (["stats", "new.parquet", "--sigma", 1, "--hot-spots", 0], "at least 1"),
        (["stream", "--topic", "projects/p/topics/t", "--output", "m.geojson"], "writes JSON lines"),
    ]:
        assert message in failure(*arguments)


@pytest.fixture
def vectors(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    points = clumps(np.random.default_rng(0), 4500, 8, 0.8)
    a, b = points[:3000], np.vstack([points[2700:], points[:1500] + 9])
    parquet("a.parquet", v=list(a), k=["both"] * 3000)
    parquet("b.parquet", v=[*b, *a], k=["both"] * len(b) + ["new"] * 3000)
    return a, b, ["--sigma", 1, "--key", "k", "--max-bytes", "128KiB"]


@pytest.mark.slow
def test_embeddings_are_read_again_rather_than_bracketed(vectors):
    a, b, flags = vectors
    (both, new), err = run_json("compare", "a.parquet", "b.parquet", *flags, "--delta", 0.001)
    assert "read again" in err
    assert (both["union"]["method"], new["union"]["method"]) == ("candidates", "candidates")
    assert_compares(both, compared(a, b), 0.04)
    assert new["only_b"]["value"] == pytest.approx(truth(a)[-1], rel=0.02)

    run("stats", "a.parquet", *flags[:-2], "--save", "whole.gks")
    (mixed, _), _ = run_json("compare", "whole.gks", "b.parquet", *flags, "--delta", 0.001)
    assert_compares(mixed, compared(a, b), 0.04)
    (both, _), err = run_json("compare", "a.parquet", "b.parquet", *flags, "--one-pass")
    assert (both["union"]["method"], "leave out --one-pass" in err) == ("bracket", True)


def test_files_that_change_between_passes_are_an_error(vectors, monkeypatch):
    read, calls = SplitReader.batches, itertools.count()
    monkeypatch.setattr(SplitReader, "batches", lambda *arguments: [] if next(calls) == 2 else read(*arguments))
    assert "changed between passes" in failure("compare", "a.parquet", "b.parquet", *vectors[2])


def test_hot_spots_in_every_form(files):
    places, heights = peaks(OLD)
    flags = ["--hot-spots", 3, "--save", "old.gks", "--output", "o.csv", "--plot", "map.png"]
    (record,), _ = run_json("stats", "old.parquet", "--sigma", 1, *flags)
    assert np.array([spot["at"] for spot in record["hot_spots"]]) == pytest.approx(places[:3], abs=0.05)
    assert [spot["density"]["value"] for spot in record["hot_spots"]] == pytest.approx(heights[:3], rel=1e-3)
    assert run_json("merge", "old.gks", "--hot-spots", 3)[0] == [record]
    with open("o.csv") as file:
        assert [json.loads(row["hot_spots"]) for row in csv.DictReader(file)] == [record["hot_spots"]]
    x, y = record["hot_spots"][0]["at"]
    assert f"1  {x:.2f}, {y:.2f}" in run("merge", "old.gks", "--hot-spots", 1).out
    red, green, blue = np.moveaxis(imread("map.png")[..., :3], 2, 0)
    assert np.sum((red < 0.1) & (green > 0.7) & (blue > 0.7)) > 3 * 50  # the marks


@pytest.mark.slow
def test_a_map_viewer_gets_longitude_first(tmp_path):
    path = parquet(tmp_path / "p.parquet", lat=[60.0, 60, -30, 5], lon=[10.0, 10, 150, 5], k=["a", "a", "a", "b"])
    outputs = ["--output", tmp_path / "m.geojson", "--plot", tmp_path / "m.svg"]
    assert run("stats", path, "--geo", "lat,lon", "--sigma", "1km", "--key", "k", *outputs).status == 0
    features = json.loads((tmp_path / "m.geojson").read_text())["features"]
    found = [[*f["geometry"]["coordinates"], *map(f["properties"].get, ("key", "rank", "density"))] for f in features]
    assert found == [pytest.approx(row) for row in ([10, 60, "a", 1, 2], [150, -30, "a", 2, 1], [5, 5, "b", 1, 1])]
    assert (tmp_path / "m.svg").read_text().count("longitude") == 2
