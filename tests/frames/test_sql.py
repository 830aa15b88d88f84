import duckdb
import numpy as np
import pyarrow as pa
import pytest

import gk_beam as gk
from gk_beam.frames import sql
from tests.support import compared, densities_at, sketch_of, truth

RNG = np.random.default_rng(0)
POINTS, KEYS = RNG.normal(size=(300, 2)) * 3, RNG.integers(0, 3, 300)


@pytest.fixture(scope="module")
def ask():
    connection = duckdb.connect()
    gk.register_duckdb(connection)
    gk.register_duckdb(connection)
    connection.register("points", pa.table({"x": POINTS[:, 0], "y": POINTS[:, 1], "k": KEYS}))
    connection.execute("CREATE TABLE sketches AS SELECT k, gk_sketch(list([x, y]), 1.0) sketch FROM points GROUP BY k")
    return lambda query, *parameters: connection.execute(query, parameters).fetchall()


def test_counts_reports_and_comparisons(ask):
    counts = ask("SELECT gk_count(sketch) FROM sketches ORDER BY k")
    assert counts == [pytest.approx((truth(POINTS[key == KEYS])[-1],)) for key in range(3)]
    ((report,),) = ask("SELECT gk_report(gk_merge(list(sketch))) FROM sketches")
    assert (report["n"], report["m2"], report["m1_method"]) == (300, pytest.approx(truth(POINTS)[2]), "exact")
    ((found,),) = ask("SELECT gk_compare(a.sketch, b.sketch) FROM sketches a, sketches b WHERE a.k = 0 AND b.k = 1")
    expected = compared(POINTS[KEYS == 0], POINTS[KEYS == 1])
    assert {name: found[name] for name in expected} == pytest.approx(expected)


@pytest.mark.parametrize("open_bytes", [0, 1 << 30])
def test_densities_do_not_depend_on_which_sketches_stay_open(ask, monkeypatch, open_bytes):
    monkeypatch.setattr(sql, "_OPEN_BYTES", open_bytes)
    for _ in range(2):
        rows = np.array(ask("SELECT x, y, k, gk_density(sketch, [x, y]) FROM points JOIN sketches USING (k)"))
        for key in range(3):
            own = rows[rows[:, 2] == key]
            assert own[:, 3] == pytest.approx(densities_at(own[:, :2], POINTS[key == KEYS]))


@pytest.mark.parametrize(
    ("arguments", "points", "options"),
    [
        ("list(x), 2", POINTS[:, :1], {"sigma": 2}),
        ("list((x, y)), 0.5", POINTS, {"sigma": 0.5}),
        ("list([x, y]::DOUBLE[2]), 1, {'scale': [2, 0.5], 'seed': 7}", POINTS, {"scale": (2, 0.5), "seed": 7}),
        ("list({'lon': y, 'lat': x}), '200km'", POINTS, {"sigma": 200_000, "geo": True}),
    ],
)
def test_forms_of_points_and_options(ask, arguments, points, options):
    ((stored,),) = ask(f"SELECT gk_sketch({arguments}) FROM points")
    assert stored == sketch_of(points, **options).to_bytes()


def test_nulls_behave_as_in_sql(ask):
    one = sketch_of([[0.0, 0]]).to_bytes()
    calls = ["sketch(NULL, 1)", "sketch([[1, 2]], NULL)", "merge(NULL)", "merge([NULL])", "count(NULL)", "report(NULL)"]
    calls += ["compare($1, NULL)", "density(NULL, [1, 2])", "density($1, NULL)", "density($1, [1, NULL])"]
    for _ in range(2):
        assert ask(f"SELECT {', '.join(f'gk_{call}' for call in calls)}", one) == [(None,) * len(calls)]
    assert ask("SELECT gk_count(gk_merge([$1, NULL])), gk_count(gk_sketch([NULL], 1))", one) == [(1, 0)]
    ((report,),) = ask("SELECT gk_report(gk_sketch([[1, 2], NULL, [NULL, 3]], 1))")
    assert (report["n"], report["rejected"]) == (1, 1)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        ("gk_merge([gk_sketch([1], 1), NULL, gk_sketch([1], 2)])", "sketch 3 of the list.* different sigma"),
        ("gk_merge([gk_sketch([1], 1), gk_sketch([1], 1, {'seed': 1})])", "sketch 2 of the list.* different seed"),
        ("gk_count('abc'::BLOB)", "not a gk_beam sketch"),
        ("gk_sketch([[1, 2], [3]], 1)", "dimension 1 and also 2"),
        ("gk_sketch([[100, 2]], '1km')", "latitude is outside"),
        ("gk_sketch(['a'], 1)", "a point is a number"),
        ("gk_density(gk_sketch([{'x': 1, 'y': 2}], 1), {'y': 2, 'x': 1})", "another order"),
        ("gk_merge([gk_sketch([{'x': 1, 'y': 2}], 1), gk_sketch([{'y': 2, 'x': 1}], 1)])", "different orders"),
        ("gk_sketch([1], 1, {'normalise': true})", "no option 'normalise'"),
        ("gk_sketch(1, 1)", "takes a list of points"),
        ("gk_density(gk_sketch([1], 1), [1, 2])", "dimension 1, not 2"),
    ],
)
def test_mistakes(ask, call, message):
    with pytest.raises(duckdb.Error, match=message):
        ask(f"SELECT {call}")
