import tempfile

import apache_beam as beam
import numpy as np
import pyarrow as pa
import pytest
from scipy.spatial.distance import cdist

import gk_beam as gk
from gk_beam.neighbours import condensing, list_samples, planners, shard_index, shard_map
from gk_beam.transforms import shuffle
from gk_beam.transforms.rows import key_plans, spilled_points
from tests.support import SMALL, clumps, densities, pipeline
from tests.transforms.rows.running import elements, shrink, slow, tables, thinned


def scored(rows, against=None, **options):
    def build(p):
        reference = None if against is None else p | "Reference" >> beam.Create(against)
        return [p | beam.Create(rows) | gk.Score(1.0, against=reference, **options)]

    return tables(build)


def methods(table):
    return set(table["method"].to_pylist())


@pytest.mark.parametrize(
    ("dimension", "spread", "method"),
    [slow(1, 300, "cells"), (2, 60, "cells"), slow(3, 30, "cells"), (30, 0.3, "exact")],
)
def test_every_row_once_and_within_one_percent(dimension, spread, method, monkeypatch, rng):
    shrink(monkeypatch)
    # Tight clumps of very unequal weight, whose far field is what cells get most wrong, among scattered points.
    points, weights = clumps(rng, 3000, dimension, spread), 10 ** rng.choice([0.0, 0, 0, 1, 6], 3000)
    weights[7], points[7] = 0, points[8]
    expected = densities(points, weights=weights)
    table, counters = scored(elements(points, weights))
    assert table.column_names == ["id", "density", "weight", "method"]
    assert (table["id"].to_pylist(), methods(table)) == (list(range(3000)), {method})
    assert table["density"].to_numpy() == pytest.approx(expected, rel=0.01 if method == "cells" else 1e-5)
    assert table["weight"].to_numpy().sum() == pytest.approx((weights / expected).sum(), rel=0.005)
    assert (table["weight"][7].as_py(), counters.get("rows_checked", 0)) == (0, 0)


def test_condensed_reference_rows_reach_the_shards(monkeypatch, rng):
    shrink(monkeypatch)
    monkeypatch.setattr(condensing, "MIN_ROWS", 0)
    monkeypatch.setattr(condensing, "_MIN_KEY_ROWS", 20)
    points, weights = rng.normal(size=(3000, 2)) * rng.choice([0.02, 30], (3000, 1)), rng.uniform(1, 2, 3000)
    table, _ = scored(elements(points, weights))
    assert table.column_names == ["id", "density", "weight", "method"]
    assert table["weight"].to_numpy() == pytest.approx(weights / densities(points, weights=weights), rel=0.01)


def test_past_the_budget_lists_find_the_near_rows_and_a_sample_the_far_ones(monkeypatch, rng):
    shrink(monkeypatch)
    monkeypatch.setattr(shard_map, "SHARD_BYTES", 2_000_000)
    monkeypatch.setattr(planners, "FAR_ROWS", 1000)
    monkeypatch.setattr(list_samples, "MAX_SAMPLE_BYTES", 300_000)  # so the lists have two levels
    monkeypatch.setattr(key_plans, "SLICE_BYTES", 100_000)
    points = clumps(rng, 4000, 24, 0.6)
    expected = densities(points)
    table, counters = scored(elements(points), max_bytes=SMALL)
    errors = table["density"].to_numpy() / expected - 1
    assert methods(table) == {"sampled"}
    assert np.mean(np.abs(errors) < 0.05) > 0.95
    assert abs(errors.mean()) < 0.005
    assert table["weight"].to_numpy().sum() == pytest.approx((1 / expected).sum(), rel=0.01)
    assert counters["rows_checked"] == 1000


@pytest.mark.slow
def test_the_check_tells_the_truth_and_a_smaller_epsilon_buys_more(rng):
    points, shares = clumps(rng, 4000, 24, 0.6), []
    for epsilon in (0.5, 0.05):
        table, counters = scored(elements(points), max_bytes=SMALL, epsilon=epsilon)
        shares.append(np.mean(np.abs(table["density"].to_numpy() / densities(points) - 1) <= 0.05))
        assert counters["rows_right"] / 1000 == pytest.approx(shares[-1], abs=0.055)  # four standard errors at most
    assert shares[0] < 0.7 < 0.9 < shares[1]


@pytest.mark.slow
@pytest.mark.parametrize("dimension", [2, 20])
def test_many_copies_reach_a_shard_as_one_row_a_batch(dimension, monkeypatch):
    sizes, build = [], shard_index.ShardIndex.__init__

    def record_size(self, references, *args):
        sizes.append(len(references))
        build(self, references, *args)

    monkeypatch.setattr(shard_index.ShardIndex, "__init__", record_size)
    table, _ = scored(elements(np.ones((20_000, dimension)), parts=500), max_bytes=SMALL)
    assert (set(table["density"].to_pylist()), len(table), sizes) == ({20_000}, 20_000, [1])
    assert methods(table) != {"sampled"}


