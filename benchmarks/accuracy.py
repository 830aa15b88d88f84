"""The accuracy study: prints the tables in docs/accuracy.md. The truth is `gk.exact`, which the tests check."""

import argparse
import functools
import time
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

import gk_beam as gk
from benchmarks import datasets, families
from gk_beam.kernels.arrays import Coords
from gk_beam.sketches.report import totals_of
from gk_beam.sketches.sampling.candidates import CandidateSampler
from gk_beam.sketches.sampling.weighted_sample import Sample, hidden_cluster
from gk_beam.sketches.sketch import unwrap

KIB, MIB = 1 << 10, 1 << 20
REAL = (("geonames", 2000.0), ("geonames", 25_000.0), ("lidar", 0.03), ("lidar", 0.1))
Case = tuple[str, Coords, float]


def cases(args: argparse.Namespace, n: int, dimensions: tuple[int, ...], real: bool = True) -> Iterator[Case]:
    def synthetic() -> Iterator[Case]:
        for name in families.FAMILIES:
            for d in sorted(set(dimensions) & set(families.dimensions(name))):
                yield f"{name.replace('_', ' ')}, {d}-D", families.make(name, n, d), 1.0
        for name, sigma in REAL if real and args.data else ():
            yield f"{name}, sigma {sigma:g}", datasets.real(args.data, name), sigma

    return (case for case in synthetic() if any(part in case[0] for part in args.only))


def truth(points: Coords, sigma: float) -> dict[int, float]:
    return {order: estimate.value for order, estimate in totals_of(gk.exact(points, sigma, moments=(2, 3))).items()}


class Tally:
    """Formats "RMS error / median half-width / intervals that held", and keeps each column's overall coverage."""

    def __init__(self, *columns: str) -> None:
        self.held: dict[str, list[bool]] = {}
        print("| " + " | ".join(columns) + " |\n" + "|---" * len(columns) + "|")

    def cell(self, column: str, estimates: list[gk.Estimate], value: float) -> str:
        found, lower, upper = np.array([(e.value, e.lower, e.upper) for e in estimates]).T / value
        held = (lower <= 1) & (upper >= 1)
        self.held.setdefault(column, []).extend(held)
        return f"{percent(np.sqrt(np.mean((found - 1) ** 2)))} / {percent(np.median(upper - lower) / 2)} / {held.sum()}"

    def row(self, *cells: str) -> None:
        print("| " + " | ".join(cells) + " |", flush=True)

    def close(self) -> None:
        print("\nHeld overall: " + ", ".join(f"{name} {np.mean(held):.1%}" for name, held in self.held.items()) + ".\n")


def percent(share: float) -> str:
    return f"{100 * share:.2f}" if share < 0.1 else f"{100 * share:,.0f}"


def over_seeds(make: Callable[..., object], points: Coords, seeds: int) -> list[gk.Estimate]:
    fns = [make(seed=seed) for seed in range(seeds)]
    return [fn.extract_output(fn.add_input(fn.create_accumulator(), points)) for fn in fns]


def unseen(sample: Sample) -> float:
    """What points that a sample plausibly missed could add to M2: as a cluster, or beside its heaviest point."""
    heaviest, stray = sample.weights.max(), hidden_cluster(0, 0.05) * sample.threshold
    return max((hidden_cluster(2, 0.05) * sample.threshold) ** 3, 3 * stray * heaviest**2)


