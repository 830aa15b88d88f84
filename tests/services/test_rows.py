"""`score` and `thin` give the same files on a cluster's runner as on the local one, and the right ones."""

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from scipy.spatial.distance import cdist, pdist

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
    flags = "--sigma", 1, "--max-bytes", "64KiB", "--output", tmp_path / "s.parquet"
    done = run("score", tmp_path / "in-*.parquet", *flags, *remote)
    assert (done.status, "100.0% of the densities were within 5%" in done.err) == (0, True), done.err
    assert pq.read_table(tmp_path / "s.parquet")["density"].to_numpy() == pytest.approx(densities(vectors), rel=1e-4)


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


@pytest.mark.parametrize("flags", ["--within 1 --max-bytes 64KiB", "--keep 10%"])
def test_thin_gives_the_files_that_it_gives_locally(flags, remote, vectors, tmp_path):
    found = []
    for options in ([], remote):
        outputs = "--output", tmp_path / "kept.parquet", "--dropped", tmp_path / "dropped.parquet"
        done = run("thin", tmp_path / "in-*.parquet", *flags.split(), *outputs, *options)
        assert done.status == 0, done.err
        found.append([pq.read_table(path) for path in outputs[1::2]])
    kept, dropped = found[1]
    assert (found[0] == found[1], len(kept) + len(dropped), len(dropped) > 0) == (True, len(vectors), True)
    assert pdist(kept["v"].to_pylist()).min() > 1
