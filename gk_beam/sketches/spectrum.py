"""The distribution of densities over the points, from which a statistic of any order follows."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from gk_beam.kernels.arrays import Floats
from gk_beam.sketches.estimate import Estimate

BINS = 1024  # of log density, in a report: some tens of KB, and errors of about 1e-6
CORRELATED_FRACTION = 0.1  # see `combine_errors`
SPREAD_DEVIATIONS = 3.0  # a cell is bounded, so its log densities lie within about this many deviations
MAX_CELL_ERROR = 0.25  # in log density: what curvature alone can do across one cell
LEAST_TOTAL = 1e-280  # under this, terms that matter may have underflowed
OVERFLOW = 709.0  # the log of the largest float64


def total_with_error(total: float, order: int, error: float, method: str = "exact") -> Estimate:
    """Returns the estimate of a sum of density ** order, whose densities are off by at most this relative error."""
    factor = _error_factor(order, error)
    return Estimate(total, total / factor, total * factor, method)


@functools.lru_cache(maxsize=256)  # each of a million small keys asks for the same few
def _error_factor(order: int, error: float) -> float:
    return math.exp(min(abs(order) * error, OVERFLOW))


@dataclass(frozen=True, eq=False)
class ExactSpectrum:
    """Each distinct point's weight and density. `rounding` is the densities' relative error."""

    weights: Floats
    densities: Floats
    rounding: float

    def total(self, order: int) -> Estimate:
        """Returns the sum of weight * density ** order."""
        with np.errstate(over="ignore", under="ignore"):
            return total_with_error(float(self.weights @ self.densities**order), order, self.rounding)

    def mean(self, order: float) -> Estimate:
        """Returns the power mean of the density."""
        value = math.exp(_log_mean(self.weights, np.log(self.densities), order)[0])
        return Estimate(value, value * (1 - self.rounding), value * (1 + self.rounding), "exact")

    def condense(self) -> "ExactSpectrum | Spectrum":
        """Returns a spectrum of at most BINS entries, which is this one if it is that small."""
        if len(self.weights) <= BINS:
            return self
        zeros = np.zeros(len(self.weights))
        return Spectrum(self.weights, self.densities, zeros, zeros, zeros + 1, self.rounding, "exact").condense()


@dataclass(frozen=True, eq=False)
class Spectrum:
    """Groups of points (cells, or bins of cells), in each of which the density is taken as log-normal.

    Attributes:
        weights: Each group's total weight.
        densities: Each group's mean density.
        variances: The variance of the log density within each group.
        errors: A bound on the relative error of each group's mean density.
        counts: The number of independent cells that each group's error is spread over.
        floor: A relative error that all the densities may have in common.
        method: The method that the estimates name.
        bin_width: The width of a bin in log density, if groups were pooled.
    """

    weights: Floats
    densities: Floats
    variances: Floats
    errors: Floats
    counts: Floats
    floor: float
    method: str
    bin_width: float = 0.0

    @classmethod
    def concatenate(cls, parts: Sequence["Spectrum"]) -> "Spectrum":
        """Concatenates the spectra of the disjoint parts of one set of points."""
        names = "weights", "densities", "variances", "errors", "counts"
        weights, densities, variances, errors, counts = (np.concatenate([getattr(p, n) for p in parts]) for n in names)
        width = max(part.bin_width for part in parts)
        return cls(weights, densities, variances, errors, counts, parts[0].floor, parts[0].method, width)

    def total(self, order: int) -> Estimate:
        """Returns the sum of weight * density ** order."""
        with np.errstate(over="ignore", under="ignore"):
            means = self.densities if order == 1 else self.densities * np.exp(self._shifts(order))
            terms = self.weights * means**order
            value = float(terms.sum())
        margin = self._margin(order, terms / value) if LEAST_TOTAL < value < math.inf else self._log_mean(order)[1]
        return total_with_error(value, order, margin, self.method)

    def mean(self, order: float) -> Estimate:
        """Returns the power mean of the density."""
        centre, margin = self._log_mean(order)
        return Estimate(math.exp(centre), math.exp(centre - margin), math.exp(centre + margin), self.method)

    def _shifts(self, order: float) -> Floats:
        """Returns the log of each group's power mean over its plain mean.

        It is capped at the half-width of a uniform distribution with the group's variance.
        """
        slope = (min(order, 1e12) - 1) / 2
        return math.copysign(1, slope) * np.minimum(abs(slope) * self.variances, np.sqrt(3 * self.variances))

    def _log_mean(self, order: float) -> tuple[float, float]:
        """Returns the log of the power mean of the density, and its margin of error."""
        centre, fractions = _log_mean(self.weights, np.log(self.densities) + self._shifts(order), order)
        return centre, self._margin(order, fractions)

    def _margin(self, order: float, fractions: Floats) -> float:
        """Returns the margin of error in the log of a power mean, given each group's fraction of that mean."""
        size = min(abs(order), 1e12)
        errors = fractions * cell_error_bounds(self.errors, self.variances, size)
        pooling = self.bin_width * min(1.0, ((1 + size) * self.bin_width) ** 2)
        return combine_errors(errors, self.counts) + self.floor + pooling

    def condense(self) -> "Spectrum":
        """Pools groups of nearly equal density into at most BINS bins, keeping their mean and variance."""
        if len(self.weights) <= BINS:
            return self
        logs = np.log(self.densities)
        width = max(float(np.ptp(logs)) / (BINS - 1), 1e-12)
        bins = ((logs - logs.min()) / width).astype(np.int64)

        def sum_by_bin(values: Floats) -> Floats:
            return np.bincount(bins, values).astype(np.float64)

        weights = sum_by_bin(self.weights)
        fractions = self.weights / weights[bins]
        densities = sum_by_bin(fractions * self.densities)
        variances = sum_by_bin(fractions * (self.variances + (self.densities / densities[bins] - 1) ** 2))
        errors = sum_by_bin(fractions * self.errors)
        squares = sum_by_bin((fractions * self.errors) ** 2 / self.counts)
        counts = np.divide(errors**2, squares, out=np.ones(len(errors)), where=squares > 0)
        used = weights > 0
        columns = weights[used], densities[used], variances[used], errors[used], counts[used]
        return Spectrum(*columns, self.floor, self.method, self.bin_width + width)


