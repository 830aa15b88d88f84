"""`Score` against saved sketches."""

import apache_beam as beam
import numpy as np
import pyarrow as pa
import pytest
from apache_beam.options.pipeline_options import PipelineOptions
from apache_beam.testing.test_stream import TestStream as Stream
from apache_beam.testing.util import assert_that, equal_to
from apache_beam.transforms import window

import gk_beam as gk
from tests.support import pipeline, sketch_of

SKETCHES = {("a", 1): sketch_of([[0.0, 0]], 3), ("b", 1): sketch_of([[9.0, 0]])}


def test_a_stream_s_rows_keep_their_times_and_all_their_windows():
    rows = [{"x": x, "y": 0, "k": k, "day": 1} for x, k in ((0, "a"), (0, "b"), (9, "b"), (None, "a"))]
    stream = Stream().add_elements([window.TimestampedValue(row, 10 * i + 1) for i, row in enumerate(rows)])

    def describe(row, time=beam.DoFn.TimestampParam, where=beam.DoFn.WindowParam):
        return round(row["density"], 6), round(row["weight"], 6), float(time), float(where.start)

    with beam.Pipeline("BundleBasedDirectRunner", PipelineOptions(["--streaming"])) as p:
        windowed = p | stream.advance_watermark_to_infinity() | beam.WindowInto(window.SlidingWindows(20, 10))
        scored, rejected = windowed | gk.Score(against=SKETCHES, columns=("x", "y"), key=("k", "day"), rejected=True)
        scores = [(3, 0.25, 1), (0, 1, 11), (1, 0.5, 21)]
        expected = [(*each, each[2] - back) for each in scores for back in (1, 11)]
        assert_that(scored | beam.Map(describe), equal_to(expected))
        assert_that(rejected | beam.Map(lambda row: row.element), equal_to([rows[3]] * 2), label="Rejected")


def test_pairs_and_rows_with_a_schema_need_no_shuffle():
    with pipeline() as p:
        pair = np.array([[9.0, 0], [9, 0]]), pa.table({"k": ["b", "c"], "day": [1, 1]})
        tables = p | "Pairs" >> beam.Create([pair]) | "Tables" >> gk.Score(against=SKETCHES, key=["k", "day"])
        assert_that(tables | beam.Map(lambda table: table["density"].to_pylist()), equal_to([[1, 0]]))
        places = p | beam.Create([beam.Row(name="here", lon=20.0, lat=10.0)])
        rows = places | gk.Score(against=sketch_of([10, 20], 2, sigma=500, geo=True).to_bytes())
        found = rows | beam.Select("name", "density", "method") | beam.Map(tuple)
        assert_that(found, equal_to([("here", 2, "exact")]), label="Rows")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "a sketch for each key"),
        ({"key": "k", "sigma": 2}, "has sigma 1"),
        ({"key": "k", "geo": True}, "geographic"),
    ],
)
def test_options_must_agree_with_the_sketches(options, message):
    with pytest.raises(ValueError, match=message):
        gk.Score(against=SKETCHES, **options)
