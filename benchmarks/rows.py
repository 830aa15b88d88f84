"""Measures `score`, and `thin` beside it, and prints their tables in accuracy.md and speed.md.

It needs the `peers` extra, and Linux. VECTORS is a .npy file of a million float32 unit vectors in random order.
Each measurement is a process of its own.
"""

import argparse
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from benchmarks import datasets
from benchmarks.speed import COMMAND, MILLION, TimedProcess, inside, stats

SIGMAS = (0.15, 0.2, 0.25)
CHECKED_ROWS = 2000
BLOCK = 4096


def time_command(*argv: object) -> dict:
    return TimedProcess([COMMAND, *map(str, argv)], whole=True).measure()


def format_cost(run: dict) -> str:
    return f"{run['seconds']:,.1f} s, {run['megabytes']:,.0f} MB"


def exact_densities(vectors: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Returns the densities of some of the unit vectors by their definition, at each of `SIGMAS`."""
    queries, sums = vectors[rows].astype(np.float64), np.zeros((len(SIGMAS), len(rows)))
    for start in range(0, len(vectors), BLOCK):
        exponents = queries @ vectors[start : start + BLOCK].T.astype(np.float64) - 1
        sums += [np.exp(exponents / sigma**2).sum(axis=1) for sigma in SIGMAS]
    return sums


def score_vectors(path: Path, scratch: Path) -> None:
    """Prints `score`'s accuracy and cost. The commands run first: a child's peak memory starts from its parent's."""
    outputs = [scratch / f"scores-{sigma}.parquet" for sigma in SIGMAS]
    runs = [
        (
            time_command("score", path, "--sigma", sigma, "--output", output),
            inside("float32_numpy", str(path), sigma, cold=True).measure(),
        )
        for sigma, output in zip(SIGMAS, outputs, strict=True)
    ]
    vectors = np.load(path, mmap_mode="r")
    np.save(tenth := scratch / "tenth.npy", vectors[: len(vectors) // 10])
    small = time_command("score", tenth, "--sigma", SIGMAS[-1], "--output", scratch / "out.parquet")
    print(f"A tenth of the rows: {format_cost(small)}")
    rows = np.sort(datasets.rng().choice(len(vectors), CHECKED_ROWS, replace=False))
    print("| Sigma | Within 5% | Error of the weights | Cost | NumPy's time over ours |\n|---|---|---|---|---|")
    for sigma, output, (run, peer), exact in zip(SIGMAS, outputs, runs, exact_densities(vectors, rows), strict=True):
        densities = pq.read_table(output)["density"].to_numpy()[rows]
        right, bias = np.mean(np.abs(densities / exact - 1) <= 0.05), (1 / densities).sum() / (1 / exact).sum() - 1
        print(f"| {sigma} | {right:.1%} | {bias:+.2%} | {format_cost(run)} | {peer['seconds'] / run['seconds']:.1f} |")


def score_points(scratch: Path) -> None:
    path = datasets.table_file(scratch / "columns.parquet", 5 * MILLION, 2, datasets.BOX_OF_40000_CELLS)
    for verb in ("score", "thin"):
        run, peer = time_command(verb, path, "--sigma", 1, "--output", scratch / "out.parquet"), stats(path).measure()
        print(f"`{verb}`, 5M dense 2-D rows: {format_cost(run)}; {run['seconds'] / peer['seconds']:.1f} times `stats`")


def thin_files(scratch: Path) -> None:
    """Prints the cost of thinning a file that is mostly text, and folders of small files."""
    rng, rows, letters = datasets.rng(), 1000, 4096
    schema = pa.schema([("x", pa.float64()), ("y", pa.float64()), ("text", pa.string())])
    with pq.ParquetWriter(path := scratch / "text.parquet", schema) as writer:
        for _ in range(250):
            text = rng.integers(ord("a"), ord("z"), (rows, letters), np.uint8).view(f"S{letters}").ravel()
            writer.write_table(pa.table([*1e4 * rng.random((2, rows)), text], schema=schema))
    flags = "--columns", "x,y", "--within", 5, "--output"
    run = time_command("thin", path, *flags, scratch / "out.parquet")
    print(f"{path.stat().st_size / 1e9:.1f} GB of Parquet text: {format_cost(run)}")
    for count in (200, 2000):
        (folder := scratch / f"{count}-files").mkdir(exist_ok=True)
        for number in range(count):
            np.savetxt(folder / f"{number}.csv", 1e4 * rng.random((100, 2)), "%.3f", ",", header="x,y", comments="")
        print(
            f"{count:,} CSV files of 100 rows: {format_cost(time_command('thin', folder, *flags, scratch / 'out.csv'))}"
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("vectors", type=Path, metavar="VECTORS")
    parser.add_argument("--scratch", type=Path, default=Path("build/benchmarks"))
    parser.add_argument("table", choices=("points", "files", "score"))
    args = parser.parse_args()
    args.scratch.mkdir(parents=True, exist_ok=True)
    if args.table == "points":
        score_points(args.scratch)
    elif args.table == "files":
        thin_files(args.scratch)
    else:
        score_vectors(args.vectors, args.scratch)


if __name__ == "__main__":
    main()
