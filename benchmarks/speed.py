"""Times gk_beam against its peers, and prints the table in docs/speed.md. Needs Linux.

    python -m benchmarks.speed --data FOLDER             against the peers, which are in the `peers` extra
    python -m benchmarks.speed --against-commit main     against another version of gk_beam, with no peer needed
    python -m benchmarks.speed --list                    the rows' names, for --only and --skip

Each measurement is a process of its own, and the two sides of a row take turns.
"""

import argparse
import fnmatch
import functools
import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

from benchmarks import datasets

COMMAND = str(Path(sys.executable).with_name("gk-beam"))
MILLION = 1_000_000
ROOT = Path(__file__).resolve().parents[1]


@dataclass
class TimedProcess:
    """A process to time.

    Attributes:
        argv: Its command line. The last line that it prints, if any, is a JSON object of what it measured.
        whole: Whether to time it from outside, imports and all. Otherwise it prints its own `seconds`.
        environment: Variables to set for it.
        fresh_cache: Whether it starts with no compiled kernels.
        folder: Its working directory.
    """

    argv: list[str]
    whole: bool = False
    environment: dict[str, str] = field(default_factory=dict)
    fresh_cache: bool = False
    folder: Path | None = None

    def measure(self) -> dict:
        """Runs the process once, and returns its `seconds`, its peak `megabytes` and whatever it printed."""
        with tempfile.TemporaryDirectory() as cache:
            environment = os.environ | self.environment | ({"NUMBA_CACHE_DIR": cache} if self.fresh_cache else {})
            Path("/proc/self/clear_refs").write_text("5")  # resets this process's peak memory, which a child inherits
            start = time.perf_counter()
            with subprocess.Popen(self.argv, stdout=subprocess.PIPE, env=environment, cwd=self.folder) as process:
                lines = process.stdout.read().splitlines()
                _, status, usage = os.wait4(process.pid, 0)
            seconds = time.perf_counter() - start
        if status:
            raise SystemExit(f"failed: {self.argv}")
        result = json.loads(lines[-1]) if lines else {}
        if "diversity_index" in result:
            result["diversity"] = result["diversity_index"]["value"]
        if self.whole:
            result["seconds"] = seconds
        return result | {"megabytes": usage.ru_maxrss / 1000}

    def on_tree(self, tree: Path) -> "TimedProcess":
        """Returns the same process, importing the gk_beam that is in `tree` and these benchmarks."""
        argv = [sys.executable, "-m", "gk_beam.cli.main", *self.argv[1:]] if self.argv[0] == COMMAND else self.argv
        import_path = os.pathsep.join(filter(None, [str(tree), str(ROOT), os.environ.get("PYTHONPATH")]))
        return replace(self, argv=argv, environment=self.environment | {"PYTHONPATH": import_path}, folder=tree)


def inside(name: str, *arguments: object, cold: bool = False, whole: bool = False, **environment: str) -> TimedProcess:
    """Returns a process that runs the function `name` of workloads.py. `cold` and `whole` skip its warm-up run."""
    argv = [sys.executable, "-m", "benchmarks.workloads", name, json.dumps(arguments)]
    return TimedProcess([*argv, "--cold"] if cold or whole else argv, whole, environment)


def stats(path: str, *flags: str, sigma: float = 1.0, fresh_cache: bool = False) -> TimedProcess:
    """Returns a process that runs `gk-beam stats` on a file."""
    argv = [COMMAND, "stats", path, "--sigma", str(sigma), "--json", *flags]
    return TimedProcess(argv, whole=True, fresh_cache=fresh_cache)


@dataclass
class Row:
    """One row of the table.

    Attributes:
        name: What --only and --skip call it.
        work: What is timed, in words.
        ours: gk_beam doing that. It may use only the public interface, so that it runs on any version.
        against: What it is compared with, in words: a peer, a floor such as reading the file, or other work of ours.
        theirs: The process that does that.
        truth: Computes the exact diversity index, if errors are to be shown.
    """

    name: str
    work: str
    ours: TimedProcess
    against: str = ""
    theirs: TimedProcess | None = None
    truth: Callable[[], float] | None = None


