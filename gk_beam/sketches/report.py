"""The results of a sketch: `Report`, its hot spots, and the totals from which it is built."""

import math
import numbers
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from gk_beam.display import comparisons
from gk_beam.display.printing import Printable
from gk_beam.sketches.comparison import Comparison
from gk_beam.sketches.estimate import ZERO, Estimate, power
from gk_beam.sketches.settings import Settings
from gk_beam.sketches.spectrum import AnySpectrum, ExactSpectrum, PowerMeans, Spectrum, from_plain, to_plain


class DensityTotals(NamedTuple):
    """The sum of weight * density ** order for each order, and the spectrum if the densities themselves are known."""

    totals: dict[int, Estimate]
    spectrum: AnySpectrum | None = None
    max_bytes_needed: int | None = None  # see `Report`

    @classmethod
    def of(cls, densities: ExactSpectrum | Spectrum, orders: tuple[int, ...]) -> "DensityTotals":
        """Returns the totals of a spectrum, with a copy of it that is small enough for a report."""
        return cls({order: densities.total(order) for order in orders}, densities.condense())

    @classmethod
    def empty(cls, orders: tuple[int, ...]) -> "DensityTotals":
        """Returns the totals of no points."""
        return cls(dict.fromkeys(orders, ZERO))


@dataclass(frozen=True)
class HotSpot:
    """A peak of the density.

    Attributes:
        at: The peak's position in the points' own coordinates, which are latitude and longitude if they are geographic.
            It need not be the position of any point.
        density: The density there, which is roughly how many points lie within sigma of it.
    """

    __module__ = "gk_beam"

    at: tuple[float, ...]
    density: Estimate

    def to_dict(self) -> dict[str, Any]:
        """Returns the hot spot as it appears in the JSON of a report."""
        return {"at": list(self.at), "density": self.density.to_dict()}


