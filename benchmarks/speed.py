"""Runs gk_beam and its peers side by side, and prints the table in docs/speed.md.

Each measurement is a process of its own, and the two sides of a row take turns. Needs the `peers` extra, and Linux.
"""

import argparse
import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path

from benchmarks import datasets

COMMAND = str(Path(sys.executable).with_name("gk-beam"))
MILLION = 1_000_000
ROOT = Path(__file__).parent.parent
RELEASE = "cef7422"  # 0.1.0


@dataclass
class Side:
    argv: list[str]
    whole: bool = False  # time the process from outside, imports and all
    environment: dict[str, str] = field(default_factory=dict)
    fresh_cache: bool = False
    folder: Path | None = None

    def measure(self) -> dict:
        with tempfile.TemporaryDirectory() as cache:
            environment = os.environ | self.environment | ({"NUMBA_CACHE_DIR": cache} if self.fresh_cache else {})
            Path("/proc/self/clear_refs").write_text("5")  # forgets this process's peak, which a child starts from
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
        return result | {"megabytes": usage.ru_maxrss / 1000} | ({"seconds": seconds} if self.whole else {})


def inside(name: str, *arguments: object, cold: bool = False, whole: bool = False, **environment: str) -> Side:
    argv = [sys.executable, "-m", "benchmarks.contenders", name, json.dumps(arguments)]
    return Side(argv + ["--cold"] * (cold or whole), whole, environment)


def stats(path: str, *flags: str, sigma: float = 1.0, fresh_cache: bool = False) -> Side:
    return Side([COMMAND, "stats", path, "--sigma", str(sigma), "--json", *flags], True, fresh_cache=fresh_cache)


def released(side: Side, scratch: Path) -> Side:
    """The same work, done by the release."""
    folder = scratch / "release"
    if not folder.exists():
        folder.mkdir(parents=True)
        archive = subprocess.check_output(["git", "archive", RELEASE, "gk_beam"], cwd=ROOT)
        subprocess.run(["tar", "-x"], input=archive, cwd=folder, check=True)
        warming = stats(datasets.table_file(scratch / "warm.parquet", MILLION, 2, 4000.0), "--max-bytes", "4MiB")
        released(warming, scratch).measure()
    argv = [sys.executable, "-m", "gk_beam.cli.main", *side.argv[1:]] if side.argv[0] == COMMAND else side.argv
    return replace(side, argv=argv, environment=side.environment | {"PYTHONPATH": str(ROOT)}, folder=folder)


@dataclass
class Row:
    work: str
    against: str
    sides: Callable[[], tuple[Side, Side | None]]  # called only if the row is chosen, as it may write a large file
    truth: Callable[[], float] | None = None


