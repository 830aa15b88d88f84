"""Measures what docs/sql.md and one-sided comparisons offer, for docs/accuracy.md and docs/speed.md."""

import argparse
import subprocess
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pyarrow.parquet as pq
from scipy.spatial.distance import cdist

import gk_beam as gk
from benchmarks import datasets
from benchmarks.accuracy import KIB, MIB, format_percent
from benchmarks.speed import COMMAND
from gk_beam.kernels.pairs.kernel_sums import densities_at
from gk_beam.sketches.points import embed

PLACES, SEEDS, RUNS = 2000, 10, 3


def median_seconds(*tasks: Callable[[], object]) -> list[float]:
    """Runs the tasks in turn, once to warm up and then RUNS times."""
    seconds = np.empty((RUNS + 1, len(tasks)))
    for run, task in np.ndindex(seconds.shape):
        start = time.perf_counter()
        tasks[task]()
        seconds[run, task] = time.perf_counter() - start
    return np.median(seconds[1:], axis=0).tolist()


def command(*arguments: object) -> Callable[[], object]:
    return lambda: subprocess.run([COMMAND, *map(str, arguments)], check=True, capture_output=True)


def density(args: argparse.Namespace) -> None:
    """Prints the errors of `density` at held-out points, which in three dimensions are also moved by about sigma."""
    print("| Points | MiB | Method | Median error | Largest | Median half-width | Held |\n" + "|---" * 7 + "|")
    cases = [
        ("taxi", 200, 32 * MIB),
        *((n, s, b) for n, s in (("geonames", 25e3), ("lidar", 0.1)) for b in (32 * MIB, MIB)),
    ]
    for name, sigma, budget in [*cases, ("banking77", 0.25, MIB), ("banking77", 0.25, 128 * KIB)]:
        rng, runs = datasets.rng(), []
        places, points = np.split(rng.permutation(datasets.public_points(args.data, name)), [PLACES])
        places = places + rng.normal(size=places.shape) * sigma if places.shape[1] == 3 else places
        truth = densities_at(places, points, np.ones(len(points)), sigma, np.full(PLACES, 0.01))
        for seed in range(SEEDS):
            (sketch := gk.DensitySketch(sigma, max_bytes=budget, seed=seed)).update(points)
            found = sketch.density(places)
            runs.append(np.array([found.value, found.lower, found.upper])[:, truth > 0.1] / truth[truth > 0.1])
        value, lower, upper = np.hstack(runs)
        errors = np.median(abs(value - 1)), abs(value - 1).max(), np.median(upper - lower) / 2
        cells = map(format_percent, (*errors, np.mean((lower <= 1) & (upper >= 1))))
        print(f"| {name}, sigma {sigma:g} | {budget / MIB:g} | `{found.method}` | {' | '.join(cells)} |", flush=True)


def keys(args: argparse.Namespace) -> None:
    """Checks each species of bird against all pairs of points, and the beta diversity of five against sentropy."""
    from sentropy import sentropy

    birds = pq.read_table(args.data / "taiwan_birds.parquet").to_pandas().query("abs(lat) <= 90 and abs(lon) <= 180")
    counts = birds.groupby(["lat", "lon", "species"]).size().unstack(fill_value=0)
    found = gk.compare(birds.dropna(subset="species"), sigma="2km", geo=("lat", "lon"), key="species").to_pandas()
    places = embed(np.array(counts.index.to_list()), gk.DensitySketch(2000, geo=True).settings)
    weights, kernel = counts.to_numpy(np.float64), np.exp(-cdist(places, places, "sqeuclidean") / (2 * 2000**2))
    densities = kernel @ weights

    def diversity(columns: np.ndarray) -> float:
        weight = weights[:, columns].sum(axis=1)
        return float(np.sum(weight[weight > 0] / densities[:, columns].sum(axis=1)[weight > 0]))

    each = np.eye(weights.shape[1], dtype=bool)
    total, pairs = diversity(each.any(axis=0)), weights.T @ densities
    only = total - np.array([diversity(~key) for key in each])
    similarities = np.where(each, 0, pairs / np.sqrt(np.outer(pairs.diagonal(), pairs.diagonal())))
    for name, truth in (("only", only), ("shared", np.array([*map(diversity, each)]) - only), ("total", total)):
        held = np.mean((found[f"{name}_lower"] - 1e-9 <= truth) & (truth <= found[f"{name}_upper"] + 1e-9))
        print(
            f"{name}: the largest error is {np.max(abs(found[name] - truth)) / total:.2g} of the total; {held:.1%} held"
        )
    print(f"most_like agrees for {sum(found.most_like == counts.columns[similarities.argmax(axis=1)])} of {len(each)}")

    few = counts.iloc[:, counts.gt(0).sum().sub(100).abs().argsort()[:5]]
    seen, rows = few.any(axis=1).to_numpy(), few.stack().rename("n").reset_index().query("n > 0")
    ours = gk.compare(rows, sigma="2km", geo=("lat", "lon"), weight="n", key="species").to_pandas().beta_diversity[0]
    theirs = sentropy(
        few[seen].reset_index(drop=True), similarity=kernel[np.ix_(seen, seen)], q=0, measure="normalized_beta"
    )
    print(f"beta diversity: {ours:.12g}, and by sentropy {theirs():.12g}")


def speed(args: argparse.Namespace) -> None:
    """Prints each task's time beside that of the task which it is judged by."""
    print("| Work | Seconds | Beside | Seconds | Ratio |\n" + "|---" * 5 + "|")

    def print_row(work: str, task: Callable[[], object], beside: str, other: Callable[[], object]) -> None:
        theirs, ours = median_seconds(other, task)
        print(f"| {work} | {ours:.3g} | {beside} | {theirs:.3g} | {ours / theirs:.2g} |", flush=True)

    def counted(points: np.ndarray) -> gk.DensitySketch:
        (sketch := gk.DensitySketch(1.0)).update(points)
        sketch.report()
        return sketch

    for name, points in (
        ("clustered 2-D", datasets.clustered(10**6)),
        ("normal 3-D", datasets.normal_cloud(10**6, 3, 5)),
    ):
        sketch = counted(points)
        print_row(
            f"`density` at 1M {name} points",
            lambda s=sketch, p=points: s.density(p),
            "`update` and `report`",
            lambda p=points: counted(p),
        )
    places = args.data / "geonames_places.parquet", "--geo", "lat,lon", "--sigma", "25km", "--key", "country"
    print_row(
        "`compare --key`, GeoNames by country", command("compare", *places), "`stats --key`", command("stats", *places)
    )
    with tempfile.TemporaryDirectory() as folder:
        points = datasets.table_file(Path(folder, "points.parquet"), 10**6, 2, datasets.BOX_OF_40000_CELLS, 10**5)
        saved, output = f"{folder}/sketches.parquet", ("--output", f"{folder}/results.parquet")
        save = command("stats", points, "--sigma", 1, "--key", "key", "--save", saved, *output)
        for flags in (["--total"], []):
            work = f"`{' '.join(['merge', *flags])}`, 100,000 sketches of ten points"
            print_row(work, command("merge", saved, *flags, *output), "`stats --key --save`", save)


def main() -> None:
    studies = {study.__name__: study for study in (density, keys, speed)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=studies)
    parser.add_argument("--data", type=Path, required=True, help="a folder with the point sets of docs/accuracy.md")
    args = parser.parse_args()
    studies[args.study](args)


if __name__ == "__main__":
    main()
