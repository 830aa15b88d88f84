import base64
import itertools
import json
import sys
from importlib.machinery import ModuleSpec

import apache_beam as beam
import numpy as np
import pyarrow as pa
import pytest
from apache_beam.io.gcp.pubsub import PubsubMessage
from apache_beam.options.pipeline_options import PipelineOptions
from apache_beam.testing.test_stream import TestStream as Stream
from apache_beam.transforms.window import TimestampedValue

import gk_beam as gk
from gk_beam.files.output.sketch_files import read_entries
from gk_beam.kernels import threads
from gk_beam.runners.beam_internals import WORKER_MODULE
from gk_beam.sketches.metadata import Metadata
from gk_beam.sketches.sketch import DensitySketch, unwrap
from gk_beam.streaming.outputs import counter_totals
from gk_beam.streaming.sinks.lines import WriteLines
from gk_beam.streaming.sinks.sketches import SaveSketches
from gk_beam.streaming.stream_stats import StreamStats
from gk_beam.streaming.windows import dimension_inference, sketch_messages, window_results
from gk_beam.streaming.windows.partial_sketches import MergePartialSketchesFn
from tests.streams import arrow, assert_record, latest, npy, read_lines, seconds
from tests.support import assert_compares, compared, peaks, sketch_of

CLOUD = np.random.default_rng(0).normal(size=(600, 2)) * 3
A, B, C, D = np.split(CLOUD, [100, 250, 420])
both_fanouts = pytest.mark.parametrize("fanout", [None, 3])


def message(data, arrival, time=None, **attributes):
    if time is not None:
        attributes["t"] = str(int(time * 1000))
    return TimestampedValue(PubsubMessage(data if isinstance(data, bytes) else npy(data), attributes), arrival)


@pytest.fixture
def run(tmp_path):
    """Each step is a watermark, or a bundle of messages. Gives the results, the dead letters and the counters."""

    def run(*steps, sigma=1.0, window=10, **options):
        stream = Stream()
        for step in steps:
            stream.add_elements(step) if isinstance(step, list) else stream.advance_watermark_to(step)
        pipeline = beam.Pipeline("BundleBasedDirectRunner", PipelineOptions(["--streaming"]))
        if options.get("fanout"):
            options.setdefault("dimension", 2)  # without which there are no shards
        stats = StreamStats(sigma, window=window, **options)
        results, dead_letters = pipeline | stream.advance_watermark_to_infinity() | stats
        results | "Results" >> WriteLines(str(tmp_path / "results.jsonl"))
        results | SaveSketches(str(tmp_path / "sketches"))
        dead_letters | "DeadLetters" >> WriteLines(str(tmp_path / "dead"))
        before = counter_totals.copy()
        pipeline.run().wait_until_finish()
        return read_lines(tmp_path / "results.jsonl"), read_lines(tmp_path / "dead"), counter_totals - before

    return run


def panes(results):
    return [(seconds(r["window_start"]), r["timing"], r["pane"], r["n"]) for r in results]


@both_fanouts
def test_out_of_order_messages_reach_their_windows(run, fanout):
    steps = [message(A, 20, 15)], [message(B, 21, 3), message(C, 21, 19.999)], [message(D, 22, 9)]
    results, dead, counts = run(*steps, time_attribute="t", fanout=fanout)
    found = latest(results)
    assert (len(results), dead, counts["messages"], counts["rows"]) == (2, [], 4, 600)
    assert_record(found[None, 0], np.vstack([B, D]), 1.0)
    assert_record(found[None, 10], np.vstack([A, C]), 1.0)
    assert found[None, 10]["window_end"] == "1970-01-01T00:00:20Z"
    assert "key" not in results[0]


@both_fanouts
def test_late_data_corrects_the_result_until_it_is_too_late(run, fanout):
    steps = [message(A, 5, 5)], 11, [message(B, 12, 6)], 20, [message(C, 39.9, 7)], 45, [message(D, 45, 8)], 500
    results, dead, counts = run(*steps, [message(D, 500, 8)], time_attribute="t", allowed_lateness=30, fanout=fanout)
    assert panes(results) == [(0, "on_time", 0, 100), (0, "late", 1, 250), (0, "late", 2, 420)]
    for result in results:
        assert_record(result, CLOUD[: result["n"]], 1.0)
    assert [(d["reason"], base64.b64decode(d["data"])) for d in dead] == [("too_late", npy(D))] * 2
    assert counts["messages_too_late"] == 2


