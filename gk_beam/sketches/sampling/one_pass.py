"""Estimates statistics from one weighted sample, which serves as both the paper's candidates and its probes.

Raising an estimated density to the power p would count each probe against itself. Instead, with x_j a probe's term in D
and q_j one over its inclusion probability, the product of f = 1 + q_j (exp(t x_j) - 1) over the sample is unbiased for
exp(t D). Its logarithm needs only the sums of x_j ** m, so each moment is unbiased for the price of p kernel sums.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from gk_beam.kernels.arrays import Floats
from gk_beam.kernels.pairs import kernel_sums
from gk_beam.kernels.pairs.near_sums import ReferencePoints
from gk_beam.sketches.estimate import Estimate, clip, power
from gk_beam.sketches.report import DensityTotals
from gk_beam.sketches.sampling import all_points
from gk_beam.sketches.sampling.weighted_sample import WeightedSample, max_missed_count
from gk_beam.sketches.settings import Settings

MAX_SAMPLED_ORDER = 12  # the expansion's terms cancel in float64 beyond this; higher orders get bounds from this one
MAX_SKEW = 50.0  # in the log of an upper bound; past that it says nothing anyway
TOLERANCE = 1e-3  # for all far pairs together, against one point's own weight: far under any sampling error
LOW_DIMENSION_SECONDS, TREE_SECONDS, PRODUCT_SECONDS = 0.3, 3.4, 10.0  # for one pass over the pairs
TAIL, LEAST_CUTOFF2, FAR_FRACTION = 1e-4, 21.0, 3e-4  # see `_cutoff2`
VARIANCE_CUTOFF = 0.72  # of that squared cut-off, for the variance alone
FAR_BESIDE_MASS = 0.05  # where the far pairs may add over this much of a mass, the bracket sums them too

MissedBound = Callable[[int, float], float]


def estimate_totals(
    sample: WeightedSample, settings: Settings, orders: tuple[int, ...], missed: MissedBound | None = None
) -> DensityTotals:
    """Estimates the statistics of these orders.

    `missed` is a further bound. It takes an order and the threshold, and returns the most that missed clusters can add,
    over threshold ** (order + 1).
    """
    if sample.threshold == 0:
        return all_points.estimate_totals(sample.coords, sample.weights, settings, orders)
    if not len(sample.weights):  # merging samples of very unequal size can, rarely, leave nothing
        return DensityTotals(dict.fromkeys(orders, Estimate(sample.total, 0.0, math.inf, "reservoir")))
    moments = sorted({min(order, MAX_SAMPLED_ORDER) for order in orders if order > 0})
    with np.errstate(all="ignore"):
        estimator = _ReservoirEstimator(*subsample_to_time_limit(sample, settings), settings, max(moments, default=1))
        estimates = estimator.moments(moments, missed)
        if -1 in orders:
            estimates[-1] = estimator.bracket()
    for order in orders:
        if order > MAX_SAMPLED_ORDER:
            estimates[order] = _bound_higher_moment(estimates[MAX_SAMPLED_ORDER], order, sample.total)
    return DensityTotals({order: estimates[order] for order in orders})


def subsample_to_time_limit(sample: WeightedSample, settings: Settings) -> tuple[WeightedSample, ReferencePoints]:
    """Returns the sample and its points as references, after subsampling it if its pairs would take too long.

    A sample that needs so long is dense, and then a part of it is as good.
    """
    d, references = sample.coords.shape[1], ReferencePoints(sample.coords, settings.sigma)
    seconds = LOW_DIMENSION_SECONDS if d <= 3 else TREE_SECONDS if d <= kernel_sums.TREE_DIMENSION else PRODUCT_SECONDS
    overrun = kernel_sums.time_overrun(seconds, references, sample.masses, sample.weights, _cutoff2(d))
    if not overrun:
        return sample, references
    rng = np.random.default_rng(np.float64(sample.threshold).view(np.uint64))  # so that a sketch's answer repeats
    sample = sample.subsample(int(len(sample.weights) / math.sqrt(overrun)), rng)
    return sample, ReferencePoints(sample.coords, settings.sigma)


def _cutoff2(dimension: int) -> float:
    """Returns the squared radius that contains all but TAIL of a Gaussian, and at least that of 4.6 sigmas.

    Tight clusters packed just beyond it can add a few times TAIL, which is FAR_FRACTION, of the greatest density.
    """
    from scipy import special  # slow to import, and most runs never get here

    return max(float(special.chdtri(dimension, TAIL)), LEAST_CUTOFF2)


def _bound_higher_moment(known: Estimate, order: int, n: float) -> Estimate:
    """Bounds a moment above MAX_SAMPLED_ORDER from that one.

    Power means rise with the order, and no density exceeds n.
    """
    value, lower = (n * power(x / n, order / MAX_SAMPLED_ORDER) for x in (known.value, known.lower))
    return Estimate(value, lower, math.inf, known.method)


class _ReservoirEstimator:
    """Estimates moments up to the order `highest`.

    Weights here are in units of the threshold, so a point's inclusion probability is min(1, its weight).
    """

    def __init__(self, sample: WeightedSample, references: ReferencePoints, settings: Settings, highest: int) -> None:
        self._references = references
        self._sample = replace(sample, weights=sample.weights / sample.threshold, threshold=1.0)
        self._unit = sample.threshold
        self._settings = settings
        weights, self._masses = self._sample.weights, self._sample.masses
        self._excluded = 1 - weights / self._masses  # each point's exclusion probability
        self._highest = highest
        self._ones: Floats = np.broadcast_to(1.0, len(weights))
        sums = self._sum_over_others(self._log_series(), list(range(1, highest + 1)))
        sums[0] += weights
        self._series = [self._ones]  # entry m is unbiased for D ** m / m!
        for m in range(1, highest + 1):
            self._series.append(sum((k / m * sums[k - 1] * self._series[m - k] for k in range(1, m + 1)), 0 * weights))
        self._densities = self._series[1]

    def _factor_series(self) -> list[Floats]:
        """Returns each point's Taylor coefficients in t, at x = weight, of f = 1 + q (exp(t x) - 1)."""
        weights, orders = self._sample.weights, range(1, self._highest + 1)
        return [self._ones, *(self._masses * weights ** (m - 1) / math.factorial(m) for m in orders)]

    def _log_series(self) -> list[Floats]:
        """Returns the Taylor coefficients of log f, from the first power on."""
        factor, series = self._factor_series(), list[Floats]()
        for m in range(1, len(factor)):
            series.append(factor[m] - sum(k / m * series[k - 1] * factor[m - k] for k in range(1, m)))
        return series

    def _reciprocal_series(self) -> list[Floats]:
        """Returns the Taylor coefficients of 1 / f."""
        factor, series = self._factor_series(), [self._ones]
        for m in range(1, len(factor)):
            series.append(-sum((series[k] * factor[m - k] for k in range(1, m)), factor[m]))
        return series

    def _sum_over_others(self, terms: list[Floats], powers: list[int], cutoff_factor: float = 1.0) -> Floats:
        """Returns each point's kernel sums over the other points. It empties `terms`, to free their memory."""
        rows = np.array(terms)
        terms.clear()
        rows[~np.isfinite(rows)] = 0
        floor, cutoff2 = self._sample.weights, cutoff_factor * _cutoff2(self._sample.coords.shape[1])
        return kernel_sums.sum_over_others(self._references, rows, floor, np.array(powers), TOLERANCE, cutoff2)

    def terms(self, order: int) -> Floats:
        """Returns a term for each point, whose sum is unbiased for the moment."""
        return self._masses * self._series[order] * math.factorial(order)

    def moments(self, orders: list[int], missed: MissedBound | None) -> dict[int, Estimate]:
        """Estimates each moment, with a variance from the points' influences.

        A point's influence is what the estimate would lose without it, both as a candidate and as a probe.
        """
        masses, series = self._masses, self._series

        def pair_terms(p: int) -> Floats:
            return self._excluded * masses**2 * series[p - 1] * math.factorial(p)

        rows = {(1, 1): masses} | {(m, p): masses * series[p - m] for p in orders for m in range(1, p + 1)}
        rows |= {(2, -p): pair_terms(p) for p in orders}
        keys = sorted(rows)  # by power, with the masses first
        row_sums = self._sum_over_others([rows.pop(key) for key in keys], [m for m, _ in keys], VARIANCE_CUTOFF)
        sums = dict(zip(keys, row_sums, strict=True))
        estimates, reciprocal = {}, self._reciprocal_series()
        for p in orders:
            as_candidate = self.terms(p)
            as_probe = -sum(reciprocal[m] * sums[m, p] for m in range(1, p + 1)) * math.factorial(p)
            bound = missed(p, self._unit) if missed else math.inf
            pair_variance = 2 * float(pair_terms(p) @ sums[2, -p])
            estimates[p] = self._estimate_moment(p, as_candidate, as_candidate + as_probe, pair_variance, bound)
        return estimates

    def _estimate_moment(
        self, order: int, terms: Floats, influences: Floats, pair_variance: float, missed: float
    ) -> Estimate:
        """Calibrates the sum of `terms` to the known total weight, and gives it an interval.

        The sample's total mass is off by a known amount, whose effect is taken out on the log scale. That is exact for
        one dense cluster, but for the degree's effect on a sample whose size is then in effect fixed.

        `pair_variance` is a low estimate of what the influences count twice, once for each point of a pair. The
        variance knows only what was sampled, so the interval also allows for a cluster that showed too few points to
        count, and for a few missed points either beside the densest spot that was kept for certain or far from
        everything. `missed` is a tighter bound on the clusters. It has no slack for those that were only half sampled,
        so it is added in full.
        """
        settings, masses, excluded = self._settings, self._masses, self._excluded
        value = float(terms.sum())
        certain = float(np.sum(self._sample.weights ** (order + 1)))
        mass_variance = float(excluded @ masses**2)
        if mass_variance > 0 and value > 0:
            slope = float(excluded @ (influences * masses)) / mass_variance
            light = float(masses[excluded > 0].sum())
            wanted = light + self._sample.total / self._unit - float(masses.sum())
            degree = min(max(slope * light / value, 0.0), order + 1.0)
            value *= power(max(wanted, 1e-9 * light) / light, degree)
            value *= 1 + degree * max(degree - 1, 0.0) / 2 * mass_variance / light**2
            influences = influences - slope * masses
        variance = float(excluded @ influences**2)
        deviation = settings.z * math.sqrt(max(variance - pair_variance, variance / 2))
        if not (math.isfinite(value) and math.isfinite(deviation)):
            own_terms = (self._sample.weights * self._unit) ** (order + 1)  # in units of the threshold they overflow
            return Estimate(float(own_terms.sum()), 0.0, math.inf, "reservoir")
        value = max(value, certain)
        cluster = power(max_missed_count(order, settings.delta), order + 1)
        max_missed = max_missed_count(0, settings.delta)
        densest = float(self._densities.max(initial=1.0, where=excluded == 0))
        beside = (order + 1) * max_missed * min(power(densest, order), value / densest)
        beside = beside * power(1 + max_missed / densest / 2, order) * (not excluded.all())
        isolated = (order + 1) * max_missed * value / float(masses.sum())
        above = value * math.expm1(min(deviation / value, MAX_SKEW))  # sums of products are skewed to the right
        lower = max(value - math.hypot(deviation, isolated), certain)
        allowed = math.hypot(above, max(beside, isolated), order * FAR_FRACTION * value)
        upper = value + min(allowed + missed, max(allowed, math.hypot(above, cluster)))
        scale = power(self._unit, order + 1)
        return Estimate(value * scale, lower * scale, upper * scale, "reservoir")

    def bracket(self) -> Estimate:
        """Bounds the diversity index, which one pass cannot estimate here.

        If a point's density counts its whole mass, its contribution is too small on average. If it counts only its own
        weight beside its sampled neighbours, its contribution is too large.
        """
        sample, masses = self._sample, self._masses
        densities, far = self._densities, FAR_FRACTION * float(self._densities.max())
        if sample.coords.shape[1] > kernel_sums.TREE_DIMENSION:
            far = 0.0
        elif far > FAR_BESIDE_MASS:
            densities, far = sample.weights + self._sum_over_others([masses], [1], math.inf)[0], 0.0
        low = masses / (densities - sample.weights + masses + far)
        high = masses / densities
        missed_isolated = max_missed_count(0, self._settings.delta) * self._unit / sample.min_weight
        return bracket(low, high, self._excluded, missed_isolated, self._settings.z)


def bracket(low: Floats, high: Floats, excluded: Floats, missed: float, z: float) -> Estimate:
    """Bounds the diversity index from each sampled point's low and high contribution, and its exclusion probability."""
    lower = float(low.sum()) - z * math.sqrt(float(excluded @ low**2))
    upper = float(high.sum()) + z * math.sqrt(float(excluded @ high**2)) + missed
    return clip(Estimate(math.sqrt(float(low.sum() * high.sum())), lower, upper, "bracket"), 1.0)
