"""Measures errors and coverage, and prints the tables in docs/accuracy.md.

The truth is `gk.exact`, which the tests check against the definition.
"""

import argparse
import functools
import time
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

import gk_beam as gk
from benchmarks import datasets, families
from gk_beam.kernels.arrays import Coords
from gk_beam.sketches.report import totals_by_order
from gk_beam.sketches.sampling.candidates import CandidateSampler
from gk_beam.sketches.sampling.weighted_sample import WeightedSample, max_missed_count
from gk_beam.sketches.sketch import unwrap

KIB, MIB = 1 << 10, 1 << 20
PUBLIC_SETS = (("geonames", 2000.0), ("geonames", 25_000.0), ("lidar", 0.03), ("lidar", 0.1))
POWERS = {"DI": -1, "M1": 1, "M2": 2}  # each statistic is the sum of the densities to this power
Case = tuple[str, Coords, float]


def point_sets(args: argparse.Namespace, n: int, dimensions: tuple[int, ...], public: bool = True) -> Iterator[Case]:
    """Yields the name, points and sigma of each set that --only selects: the synthetic ones, then the public."""

    def synthetic() -> Iterator[Case]:
        for name in families.FAMILIES:
            for d in sorted(set(dimensions) & set(families.dimensions(name))):
                yield f"{name.replace('_', ' ')}, {d}-D", families.make(name, n, d), 1.0
        for name, sigma in PUBLIC_SETS if public and args.data else ():
            yield f"{name}, sigma {sigma:g}", datasets.public_points(args.data, name), sigma

    return (case for case in synthetic() if any(part in case[0] for part in args.only))


def truth(points: Coords, sigma: float) -> dict[int, float]:
    """Returns the exact sum of the densities to each power."""
    return {
        order: estimate.value for order, estimate in totals_by_order(gk.exact(points, sigma, moments=(2, 3))).items()
    }


class CoverageTable:
    """Prints a Markdown table of errors, and then the share of each column's intervals that held the truth."""

    def __init__(self, *columns: str) -> None:
        self._covered: dict[str, list[bool]] = {}
        print("| " + " | ".join(columns) + " |\n" + "|---" * len(columns) + "|")

    def add_cell(self, column: str, estimates: list[gk.Estimate], value: float, unit: float | None = None) -> str:
        """Counts estimates of the true `value`, and returns "RMS error / median half-width / intervals that held".

        The first two are relative to `unit`, or else to the value.
        """
        ratios, lower, upper = np.array([(e.value, e.lower, e.upper) for e in estimates]).T / value
        covered = (lower <= 1) & (upper >= 1)
        self._covered.setdefault(column, []).extend(covered)
        scale = abs(value / (unit or value))
        error, half_width = scale * np.sqrt(np.mean((ratios - 1) ** 2)), scale * np.median(np.abs(upper - lower)) / 2
        return f"{format_percent(error)} / {format_percent(half_width)} / {covered.sum()}"

    def print_row(self, *cells: str) -> None:
        print("| " + " | ".join(cells) + " |", flush=True)

    def print_coverage(self) -> None:
        shares = ", ".join(f"{column} {np.mean(covered):.1%}" for column, covered in self._covered.items())
        print(f"\nHeld overall: {shares}.\n")


def format_percent(share: float) -> str:
    """Formats a share in percent, without the sign."""
    return f"{100 * share:.2f}" if share < 0.1 else f"{100 * share:,.0f}"


def estimate_per_seed(make: Callable[..., object], points: Coords, seeds: int) -> list[gk.Estimate]:
    """Returns the estimate of the CombineFn that `make` builds with each seed."""
    fns = [make(seed=seed) for seed in range(seeds)]
    return [fn.extract_output(fn.add_input(fn.create_accumulator(), points)) for fn in fns]


def unsampled_m2(sample: WeightedSample) -> float:
    """Returns what points that a sample plausibly missed could add to M2, as a cluster or by its heaviest point."""
    heaviest, stray = sample.weights.max(), max_missed_count(0, 0.05) * sample.threshold
    return max((max_missed_count(2, 0.05) * sample.threshold) ** 3, 3 * stray * heaviest**2)