class Inputs:
    """Sizes and names the rows' inputs. A file is written only when a process that reads it is about to run."""

    def __init__(self, scratch: Path, data: Path | None, shrink: int) -> None:
        self.data = data
        self._scratch = scratch
        self._shrink = shrink
        self._writers: dict[str, Callable[[], str]] = {}

    def count(self, millions: float) -> int:
        """Returns a number of points, divided as --shrink asks."""
        return max(round(millions * MILLION / self._shrink), 100)

    def table(
        self,
        millions: float,
        d: int = 2,
        side: float = datasets.BOX_OF_40000_CELLS,
        keys: int = 0,
        kind: str = "parquet",
    ) -> str:
        """Returns the path of a file of uniform points in a box. `kind` is "parquet", "csv" or "wkb.parquet"."""
        n = self.count(millions)
        name = f"{n}x{d}-side-{side:.0f}-keys-{keys}.{kind}"
        return self._register(name, datasets.table_file, n, d, side, keys, kind == "wkb.parquet")

    def sparse_table(self, millions: float, d: int = 2, *, spread_like: float | None = None) -> str:
        """Returns the path of a file of sparse points, or of a sample from `spread_like` million such points."""
        return self.table(millions, d, datasets.sparse_side(self.count(spread_like or millions), d))

    def embeddings(self, n: int, d: int) -> str:
        """Returns the path of a .npy file of unit vectors."""
        return self._register(f"embeddings-{n}x{d}.npy", datasets.embedding_file, n, d)

    def write_for(self, process: TimedProcess) -> None:
        """Writes the files that a process's command line names, unless they exist."""
        for name, write in self._writers.items():
            if any(f"/{name}" in argument for argument in process.argv):
                write()

    def _register(self, name: str, write: Callable[..., str], *arguments: object) -> str:
        self._writers[name] = functools.partial(write, self._scratch / name, *arguments)
        return str(self._scratch / name)


def truth_from(workload: str, *arguments: object) -> Callable[[], float]:
    """Returns a function that gets the diversity index from an exact workload."""
    return lambda: inside(workload, *arguments, cold=True).measure()["diversity"]


def in_memory_rows(inputs: Inputs) -> Iterator[Row]:
    """Yields the rows that time a sketch of an array against other libraries."""
    box = ["filled_box", inputs.count(10)]
    work = "`update`, 10M 2-D points in 40,000 cells"
    yield Row("update", work, inside("update", box), "numpy.histogram2d", inside("histogram", box))
    for name, work, points in (
        ("clustered", "1M clustered 2-D points", ["clustered", inputs.count(1)]),
        ("outlier", "The same with one far outlier", ["clustered", inputs.count(1), True]),
    ):
        peer = inside("kdepy", points)
        yield Row(name, work, inside("sketch", points), "KDEpy FFTKDE", peer, truth_from("exact", points))
    if inputs.data:
        for name, work, sigma in (("geonames", "GeoNames at 25 km", 25_000), ("lidar", "Lidar at 0.1", 0.1)):
            points = ["public_points", str(inputs.data), name]
            ours, peer = inside("sketch", points, sigma), inside("sklearn", points, sigma, cold=True)
            yield Row(name, work, ours, "scikit-learn, scaled", peer, truth_from("exact", points, sigma))
    points = ["clustered", inputs.count(0.02)]
    peer = inside("greylock", points, cold=True)
    yield Row("few", "20,000 2-D points", inside("sketch", points), "greylock", peer, truth_from("exact", points))
    for d, spread in ((4, 10), (6, 4)):
        # A sketch this far past its budget answers from a sample, so the peer too is asked only about a sample.
        points = ["normal_cloud", inputs.count(3), d, spread]
        ours, peer = inside("sketch", points), inside("sklearn", points, 1.0, False, cold=True)
        yield Row(f"cloud-{d}d", f"3M normal {d}-D points", ours, "scikit-learn, at 2,000 of them", peer)


def file_rows(inputs: Inputs) -> Iterator[Row]:
    """Yields the rows that time a whole command on a file."""
    path = inputs.table(100)
    floor = inside("pipeline", path, "count", whole=True)
    yield Row("parquet", "`stats`, 100M Parquet rows", stats(path), "reading and counting", floor)
    path = inputs.table(20, kind="csv")
    floor = inside("arrow_csv", path, whole=True)
    yield Row("csv", "`stats`, 20M CSV rows", stats(path), "pyarrow.csv, one thread", floor)
    path = inputs.table(5, kind="wkb.parquet")
    yield Row("wkb", "`stats`, 5M WKB points", stats(path), "the same in two columns", stats(inputs.table(5)))
    floor = TimedProcess([sys.executable, "-c", "import apache_beam"], whole=True)
    yield Row("start-up", "`stats`, 1,000 rows", stats(inputs.table(0.001)), "`import apache_beam`", floor)

    path = inputs.sparse_table(20)
    ours, floor = stats(path, "--moments", "2,3"), inside("pipeline", path, "count", whole=True)
    yield Row("sparse", "`stats`, 20M sparse points to epsilon", ours, "reading and counting", floor)
    tenth = stats(inputs.sparse_table(2), "--moments", "2,3", "--max-bytes", "3.2MiB")
    yield Row("growth-sparse", "Growth: those 20M sparse points", ours, "2M in a tenth of the budget", tenth)

    past_budget = stats(inputs.sparse_table(1, 3, spread_like=20), "--one-pass", "--max-bytes", "4MiB")
    for name, work, second_run in (
        ("compile-cells", "First run, which compiles: cells", stats(inputs.table(0.1, 3, 50))),
        ("compile-sampled", "First run, which compiles: past the budget", past_budget),
    ):
        yield Row(name, work, replace(second_run, fresh_cache=True), "the second run", second_run)


