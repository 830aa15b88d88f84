"""Keys of several columns, and sketches as a column of a table, through the commands."""

import csv
import json

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import gk_beam as gk
from gk_beam.files.output.sketch_files import are_sketch_files
from gk_beam.files.sketch_set import SketchSet
from tests.cli.running import assert_true_to, failure, parquet, run, run_json
from tests.support import among_keys, assert_compares, compared, densities_at, sketch_of

RNG = np.random.default_rng(0)
POINTS = RNG.normal(size=(600, 2)) * 3
CITIES = RNG.choice(np.array(['a", "b', "é", None]), len(POINTS), p=[0.6, 0.3, 0.1])
DAYS = RNG.integers(0, 4, len(POINTS))
DATES = np.datetime64("1970-01-01") + DAYS
XY = ("--columns", "x,y")


def rows_of(city):
    return np.equal(CITIES, city)


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    folder = tmp_path_factory.mktemp("tables")
    trips = parquet(folder / "trips.parquet", x=POINTS[:, 0], y=POINTS[:, 1], city=CITIES, day=DATES)
    records, _ = run_json("stats", trips, "--sigma", 1, *XY, "--key", "city,day", "--save", folder / "days.parquet")
    return folder, records


@pytest.fixture(autouse=True)
def in_folder(saved, tmp_path, monkeypatch):
    for name in ("trips.parquet", "days.parquet"):
        (tmp_path / name).symlink_to(saved[0] / name)
    monkeypatch.chdir(tmp_path)


def test_a_key_of_several_columns_is_an_object_in_order_of_its_columns(saved):
    keys = [(city, f"1970-01-0{day + 1}") for city in ('a", "b', "é", None) for day in range(4)]
    assert [record["key"] for record in saved[1]] == [{"city": city, "day": day} for city, day in keys]
    for record, (city, day) in zip(saved[1], keys, strict=True):
        assert_true_to(record, POINTS[rows_of(city) & (np.datetime64(day) == DATES)], 1)


def test_every_saved_form_reads_as_one_table():
    assert run("merge", "days.parquet", "--save", "days.gks", "--output", "out.csv").status == 0
    tables = [pq.read_table("days.parquet"), gk.read_sketches("days.parquet"), gk.read_sketches("days.gks")]
    assert tables[0].schema == pa.schema(
        {"city": pa.string(), "day": pa.string(), "sigma": pa.float64(), "sketch": pa.binary()}
    )
    assert len({str(table.sort_by([("city", "ascending"), ("day", "ascending")]).to_pylist()) for table in tables}) == 1
    with open("out.csv", newline="") as file:
        first = next(csv.DictReader(file))
    assert list(first.items())[:3] == [
        ("city", 'a", "b'),
        ("day", "1970-01-01"),
        ("n", str(sum(rows_of('a", "b') & (DAYS == 0)))),
    ]


@pytest.mark.parametrize("output", ["out.csv", "out.parquet", "out.jsonl"])
def test_results_in_columns_are_written_as_those_made_one_by_one(output, monkeypatch):
    flags = ("merge", "days.parquet", "--time-column", "day", "--window", "2d", "--output")
    run(*flags, f"columns-{output}")
    monkeypatch.setattr("gk_beam.sketches.groups.many_reports.SmallGroupReports.are_within", lambda *_: False)
    run(*flags, output)
    with open(output, "rb") as one, open(f"columns-{output}", "rb") as other:
        assert one.read() == other.read()


@pytest.mark.parametrize("runner", [(), pytest.param(("--runner", "FnApiRunner"), marks=pytest.mark.slow)])
def test_rolling_up(runner):
    (total,), _ = run_json("merge", "days.parquet", "--total", *runner)
    assert "key" not in total
    assert_true_to(total, POINTS, 1)
    rolling = ("--time-column", "day", "--window", "3d", "--slide", "1d", "--save", "rolling.parquet")
    records, _ = run_json("merge", "days.parquet", "--key", "City", *rolling, *runner)
    assert len(records) == len(pq.read_table("rolling.parquet")) == 3 * 6
    for record in records:
        start, end = (np.datetime64(record[bound][:10]) for bound in ("window_start", "window_end"))
        assert end - start == 3
        assert_true_to(record, POINTS[rows_of(record["key"]) & (start <= DATES) & (end > DATES)], 1)
    assert "overlap, so points would count twice" in failure("merge", "rolling.parquet", *runner)


