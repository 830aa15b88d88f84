"""The work that the benchmarks time. `python -m benchmarks.workloads NAME JSON_ARGUMENTS` runs one and prints JSON.

A workload does its imports and set-up, and returns a function. That runs once to warm up, unless --cold is given, and
then against the clock. If it returns a float, that is the diversity index, and if a dict, what it measured for itself.

A `source` is the name of a function in datasets.py, followed by its arguments. Workloads use only gk_beam's public
interface, so that they run on any version of it.
"""

import json
import math
import sys
import time
from pathlib import Path
from types import SimpleNamespace

import numpy as np

from benchmarks import datasets

KDE_GRID = 1024  # nodes along each side
TIMED_QUERIES = 2000  # a slow peer is timed on this many points
BATCH_ROWS = 250_000


def make_points(source: list) -> np.ndarray:
    """Calls the function of datasets.py that `source` names."""
    name, *arguments = source
    return getattr(datasets, name)(*arguments)


def update(source):
    """Adds points to a new sketch."""
    import gk_beam as gk

    points = make_points(source)
    return lambda: gk.DensitySketch(1.0).update(points)


def histogram(source):
    """Counts the points of the filled box in as many bins as a sketch of it has cells."""
    x, y = np.array(make_points(source).T)
    box = [(0, datasets.BOX_OF_40000_CELLS)] * 2
    return lambda: np.histogram2d(x, y, bins=200, range=box)


def sketch(source, sigma=1.0):
    """Sketches points and reports on them."""
    import gk_beam as gk

    points = make_points(source)

    def work():
        summary = gk.DensitySketch(sigma)
        summary.update(points)
        return summary.report().diversity_index.value

    return work


def exact(source, sigma=1.0):
    """Computes the exact statistics."""
    import gk_beam as gk

    points = make_points(source)
    return lambda: gk.exact(points, sigma).diversity_index.value


def kdepy(source):
    """Estimates the density on a grid by FFT, and interpolates it at each point."""
    from KDEpy import FFTKDE
    from scipy.interpolate import RegularGridInterpolator

    points = make_points(source)

    def work():
        grid, values = FFTKDE(bw=1.0).fit(points).evaluate(KDE_GRID)
        field = RegularGridInterpolator((grid[::KDE_GRID, 0], grid[:KDE_GRID, 1]), values.reshape(KDE_GRID, KDE_GRID))
        densities = field(points) * (2 * math.pi * len(points))
        densities.sum()  # M1, which a report also gives
        return float((1 / densities).sum())

    return work


def sklearn(source, sigma, scaled=True):
    """Builds scikit-learn's tree and queries a sample. If `scaled`, the queries' time is scaled to every point."""
    from sklearn.neighbors import KernelDensity

    points = make_points(source)
    queries = points[datasets.rng().choice(len(points), min(TIMED_QUERIES, len(points)), replace=False)]
    factor = len(points) / len(queries) if scaled else 1

    def work():
        start = time.perf_counter()
        estimator = KernelDensity(bandwidth=sigma, rtol=1e-3).fit(points)
        fitted = time.perf_counter()
        estimator.score_samples(queries)
        return {"seconds": fitted - start + (time.perf_counter() - fitted) * factor}

    return work


def greylock(source):
    """Computes the diversity index from the whole similarity matrix."""
    from greylock import Metacommunity
    from scipy.spatial.distance import cdist

    points = make_points(source)

    def work():
        similarity = cdist(points, points, "sqeuclidean")
        similarity *= -0.5
        community = Metacommunity(np.ones((len(points), 1)), similarity=np.exp(similarity, out=similarity))
        return float(community.metacommunity_diversity(0, "gamma"))

    return work


def duckdb_by_key(path):
    """Counts each key's distinct points after rounding them to sigma, which is 1. DuckDB uses every core.

    This is the nearest job that SQL has. It gives no density moments and no intervals, and two near points count twice
    if they round apart.
    """
    import duckdb

    query = "SELECT key, approx_count_distinct((round(x), round(y))) FROM read_parquet(?) GROUP BY key ORDER BY key"
    connection = duckdb.connect(config={"autoinstall_known_extensions": False})
    connection.execute("SET enable_progress_bar = false")  # it would go to standard output
    return lambda: connection.execute(query, [path]).fetchall()


def float64_numpy(source, sigma, scaled_to=None):
    """Sums over all pairs in float64, a block at a time. The time may be scaled to that of `scaled_to` points."""
    points = make_points(source).astype(np.float64) / sigma

    def work():
        started = time.perf_counter()
        half_norms, densities = (points**2).sum(axis=1) / 2, []
        for start in range(0, len(points), 1000):
            block = points[start : start + 1000] @ points.T
            block -= half_norms
            block -= half_norms[start : start + 1000, None]
            densities.append(np.exp(block, out=block).sum(axis=1))
        if scaled_to:
            return {"seconds": (time.perf_counter() - started) * (scaled_to / len(points)) ** 2}
        return float((1 / np.concatenate(densities)).sum())

    return work


