"""Measures the accuracy of `compare` on public point sets, and prints the table in docs/accuracy.md."""

import argparse
from pathlib import Path

import numpy as np

import gk_beam as gk
from benchmarks import datasets
from benchmarks.accuracy import format_percent
from gk_beam.kernels.arrays import Coords

SIGMAS = {"geonames": 25_000.0, "taxi": 200.0, "lidar": 0.1}
COUNTS = ("union", "shared", "only_a", "only_b")
STATISTICS = (*COUNTS, "pairs", "similarity", "mmd")
# The operands of each comparison, by their names in `make_operands`.
CASES = {
    "random halves": ("one half", "other half"),
    "overlapping thirds": ("first parts", "last parts"),
    "shifted by σ/2": ("whole", "shifted"),  # noqa: RUF001
    "shifted by σ/50": ("whole", "nudged"),  # noqa: RUF001
    "3% new, in one region": ("but a region", "whole"),
    "3% new, scattered": ("but a few", "whole"),
}


def make_operands(points: Coords, sigma: float) -> dict[str, Coords]:
    """Returns the subsets and shifted copies of a point set that are compared, by name."""
    n, shuffled = len(points), datasets.rng().permutation(points)
    sorted_by_y = points[np.argsort(points[:, 1], kind="stable")]
    step = np.eye(points.shape[1])[0] * sigma
    return {
        "whole": shuffled,
        "one half": shuffled[: n // 2],
        "other half": shuffled[n // 2 :],
        "first parts": sorted_by_y[: 2 * n // 3],
        "last parts": sorted_by_y[n // 3 :],
        "shifted": points + step / 2,
        "nudged": points + step / 50,
        "but a region": sorted_by_y[: -3 * n // 100],
        "but a few": shuffled[3 * n // 100 :],
    }


def truth(a: Coords, b: Coords, sigma: float) -> dict[str, float]:
    """Returns the exact value of each statistic of a comparison."""
    reports = [gk.exact(points, sigma) for points in (a, b, np.concatenate([a, b]))]
    in_a, in_b, union = (report.diversity_index.value for report in reports)
    m1_a, m1_b, m1 = (report.m1.value for report in reports)
    pairs = (m1 - m1_a - m1_b) / 2
    mmd = (m1_a / len(a) ** 2 + m1_b / len(b) ** 2 - 2 * pairs / len(a) / len(b)) ** 0.5
    values = union, in_a + in_b - union, union - in_b, union - in_a, pairs, pairs / (m1_a * m1_b) ** 0.5, mmd
    return dict(zip(STATISTICS, values, strict=True))


def format_cell(runs: list[gk.Comparison], expected: dict[str, float], name: str) -> str:
    """Returns "RMS error / median half-width / intervals that held". A count's errors are shares of the union."""
    values, lower, upper = np.array([(e.value, e.lower, e.upper) for e in (getattr(run, name) for run in runs)]).T
    value, unit = expected[name], expected["union" if name in COUNTS else name]
    error, width = np.sqrt(np.mean((values - value) ** 2)) / unit, np.median(upper - lower) / 2 / unit
    return f"{format_percent(error)} / {format_percent(width)} / {np.sum((lower <= value) & (value <= upper))}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True, help="the folder that docs/accuracy.md describes")
    parser.add_argument("--seeds", type=int, default=100)
    parser.add_argument("--max-bytes", type=int, default=1 << 20)
    parser.add_argument("--only", nargs="*", default=SIGMAS, help="some of the sets, each as NAME or NAME=SIGMA")
    args = parser.parse_args()
    print(
        "| Points | " + " | ".join(f"`{name}`" for name in STATISTICS) + " |\n" + "|---" * (len(STATISTICS) + 1) + "|"
    )
    for name, _, sigma_text in (choice.partition("=") for choice in args.only):
        sigma = float(sigma_text or SIGMAS[name])
        points = make_operands(datasets.public_points(args.data, name), sigma)
        runs = {case: [] for case in CASES}
        for seed in range(args.seeds):
            sketches = {operand: gk.DensitySketch(sigma, max_bytes=args.max_bytes, seed=seed) for operand in points}
            for operand, sketch in sketches.items():
                sketch.update(points[operand])
            for case, (a, b) in CASES.items():
                runs[case].append(sketches[a].compare(sketches[b]))
        for case, (a, b) in CASES.items():
            expected = truth(points[a], points[b], sigma)
            cells = (format_cell(runs[case], expected, statistic) for statistic in STATISTICS)
            print(f"| {name}, {case} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
