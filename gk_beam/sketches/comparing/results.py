"""The results that every method of comparing returns, and the `Comparison` that is built from them."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from gk_beam.kernels.arrays import Floats
from gk_beam.sketches.comparison import Comparison
from gk_beam.sketches.estimate import ZERO, Estimate, clip
from gk_beam.sketches.report import DensityTotals, as_count
from gk_beam.sketches.settings import Settings

# The union, shared, only_a and only_b, from the diversity indices of a, of b and of the two together.
COUNT_SIGNS = np.array([[0.0, 0, 1], [1, 1, -1], [0, -1, 1], [-1, 0, 1]])
MAX_MMD = math.sqrt(2)


class PairStatistics(NamedTuple):
    """The statistics that follow from sums of the Gaussian kernel over pairs of points."""

    pairs: Estimate
    similarity: Estimate
    squared_mmd: Estimate
    union_m1: float


def pair_statistics_of(
    sums: Floats, sizes: Sequence[float], estimate: Callable[[float, Floats], Estimate]
) -> PairStatistics:
    """Returns the pair statistics, from the sums of the kernel within a, within b and between them.

    `estimate` gives a value its interval, and takes its derivatives by those three sums.
    """
    (m1_a, m1_b), pairs, (n_a, n_b) = np.maximum(sums[:2], 1e-300), float(sums[2]), sizes
    norm = math.sqrt(m1_a) * math.sqrt(m1_b)
    factors = np.array([1 / n_a / n_a, 1 / n_b / n_b, -2 / n_a / n_b])
    return PairStatistics(
        estimate(pairs, np.array([0.0, 0, 1])),
        estimate(pairs / norm, np.array([-pairs / m1_a / 2, -pairs / m1_b / 2, 1]) / norm),
        estimate(factors @ [m1_a, m1_b, pairs], factors),
        float(m1_a + m1_b + 2 * pairs),
    )


def build_comparison(
    counts: Sequence[Estimate], pair_stats: PairStatistics, n_a: float, n_b: float, settings: Settings
) -> Comparison:
    """Builds the `Comparison`, with each estimate inside its possible range.

    `mmd_by_chance` is raised by the sketch's own error in `mmd`, so that this error cannot pass for a difference.
    """
    squared = clip(pair_stats.squared_mmd, 0.0, MAX_MMD**2)
    mmd = Estimate(math.sqrt(squared.value), math.sqrt(squared.lower), math.sqrt(squared.upper), squared.method)
    level = _mmd_by_chance(n_a, n_b, pair_stats.union_m1, settings.z)
    level += (mmd.value - mmd.lower) * (level / mmd.value if mmd.value > level else 1.0)
    union, shared, only_a, only_b = replace_shared(counts, max(counts[1].value, 0.0))
    counts = clip(union, 0.0), clip(shared, 0.0), only_a, only_b
    pairs, similarity = clip(pair_stats.pairs, 0.0, n_a * n_b), clip(pair_stats.similarity, 0.0, 1.0)
    sizes = as_count(n_a), as_count(n_b)
    return Comparison(*counts, pairs, similarity, mmd, min(level, MAX_MMD), *sizes, settings.sigma)


def compare_with_empty(nonempty: DensityTotals, n_a: float, n_b: float) -> tuple[list[Estimate], PairStatistics]:
    """Returns the results where one set is empty. That set is the zero vector, so that `mmd` stays a distance."""
    count, m1, scale = nonempty.totals[-1], nonempty.totals[1], (n_a + n_b) ** 2 or 1.0
    squared = Estimate(m1.value / scale, m1.lower / scale, m1.upper / scale, m1.method)
    return [count, ZERO, count if n_a else ZERO, count if n_b else ZERO], PairStatistics(ZERO, ZERO, squared, m1.value)


def replace_shared(counts: Sequence[Estimate], shared: float) -> list[Estimate]:
    """Sets the value of `shared`, and moves the other three counts so that they still add up. Intervals only grow."""
    change = shared - counts[1].value
    values = [shared if index == 1 else count.value - change for index, count in enumerate(counts)]
    return [Estimate(v, min(e.lower, v), max(e.upper, v), e.method) for v, e in zip(values, counts, strict=True)]


def _mmd_by_chance(n_a: float, n_b: float, union_m1: float, z: float) -> float:
    """Returns the `mmd` that two samples of one distribution seldom exceed.

    For such samples, mmd ** 2 / (1 / n_a + 1 / n_b) is a weighted sum of chi-squares. With k the mean Gaussian kernel
    of two different points, the weights add up to 1 - k, and their squares to at most k (1 - k). The tail is longest
    where one weight has all of that.
    """
    if not n_a or not n_b:
        return MAX_MMD
    n = n_a + n_b
    k = min(max((union_m1 / n - 1) / (n - 1), 0.0), 1.0) if n > 1 else 0.0
    largest = min(math.sqrt(k * (1 - k)), 1 - k)
    return math.sqrt((1 / n_a + 1 / n_b) * (1 - k + largest * max(z * z - 1, 0.0)))
