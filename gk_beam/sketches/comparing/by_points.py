"""Compares points that are in memory or can be read again. Every figure is a sum over the distinct points of both sets.

Where all the pairs would take too long, the sum is estimated from each set's candidates. A point that both sets have is
one term, so it cancels whether or not it was sampled.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np

from gk_beam.kernels.arrays import Coords, Floats, Ints
from gk_beam.kernels.pairs import kernel_sums
from gk_beam.kernels.pairs.near_sums import ReferencePoints
from gk_beam.sketches import distinct
from gk_beam.sketches.comparing.results import COUNT_SIGNS, PairStatistics
from gk_beam.sketches.estimate import Estimate, with_margin
from gk_beam.sketches.sampling import all_points, regression
from gk_beam.sketches.sampling.candidates import Candidates, choose_candidates, split_batches
from gk_beam.sketches.sampling.weighted_sample import max_missed_count
from gk_beam.sketches.settings import Settings

_WeightedPoints = tuple[Coords, Floats]
_Sum = Callable[[Floats], tuple[float, float]]  # takes a term for each point, and returns their total and its margin


def compare_points(a: _WeightedPoints, b: _WeightedPoints, settings: Settings) -> tuple[list[Estimate], PairStatistics]:
    """Compares two sets that are in memory: exactly or, if that would take too long, by candidates."""
    if any(all_points.is_too_slow(*points, settings) for points in (a, b)):
        samples = [choose_candidates(*points, settings) for points in (a, b)]
        sums = np.array([measure_candidates(samples, *points) for points in (a, b)])
        return compare_candidates(samples, sums, settings)
    coords, (rows_a, rows_b) = distinct_union(a[0], b[0])
    weights = np.array([np.bincount(rows_a, a[1], len(coords)), np.bincount(rows_b, b[1], len(coords))], float)
    floor = np.where(weights > 0, weights, np.inf).min(axis=0)
    densities = weights + density_from_others(coords, weights, floor, settings.sigma)
    n = weights.sum(axis=1)
    return _estimate_all(weights, densities, n, lambda terms: (float(terms.sum()), 0.0), coords.shape[1], "exact")


def distinct_union(a: Coords, b: Coords) -> tuple[Coords, list[Ints]]:
    """Returns the distinct points of both sets, and the index of each set's rows among them."""
    both = np.concatenate([a, b])
    firsts, indices = distinct.group_equal_rows(both, None)
    return both[firsts], np.split(indices, [len(a)])


def density_from_others(
    coords: Coords, weights: Floats, floor: Floats, sigma: float, tolerance: float = kernel_sums.EXACT_TOLERANCE
) -> Floats:
    """Returns the density at each point from all the other points, for each set's row of weights."""
    terms = np.vstack([weights.sum(axis=0), weights])
    return kernel_sums.sum_over_others(ReferencePoints(coords, sigma), terms, floor, tolerance=tolerance)[1:]


def measure_candidates(samples: Sequence[Candidates], coords: Coords, weights: Floats) -> Floats:
    """Returns two rows: the weight of these points at each candidate of either set, and the density they add there."""
    chosen = np.concatenate([sample.coords for sample in samples])
    sums = np.zeros((2, len(chosen)))
    for batch in split_batches(coords, weights):
        points, (of_candidates, of_batch) = distinct_union(chosen, batch[0])
        sums[0] += np.bincount(of_batch, batch[1], len(points))[of_candidates]
        sums[1] += np.concatenate([sample.density_from(*batch) for sample in samples])
    return sums


def compare_candidates(
    samples: Sequence[Candidates], sums: Floats, settings: Settings
) -> tuple[list[Estimate], PairStatistics]:
    """Compares two sets from their candidates. `sums` has the sum of `measure_candidates` over each set.

    A point's term is divided among its rows, in either set, by their fraction of that set. The intervals also allow for
    a few isolated points, or a small cluster, from which no candidate came.
    """
    weights, n = sums[:, 0], np.array([sample.totals[0] for sample in samples])
    fractions = np.concatenate([sample.weights / sample.totals[0] for sample in samples]) / (1 / n @ weights)

    def total(terms: Floats) -> tuple[float, float]:
        by_sample = zip(samples, np.split(terms * fractions, [len(samples[0].weights)]), strict=True)
        parts = [regression.estimate_total(values, s.predictors, s.probabilities, s.totals) for s, values in by_sample]
        return sum(part.value for part in parts), math.hypot(*(part.margin(settings.delta) for part in parts))

    densities = np.maximum(sums[:, 1], weights)
    counts, pair_stats = _estimate_all(weights, densities, n, total, samples[0].coords.shape[1], "candidates")
    max_missed = max_missed_count(0, settings.delta)
    isolated = max_missed * max(sample.missed_diversity for sample in samples)
    in_a, in_b = (max_missed * sample.missable_weight for sample in samples)
    pairs = _widen(pair_stats.pairs, in_a * in_b)
    squared_mmd = _widen(pair_stats.squared_mmd, max(in_a / n[0], in_b / n[1]) ** 2)
    return [_widen(count, isolated) for count in counts], pair_stats._replace(pairs=pairs, squared_mmd=squared_mmd)


def _widen(estimate: Estimate, missed: float) -> Estimate:
    """Adds an allowance for missed points to a symmetric interval, in quadrature."""
    return with_margin(estimate.value, math.hypot(estimate.upper - estimate.value, missed), estimate.method)


def _estimate_all(
    weights: Floats, densities: Floats, n: Floats, total: _Sum, dimension: int, method: str
) -> tuple[list[Estimate], PairStatistics]:
    """Returns the counts and the pair statistics, from each set's weight and density at each point.

    `total` sums a term over the points. The similarity is a ratio, so its margin is that of its linearised form.
    """

    def estimate(terms: Floats, sizes: Floats) -> Estimate:
        value, margin = total(terms)
        return with_margin(value, margin + kernel_sums.rounding_error(dimension) * total(sizes)[0], method)

    by_set = np.divide(weights, densities, out=np.zeros(weights.shape), where=weights > 0)
    contributions = np.vstack([by_set, weights.sum(axis=0) / densities.sum(axis=0)])
    counts = [estimate(signs @ contributions, np.abs(signs) @ contributions) for signs in COUNT_SIGNS]

    weights, densities, smaller = weights / n[:, None], densities / n[:, None], int(n[1] < n[0])
    squares, pairs = weights * densities, weights[smaller] * densities[1 - smaller]
    m1_a, m1_b = (max(total(terms)[0], float(terms.max())) for terms in squares)
    norm, pair_sum = math.sqrt(m1_a * m1_b), total(pairs)[0]
    linearised = (pairs - pair_sum * (squares[0] / m1_a + squares[1] / m1_b) / 2) / norm
    first_order = estimate(linearised, 2 * squares.sum(axis=0) / (m1_a + m1_b))
    gaps = weights[0] - weights[1]
    return counts, PairStatistics(
        estimate(pairs * n.prod(), squares.sum(axis=0) / (m1_a + m1_b) * norm * n.prod()),
        with_margin(pair_sum / norm, first_order.upper - first_order.value, method),
        estimate(gaps * (densities[0] - densities[1]), np.abs(gaps) * densities.sum(axis=0)),
        float(m1_a * n[0] ** 2 + m1_b * n[1] ** 2 + 2 * pair_sum * n.prod()),
    )
