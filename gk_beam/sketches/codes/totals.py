"""Estimates the diversity index and the moments of coded points, and the budget that would reach epsilon."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gk_beam.kernels.arrays import Floats
from gk_beam.sketches.codes.code_sample import item_bytes
from gk_beam.sketches.codes.densities import CodedDensity, CodedPoints, TargetDensities, deviations, norm, target_limit
from gk_beam.sketches.codes.predictor import Predictor
from gk_beam.sketches.codes.terms import Terms, estimate_terms
from gk_beam.sketches.estimate import Estimate, narrower, power
from gk_beam.sketches.report import DensityTotals
from gk_beam.sketches.sampling import one_pass, regression
from gk_beam.sketches.sampling.weighted_sample import max_missed_count
from gk_beam.sketches.settings import Settings
from gk_beam.sketches.spectrum import PowerMeans

MAX_ORDER = 4  # higher powers magnify the codes' errors too much, so those moments come from the real vectors alone
VECTOR_FRACTION = 0.25  # of the budget, which the real vectors keep when the codes are full
FEW_VECTORS = 512  # they keep up to twice that fraction, to be this many
_FRACTIONAL_ORDERS = (-0.75, -0.5, -0.25, 1e-3, 0.25, 0.5, 0.75)  # a total of order 0 says nothing, so 1e-3 stands in
_HEADROOM = 1.25  # of a recommended budget, since the next sample's variance will differ


def least_vector_bytes(body_bytes: int, dimension: int) -> int:
    """Returns the part of the budget that the codes cannot have."""
    return max(int(VECTOR_FRACTION * body_bytes), min(body_bytes // 2, _few_vector_bytes(dimension)))


def _few_vector_bytes(dimension: int) -> int:
    return FEW_VECTORS * (4 * dimension + 8)


def estimate_totals(points: CodedPoints, settings: Settings, orders: tuple[int, ...]) -> DensityTotals:
    """Estimates the statistics of these orders.

    The real vectors alone give the orders that the codes cannot, and may do better if only some can be targets.
    """
    vectors = points.vectors
    if vectors.threshold == 0 or len(vectors.weights) < 2:
        return one_pass.estimate_totals(vectors, settings, orders)
    wants_means = {-1, 1} <= set(orders) and points.codes.threshold == 0
    coded_orders = [*(p for p in orders if p <= MAX_ORDER), *(_FRACTIONAL_ORDERS if wants_means else ())]
    with np.errstate(all="ignore"):
        estimator = _Estimator(points, settings, coded_orders)
    estimates = {p: x for p, x in estimator.estimates.items() if math.isfinite(x.upper - x.lower) and x.value > 0}
    has_spare_vectors = len(vectors.weights) > target_limit(settings)
    totals = {p: estimates[p] for p in orders if p in estimates}
    if others := tuple(p for p in orders if has_spare_vectors or p not in totals):
        for order, estimate in one_pass.estimate_totals(vectors, settings, others).totals.items():
            totals[order] = narrower(totals.get(order, estimate), estimate)
    grid = (-1, *_FRACTIONAL_ORDERS, 1)
    has_means = wants_means and all(p in estimates and estimates[p].lower > 0 for p in grid)
    means = PowerMeans.of({p: estimates[p] for p in grid}, vectors.total) if has_means else None
    is_imprecise = -1 in orders and totals[-1].relative_error > settings.epsilon
    return DensityTotals({p: totals[p] for p in orders}, means, estimator.budget_needed() if is_imprecise else None)


def margin(parts: Floats, delta: float) -> float:
    """Returns the half-width of an interval, from each sampled unit's part in the standard deviation."""
    from scipy import special  # slow to import, and most runs never get here

    scale = float(np.abs(parts).max(initial=0.0))
    if not 0 < scale < math.inf:
        return scale
    variance, freedom = regression.estimate_variance((parts / scale) ** 2, max(len(parts) - 1, 1))
    return -float(special.stdtrit(freedom, delta / 2)) * scale * math.sqrt(variance)


class _Sum(NamedTuple):
    """The sums of the terms' `values`, `low` and `high`, the margins of their noise, and the allowance for bias."""

    value: float
    low: float
    high: float
    below: float
    above: float
    bias: float

    def estimate(self) -> Estimate:
        low, high = min(self.low, self.value), max(self.high, self.value)  # in a tiny sample, noise can swap them
        return Estimate(self.value, low - self.below - self.bias, high + self.above + self.bias, "codes")


