import apache_beam as beam
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from apache_beam.options.pipeline_options import PipelineOptions
from apache_beam.testing.test_stream import TestStream as Stream
from apache_beam.testing.util import assert_that, equal_to
from apache_beam.transforms import window

import gk_beam as gk
from gk_beam.testing import offline_pipeline
from gk_beam.transforms.rows import schemas
from tests.cli.running import parquet, run, run_json
from tests.streams import DATAFLOW


def test_rows_have_the_columns_of_output_and_keep_their_types(tmp_path):
    path = parquet(tmp_path / "p.parquet", x=[0.0, 0.5, 3.0], k=["a", "a", None], t=[1, 2, 61])
    flags = ["--key", "k", "--time-column", "t", "--window", "60s", "--moments", "2,3", "--orders", 1]
    assert run("stats", path, "--sigma", 1, *flags, "--output", tmp_path / "cli.parquet").status == 0
    with offline_pipeline() as p:
        stamped = (
            p | beam.Create(pq.read_table(path).to_pylist()) | beam.Map(lambda r: window.TimestampedValue(r, r["t"]))
        )
        points, _ = stamped | beam.WindowInto(window.FixedWindows(60)) | gk.ToPoints(columns="x", key="k")
        reports = points | gk.DensityStats.PerKey(1.0, moments=(2, 3)) | beam.Filter(lambda pair: pair[1].n)
        rows = reports | gk.ToRows(orders=[1])
        rows | beam.io.WriteToParquet(str(tmp_path / "rows.parquet"), shard_name_template="")
        chosen = rows | beam.Select("key", "dimension", "m3")
        assert [*map(schemas.without_none, schemas.fields_of(chosen).values())] == [str, int, float]
    ours, theirs = (pq.read_table(tmp_path / f"{name}.parquet").sort_by("window_start") for name in ("rows", "cli"))
    assert ours["window_end"].to_pylist() == ["1970-01-01T00:01:00Z", "1970-01-01T00:02:00Z"]
    assert ours.schema.names == theirs.schema.names
    assert {a.type for a, b in zip(ours.schema, theirs.schema, strict=True) if a.type != b.type} == {pa.string()}
    assert ours.cast(theirs.schema).to_pylist() == theirs.to_pylist()


def test_other_makers_of_reports():
    with offline_pipeline() as p:
        keyed = p | beam.Create([(7, 1.0)])
        by_number = keyed | beam.CombinePerKey(gk.DensityStatsFn(1.0, moments=(4,))) | gk.ToRows()
        assert_that(by_number | beam.Map(lambda row: (row.key, row.m4)), equal_to([(7, 1.0)]))
        huge = p | "Huge" >> beam.Create([gk.exact([0], 1.0, 1e100, moments=(9,))]) | "Rows" >> gk.ToRows(moments=(9,))
        assert_that(huge | beam.Map(lambda row: (row.n, row.m9)), equal_to([(1e100, None)]), label="Null")
    with pytest.raises(Exception, match="give ToRows their moments"), offline_pipeline() as p:
        p | beam.Create([gk.exact([0], 1.0, moments=(9,))]) | gk.ToRows()


def test_a_streams_results():
    stream = Stream().add_elements([window.TimestampedValue(b'{"x": 1, "k": "a"}', 5)]).advance_watermark_to(61)
    with offline_pipeline(streaming=True) as p:
        results, _ = (
            p
            | stream.advance_watermark_to_infinity()
            | gk.StreamStats(1.0, window=60, columns=["x"], key="k", moments=(3,))
        )
        found = results | gk.ToRows() | beam.Map(lambda row: (row.key, row.window_end, row.m3, row.timing, row.pane))
        assert_that(found, equal_to([("a", "1970-01-01T00:01:00Z", 1.0, "on_time", 0)]))


@pytest.mark.parametrize("method", ["FILE_LOADS", "STREAMING_INSERTS"])
def test_a_bigquery_graph_builds_offline(method):
    p = beam.Pipeline(options=PipelineOptions(DATAFLOW))
    windowed = p | beam.Create([("a", 1.0)]) | beam.WindowInto(window.FixedWindows(60))
    rows = windowed | gk.DensityStats.PerKey(1.0) | gk.ToRows()
    write = beam.io.WriteToBigQuery("test-proj:data.density", schema=gk.ToRows.bigquery_schema(rows), method=method)
    rows | beam.Map(lambda row: row._asdict()) | write
    assert "WriteToBigQuery" in {each.unique_name for each in p.to_runner_api().components.transforms.values()}
    kinds = {field["name"]: field["type"] for field in write.schema["fields"]}
    assert kinds.items() >= {"key": "STRING", "window_end": "TIMESTAMP", "rejected": "INTEGER", "m2": "FLOAT"}.items()


