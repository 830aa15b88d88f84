"""Measures the in-memory functions, and prints their table in speed.md. Needs the `peers` and `text` extras.

python -m benchmarks.frames texts FOLDER      `gk.thin` of banking77's texts, against semhash with the same model
python -m benchmarks.frames vectors VECTORS   `gk.thin` of a million vectors, against the command
python -m benchmarks.frames keys              `gk.stats` of 100,000 keys as a table, against DuckDB

FOLDER has banking77_texts.parquet, and VECTORS is a .npy file of float32 vectors.
"""

import argparse
import tempfile
from pathlib import Path

from benchmarks import datasets
from benchmarks.speed import COMMAND, TimedProcess, inside, median, take_turns

KEYS = 100_000


def print_row(work: str, ours: TimedProcess, peer: str, theirs: TimedProcess, runs: int) -> None:
    """Prints the median of some runs. With more than one, a first run fills the kernels' cache."""
    sides = [side[runs > 1 :] for side in take_turns([ours, theirs], runs + (runs > 1))]
    cells = [f"{median(side, 'seconds'):.3g} s, {median(side, 'megabytes'):,.0f} MB" for side in sides]
    cells[0] += f", of which {median(sides[0], 'added'):,.0f} beyond the array" if "added" in sides[0][0] else ""
    ratio = median(sides[1], "seconds") / median(sides[0], "seconds")
    print(f"| {work} | {cells[0]} | {peer} | {cells[1]} | {ratio:.3g} |")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("study", choices=["texts", "vectors", "keys"])
    parser.add_argument("path", nargs="?", default="")
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        if args.study == "texts":
            path = f"{args.path}/banking77_texts.parquet"
            ours, theirs = (inside(name, path, 0.9, cold=True) for name in ("thin_texts", "semhash_texts"))
            print_row("`gk.thin`, 9,167 texts against 2,833, from import to result", ours, "semhash", theirs, 5)
        elif args.study == "vectors":
            command = [COMMAND, "thin", args.path, "--cosine", "0.95", "--output", f"{scratch}/kept.npy"]
            ours, theirs = inside("thin_vectors", args.path, 0.95, whole=True), TimedProcess(command, whole=True)
            print_row("`gk.thin`, a million vectors at cosine 0.95", ours, "`gk-beam thin`", theirs, 1)
        else:
            datasets.table_file(table := Path(scratch, "keys.parquet"), 10 * KEYS, 2, 10.0, KEYS)
            ours, theirs = inside("stats_of_frame", str(table)), inside("duckdb_of_frame", str(table))
            print_row("`gk.stats`, 100,000 keys of ten points", ours, "DuckDB approx_count_distinct", theirs, 5)


if __name__ == "__main__":
    main()
