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
# The cells' error bounds would all be reached only if every cell were as lopsided as it can be, and in the worst
# direction. The interval adds them in quadrature, and then adds this share of their plain sum for errors that
# repeat, as on a lattice. tests/sketches/grid/test_cells.py tries both on adversarial input.
REPEATED_SHARE = 0.1
SPREAD_DEVIATIONS = 3.0  # a cell is bounded, so its log densities lie within about this many deviations
MAX_CELL_ERROR = 0.25  # in log density: what curvature alone can do across one cell
LEAST_TOTAL = 1e-280  # under this, terms that matter may have underflowed
OVERFLOW = 709.0  # the log of the largest float64


def rounded(total: float, order: int, rounding: float) -> Estimate:
    """A sum of powers of densities that are exact but for this relative error."""
    factor = _rounding_factor(order, rounding)
    return Estimate(total, total / factor, total * factor, "exact")


@functools.lru_cache(maxsize=256)  # each of a million small keys asks for the same few
def _rounding_factor(order: int, rounding: float) -> float:
    return math.exp(min(abs(order) * rounding, OVERFLOW))


@dataclass(frozen=True, eq=False)
class ExactSpectrum:
    """Each distinct point's weight and density."""

    weights: Floats
    densities: Floats
    rounding: float

    def total(self, order: int) -> Estimate:
        """The sum of weight * density ** order."""
        with np.errstate(over="ignore", under="ignore"):
            value = float(self.weights @ self.densities**order)
        return rounded(value, order, self.rounding)

    def mean(self, order: float) -> Estimate:
        """The power mean of the density."""
        value = math.exp(_log_mean(self.weights, np.log(self.densities), order)[0])
        return Estimate(value, value * (1 - self.rounding), value * (1 + self.rounding), "exact")

    def condensed(self) -> "ExactSpectrum | Spectrum":
        if len(self.weights) <= BINS:
            return self
        zeros = np.zeros(len(self.weights))
        return Spectrum(self.weights, self.densities, zeros, zeros, zeros + 1, self.rounding, "exact").condensed()


@dataclass(frozen=True, eq=False)
class Spectrum:
    """Groups of points, in each of which the density is taken as log-normal.

    Attributes:
        densities: A group's mean density.
        variances: The variance of the log density within it.
        errors: A bound on the relative error of its mean density.
        counts: How many independent cells its error is spread over.
        floor: A relative error that all densities may share.
        bin_width: In log density, if groups were pooled.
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
    def joined(cls, parts: Sequence["Spectrum"]) -> "Spectrum":
        """Of points that were shared out."""
        names = "weights", "densities", "variances", "errors", "counts"
        weights, densities, variances, errors, counts = (np.concatenate([getattr(p, n) for p in parts]) for n in names)
        width = max(part.bin_width for part in parts)
        return cls(weights, densities, variances, errors, counts, parts[0].floor, parts[0].method, width)

    def total(self, order: int) -> Estimate:
        """The sum of weight * density ** order."""
        with np.errstate(over="ignore", under="ignore"):
            terms = (
                self.weights * (self.densities if order == 1 else self.densities * np.exp(self._shifts(order))) ** order
            )
            value = float(terms.sum())
        margin = self._margin(order, terms / value) if LEAST_TOTAL < value < math.inf else self._log_mean(order)[1]
        factor = math.exp(min(abs(order) * margin, OVERFLOW))
        return Estimate(value, value / factor, value * factor, self.method)

    def mean(self, order: float) -> Estimate:
        """The power mean of the density."""
        centre, margin = self._log_mean(order)
        return Estimate(math.exp(centre), math.exp(centre - margin), math.exp(centre + margin), self.method)

    def _shifts(self, order: float) -> Floats:
        """The log of each group's power mean over its plain mean, as far as an even spread of its variance goes."""
        slope = (min(order, 1e12) - 1) / 2
        return math.copysign(1, slope) * np.minimum(abs(slope) * self.variances, np.sqrt(3 * self.variances))

    def _log_mean(self, order: float) -> tuple[float, float]:
        centre, shares = _log_mean(self.weights, np.log(self.densities) + self._shifts(order), order)
        return centre, self._margin(order, shares)

    def _margin(self, order: float, shares: Floats) -> float:
        """In the log of a power mean, given each group's share in it."""
        size = min(abs(order), 1e12)
        errors = shares * cell_errors(self.errors, self.variances, size)
        pooling = self.bin_width * min(1.0, ((1 + size) * self.bin_width) ** 2)
        return added_errors(errors, self.counts) + self.floor + pooling

    def condensed(self) -> "Spectrum":
        """Pools groups of nearly equal density, keeping their mean and variance."""
        if len(self.weights) <= BINS:
            return self
        logs = np.log(self.densities)
        width = max(float(np.ptp(logs)) / (BINS - 1), 1e-12)
        bins = ((logs - logs.min()) / width).astype(np.int64)

        def pooled(values: Floats) -> Floats:
            return np.bincount(bins, values).astype(np.float64)

        weights = pooled(self.weights)
        shares = self.weights / weights[bins]
        densities = pooled(shares * self.densities)
        variances = pooled(shares * (self.variances + (self.densities / densities[bins] - 1) ** 2))
        errors = pooled(shares * self.errors)
        squares = pooled((shares * self.errors) ** 2 / self.counts)
        counts = np.divide(errors**2, squares, out=np.ones(len(errors)), where=squares > 0)
        used = weights > 0
        columns = weights[used], densities[used], variances[used], errors[used], counts[used]
        return Spectrum(*columns, self.floor, self.method, self.bin_width + width)


