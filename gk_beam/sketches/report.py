"""What a sketch answers."""

import math
import numbers
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from gk_beam.sketches import spectrum
from gk_beam.sketches.comparison import Comparison
from gk_beam.sketches.estimate import ZERO, Estimate, power
from gk_beam.sketches.settings import Settings
from gk_beam.sketches.spectrum import ExactSpectrum, Spectrum


class Answers(NamedTuple):
    """Sums of weight * density ** order by order, and the densities themselves where they are known."""

    totals: dict[int, Estimate]
    spectrum: ExactSpectrum | Spectrum | None = None

    @classmethod
    def of(cls, known: ExactSpectrum | Spectrum, orders: tuple[int, ...]) -> "Answers":
        return cls({order: known.total(order) for order in orders}, known.condensed())

    @classmethod
    def empty(cls, orders: tuple[int, ...]) -> "Answers":
        return cls(dict.fromkeys(orders, ZERO))


@dataclass(frozen=True)
class HotSpot:
    """A peak of the density.

    Attributes:
        at: Its place, in the points' own coordinates: latitude and longitude if they are geographic.
        density: About how many points are within sigma of it.
    """

    __module__ = "gk_beam"

    at: tuple[float, ...]
    density: Estimate

    def to_dict(self) -> dict[str, Any]:
        return {"at": list(self.at), "density": self.density.to_dict()}


@dataclass(frozen=True)
class Report:
    """The statistics of one set of points.

    Attributes:
        n: The number of points, or their total weight.
        diversity_index: The sum of 1 / D: how many really different points there are.
        m1: The sum of D: how many similar ordered pairs there are, each point with itself included.
        moments: The sum of D ** p, by p.
        dimension: Of the space where distances are taken: 3 for geographic points, 0 for no points.
        rejected: Rows that a reader skipped.
        baseline: If one was given, how it (`a`) compares with these points (`b`).
        hot_spots: The highest peaks, if they were asked for.
    """

    __module__ = "gk_beam"

    n: float
    diversity_index: Estimate
    m1: Estimate
    moments: dict[int, Estimate]
    sigma: float
    dimension: int
    rejected: int = 0
    _spectrum: ExactSpectrum | Spectrum | None = field(default=None, repr=False, compare=False)
    baseline: Comparison | None = field(default=None, repr=False)
    hot_spots: list[HotSpot] | None = field(default=None, repr=False)

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_spectrum": self._spectrum and spectrum.as_plain(self._spectrum)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Release 0.1.0 pickled the spectrum itself."""
        stored = state.get("_spectrum")
        vars(self).update(state, _spectrum=spectrum.from_plain(stored) if isinstance(stored, dict) else stored)

    def to_dict(self) -> dict[str, Any]:
        """The object that `gk-beam stats --json` prints."""
        found = {
            "n": self.n,
            "rejected": self.rejected,
            "sigma": self.sigma,
            "dimension": self.dimension,
            "diversity_index": self.diversity_index.to_dict(),
            "m1": self.m1.to_dict(),
            **{f"m{order}": estimate.to_dict() for order, estimate in self.moments.items()},
        }
        if self.baseline is not None:
            found["baseline"] = self.baseline.to_dict()
        if self.hot_spots is not None:
            found["hot_spots"] = [spot.to_dict() for spot in self.hot_spots]
        return found

    def within(self, epsilon: float) -> bool:
        """Whether every interval lies within that share of its value."""
        return all(estimate.relative_error <= epsilon for estimate in totals_of(self).values())

    def diversity(self, q: float) -> Estimate:
        """Leinster and Cobbold's diversity of order q: n over the power mean of the density of order q - 1.

        Order 0 is the diversity index and order 2 is n ** 2 / M1. Higher orders care less for rare points.

        Raises:
            ValueError: If q is negative, or the sketch was sampled and holds no statistic of that order.
        """
        if not isinstance(q, numbers.Real) or not q >= 0:
            raise ValueError(f"the order q must be a number of at least 0, not {q!r}")
        if q == 0 or not self.n:
            return self.diversity_index
        total = totals_of(self).get(q - 1)
        if total is not None and total.lower > 0 and total.upper < math.inf:
            value, lower, upper = (power(x / self.n, 1 / (q - 1)) for x in (total.value, total.lower, total.upper))
            mean = Estimate(value, lower, upper, total.method)
        elif self._spectrum is not None:
            mean = self._spectrum.mean(q - 1)
        elif total is not None:
            raise ValueError(f"diversity of order {q:g} needs M{q - 1:g}, which is beyond the range of a float")
        else:
            known = ", ".join(str(order + 1) for order in totals_of(self))
            whole = q >= 3 and float(q).is_integer()
            advice = f"add {q - 1:g} to the moments" if whole else "raise max_bytes until the cells or points fit"
            raise ValueError(f"a sampled sketch gives diversity of orders {known} only; for order {q:g}, {advice}")
        return Estimate(self.n / mean.value, self.n / mean.upper, self.n / mean.lower, mean.method)


def totals_of(report: Report) -> dict[int, Estimate]:
    return {-1: report.diversity_index, 1: report.m1, **report.moments}


def diversities(report: Report, orders: Iterable[float]) -> tuple[dict[str, Any], list[str]]:
    """The JSON field for these orders, if there are any, and why some of them have no answer."""
    found, refusals = {}, []
    for order in orders:
        try:
            estimate = report.diversity(order).to_dict()
        except ValueError as refusal:
            estimate = dict.fromkeys(ZERO.to_dict())
            refusals.append(str(refusal))
        found[f"{order:.15g}"] = estimate
    return {"diversity": found} if found else {}, refusals


def build(answers: Answers, settings: Settings, n: float, dimension: int, rejected: int) -> Report:
    totals = answers.totals
    moments = {order: totals[order] for order in settings.moments}
    return Report(as_count(n), totals[-1], totals[1], moments, settings.sigma, dimension, rejected, answers.spectrum)


def as_count(n: float) -> float:
    return int(n) if n.is_integer() and n < 2**53 else n
