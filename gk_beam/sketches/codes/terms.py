"""Estimates a power of each target's density, although the density itself is known only with noise."""

import math
from typing import NamedTuple

import numpy as np

from gk_beam.kernels.arrays import Floats
from gk_beam.sketches.codes.densities import SampledCodes, TargetDensities, deviations, norm

CORRECTION_ERROR = 0.5  # the fraction of a second-order correction that the interval allows for
DENSITY_ERROR = 1e-3  # a relative error that all the densities may have in common
GROWTH = 1.75  # see `_reciprocal_powers`; from 2 on, the estimate's variance grows with the density
CAUTIOUS_GROWTH, MAX_NOISE = 1.25, 0.1  # the growth to use where GROWTH leaves a greater relative error than this
_LOG_STEP = 0.4  # of the trapezoidal rule over log t


class Terms(NamedTuple):
    """Each array has an entry for each target.

    Attributes:
        values: The estimates of density ** order.
        slopes: Their derivatives by the density.
        bias: The bias that the codes' errors and the noise of the far sums may leave, in either direction.
        low: Estimates that are too low on average. They differ from `values` only past the codes' capacity.
        high: Estimates that are too high on average, likewise.
    """

    values: Floats
    slopes: Floats
    bias: Floats
    low: Floats
    high: Floats


def estimate_terms(
    densities: TargetDensities, weights: Floats, masses: Floats, order: float, *, independent: bool = True
) -> Terms:
    """Returns the terms of targets with these weights and masses.

    Past the codes' capacity, the order must be -1 or a whole number from 1 to 4. `independent` says whether the
    sets whose densities were added up had sampled their codes independently.
    """
    expansion = _Expansion(densities, weights, order)
    if not densities.sampled:
        return expansion.terms()
    if order == -1 and not independent:  # the plain bounds of `_reciprocals_past_capacity` still hold
        base, added = expansion.base, sum(each.mass - each.weights[0].min() for each in densities.sampled)
        return expansion.terms()._replace(low=expansion.terms((base / (base + added)) ** np.c_[1:4]).values)
    if order == -1:
        return _reciprocals_past_capacity(expansion, densities.sampled, weights, masses)
    assert order in (1, 2, 3, 4), "the codes were sampled"
    return expansion.terms(_whole_powers(densities.sampled, expansion.base, int(order)))


class _Expansion:
    """The Taylor expansion of density ** order about a base.

    The first-order term adds the estimated code error, so that its noise averages out over the targets. The
    second-order term takes out the bias that the base's own noise causes.
    """

    def __init__(self, densities: TargetDensities, weights: Floats, order: float) -> None:
        error, far = densities.code_error, densities.far
        self.base = base = np.maximum(densities.corrected(), weights)
        self._order = order
        self._first = order * ((densities.near + far + error) / base - 1)
        # One sampled vector can be most of a far sum, and a low power is more curved where that vector is missing.
        one_vector = np.divide(densities.far_variance, far, out=np.zeros(len(far)), where=far > 0)
        curving = base / np.maximum(base - one_vector, weights) if order < 1 else 1.0
        factor = -order * (order - 1) / 2
        of_near = factor * (densities.code_variance / base / base)
        of_far = factor * curving * (densities.far_variance / base / base)
        self._second = of_near + of_far
        self._doubt = CORRECTION_ERROR * np.abs(of_near + curving * of_far) * (order != 2)  # a square has no third term

    def terms(self, factors: Floats | None = None) -> Terms:
        """`factors` has three rows, which multiply base ** order and its two derivatives."""
        zeroth, first, second = (np.ones((3, 1)) if factors is None else factors) * self.base**self._order
        values = zeroth + first * self._first + second * self._second
        bias = second * self._doubt + zeroth * abs(self._order) * DENSITY_ERROR
        return Terms(values, self._order * first / self.base, bias, values, values)


