"""Each function, on each kind of data, against its command on the same rows."""

import functools
import re
import subprocess
import sys

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import gk_beam as gk
from tests.cli.running import assert_true_to, run, run_json

pytestmark = pytest.mark.filterwarnings("ignore:skipped")

RNG = np.random.default_rng(0)
POINTS = RNG.uniform(0, 30, (700, 2))
POINTS[[3, 250]] = np.nan
COLUMNS = {"w": RNG.integers(1, 4, 700) * 1.0, "k": RNG.integers(8, 11, 700), "quality": RNG.random(700)}
TABLE = pa.table({"p": list(POINTS), **COLUMNS})
A, B = slice(0, 500), slice(500, 700)


def as_pandas(rows):
    return TABLE[rows].to_pandas().set_axis(np.arange(700)[rows][::-1] * 2)


def as_geopandas(rows):
    import geopandas

    frame = as_pandas(rows)
    return geopandas.GeoDataFrame(
        frame.drop(columns="p"), geometry=geopandas.points_from_xy(*POINTS[rows].T), crs=32632
    )


def as_polars(rows):
    import polars

    return polars.from_arrow(TABLE[rows])


def as_dataset(rows):
    """Its rows are a selection of those that it stores."""
    import datasets

    return datasets.Dataset(TABLE[::-1]).select(699 - np.arange(700)[rows])


TABLES = {
    "pandas": as_pandas,
    "geopandas": as_geopandas,
    "polars": as_polars,
    "arrow": lambda rows: pa.Table.from_batches(TABLE[rows].to_batches(64)),
    "dataset": as_dataset,
}
BARE = {
    "array": lambda rows: POINTS[rows],
    "list": lambda rows: POINTS[rows].tolist(),
    "pandas column": lambda rows: as_pandas(rows)["p"],
    "geopandas column": lambda rows: as_geopandas(rows).geometry,
    "polars column": lambda rows: as_polars(rows)["p"],
    "arrow column": lambda rows: TABLE["p"][rows],
}
EVERY_KIND = pytest.mark.parametrize("kind", TABLES | BARE)


def data_of(kind, rows):
    return (TABLES | BARE)[kind](rows)


def by_name_or_value(kind, **roles):
    return {role: name if kind in TABLES else COLUMNS[name][A] for role, name in roles.items()}


@pytest.fixture(scope="module")
def command(tmp_path_factory):
    """Runs a command once on the files a and b. It gives the JSON, or else the table that it wrote to `out`."""
    folder = tmp_path_factory.mktemp("agreement")
    paths = {name: folder / f"{name}.parquet" for name in ("a", "b", "kept", "out")}
    pq.write_table(TABLE[A], paths["a"])
    pq.write_table(TABLE[B], paths["b"])

    @functools.cache
    def command(line):
        argv = [paths.get(word, word) for word in line.split()]
        if "out" not in line.split():
            return run_json(*argv)[0]
        assert run(*argv).status == 0
        return pq.read_table(paths["out"])

    return command


def up_to_rounding(value):
    if isinstance(value, dict):
        return {name: up_to_rounding(field) for name, field in value.items()}
    return pytest.approx(value, rel=1e-9) if isinstance(value, float) else value


def assert_same(results, records):
    for result, record in zip(results, records, strict=True):
        assert result.to_dict() == up_to_rounding(record)


@EVERY_KIND
def test_stats(command, kind):
    report = gk.stats(data_of(kind, A), 1.0, **by_name_or_value(kind, weight="w"))
    assert_same([report], command("stats a --sigma 1 --weight w"))
    usable = np.isfinite(POINTS[A, 0])
    assert_true_to(report.to_dict(), POINTS[A][usable], 1.0, COLUMNS["w"][A][usable])


@EVERY_KIND
def test_stats_by_key(command, kind):
    reports = gk.stats(data_of(kind, A), 1.0, **by_name_or_value(kind, key="k"))
    expected = command("stats a --sigma 1 --key k --output out")
    expected = expected.set_column(0, "key", expected["key"].cast(pa.int64())).sort_by("key")
    assert (list(reports), reports.to_arrow().schema) == ([8, 9, 10], expected.schema)
    for row, expected_row in zip(reports.to_arrow().to_pylist(), expected.to_pylist(), strict=True):
        assert row == up_to_rounding(expected_row)
        assert reports[row["key"]].m1.upper == row["m1_upper"]


@EVERY_KIND
def test_profile(command, kind):
    assert_same(gk.profile(data_of(kind, A), steps=3).reports, command("profile a --steps 3"))


@EVERY_KIND
def test_compare(command, kind):
    assert_same([gk.compare(data_of(kind, A), data_of(kind, B), 1.0)], command("compare a b --sigma 1"))


@pytest.mark.parametrize("kind", TABLES)
def test_compare_by_key(command, kind):
    found = gk.compare(data_of(kind, A), data_of(kind, B), 1.0, key="k", weight="w")
    records = {int(each["key"]): each for each in command("compare a b --sigma 1 --key k --weight w")}
    assert_same(found.values(), [{n: v for n, v in records[key].items() if n != "key"} for key in found])
    assert found.to_arrow()["only_b"].to_pylist() == [found[key].only_b.value for key in (8, 9, 10)]


