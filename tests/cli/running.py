"""Runs the command in this process, and works out from the definition what it should say."""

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
    out, err = io.StringIO(), io.StringIO()
    with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err):
        status = main([str(arg) for arg in argv])
    return SimpleNamespace(status=status, out=out.getvalue(), err=err.getvalue())


def run_json(*argv):
    done = run(*argv, "--json")
    assert done.status == 0, done.err
    return [json.loads(line) for line in done.out.splitlines()], done.err


def failure(*argv):
    """The one line of error."""
    done = run(*argv)
    assert (done.status != 0, done.out) == (True, "")
    assert "Traceback" not in done.err
    assert "while running" not in done.err
    *before, last = done.err.splitlines()
    assert last.startswith("gk-beam: error: ")
    assert all(line.startswith("gk-beam: ") and "error:" not in line for line in before)
    return last


def parquet(path, group_rows=None, **columns):
    pq.write_table(pa.table(columns), path, row_group_size=group_rows)
    return path


def assert_true_to(record, points, sigma, weights=None, tolerance=0.002):
    density = densities(points, sigma, weights)
    weights = np.ones(len(points)) if weights is None else weights
    assert (record["n"], record["sigma"]) == (pytest.approx(np.sum(weights)), sigma)
    for name, power in (("diversity_index", -1), ("m1", 1), ("m2", 2)):
        truth = weights @ density**power
        assert record[name]["value"] == pytest.approx(truth, rel=tolerance)
        assert record[name]["lower"] * (1 - ROUNDING) <= truth <= record[name]["upper"] * (1 + ROUNDING)