def keyed_rows(inputs: Inputs) -> Iterator[Row]:
    """Yields the rows that time `stats --key`."""
    small_keys = inputs.table(1, keys=inputs.count(0.1))
    for name, shape, path in (
        ("keys-100000", "100,000 keys of ten points", small_keys),
        ("keys-1000", "1,000 keys of 20,000", inputs.table(20, keys=1000)),
        ("keys-8", "8 keys of 3M", inputs.table(24, side=1000, keys=8)),
    ):
        peer = inside("duckdb_by_key", path, whole=True)
        yield Row(name, f"`stats --key`, {shape}", stats(path, "--key", "key"), "DuckDB approx_count_distinct", peer)
    work, floor = (
        "`stats --key`, 100,000 keys of ten points",
        inside("pipeline", small_keys, "count by key", whole=True),
    )
    yield Row("keys-floor", work, stats(small_keys, "--key", "key"), "a count by key in Beam", floor)
    to_parquet = [COMMAND, "stats", small_keys, "--sigma", "1", "--key", "key", "--output", f"{small_keys}.out.parquet"]
    yield Row("keys-parquet", f"{work}, to Parquet", TimedProcess(to_parquet, whole=True))


def pipeline_rows(inputs: Inputs) -> Iterator[Row]:
    """Yields the rows that time our transforms against Beam's own."""
    for millions, d in ((20, 2), (100, 2), (20, 3)):
        ours = inside("pipeline", inputs.sparse_table(millions, d), "stats")
        peer = inside("pipeline", inputs.sparse_table(1, d, spread_like=millions), "unique", millions)
        work = f"{millions}M scattered {d}-D points through Beam"
        yield Row(f"beam-{millions}m-{d}d", work, ours, "ApproximateUnique, scaled", peer)
    for element, work, path in (
        ("tuple", "2M single-point elements", inputs.table(2)),
        ("row", "1M `beam.Row`s through `ToPoints`", inputs.table(1)),
    ):
        ours, floor = inside("pipeline", path, f"{element} stats"), inside("pipeline", path, f"{element} count")
        yield Row(f"beam-{element}s", work, ours, "a counting CombineFn", floor)


def embedding_rows(inputs: Inputs) -> Iterator[Row]:
    """Yields the rows that time vectors of 384 dimensions."""
    vectors = ["embeddings", inputs.count(0.02), 384]
    ours, peer = inside("exact", vectors, 0.25), inside("float64_numpy", vectors, 0.25, cold=True)
    truth = truth_from("float64_numpy", vectors, 0.25)
    yield Row("exact", "`gk.exact`, 20,000 x 384", ours, "blocked float64 NumPy", peer, truth)
    n = datasets.round_embedding_count(inputs.count(1))
    ours, peer = stats(inputs.embeddings(n, 384), sigma=0.15), inside("float64_numpy", vectors, 0.25, n, cold=True)
    truth = functools.partial(datasets.embedding_truth, n, 384, 0.15)
    yield Row("embeddings", "`stats`, 1M x 384 from disk", ours, "blocked float64 NumPy, scaled", peer, truth)
    for measure in ("update", "report"):
        ours = inside("embedding_sketch", datasets.round_embedding_count(inputs.count(0.75)), 384, measure, cold=True)
        yield Row(f"codes-{measure}", f"`{measure}()`, 750,000 x 384", ours)
    if inputs.data:
        path = str(inputs.data / "banking77_minilm.npy")
        ours = TimedProcess([COMMAND, "profile", path, "--json"], whole=True)
        yield Row("profile", "`profile`, 12,000 x 384", ours, "one `stats`", stats(path, sigma=0.25))


