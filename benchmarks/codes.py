"""Measures the method `codes` on a large set of embeddings, and prints its tables in docs/accuracy.md.

VECTORS is a .npy file of at least 775,000 shuffled unit vectors. The truth is the mean over the first rows of a set,
whose densities are summed exactly over the whole set. It takes some minutes, and is saved beside VECTORS.
"""

import argparse
from collections.abc import Callable
from pathlib import Path

import numpy as np

import gk_beam as gk
from benchmarks import datasets
from benchmarks.accuracy import MIB, POWERS, CoverageTable
from gk_beam.kernels import threads
from gk_beam.sketches.report import totals_by_order

SIGMAS = (0.15, 0.25, 0.3)
PLAIN_ROWS, DAY_ROWS = 700_000, 200_000
SHARD_ENDS = (0.02, 0.3)  # as fractions of the rows; the third shard has the rest
BATCH_ROWS, BLOCK = 10_000, 1000
CODES_IN_A_MIB = 0.75 * MIB / 32


def near_copies(vectors: np.ndarray) -> np.ndarray:
    """Returns 75,000 vectors and 225,000 near-copies, 0.02 to 0.15 away. The r-th vector's share of those is 1 / r."""
    rng, originals = datasets.rng(), vectors[PLAIN_ROWS : PLAIN_ROWS + 75_000]
    shares, d = 1 / np.arange(1, len(originals) + 1), vectors.shape[1]
    copies = originals[rng.choice(len(originals), 225_000, p=shares / shares.sum())]
    copies += (rng.normal(size=copies.shape) * rng.uniform(0.02, 0.15, (len(copies), 1)) / d**0.5).astype(np.float32)
    return rng.permutation(np.concatenate([originals, copies / np.linalg.norm(copies, axis=1, keepdims=True)]))


def exact_densities(queries: np.ndarray, references: np.ndarray) -> np.ndarray:
    """Returns the density at each query, with a column for each of SIGMAS."""
    out = np.zeros((len(queries), len(SIGMAS)))

    def add(start: int, stop: int) -> None:
        for rows in (slice(first, min(first + BLOCK, stop)) for first in range(start, stop, BLOCK)):
            for first in range(0, len(references), BLOCK):
                exponents = queries[rows] @ references[first : first + BLOCK].T - 1
                for column, sigma in enumerate(SIGMAS):
                    out[rows, column] += np.exp(exponents * np.float32(sigma**-2)).sum(axis=1)

    threads.parallel_products(add, len(queries))
    return out


def saved(vectors: Path, name: str, compute: Callable[[], np.ndarray]) -> np.ndarray:
    """Returns an array from a file beside the vectors, and computes it if that file is missing."""
    path = vectors.with_suffix(f".{name}.npy")
    if not path.exists():
        np.save(path, compute())
    return np.load(path)


def merged_sketch(points: np.ndarray, sigma: float, **options: int) -> gk.DensitySketch:
    """Returns the sketch of the points, merged from the stored sketches of three unequal shards."""
    merged = gk.DensitySketch(sigma, **options)
    for shard in np.split(points, [int(end * len(points)) for end in SHARD_ENDS]):
        sketch = gk.DensitySketch(sigma, **options)
        for start in range(0, len(shard), BATCH_ROWS):
            sketch.update(shard[start : start + BATCH_ROWS])
        merged.merge(gk.DensitySketch.from_bytes(sketch.to_bytes()))
    return merged


def counts(args: argparse.Namespace) -> None:
    """Studies reports: in the default budget, in a budget for a third of the codes, and on BANKING77 in 1 MiB."""
    vectors, table = np.load(args.vectors), CoverageTable("Rows", "MiB", "Sigma", *POWERS)
    sets = {"near-copies": (near_copies(vectors), 150_000), "plain": (vectors[:PLAIN_ROWS], 100_000)}

    def add_row(name: str, points: np.ndarray, mib: float, sigma: float, densities: np.ndarray, seeds: int) -> None:
        sketches = (merged_sketch(points, sigma, max_bytes=int(mib * MIB), seed=seed) for seed in range(seeds))
        runs = [totals_by_order(sketch.report()) for sketch in sketches]
        truth = {p: len(points) * float(np.mean(densities**p)) for p in POWERS.values()}
        cells = [table.add_cell(column, [run[p] for run in runs], truth[p]) for column, p in POWERS.items()]
        table.print_row(name, f"{mib:.3g}", str(sigma), *cells)

    for name, (points, rows) in sets.items():
        densities = saved(args.vectors, name, lambda points=points, rows=rows: exact_densities(points[:rows], points))
        for mib, sigmas in ((len(points) / 3 / CODES_IN_A_MIB, SIGMAS[:2]), (32, SIGMAS)):
            for sigma in sigmas:
                add_row(name, points, mib, sigma, densities[:, SIGMAS.index(sigma)], args.seeds)
    if args.data:
        points = datasets.public_points(args.data, "banking77")
        for sigma in (0.15, 0.2, 0.3, 0.4):
            add_row("BANKING77", points, 1, sigma, gk.score(points, sigma).density, 100)
    table.print_coverage()


def days(args: argparse.Namespace) -> None:
    """Compares two days, of which the second has four fifths of the first's rows and a fifth of new ones."""
    new = DAY_ROWS // 5
    vectors = np.load(args.vectors)[: DAY_ROWS + new]
    parts = np.split(vectors, [new, DAY_ROWS])  # only in the first day, in both, and only in the second
    first, both, second = saved(args.vectors, "days", lambda: np.array([exact_densities(vectors, x) for x in parts]))
    in_a, in_b, in_union = slice(0, DAY_ROWS), slice(new, None), 1 / (first + 2 * both + second)
    a, b = (1 / (first + both)[in_a]).sum(axis=0), (1 / (both + second)[in_b]).sum(axis=0)
    union = in_union[in_a].sum(axis=0) + in_union[in_b].sum(axis=0)
    truth = {"union": union, "shared": a + b - union, "only_a": union - b, "only_b": union - a}
    table = CoverageTable("Sigma", *(f"`{name}`" for name in truth))
    for sigma in SIGMAS[:2]:
        column, runs = SIGMAS.index(sigma), []
        for seed in range(args.seeds):
            day_a, day_b = (merged_sketch(vectors[rows], sigma, seed=seed) for rows in (in_a, in_b))
            runs.append(day_a.compare(day_b))
        cells = [
            table.add_cell(name, [getattr(run, name) for run in runs], value[column], unit=union[column])
            for name, value in truth.items()
        ]
        table.print_row(str(sigma), *cells)
    table.print_coverage()


def main() -> None:
    studies = {study.__name__: study for study in (counts, days)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=studies)
    parser.add_argument("vectors", type=Path)
    parser.add_argument("--data", type=Path, help="a folder with the public point sets that docs/accuracy.md lists")
    parser.add_argument("--seeds", type=int, default=30)
    args = parser.parse_args()
    studies[args.study](args)


if __name__ == "__main__":
    main()
