"""What the functions make of awkward data, and what they tell their caller."""

import datetime
import io
import pickle
import sys
import threading

import datasets
import geopandas
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from IPython.lib.pretty import pretty

import gk_beam as gk
from tests.support import QUESTIONS, REWORDED, count_triples, truth

PLACES = pd.DataFrame({"lon": [10.0, 10.0, 11.0], "lat": [50.0, 50.0004, 50.0], "name": ["a", 1, None]})  # 44 m apart


@pytest.mark.parametrize(
    ("data", "options"),
    [
        (PLACES, {"geo": True}),
        (PLACES, {"geo": ("lat", "lon")}),
        (PLACES[["lat", "lon"]].to_numpy(), {"geo": True}),
        (PLACES.to_dict("records"), {"geo": True}),
        (
            [{"type": "Point", "coordinates": pair} for pair in PLACES[["lon", "lat"]].to_numpy().tolist()],
            {"geo": True},
        ),
        (geopandas.GeoDataFrame(PLACES, geometry=geopandas.points_from_xy(PLACES.lon, PLACES.lat), crs=4326), {}),
        (geopandas.GeoSeries.from_xy(PLACES.lon, PLACES.lat, crs=4326), {}),
        (geopandas.GeoSeries.from_xy(PLACES.lon, PLACES.lat, crs=4326).to_crs("+proj=utm +zone=32 +units=ft"), {}),
    ],
)
def test_a_length_is_in_metres_whatever_the_coordinates(data, options):
    assert [len(gk.thin(data, within=edge, **options).kept) for edge in ("40m", "0.05km")] == [3, 2]


def test_keys_keep_their_type_and_may_be_missing_or_in_the_index():
    days = [datetime.date(2024, 1, 2), None, datetime.date(2024, 1, 1), datetime.date(2024, 1, 2)]
    frame = pd.DataFrame({"x": [0.0, 1, 2, 9]}, pd.Index(days, name="day"))
    reports = gk.stats(frame, 1.0, key="day")
    assert [(key, report.n) for key, report in reports.items()] == [(days[2], 1), (days[0], 2), (None, 1)]
    assert reports.to_pandas()["n"].tolist() == [1, 2, 1]
    assert list(gk.stats(frame, 1.0, key=pd.Categorical(list("baba")))) == ["a", "b"]
    assert list(gk.stats(frame, 1.0, key=pd.to_timedelta([2, 10, 2, 2], "D"))) == [*pd.to_timedelta([2, 10], "D")]
    assert pickle.loads(pickle.dumps(reports))[None] == reports[None]


def test_kept_rows_are_those_of_the_call_even_if_the_frame_is_then_sorted():
    thinned = gk.thin(frame := pd.DataFrame({"x": [5.0, 0, 0]}), within=1, prefer=[0, 0, 1])
    frame.sort_values("x", inplace=True)
    assert thinned.kept.to_dict() == {"x": {0: 5, 2: 0}}
    thinned = gk.thin(array := np.array([5.0, 0, 0]), within=1)
    array[:] = 1
    assert thinned.kept.tolist() == [5, 0]


RECORDS = [{"x": 1.0, "y": 0.0}, {"x": 1.0, "y": 200.0}, None, {"x": 1.0, "y": 200.0}]
NUMBERS = np.array([[1, 0, 7], [1, 200, 8], [np.nan, 0, 9], [1, 200, 10]])


@pytest.mark.filterwarnings("ignore:skipped 1 of 4")
@pytest.mark.parametrize(
    ("data", "options"),
    [
        *((kind(RECORDS), {}) for kind in (list, pd.Series, pl.Series, pa.array)),
        (pd.Series([0, 200, "n/a", 200]), {}),
        (NUMBERS, {"columns": [0, 1]}),
        (NUMBERS[:, :2].astype(object), {}),
        (pd.DataFrame(NUMBERS), {"columns": [0, 1]}),
        (pd.DataFrame(NUMBERS[:, :2]).astype("Sparse[float]"), {}),
        (datasets.Dataset.from_dict(dict(zip("xyz", NUMBERS.T, strict=True))).with_format("numpy", ["x", "y"]), {}),
    ],
)
def test_awkward_data_gives_its_own_points(data, options):
    np.testing.assert_allclose(gk.score(data, 1.0, **options).density, [1, 2, np.nan, 2], rtol=0.01)


