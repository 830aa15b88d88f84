"""A mistake in the arguments fails the job, a bad row does not, and the options mean the same in every transform."""

import functools

import apache_beam as beam
import pandas as pd
import pyarrow as pa
import pytest
from apache_beam.testing.test_stream import TestStream as Stream
from apache_beam.testing.util import assert_that, equal_to
from apache_beam.transforms import window

import gk_beam as gk
import gk_beam.yaml
from gk_beam.testing import offline_pipeline

pytestmark = pytest.mark.slow

ROW = {"lat": 60.0, "lon": 10.0, "w": 1.0, "city": "Oslo"}
UNNAMED = {"a": 60.0, "b": 10.0}  # the names do not tell which is the latitude
TABLES = {
    "batch": pa.RecordBatch.from_pylist([ROW]),
    "frame": pd.DataFrame([ROW]),
    "mixed frame": pd.DataFrame([ROW, ROW | {"lat": "oops"}]),
}
MISTYPED = [{"key": "cty"}, {"weight": "cty"}, {"columns": ("lat", "cty")}, {"columns": None, "geo": ("lat", "cty")}]
SCORE, THIN = functools.partial(gk.Score, 1.0, rejected=True), functools.partial(gk.Thin, 1.0, rejected=True)


def run(elements, transform):
    with offline_pipeline() as p:
        _ = p | beam.Create([None]) | beam.FlatMap(lambda _: elements) | transform


def summarize(batch):
    key, points = batch
    return key, points.coords.tolist(), points.rejected


@pytest.mark.parametrize("make", [gk.ToPoints, SCORE, THIN])
@pytest.mark.parametrize(
    ("options", "cause"),
    [({"key": ("k", "k")}, "column twice"), ({"weight": 3}, "one column"), ({"geo": "false"}, "not the text")],
)
def test_an_option_of_the_wrong_type_is_refused_at_once(make, options, cause):
    with pytest.raises(ValueError, match=cause):
        make(**options)


@pytest.mark.parametrize("make", [gk.ToPoints, gk.Score, gk.Thin, gk.yaml.DensityStats, gk.yaml.Score, gk.yaml.Thin])
def test_a_mistyped_option_names_the_public_class(make):
    with pytest.raises(TypeError, match=rf"^{make.__name__}.__init__.*'colums'"):
        make(sigma=1.0, colums="x")


@pytest.mark.parametrize("options", MISTYPED, ids=str)
@pytest.mark.parametrize("table", TABLES)
def test_a_name_that_a_table_lacks_fails_the_job(table, options):
    with pytest.raises(Exception, match=r"no column 'cty' \(did you mean 'city'"):
        run([TABLES[table]], gk.ToPoints(**{"columns": ("lat", "lon")} | options))


@pytest.mark.parametrize("options", MISTYPED, ids=str)
def test_a_name_that_no_dict_has_fails_bounded_input(options):
    with pytest.raises(Exception, match="no row has a field 'cty'; one has lat, lon, w, city"):
        run([ROW], gk.ToPoints(**{"columns": ("lat", "lon")} | options))


@pytest.mark.parametrize(("make", "element"), [(SCORE, ROW), (THIN, TABLES["batch"])])
def test_a_mistyped_key_fails_score_and_thin(make, element):
    with pytest.raises(Exception, match="no row has a field 'cty'"):
        run([element], make(columns=("lat", "lon"), key="cty"))


@pytest.mark.parametrize(
    ("element", "options", "cause"),
    [
        (ROW, {}, "need their coordinates named"),
        (UNNAMED, {"geo": True}, r'geo=\("lat", "lon"\)'),
        (pa.RecordBatch.from_pylist([UNNAMED]), {"geo": True}, r'geo=\("lat", "lon"\)'),
        (pa.table({"a": [[1.0, 2.0]], "b": [[1.0, 2.0]]}), {}, "several columns of vectors"),
        (pa.table({"at": [{"x": 1.0}]}), {"columns": "at.z"}, "no column 'at.z'"),
    ],
)
def test_coordinates_that_can_be_found_in_no_row_fail_bounded_input(element, options, cause):
    with pytest.raises(Exception, match=cause):
        run([element], gk.ToPoints(**options))


def test_one_row_with_the_field_is_enough_in_any_batch_and_window():
    """The first 256 rows are a batch of their own, and the row with a key is not among those that give the schema."""
    rows = [{"other": 1}] * 300 + [{"at": {"x": 1}, "city": "Oslo"}]
    with offline_pipeline() as p:
        stamped = p | beam.Create([None]) | beam.FlatMap(lambda _: map(window.TimestampedValue, rows, range(301)))
        points, rejected = stamped | beam.WindowInto(window.FixedWindows(100)) | gk.ToPoints(columns="at.x", key="city")
        usable = points | beam.Filter(lambda batch: len(batch[1])) | beam.Map(summarize)
        assert_that(usable, equal_to([("Oslo", [[1]], 0)]))
        assert_that(rejected | beam.Map(lambda row: row.element), equal_to(rows[:300]), label="Rejected")


def test_unbounded_dicts_only_draw_a_warning(caplog):
    with offline_pipeline(streaming=True) as p:
        rows = p | Stream().add_elements([ROW]).advance_watermark_to_infinity()
        points, _ = rows | gk.ToPoints(columns="lat", key="district")
        assert_that(points | beam.Map(summarize), equal_to([(None, [[60]], 0)]))
    assert "no row has a field 'district'" in caplog.text


@pytest.mark.parametrize("make", [gk.ToPoints, SCORE, THIN])
def test_geo_alone_is_refused_where_a_schema_has_only_scalars(make):
    with pytest.raises(ValueError, match=r'geo=\("lat", "lon"\)'):
        _ = offline_pipeline() | beam.Create([beam.Row(**UNNAMED)]) | make(geo=True)


def test_geo_alone_takes_geometry_that_is_in_degrees():
    feature = {"type": "Feature", "properties": {"k": "a"}, "geometry": {"type": "Point", "coordinates": [10, 60]}}
    with offline_pipeline() as p:
        points, _ = p | beam.Create([feature]) | gk.ToPoints(geo=True, key="k")
        assert_that(points | beam.Map(summarize), equal_to([("a", [[60, 10]], 0)]))


def test_geo_with_columns_is_the_same_as_naming_them_in_geo():
    """The two places are 0.0004 degrees of latitude, or 44.478 m, apart."""
    options = {"geo": True, "columns": ["lat", "lon"]}
    with offline_pipeline() as p:
        rows = p | beam.Create([beam.Row(lon=10.0, lat=60.0), beam.Row(lon=10.0, lat=60.0004)])
        pairs = p | "Pairs" >> beam.Create([([[60, 10], [60.0004, 10]], pa.table({"id": [0, 1]}))])
        densities = {
            "ToPoints": (rows | gk.ToPoints(**options)).points
            | gk.DensityStats.Globally(44.478, geo=True)
            | beam.Map(lambda report: report.m1.value / 2),
            "Yaml": (rows | "Yaml" >> gk.yaml.DensityStats(sigma=44.478, **options))["output"]
            | beam.Map(lambda row: row.m1 / 2),
            "Rows": rows
            | gk.Score(44.478, **options)
            | beam.Map(lambda row: row.density)
            | beam.combiners.Mean.Globally(),
            "Tables": pairs | "OfPairs" >> gk.Score(44.478, geo=True) | beam.Map(lambda t: t["density"][0].as_py()),
        }
        for name, density in densities.items():
            assert_that(
                density | f"Round{name}" >> beam.Map(lambda value: round(value, 2)),
                equal_to([1.61]),
                label=f"Check{name}",
            )
