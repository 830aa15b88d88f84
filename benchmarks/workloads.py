"""One timed piece of work a process: `python -m benchmarks.contenders NAME JSON_ARGUMENTS` prints its result.

A contender does its imports and set-up and returns the work. That runs once to warm up, unless --cold is given, and
then against the clock. It returns the diversity index, if it has one, or a dict of what it measured for itself.
"""

import json
import math
import sys
import time
from pathlib import Path

import numpy as np

from benchmarks import datasets

KDE_GRID = 1024
SLICE = 2000  # query points that a slow peer is timed on


def points_of(source: list):
    name, *arguments = source
    return datasets.real(Path(arguments[0]), arguments[1]) if name == "real" else getattr(datasets, name)(*arguments)


def update(source):
    import gk_beam as gk

    points = points_of(source)
    return lambda: gk.DensitySketch(1.0).update(points)


def histogram(source):
    x, y = np.array(points_of(source).T)
    box = [(0, datasets.BOX_OF_40000_CELLS)] * 2
    return lambda: np.histogram2d(x, y, bins=200, range=box) and None


def sketch(source, sigma=1.0):
    import gk_beam as gk

    points = points_of(source)

    def work():
        summary = gk.DensitySketch(sigma)
        summary.update(points)
        return summary.report().diversity_index.value

    return work


def exact(source, sigma=1.0):
    import gk_beam as gk

    points = points_of(source)
    return lambda: gk.exact(points, sigma).diversity_index.value


def kdepy(source):
    from KDEpy import FFTKDE
    from scipy.interpolate import RegularGridInterpolator

    points = points_of(source)

    def work():
        grid, values = FFTKDE(bw=1.0).fit(points).evaluate(KDE_GRID)
        field = RegularGridInterpolator((grid[::KDE_GRID, 0], grid[:KDE_GRID, 1]), values.reshape(KDE_GRID, KDE_GRID))
        densities = field(points) * (2 * math.pi * len(points))
        densities.sum()
        return float((1 / densities).sum())

    return work


def sklearn(source, sigma):
    from sklearn.neighbors import KernelDensity

    points = points_of(source)
    queries = points[datasets.rng().choice(len(points), SLICE, replace=False)]

    def work():
        start = time.perf_counter()
        fitted = KernelDensity(bandwidth=sigma, rtol=1e-3).fit(points)
        middle = time.perf_counter()
        fitted.score_samples(queries)
        return {"seconds": middle - start + (time.perf_counter() - middle) * len(points) / SLICE}

    return work


def greylock(source):
    from greylock import Metacommunity
    from scipy.spatial.distance import cdist

    points = points_of(source)

    def work():
        similarity = cdist(points, points, "sqeuclidean")
        similarity *= -0.5
        community = Metacommunity(np.ones((len(points), 1)), similarity=np.exp(similarity, out=similarity))
        return float(community.metacommunity_diversity(0, "gamma"))

    return work


def blocked_numpy(source, sigma, total=None):
    """All pairs in float64. With `total`, the points are a slice and the time is scaled to that many."""
    points = points_of(source).astype(np.float64) / sigma

    def work():
        start, half_norms, densities = time.perf_counter(), (points**2).sum(axis=1) / 2, []
        for at in range(0, len(points), 1000):
            block = points[at : at + 1000] @ points.T
            block -= half_norms
            block -= half_norms[at : at + 1000, None]
            densities.append(np.exp(block, out=block).sum(axis=1))
        if total:
            return {"seconds": (time.perf_counter() - start) * (total / len(points)) ** 2}
        return float((1 / np.concatenate(densities)).sum())

    return work


def float32_numpy(path, sigma):
    """Every density of a file of unit vectors, timed on a slice."""
    vectors = np.load(path)

    def work():
        start, densities = time.perf_counter(), np.zeros(SLICE)
        for at in range(0, len(vectors), 2048):
            block = vectors[:SLICE] @ vectors[at : at + 2048].T
            block -= 1
            block *= 1 / sigma**2
            densities += np.exp(block, out=block).sum(axis=1)
        return {"seconds": (time.perf_counter() - start) * len(vectors) / SLICE}

    return work


def semhash(path, cosine, selected):
    from semhash import SemHash

    def work():
        vectors = np.load(path)
        index = SemHash.from_embeddings(vectors, [str(i) for i in range(len(vectors))], model=None)
        Path(selected).write_text(json.dumps(list(map(int, index.self_deduplicate(cosine).selected))))

    return work


