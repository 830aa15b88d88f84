"""The same pipelines on every runner that can be had on one machine, against the definition."""

import json
import os
import sys
from collections import Counter

import apache_beam as beam
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from apache_beam.metrics.metric import MetricsFilter
from apache_beam.options.pipeline_options import PipelineOptions
from apache_beam.transforms.window import FixedWindows, SlidingWindows, TimestampedValue

import gk_beam as gk
from gk_beam.cli.main import main
from tests.streams import assert_record, latest, npy, read_lines
from tests.support import densities

pytestmark = [
    pytest.mark.runners,
    # Beam's worker threads raise when a runner hangs up on them at the end of a job.
    pytest.mark.filterwarnings("ignore::pytest.PytestUnhandledThreadExceptionWarning"),
]

LOCAL = {
    "fn_api": ["--runner=FnApiRunner"],
    "bundle_based": ["--runner=BundleBasedDirectRunner"],
    "two_processes": ["--runner=FnApiRunner", "--direct_num_workers=2", "--direct_running_mode=multi_processing"],
}
RNG = np.random.default_rng(0)
# Twelve batches, each somewhere else, so that losing or repeating any one shows in every statistic.
BATCHES = RNG.normal(size=(12, 500, 2)) + RNG.uniform(0, 6, (12, 1, 2))
VECTORS = RNG.normal(size=(30, 24))[RNG.integers(30, size=(12, 150))] + RNG.normal(size=(12, 150, 24)) / 8
SMALL = 128 << 10  # too small for all of BATCHES or VECTORS, so that real sketches cross between workers
SURE = 1e-6  # as delta, for the one estimate that is random


@pytest.fixture(params=[*LOCAL, "prism", "flink"])
def options(request):
    return LOCAL.get(request.param) or request.getfixturevalue(request.param)


def numbers(pipeline):
    return pipeline | beam.Create(range(len(BATCHES)))


def rows(batches, indices=slice(None)):
    return np.vstack(batches[indices])


def save(pcoll, folder, name, convert):
    """Beam's own sink, which commits each record once whatever is retried."""
    lines = pcoll | f"Convert {name}" >> beam.Map(convert) | f"Dump {name}" >> beam.Map(json.dumps)
    merged = lines | f"Unwindow {name}" >> beam.WindowInto(beam.window.GlobalWindows())
    merged | f"Write {name}" >> beam.io.WriteToText(str(folder / name / "part"), ".jsonl")


