import collections
import dataclasses
import decimal
import struct
from typing import NamedTuple

import apache_beam as beam
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from apache_beam.testing.test_stream import TestStream as Stream
from apache_beam.testing.util import assert_that, equal_to
from apache_beam.transforms import trigger, window
from apache_beam.transforms.window import IntervalWindow

import gk_beam as gk
from gk_beam.sketches.settings import Settings
from gk_beam.tables.elements import RowValidator
from gk_beam.tables.selection import Selection
from gk_beam.testing import matches_exact, offline_pipeline
from tests.cli.running import parquet, run_json

RNG = np.random.default_rng(0)
POINTS, WEIGHTS = RNG.normal(size=(4, 30, 2)) * 2, RNG.integers(1, 4, (4, 30))
TIMES = (1, 6, 12, 35)


class Fix(NamedTuple):
    id: int
    x: float
    y: float
    w: int
    kind: str


@dataclasses.dataclass
class Measurement:
    id: int
    x: float
    y: float
    w: int
    kind: str


Untyped = collections.namedtuple("Untyped", "x y")


def records(part, kind):
    """With one bad row at the end."""
    rows = zip([*POINTS[part].tolist(), [None, 0.0]], [*WEIGHTS[part].tolist(), 1], strict=True)
    return [{"id": at, "x": x, "y": y, "w": w, "kind": kind} for at, ((x, y), w) in enumerate(rows)]


KINDS = {
    "dict": lambda rows: rows,
    "row": lambda rows: [beam.Row(**row) for row in rows],
    "tuple": lambda rows: [Fix(**row) for row in rows],
    "dataclass": lambda rows: [Measurement(**row) for row in rows],
    "frame": lambda rows: [pd.DataFrame(rows)],
    "table": lambda rows: [pa.concat_tables([pa.Table.from_pylist(rows)[:9], pa.Table.from_pylist(rows)[9:]])],
    "batch": lambda rows: [pa.RecordBatch.from_pylist(rows)],
}


def stamped(part):
    return [window.TimestampedValue(e, TIMES[part]) for kind, make in KINDS.items() for e in make(records(part, kind))]


def expected(start, stop):
    return dict.fromkeys(KINDS, gk.Points(np.vstack(POINTS[start:stop]), WEIGHTS[start:stop].ravel()))


def to_points():
    return gk.ToPoints(columns=("x", "y"), weight="w", key="kind")


def test_each_kind_of_element_gives_the_report_of_a_file(tmp_path):
    path = parquet(tmp_path / "p.parquet", x=POINTS[..., 0].ravel(), y=POINTS[..., 1].ravel(), w=WEIGHTS.ravel())
    (record,), _ = run_json("stats", path, "--sigma", 1, "--weight", "w")

    def as_the_file(pairs):
        assert sorted(kind for kind, _ in pairs) == sorted(KINDS)
        for _, report in pairs:
            assert (report.n, report.rejected) == (record["n"], 4)
            for name in ("diversity_index", "m1", "m2"):
                assert report.to_dict()[name] == pytest.approx(record[name])

    with offline_pipeline() as p:
        points, rejected = p | beam.Create(range(4)) | beam.FlatMap(stamped) | to_points()
        assert_that(points | gk.DensityStats.PerKey(1.0), as_the_file)
        seen = rejected | beam.Map(lambda row: (type(row.element).__name__, row.reason))
        types = ["dict", "Row", "Fix", "Measurement", "dict", "dict", "dict"] * 4
        assert_that(seen, equal_to([(name, "x is missing or not a finite number") for name in types]), label="Rejected")


@pytest.mark.parametrize(
    ("windows", "afterwards", "spans"),
    [
        (window.FixedWindows(10), False, {(0, 10): (0, 2), (10, 20): (2, 3), (30, 40): (3, 4)}),
        (window.FixedWindows(5), True, {(0, 5): (0, 1), (5, 10): (1, 2), (10, 15): (2, 3), (35, 40): (3, 4)}),
        (
            window.SlidingWindows(20, 10),
            False,
            {(-10, 10): (0, 2), (0, 20): (0, 3), (10, 30): (2, 3), (20, 40): (3, 4), (30, 50): (3, 4)},
        ),
        (window.Sessions(8), False, {(1, 20): (0, 3), (35, 43): (3, 4)}),
    ],
)
def test_rows_stay_in_their_windows_even_if_those_come_afterwards(windows, afterwards, spans):
    with offline_pipeline() as p:
        rows = p | beam.Create(range(4), reshuffle=False) | beam.FlatMap(stamped)
        points = (rows if afterwards else rows | beam.WindowInto(windows)) | to_points()
        points = points.points | beam.WindowInto(windows) if afterwards else points.points
        by_window = {IntervalWindow(*bounds): expected(*span) for bounds, span in spans.items()}
        assert_that(
            points | gk.DensityStats.PerKey(1.0), matches_exact(by_window, 1.0, tolerance=1e-9), reify_windows=True
        )