def coverage(args: argparse.Namespace) -> None:
    """Studies every statistic of one sketch, merged from two shards, with a budget well below the data's size."""
    table = CoverageTable("Points", "DI", "M1", "M2")
    for dimensions, n, budget in (((1, 2), 100_000, 256 * KIB), ((3,), 200_000, MIB)):
        for name, points, sigma in point_sets(args, n, dimensions, public=dimensions == (3,)):
            expected, runs = truth(points, sigma), []
            for seed in range(args.seeds):
                sketch, other = (gk.DensitySketch(sigma, max_bytes=budget, seed=seed) for _ in range(2))
                sketch.update(points[: n // 10])
                other.update(points[n // 10 :])
                sketch.merge(other)
                runs.append(totals_by_order(sketch.report()))
            cells = [table.add_cell(column, [run[p] for run in runs], expected[p]) for column, p in POWERS.items()]
            m2_noise = max(2 * np.std([run[2].value for run in runs]), expected[2] / 200)
            may_miss_cluster = unsampled_m2(unwrap(sketch).sample()) > m2_noise
            table.print_row(name, *cells[:2], f"{cells[2]} †" if may_miss_cluster else cells[2])
    table.print_coverage()


def diversity(args: argparse.Namespace) -> None:
    """Studies DiversityIndexFn in 2 MiB, on 3M points."""
    table = CoverageTable("Points", "DI")
    for name, points, sigma in point_sets(args, 3_000_000, (2,)):
        # All pairs of 3M clustered points are too many; cells with no budget are within 0.01%.
        (unlimited,) = estimate_per_seed(functools.partial(gk.DiversityIndexFn, sigma, max_bytes=1 << 40), points, 1)
        make = functools.partial(gk.DiversityIndexFn, sigma, max_bytes=2 * MIB)
        table.print_row(name, table.add_cell("DI", estimate_per_seed(make, points, args.seeds), unlimited.value))
    table.print_coverage()


def first_moment(args: argparse.Namespace) -> None:
    """Studies FirstMomentFn at its defaults, on 30,000 points."""
    table = CoverageTable("Points", "M1", "Within 2%")
    for name, points, sigma in point_sets(args, 30_000, (1, 2, 3)):
        estimates = estimate_per_seed(functools.partial(gk.FirstMomentFn, sigma), points, args.seeds)
        value = truth(points, sigma)[1]
        table.print_row(
            name, table.add_cell("M1", estimates, value), str(sum(abs(e.value / value - 1) <= 0.02 for e in estimates))
        )
    table.print_coverage()


def envelope(args: argparse.Namespace) -> None:
    """Studies the paper's algorithm at epsilon 0.1 against the default, on 20,000 2-D points."""
    table = CoverageTable(
        "Points", "Envelope, 32 MiB", "Within 10%", "Seconds", "Envelope, 256 KiB", "Default, 256 KiB"
    )
    blob = "one blob, 2-D", datasets.rng().normal(size=(20_000, 2)), 1.0
    chosen = [case for case in point_sets(args, 20_000, (2,), public=False) if case[0].startswith(("uniform", "zipf"))]
    for name, points, sigma in (*chosen, blob):
        value = truth(points, sigma)[-1]
        start = time.perf_counter()
        make = functools.partial(gk.EnvelopeDiversityFn, sigma, epsilon=0.1)
        estimates = estimate_per_seed(make, points, args.seeds)
        seconds = (time.perf_counter() - start) / args.seeds
        small = estimate_per_seed(functools.partial(make, max_bytes=256 * KIB), points, args.seeds)
        default = estimate_per_seed(
            functools.partial(gk.DiversityIndexFn, sigma, max_bytes=256 * KIB), points, args.seeds
        )
        within = sum(abs(e.value / value - 1) <= 0.1 for e in estimates)
        small_cells = table.add_cell("envelope at 256 KiB", small, value), table.add_cell("default", default, value)
        table.print_row(name, table.add_cell("envelope", estimates, value), str(within), f"{seconds:.1f}", *small_cells)
    table.print_coverage()


def embeddings(args: argparse.Namespace) -> None:
    """Studies sentence embeddings, plain and with rows repeated in Zipf proportions, in a tenth of their bytes."""
    plain, rng = datasets.public_points(args.data, "banking77"), datasets.rng()
    copies = rng.permutation(np.maximum(1, np.rint(1000 / np.arange(1, len(plain) + 1))).astype(int))
    table = CoverageTable("Rows", "Sigma", "DI", "M1", "M2")
    for name, points in (("plain", plain), ("Zipf", rng.permutation(np.repeat(plain, copies, axis=0)))):
        for sigma in (0.15, 0.25, 0.4):
            expected, weights = truth(points, sigma), np.ones(len(points))
            runs = []
            for seed in range(args.seeds):
                sketch = gk.DensitySketch(sigma, max_bytes=points.nbytes // 10, seed=seed)
                sketch.update(points)
                # The steps of MultiPassStats, without a pipeline's start-up for each seed.
                sampler = CandidateSampler(unwrap(sketch).sample(), sketch.settings)
                draw = sampler.new_sample()
                draw.add(sampler, points, weights)
                candidates = draw.finish(sampler)
                runs.append(
                    candidates.estimate_totals(
                        candidates.density_from(points, weights), sketch.settings, (-1, 1, 2)
                    ).totals
                )
            cells = [table.add_cell(column, [run[p] for run in runs], expected[p]) for column, p in POWERS.items()]
            table.print_row(name, str(sigma), *cells)
    table.print_coverage()


def main() -> None:
    studies = {study.__name__: study for study in (coverage, diversity, first_moment, envelope, embeddings)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=studies)
    parser.add_argument("--data", type=Path, help="a folder with the public point sets that docs/accuracy.md lists")
    parser.add_argument("--seeds", type=int, default=100)
    parser.add_argument("--only", nargs="*", default=[""], help="keep the point sets whose name has one of these")
    args = parser.parse_args()
    if args.study == "embeddings" and not args.data:
        parser.error("the embeddings study needs --data")
    studies[args.study](args)


if __name__ == "__main__":
    main()