def test_daily_windows_roll_into_sliding_ones():
    run("merge", "days.parquet", "--time-column", "day", "--window", "1d", "--save", "daily.parquet")
    by_time, _ = run_json("merge", "days.parquet", "--time-column", "day", "--window", "2d", "--slide", "1d")
    assert run_json("merge", "daily.parquet", "--key", "city", "--window", "2d", "--slide", "1d")[0] == by_time
    assert "use a multiple of its length" in failure("merge", "daily.parquet", "--window", "2d", "--slide", "12h")


def test_tables_that_other_programs_wrote():
    frame = pd.read_parquet("days.parquet").rename(columns={"sketch": "SKETCH"}).drop(columns="sigma")
    frame = frame[frame.day != "1970-01-02"].assign(day=lambda f: pd.to_datetime(f.day).dt.date)
    frame.iloc[::-1].to_parquet("filtered.parquet", index=True)
    frame[["SKETCH", "day", "city"]].to_parquet("reordered.parquet", row_group_size=2)
    frame.to_parquet("parts", partition_cols=["city"], index=False)
    for paths, copies in ((["filtered.parquet"], 1), (["filtered.parquet", "reordered.parquet"], 2), (["parts"], 1)):
        records, _ = run_json("merge", *paths)
        assert len(records) == 9
        for record in records:
            rows = rows_of(record["key"]["city"]) & (np.datetime64(record["key"]["day"]) == DATES)
            assert_true_to(record, np.tile(POINTS[rows], (copies, 1)), 1)


def stored(**options):
    return sketch_of(POINTS[:5], **options).to_bytes()


@pytest.mark.parametrize(
    ("third", "message"),
    [
        (lambda: stored(sigma=2), " has sigma 2, but row 0 of"),
        (lambda: stored(seed=2), ": cannot merge sketches of different seed"),
        (lambda: stored()[:-9] + b"\0" * 9, ": the stored sketch is damaged"),
        (lambda: b"a picture", ": these bytes are not a gk_beam sketch"),
        (lambda: sketch_of([1, 2, 3]).to_bytes(), ": cannot merge sketches of different dimension"),
    ],
)
def test_a_bad_sketch_is_named_by_its_row(third, message):
    parquet("bad.parquet", 2, k=[1, 2, 3], sketch=[stored(), stored(), third()])
    assert f"row 2 of bad.parquet (counting from 0){message}" in failure("merge", "bad.parquet", "--total")


def test_other_mistakes():
    parquet("numbers.parquet", sketch=[1, 2])
    parquet("nulls.parquet", sketch=pa.array([None], pa.binary()))
    parquet("uneven.parquet", sketch=[stored(), stored(sigma=2), stored()])
    parquet("digits.parquet", day=[20240101], sketch=[stored()])
    for arguments, message in [
        (["numbers.parquet"], "row 0 of numbers.parquet (counting from 0): a stored sketch is bytes, not int"),
        (["nulls.parquet"], "row 0 of nulls.parquet (counting from 0): its sketch is null"),
        (["uneven.parquet"], "row 1 of uneven.parquet (counting from 0) has sigma 2"),
        (["trips.parquet"], "has no column 'sketch'"),
        (["days.parquet", "--key", "town"], "no column 'town'; its columns are city, day"),
        (["days.parquet", "digits.parquet"], "unlike the first sketch's"),
        (["days.parquet", "--window", "7d"], "--time-column"),
        (["digits.parquet", "--window", "7d", "--time-column", "day"], "--time-format"),
    ]:
        assert message in failure("merge", *arguments)


def test_keys_of_one_column_are_paired_only_if_their_names_allow():
    for name in ("city", "store", "key"):
        parquet(f"{name}.parquet", **{name: ["é"]}, sketch=[stored()])
    assert "no column 'city'" in failure("merge", "city.parquet", "store.parquet")
    with pytest.raises(ValueError, match="has a key of store"):
        gk.score(pd.read_parquet("trips.parquet"), against="store.parquet", columns=["x", "y"], key="city")
    for paths in (["key.parquet", "days.parquet"], ["days.parquet", "key.parquet"]):
        records, err = run_json("merge", *paths, "--key", "city")
        assert (records[1]["n"], "taken to be city" in err) == (5 + rows_of("é").sum(), True)


def test_only_a_table_that_was_partitioned_takes_a_key_from_its_folders():
    run("merge", "days.parquet", "--total", "--save", "run=1/all.parquet")
    assert "key" not in run_json("merge", "run=1/all.parquet")[0][0]
    pq.write_to_dataset(pq.read_table("days.parquet"), "parts", partition_cols=["day"])
    assert len(run_json("merge", "parts")[0]) == 12


