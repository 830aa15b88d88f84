"""Synthetic point sets, in units of sigma, each hard for some estimator. A family is a function of (rng, n, d)."""

import itertools
import math
from collections.abc import Callable

import numpy as np

from gk_beam.kernels.arrays import Floats

Generator = np.random.Generator
FAR_APART = 12.0  # the kernel is 5e-32 at this distance


def _uniform_box(rng: Generator, n: int, d: int, points_per_volume: float) -> Floats:
    """Returns uniform points in a cube that is sized to hold `points_per_volume`."""
    return rng.random((n, d)) * (n / points_per_volume) ** (1 / d)


def _lattice(count: int, d: int, spacing: float = FAR_APART) -> Floats:
    """Returns the first `count` sites of a cubic lattice."""
    side = math.ceil(count ** (1 / d)) + 1
    return np.stack(np.unravel_index(np.arange(count), (side,) * d), axis=1) * spacing


def uniform_dense(rng: Generator, n: int, d: int) -> Floats:
    """Returns uniform points that each have many neighbours."""
    return _uniform_box(rng, n, d, 4.0)


def uniform_sparse(rng: Generator, n: int, d: int) -> Floats:
    """Returns uniform points whose neighbours add, on average, a half to each density."""
    return _uniform_box(rng, n, d, 0.5 / (2 * math.pi) ** (d / 2))


def zipf_clusters(rng: Generator, n: int, d: int) -> Floats:
    """Returns clusters one sigma wide, whose sizes follow Zipf's law."""
    centres = _uniform_box(rng, n // 10, d, 10.0**-d)
    shares = 1 / np.arange(1, len(centres) + 1)
    return centres[rng.choice(len(centres), n, p=shares / shares.sum())] + rng.normal(size=(n, d))


def tight_clusters(rng: Generator, n: int, d: int) -> Floats:
    """Returns clusters of about five near-copies."""
    centres = _uniform_box(rng, n // 5, d, 8.0**-d)
    return centres[rng.integers(len(centres), size=n)] + 0.05 * rng.normal(size=(n, d))


def heavy_tails(rng: Generator, n: int, d: int) -> Floats:
    """Returns Cauchy points: a dense core, and outliers at every scale."""
    return rng.normal(size=(n, d)) / np.abs(rng.normal(size=(n, 1))) * (n / 100) ** (1 / d)


def curves(rng: Generator, n: int, d: int) -> Floats:
    """Returns points along smooth random curves."""
    steps = 500  # points a curve, a fifth of a sigma apart
    turns = np.cumsum(rng.normal(size=(n // steps, steps, d)), axis=1) + 10 * rng.normal(size=(n // steps, 1, d))
    paths = np.cumsum(turns / np.linalg.norm(turns, axis=2, keepdims=True), axis=1) / 5
    return (paths + _uniform_box(rng, n // steps, d, 15.0 ** (1 - d) / 100)[:, None]).reshape(-1, d)


def huge_duplicates(rng: Generator, n: int, d: int) -> Floats:
    """Returns sparse points, five of which are each repeated for a tenth of the rows."""
    scattered = uniform_sparse(rng, n // 2, d)
    return rng.permutation(np.vstack([scattered, np.repeat(scattered[:5], n // 10, axis=0)]))


def sorted_input(rng: Generator, n: int, d: int) -> Floats:
    """Returns a normal cloud in order of its first coordinate, so that no prefix is a fair sample."""
    points = rng.normal(size=(n, d)) * (n / 20) ** (1 / d)
    return points[np.argsort(points[:, 0])]


def diversity_lower_bound(rng: Generator, n: int, d: int) -> Floats:
    """Returns the paper's probe cloud at many sites, half of which hold enough copies of one point to drown it."""
    spacing, copies = math.sqrt(2 * math.log(8 * d)), 30
    steps = max(1, int(math.sqrt(2 * math.log(copies)) / (spacing * math.sqrt(d))))
    cloud = spacing * np.array(list(itertools.product(range(-steps, steps + 1), repeat=d)))
    sites = _lattice(n // (len(cloud) + copies // 2), d, FAR_APART + 2 * steps * spacing)
    heavy = rng.permutation(sites)[: len(sites) // 2]
    return np.vstack([np.repeat(heavy, copies, axis=0), (sites[:, None] + cloud).reshape(-1, d)])


def first_moment_lower_bound(rng: Generator, n: int, d: int) -> Floats:
    """Returns items far apart with Zipf frequencies, so that M1 is their second frequency moment."""
    shares = np.arange(1, n + 1) ** -0.7
    return _lattice(n, d)[rng.choice(n, n, p=shares / shares.sum())]


def moment_lower_bound(rng: Generator, n: int, d: int) -> Floats:
    """Returns lone items and one spike of n ** (1 / 3) copies, which doubles M2 and which a small sample misses."""
    sites = _lattice(n, d)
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
    """Returns about n points of a family, the same ones on every call."""
    return FAMILIES[name](np.random.default_rng(d), n, d)


def dimensions(name: str) -> tuple[int, ...]:
    """Returns the dimensions in which a family is studied."""
    return (2, 3) if name == "curves" else (1, 2, 3)
