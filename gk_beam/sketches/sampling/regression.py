"""The regression estimator of survey sampling: a total from a sample, corrected by predictors with known totals."""

import math
from typing import NamedTuple

import numpy as np

from gk_beam.kernels.arrays import Floats

MAX_LEVERAGE = 0.9  # keeps the residual of a unit that is fitted by itself alone finite
RIDGE = 1e-10  # of the scaled normal equations, for predictors that coincide
LEAST_FREEDOM = 8  # see `estimate_variance`
ORDINARY_SQUARE = 2.0  # over the mean square: the largest residual counts twice for what it has beyond that
UNSAMPLED_DEVIATIONS = 2.0  # of the prior, for units unlike any sampled
PRIOR_UNITS = 2  # what the prior's least residual is worth, in degrees of freedom
CHI_SQUARE_LIMIT = 8.0  # a chi-square of three degrees of freedom stays under this 95% of the time


class CoefficientPrior(NamedTuple):
    """What is believed about the coefficients before any unit is sampled."""

    means: Floats
    deviations: Floats
    least_residual: float  # no sample shows that residuals are smaller than this fraction of a typical unit


class RegressionTotal(NamedTuple):
    """An estimated total, with its variance in two parts."""

    value: float
    variance: float  # from sampling
    freedom: float  # the degrees of freedom of that variance
    known_variance: float  # from the predictors' totals, and from extrapolating beyond the sample
    slopes: Floats  # what one more of each predictor adds

    def margin(self, delta: float) -> float:
        """Returns the half-width of the interval that misses with probability delta."""
        from scipy import special  # slow to import, and most runs never get here

        sampled = special.stdtrit(self.freedom, delta / 2) ** 2 * self.variance
        return math.sqrt(sampled + special.ndtri(delta / 2) ** 2 * self.known_variance)


def estimate_total(
    values: Floats,
    predictors: Floats,
    probabilities: Floats,
    totals: Floats,
    total_deviations: Floats | None = None,
    prior: CoefficientPrior | None = None,
) -> RegressionTotal:
    """Estimates the sum of `values` over all units, from units that were sampled independently.

    The coefficients minimise the estimate's own variance, the noise in the totals included. With a prior, a gap between
    the predictors' estimated and known totals that is far beyond chance widens the interval: it means that some kind of
    unit was never sampled, and may follow other coefficients.

    Args:
        values: The value of each sampled unit.
        predictors: A row of predictors for each sampled unit.
        probabilities: Each sampled unit's inclusion probability.
        totals: Each predictor's sum over all units.
        total_deviations: The standard deviations of `totals`, if those are themselves estimates.
        prior: A prior on the coefficients, for samples too small to fit them alone.
    """
    units = len(values)
    scale = np.sqrt(1 - probabilities) / probabilities  # turns a residual into its deviation in the total
    x, y = predictors * scale[:, None] / totals, values * scale
    noise = np.zeros(len(totals)) if total_deviations is None else (total_deviations / totals) ** 2
    gap = 1 - (1 / probabilities) @ predictors / totals
    information = x.T @ x
    ridge = RIDGE * np.trace(information) + 1e-300
    penalty = np.full(len(totals), ridge)
    coefficients = centre = np.zeros(len(totals)) if prior is None else prior.means * totals
    least = 0.0 if prior is None else prior.least_residual**2 * float(y @ y) / units
    for _ in range(1 if prior is None else 3):  # the prior's weight depends on the residuals, and they on it
        if prior is not None:
            unit_variance = (float(np.sum((y - x @ coefficients) ** 2)) + least) / units
            penalty = np.maximum(ridge, unit_variance / (prior.deviations * totals) ** 2)
        inverse = np.linalg.inv(information + np.diag(noise + penalty))
        coefficients = inverse @ (x.T @ y + penalty * centre)
    leverage = np.minimum(np.einsum("ij,jk,ik->i", x, inverse, x), MAX_LEVERAGE)
    squares = ((y - x @ coefficients) / (1 - leverage)) ** 2  # as if each unit had been left out of the fit
    variance, freedom = estimate_variance(squares, max(units - 1, 1) if prior is None else units + PRIOR_UNITS)
    known = float(noise @ coefficients**2)
    if prior is not None:
        known += unit_variance * float(gap @ np.linalg.solve(information + np.diag(penalty), gap)) + least
        chi_square = float(gap @ np.linalg.solve(information + np.diag(noise + ridge), gap))
        unexplained = 1 - (1 - gap) / (1 - gap[-1])  # what scaling the sample to the last total leaves unexplained
        unknown = float(np.sum((UNSAMPLED_DEVIATIONS * unexplained * totals * prior.deviations) ** 2))
        known += unknown * (1 - CHI_SQUARE_LIMIT / max(chi_square, CHI_SQUARE_LIMIT))
    value = float(values @ (1 / probabilities) + gap @ coefficients)
    return RegressionTotal(value, variance, freedom, known, coefficients / totals)


def estimate_variance(squares: Floats, most_freedom: int) -> tuple[float, float]:
    """Returns a total's variance and its degrees of freedom, from what each sampled unit adds to that variance.

    Residuals are skewed, and the samples that miss a large one are those whose variance is too small, so the largest
    counts extra. The degrees of freedom have a lower limit, since one large residual would leave two, and a t quantile
    that punishes the samples that did include it.
    """
    variance, units = float(squares.sum()), len(squares)
    unevenness = float(np.sum((squares / variance - 1 / units) ** 2)) if variance > 0 else 0.0
    freedom = min(max(2 / max(unevenness, 1e-12), LEAST_FREEDOM), most_freedom)
    return variance + max(float(squares.max()) - ORDINARY_SQUARE * variance / units, 0.0), freedom
