"""The accuracy of `compare` on public point sets: prints the table in docs/comparing.md."""

import argparse
from pathlib import Path

import numpy as np

import gk_beam as gk
from benchmarks import datasets
from benchmarks.accuracy import percent
from gk_beam.kernels.arrays import Coords

SETS = {"geonames": 25_000.0, "taxi": 200.0, "lidar": 0.1}
COUNTS, OTHERS = ("union", "shared", "only_a", "only_b"), ("pairs", "similarity", "mmd")
CASES = {
    "random halves": ("one half", "other half"),
    "overlapping thirds": ("first parts", "last parts"),
    "shifted by σ/2": ("whole", "shifted"),  # noqa: RUF001
    "shifted by σ/50": ("whole", "nudged"),  # noqa: RUF001
    "3% new, in one region": ("but a region", "whole"),
    "3% new, scattered": ("but a few", "whole"),
}


def parts(points: Coords, sigma: float) -> dict[str, Coords]:
    n, shuffled = len(points), datasets.rng().permutation(points)
    along, step = points[np.argsort(points[:, 1], kind="stable")], np.eye(points.shape[1])[0] * sigma
    return {
        "whole": shuffled,
        "one half": shuffled[: n // 2],
        "other half": shuffled[n // 2 :],
        "first parts": along[: 2 * n // 3],
        "last parts": along[n // 3 :],
        "shifted": points + step / 2,
        "nudged": points + step / 50,
        "but a region": along[: -3 * n // 100],
        "but a few": shuffled[3 * n // 100 :],
    }


def truth(a: Coords, b: Coords, sigma: float) -> dict[str, float]:
    reports = [gk.exact(points, sigma) for points in (a, b, np.concatenate([a, b]))]
    (in_a, in_b, union), (m1_a, m1_b, m1) = (
        [getattr(r, name).value for r in reports] for name in ("diversity_index", "m1")
    )
    pairs = (m1 - m1_a - m1_b) / 2
    mmd = (m1_a / len(a) ** 2 + m1_b / len(b) ** 2 - 2 * pairs / len(a) / len(b)) ** 0.5
    values = union, in_a + in_b - union, union - in_b, union - in_a, pairs, pairs / (m1_a * m1_b) ** 0.5, mmd
    return dict(zip((*COUNTS, *OTHERS), values, strict=True))


def cell(runs: list[gk.Comparison], expected: dict[str, float], name: str) -> str:
    """RMS error / median half-width / intervals that held. Those of the counts are shares of the union."""
    found, lower, upper = np.array([(e.value, e.lower, e.upper) for e in (getattr(run, name) for run in runs)]).T
    value, unit = expected[name], expected["union" if name in COUNTS else name]
    error, width = np.sqrt(np.mean((found - value) ** 2)) / unit, np.median(upper - lower) / 2 / unit
    return f"{percent(error)} / {percent(width)} / {np.sum((lower <= value) & (value <= upper))}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True, help="the folder that docs/accuracy.md describes")
    parser.add_argument("--seeds", type=int, default=100)
    parser.add_argument("--max-bytes", type=int, default=1 << 20)
    parser.add_argument("--only", nargs="*", default=SETS, help="some of the sets, each as NAME or NAME=SIGMA")
    args = parser.parse_args()
    names = (*COUNTS, *OTHERS)
    print("| Points | " + " | ".join(f"`{name}`" for name in names) + " |\n" + "|---" * (len(names) + 1) + "|")
    for name, _, given in (each.partition("=") for each in args.only):
        sigma = float(given or SETS[name])
        points, runs = parts(datasets.real(args.data, name), sigma), {case: [] for case in CASES}
        for seed in range(args.seeds):
            sketches = {part: gk.DensitySketch(sigma, max_bytes=args.max_bytes, seed=seed) for part in points}
            for part, sketch in sketches.items():
                sketch.update(points[part])
            for case, (a, b) in CASES.items():
                runs[case].append(sketches[a].compare(sketches[b]))
        for case, (a, b) in CASES.items():
            expected = truth(points[a], points[b], sigma)
            print(f"| {name}, {case} | " + " | ".join(cell(runs[case], expected, x) for x in names) + " |", flush=True)


if __name__ == "__main__":
    main()