def test_windows_of_different_keys_may_overlap_unless_they_slide():
    def windows(*ends):
        times = {"window_start": [end - 7 for end in ends[:-1]] + [0], "window_end": ends}
        return parquet("w.parquet", k=["a", "b"], sketch=[stored()] * 2, **times)

    assert run_json("merge", windows(7, 1), "--total")[0][0]["n"] == 10
    assert "overlap" in failure("merge", windows(8, 7), "--total")


def test_points_may_have_a_column_named_sketch():
    frame = pd.DataFrame({"x": [0.0, 9], "sketch": [b"a drawing", b"another"]})
    frame.to_parquet("art.parquet")
    assert not are_sketch_files(["art.parquet"])
    assert gk.score(frame, 1, against=frame, columns="x").nearest.tolist() == [0, 1]


def test_a_tuple_finds_a_baseline_that_was_saved_under_its_json():
    for key in ("[1, 2]", (1, 2), ("1", "2")):
        baseline = SketchSet.of({key: stored()})
        assert baseline.key_for((1, 2)) in baseline.keys()  # noqa: SIM118


def test_a_table_of_sketches_is_never_read_as_points():
    table = gk.read_sketches("days.parquet")
    with pytest.raises(ValueError, match="table of sketches"):
        gk.stats(table, 1)
    assert "table of sketches" in failure("stats", "days.parquet", "--sigma", 1)
    assert gk.compare(table, key="city")["é"].only.value == pytest.approx(among_keys(POINTS, CITIES)["é"]["only"])
    with pytest.raises(ValueError, match="another order"):
        gk.DensitySketch.from_bytes(table["sketch"][0].as_py()).density(pd.DataFrame({"y": [0], "x": [1]}))


def test_a_struct_as_the_key_and_degrees_without_saved_names():
    in_degrees = sketch_of([10, 20], sigma=100, geo=True).to_bytes()
    parquet("struct.parquet", key=[{"a": 1, "sigma": "s"}], sketch=[in_degrees])
    run("merge", "struct.parquet", "--save", "again.parquet")
    assert run_json("merge", "again.parquet")[0][0]["key"] == {"a": "1", "sigma": "s"}
    places = parquet("places.parquet", lon=[20.0], lat=[10.0], a=[1])
    assert run("score", places, "--against", "again.parquet", "--key", "a", "--output", "s.parquet").status == 0
    assert pq.read_table("s.parquet")["density"].to_pylist() == [1]


def test_a_null_sketch_is_skipped_with_a_warning():
    (record,), err = run_json("merge", parquet("some.parquet", sketch=[stored(), None]))
    assert record["n"] == 5
    assert "row 1 of some.parquet" in err


def test_a_key_named_like_a_result_is_renamed_and_a_comma_may_be_in_a_name():
    parquet("odd.parquet", x=[1.0], n=["a"], **{"b,c": ["d"]})
    assert run_json("stats", "odd.parquet", "--sigma", 1, "--key", "b,c")[0][0]["key"] == "d"
    run("merge", parquet("s.parquet", n=["a"], k=["b"], sketch=[stored()]), "--output", "out.parquet")
    assert list(pq.read_table("out.parquet").to_pylist()[0].items())[:3] == [("key_n", "a"), ("k", "b"), ("n", 5)]


def test_a_table_is_merged_by_the_key_of_what_it_is_compared_with():
    new = RNG.normal(size=(20, 2))
    frame = pd.DataFrame({"y": new[:, 1], "x": new[:, 0], "city": ["é"] * 19 + ["unknown"]})
    frame.to_parquet("new.parquet")
    result = run("score", "new.parquet", "--against", "days.parquet", "--key", "city", "--output", "s.parquet")
    assert "no sketch for some keys, such as 'unknown'" in result.err
    scores, expected = pq.read_table("s.parquet"), np.append(densities_at(new[:19], POINTS[rows_of("é")]), 0)
    assert scores.column_names[2:] == ["key", "density", "weight", "method", "density_lower", "density_upper"]
    assert scores["weight"].to_numpy() == pytest.approx(1 / (1 + expected))
    for against in ("days.parquet", gk.read_sketches("days.parquet"), pd.read_parquet("days.parquet")):
        assert gk.score(frame, against=against, key="city").density == pytest.approx(expected)
    found = gk.stats(frame, 1, columns=["x", "y"], key="city", baseline=gk.read_sketches("days.parquet"))["é"]
    assert_compares(found.baseline.to_dict(), compared(POINTS[rows_of("é")], new[:19]), 1e-9)
    assert "a sketch for each key" in failure("score", "new.parquet", "--against", "days.parquet", "--output", "s.csv")
    assert "not sketches" in failure(
        "thin", "new.parquet", "--within", 1, "--against", "days.parquet", "--output", "t.csv"
    )