@both_fanouts
def test_a_message_behind_the_watermark_is_kept(run, fanout):
    results, dead, _ = run([message(A, 5)], 30, [message(B, 6)], 40, fanout=fanout)
    assert (panes(results), dead) == ([(0, "on_time", 0, 100), (0, "late", 1, 250)], [])


def test_a_burst_of_late_data_makes_one_pane(run):
    burst = [[message(part, 50, 5)] for part in (A, B, C)]
    assert panes(run(50, *burst, 52, time_attribute="t")[0]) == [(0, "late", 0, 420)]


def test_the_default_lateness_takes_an_hours_backlog(run):
    results, dead, _ = run(3700, [message(A, 3700, 1)], time_attribute="t")
    assert (panes(results), dead) == ([(0, "late", 0, 100)], [])


@both_fanouts
def test_sliding_windows(run, fanout):
    steps = [message(A, 12, 12), message(B, 17, 17)], 21, [message(C, 21, 13)], 23
    results, dead, _ = run(*steps, slide=5, time_attribute="t", allowed_lateness=4, fanout=fanout)
    found = latest(results)
    assert sorted(found) == [(None, 5), (None, 10), (None, 15)]
    for start, points in ((5, A), (10, CLOUD[:420]), (15, B)):
        assert_record(found[None, start], points, 1.0)
    assert [(d["reason"], d["windows_missed"], base64.b64decode(d["data"])) for d in dead] == [("too_late", 1, npy(C))]


def test_a_slide_need_not_divide_the_window(run):
    times = np.arange(20, 40, 0.5)
    results, _, _ = run([message(b"[0]", time) for time in times], window=7, slide=3)
    expected = {start: np.sum((start <= times) & (times < start + 7)) for start in range(15, 40, 3)}
    assert {start: record["n"] for (_, start), record in latest(results).items()} == expected


def test_early_results_and_a_pane_with_nothing_new(run):
    results, _, _ = run([message(A, 1)], 3, [message(B, 4)], 7, 9, 10, 100, early=2)
    assert panes(results) == [(0, "early", 0, 100), (0, "early", 1, 250), (0, "on_time", 2, 250)]
    assert_record(results[-1], CLOUD[:250], 1.0)


@both_fanouts
def test_no_points_make_no_window_and_bad_rows_make_zeros(run, fanout):
    results, dead, _ = run(15, [message(b"oops", 15)], 25, [message(b"[NaN, 1]", 25)], 100, fanout=fanout)
    assert panes(results) == [(20, "on_time", 0, 0)]
    assert (results[0]["rejected"], results[0]["diversity_index"]["value"]) == (1, 0)
    assert sorted(d["reason"] for d in dead) == ["bad_rows", "malformed"]


def test_every_bad_message_becomes_a_dead_letter(run):
    bad = {
        "malformed": message(b"{", 1, 1),
        "wrong_dimension": message(b"[1, 2, 3]", 1, 1),
        "too_large": message(CLOUD, 1, 1),
        "bad_time": message(b"[1, 2]", 1, t="noon"),
    }
    future = message(b"[1, 2]", 1, 4000)
    mixed = message(np.vstack([A, [[np.inf, 0], [1e300, 0]]]), 2, 2)
    results, dead, counts = run([*bad.values(), future, mixed], time_attribute="t", dimension=2, max_message_bytes=5000)
    whole = {(d["reason"], base64.b64decode(d["data"]), d["attributes"]["t"]) for d in dead}
    expected = [*bad.items(), ("bad_time", future), ("bad_rows", mixed)]
    assert whole == {(reason, sent.value.data, sent.value.attributes["t"]) for reason, sent in expected}
    assert [d["rows"] for d in dead if d["reason"] == "bad_rows"] == [[100, 101]]
    assert counts == {"messages": 6, "rows": 100, "rows_rejected": 2} | {
        f"messages_{r}": 1 + (r == "bad_time") for r in bad
    }
    assert results[0]["rejected"] == 2
    assert_record(results[0], A, 1.0)