@EVERY_KIND
def test_score(command, kind):
    scores = gk.score(data_of(kind, A), 1.0, **by_name_or_value(kind, weight="w", key="k"))
    expected = command("score a --sigma 1 --weight w --key k --output out")
    for name in ("density", "weight"):
        np.testing.assert_allclose(getattr(scores, name)[expected["row"]], expected[name], rtol=1e-9)
    assert np.flatnonzero(np.isnan(scores.density)).tolist() == list(scores.rejected) == [3, 250]
    assert scores.nearest is scores.likeness is None


@EVERY_KIND
def test_score_against(command, kind):
    scores = gk.score(data_of(kind, A), 1.0, against=data_of(kind, B))
    expected = command("score a --sigma 1 --against b --output out").flatten()
    for name in ("density", "weight", "likeness"):
        np.testing.assert_allclose(getattr(scores, name)[expected["row"]], expected[name], rtol=1e-9)
    assert scores.nearest[expected["row"]].tolist() == expected["nearest.row"].to_pylist()
    assert scores.nearest[[3, 250]].tolist() == [-1, -1]


@EVERY_KIND
@pytest.mark.parametrize(
    ("flags", "options", "roles"),
    [
        ("--within 1 --seed 3 --against b", {"within": 1, "seed": 3, "against": B}, {}),
        ("--within 2 --prefer quality --key k", {"within": 2}, {"prefer": "quality", "key": "k"}),
        ("--sigma 1 --weight w", {"sigma": 1}, {"weight": "w"}),
        ("--keep 10% --key k", {"keep": "10%"}, {"key": "k"}),
    ],
)
def test_thin(command, kind, flags, options, roles):
    data, options = data_of(kind, A), options | ({"against": data_of(kind, B)} if "against" in options else {})
    thinned = gk.thin(data, **options, **by_name_or_value(kind, **roles))
    dropped = command(f"thin a {flags} --output kept --dropped out").flatten()
    rows = dropped["row"].to_numpy()
    assert np.flatnonzero(~thinned.mask).tolist() == sorted([*rows, 3, 250])
    assert thinned.duplicate_of[rows].tolist() == dropped["duplicate_of.row"].to_pylist()
    assert set(np.delete(thinned.duplicate_of, rows)) == {-1}
    np.testing.assert_allclose(thinned.likeness[rows], dropped["likeness"], rtol=1e-9)
    if "against" in options:
        assert thinned.duplicate_in[rows].tolist() == dropped["duplicate_in"].to_pylist()
    assert (type(thinned.kept), len(thinned.kept), len(thinned.dropped)) == (type(data), thinned.mask.sum(), len(rows))
    assert gk.stats(thinned.kept, 1.0).m1.value == pytest.approx(gk.exact(POINTS[A][thinned.mask], 1.0).m1.value)
    if "pandas" in kind:
        assert thinned.kept.index.equals(data.index[thinned.mask])


def test_ids_set_the_ranks_as_they_do_in_the_command(command):
    thinned = gk.thin(TABLE[A], within=1, id="quality")
    dropped = command("thin a --within 1 --id quality --output kept --dropped out")
    assert thinned.dropped["quality"].to_pylist() == dropped["quality"].to_pylist()


@pytest.mark.parametrize("flags", ["", "--key k", "--orders 0,2 --hot-spots 2"])
def test_stats_prints_the_commands_table(tmp_path, flags):
    pq.write_table(TABLE[A], path := tmp_path / "a.parquet")
    options = {"--key k": {"key": "k"}, "": {}}.get(flags, {"orders": (0, 2), "hot_spots": 2})
    printed = run("stats", path, "--sigma", 1, *flags.split()).out
    assert sorted(f"{gk.stats(TABLE[A], 1.0, **options)}\n".split("\n")) == sorted(printed.split("\n"))


def test_none_imports_beam_or_writes_a_file(tmp_path):
    script = """
import sys, numpy as np, gk_beam as gk

def refuse_writing(event, args):
    if event in ("tempfile.mkdtemp", "tempfile.mkstemp") or (event == "open" and str(args[1])[0] in "wax"):
        assert "__pycache__" in str(args[0]) or "kernels" in str(args[0]), (event, args)

sys.addaudithook(refuse_writing)
points, texts = np.random.default_rng(0).normal(size=(99, 2)), ["one text", "another text"]
print(gk.stats(points, 1, key=[0, 1, 2] * 33), gk.score(points, 1), gk.compare(points, points, 1), gk.profile(points))
print(gk.thin(texts, cosine=0.99, against=texts[:1]), [name for name in sys.modules if "apache_beam" in name])
"""
    result = subprocess.run([sys.executable, "-B", "-c", script], capture_output=True, text=True, cwd=tmp_path)
    assert re.search(r"kept 1 of 2 rows \(50.0%\) \[\]$", result.stdout), result.stderr
    assert not list(tmp_path.iterdir())
