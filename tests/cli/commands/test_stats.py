import json
import math

import numpy as np
import pyarrow.parquet as pq
import pytest

from gk_beam.jobs import batch
from gk_beam.neighbours import cell_shards
from gk_beam.transforms import read_points
from gk_beam.transforms.multipass import stats as multipass_stats
from tests.cli.running import assert_true_to, failure, parquet, run, run_json
from tests.support import cloud, densities, paraphrases, truth

RNG = np.random.default_rng(0)
POINTS = RNG.normal(size=(600, 2)) * 3
KEYS = RNG.choice(np.array(["NA", "b", None]), len(POINTS))
WEIGHTS = RNG.uniform(0, 3, len(POINTS))
HOURS = RNG.integers(0, 48, len(POINTS))


@pytest.fixture
def points(tmp_path):
    times = np.datetime64("2024-01-01T00:00:00") + HOURS * 3600
    return parquet(tmp_path / "p.parquet", 100, x=POINTS[:, 0], y=POINTS[:, 1], k=KEYS, w=WEIGHTS, t=times)


@pytest.fixture
def dirty(tmp_path):
    """Rows 3, 250 and 500 are bad."""
    lines = [f"{x},{y}" for x, y in POINTS.tolist()]
    for row, line in ((3, "1,oops"), (250, "7"), (500, "1e300,0")):
        lines.insert(row, line)
    (tmp_path / "dirty.csv").write_text("\n".join(["x,y", *lines]))
    return tmp_path / "dirty.csv"


def test_keys_weights_and_several_sigmas(points):
    records, err = run_json("stats", points, "--sigma", "2,0.5", "--key", "k", "--weight", "w")
    assert [(r["key"], r["sigma"]) for r in records] == [(key, s) for key in ("NA", "b", None) for s in (0.5, 2)]
    for record in records:
        chosen = np.equal(KEYS, record["key"])
        assert_true_to(record, POINTS[chosen], record["sigma"], WEIGHTS[chosen])
    assert err == "gk-beam: using columns x, y\n"


def test_sliding_windows(points):
    window = ["--time-column", "t", "--window", "1d", "--slide", "12h"]
    records, _ = run_json("stats", points, "--columns", "x,y", "--sigma", 1, *window)
    assert (records[0]["window_start"], records[0]["window_end"]) == ("2023-12-31T12:00:00Z", "2024-01-01T12:00:00Z")
    for record, start in zip(records, range(-12, 48, 12), strict=True):
        assert_true_to(record, POINTS[(start <= HOURS) & (start + 24 > HOURS)], 1)


@pytest.mark.slow
def test_two_processes_account_for_every_row(dirty, tmp_path, monkeypatch):
    monkeypatch.setattr(batch, "_MIN_SPLIT_BYTES", 1000)
    workers = ["--direct_num_workers=2", "--direct_running_mode=multi_processing", f"--temp_location={tmp_path}/tmp"]
    (record,), err = run_json("stats", dirty, "--sigma", 1, "--rejected", tmp_path / "bad.jsonl", *workers)
    assert_true_to(record, POINTS, 1)
    assert record["rejected"] == 3
    assert "skipped 3 of 603 rows" in err
    kept = [json.loads(line) for line in (tmp_path / "bad.jsonl").read_text().splitlines()]
    assert [(row["file"], row["row"]) for row in kept] == [(str(dirty), 3), (str(dirty), 250), (str(dirty), 500)]
    assert [row["data"] for row in kept[:2]] == [{"x": "1", "y": "oops"}, "7"]
    assert "too large" in kept[2]["reason"]
    assert not list((tmp_path / "tmp").iterdir())


def test_strict_stops_at_the_first_bad_row(dirty):
    assert failure("stats", dirty, "--sigma", 1, "--strict").endswith(
        f'row 3 of {dirty} (counting from 0): y is missing or not a finite number: {{"x": "1", "y": "oops"}}'
    )


def test_a_failure_in_a_worker_thread_is_one_line(dirty):
    workers = ["--direct_num_workers=2", "--direct_running_mode=multi_threading"]
    assert "error: row 3 of" in failure("stats", dirty, "--sigma", 1, "--strict", *workers)


def test_an_interrupt_inside_the_pipeline_is_clean(points, tmp_path, monkeypatch):
    def interrupt(_):
        raise KeyboardInterrupt

    monkeypatch.setattr(read_points, "progress_listeners", [interrupt])
    done = run("stats", points, "--columns", "x,y", "--sigma", 1, "--save", tmp_path / "s", "--temp_location", tmp_path)
    assert (done.status, done.err, list(tmp_path.iterdir())) == (130, "gk-beam: interrupted\n", [points])