def test_late_rows_correct_their_window():
    stream = Stream().add_elements(stamped(0)).advance_watermark_to(11).add_elements(stamped(2) + stamped(1))
    late = trigger.AfterWatermark(late=trigger.AfterCount(1))
    with offline_pipeline(streaming=True) as p:
        rows = p | stream.advance_watermark_to_infinity()
        rows |= beam.WindowInto(
            window.FixedWindows(10), late, trigger.AccumulationMode.ACCUMULATING, allowed_lateness=99
        )
        reports = (rows | to_points()).points | gk.DensityStats.PerKey(1.0)
        by_window = {IntervalWindow(0, 10): expected(0, 2), IntervalWindow(10, 20): expected(2, 3)}
        assert_that(reports, matches_exact(by_window, 1.0, tolerance=1e-9), reify_windows=True)


def test_a_schema_gives_the_default_columns_and_shows_a_mistyped_one(caplog):
    with offline_pipeline() as p:
        rows = p | beam.Create([Fix(7, 1.0, 2.0, 3, "a")])
        with pytest.raises(ValueError, match="no column 'z'"):
            rows | "Mistyped" >> gk.ToPoints(columns=("x", "z"))
        points, _ = rows | gk.ToPoints(weight="w")
        assert_that(points | beam.Map(lambda batch: batch.coords.tolist()), equal_to([[[7, 1, 2]]]))
    assert "the field 'id' counts as a coordinate" in caplog.text


@pytest.mark.parametrize("make", [pa.table, pd.DataFrame])
def test_tables_whose_columns_differ_in_order_need_them_named(make):
    tables = [make({"x": [0.0], "y": [5.0]}), make({"y": [5.0], "x": [0.0]})]
    with pytest.raises(Exception, match=r"one table has the coordinates .*columns=\.\.\."), offline_pipeline() as p:
        p | beam.Create(tables) | gk.ToPoints()
    with offline_pipeline() as p:
        named, _ = p | beam.Create(tables) | gk.ToPoints(columns=("x", "y"))
        renamed, _ = (
            p | "Others" >> beam.Create([tables[0], make({"a": [0.0], "b": [5.0]})]) | "Default" >> gk.ToPoints()
        )
        points = (named, renamed) | beam.Flatten() | beam.Map(lambda batch: batch.coords.tolist())
        assert_that(points, equal_to([[[0, 5]]] * 4))


def test_a_stream_of_tables_whose_columns_differ_in_order_draws_a_warning(caplog):
    tables = [pa.table({"u": [0.0], "v": [5.0]}), pa.table({"v": [5.0], "u": [0.0]})]
    with offline_pipeline(streaming=True) as p:
        p | Stream().add_elements(tables).advance_watermark_to_infinity() | gk.ToPoints()
    assert "one table has the coordinates" in caplog.text


def validate(elements, validator=None, **selection):
    """Returns the points, and each rejected element's reason by its index."""
    validator = validator or RowValidator(Selection(**selection), Settings(1.0, geo="geo" in selection), None)
    results = list(
        validator.validate_elements(elements) if isinstance(elements, list) else validator.validate_table(elements)
    )
    points = [row for result in results if not isinstance(result.rows, str) for row in result.rows.coords.tolist()]
    return points, {index: reason for result in results for index, reason in result.rejects()}


def test_values_of_any_type():
    values = [np.float32(1.5), decimal.Decimal("1.5"), "1.5", np.array(1.5), object(), pd.NA, 10**400, {"a": 1}, [1, 2]]
    points, rejects = validate([{"x": value, 5: "odd name"} for value in values] + [{}, 7, None], columns=("x",))
    assert (points, sorted(rejects)) == ([[1.5]] * 4, list(range(4, 12)))
    assert validate([beam.Row(at=beam.Row(x=1, y=2))], columns=("at.y", "at.x")) == ([[2, 1]], {})
    assert validate([{"g": struct.pack("<BIdd", 1, 1, 10, 60)}], geo=("g",)) == ([[60, 10]], {})
    assert validate(pd.DataFrame({"x": [1.0, "oops", "3"]}), columns=("x",))[0] == [[1], [3]]
    assert "named" in validate([{"x": 1, "y": 2}])[1][0]


