"""The benchmarks run rarely, so these tests keep them in step with the package. They time nothing."""

import importlib
import inspect
import json
import pkgutil
import sys

import pytest

import benchmarks
from benchmarks import planning, speed, workloads

FAKE_PACKAGE = """
class DensitySketch:
    def __init__(self, sigma): pass
    def update(self, points): return {"added": 7}
"""


@pytest.mark.parametrize("name", [module.name for module in pkgutil.iter_modules(benchmarks.__path__)])
def test_every_benchmark_imports(name):
    importlib.import_module(f"benchmarks.{name}")


def test_every_row_has_its_own_name_and_calls_workloads_that_exist(tmp_path):
    rows = speed.all_rows(speed.Inputs(tmp_path, tmp_path, shrink=1))
    assert len({row.name for row in rows}) == len(rows)
    processes = [process for row in rows for process in (row.ours, row.theirs) if process]
    calls = [process.argv[3:5] for process in processes if workloads.__name__ in process.argv]
    assert calls
    for name, arguments in calls:
        inspect.signature(getattr(workloads, name)).bind(*json.loads(arguments))
    assert not list(tmp_path.iterdir())


@pytest.mark.skipif(sys.platform != "linux", reason="the benchmark reads peak memory from /proc")
@pytest.mark.slow
def test_another_tree_supplies_the_package_but_not_the_benchmarks(tmp_path, capsys):
    for path, source in {
        "gk_beam/__init__.py": FAKE_PACKAGE,
        "gk_beam/cli/__init__.py": "",
        "gk_beam/cli/main.py": """print('{"stored": 7340032}')""",
        "benchmarks/__init__.py": "raise ImportError",
    }.items():
        (tmp_path / path).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / path).write_text(source)
    options = ["--only", "update", "start-up", "--runs=1", "--warm-ups=0", "--shrink=100000"]
    speed.main(["--against-tree", str(tmp_path), "--scratch", str(tmp_path / "scratch"), *options])
    update, start_up = (line.split(" | ")[1:3] for line in capsys.readouterr().out.splitlines()[2:])
    assert ["adds 7 MB" in cell for cell in update] == [False, True]
    assert ["stores 7.0 MiB" in cell for cell in start_up] == [False, True]


@pytest.mark.parametrize("options", [["--only", "nothing"], ["--skip", "nothing"], ["--against-tree", "docs"]])
def test_a_mistyped_row_or_tree_is_refused(options):
    with pytest.raises(SystemExit, match="2"):
        speed.main(options)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("scenario", "command", "rows"),
    [("city", "thin", 10**9), ("spot", "thin", 10**9), ("vectors", "thin", 400_000), ("vectors", "score", 200_000)],
)
def test_a_job_on_a_cluster_is_planned_within_the_bounds(scenario, command, rows, monkeypatch):
    monkeypatch.setattr(planning, "COUNTED_BATCHES", 2)
    monkeypatch.setattr(planning, "FRESH_BATCHES", 1)
    projection = planning.project(scenario, command, rows)
    assert projection.largest_key < 256 << 20 and projection.most_work < 4 and projection.largest_element < 64e6