def sketch_rows(inputs: Inputs) -> Iterator[Row]:
    """Yields the rows that show how a sketch's time and memory depend on its size and on the cores."""
    n = inputs.count(5)
    for d, side in ((2, 352), (3, 33)):  # boxes whose cells only just fit the default budget
        ours, one_core = inside("report", n, d, side), inside("report", n, d, side, GK_BEAM_THREADS="1")
        yield Row(f"report-{d}d", f"`report()`, {d}-D cells filling 32 MiB", ours, "itself on one core", one_core)
        for name, fill, box_side in (("cells", "cells filling", side), ("dense", "dense, past", side * 1.5)):
            ours, report = inside("compare", n, d, box_side), inside("report", n, d, box_side)
            yield Row(f"compare-{name}-{d}d", f"`compare()`, {d}-D {fill} 32 MiB", ours, "one `report()`", report)

    large, small = (inside("sketch", ["clustered", inputs.count(millions)]) for millions in (10, 1))
    yield Row("growth-clustered", "Growth: 10M clustered points", large, "1M", small)
    large, small = (inside("sketch_in_batches", inputs.count(millions), cold=True) for millions in (100, 10))
    yield Row("growth-scattered", "Growth: 100M scattered points", large, "10M", small)
    one_core = replace(small, environment={"GK_BEAM_THREADS": "1"})
    yield Row("second-core", "Second core: 10M scattered points", small, "itself on one core", one_core)

    for spread, millions, d, side in (
        ("sparse", 20, 1, 400 * MILLION),
        ("sparse", 20, 2, 20_000),
        ("sparse", 20, 3, 740),
        ("dense", 3, 2, 1000),
        ("dense", 3, 3, 70),
    ):
        ours = inside("added_memory", inputs.count(millions), d, side, cold=True)
        yield Row(f"memory-{spread}-{d}d", f"A full sketch of {millions}M {spread} {d}-D points", ours)


def all_rows(inputs: Inputs) -> list[Row]:
    """Returns every row. Those of the public point sets are left out if their folder was not given."""
    sections = (in_memory_rows, file_rows, keyed_rows, pipeline_rows, embedding_rows, sketch_rows)
    return [row for section in sections for row in section(inputs)]


def take_turns(processes: Sequence[TimedProcess], runs: int) -> list[list[dict]]:
    """Returns each process's measurements. The order reverses every round, so that none always runs first."""
    measurements: list[list[dict]] = [[] for _ in processes]
    turns = list(zip(processes, measurements, strict=True))
    for _ in range(runs):
        for process, results in turns:
            results.append(process.measure())
        turns.reverse()
    return measurements


def median(runs: list[dict], name: str) -> float:
    """Returns the median of one measured quantity."""
    return statistics.median(run[name] for run in runs)


def format_runs(runs: list[dict], truth: float | None = None) -> str:
    """Formats the median time and memory of some runs, and the worst of whatever else they measured."""
    seconds = median(runs, "seconds")
    text = f"{seconds:,.0f} s" if seconds >= 100 else f"{seconds:.3g} s"
    text += f", {median(runs, 'megabytes'):,.0f} MB"
    if truth and runs[0].get("diversity"):
        text += f", error {100 * max(abs(run['diversity'] / truth - 1) for run in runs):.2g}%"
    if "added" in runs[0]:
        text += f", of which it adds {max(run['added'] for run in runs):.0f} MB"
    if "stored" in runs[0]:
        text += f", stores {runs[0]['stored'] / 2**20:.1f} MiB"
    return text


def compare_with_peers(rows: list[Row], inputs: Inputs, runs: int, warm_ups: int) -> None:
    """Prints the table of docs/speed.md."""
    print("| Work | gk_beam | Against | Theirs | Their time over ours |\n|---|---|---|---|---|")
    for row in rows:
        processes = [row.ours, row.theirs] if row.theirs else [row.ours]
        for process in processes:
            inputs.write_for(process)
        take_turns([row.ours], warm_ups)
        measurements = take_turns(processes, runs)
        truth = row.truth() if row.truth else None
        cells = [row.work, format_runs(measurements[0], truth), row.against, "", ""]
        if row.theirs:
            ours, theirs = measurements
            cells[-2:] = format_runs(theirs, truth), f"{median(theirs, 'seconds') / median(ours, 'seconds'):.3g}"
        print(f"| {' | '.join(cells)} |", flush=True)


