"""Runs `gk-beam` in this process, and checks its results against the definition."""

import contextlib
import io
import json
from types import SimpleNamespace

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from gk_beam.cli.main import main
from tests.support import densities

ROUNDING = 1e-9


def run(*argv):
    """Runs a command, and returns its exit `status` and what it printed as `out` and `err`."""
    out, err = io.StringIO(), io.StringIO()
    with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err):
        status = main([str(arg) for arg in argv])
    return SimpleNamespace(status=status, out=out.getvalue(), err=err.getvalue())


def run_json(*argv):
    """Runs a command that must succeed, and returns its JSON records and its standard error."""
    result = run(*argv, "--json")
    assert result.status == 0, result.err
    return [json.loads(line) for line in result.out.splitlines()], result.err


def failure(*argv):
    """Runs a command that must fail cleanly, and returns its one line of error."""
    result = run(*argv)
    assert (result.status != 0, result.out) == (True, "")
    assert "Traceback" not in result.err
    assert "while running" not in result.err
    *before, last = result.err.splitlines()
    assert last.startswith("gk-beam: error: ")
    assert all(line.startswith("gk-beam: ") and "error:" not in line for line in before)
    return last


def parquet(path, group_rows=None, **columns):
    """Writes columns to a Parquet file, with `group_rows` rows in each row group, and returns its path."""
    pq.write_table(pa.table(columns), path, row_group_size=group_rows)
    return path


def assert_true_to(record, points, sigma, weights=None, tolerance=0.002):
    """Asserts that each statistic of a record is near its exact value, and that its interval holds that value."""
    density = densities(points, sigma, weights)
    weights = np.ones(len(points)) if weights is None else weights
    assert (record["n"], record["sigma"]) == (pytest.approx(np.sum(weights)), sigma)
    for name, power in (("diversity_index", -1), ("m1", 1), ("m2", 2)):
        truth = weights @ density**power
        assert record[name]["value"] == pytest.approx(truth, rel=tolerance)
        assert record[name]["lower"] * (1 - ROUNDING) <= truth <= record[name]["upper"] * (1 + ROUNDING)