def coverage(args: argparse.Namespace) -> None:
    """Every statistic from one sketch, with the budget well below the data. The input comes as two shards."""
    tally = Tally("Points", "DI", "M1", "M2")
    for dimensions, n, budget in (((1, 2), 100_000, 256 * KIB), ((3,), 200_000, MIB)):
        for name, points, sigma in cases(args, n, dimensions, real=dimensions == (3,)):
            expected, runs = truth(points, sigma), []
            for seed in range(args.seeds):
                sketch, other = (gk.DensitySketch(sigma, max_bytes=budget, seed=seed) for _ in range(2))
                sketch.update(points[: n // 10])
                other.update(points[n // 10 :])
                sketch.merge(other)
                runs.append(totals_of(sketch.report()))
            cells = [
                tally.cell(c, [run[p] for run in runs], expected[p]) for c, p in (("DI", -1), ("M1", 1), ("M2", 2))
            ]
            blind = unseen(unwrap(sketch).sample()) > max(2 * np.std([run[2].value for run in runs]), expected[2] / 200)
            tally.row(name, *cells[:2], cells[2] + " †" * bool(blind))
    tally.close()


def diversity(args: argparse.Namespace) -> None:
    """DiversityIndexFn in 2 MiB, on 3M points."""
    tally = Tally("Points", "DI")
    for name, points, sigma in cases(args, 3_000_000, (2,)):
        # All pairs of 3M clustered points are too many; cells with no budget are within 0.01%.
        (whole,) = over_seeds(functools.partial(gk.DiversityIndexFn, sigma, max_bytes=1 << 40), points, 1)
        make = functools.partial(gk.DiversityIndexFn, sigma, max_bytes=2 * MIB)
        tally.row(name, tally.cell("DI", over_seeds(make, points, args.seeds), whole.value))
    tally.close()


def first_moment(args: argparse.Namespace) -> None:
    """FirstMomentFn at its defaults, on 30,000 points."""
    tally = Tally("Points", "M1", "Within 2%")
    for name, points, sigma in cases(args, 30_000, (1, 2, 3)):
        found, value = (
            over_seeds(functools.partial(gk.FirstMomentFn, sigma), points, args.seeds),
            truth(points, sigma)[1],
        )
        tally.row(name, tally.cell("M1", found, value), str(sum(abs(e.value / value - 1) <= 0.02 for e in found)))
    tally.close()


def envelope(args: argparse.Namespace) -> None:
    """The paper's algorithm at epsilon 0.1 against the default, on 20,000 2-D points."""
    tally = Tally("Points", "Envelope, 32 MiB", "Within 10%", "Seconds", "Envelope, 256 KiB", "Default, 256 KiB")
    blob = "one blob, 2-D", datasets.rng().normal(size=(20_000, 2)), 1.0
    chosen = [case for case in cases(args, 20_000, (2,), real=False) if case[0].startswith(("uniform", "zipf"))]
    for name, points, sigma in (*chosen, blob):
        value, start = truth(points, sigma)[-1], time.perf_counter()
        make = functools.partial(gk.EnvelopeDiversityFn, sigma, epsilon=0.1)
        found = over_seeds(make, points, args.seeds)
        seconds = (time.perf_counter() - start) / args.seeds
        small = over_seeds(functools.partial(make, max_bytes=256 * KIB), points, args.seeds)
        default = over_seeds(functools.partial(gk.DiversityIndexFn, sigma, max_bytes=256 * KIB), points, args.seeds)
        within = sum(abs(e.value / value - 1) <= 0.1 for e in found)
        equal = tally.cell("envelope at 256 KiB", small, value), tally.cell("default", default, value)
        tally.row(name, tally.cell("envelope", found, value), str(within), f"{seconds:.1f}", *equal)
    tally.close()


def embeddings(args: argparse.Namespace) -> None:
    """Sentence embeddings, plain and with rows repeated in Zipf proportions, in a tenth of the data's bytes."""
    plain, draw = datasets.real(args.data, "banking77"), datasets.rng()
    copies = draw.permutation(np.maximum(1, np.rint(1000 / np.arange(1, len(plain) + 1))).astype(int))
    tally = Tally("Rows", "Sigma", "DI", "M1", "M2", "One-pass bracket: lower, upper, held")
    for name, points in (("plain", plain), ("Zipf", draw.permutation(np.repeat(plain, copies, axis=0)))):
        for sigma in (0.15, 0.25, 0.4):
            expected, weights, runs, brackets = truth(points, sigma), np.ones(len(points)), [], []
            for seed in range(args.seeds):
                sketch = gk.DensitySketch(sigma, max_bytes=points.nbytes // 10, seed=seed)
                sketch.update(points)
                brackets.append(sketch.report().diversity_index)
                # The steps of MultiPassStats, without a pipeline's start-up for each seed.
                pilot = CandidateSampler(unwrap(sketch).sample(), sketch.settings)
                drawing = pilot.new_draw()
                drawing.add(pilot, points, weights)
                drawn = drawing.finish(pilot)
                runs.append(drawn.answers(drawn.density_from(points, weights), sketch.settings, (-1, 1, 2)).totals)
            lower, upper = np.array([(e.lower, e.upper) for e in brackets]).T / expected[-1]
            cells = [
                tally.cell(c, [run[p] for run in runs], expected[p]) for c, p in (("DI", -1), ("M1", 1), ("M2", 2))
            ]
            bracket = f"{np.median(lower):.2f}, {np.median(upper):.2f}, {np.sum((lower <= 1) & (upper >= 1))}"
            tally.row(name, str(sigma), *cells, bracket)
    tally.close()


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