def float32_numpy(path, sigma):
    """Computes the densities of the first of a file's unit vectors, and scales the time to all of them."""
    vectors = np.load(path)

    def work():
        started = time.perf_counter()
        densities = np.zeros(TIMED_QUERIES)
        for start in range(0, len(vectors), 2048):
            block = vectors[:TIMED_QUERIES] @ vectors[start : start + 2048].T
            block -= 1
            block *= 1 / sigma**2
            densities += np.exp(block, out=block).sum(axis=1)
        return {"seconds": (time.perf_counter() - started) * len(vectors) / TIMED_QUERIES}

    return work


def semhash(path, cosine, output):
    """Deduplicates a file of vectors, and writes the numbers of the kept rows to `output` as JSON."""
    from semhash import SemHash

    def work():
        vectors = np.load(path)
        index = SemHash.from_embeddings(vectors, [str(i) for i in range(len(vectors))], model=None)
        Path(output).write_text(json.dumps(list(map(int, index.self_deduplicate(cosine).selected))))

    return work


def _train_and_test(path):
    import pandas as pd

    texts = pd.read_parquet(path)
    return texts[texts.split == "train"], texts[texts.split == "test"]


def thin_texts(path, cosine):
    """Removes the near-duplicates and the leaks from a training set. The import is timed too."""
    train, test = _train_and_test(path)

    def work():
        import gk_beam as gk

        return gk.thin(train, text="text", cosine=cosine, against=test).kept

    return work


def semhash_texts(path, cosine):
    """Does the same with semhash and the same model. Each text is embedded once, though it is searched for twice."""
    train, test = (frame.text.tolist() for frame in _train_and_test(path))

    def work():
        import wordllama
        from semhash import SemHash

        model = wordllama.WordLlama.load(cache_dir=Path(wordllama.__file__).parent, disable_download=True)
        vectors = dict(zip(train + test, model.embed(train + test, norm=True), strict=True))
        encoder = SimpleNamespace(encode=lambda texts, **_: np.array([vectors[text] for text in texts]))
        unleaked = SemHash.from_records(test, model=encoder).deduplicate(train, cosine).selected
        return SemHash.from_records(unleaked, model=encoder).self_deduplicate(cosine).selected

    return work


def thin_vectors(path, cosine):
    import gk_beam as gk

    vectors = np.load(path)

    def work():
        gk.thin(vectors, cosine=cosine)
        return {"added": _peak_megabytes() - vectors.nbytes / 1e6}

    return work


def stats_of_frame(path):
    import pandas as pd

    import gk_beam as gk

    frame = pd.read_parquet(path)
    return lambda: gk.stats(frame, 1.0, key="key").to_pandas()


def duckdb_of_frame(path):
    """Runs the query of `duckdb_by_key` on a frame, and gives a frame."""
    import duckdb
    import pandas as pd

    connection = duckdb.connect(config={"autoinstall_known_extensions": False})
    connection.register("points", pd.read_parquet(path))
    query = "SELECT key, approx_count_distinct((round(x), round(y))) FROM points GROUP BY key ORDER BY key"
    return lambda: connection.execute(query).df()