def _filled(d, side, draw):
    import gk_beam as gk

    summary = gk.DensitySketch(1.0)
    for _ in range(5):
        summary.update(draw.random((1_000_000, d)) * side)
    return summary


def report(d, side):
    """A filled box whose cells only just fit the default budget, or just overflow it."""
    summary = _filled(d, side, datasets.rng())
    return lambda: summary.report() and None


def compare(d, side):
    draw = datasets.rng()
    a, b = _filled(d, side, draw), _filled(d, side, draw)
    return lambda: a.compare(b) and None


def cloud_report(d, spread):
    """3M normal points in a few dimensions, which is past the budget."""
    import gk_beam as gk

    summary = gk.DensitySketch(1.0)
    summary.update(datasets.rng().normal(size=(3_000_000, d)) * spread)
    small = gk.DensitySketch(1.0, max_bytes=1 << 16)
    small.update(datasets.rng().normal(size=(10_000, d)) * spread)
    small.report()  # loads the kernels
    return lambda: summary.report() and None


def added_memory(n, d, side):
    """How much the peak grows from a small sketch and its report to a full one."""
    import gk_beam as gk

    def peak(count, **options):
        summary, draw = gk.DensitySketch(1.0, **options), datasets.rng()
        for _ in range(0, count, 250_000):
            summary.update(draw.random((min(count, 250_000), d)) * side)
        summary.report()
        summary.to_bytes()
        return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) / 1000

    before = max(peak(5000), peak(20_000, max_bytes=1 << 16))
    return lambda: {"added": peak(n) - before}


def stream(n, d=2):
    """Scattered points, made a batch at a time. Only the sketch's own work is timed."""
    import gk_beam as gk

    def work():
        summary, draw, seconds = gk.DensitySketch(1.0), datasets.rng(), 0.0
        for _ in range(n // 250_000):
            batch = draw.random((250_000, d)) * (n * 20.0) ** (1 / d)
            start = time.perf_counter()
            summary.update(batch)
            seconds += time.perf_counter() - start
        start = time.perf_counter()
        summary.report()
        return {"seconds": seconds + time.perf_counter() - start, "stored": len(summary.to_bytes())}

    return work


def pipeline(path, combine, sigma=1.0, total=None):
    """A Parquet file through Beam: in batches, or for `unique` and the `lone` ones a row at a time."""
    import apache_beam as beam
    from apache_beam.transforms.stats import ApproximateUnique

    import gk_beam as gk

    def rows():
        return beam.FlatMap(lambda batch: map(tuple, batch.coords.tolist()))

    def named():
        return beam.FlatMap(lambda batch: (beam.Row(x=x, y=y) for x, y in batch.coords.tolist()))

    @beam.ptransform_fn
    def named_stats(batches):
        return (batches | named() | gk.ToPoints(columns=("x", "y"))).points | gk.DensityStats.Globally(sigma)

    transforms = {
        "row count": lambda: named() | beam.CombineGlobally(beam.combiners.CountCombineFn()),
        "row stats": named_stats,
        "count": lambda: beam.Map(len) | beam.CombineGlobally(sum),
        "stats": lambda: gk.DensityStats.Globally(sigma),
        "unique": lambda: rows() | ApproximateUnique.Globally(error=0.02),
        "lone count": lambda: rows() | beam.CombineGlobally(beam.combiners.CountCombineFn()),
        "lone stats": lambda: rows() | beam.CombineGlobally(gk.DensityStatsFn(sigma)),
        "count by key": lambda: beam.MapTuple(lambda key, batch: (key, len(batch))) | beam.CombinePerKey(sum),
    }

    def work():
        start = time.perf_counter()
        with beam.Pipeline("FnApiRunner", argv=[]) as p:
            keyed = {"key": "key"} if combine == "count by key" else {}
            p | gk.ReadPoints(path, **keyed) | transforms[combine]()
        return {"seconds": (time.perf_counter() - start) * (total or 1)}

    return work


def arrow_csv(path):
    import pyarrow.csv

    def work():
        for _ in pyarrow.csv.open_csv(path, pyarrow.csv.ReadOptions(use_threads=False)):
            pass

    return work


def main() -> None:
    name, arguments, warm = sys.argv[1], json.loads(sys.argv[2]), "--cold" not in sys.argv
    work = globals()[name](*arguments)
    if warm:
        work()
    start = time.perf_counter()
    result = work()
    measured = {"seconds": time.perf_counter() - start}
    print(json.dumps(measured | (result if isinstance(result, dict) else {"diversity": result})))


if __name__ == "__main__":
    main()