def rows(scratch: Path, data: Path | None) -> Iterator[Row]:
    def file(name: str, n: int, d: int = 2, side: float = datasets.BOX_OF_40000_CELLS, keys: int = 0) -> str:
        return datasets.table_file(scratch / name, n, d, side, keys)

    def exactly(*arguments: object) -> Callable[[], float]:
        return lambda: inside("exact", *arguments, cold=True).measure()["diversity"]

    box = ["filled_box", 10 * MILLION]
    yield Row(
        "`update`, 10M 2-D points in 40,000 cells",
        "numpy.histogram2d",
        lambda: (inside("update", box), inside("histogram", box)),
    )
    for work, source in (
        ("1M clustered 2-D points", ["clustered", MILLION]),
        ("The same with one far outlier", ["clustered", MILLION, True]),
    ):
        yield Row(work, "KDEpy FFTKDE", lambda s=source: (inside("sketch", s), inside("kdepy", s)), exactly(source))
    for work, name, sigma in (
        (("GeoNames at 25 km", "geonames", 25_000), ("Lidar at 0.1", "lidar", 0.1)) if data else ()
    ):
        a = ["real", str(data), name], sigma
        yield Row(
            work,
            "scikit-learn, scaled",
            lambda a=a: (inside("sketch", *a), inside("sklearn", *a, cold=True)),
            exactly(*a),
        )
    few = ["clustered", 20_000]
    yield Row(
        "20,000 2-D points",
        "greylock",
        lambda: (inside("sketch", few), inside("greylock", few, cold=True)),
        exactly(few),
    )

    def large() -> str:
        return file("large.parquet", 100 * MILLION)

    yield Row(
        "`stats`, 100M Parquet rows",
        "reading and counting",
        lambda: (stats(large()), inside("pipeline", large(), "count", whole=True)),
    )
    yield Row(
        "`stats`, 20M CSV rows",
        "pyarrow.csv, one thread",
        lambda: (stats(path := file("large.csv", 20 * MILLION)), inside("arrow_csv", path, whole=True)),
    )
    yield Row(
        "`stats`, 5M WKB points",
        "the same in two columns",
        lambda: (stats(file("wkb.parquet", 5 * MILLION)), stats(file("columns.parquet", 5 * MILLION))),
    )
    for millions, d in ((20, 2), (100, 2), (20, 3)):

        def past_the_budget(millions: int = millions, d: int = d) -> tuple[Side, Side]:
            side = (millions * MILLION * 20.0) ** (1 / d)
            whole = file(f"scattered-{millions}-{d}.parquet", millions * MILLION, d, side)
            part = file(f"part-{millions}-{d}.parquet", MILLION, d, side)
            return inside("pipeline", whole, "stats"), inside("pipeline", part, "unique", 1.0, millions)

        yield Row(f"{millions}M scattered {d}-D points through Beam", "ApproximateUnique, scaled", past_the_budget)
    yield Row(
        "2M single-point elements",
        "a counting CombineFn",
        lambda: tuple(
            inside("pipeline", file("lone.parquet", 2 * MILLION), name) for name in ("lone stats", "lone count")
        ),
    )

    yield Row(
        "1M `beam.Row`s through `ToPoints`",
        "a counting CombineFn",
        lambda: tuple(inside("pipeline", file("rows.parquet", MILLION), name) for name in ("row stats", "row count")),
    )

    def keyed() -> tuple[Side, Side]:
        path = file("keys.parquet", MILLION, keys=100_000)
        return stats(path, "--key", "key"), inside("pipeline", path, "count by key", whole=True)

    yield Row("`stats --key`, 100,000 keys of ten points", "a count by key", keyed)

    def against_release(work: str, side: Callable[[], Side]) -> Row:
        return Row(work, "release 0.1.0", lambda: (ours := side(), released(ours, scratch)))

    yield against_release(
        "`stats --key`, 1,000 keys of 20,000",
        lambda: stats(file("keys-1000.parquet", 20 * MILLION, keys=1000), "--key", "key"),
    )
    yield against_release(
        "`stats --key`, 8 keys of 3M", lambda: stats(file("keys-8.parquet", 24 * MILLION, 2, 1000, 8), "--key", "key")
    )

    def sparse(millions: int) -> Side:
        path = file(f"scattered-{millions}-2.parquet", millions * MILLION, 2, (millions * MILLION * 20.0) ** 0.5)
        return stats(path, "--moments", "2,3", "--max-bytes", f"{32 * millions / 20}MiB")

    yield against_release("`stats`, 20M sparse points to epsilon", lambda: sparse(20))
    yield Row("Growth: those 20M sparse points", "2M in a tenth of the budget", lambda: (sparse(20), sparse(2)))
    for d, spread in ((4, 10), (6, 4)):
        yield against_release(
            f"`report()`, 3M {d}-D points", lambda a=(d, spread): inside("cloud_report", *a, cold=True)
        )

    def full_sketch(n: int, d: int, side: float) -> tuple[Side, None]:
        inside("added_memory", 1000, d, side, cold=True).measure()  # compiling would raise the baseline
        return inside("added_memory", n, d, side, cold=True), None

    for millions, d, side in ((20, 1, 400 * MILLION), (20, 2, 20_000), (20, 3, 740), (3, 2, 1000), (3, 3, 70)):
        work = f"A full sketch of {millions}M {'sparse' if millions > 3 else 'dense'} {d}-D points"
        yield Row(work, "", lambda a=(millions * MILLION, d, side): full_sketch(*a))
    if data:
        banking = str(data / "banking77_minilm.npy")
        profile = Side([COMMAND, "profile", banking, "--json"], True)
        yield Row("`profile`, 12,000 x 384", "one `stats`", lambda: (profile, stats(banking, sigma=0.25)))
    yield Row(
        "`stats`, 1,000 rows",
        "`import apache_beam`",
        lambda: (stats(file("small.parquet", 1000)), Side([sys.executable, "-c", "import apache_beam"], True)),
    )
    for work, name, n, side in (
        ("cells", "first.parquet", 100_000, 50),
        ("past the budget", "part-20-3.parquet", MILLION, 0),
    ):
        flags = ("--one-pass", "--max-bytes", "4MiB") * (not side)
        a = name, n, 3, side or (20 * MILLION * 20.0) ** (1 / 3)
        yield Row(
            f"First run, which compiles: {work}",
            "the second run",
            lambda a=a, f=flags: (stats(file(*a), *f, fresh_cache=True), stats(file(*a), *f)),
        )
    vectors = ["embeddings", 20_000, 384], 0.25
    yield Row(
        "`gk.exact`, 20,000 x 384",
        "blocked float64 NumPy",
        lambda: (inside("exact", *vectors), inside("blocked_numpy", *vectors, cold=True)),
        lambda: inside("blocked_numpy", *vectors, cold=True).measure()["diversity"],
    )
    yield Row(
        "`stats`, 1M x 384 from disk",
        "blocked float64 NumPy, scaled",
        lambda: (
            stats(datasets.embedding_file(scratch / "vectors.npy", MILLION, 384), sigma=0.15),
            inside("blocked_numpy", *vectors, MILLION, cold=True),
        ),
        lambda: datasets.embedding_truth(MILLION, 384, 0.15),
    )
    for d, side in ((2, 352), (3, 33)):
        yield Row(
            f"`report()`, {d}-D cells filling 32 MiB",
            "itself on one core",
            lambda a=(d, side): (inside("report", *a), inside("report", *a, GK_BEAM_THREADS="1")),
        )
        for work, a in (("cells filling", (d, side)), ("dense, past", (d, side * 1.5))):
            yield Row(
                f"`compare()`, {d}-D {work} 32 MiB",
                "one `report()`",
                lambda a=a: (inside("compare", *a), inside("report", *a)),
            )
    yield Row(
        "Growth: 10M clustered points",
        "1M",
        lambda: (inside("sketch", ["clustered", 10 * MILLION]), inside("sketch", ["clustered", MILLION])),
    )
    yield Row(
        "Growth: 100M scattered points",
        "10M",
        lambda: (inside("stream", 100 * MILLION, cold=True), inside("stream", 10 * MILLION, cold=True)),
    )
    yield Row(
        "Second core: 10M scattered points",
        "itself on one core",
        lambda: (
            inside("stream", 10 * MILLION, cold=True),
            inside("stream", 10 * MILLION, cold=True, GK_BEAM_THREADS="1"),
        ),
    )


