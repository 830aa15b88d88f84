"""What a job says of the rows that it read."""

import json

import numpy as np
import pyarrow.parquet as pq
import pytest

from tests.cli.running import assert_true_to, failure, parquet, run, run_json
from tests.files.reading import write

pytestmark = pytest.mark.slow

DAILY = ["--columns", "x", "--sigma", 1, "--time-column", "t", "--window", "1d"]


@pytest.mark.parametrize(
    ("time", "time_format", "day"),
    [
        (2026, "year", "2026-01-01"),
        (46095.5, "excel", "2026-03-14"),
        (20260314, "yyyymmdd", "2026-03-14"),
        ("202603", "%Y%m", "2026-03-01"),
        (260314, "%y%m%d", "2026-03-14"),
        (2026031415, "%Y%m%d%H", "2026-03-14"),
        (202603141559, "%Y%m%d%H%M", "2026-03-14"),
    ],
)
def test_a_date_is_not_taken_for_seconds_and_the_advice_reads_it(tmp_path, time, time_format, day):
    path = write(tmp_path, "a.csv", "x,t\n" + f"1,{time}\n" * 30 + "1,0\n")
    assert f"such as {time}, look more like" in (error := failure("stats", path, *DAILY))
    assert f"--time-format {time_format}," in error
    record = run_json("stats", path, *DAILY, "--time-format", time_format)[0][-1]
    assert (record["window_start"][:10], record["n"]) == (day, 30)


@pytest.mark.parametrize(
    "times", [np.arange(2200), np.arange(0, 60_000, 7), 1_790_000_000 + np.arange(99), np.arange(3)], ids=len
)
def test_real_and_elapsed_seconds_need_no_flag(tmp_path, times):
    (record,), _ = run_json("stats", parquet(tmp_path / "a.parquet", 100, x=times * 0, t=times), *DAILY)
    assert record["n"] == len(times)


def test_many_points_at_the_origin_stay_in_with_a_warning(tmp_path):
    for count in (1, 40):
        path = parquet(tmp_path / "a.parquet", lat=[0] * count + [0, 60], lon=[0] * count + [10, 0])
        (record,), err = run_json("stats", path, "--geo", "lat,lon", "--sigma", 100)
        assert (record["n"], "40 points are at exactly 0,0" in err, "0,0" in err) == (count + 2, count > 1, count > 1)


@pytest.mark.parametrize(
    ("row", "flags", "found", "flag"),
    [
        ("1\toops\t1\t5", ["--columns", "a,b"], "'oops'", "--columns"),
        ("1\t1,234\t1\t5", ["--columns", "a,b"], "'1,234'", "--decimal"),
        ("1\t40.5N\t1\t5", ["--columns", "a,b"], "'40.5N'", "--geo"),
        ("1\t1e300\t1\t5", ["--columns", "a,b"], "1.0, 1e+300", "--sigma"),
        ("407349200\t1\t1\t5", ["--geo", "a,b"], "407349200.0, 1.0", "10,000,000"),
        ("1\t1\t-2\t5", ["--columns", "a,b", "--weight", "w"], "-2.0", "--weight"),
        ("1\t1\t1\tnoon", ["--columns", "a,b", "--time-column", "t", "--window", "1d"], "'noon'", "--time-format"),
        ("1\t1\t1\t5\t6", ["--columns", "a,b"], r"'1\t1\t1\t5\t6'", "--separator"),
    ],
)
def test_a_rejected_row_shows_its_value_and_the_flag_that_helps(tmp_path, row, flags, found, flag):
    path = write(tmp_path, "a.tsv", "a\tb\tw\tt\n" + "1\t1\t1\t5\n" * 300 + row + "\n")
    _, err = run_json("stats", path, "--sigma", 1, *flags, "--rejected", tmp_path / "bad.parquet")
    (kept,) = pq.read_table(tmp_path / "bad.parquet").to_pylist()
    assert (kept["row"], kept["found"], flag in kept["advice"]) == (300, found, True)
    assert f"row 300 of {path}, which has {found}; {kept['advice']}" in err


def test_a_multipoint_is_counted_and_scored_point_by_point(tmp_path):
    rows = ["MULTIPOINT (0 0, 100 0, 0 1)", "LINESTRING (0 0, 1 1)", "POINT (0 0)"]
    path = write(tmp_path, "a.jsonl", "\n".join(json.dumps({"at": at, "w": i + 1}) for i, at in enumerate(rows)))
    (record,), err = run_json("stats", path, "--weight", "w", "--sigma", 1)
    assert_true_to(record, [[0, 0], [100, 0], [0, 1], [0, 0]], 1, np.array([1, 1, 1, 3]))
    assert (record["rejected"], "skipped 1 of 3 rows" in err, "give --geo at" in err) == (1, True, True)
    assert run("score", path, "--weight", "w", "--sigma", 1, "--output", tmp_path / "s.parquet").status == 0
    scores, alike = pq.read_table(tmp_path / "s.parquet").to_pydict(), np.exp(-0.5)
    assert scores["row"] == [0, 0, 0, 2]
    assert scores["density"] == pytest.approx([4 + alike, 1, 1 + 4 * alike, 4 + alike], rel=0.01)