@pytest.mark.parametrize("source", [("days.parquet",), ("trips.parquet", "--sigma", 1, *XY)])
def test_each_key_against_the_others(source):
    records, _ = run_json("compare", *source, "--key", "city", "--output", "out.parquet")
    expected = among_keys(POINTS, CITIES)
    assert (
        [record["key"] for record in records]
        == pq.read_table("out.parquet")["key"].to_pylist()
        == ['a", "b', "é", None]
    )
    for record in records:
        found = {name: x["value"] if isinstance(x, dict) else x for name, x in record.items() if name in expected["é"]}
        assert found == pytest.approx(expected[record["key"]])


@pytest.mark.slow
def test_keys_past_the_budget_are_read_again():
    points, keys = RNG.uniform(0, 90, (5000, 2)), RNG.choice(3, 5000, p=[0.6, 0.39, 0.01])
    parquet("wide.parquet", x=points[:, 0], y=points[:, 1], k=keys)
    records, err = run_json("compare", "wide.parquet", "--key", "k", "--sigma", 1, "--max-bytes", "32KiB")
    assert "read again" in err
    for record, (_, fields) in zip(records, sorted(among_keys(points, keys).items()), strict=True):
        assert record["only"]["method"] == "candidates"
        assert record["only"]["value"] == pytest.approx(fields["only"], abs=0.05 * fields["total"])


@pytest.mark.slow
@pytest.mark.parametrize("order", [1, -1])
def test_a_side_without_the_key_stands_for_every_key(order):
    parquet("plain.parquet", x=[*POINTS[:50, 0], None], y=POINTS[:51, 1])
    sides = ["trips.parquet", "plain.parquet"][::order]
    records, err = run_json("compare", *sides, "--sigma", 1, *XY, "--key", "city", "--rejected", "bad.jsonl")
    with pytest.warns(UserWarning, match="skipped 1"):
        in_memory = gk.compare(*map(pd.read_parquet, sides), 1, columns=["x", "y"], key="city")
    assert (len(records), len(in_memory), "plain.parquet has no key" in err) == (3, 3, True)
    for record in records:
        expected = compared(*[POINTS[rows_of(record["key"])], POINTS[:50]][::order])
        assert_compares(record, expected, 1e-9)
        assert_compares(in_memory[record["key"]].to_dict(), expected, 1e-9)
    with open("bad.jsonl") as file:
        assert json.load(file)["row"] == 50
    assert "no column 'town'" in failure("compare", *sides, "--sigma", 1, *XY, "--key", "town")


@pytest.mark.slow
def test_the_other_commands_take_a_repeated_key():
    flags = ("trips.parquet", "--sigma", 1, *XY, "--key", "day", "--key", "city")
    groups = [rows_of(city) & (day == DAYS) for city, day in zip(CITIES, DAYS, strict=True)]
    run("score", *flags, "--output", "s.parquet")
    scores = pq.read_table("s.parquet")
    assert (scores["city"].to_pylist(), scores["day"].to_pylist()) == (list(CITIES), list(DATES.astype(str)))
    expected = [densities_at([point], POINTS[rows])[0] for point, rows in zip(POINTS, groups, strict=True)]
    assert scores["density"].to_numpy() == pytest.approx(expected, rel=0.01)
    run("thin", "trips.parquet", "--within", 1000, *flags[3:], "--output", "kept.parquet")
    assert len(pq.read_table("kept.parquet")) == 12
    records, _ = run_json("stats", *flags, "--baseline", "days.parquet")
    assert [record["baseline"]["similarity"]["value"] for record in records] == pytest.approx([1] * 12)
    records, _ = run_json("compare", "days.parquet", *flags)
    assert [record["similarity"]["value"] for record in records] == pytest.approx([1] * 12)
    assert run("merge", "days.parquet", "--plot", "map.png", "--output", "spots.geojson").status == 0
    with open("spots.geojson") as file:
        assert json.load(file)["features"][0]["properties"]["day"] == "1970-01-01"
