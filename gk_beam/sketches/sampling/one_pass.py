"""Statistics from one weighted sample, which serves as both the paper's candidates and its probes.

Raising an estimated density to the power p would count each probe against itself. Instead, with x_j a probe's term in
D and q_j one over its chance, the product of 1 + q_j (exp(t x_j) - 1) over the sample is unbiased for exp(t D). Its
logarithm needs only the sums of x_j ** m, so each moment is unbiased for the price of p kernel sums.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from gk_beam.kernels.arrays import Floats
from gk_beam.kernels.pairs import kernel_sums
from gk_beam.kernels.pairs.near_sums import Sources
from gk_beam.sketches.estimate import Estimate, clipped, power
from gk_beam.sketches.report import Answers
from gk_beam.sketches.sampling import whole_set
from gk_beam.sketches.sampling.weighted_sample import Sample, hidden_cluster
from gk_beam.sketches.settings import Settings

MAX_SAMPLED_ORDER = 12  # the expansion's terms cancel in float64 beyond this; higher orders get bounds from this one
MAX_SKEW = 50.0  # in the log of an upper bound; past that it says nothing anyway
TOLERANCE = 1e-3  # for all far pairs together, against one point's own weight: far under any sampling error
# Seconds for one pass over the pairs. A sample that needs more is dense, and then a part of it is as good.
LOW_DIMENSION_SECONDS, TREE_SECONDS, PRODUCT_SECONDS = 0.3, 3.4, 10.0
# Pairs are summed within the radius that holds all but this share of a Gaussian, and at least to 4.6 sigmas. Tight
# clusters packed just beyond it add a few times that share of the greatest density.
TAIL, LEAST_REACH2, FAR_SHARE = 1e-4, 21.0, 3e-4
ROUGH_REACH = 0.72  # of that squared radius, for the variance alone
FAR_BESIDE_MASS = 0.05  # where that is over this share of a point's mass, the bracket needs every pair that matters

# From an order and the sample's threshold: the most that missed clusters add, in units of threshold ** (order + 1).
Unseen = Callable[[int, float], float]


def answers(sample: Sample, settings: Settings, orders: tuple[int, ...], unseen: Unseen | None = None) -> Answers:
    if sample.threshold == 0:
        return whole_set.answers(sample.coords, sample.weights, settings, orders)
    if not len(sample.weights):  # merging samples of very unequal size can, rarely, leave nothing
        unknown = Estimate(sample.total, 0.0, math.inf, "reservoir")
        return Answers(dict.fromkeys(orders, unknown))
    moments = sorted({min(order, MAX_SAMPLED_ORDER) for order in orders if order > 0})
    with np.errstate(all="ignore"):
        estimator = _Estimator(*affordable(sample, settings), settings, max(moments, default=1))
        found = estimator.moments(moments, unseen)
        if -1 in orders:
            found[-1] = estimator.bracket()
    for order in orders:
        if order > MAX_SAMPLED_ORDER:
            found[order] = _beyond(found[MAX_SAMPLED_ORDER], order, sample.total)
    return Answers({order: found[order] for order in orders})


def affordable(sample: Sample, settings: Settings) -> tuple[Sample, Sources]:
    """The sample, thinned if its pairs would take too long."""
    d, points = sample.coords.shape[1], Sources(sample.coords, settings.sigma)
    seconds = LOW_DIMENSION_SECONDS if d <= 3 else TREE_SECONDS if d <= kernel_sums.TREE_DIMENSION else PRODUCT_SECONDS
    overrun = kernel_sums.exceeds(seconds, points, sample.masses, sample.weights, _reach2(d))
    if not overrun:
        return sample, points
    rng = np.random.default_rng(np.float64(sample.threshold).view(np.uint64))  # one sketch, one answer
    sample = sample.thinned(int(len(sample.weights) / math.sqrt(overrun)), rng)
    return sample, Sources(sample.coords, settings.sigma)


def _reach2(dimension: int) -> float:
    from scipy import special  # slow to import, and most runs never get here

    return max(float(special.chdtri(dimension, TAIL)), LEAST_REACH2)


def _beyond(known: Estimate, order: int, n: float) -> Estimate:
    """Bounds a higher moment: power means rise with the order, and no density exceeds n."""
    value, lower = (n * power(x / n, order / MAX_SAMPLED_ORDER) for x in (known.value, known.lower))
    return Estimate(value, lower, math.inf, known.method)


class _Estimator:
    """Weights here are in units of the threshold, so a point's chance is min(1, its weight)."""

    def __init__(self, sample: Sample, points: Sources, settings: Settings, highest: int) -> None:
        self._points = points
        self._sample = replace(sample, weights=sample.weights / sample.threshold, threshold=1.0)
        self._unit = sample.threshold
        self._settings = settings
        weights, self._masses = self._sample.weights, self._sample.masses
        self._unsure = 1 - weights / self._masses  # the chance of having been left out
        self._highest = highest
        sums = self._sums(self._logarithm(), list(range(1, highest + 1)))
        sums[0] += weights
        self._series = [self._one]  # entry m is unbiased for D ** m / m!
        for m in range(1, highest + 1):
            self._series.append(sum((k / m * sums[k - 1] * self._series[m - k] for k in range(1, m + 1)), 0 * weights))
        self._densities = self._series[1]

    @property
    def _one(self) -> Floats:
        return np.broadcast_to(1.0, len(self._masses))

    def _factor(self) -> list[Floats]:
        """The Taylor coefficients in t, at x = weight, of f = 1 + q (exp(t x) - 1)."""
        weights, orders = self._sample.weights, range(1, self._highest + 1)
        return [self._one, *(self._masses * weights ** (m - 1) / math.factorial(m) for m in orders)]

    def _logarithm(self) -> list[Floats]:
        """Those of log f, from the first power on."""
        factor, found = self._factor(), list[Floats]()
        for m in range(1, len(factor)):
            found.append(factor[m] - sum(k / m * found[k - 1] * factor[m - k] for k in range(1, m)))
        return found

    def _reciprocal(self) -> list[Floats]:
        """Those of 1 / f."""
        factor, found = self._factor(), [self._one]
        for m in range(1, len(factor)):
            found.append(-sum((found[k] * factor[m - k] for k in range(1, m)), factor[m]))
        return found

    def _sums(self, terms: list[Floats], powers: list[int], reach: float = 1.0) -> Floats:
        """Empties the list, to make room."""
        coords, weights = self._sample.coords, self._sample.weights
        rows = np.array(terms)
        terms.clear()
        rows[~np.isfinite(rows)] = 0
        options = {"powers": np.array(powers), "skip": np.arange(len(coords)), "tolerance": TOLERANCE}
        options["most_reach2"] = reach * _reach2(coords.shape[1])
        return kernel_sums.sums(coords, self._points, rows, weights, **options)  # type: ignore[arg-type]

    def terms(self, order: int) -> Floats:
        """Their sum is unbiased for the moment."""
        return self._masses * self._series[order] * math.factorial(order)

    def moments(self, orders: list[int], unseen: Unseen | None) -> dict[int, Estimate]:
        """Each point's influence is what the estimate would lose without it: as a candidate, and as a probe."""
        masses, series = self._masses, self._series

        def shared(p: int) -> Floats:
            return self._unsure * masses**2 * series[p - 1] * math.factorial(p)

        rows = {(1, 1): masses} | {(m, p): masses * series[p - m] for p in orders for m in range(1, p + 1)}
        rows |= {(2, -p): shared(p) for p in orders}
        keys = sorted(rows)  # by power, with the masses first
        sums = dict(
            zip(keys, self._sums([rows.pop(key) for key in keys], [m for m, _ in keys], ROUGH_REACH), strict=True)
        )
        found, reciprocal = {}, self._reciprocal()
        for p in orders:
            own = self.terms(p)
            as_probe = -sum(reciprocal[m] * sums[m, p] for m in range(1, p + 1)) * math.factorial(p)
            bound = unseen(p, self._unit) if unseen else math.inf
            found[p] = self._moment(p, own, own + as_probe, 2 * float(shared(p) @ sums[2, -p]), bound)
        return found

    def _moment(self, order: int, terms: Floats, influences: Floats, pair_variance: float, unseen: float) -> Estimate:
        """`pair_variance` is a low estimate of what the influences count twice, once for each point of a pair."""
        settings, masses, unsure = self._settings, self._masses, self._unsure
        value = float(terms.sum())
        certain = float(np.sum(self._sample.weights ** (order + 1)))
        spread = float(unsure @ masses**2)
        if spread > 0 and value > 0:
            # The sample's total mass is off by a known amount; take out what that did. On the log scale, that is exact
            # for one dense cluster, but for the degree's effect on a sample whose size is then in effect fixed.
            slope = float(unsure @ (influences * masses)) / spread
            light = float(masses[unsure > 0].sum())
            wanted = light + self._sample.total / self._unit - float(masses.sum())
            degree = min(max(slope * light / value, 0.0), order + 1.0)
            value *= power(max(wanted, 1e-9 * light) / light, degree)
            value *= 1 + degree * max(degree - 1, 0.0) / 2 * spread / light**2
            influences = influences - slope * masses
        variance = float(unsure @ influences**2)
        deviation = settings.z * math.sqrt(max(variance - pair_variance, variance / 2))
        if not (math.isfinite(value) and math.isfinite(deviation)):
            return Estimate(power(self._unit, order + 1) * certain, 0.0, math.inf, "reservoir")
        value = max(value, certain)
        # The variance knows only what was sampled. A cluster may have shown too few points to count; and a few points
        # that were all missed may lie beside the densest spot that was kept for certain, or far from everything.
        hidden = power(hidden_cluster(order, settings.delta), order + 1)
        stray = hidden_cluster(0, settings.delta)
        densest = float(self._densities.max(initial=1.0, where=unsure == 0))
        beside = (
            (order + 1) * stray * min(power(densest, order), value / densest) * power(1 + stray / densest / 2, order)
        ) * (not unsure.all())
        astray = (order + 1) * stray * value / float(masses.sum())
        above = value * math.expm1(min(deviation / value, MAX_SKEW))  # sums of products are skewed to the right
        lower = max(value - math.hypot(deviation, astray), certain)
        allowed = math.hypot(above, max(beside, astray), order * FAR_SHARE * value)
        # A tight bound on the unseen has no slack for clusters that were only half seen, so it is added in full.
        upper = value + min(allowed + unseen, max(allowed, math.hypot(above, hidden)))
        scale = power(self._unit, order + 1)
        return Estimate(value * scale, lower * scale, upper * scale, "reservoir")

    def bracket(self) -> Estimate:
        """One pass cannot estimate the diversity index here; it can only bound it.

        With a point counted for the mass it stands for, its share is too small on average; counted for its own weight
        among sampled neighbours, too large.
        """
        sample, masses = self._sample, self._masses
        densities, far = self._densities, FAR_SHARE * float(self._densities.max())
        if sample.coords.shape[1] > kernel_sums.TREE_DIMENSION:
            far = 0.0
        elif far > FAR_BESIDE_MASS:
            densities, far = sample.weights + self._sums([masses], [1], math.inf)[0], 0.0
        low = masses / (densities - sample.weights + masses + far)
        high = masses / densities
        unseen = hidden_cluster(0, self._settings.delta) * self._unit / sample.lightest  # lone points, all missed
        return bracket(low, high, self._unsure, unseen, self._settings.z)


def bracket(low: Floats, high: Floats, unsure: Floats, unseen: float, z: float) -> Estimate:
    """From each sampled point's two shares of the diversity index, and its chance of having been left out."""
    lower = float(low.sum()) - z * math.sqrt(float(unsure @ low**2))
    upper = float(high.sum()) + z * math.sqrt(float(unsure @ high**2)) + unseen
    return clipped(Estimate(math.sqrt(float(low.sum() * high.sum())), lower, upper, "bracket"), 1.0)