def cell_errors(errors: Floats, variances: Floats, size: float = 1.0) -> Floats:
    """Bounds on the relative error of each cell's power mean, for an order of that size."""
    deviations = np.sqrt(variances)
    # High orders feel the curvature that the log-normal leaves out, and its skew.
    errors = errors * max(1.0, size / 3) + size * size * variances * deviations
    return np.minimum(errors, MAX_CELL_ERROR + SPREAD_DEVIATIONS * deviations)


def added_errors(errors: Floats, counts: Floats | float = 1.0) -> float:
    plain = float(errors.sum())
    if not 0 < plain < math.inf:
        return plain
    # As shares, whose squares stay in range. Not a dot product, for which BLAS would wake its threads.
    return plain * min(1.0, math.sqrt(((errors / plain) ** 2 / counts).sum()) + REPEATED_SHARE)


def as_plain(spectrum: ExactSpectrum | Spectrum) -> dict[str, Any]:
    """Numbers, text and bytes, for a pickle that names no module."""
    return {
        k: v.astype("<f8").tobytes() if isinstance(v, np.ndarray) else v if isinstance(v, str) else float(v)
        for k, v in vars(spectrum).items()
    }


def from_plain(state: dict[str, Any]) -> ExactSpectrum | Spectrum:
    fields: dict[str, Any] = {k: np.frombuffer(v, "<f8") if isinstance(v, bytes) else v for k, v in state.items()}
    return Spectrum(**fields) if "method" in fields else ExactSpectrum(**fields)


def _log_mean(weights: Floats, logs: Floats, order: float) -> tuple[float, Floats]:
    """Returns the log of the power mean of exp(logs), and each term's share in it."""
    shares = weights / weights.sum()
    centre = float(shares @ logs)
    if order == 0:
        return centre, shares
    if order == math.inf:
        return float(logs.max()), (np.arange(len(logs)) == logs.argmax()).astype(np.float64)
    if abs(order) * float(np.ptp(logs)) < 1:  # near order 0, a log of a sum near 1 would lose every digit
        growth = np.expm1(order * (logs - centre))
        excess = float(shares @ growth)
        return centre + math.log1p(excess) / order, shares * (1 + growth) / (1 + excess)
    extreme = float(logs.max() if order > 0 else logs.min())
    with np.errstate(over="ignore", under="ignore"):
        terms = shares * np.exp(order * (logs - extreme))
    total = float(terms.sum())
    return extreme + math.log(total) / order, terms / total