def test_a_column_that_is_given_by_its_values_is_no_coordinate():
    frame = pd.DataFrame({"x": 0.0, "quality": [10, 50, 20]})
    for prefer in ("quality", frame.quality, frame.quality.to_numpy()):
        assert gk.thin(frame, within=1, prefer=prefer).mask.tolist() == [False, True, False]


def test_texts_may_be_a_list_on_either_side():
    frame = pd.DataFrame({"t": REWORDED[:2], "label": 0})
    assert gk.thin(QUESTIONS, text="t", cosine=0.9, against=frame).kept == QUESTIONS[2:]
    assert gk.thin(frame[["t"]], cosine=0.9, against=QUESTIONS[1:]).mask.tolist() == [True, False]


def test_the_other_set_is_lined_up_by_name_or_taken_whole():
    frame = pd.DataFrame({"x": [0.0, 5], "y": [9.0, 1]})
    for against in (frame[["y", "x"]][1:], frame.to_numpy()[1:], pd.Series([[5.0, 1.0]])):
        assert gk.thin(frame, within=1, against=against).mask.tolist() == [True, False]
        assert gk.thin(frame, within=1, columns=("x", "y"), against=against).mask.tolist() == [True, False]
    assert gk.thin(frame, within=1, against=frame[:0]).mask.all()


@pytest.mark.parametrize("kind", [list, np.array, pd.Series, pl.Series, pa.array])
def test_a_column_of_texts_needs_no_name(kind):
    with pytest.warns(UserWarning, match=r"skipped 1 of 8 rows: \w+ is empty \(1, first in row 0") as caught:
        thinned = gk.thin(
            kind([" ", *QUESTIONS, *REWORDED[:2]]), cosine=0.9, model=count_triples, prefer=range(8, 0, -1)
        )
    assert caught[0].filename == __file__
    assert thinned.duplicate_of.tolist() == [-1, -1, -1, -1, -1, -1, 1, 2]
    assert f"{REWORDED[1]}  {QUESTIONS[1]}" in str(thinned)


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        ("train.csv", {}, "commands read files"),
        ([], {}, "the data is empty"),
        ([[0, 0], [np.nan, 0]], {"strict": True}, "cannot use 1 of 2 rows"),
        (pd.DataFrame({"t": QUESTIONS, "u": "a"}), {}, "or texts with text=, from t"),
        (pd.DataFrame({"t": QUESTIONS}), {"columns": "t"}, "text='t' embeds a column of text"),
        (pd.DataFrame({"t": QUESTIONS, "label": range(5)}), {"normalize": True}, "'label' is no vector"),
        (pd.DataFrame({"t": QUESTIONS}), {"text": "tt"}, "did you mean 't'"),
        (PLACES, {"text": "lat"}, "holds double, not text"),
        (PLACES, {"model": count_triples}, "model needs text"),
        (np.eye(3), {"weight": [1, 2]}, "weight= has 2 values, but the data has 3 rows"),
        (np.eye(3), {"weight": [1, 2, 3], "against": np.eye(3)}, "weight= must be the name of a column"),
        (np.eye(3), {"columns": [0, 1], "against": pd.DataFrame(np.eye(3))}, "give against as an array too"),
        (np.eye(3) * 1j, {}, "real numbers"),
        (PLACES, {"geo": True, "against": np.eye(2)}, "which column is the latitude"),
        (PLACES, {"weight": ["lon", "lat", "name"]}, "the name of one column"),
        (PLACES, {"key": PLACES.lon // 10}, "key= is made from lon"),
        (PLACES.name, {"text": "body"}, "has no column 'body'"),
        (QUESTIONS, {"against": PLACES}, "text= must say which column"),
        (datasets.Dataset.from_dict({"x": [1]}).with_transform(dict), {}, "has a transform"),
        (np.eye(3), {"against": np.eye(2)}, "against has points of dimension 2"),
        (np.eye(3), {"key": [1, 2, 3], "against": np.eye(3)}, "key= must be the name of a column"),
        (geopandas.GeoSeries.from_wkt(["MULTIPOINT (0 0, 1 1)"]), {}, "give each point a row"),
    ],
)
def test_a_mistake_gets_one_clear_error(data, options, message):
    with pytest.raises(ValueError, match=message):
        gk.score(data, 1.0, **options)


