"""Saved sketches remember their columns and coordinate system, and other input is lined up with those or refused."""

import json
import struct

import apache_beam as beam
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from apache_beam.testing.util import assert_that, equal_to

import gk_beam as gk
from tests.cli.running import assert_true_to, failure, parquet, run, run_json

pytestmark = pytest.mark.slow

POINTS = np.random.default_rng(0).normal(size=(40, 2)) * [3, 1] + [10, 50]
X, Y = POINTS.T


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def save(name, *flags, **columns):
    """Saves NAME.gks from NAME.parquet, which is written first if there are columns for it."""
    if columns:
        parquet(f"{name}.parquet", **columns)
    result = run("stats", f"{name}.parquet", "--sigma", 1, "--one-pass", "--save", f"{name}.gks", *flags)
    assert result.status == 0, result.err
    return f"{name}.gks"


def opened(path):
    with open(path, "rb") as file:
        return gk.DensitySketch.from_bytes(file.read())


def geoparquet(path, crs, name="geometry"):
    wkb = [struct.pack("<BIdd", 1, 1, *point) for point in POINTS]
    geo = {"primary_column": name, "columns": {name: {"encoding": "WKB", "crs": crs}}}
    pq.write_table(pa.table({name: wkb}).replace_schema_metadata({"geo": json.dumps(geo)}), path)
    return path


def assert_same_sets(*argv):
    (record,), err = run_json(*argv, "--one-pass")
    record = record.get("baseline", record)
    assert (record["similarity"]["value"], record["mmd"]["value"]) == pytest.approx((1, 0), abs=1e-4)
    return err


def test_point_files_are_lined_up_by_the_saved_names():
    saved = save("a", "--scale", "3,1", x=X, y=Y)
    other = parquet("b.parquet", id=np.arange(40), Y=Y, X=X, vector=POINTS[:, ::-1].tolist())
    assert "using X, Y, as a.gks does" in assert_same_sets("compare", saved, other)
    assert_same_sets("compare", other, saved, "--scale", "3,1")
    assert_same_sets("stats", other, "--baseline", saved, "--save", "b.gks")
    assert opened("b.gks").columns == ("X", "Y")
    assert_same_sets("compare", saved, "b.gks")


def test_exact_names_come_before_loose_ones():
    assert_same_sets("compare", save("a", _id=X, id=Y), parquet("b.parquet", id=Y, _id=X))


def test_other_columns_are_refused_unless_the_user_names_them():
    saved, other = save("a", "--columns", "x,y", x=X, y=Y), parquet("b.parquet", north=Y, east=X)
    assert "columns x, y, but b.parquet has north, east; give --columns" in failure("compare", saved, other)
    assert_same_sets("compare", saved, other, "--columns", "east,north")
    swapped = parquet("c.parquet", x=Y, y=X)
    assert "another order: y, x" in failure("stats", swapped, "--baseline", saved, "--columns", "y,x")
    assert_same_sets("stats", swapped, "--baseline", saved, "--columns", "2,1")


def test_whole_points_and_unnamed_columns_go_by_position():
    np.save("plain.npy", POINTS)
    by_columns, by_vector = save("a", x=X, y=Y), save("v", embedding=POINTS.tolist())
    renamed = parquet("renamed.parquet", vector=POINTS.tolist())
    for pair in [(by_columns, "plain.npy"), (by_columns, renamed), (by_vector, renamed), (by_vector, "a.parquet")]:
        assert_same_sets("compare", *pair)
    assert_same_sets("compare", by_vector, parquet("two.parquet", other=(-POINTS).tolist(), embedding=POINTS.tolist()))
    assert run("stats", "plain.npy", "--sigma", 1, "--save", "plain.gks").status == 0
    with open("plain.gks", "rb") as file:
        assert file.read(10) == b"GKSKETCH\1\0"
    assert_same_sets("compare", "plain.gks", parquet("any.parquet", p=X, q=Y))
    (record,), err = run_json("merge", "plain.gks", by_vector, by_columns, "--save", "all.gks")
    assert_true_to(record, np.tile(POINTS, (3, 1)), 1)
    assert (opened("all.gks").columns, "warning" in err) == (("x", "y"), False)


def test_names_that_are_numbers_are_not_taken_for_positions():
    saved = save("a", **{"2": X, "1": Y})
    np.save("plain.npy", POINTS)
    assert_same_sets("compare", saved, "plain.npy")
    assert "give --columns" in failure("compare", saved, parquet("b.parquet", p=X, q=Y))