@dataclass(frozen=True, eq=False)
class PowerMeans:
    """The logs of the density's power means at a few rising orders, and of the ends of their intervals."""

    orders: Floats
    values: Floats
    lower: Floats
    upper: Floats
    method: str

    @classmethod
    def of(cls, totals: dict[float, Estimate], n: float) -> "PowerMeans":
        """Takes the sum of weight * density ** order for each order, none of which is 0."""
        orders = np.array(list(totals), float)
        logs = np.log(np.array([(x.value, x.lower, x.upper) for x in totals.values()]).T / n) / orders
        return cls(orders, logs[0], logs.min(axis=0), logs.max(axis=0), next(iter(totals.values())).method)

    def covers(self, order: float) -> bool:
        """Returns whether the order lies among those that are known."""
        return bool(self.orders[0] <= order <= self.orders[-1])

    def mean(self, order: float) -> Estimate:
        """Returns the power mean of the density, by interpolation."""
        from scipy import interpolate  # slow to import, and most runs never get here

        centre = float(interpolate.CubicSpline(self.orders, self.values)(order))
        below, above = (np.interp(order, self.orders, end - self.values) for end in (self.lower, self.upper))
        return Estimate(math.exp(centre), math.exp(centre + below), math.exp(centre + above), self.method)


AnySpectrum = ExactSpectrum | Spectrum | PowerMeans


def cell_error_bounds(errors: Floats, variances: Floats, size: float = 1.0) -> Floats:
    """Returns a bound on the relative error of each cell's power mean, for an order of absolute value `size`.

    High orders are sensitive to the curvature and the skew that the log-normal model leaves out.
    """
    deviations = np.sqrt(variances)
    errors = errors * max(1.0, size / 3) + size * size * variances * deviations
    return np.minimum(errors, MAX_CELL_ERROR + SPREAD_DEVIATIONS * deviations)


def combine_errors(errors: Floats, counts: Floats | float = 1.0) -> float:
    """Returns the error of a sum of cells, from each one's error bound.

    The bounds would all be reached only if every cell were as skewed as it can be, and in the worst direction. So they
    are added in quadrature, plus CORRELATED_FRACTION of their plain sum for errors that repeat, as on a lattice.
    tests/sketches/grid/test_cells.py tries both on adversarial input.

    Squares are taken of fractions, to stay in range, and summed without a dot product, which would wake BLAS's threads.
    """
    plain = float(errors.sum())
    if not 0 < plain < math.inf:
        return plain
    return plain * min(1.0, math.sqrt(((errors / plain) ** 2 / counts).sum()) + CORRELATED_FRACTION)


def to_plain(spectrum: AnySpectrum) -> dict[str, Any]:
    """Returns a spectrum as numbers, text and bytes, for a pickle that names no module."""
    return {name: _plain_value(value) for name, value in vars(spectrum).items()}


def _plain_value(value: Any) -> bytes | str | float:
    if isinstance(value, np.ndarray):
        return value.astype("<f8").tobytes()
    return value if isinstance(value, str) else float(value)


def from_plain(state: dict[str, Any]) -> AnySpectrum:
    """Returns the spectrum that `to_plain` was given."""
    fields: dict[str, Any] = {k: np.frombuffer(v, "<f8") if isinstance(v, bytes) else v for k, v in state.items()}
    if "orders" in fields:
        return PowerMeans(**fields)
    return Spectrum(**fields) if "method" in fields else ExactSpectrum(**fields)


def _log_mean(weights: Floats, logs: Floats, order: float) -> tuple[float, Floats]:
    """Returns the log of the power mean of exp(logs), and each term's fraction of that mean."""
    fractions = weights / weights.sum()
    centre = float(fractions @ logs)
    if order == 0:
        return centre, fractions
    if order == math.inf:
        return float(logs.max()), (np.arange(len(logs)) == logs.argmax()).astype(np.float64)
    if abs(order) * float(np.ptp(logs)) < 1:  # near order 0, a log of a sum near 1 would lose every digit
        growth = np.expm1(order * (logs - centre))
        excess = float(fractions @ growth)
        return centre + math.log1p(excess) / order, fractions * (1 + growth) / (1 + excess)
    extreme = float(logs.max() if order > 0 else logs.min())
    with np.errstate(over="ignore", under="ignore"):
        terms = fractions * np.exp(order * (logs - extreme))
    total = float(terms.sum())
    return extreme + math.log(total) / order, terms / total