def _whole_powers(sets: list[SampledCodes], measured: Floats, order: int) -> Floats:
    """Returns three rows, which are unbiased for density ** k, over measured ** k, for k = order - (0, 1, 2).

    A power of a sum over a sample counts each code against itself. The corrections are those of `one_pass`.
    """
    c2, c3, c4 = np.zeros((3, len(measured)))
    for each in sets:
        for weights, counts in zip(each.weights, each.counts, strict=True):
            p, ratio = float(weights.mean()) / each.mass, each.mass / measured  # p is the inclusion probability
            c2 += (p - 1) * ratio**2 * (counts @ each.kernels**2)
            c3 += (p - 1) * (p - 2) * ratio**3 * (counts @ each.kernels**3)
            c4 += (p - 1) * (p * p - 6 * p + 6) * ratio**4 * (counts @ each.kernels**4)
    ones = np.ones(len(measured))
    powers = [ones, ones, 1 + c2, 1 + 3 * c2 + c3, 1 + 6 * c2 + 3 * c2**2 + 4 * c3 + c4]
    return np.array([powers[max(order - k, 0)] for k in range(3)])


def _reciprocals_past_capacity(
    expansion: _Expansion, sets: list[SampledCodes], weights: Floats, masses: Floats
) -> Terms:
    """Estimates 1 / density where only a sample of the codes is left.

    A sample misses neighbours, so the reciprocals of its densities are too high on average. With a neighbour's mass
    added they are too low. Both come closer as the sample grows, and `_reciprocal_powers` gives what they would be for
    one GROWTH times as large. If that is not yet all the codes, the value continues the trend as a power law.
    """
    base = expansion.base
    certain = np.maximum(base - sum(each.near_sums() for each in sets), weights)
    for growth in (GROWTH, CAUTIOUS_GROWTH):
        high = expansion.terms(_reciprocal_powers(certain, sets, base, growth))
        if norm(deviations(high.values, masses * np.maximum(masses - weights, 0))) < MAX_NOISE * masses @ high.values:
            break
    added = max(_grown_mass(each, members, growth) - members.min() for each in sets for members in each.weights)
    low = expansion.terms(_reciprocal_powers(certain + added, sets, base, growth)).values if added else high.values
    steps = max(_steps_left(each, growth) for each in sets)
    plain_total, high_total, low_total = (float(masses @ x) for x in (expansion.terms().values, high.values, low))
    values = high.values
    if low_total < high_total < plain_total and high_total > 0:
        fall = high_total * (1 - (high_total / plain_total) ** steps)
        values = values + min(fall / (high_total - low_total), 1.0) * (low - values)
    return high._replace(values=values, low=low)


def _grown_mass(codes: SampledCodes, weights: Floats, growth: float) -> float:
    """Returns the mass that a class of codes would have in the larger sample."""
    return max(codes.mass / growth, float(weights.max()))


def _steps_left(codes: SampledCodes, growth: float) -> float:
    """Returns how many more times the larger sample would have to grow as much, to keep a typical code."""
    return max(math.log(codes.mass / float(np.concatenate(codes.weights).mean()), growth) - 1, 0.0)


def _reciprocal_powers(certain: Floats, sets: list[SampledCodes], unit: Floats, growth: float) -> Floats:
    """Returns three rows, which are unbiased for the means of (unit / density) ** (1, 2, 3) in the larger sample.

    This is Good and Toulmin's estimator for unseen species. If a neighbour that adds x to the larger sample's density
    is kept with probability 1 / r, then 1 + r (exp(-t x) - 1) is unbiased for exp(-t x). So the product over the
    neighbours is unbiased for exp(-t density), whose integrals over t are the reciprocal powers.
    """
    times = np.exp(np.arange(math.log(1e-5 / max(unit.max(), certain.max())), math.log(30 / certain.min()), _LOG_STEP))
    logs, negatives = -np.outer(certain, times), np.zeros((len(certain), len(times)))
    for each in sets:
        for weights, counts in zip(each.weights, each.counts, strict=True):
            mass = _grown_mass(each, weights, growth)
            factors = 1 + each.mass / mass * np.expm1(-mass * np.outer(each.kernels, times))
            logs += counts @ np.log(np.maximum(np.abs(factors), 1e-300))
            negatives += counts @ (factors < 0)
    signs, scaled = 1 - 2 * (negatives % 2), np.log(unit)[:, None] + np.log(times)
    return np.array([(signs * np.exp(logs + k * scaled)).sum(axis=1) * _LOG_STEP / math.gamma(k) for k in (1, 2, 3)])