@pytest.mark.parametrize("make", [list, tuple, np.float32, lambda v: [*np.float32(v)]])
def test_a_vector_of_another_length_is_rejected_alone_or_among_others(make):
    validator = RowValidator(Selection(), Settings(1.0), None)
    rows = [{"id": 1, "v": None}] * 20 + [{"id": 2, "v": make([1, 2])}] + [{"id": 3, "v": make([1, 2, 3])}] * 9
    points, rejects = validate(rows, validator)
    assert (points, len(rejects), rejects[20]) == ([[1, 2, 3]] * 9, 21, "v is not a vector of 3 finite numbers")
    assert validate(rows[20:21], validator) == ([], {0: rejects[20]})
    assert validate(pa.table({"v": [[1.0, 2.0]] * 2 + [[4.0, 5.0, 6.0]]}), validator)[0] == [[4, 5, 6]]


def test_rows_that_cannot_be_bound_do_not_take_the_others_with_them():
    points, rejects = validate([{"x": 1, "w": [1, 2]}] * 30 + [{"x": 2, "w": 1}], columns=("x",), weight="w")
    assert (points, len(rejects)) == ([[2]], 30)


@pytest.mark.parametrize(
    ("element", "advice"),
    [
        ({"x": 1}, "ToPoints"),
        (beam.Row(x=1, y=2), "ToPoints"),
        (pa.table({"v": [[1.0, 2.0]], "name": ["a"]}), "ToPoints"),
        (("a", [1, 2]), "PerKey"),
    ],
)
def test_what_a_combine_fn_cannot_take_names_what_can(element, advice):
    with pytest.raises(ValueError, match=advice):
        gk.DensityStatsFn(1.0).apply([element])


def test_what_it_takes_by_position_keeps_its_meaning_with_a_warning():
    row = NamedTuple("Row", [("id", int), ("x", float), ("y", float)])(7, 1, 2)
    for element, text in ((row, "'id'"), (pd.DataFrame([row]), "'id'"), (pd.Series([7.0, 1, 2]), "one point")):
        with pytest.warns(UserWarning, match=text):
            assert gk.DensityStatsFn(1.0).apply([element]).dimension == 3


@pytest.mark.filterwarnings("error:the points were read")
@pytest.mark.parametrize("stats", [gk.DensityStats.Globally, gk.DensitySketches.Globally, gk.MultiPassStats.Globally])
def test_the_graph_shows_a_forgotten_geo_or_points(stats, tmp_path):
    (tmp_path / "fixes.csv").write_text("lat,lon\n59.9,10.7\n")
    pipeline = offline_pipeline()
    outputs = pipeline | beam.Create([{"lat": 59.9, "lon": 10.7}]) | gk.ToPoints(geo=("lat", "lon"))
    read = pipeline | gk.ReadPoints(tmp_path / "fixes.csv", geo=("lat", "lon"))
    for label, points in {"rows": outputs.points, "file": [read] | beam.Flatten()}.items():
        with pytest.warns(UserWarning, match="sigma is in degrees"):
            _ = points | label >> stats(200)
    _ = read | "On the globe" >> stats(200, geo=True)
    _ = read | beam.Map(lambda batch: batch.coords * 1e5) | "Projected" >> stats(200)
    with pytest.raises(TypeError, match="pass on its `points`"):
        _ = outputs | "Both" >> stats(200, geo=True)


def test_a_plain_namedtuple_is_a_row_without_a_schema():
    with offline_pipeline() as p:
        rows = p | beam.Create([Untyped(1.0, 2.0)]).with_output_types(Untyped)
        points, _ = rows | gk.ToPoints(columns=("y", "x"))
        assert_that(points | beam.Map(lambda batch: batch.coords.tolist()), equal_to([[[2, 1]]]))
        assert_that((rows | gk.Thin(1.0, columns="x")).kept, equal_to([Untyped(1.0, 2.0)]), label="Kept")