@both_fanouts
def test_a_bad_first_message_does_not_fix_the_dimension(run, fanout):
    steps = [message(np.ones((900, 3)), 1)], [message(A, 2)], [message(B, 3)], 11, [message(C, 4), message(b"[1]", 4)]
    results, dead, counts = run(*steps, fanout=fanout, dimension=None)
    assert [(r["dimension"], r["n"], r["rejected"]) for r in results] == [(2, 250, 900), (2, 420, 901)]
    assert_record(results[-1], CLOUD[:420], 1.0)
    assert {(d["reason"], d["messages"]) for d in dead} == {("wrong_dimension", 1)}
    assert sorted(base64.b64decode(d["data"]) for d in dead) == [b"[1]", npy(np.ones((900, 3)))]
    assert counts["messages_outvoted"] == 2


def test_the_dimension_is_fixed_before_many_messages_are_kept(run, monkeypatch):
    monkeypatch.setattr(dimension_inference, "MAX_ORIGINAL_BYTES", 1000)
    first = [[message(b"[7]", 1)], *([message(part, 1)] for part in (A, B, C, D))]
    (result,), dead, _ = run(*first, [message(b"[%d]" % i, 2) for i in range(7)])
    assert (result["dimension"], result["n"], result["rejected"]) == (2, 600, 8)
    assert sorted(base64.b64decode(d["data"]) for d in dead) == [b"[%d]" % i for i in range(8)]


def test_a_message_of_the_wrong_dimension_with_many_keys_loses_no_point(run):
    def rows(*vector):
        return "\n".join(json.dumps({"k": k, "v": [k, *vector]}) + " " * 2000 for k in range(10)).encode()

    results, dead, _ = run([message(rows(1, 2), 1), message(rows(1), 1), message(rows(2), 1)], key="k")
    assert [(r["n"], r["rejected"]) for r in results] == [(2, 1)] * 10
    expected = [rows(1, 2)] * sketch_messages.MAX_WHOLE_COPIES + [npy([[8.0, 1, 2]]), npy([[9.0, 1, 2]])]
    assert [base64.b64decode(d["data"]) for d in sorted(dead, key=lambda d: d["key"])] == expected


def test_state_that_another_job_takes_over_keeps_its_runs_name(run, monkeypatch, tmp_path):
    """As after Dataflow's --update: each bundle runs under a new job's name, over the same state."""
    names = map(str, itertools.count())
    monkeypatch.setattr(window_results.PanesFn, "_run", property(lambda _: next(names), lambda *_: None), raising=False)
    results, _, _ = run([message(A, 1)], 11, [message(B, 2), message(C, 12)], 30)
    runs = {r["n"]: r["run"] for r in results}
    assert runs[100] == runs[250] != runs[170]
    merged = sum(map(gk.DensitySketch.from_bytes, gk.read_sketches(tmp_path / "sketches")["sketch"].to_pylist()))
    assert merged.n == 420


@pytest.mark.parametrize("stage", [sketch_messages.SketchMessagesFn, window_results.PanesFn, MergePartialSketchesFn])
def test_each_stage_keeps_to_one_thread_on_a_worker(stage, monkeypatch):
    monkeypatch.delenv("GK_BEAM_THREADS", raising=False)
    monkeypatch.setattr(threads, "_machine_is_shared", False)
    monkeypatch.setattr(sys.modules["__main__"], "__spec__", ModuleSpec(WORKER_MODULE, None))
    stage.__new__(stage).setup()
    assert (threads._machine_is_shared, threads.thread_count()) == (True, 1)


@both_fanouts
def test_keys_weights_and_saved_sketches(run, fanout, tmp_path):
    keys, weights = ["../a", None, "é"], np.arange(100) / 10
    rows = [{"k": keys[i % 3], "y": y, "x": x, "w": weights[i]} for i, (x, y) in enumerate(A)]
    first, second = json.dumps(rows[:60]).encode(), json.dumps(rows[60:]).encode()
    results, _, _ = run(
        [message(first, 1)], 11, [message(second, 2)], columns=("x", "y"), key="k", weight="w", fanout=fanout
    )
    saved = {label.key: data for file in (tmp_path / "sketches").iterdir() for label, data in read_entries(str(file))}
    assert len(list((tmp_path / "sketches").iterdir())) == 3
    for i, key in enumerate(keys):
        assert_record(latest(results)[key, 0], A[i::3], 1.0, weights[i::3])
        assert_record(DensitySketch.from_bytes(saved[key]).report().to_dict(), A[i::3], 1.0, weights[i::3])


