"""Expected values by the definition, sharing no code with the product."""

import functools
import zlib

import numpy as np
from scipy.spatial import cKDTree
from scipy.spatial.distance import cdist

import gk_beam as gk

SMALL = 64 << 10


def densities(points, sigma=1.0, weights=None):
    points = np.asarray(points, np.float64).reshape(len(points), -1)
    weights = np.ones(len(points)) if weights is None else np.asarray(weights, np.float64)
    if len(points) > 4000 and points.shape[1] <= 3:  # beyond nine sigmas the kernel is under 3e-18
        i, j = cKDTree(points).query_pairs(9 * sigma, output_type="ndarray").T
        kernel = np.exp(-(((points[i] - points[j]) / sigma) ** 2).sum(axis=1) / 2)
        sums = (np.bincount(a, kernel * weights[b], len(points)) for a, b in ((i, j), (j, i)))
        return weights + sum(sums)
    blocks = np.array_split(points, len(points) // 1000 + 1)
    return np.concatenate([np.exp(-cdist(b, points, "sqeuclidean") / (2 * sigma**2)) @ weights for b in blocks])


def truth(points, sigma=1.0, weights=None):
    """Order to the sum of w * D ** order."""
    found = densities(points, sigma, weights)
    weights = np.ones(len(found)) if weights is None else np.asarray(weights, np.float64)
    return {order: float(weights @ found**order) for order in (-1, 1, 2, 3)}


def compared(a, b, sigma=1.0, weights=(None, None)):
    """Each field of a comparison, by name."""
    w_a, w_b = (np.ones(len(x)) if w is None else np.asarray(w, float) for x, w in zip((a, b), weights, strict=True))
    both, w = np.concatenate([a, b]), np.concatenate([w_a, w_b])
    in_a, in_b, union = truth(a, sigma, w_a), truth(b, sigma, w_b), truth(both, sigma, w)
    pairs, n_a, n_b = (union[1] - in_a[1] - in_b[1]) / 2, w_a.sum(), w_b.sum()
    return {
        "union": union[-1],
        "shared": in_a[-1] + in_b[-1] - union[-1],
        "only_a": union[-1] - in_b[-1],
        "only_b": union[-1] - in_a[-1],
        "pairs": pairs,
        "similarity": pairs / (in_a[1] * in_b[1]) ** 0.5,
        "mmd": max(in_a[1] / n_a**2 + in_b[1] / n_b**2 - 2 * pairs / n_a / n_b, 0) ** 0.5,
    }


def assert_compares(record, expected, tolerance):
    """The counts' tolerance is a share of the union. `record` is a comparison's JSON."""
    for name, value in expected.items():
        found, unit = record[name], value if name in ("pairs", "similarity", "mmd") else expected["union"]
        slack = 1e-7 if name == "mmd" else 1e-11 * max(unit, 1)  # the definition's own rounding
        assert found["lower"] - slack <= value <= found["upper"] + slack, (name, found, value)
        assert abs(found["value"] - value) <= tolerance * unit + slack, (name, found, value)


def peaks(points, sigma=1.0, weights=None):
    """The places and densities of the peaks that are two sigmas from any higher one, by mean shift from every point."""
    weights, places = np.ones(len(points)) if weights is None else weights, np.array(points[:: len(points) // 500 + 1])
    for _ in range(150):
        kernel = np.exp(-cdist(places, points, "sqeuclidean") / (2 * sigma**2)) * weights
        heights = kernel.sum(axis=1)
        places = kernel @ points / heights[:, None]
        firsts = np.unique(np.round(places / sigma * 50), axis=0, return_index=True)[1]
        places, heights = places[firsts], heights[firsts]
    kept = []
    for at in np.argsort(-heights):
        kept += [at] * bool(np.all(np.linalg.norm(places[kept] - places[at], axis=1) >= 2 * sigma))
    return places[kept], heights[kept]


def towns(rng, count, dimension=2, number=40, spread=60.0):
    """Clusters of unequal size. The clusters are always the same, and the points are drawn afresh."""
    centres = np.random.default_rng(number).uniform(-spread, spread, (number, dimension))
    shares = 1 / np.arange(2, number + 2)
    return centres[rng.choice(number, count, p=shares / shares.sum())] + rng.normal(size=(count, dimension))


def estimates(report):
    return {-1: report.diversity_index, 1: report.m1, **report.moments}


def holds(estimate, value):
    return estimate.lower <= value * (1 + 1e-12) and value * (1 - 1e-12) <= estimate.upper


def assert_close(report, expected, tolerance):
    for order, estimate in estimates(report).items():
        assert holds(estimate, expected[order]), (order, estimate, expected[order])
        assert abs(estimate.value / expected[order] - 1) <= tolerance, (order, estimate, expected[order])


def sketch_of(points, weights=None, sigma=1.0, **options):
    sketch = gk.DensitySketch(sigma, **options)
    sketch.update(points, weights)
    return sketch


def sites(count, dimension, spacing=20.0):
    """Points too far apart to see each other."""
    side = int(count ** (1 / dimension)) + 1
    return np.stack(np.unravel_index(np.arange(count), (side,) * dimension), axis=1) * spacing


@functools.cache
def cloud(count, dimension, spread):
    """A Gaussian cloud, which no test may change, and its statistics."""
    points = np.random.default_rng(count).normal(size=(count, dimension)) * spread
    points.flags.writeable = False
    return points, truth(points)


def run(combine_fn, *elements):
    return combine_fn.extract_output(combine_fn.add_inputs(combine_fn.create_accumulator(), elements))


def pipeline():
    """On the DirectRunner's batch engine, which encodes accumulators and downloads nothing."""
    from apache_beam.options.pipeline_options import PipelineOptions
    from apache_beam.testing.test_pipeline import TestPipeline

    return TestPipeline(runner="FnApiRunner", options=PipelineOptions([]))


def race(points, ranks, sigma, *, keys=None):
    """Which rows are kept: no rival has a rank, over their likeness, below their own."""
    kept = []
    for rows in np.array_split(np.arange(len(points)), len(points) // 500 + 1):
        likeness = np.exp(-cdist(points[rows], points, "sqeuclidean") / (2 * sigma**2))
        rivals = (likeness >= 0.01) & (True if keys is None else keys[rows, None] == keys)
        with np.errstate(all="ignore"):
            kept.append(~(rivals & (ranks / likeness < ranks[rows, None])).any(axis=1) & np.isfinite(ranks[rows]))
    return np.concatenate(kept)


def greedy(points, order, edge, *, keys=None):
    """Which rows are kept: of those in `order`, each that has no kept row of its key within the edge."""
    kept, covered = np.zeros((2, len(points)), bool)
    for i in order:
        if not covered[i]:
            kept[i] = True
            covered |= (cdist(points[i : i + 1], points)[0] <= edge) & (True if keys is None else keys == keys[i])
    return kept


def track(rng, count):
    """A winding path in the plane, with three or four fixes in each unit of its length."""
    headings = np.cumsum(rng.normal(size=count) * 0.05)
    return np.cumsum(np.c_[np.cos(headings), np.sin(headings)] * 0.3, axis=0)


def clumps(rng, count, dimension, spread):
    """Sets of five that are equal, near or loose, for a sigma of 1."""
    points = np.repeat(rng.normal(size=(count // 5, dimension)) * spread, 5, axis=0)
    return rng.permutation(
        points + rng.normal(size=points.shape) * rng.choice([0, 0.2, 3], (count, 1)) / dimension**0.5
    )


def paraphrases(n, dimension=48):
    """Unit vectors like those of texts: all are loosely related, and half have a rewording, some nearer than others."""
    rng = np.random.default_rng(5)
    items = rng.normal(size=(n - n // 3, dimension)) + 0.5
    rewordings = items[: n // 3] + rng.normal(size=(n // 3, dimension)) * rng.uniform(0.03, 0.5, (n // 3, 1))
    vectors = np.vstack([items, rewordings])
    return (vectors / np.linalg.norm(vectors, axis=1, keepdims=True)).astype(np.float32)


def count_triples(texts):
    """A text model that needs no weights."""
    triples = ([zlib.crc32(text.lower()[i : i + 3].encode()) % 64 for i in range(len(text) - 2)] for text in texts)
    return [np.bincount(np.array(codes, int), minlength=64) for codes in triples]


QUESTIONS = [
    "How do I reset my password?",
    "My card has not arrived yet.",
    "Can I get a refund for this order?",
    "What is the exchange rate today?",
    "Please close my account.",
]
REWORDED = [question.rstrip("?.") for question in QUESTIONS]


def densities_at(places, points, sigma=1.0, weights=None):
    weights = np.ones(len(points)) if weights is None else weights
    blocks = np.array_split(np.asarray(places, np.float64), len(places) // 200 + 1)
    return np.concatenate([np.exp(-cdist(b, points, "sqeuclidean") / (2 * sigma**2)) @ weights for b in blocks])


def among_keys(points, keys, sigma=1.0, weights=None):
    """Each key's fields against all the other keys. The beta diversity is Reeve et al.'s, of order 0 and normalised."""
    weights = np.ones(len(points)) if weights is None else weights
    members = {key: np.array([each == key for each in keys]) for key in dict.fromkeys(keys)}
    of_key = {key: densities_at(points, points[rows], sigma, weights[rows]) for key, rows in members.items()}
    density, n = sum(of_key.values()), weights.sum()
    total, beta, results = weights @ (1 / density), 0.0, {}
    for key, rows in members.items():
        own, size = of_key[key][rows], weights[rows].sum()
        beta += size / n / (weights[rows] / size @ ((density[rows] / n) / (own / size)))
        rest = weights[~rows] @ (1 / sum(of_key[other][~rows] for other in members if other != key))
        similarities = {
            other: weights[each]
            @ of_key[key][each]
            / (weights[rows] @ own * (weights[each] @ of_key[other][each])) ** 0.5
            for other, each in members.items()
            if other != key
        }
        alone, most_like = weights[rows] @ (1 / own), max(similarities, key=similarities.get)
        results[key] = {"diversity_index": alone, "only": total - rest, "shared": alone + rest - total, "total": total}
        results[key] |= {"most_like": most_like, "similarity": similarities[most_like]}
    return {key: fields | {"beta_diversity": beta} for key, fields in results.items()}