def test_geographic_points_meet_across_the_antimeridian(tmp_path):
    path = parquet(tmp_path / "g.parquet", lon=[179.999, -179.999, 0], lat=[0, 0, 91])
    (record,), _ = run_json("stats", path, "--geo", "lat,lon", "--sigma", "0.2km")
    assert_true_to(record, [0, 6_371_008.8 * math.radians(0.002)], 200)
    assert record["rejected"] == 1


def test_the_published_example_of_orders(tmp_path):
    path = parquet(tmp_path / "two.parquet", x=[0, math.sqrt(2 * math.log(5))], w=[0.7, 0.3])
    done = run("stats", path, "--sigma", 1, "--weight", "w", "--orders", "0,1,2", "--output", tmp_path / "o.parquet")
    assert (done.status, done.out) == (0, "")
    (row,) = pq.read_table(tmp_path / "o.parquet").to_pylist()
    assert [round(row[f"diversity_{order}"], 2) for order in range(3)] == [1.60, 1.55, 1.51]


def test_scale_and_normalize(tmp_path):
    vectors = np.concatenate([RNG.normal(size=(200, 8)), np.zeros((1, 8))]).astype(np.float16)
    np.save(tmp_path / "v.npy", vectors)
    (record,), err = run_json("stats", tmp_path / "v.npy", "--sigma", 0.5, "--normalize", "--scale", "2,1,1,1,1,1,1,1")
    scaled = vectors[:-1] / np.array([2.0, *[1] * 7])
    assert_true_to(record, scaled / np.linalg.norm(scaled, axis=1, keepdims=True), 0.5)
    assert (record["rejected"], "zero vector" in err) == (1, True)


def test_files_are_read_again_unless_that_is_forbidden(tmp_path):
    rng = np.random.default_rng(1)
    vectors = rng.normal(size=(30, 16))[rng.integers(0, 30, 2000)] + rng.normal(0, 0.15, (2000, 16))
    np.save(tmp_path / "v.npy", vectors)
    command = ["stats", tmp_path / "v.npy", "--sigma", 1, "--max-bytes", "64KiB", "--delta", 1e-4]
    (record,), err = run_json(*command)
    assert (record["diversity_index"]["method"], "read again" in err) == ("candidates", True)
    assert_true_to(record, vectors, 1, tolerance=0.05)

    done = run(*command, "--one-pass", "--orders", 1, "--json")
    record = json.loads(done.out)
    assert (record["diversity_index"]["method"], record["diversity"]["1"]["value"]) == ("codes", None)
    assert "leave out --one-pass" in done.err
    assert f"--max-bytes ({record['max_bytes_needed'] >> 20}MiB should be enough" in done.err
    assert (done.status, "error: a sampled sketch" in done.err) == (1, True)


def test_files_are_read_once_if_codes_reach_epsilon(tmp_path):
    vectors = paraphrases(3000)
    np.save(tmp_path / "v.npy", vectors)
    (record,), err = run_json("stats", tmp_path / "v.npy", "--sigma", 0.2, "--max-bytes", "256KiB", "--epsilon", 0.15)
    assert (record["diversity_index"]["method"], "read again" in err) == ("codes", False)
    assert record["diversity_index"]["value"] == pytest.approx(truth(vectors, 0.2)[-1], rel=0.03)


def test_a_baseline_of_embeddings_gives_counts_and_warns_if_they_are_wide(tmp_path):
    vectors, flags = paraphrases(3000), ["--sigma", 0.2, "--max-bytes", "192KiB", "--one-pass", "--delta", 1e-4]
    np.save(tmp_path / "a.npy", vectors[:2500])
    np.save(tmp_path / "b.npy", vectors[500:])
    run("stats", tmp_path / "a.npy", *flags, "--save", tmp_path / "a.gks")
    (record,), err = run_json("stats", tmp_path / "b.npy", *flags, "--baseline", tmp_path / "a.gks")
    new, expected = record["baseline"]["only_b"], truth(vectors, 0.2)[-1] - truth(vectors[:2500], 0.2)[-1]
    assert (new["method"], "a count against the baseline" in err) == ("codes", True)
    assert new["lower"] < expected < new["upper"]