@dataclass(frozen=True)
class Report(Printable):
    """The statistics of one set of points.

    A point's density D is the sum of its Gaussian kernel with every point, itself included. Each sum below is over the
    points, and counts a point of weight w as w copies.

    Attributes:
        n: The number of points, or their total weight.
        diversity_index: The sum of 1 / D, which is the effective number of distinct points.
        m1: The sum of D, which is the number of similar ordered pairs, each point with itself included.
        moments: The sum of D ** p, for each order p in the sketch's `moments`.
        sigma: The bandwidth of the Gaussian kernel.
        dimension: The dimension of the space where distances are taken: 3 for geographic points, and 0 for no points.
        rejected: The number of rows that a reader rejected. They are in no statistic.
        baseline: How a baseline (`a`) compares with these points (`b`), or None if no baseline was given.
        hot_spots: The highest peaks of the density, highest first, or None if they were not asked for.
        max_bytes_needed: Where the method "codes" leaves the diversity index outside epsilon, a `max_bytes` with which
            one pass over the same points should reach it. Otherwise it is None.
    """

    __module__ = "gk_beam"

    n: float
    diversity_index: Estimate
    m1: Estimate
    moments: dict[int, Estimate]
    sigma: float
    dimension: int
    rejected: int = 0
    _spectrum: AnySpectrum | None = field(default=None, repr=False, compare=False)
    baseline: Comparison | None = field(default=None, repr=False)
    hot_spots: list[HotSpot] | None = field(default=None, repr=False)
    _crowd: tuple[float, ...] = field(default=(), repr=False, compare=False)  # a `CrowdEstimate`, if one was made
    max_bytes_needed: int | None = field(default=None, repr=False)

    def __getstate__(self) -> dict[str, Any]:
        """Returns the fields, with the spectrum in a form that names no module."""
        return {**vars(self), "_spectrum": self._spectrum and to_plain(self._spectrum)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Restores the fields. The pickles of release 0.1.0 have the spectrum as an object, not in its plain form."""
        stored = state.get("_spectrum")
        vars(self).update(state, _spectrum=from_plain(stored) if isinstance(stored, dict) else stored)

    def to_dict(self) -> dict[str, Any]:
        """Returns the object that `gk-beam stats --json` prints."""
        fields = {
            "n": self.n,
            "rejected": self.rejected,
            "sigma": self.sigma,
            "dimension": self.dimension,
            "diversity_index": self.diversity_index.to_dict(),
            "m1": self.m1.to_dict(),
            **{f"m{order}": estimate.to_dict() for order, estimate in self.moments.items()},
        }
        if self.max_bytes_needed is not None:
            fields["max_bytes_needed"] = self.max_bytes_needed
        if self.baseline is not None:
            fields["baseline"] = self.baseline.to_dict()
        if self.hot_spots is not None:
            fields["hot_spots"] = [spot.to_dict() for spot in self.hot_spots]
        return fields

    def _record(self) -> dict[str, Any]:
        return self.to_dict() | diversity_fields(self, self._orders)[0]

    def _render(self, settings: Settings) -> str:
        return comparisons.render_with_options([self._record()], settings)

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        """IPython prefers a class's own `repr` to a method that it inherits."""
        super()._repr_pretty_(printer, cycle)

    def within(self, epsilon: float) -> bool:
        """Returns whether the diversity index and every moment are known closely enough.

        Args:
            epsilon: The greatest `Estimate.relative_error` to accept.
        """
        return all(estimate.relative_error <= epsilon for estimate in totals_by_order(self).values())

    def diversity(self, q: float) -> Estimate:
        """Returns Leinster and Cobbold's diversity of order q: n over the power mean of the density of order q - 1.

        Args:
            q: The order, from 0 to infinity. Order 0 is the diversity index and order 2 is n ** 2 / M1. Higher orders
                give less weight to rare points.

        Raises:
            ValueError: If q is negative, or the sketch was sampled and has no statistic of that order.
        """
        if not isinstance(q, numbers.Real) or not q >= 0:
            raise ValueError(f"the order q must be a number of at least 0, not {q!r}")
        if q == 0 or not self.n:
            return self.diversity_index
        total, spectrum = totals_by_order(self).get(q - 1), self._spectrum
        if total is not None and total.lower > 0 and total.upper < math.inf:
            value, lower, upper = (power(x / self.n, 1 / (q - 1)) for x in (total.value, total.lower, total.upper))
            mean = Estimate(value, lower, upper, total.method)
        elif spectrum is not None and (not isinstance(spectrum, PowerMeans) or spectrum.covers(q - 1)):
            mean = spectrum.mean(q - 1)
        elif total is not None:
            raise ValueError(f"diversity of order {q:g} needs M{q - 1:g}, which is beyond the range of a float")
        else:
            known = ", ".join(str(order + 1) for order in totals_by_order(self))
            known = known.replace("0, 2", "0 to 2") if spectrum else known
            is_moment = q >= 3 and float(q).is_integer()
            kept = "codes" if self.m1.method == "codes" and q < 2 else "cells or points"
            advice = f"add {q - 1:g} to the moments" if is_moment else f"raise max_bytes until the {kept} fit"
            raise ValueError(f"a sampled sketch gives diversity of orders {known} only; for order {q:g}, {advice}")
        return Estimate(self.n / mean.value, self.n / mean.upper, self.n / mean.lower, mean.method)


def totals_by_order(report: Report) -> dict[int, Estimate]:
    """Returns a report's statistics by their order, which is -1 for the diversity index."""
    return {-1: report.diversity_index, 1: report.m1, **report.moments}


def diversity_fields(report: Report, orders: Iterable[float]) -> tuple[dict[str, Any], list[str]]:
    """Returns the JSON field of the diversities of these orders, if there are any, and why some have no value."""
    by_order, refusals = {}, []
    for order in orders:
        try:
            estimate = report.diversity(order).to_dict()
        except ValueError as refusal:
            estimate = dict.fromkeys(ZERO.to_dict())
            refusals.append(str(refusal))
        by_order[f"{order:.15g}"] = estimate
    return {"diversity": by_order} if by_order else {}, refusals


def build_report(statistics: DensityTotals, settings: Settings, n: float, dimension: int, rejected: int) -> Report:
    """Returns the report of these totals."""
    totals, spectrum, needed = statistics
    moments = {order: totals[order] for order in settings.moments}
    fields = as_count(n), totals[-1], totals[1], moments, settings.sigma, dimension, rejected, spectrum
    return Report(*fields, max_bytes_needed=needed)


def as_count(n: float) -> float:
    """Returns a total weight as an int if it is a whole number, so that it prints as one."""
    return int(n) if n.is_integer() and n < 2**53 else n
