"""The survey statistician's regression estimator: a total from a sample, corrected by predictors with known totals."""

import math
from typing import NamedTuple

import numpy as np

from gk_beam.kernels.arrays import Floats

MAX_LEVERAGE = 0.9  # keeps the residual of a unit that is fitted by itself alone finite
RIDGE = 1e-10  # of the scaled normal equations, for predictors that coincide
# One large residual would leave two degrees of freedom, and a t quantile that punishes the samples that did see it.
LEAST_FREEDOM = 8
ORDINARY_SQUARE = 2.0  # over the mean square: the largest residual counts twice for what it has beyond that
FOREIGN_DEVIATIONS = 2.0  # of the prior, for units unlike any sampled
PRIOR_UNITS = 2  # what the prior's least residual is worth, in degrees of freedom
CHANCE_SURPRISE = 8.0  # a chi-square of three degrees of freedom stays under this 95% of the time


class Prior(NamedTuple):
    """What is believed about the coefficients before any unit is seen."""

    means: Floats
    deviations: Floats
    least_residual: float  # no sample shows that residuals are smaller than this share of a typical unit


class Total(NamedTuple):
    value: float
    variance: float  # from sampling
    freedom: float  # of that variance
    known_variance: float  # from the predictors' totals, and from reaching past what the sample shows
    slopes: Floats  # what one more of each predictor adds

    def margin(self, delta: float) -> float:
        from scipy import special  # slow to import, and most runs never get here

        sampled = special.stdtrit(self.freedom, delta / 2) ** 2 * self.variance
        return math.sqrt(sampled + special.ndtri(delta / 2) ** 2 * self.known_variance)


def total(
    values: Floats,
    predictors: Floats,
    chances: Floats,
    totals: Floats,
    total_deviations: Floats | None = None,
    prior: Prior | None = None,
) -> Total:
    """Estimates the sum of `values` over all units, from those sampled independently with these `chances`."""
    units = len(values)
    scale = np.sqrt(1 - chances) / chances  # turns a residual into its deviation in the total
    x, y = predictors * scale[:, None] / totals, values * scale
    noise = np.zeros(len(totals)) if total_deviations is None else (total_deviations / totals) ** 2
    gap = 1 - (1 / chances) @ predictors / totals
    information = x.T @ x
    ridge = RIDGE * np.trace(information) + 1e-300
    centre, pull = np.zeros(len(totals)), np.full(len(totals), ridge)
    least = unit_variance = 0.0
    coefficients = centre
    if prior is not None:
        coefficients = centre = prior.means * totals
        least = prior.least_residual**2 * float(y @ y) / units
    for _ in range(1 if prior is None else 3):  # the prior's weight depends on the residuals, and they on it
        if prior is not None:
            unit_variance = (float(np.sum((y - x @ coefficients) ** 2)) + least) / units
            pull = np.maximum(ridge, unit_variance / (prior.deviations * totals) ** 2)
        # Minimises the estimate's own variance, the noise in the totals included.
        inverse = np.linalg.inv(information + np.diag(noise + pull))
        coefficients = inverse @ (x.T @ y + pull * centre)
    leverage = np.minimum(np.einsum("ij,jk,ik->i", x, inverse, x), MAX_LEVERAGE)
    squares = ((y - x @ coefficients) / (1 - leverage)) ** 2  # as if each unit had been left out of the fit
    variance, freedom = spread(squares, max(units - 1, 1) if prior is None else units + PRIOR_UNITS)
    known = float(noise @ coefficients**2)
    if prior is not None:
        known += unit_variance * float(gap @ np.linalg.solve(information + np.diag(pull), gap)) + least
        # A gap far beyond chance means that some kind of unit was never sampled, and may follow other coefficients.
        surprise = float(gap @ np.linalg.solve(information + np.diag(noise + ridge), gap))
        foreign = 1 - (1 - gap) / (1 - gap[-1])  # what scaling the sample to the last total leaves unexplained
        unknown = float(np.sum((FOREIGN_DEVIATIONS * foreign * totals * prior.deviations) ** 2))
        known += unknown * (1 - CHANCE_SURPRISE / max(surprise, CHANCE_SURPRISE))
    return Total(float(values @ (1 / chances) + gap @ coefficients), variance, freedom, known, coefficients / totals)


def spread(squares: Floats, most_freedom: int) -> tuple[float, float]:
    """A total's variance and its degrees of freedom, from what each sampled unit adds to it."""
    variance, units = float(squares.sum()), len(squares)
    unevenness = float(np.sum((squares / variance - 1 / units) ** 2)) if variance > 0 else 0.0
    freedom = min(max(2 / max(unevenness, 1e-12), LEAST_FREEDOM), most_freedom)
    # Residuals are skewed, and the samples that miss a large one are those whose variance is too small.
    return variance + max(float(squares.max()) - ORDINARY_SQUARE * variance / units, 0.0), freedom