def test_a_table_has_the_same_columns_whether_or_not_a_result_names_a_budget(tmp_path):
    path = parquet(tmp_path / "v.parquet", v=list(paraphrases(3000)), k=["a"] * 2990 + ["b"] * 10)
    flags = ["--sigma", 0.2, "--key", "k", "--max-bytes", "64KiB", "--one-pass", "--output", tmp_path / "out.csv"]
    records, _ = run_json("stats", path, *flags)
    assert ["max_bytes_needed" in record for record in records] == [True, False]
    assert len({line.count(",") for line in (tmp_path / "out.csv").read_text().splitlines()}) == 1


def test_cells_past_the_budget_go_by_tile_and_give_every_order(tmp_path, monkeypatch):
    monkeypatch.setattr(cell_shards, "SHARD_CELLS", 2000)
    flat, keys = np.random.default_rng(2).random((6005, 2)) * 200, np.arange(6005) // 3000
    path = parquet(tmp_path / "s.parquet", 1000, x=flat[:, 0], y=flat[:, 1], k=keys)
    command = ["stats", path, "--sigma", 1, "--key", "k", "--max-bytes", "32KiB"]
    records, err = run_json(*command, "--orders", 1)
    assert ([record["m2"]["method"] for record in records], "read again" in err) == (["cells", "cells", "exact"], True)
    for key, record in enumerate(records):
        assert_true_to(record, flat[keys == key], 1)
        entropy = -np.mean(np.log(densities(flat[keys == key]) / record["n"]))
        assert record["diversity"]["1"]["value"] == pytest.approx(math.exp(entropy), rel=0.002)

    monkeypatch.setattr(multipass_stats, "MOST_LOCAL_POINTS", 5999)
    records, err = run_json(*command)
    assert records[0]["diversity_index"]["method"] in ("tiles", "candidates")
    assert "can shuffle the cells of 5,999 points, not 6,000" in err
    # Candidates give no further order, so with the rest precise enough there is no reason to read again.
    assert "read again" not in run(*command, "--orders", 1, "--epsilon", 0.99, "--max-bytes", "64KiB").err


def test_a_command_repeats_but_another_file_is_sampled_afresh(tmp_path, real_entropy):
    for name in "ab":
        np.save(tmp_path / f"{name}.npy", cloud(3000, 30, 0.4)[0])
    flags = ["--sigma", 1, "--max-bytes", "64KiB", "--one-pass"]
    a, again, b = (run_json("stats", tmp_path / f"{n}.npy", *flags, "--save", tmp_path / f"{n}.gks")[0] for n in "aab")
    assert a == again != b
    merged, merged_again = (run_json("merge", tmp_path / "a.gks", tmp_path / "b.gks")[0] for _ in range(2))
    assert merged == merged_again


def test_the_table_explains_itself_and_warns_of_a_useless_sigma(points):
    done = run("stats", points, "--columns", "x,y", "--sigma", "1e-6,1e4")
    assert "how many really different points there are" in done.out
    assert [line.split()[:3] for line in done.out.splitlines()[1:3]] == [["1e-06", "600", "600"], ["10000", "600", "1"]]
    assert "at sigma 1e-06 nearly every point is distinct" in done.err
    assert "at sigma 10000 all the points count as the same" in done.err


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--columns", "k"], "no usable row: k is missing or not a finite number (600"),
        (["--columns", "x,z"], "its columns are x, y, k, w, t"),
        (["--sigma", "2km"], "needs --geo"),
        (["--scale", "1,2"], "scale has 2 units"),
        (["--max-bytes", "1KiB"], "the minimum is"),
        (["--runner", "FlinkRunner", "--flink_master", "127.0.0.1:1"], "needs --temp_location"),
        (["--runner", "PrismRunner", "--prism_location", "absent", "--environment_type", "DOCKER"], "--temp_location"),
        (["--output", "p.parquet"], "already an input"),
        (["--save", "."], "is a folder"),
    ],
)
def test_refusals(points, monkeypatch, options, message):
    monkeypatch.chdir(points.parent)
    assert message in failure("stats", points, "--sigma", 1, *options)


def test_normalized_tables_show_the_cosine_at_which_rows_are_half_alike(tmp_path):
    path = parquet(tmp_path / "v.parquet", v=[[1.0, 0], [0, 1]])
    sigma = (0.05 / np.log(2)) ** 0.5
    assert "half alike at cosine 0.950" in run("stats", path, "--normalize", "--sigma", sigma).out
    lines = run("profile", path, "--normalize", "--sigma", f"0.01,{sigma},2").out.splitlines()
    assert [line.split()[1] for line in lines[:4]] == ["cosine", "0.999931", "0.950", "none"]