def test_geographic_points(run):
    # A degree of the equator is 111,194 m by the chord.
    data = b'[{"lon": 179.5, "lat": 0}, {"lon": -179.5, "lat": 0}, {"lon": 0, "lat": 91}]'
    (result,), _, _ = run([message(data, 1)], sigma=1e5, columns=("lat", "lon"), geo=True)
    assert (result["n"], result["rejected"]) == (2, 1)
    assert result["m1"]["value"] == pytest.approx(2 + 2 * np.exp(-(1.11194**2) / 2), rel=1e-4)


@pytest.mark.parametrize(
    ("data", "options"),
    [
        (npy([[10.0, 60], [11, 60]]), {"geo": ("2", "1")}),
        (b"[[10, 60], [11, 60]]", {"geo": ("2", "1")}),
        (b"[[10, 60], [11, 60]]", {"geo": True, "columns": ("2", "1")}),
        (b"[[60, 10], [60, 11]]", {"geo": True}),
        (arrow({"lon": [10, 11], "lat": [60, 60]}), {"geo": ("lat", "lon")}),
        (b'[{"lon": 10, "lat": 60}, {"lon": 11, "lat": 60}]', {"geo": ["lat", "lon"]}),
        (b'[{"at": "POINT (10 60)"}, {"at": "POINT (11 60)"}]', {"geo": "at"}),
    ],
    ids=["npy", "JSON", "columns", "in order", "Arrow", "records", "geometry"],
)
def test_geo_names_the_latitude_and_longitude(run, data, options):
    """A degree of longitude at 60 N is half as long as a degree of latitude, so a swap would show."""
    (result,), dead, _ = run([message(data, 1)], sigma=1e5, **options)
    chord = 2 * 6_371_008.8 * np.cos(np.radians(60)) * np.sin(np.radians(0.5))
    assert (result["m1"]["value"], dead) == (pytest.approx(2 + 2 * np.exp(-((chord / 1e5) ** 2) / 2)), [])


def test_a_mistyped_option_names_the_transform():
    with pytest.raises(TypeError, match=r"StreamStats.*epsilom"):
        StreamStats(1.0, window=10, epsilom=0.1)


def test_every_sketch_option_reaches_the_results(run, tmp_path):
    options = {"epsilon": 0.1, "delta": 0.01, "max_bytes": 1 << 20, "seed": 3, "moments": (2, 3), "scale": (2.0, 4.0)}
    run([message(A, 1)], normalize=True, **options)
    ((_, saved),) = read_entries(str(next((tmp_path / "sketches").iterdir())))
    assert DensitySketch.from_bytes(saved).settings == DensitySketch(1.0, normalize=True, **options).settings


@pytest.mark.parametrize("columns", [("at",), None])
def test_one_column_of_degrees_needs_no_dimension_inference(run, columns):
    sent = [arrow({"at": [place]}) for place in ("POINT (179.5 0)", "POINT Z (-179.5 0 7)", [0.0, 179.5, 0.0])]
    (result,), dead, _ = run([message(data, 1) for data in sent], sigma=1e5, columns=columns, geo=True)
    assert (result["n"], [base64.b64decode(letter["data"]) for letter in dead]) == (2, sent[2:])
    assert result["m1"]["value"] == pytest.approx(2 + 2 * np.exp(-(1.11194**2) / 2), rel=1e-4)


def test_geometry_without_degrees_has_its_dimension_inferred(run):
    sent = [b'{"at": "POINT (0 0)"}', b'{"at": "POINT Z (9 9 9)"}', b'{"at": "POINT (0 1)"}']
    (result,), dead, _ = run([message(data, 1) for data in sent], columns=("at",))
    assert_record(result, [[0, 0], [0, 1]], 1.0)
    assert [(d["reason"], base64.b64decode(d["data"])) for d in dead] == [("wrong_dimension", sent[1])]