def compare_with_tree(rows: list[Row], inputs: Inputs, runs: int, warm_ups: int, tree: Path) -> None:
    """Prints our side of each row on this tree and on another. A ratio above 1 means that this one is worse.

    The range of the ratios of single rounds shows the noise. Work that several rows share is timed once.
    """
    print("| Row | This tree | The other | Time, this over other | In single rounds | Memory, this over other |")
    print("|---|---|---|---|---|---|")
    timed: list[TimedProcess] = []
    for row in rows:
        if row.ours in timed:
            continue
        timed.append(row.ours)
        inputs.write_for(row.ours)
        processes = [row.ours.on_tree(ROOT), row.ours.on_tree(tree)]
        take_turns(processes, warm_ups)
        this, other = take_turns(processes, runs)
        time_ratio, memory_ratio = (median(this, name) / median(other, name) for name in ("seconds", "megabytes"))
        ratios = [a["seconds"] / b["seconds"] for a, b in zip(this, other, strict=True)]
        cells = f"{time_ratio:.2f} | {min(ratios):.2f} to {max(ratios):.2f} | {memory_ratio:.2f}"
        print(f"| {row.name} | {format_runs(this)} | {format_runs(other)} | {cells} |", flush=True)


def export_commit(revision: str, scratch: Path) -> Path:
    """Returns a folder with a commit's gk_beam in it. The folder is kept, and so are the kernels compiled in it."""
    git = subprocess.run(["git", "rev-parse", "--verify", f"{revision}^{{commit}}"], cwd=ROOT, capture_output=True)
    if git.returncode:
        raise SystemExit(f"{revision} is not a commit")
    commit = git.stdout.decode().strip()
    tree = scratch / commit
    if not tree.exists():
        partial = scratch / f"partial-{commit}"
        partial.mkdir(parents=True, exist_ok=True)
        archive = subprocess.check_output(["git", "archive", commit, "gk_beam"], cwd=ROOT)
        subprocess.run(["tar", "-x"], input=archive, cwd=partial, check=True)
        partial.rename(tree)
    return tree


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--data", type=Path, help="a folder with the public point sets that docs/accuracy.md lists")
    parser.add_argument("--scratch", type=Path, default=Path("build/benchmarks"), help="for 8 GB of generated files")
    parser.add_argument("--only", nargs="+", default=[], metavar="NAME", help="the rows to run; * is a wildcard")
    parser.add_argument("--skip", nargs="+", default=[], metavar="NAME", help="the rows to leave out")
    parser.add_argument("--runs", type=int, default=3, help="timed runs of each side (default: 3)")
    parser.add_argument("--warm-ups", type=int, default=1, help="earlier runs, which compile the kernels (default: 1)")
    parser.add_argument("--shrink", type=int, default=1, metavar="N", help="use 1/N of the points, for a quick trial")
    mode = parser.add_mutually_exclusive_group()
    mode.add_argument("--against-commit", metavar="REV", help="compare with gk_beam at this commit")
    mode.add_argument("--against-tree", type=Path, metavar="PATH", help="compare with the gk_beam in this checkout")
    mode.add_argument("--list", action="store_true", help="print the rows' names, and run nothing")
    args = parser.parse_args(argv)
    if args.runs < 1 or args.shrink < 1:
        parser.error("--runs and --shrink must be at least 1")

    inputs = Inputs(args.scratch.resolve(), args.data.resolve() if args.data else None, args.shrink)
    rows = all_rows(inputs)

    def named(patterns: list[str]) -> set[str]:
        matches = {pattern: fnmatch.filter((row.name for row in rows), pattern) for pattern in patterns}
        if unknown := [pattern for pattern in patterns if not matches[pattern]]:
            parser.error(f"no row is called {unknown[0]}; --list names them, and some need --data")
        return set().union(*matches.values())

    chosen = named(args.only or ["*"]) - named(args.skip)
    rows = [row for row in rows if row.name in chosen]
    if args.list:
        print("\n".join(f"{row.name:<18} {row.work}" for row in rows))
    elif args.against_commit or args.against_tree:
        checkout = args.against_tree or export_commit(args.against_commit, args.scratch.resolve())
        if not (checkout / "gk_beam" / "__init__.py").exists():
            parser.error(f"{checkout} holds no gk_beam")
        # Only its package is put on the path: its benchmarks may time other work than these do.
        with tempfile.TemporaryDirectory() as tree:
            Path(tree, "gk_beam").symlink_to(checkout.resolve() / "gk_beam")
            compare_with_tree(rows, inputs, args.runs, args.warm_ups, Path(tree))
    else:
        compare_with_peers(rows, inputs, args.runs, args.warm_ups)


if __name__ == "__main__":
    main()