def describe(runs: list[dict], truth: float | None) -> tuple[float, str]:
    seconds, megabytes = (statistics.median(run[name] for run in runs) for name in ("seconds", "megabytes"))
    text = f"{seconds:,.0f} s" if seconds >= 100 else f"{seconds:.3g} s"
    text += f", {megabytes:,.0f} MB"
    if truth and runs[0].get("diversity"):
        text += f", error {100 * max(abs(run['diversity'] / truth - 1) for run in runs):.2g}%"
    if "added" in runs[0]:
        text += f", of which it adds {max(run['added'] for run in runs):.0f} MB"
    if "stored" in runs[0]:
        text += f", stores {runs[0]['stored'] / 2**20:.1f} MiB"
    return seconds, text


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, help="a folder with the public point sets that docs/accuracy.md lists")
    parser.add_argument("--scratch", type=Path, default=Path("build/benchmarks"), help="for 7 GB of generated files")
    parser.add_argument("--only", nargs="*", default=[""], help="keep the rows whose name has one of these")
    parser.add_argument("--runs", type=int, default=3)
    args = parser.parse_args()
    print("| Work | gk_beam | Against | Theirs | Their time over ours |\n|---|---|---|---|---|")
    for row in rows(args.scratch.resolve(), args.data):
        if any(part in row.work for part in args.only):
            sides = [side for side in row.sides() if side]
            runs = zip(*([side.measure() for side in sides] for _ in range(args.runs)), strict=True)
            truth = row.truth() if row.truth else None
            (ours, text), *peer = (describe(list(measured), truth) for measured in runs)
            theirs = f"{peer[0][1]} | {peer[0][0] / ours:.3g}" if peer else " | "
            print(f"| {row.work} | {text} | {row.against} | {theirs} |", flush=True)


if __name__ == "__main__":
    main()