def test_keys_that_look_alike_are_one_and_that_is_said_once(run, caplog):
    spellings = ["Malm\u00f6", " Malmo\u0308", "Malm\u00f6\u200b\u00a0", "malm\u00f6"]
    attributes = [message(b'{"x": 1}', 1, k=key) for key in spellings]
    fields = [message(json.dumps({"x": 1, "k": key}).encode(), 1) for key in spellings]
    others = [message(arrow({"x": [1] * 4, "k": spellings}), 1), message(np.ones((5, 1)), 1, k=spellings[1])]
    results, _, counts = run(attributes, fields, others, columns=("x",), key="k")
    assert {r["key"]: r["n"] for r in results} == {"Malm\u00f6": 14, "malm\u00f6": 3}
    assert (caplog.text.count("joined keys"), counts["keys_joined"]) == (1, 11)


def test_a_time_format(run):
    sent = [message(A, 200_000, t="19700102"), message(B, 200_000, t="19700103"), message(C, 200_000, t="19700132")]
    results, dead, _ = run(sent, window=86_400, allowed_lateness=86_400, time_attribute="t", time_format="yyyymmdd")
    assert {r["window_start"][:10]: r["n"] for r in results} == {"1970-01-02": 100, "1970-01-03": 150}
    assert [d["detail"] for d in dead] == ["t is '19700132', not a time in the format yyyymmdd"]


def test_every_row_of_every_format_is_counted_as_a_point_or_as_rejected(run):
    """Each format has a key of its own, and more bad rows than a dead letter lists."""
    bad = np.arange(len(CLOUD)) % 4 == 1
    points = np.where(bad[:, None], [0, np.nan], CLOUD)
    records, columns = [{"x": x, "y": y} for x, y in points.tolist()], {"x": points[:, 0], "y": points[:, 1]}
    formats = {
        "JSON points": [json.dumps(points.tolist())],
        "JSON records": [json.dumps(records)],
        "JSON lines": ["\n".join(map(json.dumps, records))],
        "a record a message": list(map(json.dumps, records)),
        "three points a message": [json.dumps(part.tolist()) for part in np.split(points, 200)],
        "npy": [npy(points)],
        "npy records": [npy(np.rec.fromarrays(points.T, names="x,y"))],
        "Arrow": [arrow(columns)],
        "Arrow file": [arrow(columns, pa.ipc.new_file)],
    }
    sent = [message(m.encode() if isinstance(m, str) else m, 1, k=k) for k, each in formats.items() for m in each]
    results, dead, counts = run(sent, columns=("x", "y"), key="k")
    assert {r["key"]: (r["n"], r["rejected"]) for r in results} == dict.fromkeys(formats, (450, 150))
    for result in results:
        assert_record(result, CLOUD[~bad], 1.0)
    assert (counts["rows"], counts["rows_rejected"]) == (450 * len(formats), 150 * len(formats))
    assert sum(int(d["detail"].split()[0]) for d in dead) == 150 * len(formats)


def test_embeddings(run):
    rng = np.random.default_rng(1)
    vectors = (rng.normal(size=(10, 384))[rng.integers(10, size=80)] + rng.normal(size=(80, 384)) / 4).astype("f2")
    as_json = json.dumps([{"embedding": vector} for vector in vectors[40:].tolist()]).encode()
    steps = [message(vectors[:40], 1), message(np.zeros(384), 1)], [message(as_json, 2)]
    (result,), _, _ = run(*steps, sigma=0.4, normalize=True)
    assert (result["dimension"], result["rejected"]) == (384, 1)
    assert_record(result, vectors / np.linalg.norm(vectors.astype(float), axis=1, keepdims=True), 0.4)


def test_small_buffers_and_merging_on_the_way_lose_nothing(run, monkeypatch):
    monkeypatch.setattr(sketch_messages, "BUFFER_BYTES", 2000)
    monkeypatch.setattr(window_results, "MERGE_COUNT", 3)
    (result,), _, _ = run([message(part, 1) for part in np.split(CLOUD, 30)])
    assert_record(result, CLOUD, 1.0)


