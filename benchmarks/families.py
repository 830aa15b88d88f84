"""Synthetic point sets, in units of sigma, each hard for some estimator. Each takes (rng, n, d)."""

import itertools
import math
from collections.abc import Callable

import numpy as np

from gk_beam.kernels.arrays import Floats

Generator = np.random.Generator
APART = 12.0  # the kernel is 5e-32 at this distance


def _box(rng: Generator, n: int, d: int, per_volume: float) -> Floats:
    return rng.random((n, d)) * (n / per_volume) ** (1 / d)


def _sites(count: int, d: int, spacing: float = APART) -> Floats:
    side = math.ceil(count ** (1 / d)) + 1
    return np.stack(np.unravel_index(np.arange(count), (side,) * d), axis=1) * spacing


def uniform_dense(rng: Generator, n: int, d: int) -> Floats:
    return _box(rng, n, d, 4.0)


def uniform_sparse(rng: Generator, n: int, d: int) -> Floats:
    return _box(rng, n, d, 0.5 / (2 * math.pi) ** (d / 2))


def zipf_clusters(rng: Generator, n: int, d: int) -> Floats:
    centres = _box(rng, n // 10, d, 10.0**-d)
    shares = 1 / np.arange(1, len(centres) + 1)
    return centres[rng.choice(len(centres), n, p=shares / shares.sum())] + rng.normal(size=(n, d))


def tight_clusters(rng: Generator, n: int, d: int) -> Floats:
    centres = _box(rng, n // 5, d, 8.0**-d)
    return centres[rng.integers(len(centres), size=n)] + 0.05 * rng.normal(size=(n, d))


def heavy_tails(rng: Generator, n: int, d: int) -> Floats:
    return rng.normal(size=(n, d)) / np.abs(rng.normal(size=(n, 1))) * (n / 100) ** (1 / d)


def curves(rng: Generator, n: int, d: int) -> Floats:
    steps = 500  # points a curve, a fifth of a sigma apart
    turns = np.cumsum(rng.normal(size=(n // steps, steps, d)), axis=1) + 10 * rng.normal(size=(n // steps, 1, d))
    paths = np.cumsum(turns / np.linalg.norm(turns, axis=2, keepdims=True), axis=1) / 5
    return (paths + _box(rng, n // steps, d, 15.0 ** (1 - d) / 100)[:, None]).reshape(-1, d)


def huge_duplicates(rng: Generator, n: int, d: int) -> Floats:
    scattered = uniform_sparse(rng, n // 2, d)
    return rng.permutation(np.vstack([scattered, np.repeat(scattered[:5], n // 10, axis=0)]))


def sorted_input(rng: Generator, n: int, d: int) -> Floats:
    points = rng.normal(size=(n, d)) * (n / 20) ** (1 / d)
    return points[np.argsort(points[:, 0])]


def diversity_lower_bound(rng: Generator, n: int, d: int) -> Floats:
    """The paper's probe cloud at many sites, half of which also hold enough copies of one point to drown it."""
    spacing, copies = math.sqrt(2 * math.log(8 * d)), 30
    steps = max(1, int(math.sqrt(2 * math.log(copies)) / (spacing * math.sqrt(d))))
    cloud = spacing * np.array(list(itertools.product(range(-steps, steps + 1), repeat=d)))
    sites = _sites(n // (len(cloud) + copies // 2), d, APART + 2 * steps * spacing)
    heavy = rng.permutation(sites)[: len(sites) // 2]
    return np.vstack([np.repeat(heavy, copies, axis=0), (sites[:, None] + cloud).reshape(-1, d)])


def first_moment_lower_bound(rng: Generator, n: int, d: int) -> Floats:
    """Items far apart, with Zipf frequencies: M1 is their F2."""
    shares = np.arange(1, n + 1) ** -0.7
    return _sites(n, d)[rng.choice(n, n, p=shares / shares.sum())]


def moment_lower_bound(rng: Generator, n: int, d: int) -> Floats:
    """Lone items, and one spike of n ** (1 / 3) copies, which doubles M2 and which a thin sample misses."""
    sites = _sites(n, d)
    return rng.permutation(np.vstack([sites, np.repeat(sites[:1], round(n ** (1 / 3)), axis=0)]))


FAMILIES: dict[str, Callable[[Generator, int, int], Floats]] = {
    family.__name__: family
    for family in (
        uniform_dense,
        uniform_sparse,
        zipf_clusters,
        tight_clusters,
        heavy_tails,
        curves,
        huge_duplicates,
        sorted_input,
        diversity_lower_bound,
        first_moment_lower_bound,
        moment_lower_bound,
    )
}


def make(name: str, n: int, d: int) -> Floats:
    return FAMILIES[name](np.random.default_rng(d), n, d)


def dimensions(name: str) -> tuple[int, ...]:
    return (2, 3) if name == "curves" else (1, 2, 3)