class _Estimator:
    """Sums each order's terms over the targets, less their predictions, and adds the predictions' own total."""

    def __init__(self, points: CodedPoints, settings: Settings, orders: Sequence[float]) -> None:
        self._points, self._settings = points, settings
        density = CodedDensity(points, settings, target_limit(settings))
        self._targets = targets = density.vectors
        densities = density.at(targets.coords, density.vector_codes)
        self._predictor = Predictor(density, _typical_far_sum(densities, targets.masses))
        terms = [estimate_terms(densities, targets.weights, targets.masses, order) for order in orders]
        slopes = np.array([targets.masses * each.slopes for each in terms])
        influences = density.influences(targets.coords, density.vector_codes, slopes)
        self._sums = dict(zip(orders, map(self._sum, orders, terms, influences), strict=True))
        self.estimates = {order: each.estimate() for order, each in self._sums.items()}

    def _sum(self, order: float, terms: Terms, influences: Floats) -> _Sum:
        targets, delta, prediction = self._targets, self._settings.delta, self._predictor.predict(order)
        # A sampled vector counts twice: for its own term, and for its influence on the other targets' terms.
        of_terms = deviations(terms.values + influences, targets.variances)
        of_prediction = deviations(prediction.at_targets, targets.variances)
        slope = _fit_slope(of_terms, of_prediction, norm(prediction.deviations), prediction.unseen)
        slope = min(slope, abs(order) + 1)  # which is what it would be if the influences were all of a density
        adjustment = slope * (prediction.total - float(targets.masses @ prediction.at_targets))
        value, low, high = (float(targets.masses @ x) + adjustment for x in (terms.values, terms.low, terms.high))

        of_unseen = self._settings.z * math.hypot((slope - 1) * prediction.unseen, prediction.residual)
        of_targets = math.hypot(margin(of_terms - slope * of_prediction, delta), of_unseen)
        # Sampled codes vary as the targets do, but there are more, and each counts `order` times in others' terms.
        of_targets *= math.sqrt(1 + order**2 * self._points.codes.threshold / targets.threshold)
        below = above = math.hypot(of_targets, slope * margin(prediction.deviations, delta))
        if order >= 1 and value > 0:  # a moment's estimate is skewed to the right
            above = value * math.expm1(min(below / value, one_pass.MAX_SKEW))
        above = math.hypot(above, self._missed(order, terms, value, slope))
        return _Sum(value, low, high, below, above, abs(float(targets.masses @ terms.bias)))

    def _missed(self, order: float, terms: Terms, value: float, slope: float) -> float:
        """Returns what the samples may have missed.

        For a moment that is a small cluster, or a few codes beside the densest target. Otherwise it is isolated points.
        """
        delta, threshold, least = self._settings.delta, self._predictor.threshold, self._targets.min_weight
        count = max_missed_count(0, delta)
        if order >= 1:
            beside = (order + 1) * count * self._points.codes.threshold * float(terms.values.max())
            return max(self._predictor.missed_cluster(int(order), delta), beside)
        unpredicted = self._predictor.unpredicted_diversity(slope, count * self._targets.threshold)
        weight = min(count * self._targets.threshold, count * threshold + unpredicted * least)
        return weight * abs(power(least, order) - value / self._targets.total)

    def budget_needed(self) -> int:
        """Returns a `max_bytes` that should bring the diversity index within epsilon, as a whole number of MiB.

        It has room for every code, and for enough targets. If no number of targets is enough, it holds every point.
        """
        (vectors, codes), settings, diversity = self._points, self._settings, self._sums[-1]
        vector_bytes, represented = vectors.coords[:1].nbytes + 8, codes.masses / codes.weights
        needed = (len(vectors.weights) + float(represented.sum())) * vector_bytes
        error = (diversity.above + diversity.bias) / diversity.value if diversity.value > 0 else math.inf
        # The noise falls with the root of the number of targets, and the bias of the far sums falls faster.
        targets = _HEADROOM * len(self._targets.weights) * max(power(error / settings.epsilon, 2), 1.0)
        if targets <= _HEADROOM * target_limit(settings):
            code_bytes = float(represented @ item_bytes(codes.weights))
            least = min(code_bytes, _few_vector_bytes(vectors.coords.shape[1]))
            with_codes = max(code_bytes + max(targets * vector_bytes, least), code_bytes / (1 - VECTOR_FRACTION))
            needed = min(needed, with_codes)
        return (int(max(1.02 * needed, settings.max_bytes)) // 2**20 + 1) * 2**20


def _typical_far_sum(densities: TargetDensities, masses: Floats) -> float:
    """Returns the mean far sum, weighted by how much each target's changes the diversity index."""
    measured = densities.near + densities.far
    return float(np.average(densities.far, weights=masses * (measured.min() / measured) ** 2))


def _fit_slope(values: Floats, predictions: Floats, noise: float, unseen: float) -> float:
    """Returns the multiple of a prediction that leaves the least variance.

    `values` and `predictions` are the targets' deviations, and `noise` is that of the prediction's total. `unseen` is
    the deviation of the predictions that the targets missed, which are taken to be right as they are.
    """
    scale = math.hypot(norm(predictions), noise, unseen)
    return max(float((values / scale) @ (predictions / scale)) + (unseen / scale) ** 2, 0.0) if scale > 0 else 1.0
