"""`score` and `thin` give the same files on a cluster's runner as on the local one, and the right ones."""

import os
import sys
from dataclasses import replace
from pathlib import Path

import apache_beam as beam
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from apache_beam.options.pipeline_options import PipelineOptions
from apache_beam.testing.util import assert_that, equal_to
from scipy.spatial.distance import cdist, pdist

from gk_beam.files.output.sorted_runs import SortedRuns
from gk_beam.jobs import row_outputs, split_map, thin_job
from gk_beam.transforms.shuffle import GroupLargeValues
from tests.cli.running import parquet, run
from tests.support import clumps, densities, greedy, track
from tests.transforms.rows.running import ranks_of

pytestmark = [pytest.mark.runners, pytest.mark.filterwarnings("ignore::pytest.PytestUnhandledThreadExceptionWarning")]


@pytest.fixture(params=["prism", "flink"])
def remote(request, tmp_path):
    return ["--temp_location", tmp_path / "temp", "--", *request.getfixturevalue(request.param)]


@pytest.fixture
def vectors(tmp_path, rng):
    """Too many for --max-bytes 64KiB, in three files."""
    found = clumps(rng, 1500, 24, 1.5)
    for i, part in enumerate(np.split(found, 3)):
        parquet(tmp_path / f"in-{i}.parquet", v=part.tolist())
    return found


def test_score(remote, vectors, tmp_path):
    flags = "--sigma", 1, "--max-bytes", "64KiB", "--output", tmp_path / "s/part-*.parquet"
    done = run("score", tmp_path / "in-*.parquet", *flags, *remote)
    assert (done.status, "100.0% of the densities were within 5%" in done.err) == (0, True), done.err
    assert pq.read_table(tmp_path / "s")["density"].to_numpy() == pytest.approx(densities(vectors), rel=1e-4)


def test_thin_is_the_greedy_pass(remote, tmp_path, rng):
    """Half of the rows have times, along a track. The others come last, in the order of their random ranks."""
    points, fixed = np.r_[track(rng, 750), clumps(rng, 750, 2, 8)], clumps(rng, 50, 2, 8)
    times = pa.array(np.arange(1500), pa.timestamp("s"), mask=np.arange(1500) >= 750)
    for i, rows in enumerate(np.split(rng.permutation(1500), 3)):
        parquet(tmp_path / f"in-{i}.parquet", id=rows, v=points[rows].tolist(), time=times.take(rows))
    against = parquet(tmp_path / "fixed.parquet", id=np.arange(50), v=fixed.tolist())
    flags = "--within", 1, "--id", "id", "--prefer-lowest", "time", "--against", against
    done = run("thin", tmp_path / "in-*.parquet", *flags, "--output", tmp_path / "kept.parquet", *remote)
    assert done.status == 0, done.err
    order = np.lexsort((ranks_of(points), np.minimum(np.arange(1500), 750)))
    expected = greedy(points, order[cdist(points[order], fixed).min(axis=1) > 1], 1)
    assert sorted(pq.read_table(tmp_path / "kept.parquet")["id"].to_pylist()) == np.flatnonzero(expected).tolist()


def test_a_key_may_have_more_values_than_flinks_sort_buffers_hold(flink):
    sizes = range(100_000, 102_000)
    with beam.Pipeline(options=PipelineOptions(flink)) as pipeline:
        values = pipeline | beam.Impulse() | beam.FlatMap(lambda _: (("key", bytes(size)) for size in sizes))
        grouped = values | GroupLargeValues(str) | beam.MapTuple(lambda _, group: sorted(map(len, group)))
        assert_that(grouped, equal_to([list(sizes)]))


class RunsThatKillAWorker(SortedRuns):
    """Ends the worker's process once, when it has written the first rows of the last part."""

    def read_splits(self, splits, points):
        yield from super().read_splits(splits, points)
        died = Path(self.folder).parents[1] / "died"
        if splits[0].number == len(points) - 1 and not died.exists():
            assert "pytest" not in sys.argv[0]
            died.touch()
            os._exit(1)


def map_in_processes(job, *arguments):
    """Gives the pipeline that writes the parts workers of their own. Starting those for every step would be slow."""
    beam_args = [*job.options.beam_args, "--experiments=use_loopback_process_worker"]
    return split_map.map_splits(replace(job, options=replace(job.options, beam_args=beam_args)), *arguments)


@pytest.mark.parametrize("flags", ["--within 1 --max-bytes 64KiB", "--keep 10%"])
def test_thin_gives_in_parts_the_files_that_it_gives_locally(flags, remote, vectors, tmp_path, monkeypatch):
    """In one case on Flink, a worker dies while it has parts open."""
    command, names = ("thin", tmp_path / "in-*.parquet", *flags.split()), ("kept", "dropped")
    local = run(*command, "--output", tmp_path / "kept.parquet", "--dropped", tmp_path / "dropped.parquet")
    if kills := "--runner=FlinkRunner" in remote and "--keep" in flags:
        monkeypatch.setenv("PATH", os.path.dirname(sys.executable), prepend=os.pathsep)  # Beam starts plain `python`
        monkeypatch.setenv("PYTHONPATH", str(Path(__file__).parents[2]), prepend=os.pathsep)
        monkeypatch.setattr(thin_job, "SortedRuns", RunsThatKillAWorker)
        monkeypatch.setattr(row_outputs, "map_splits", map_in_processes)
    done = run(*command, "--output", tmp_path / "kept/*.parquet", "--dropped", tmp_path / "dropped/*.parquet", *remote)
    assert (local.status, done.status, (tmp_path / "died").exists()) == (0, 0, kills), done.err
    examples = [[line for line in each.err.splitlines() if line.startswith(" ")] for each in (local, done)]
    assert (examples[0], len(examples[0])) == (examples[1], 10)
    for name in names:
        assert sorted(os.listdir(tmp_path / name)) == [f"0000{i}-of-00003.parquet" for i in range(3)]
        assert pq.read_table(tmp_path / name) == pq.read_table(tmp_path / f"{name}.parquet")
    kept, dropped = (pq.read_table(tmp_path / name) for name in names)
    assert len(kept) + len(dropped) == len(vectors)
    assert pdist(kept["v"].to_pylist()).min() > 1
