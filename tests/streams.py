"""Messages, and checks of a stream's JSON lines, for the tests of streams."""

import io
import json
from datetime import datetime
from pathlib import Path

import numpy as np
import pyarrow as pa

from tests.support import densities

# Builds the job graph and sends nothing. Without a well-formed temp_location, Beam would look for a bucket.
DATAFLOW = [
    "--runner=DataflowRunner",
    "--project=test-proj",
    "--region=us-central1",
    "--temp_location=gs://test-bucket/t",
    "--no_auth",
    "--dry_run=True",
]


def npy(points, **options):
    file = io.BytesIO()
    np.save(file, points, **options)
    return file.getvalue()


def arrow(columns, writer=pa.ipc.new_stream):
    """Returns an Arrow IPC message, in several batches where there are enough rows."""
    table, sink = pa.table(columns), pa.BufferOutputStream()
    with writer(sink, table.schema) as file:
        file.write_table(table, max_chunksize=max(len(table) // 3, 1))
    return sink.getvalue().to_pybytes()


def seconds(text):
    return datetime.fromisoformat(text.replace("Z", "+00:00")).timestamp()


def read_lines(path):
    """Returns the complete lines of a .jsonl file, or of those in a folder."""
    files = sorted(Path(path).glob("*.jsonl")) if Path(path).is_dir() else [Path(path)]
    return [json.loads(line) for file in files if file.exists() for line in file.read_text().split("\n")[:-1]]


def latest(records):
    """Returns the last pane of each (key, window start)."""
    return {(r.get("key"), seconds(r["window_start"])): r for r in sorted(records, key=lambda r: r["pane"])}


def assert_record(record, points, sigma, weights=None):
    """Asserts that the record's intervals are narrow, and hold the statistics as the definition gives them."""
    points = np.asarray(points, np.float64)
    weights = np.ones(len(points)) if weights is None else np.asarray(weights, np.float64)
    density = densities(points, sigma, weights)
    assert np.isclose(record["n"], weights.sum(), rtol=1e-12)
    for name, power in (("diversity_index", -1), ("m1", 1), ("m2", 2)):
        truth, estimate = weights @ density**power, record[name]
        rounding = 1e-9 * truth
        assert estimate["lower"] - rounding <= truth <= estimate["upper"] + rounding, (name, truth, estimate)
        assert abs(estimate["value"] / truth - 1) <= 0.02, (name, truth, estimate)