def test_an_order_that_is_no_whole_number():
    with offline_pipeline() as p:
        rows = p | beam.Create([0.0, 0.0, 100.0]) | gk.DensityStats.Globally(1.0) | gk.ToRows(orders=[0.5])
        assert "diversity_0_5_upper:FLOAT" in gk.ToRows.bigquery_schema(rows)
        expected = 3 * ((2 * 2**-0.5 + 1) / 3) ** 2  # n over the power mean of the densities 2, 2 and 1
        assert_that(rows | beam.Map(lambda row: round(row.diversity_0_5, 9)), equal_to([round(expected, 9)]))
    with pytest.raises(ValueError, match="at least 0"):
        gk.ToRows(orders=[-1])


def test_sketches_merged_across_keys_have_no_key_and_every_moment():
    with offline_pipeline() as p:
        keyed = p | beam.Create([("a", 0.0), ("b", 0.0)])
        sketches = [keyed | f"M{order}" >> gk.DensitySketches.PerKey(1.0, moments=(order,)) for order in (3, 4)]
        merged = sketches | beam.Flatten() | beam.Values() | gk.MergeSketches.Globally()
        rows = merged | beam.Map(lambda sketch: sketch.report()) | gk.ToRows()
        assert "key" not in schemas.fields_of(rows)
        assert_that(rows | beam.Map(lambda row: (row.n, round(row.m3), round(row.m4))), equal_to([(4, 256, 1024)]))


def test_a_reshuffle_does_not_make_results_keyed():
    with offline_pipeline() as p:
        sketches = p | beam.Create([0.0, 0.0]) | gk.DensitySketches.Globally(1.0)
        rows = sketches | beam.Map(lambda sketch: sketch.report()) | beam.Reshuffle() | gk.ToRows()
        assert "key" not in schemas.fields_of(rows)
        assert_that(rows | beam.Map(lambda row: row.m1), equal_to([4]))


def test_sketches_by_several_keys_give_the_rows_of_a_saved_table(tmp_path):
    path = parquet(tmp_path / "p.parquet", x=[0.0, 0.5, 3.0], k=["a", "a", None], day=[7, 7, 8])
    assert run("stats", path, "--sigma", 1, "--key", "k,day", "--save", tmp_path / "cli.parquet").status == 0
    with offline_pipeline() as p:
        points, _ = p | beam.Create(pq.read_table(path).to_pylist()) | gk.ToPoints(columns="x", key=["k", "day"])
        sketches = points | gk.DensitySketches.PerKey(1.0)
        rows = sketches | gk.ToRows()
        rows | beam.io.WriteToParquet(str(tmp_path / "rows.parquet"), shard_name_template="")
        assert gk.ToRows.bigquery_schema(rows) == "k:STRING,day:STRING,sigma:FLOAT,sketch:BYTES"
        by_day = sketches | beam.MapTuple(lambda key, sketch: (key[1], sketch)) | gk.MergeSketches.PerKey()
        assert_that(by_day | "ByDay" >> gk.ToRows() | beam.Map(lambda row: row.key), equal_to(["7", "8"]))
        swapped = sketches | "Swap" >> beam.MapTuple(lambda key, sketch: (key[::-1], sketch))
        assert next(iter(schemas.fields_of(swapped | "Unnamed" >> gk.ToRows()))) == "key"
        named = swapped | "Named" >> gk.ToRows(key=["day", "k"]) | "Days" >> beam.Map(lambda row: row.day)
        assert_that(named, equal_to(["7", "8"]), label="Swapped")
        read = p | gk.ReadPoints(str(path), key=["day", "k"])
        reports = read | gk.DensityStats.PerKey(1.0, baseline=tmp_path / "cli.parquet") | "Reports" >> gk.ToRows()
        found = reports | beam.Map(lambda row: (row.day, row.k, row.baseline_n_a))
        assert_that(found, equal_to([("7", "a", 2), ("8", None, 1)]), label="Baseline")
    assert run_json("merge", tmp_path / "rows.parquet") == run_json("merge", tmp_path / "cli.parquet")