def test_global_keyed_and_windowed(options, tmp_path):
    def labelled(pair, window=beam.DoFn.WindowParam):
        return [pair[0], window.start.micros // 10**6, pair[1].to_dict()]

    with beam.Pipeline(options=PipelineOptions(options)) as pipeline:
        keyed = numbers(pipeline) | beam.Map(lambda i: TimestampedValue(("ab"[i % 2], BATCHES[i]), i))
        points = keyed | beam.Values()
        total = points | "Global" >> gk.DensityStats.Globally(1.0, max_bytes=SMALL)
        save(total, tmp_path, "global", lambda report: report.to_dict())
        per_key = keyed | "Keyed" >> gk.DensityStats.PerKey(1.0, fanout=3)
        save(per_key, tmp_path, "keyed", lambda pair: [pair[0], pair[1].to_dict()])
        fixed = points | "Fixed" >> beam.WindowInto(FixedWindows(5)) | "InFixed" >> gk.DensityStats.Globally(1.0)
        save(fixed | beam.WithKeys("all"), tmp_path, "fixed", labelled)
        sliding = keyed | "Slide" >> beam.WindowInto(SlidingWindows(8, 4)) | gk.DensityStats.PerKey(1.0, fanout=2)
        save(sliding, tmp_path, "sliding", labelled)

    (total,) = read_lines(tmp_path / "global")
    assert total["diversity_index"]["method"] == "cells"
    assert_record(total, rows(BATCHES), 1.0)
    per_key = read_lines(tmp_path / "keyed")
    assert sorted(key for key, _ in per_key) == ["a", "b"]
    for key, record in per_key:
        assert_record(record, rows(BATCHES, slice("ab".index(key), None, 2)), 1.0)
    fixed, sliding = read_lines(tmp_path / "fixed"), read_lines(tmp_path / "sliding")
    assert sorted(start for _, start, _ in fixed) == [0, 5, 10]
    for _, start, record in fixed:
        assert_record(record, rows(BATCHES, slice(start, start + 5)), 1.0)
    assert sorted((key, start) for key, start, _ in sliding) == [(k, s) for k in "ab" for s in (-4, 0, 4, 8)]
    for key, start, record in sliding:
        assert_record(record, rows(BATCHES, slice(max(start, 0) + "ab".index(key), start + 8, 2)), 1.0)


def test_further_passes_and_scores(options, tmp_path):
    def with_ids(i, batches):
        size = batches.shape[1]
        return batches[i], pa.table({"id": np.arange(i * size, (i + 1) * size)})

    with beam.Pipeline(options=PipelineOptions(options)) as pipeline:
        sources = numbers(pipeline)
        passes = gk.MultiPassStats.Globally(1.0, read=beam.Map(lambda i: VECTORS[i]), max_bytes=SMALL, delta=SURE)
        save(sources | passes, tmp_path, "passes", lambda report: report.to_dict())
        for name, batches in (("points", BATCHES), ("vectors", VECTORS)):
            scores = sources | f"Score {name}" >> gk.Score(1.0, read=beam.Map(with_ids, batches))
            save(scores, tmp_path, name, lambda table: table.to_pydict())

    (record,) = read_lines(tmp_path / "passes")
    estimate = record["diversity_index"]
    assert (record["n"], estimate["method"]) == (1800, "candidates")
    assert estimate["lower"] <= np.sum(1 / densities(rows(VECTORS), 1.0)) <= estimate["upper"] < 1.5 * estimate["lower"]
    for name, batches in (("points", BATCHES), ("vectors", VECTORS)):
        scores = pa.concat_tables(map(pa.table, read_lines(tmp_path / name))).sort_by("id")
        assert scores["id"].to_pylist() == list(range(len(rows(batches))))
        np.testing.assert_allclose(scores["density"], densities(rows(batches), 1.0), rtol=0.01)


def test_comparisons_and_cells_by_tile(options, tmp_path):
    def with_operand(i):
        return ("ab"[i % 2], "k"), VECTORS[i]

    with beam.Pipeline(options=PipelineOptions(options)) as pipeline:
        sources = numbers(pipeline)
        compare = gk.Compare.PerKey(1.0, read=beam.Map(with_operand), max_bytes=16 << 10, delta=SURE)
        save(sources | compare, tmp_path, "compared", lambda pair: pair[1].to_dict())
        stats = gk.MultiPassStats.PerKey(1.0, read=beam.Map(lambda i: ("k", BATCHES[i] * 10)), max_bytes=16 << 10)
        save(sources | stats, tmp_path, "tiled", lambda pair: pair[1].to_dict())

    (comparison,), (record,) = read_lines(tmp_path / "compared"), read_lines(tmp_path / "tiled")
    union = comparison["union"]
    assert (comparison["n_a"], comparison["n_b"], union["method"]) == (900, 900, "candidates")
    assert union["lower"] <= np.sum(1 / densities(rows(VECTORS), 1.0)) <= union["upper"]
    assert record["diversity_index"]["method"] == "cells"
    assert_record(record, rows(BATCHES) * 10, 1.0)


@pytest.mark.parametrize("options", ["fn_api", "prism", "flink"], indirect=True)
def test_stored_messages_and_beams_counters(options, tmp_path):
    pipeline = beam.Pipeline(options=PipelineOptions(options))
    messages = numbers(pipeline) | beam.Map(lambda i: TimestampedValue(b"oops" if i == 7 else npy(BATCHES[i]), i))
    results, dead_letters = messages | gk.StreamStats(1.0, window=6, fanout=2)
    results | "Results" >> gk.WriteLines(str(tmp_path / "results"))
    dead_letters | "DeadLetters" >> gk.WriteLines(str(tmp_path / "dead"))
    job = pipeline.run()
    job.wait_until_finish()

    found = latest(read_lines(tmp_path / "results"))
    assert len(found) == 2
    assert_record(found[None, 0], rows(BATCHES, slice(6)), 1.0)
    assert_record(found[None, 6], rows(BATCHES, [6, 8, 9, 10, 11]), 1.0)
    assert [letter["reason"] for letter in read_lines(tmp_path / "dead")] == ["malformed"]
    counts = Counter()
    for counter in job.metrics().query(MetricsFilter().with_namespace("gk_beam"))["counters"]:
        counts[counter.key.metric.name] += counter.result or 0
    assert +counts == {"messages": 12, "messages_malformed": 1, "rows": 5500}


@pytest.mark.parametrize("options", ["prism", "flink"], indirect=True)
def test_the_stats_command(options, tmp_path, capsys):
    for i, batch in enumerate(BATCHES[:4]):
        pq.write_table(pa.table({"x": batch[:, 0], "y": batch[:, 1], "k": [i % 2] * 500}), tmp_path / f"{i}.parquet")
    options = ["--temp_location", str(tmp_path / "temp"), "--", *options]
    status = main(["stats", str(tmp_path / "*.parquet"), "--sigma", "1", "--key", "k", "--json", *options])
    out, err = capsys.readouterr()
    assert status == 0, err
    records = list(map(json.loads, out.splitlines()))
    assert [record["key"] for record in records] == ["0", "1"]
    for i, record in enumerate(records):
        assert_record(record, rows(BATCHES, [i, i + 2]), 1.0)


def test_a_worker_that_dies_on_flink_neither_loses_nor_repeats_points(flink, tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", os.path.dirname(sys.executable), prepend=os.pathsep)  # Beam starts plain `python`
    reads, died, launcher = tmp_path / "reads", tmp_path / "died", os.getpid()

    def read(i, batches):
        with open(reads, "a") as log:
            log.write(f"{i}\n")
        if len(reads.read_text().split()) >= 8 and not died.exists():
            assert os.getpid() != launcher
            died.touch()
            os._exit(1)
        return batches[i]

    options = PipelineOptions([*flink, "--experiments=use_loopback_process_worker"])
    with beam.Pipeline(options=options) as pipeline:
        total = numbers(pipeline) | beam.Map(read, BATCHES) | gk.DensityStats.Globally(1.0, max_bytes=SMALL, fanout=2)
        save(total, tmp_path, "total", lambda report: report.to_dict())

    assert died.exists()
    assert len(reads.read_text().split()) > len(BATCHES), "the work before the failure was done again"
    (record,) = read_lines(tmp_path / "total")
    assert_record(record, rows(BATCHES), 1.0)