def faiss_range_search(path, cosine, lists, pairs_path, recall):
    """Builds an IVF index of unit vectors, and finds every row's neighbours with the fewest probes that reach `recall`.

    `pairs_path` holds some true close pairs. The time that it takes to try numbers of probes on them is not counted.
    """
    import faiss

    def work():
        start, vectors = time.perf_counter(), np.load(path)
        index = faiss.index_factory(vectors.shape[1], f"IVF{lists},Flat", faiss.METRIC_INNER_PRODUCT)
        index.train(vectors)
        index.add(vectors)
        seconds, known = time.perf_counter() - start, np.load(pairs_path)
        first, second = known["pairs"].T
        is_its_list = index.quantizer.assign(vectors[first], lists // 8) == index.quantizer.assign(vectors[second], 1)
        found = is_its_list.mean(axis=0).cumsum()
        index.nprobe = int(np.searchsorted(found, recall)) + 1
        start = time.perf_counter()
        for block in np.array_split(vectors, len(vectors) // 50_000 + 1):
            index.range_search(block, cosine)
        seconds += time.perf_counter() - start
        deciding = is_its_list[known["deciding"], : index.nprobe].any(axis=1).mean()
        return {"seconds": seconds, "probes": index.nprobe, "found": found[index.nprobe - 1], "deciding": deciding}

    return work


def _uniform_batches(n, d, side, rng, batch_rows=BATCH_ROWS):
    """Yields n uniform points in a box, a batch at a time, so that they add little to the peak memory."""
    for start in range(0, n, batch_rows):
        yield rng.random((min(batch_rows, n - start), d)) * side


def _sketch_of_box(n, d, side, rng, batch_rows=BATCH_ROWS, **options):
    """Returns a sketch of n uniform points in a box."""
    import gk_beam as gk

    summary = gk.DensitySketch(1.0, **options)
    for batch in _uniform_batches(n, d, side, rng, batch_rows):
        summary.update(batch)
    return summary


def report(n, d, side):
    """Reports on a sketch of a filled box."""
    return _sketch_of_box(n, d, side, datasets.rng(), 1_000_000).report


def compare(n, d, side):
    """Compares the sketches of two samples of a filled box."""
    rng = datasets.rng()
    a, b = (_sketch_of_box(n, d, side, rng, 1_000_000) for _ in range(2))
    return lambda: a.compare(b)


def _peak_megabytes():
    return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) / 1000


def added_memory(n, d, side):
    """Measures how much the peak memory grows, from a small sketch and its report to a full one.

    The kernels must have been compiled by an earlier process, since compiling raises the peak.
    """

    def peak_megabytes_after(count, **options):
        summary = _sketch_of_box(count, d, side, datasets.rng(), **options)
        summary.report()
        summary.to_bytes()
        return _peak_megabytes()

    before = max(peak_megabytes_after(5000), peak_megabytes_after(20_000, max_bytes=1 << 16))
    return lambda: {"added": peak_megabytes_after(n) - before}


def embedding_sketch(n, d, measure):
    """Measures a sketch of near-duplicate vectors: its "update", or else its report and the memory that it adds."""
    import gk_beam as gk

    small = gk.DensitySketch(0.15, max_bytes=1 << 18)
    small.update(next(datasets.embedding_groups(n, d)).reshape(-1, d))
    small.report()
    before = _peak_megabytes()

    def work():
        summary, seconds = gk.DensitySketch(0.15), 0.0
        for groups in datasets.embedding_groups(n, d):
            batch, start = groups.reshape(-1, d).astype(np.float32, copy=False), time.perf_counter()
            summary.update(batch)
            seconds += time.perf_counter() - start
        if measure == "update":
            return {"seconds": seconds}
        stored, start = len(summary.to_bytes()), time.perf_counter()
        summary.report()
        return {"seconds": time.perf_counter() - start, "stored": stored, "added": _peak_megabytes() - before}

    return work


def sketch_in_batches(n, d=2):
    """Sketches sparse points and reports on them. Making the points is not timed."""
    import gk_beam as gk

    def work():
        summary, seconds = gk.DensitySketch(1.0), 0.0
        for batch in _uniform_batches(n, d, datasets.sparse_side(n, d), datasets.rng()):
            start = time.perf_counter()
            summary.update(batch)
            seconds += time.perf_counter() - start
        start = time.perf_counter()
        summary.report()
        return {"seconds": seconds + time.perf_counter() - start, "stored": len(summary.to_bytes())}

    return work


def pipeline(path, transform, time_factor=1):
    """Reads a Parquet file in Beam and applies the named transform. The time is multiplied by `time_factor`."""
    import apache_beam as beam
    from apache_beam.transforms.stats import ApproximateUnique

    import gk_beam as gk

    def to_tuples():
        return beam.FlatMap(lambda batch: map(tuple, batch.coords.tolist()))

    def to_rows():
        return beam.FlatMap(lambda batch: (beam.Row(x=x, y=y) for x, y in batch.coords.tolist()))

    @beam.ptransform_fn
    def row_stats(batches):
        return (batches | to_rows() | gk.ToPoints(columns=("x", "y"))).points | gk.DensityStats.Globally(1.0)

    transforms = {
        "count": lambda: beam.Map(len) | beam.CombineGlobally(sum),
        "count by key": lambda: beam.MapTuple(lambda key, batch: (key, len(batch))) | beam.CombinePerKey(sum),
        "stats": lambda: gk.DensityStats.Globally(1.0),
        "unique": lambda: to_tuples() | ApproximateUnique.Globally(error=0.02),
        "tuple count": lambda: to_tuples() | beam.CombineGlobally(beam.combiners.CountCombineFn()),
        "tuple stats": lambda: to_tuples() | beam.CombineGlobally(gk.DensityStatsFn(1.0)),
        "row count": lambda: to_rows() | beam.CombineGlobally(beam.combiners.CountCombineFn()),
        "row stats": row_stats,
    }

    def work():
        start = time.perf_counter()
        with beam.Pipeline("FnApiRunner", argv=[]) as root:
            root | gk.ReadPoints(path, key="key" if transform == "count by key" else None) | transforms[transform]()
        return {"seconds": (time.perf_counter() - start) * time_factor}

    return work


def arrow_csv(path):
    """Parses a CSV file on one thread, and does nothing with it."""
    import pyarrow.csv

    def work():
        for _ in pyarrow.csv.open_csv(path, pyarrow.csv.ReadOptions(use_threads=False)):
            pass

    return work


def main() -> None:
    name, arguments = sys.argv[1:3]
    work = globals()[name](*json.loads(arguments))
    if "--cold" not in sys.argv:
        work()
    start = time.perf_counter()
    result = work()
    measurement = {"seconds": time.perf_counter() - start}
    if isinstance(result, dict):
        measurement |= result
    elif isinstance(result, float):
        measurement["diversity"] = result
    print(json.dumps(measurement))


if __name__ == "__main__":
    main()