@pytest.mark.parametrize(
    ("options", "complaint"),
    [
        ({"window": 0}, "window"),
        ({"window": 0.0015}, "milliseconds"),
        ({"slide": 20}, "lost"),
        ({"slide": 0.001}, "1000 times"),
        ({"allowed_lateness": -1}, "allowed_lateness"),
        ({"max_bytes": 80 << 20}, "Dataflow"),
        ({"fanout": 0}, "fanout"),
        ({"time_format": "ms"}, "time attribute"),
        ({"time_attribute": "t", "time_format": "iso"}, "yyyymmdd"),
        ({"geo": True, "dimension": 3}, "latitude"),
        ({"geo": "false"}, "not the text 'false'"),
        ({"geo": ("lat", "lon"), "columns": ("x", "y")}, "not both"),
        ({"geo": ("lat", "lon", "height")}, "latitude then longitude"),
        ({"key": ("a", "a")}, "names one column twice"),
        ({"weight": 3}, "weight must be the name of one column"),
        ({"columns": ("x", "y"), "dimension": 1}, "columns"),
        ({"dimension": 4096, "max_bytes": 1 << 16}, "minimum"),
    ],
)
def test_refuses_options_at_launch(options, complaint):
    with pytest.raises(ValueError, match=complaint):
        StreamStats(1.0, **{"window": 10, **options})


def test_each_window_is_compared_with_the_baseline_which_states_the_dimension(run):
    steps = [message(B, 1), message(np.ones((5, 3)), 2), message(np.ones((5, 3)), 3)], 11, [message(C + 5, 12)], 30
    results, dead, _ = run(*steps, baseline=sketch_of(A), hot_spots=1)
    for result, points in zip(latest(results).values(), (B, C + 5), strict=True):
        assert_compares(result["baseline"], compared(A, points), 1e-9)
        assert result["hot_spots"][0]["at"] == pytest.approx(peaks(points)[0][0], abs=0.1)
    assert [r["baseline"]["mmd"]["value"] > r["baseline"]["mmd_by_chance"] for r in results] == [False, True]
    assert [d["reason"] for d in dead] == ["wrong_dimension"] * 2


def test_saved_sketches_have_the_names_of_the_columns(run, tmp_path):
    run([message(arrow({"y": A[:, 1], "x": A[:, 0]}), 1)], columns=["x", "y"])
    (path,) = (tmp_path / "sketches").iterdir()
    ((_, stored),) = read_entries(str(path))
    assert DensitySketch.from_bytes(stored).columns == ("x", "y")
    with pytest.raises(ValueError, match="another order: y, x"):
        StreamStats(1.0, window=10, columns=["y", "x"], baseline=stored)


def test_messages_are_lined_up_with_a_baseline_by_name(run):
    baseline = sketch_of(A)
    unwrap(baseline).metadata = Metadata(("x", "y"))
    bodies = [arrow({"Y": B[:, 1], "id": np.arange(len(B)), "X": B[:, 0]}), arrow({"point": C.tolist()}), npy(D)]
    others = arrow({"p": A[:, 0], "q": A[:, 1]})
    (result,), (letter,), _ = run([message(body, 1) for body in (*bodies, others)], baseline=baseline)
    assert_compares(result["baseline"], compared(A, np.vstack([B, C, D])), 1e-9)
    assert "no column 'x'" in letter["detail"]


def test_ignored_heights_draw_one_warning(run, caplog):
    records = [{"at": {"type": "Point", "coordinates": [10, 50, height]}} for height in (5, 70, 90)]
    run(*([message(json.dumps(record).encode(), 1)] for record in records), geo="at")
    assert caplog.text.count("heights, from 5 to 70, are ignored") == caplog.text.count("are ignored") == 1


def test_points_with_too_many_dimensions_for_hot_spots_do_not_stop_a_stream(run):
    results, _, _ = run([message(np.ones((5, 4)), 1)], 11, [message(A, 12)], 30, hot_spots=1)
    assert [(result["n"], len(result["hot_spots"])) for result in results] == [(5, 0), (100, 1)]


def test_a_key_of_a_column_and_an_attribute(run, tmp_path):
    data = json.dumps([{"x": x, "y": y, "kind": i % 2} for i, (x, y) in enumerate(A)]).encode()
    results, _, _ = run([message(data, 1, city="Oslo"), message(data, 2)], columns=("x", "y"), key=["city", "kind"])
    keys = [{"city": city, "kind": kind} for city in ("Oslo", None) for kind in "01"]
    assert len(results) == 4
    for key in keys:
        assert_record(next(result for result in results if result["key"] == key), A[int(key["kind"]) :: 2], 1.0)
    saved = gk.read_sketches(tmp_path / "sketches").select(["city", "kind"]).to_pylist()
    assert sorted(saved, key=str) == sorted(keys, key=str)