@pytest.mark.parametrize(
    ("frame", "message"),
    [
        (PLACES, r"geo=\('lat', 'lon'\)"),
        (pd.DataFrame({"id": [1, 2], "x": 0}), "id looks like an id"),
        (pd.DataFrame({"x": [0.5, 2], "label": 0}), "using x, label as the coordinates"),
        (pd.DataFrame({"x": 0.5, "y": [1, 200, "n/a"]}), "but not y, whose numbers are text"),
    ],
)
def test_doubtful_default_columns_get_a_warning(frame, message):
    with pytest.warns(UserWarning, match=message):
        gk.stats(frame, 1.0)


@pytest.mark.filterwarnings("error")
def test_a_sketch_takes_a_column_of_vectors(rng):
    vectors = rng.normal(size=(20, 3))
    series, lists = pd.Series(list(vectors)), vectors.tolist()
    for column in (series, series.to_frame(), pd.Series(lists), pl.Series(lists), pa.chunked_array([lists])):
        (sketch := gk.DensitySketch(1.0)).update(column)
        for report in (sketch.report(), gk.exact(column, 1.0)):
            assert report.diversity_index.value == pytest.approx(truth(vectors)[-1])
    with pytest.raises(ValueError, match="row 1 has no vector"):
        gk.exact(pd.Series([[0, 1], None]), 1.0)


def test_a_notebook_shows_tables_and_figures(rng):
    (sketch := gk.DensitySketch(1.0)).update(points := rng.normal(size=(50, 2)))
    profile = gk.profile(points, steps=3)
    for result, words in (
        (sketch.report(), "50 points in 2 dimensions"),
        (gk.compare(points, points, 1.0), "how many are new in B"),
        (gk.stats(points, 1.0, key=range(50)), "key  sigma"),
        (gk.score(points, 1.0), "50 rows scored"),
        (gk.thin(points, within=1), "the largest groups"),
        (profile, "how many pairs are alike"),
    ):
        assert words in pretty(result) == str(result)
    assert sketch.plot()._repr_png_()[1:4] == profile.plot()._repr_png_()[1:4] == b"PNG"
    assert profile.plot().axes[0].lines[0].get_ydata().tolist() == profile.to_pandas()["diversity_index"].tolist()


def test_a_combine_fns_report_keeps_to_one_line():
    fn = gk.DensityStatsFn(1.0)
    report = fn.extract_output(fn.add_input(fn.create_accumulator(), [0, 0]))
    assert str(report) == repr(report) and "\n" not in str(report)


def test_a_long_call_shows_progress(monkeypatch):
    drawn = threading.Event()

    class Terminal(io.StringIO):
        def isatty(self):
            return True

        def write(self, text):
            if "embedding" in text:
                drawn.set()
            return super().write(text)

    monkeypatch.setattr(sys, "stderr", Terminal())
    monkeypatch.setattr("gk_beam.display.progress.DELAY_SECONDS", 0)
    gk.score(QUESTIONS, 1.0, model=lambda texts: drawn.wait(30) and count_triples(texts))
    assert drawn.is_set()