@pytest.mark.slow
@pytest.mark.parametrize(("dimension", "spread"), [(2, 30), (20, 2)])
def test_rows_see_only_their_own_key(dimension, spread, monkeypatch, rng):
    shrink(monkeypatch)
    points = clumps(rng, 3000, dimension, spread)
    keys = np.where(rng.random(3000) < 0.6, 0, rng.geometric(0.1, 3000))
    table, _ = scored(elements(points, k=pa.array(keys, mask=keys == 1)), key="k", max_bytes=SMALL)
    for key in np.unique(keys):
        of_key = table.filter(keys == key)
        assert of_key["density"].to_numpy() == pytest.approx(densities(points[keys == key]), rel=0.01)
        assert methods(of_key) == {"cells" if dimension == 2 else "exact" if key else "sampled"}


@pytest.mark.parametrize(("dimension", "spread", "max_bytes"), [(2, 60, SMALL), slow(20, 0.5, 1 << 20), (20, 2, SMALL)])
def test_against_another_set(dimension, spread, max_bytes, monkeypatch, rng):
    shrink(monkeypatch)
    tests, known = np.split(clumps(rng, 3000, dimension, spread), [800])
    weights = rng.uniform(1, 2, len(known))
    reference = elements(known, weights, name=[f"r{i}" for i in range(len(known))])
    table, _ = scored(elements(tests), reference, id="name", max_bytes=max_bytes)
    likeness = np.exp(-cdist(tests, known, "sqeuclidean") / 2)
    assert table.column_names == ["id", "density", "weight", "method", "nearest", "likeness"]
    assert table["density"].to_numpy() == pytest.approx(likeness @ weights, rel=0.01, abs=0.001)
    assert table["weight"].to_numpy() == pytest.approx(1 / (1 + likeness @ weights), rel=0.01)
    assert table["likeness"].to_numpy() == pytest.approx(likeness.max(axis=1), abs=1e-9)
    named = [(row, int(name[1:])) for row, name in enumerate(table["nearest"].to_pylist()) if name]
    assert [likeness[pair] for pair in named] == pytest.approx([likeness[row].max() for row, _ in named], abs=1e-9)
    assert len(named) >= np.count_nonzero(likeness.max(axis=1) > 1e-21)


@pytest.mark.slow
@pytest.mark.parametrize("dimension", [2, 20])
def test_no_rows_one_row_and_no_weight(dimension):
    one = np.ones((1, dimension))
    assert scored([(one[:0], pa.table({"id": []}))])[0] is None
    assert scored(elements(one))[0].select(["density", "weight"]).to_pylist() == [{"density": 1, "weight": 1}]
    assert scored(elements(one, np.zeros(1)))[0].select([1, 2]).to_pylist() == [{"density": 0, "weight": 0}]
    (row,) = scored(elements(one), [])[0].to_pylist()
    assert row == {"id": 0, "density": 0, "weight": 1, "method": "exact", "nearest": None, "likeness": 0}


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        ([np.zeros((2, 2))], "pairs of points"),
        ([(np.zeros((2, 2)), pa.table({"id": [1]}))], "2 points, but the table has 1 rows"),
        ([(np.zeros((1, 2)), pa.table({"weight": [1]}))], "cannot be named 'weight'"),
        ([(np.zeros((1, d)), pa.table({})) for d in (2, 5)], "dimension 2, and others 5"),
    ],
)
def test_bad_elements_are_named(given, cause):
    with pytest.raises(Exception, match=cause), pipeline() as p:
        p | beam.Create(given) | gk.Score(1.0)


def test_the_local_runners_shuffle_leaves_nothing_on_disk(tmp_path, monkeypatch, rng):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    seen = []
    with pipeline() as p:
        scores = p | beam.Create([(rng.normal(size=(5000, 2)), pa.table({}))]) | gk.Score(1.0)
        _ = scores | beam.Map(lambda _: (tmp_path / "seen").write_text(str(len(list(tmp_path.glob("gk-beam-*/*"))))))
    seen += tmp_path.glob("gk-beam-*/*")
    assert (int((tmp_path / "seen").read_text()) > 0, seen) == (True, [])


@pytest.mark.slow
def test_the_local_runner_keeps_each_vector_on_disk_once(tmp_path, monkeypatch, rng):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    monkeypatch.setattr(planners, "CHECKED_ROWS", 10)  # those travel with their vectors
    written, append = [], shuffle.append_to_spill
    for module in (shuffle, spilled_points):
        monkeypatch.setattr(
            module, "append_to_spill", lambda path, data: written.append(len(bytes(data))) or append(path, data)
        )
    vectors = clumps(rng, 600, 1024, 0.3).astype(np.float32)
    thinned(elements(vectors), within=1, max_bytes=1 << 19)
    assert (vectors.nbytes < sum(written) < 2 * vectors.nbytes, list(tmp_path.glob("gk-beam-*/*"))) == (True, [])