def test_latitude_and_longitude_may_have_any_names():
    saved = save("a", "--geo", "lat,lon", lat=Y, lon=X)
    assert_same_sets("compare", saved, parquet("b.parquet", lon=X, lat=Y))
    assert_same_sets("compare", saved, geoparquet("g.parquet", "EPSG:4326"))
    other = save("c", "--geo", "latitude,longitude", latitude=Y, longitude=X)
    assert_same_sets("compare", saved, "c.parquet", "--geo", "latitude,longitude")
    assert "warning" not in run_json("merge", saved, other, save("g"))[1]


def test_saved_sketches_in_another_order_are_refused():
    a, b = save("a", x=X, y=Y), save("b", y=Y, x=X)
    for command in ("merge", "compare"):
        error = failure(command, a, b)
        assert all(part in error for part in (a, b, "(x, y)", "(y, x)"))
    with pytest.raises(ValueError, match="different orders"):
        gk.Compare.Globally(1.0, a=a, b=opened(b))
    with pytest.raises(ValueError, match="different orders"):
        gk.DensityStats.PerKey(1.0, baseline={"p": opened(a), "q": opened(b)})
    with pytest.raises(Exception, match="different orders"), beam.Pipeline("FnApiRunner") as pipeline:
        _ = pipeline | beam.Create([opened(a), opened(b)]) | gk.MergeSketches.Globally()


def test_saved_sketches_of_other_columns_merge_only_if_those_were_chosen():
    a, b = save("a", x=X, y=Y), save("b", east=X, north=Y)
    assert "different columns: (east, north) and (x, y)" in failure("merge", a, b)
    (record,), err = run_json("merge", a, save("b", "--columns", "east,north"))
    assert_true_to(record, np.tile(POINTS, (2, 1)), 1)
    assert "warning: a.gks has the columns x, y, and b.gks has east, north" in err


def test_keyed_sketches_keep_their_names_through_merging():
    saved = save("a", "--key", "k", x=X, y=Y, k=["p", "q"] * 20)
    assert run("merge", saved, "--save", "merged.gks").status == 0
    records, _ = run_json("compare", "merged.gks", parquet("b.parquet", k=["p", "q"] * 20, y=Y, x=X), "--key", "k")
    assert [record["similarity"]["value"] for record in records] == pytest.approx([1, 1])
    larger = gk.DensitySketch(1.0, max_bytes=64 << 20)
    with beam.Pipeline("FnApiRunner") as pipeline:
        merged = pipeline | beam.Create([larger, opened(save("c", x=X, y=Y))]) | gk.MergeSketches.Globally()
        assert_that(merged | beam.Map(lambda sketch: sketch.columns), equal_to([("x", "y")]))


@pytest.mark.parametrize("stats", [gk.DensityStats, gk.MultiPassStats])
def test_a_pipeline_warns_of_files_in_another_order_than_the_baseline(stats):
    saved, points = save("a", x=X, y=Y), beam.Pipeline("FnApiRunner") | gk.ReadPoints(parquet("b.parquet", y=Y, x=X))
    with pytest.warns(UserWarning, match="another order: y, x"):
        _ = points | stats.Globally(1.0, baseline=saved)


def test_coordinate_systems_must_agree():
    geoparquet("a.parquet", "EPSG:32632")
    geoparquet("b.parquet", "EPSG:32633")
    a, b = save("a"), save("b")
    assert opened(a).crs == "EPSG:32632"
    for argv in [
        ("merge", a, b),
        ("compare", a, b),
        ("compare", a, "b.parquet"),
        ("stats", "b.parquet", "--baseline", a),
    ]:
        error = failure(*argv)
        assert "EPSG:32632" in error
        assert "EPSG:32633" in error
    assert "crs" in failure("compare", a, geoparquet("degrees.parquet", "EPSG:4326"))
    assert_same_sets("compare", a, geoparquet("c.parquet", "urn:ogc:def:crs:EPSG::32632", "geom"))
    assert_same_sets("compare", a, parquet("undeclared.parquet", x=X, y=Y), "--sigma", "1m")
    assert_same_sets("compare", a, a, "--sigma", "1m")


def test_one_system_in_two_spellings_merges():
    pyproj = pytest.importorskip("pyproj")
    geoparquet("a.parquet", "EPSG:32632")
    geoparquet("b.parquet", pyproj.CRS(32632).to_wkt("WKT1_ESRI"))
    a, b = save("a"), save("b")
    assert_same_sets("compare", a, b)
    assert_true_to(run_json("merge", a, b)[0][0], np.tile(POINTS, (2, 1)), 1)
