"""A number with its interval."""

import math
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Estimate:
    """A statistic, and an interval that holds the truth with probability 1 - delta.

    Attributes:
        method: What answered: "exact", "cells", "tiles", "ams", "reservoir", "bracket", "candidates" or "envelope".
    """

    __module__ = "gk_beam"

    value: float
    lower: float
    upper: float
    method: str

    def __float__(self) -> float:
        return self.value

    @property
    def relative_error(self) -> float:
        """The longer side of the interval, over the value. A value that is 0, or too large for a float, has none."""
        if self.lower == self.upper:
            return 0.0
        if not 0 < self.value < math.inf:
            return math.inf
        return max(self.upper - self.value, self.value - self.lower) / self.value

    def to_dict(self) -> dict[str, Any]:
        """JSON has no infinity, so a number too large for a float becomes None."""
        return {
            "value": self.value if self.value < math.inf else None,
            "lower": self.lower if self.lower < math.inf else None,
            "upper": self.upper if self.upper < math.inf else None,
            "method": self.method,
        }


ZERO = Estimate(0.0, 0.0, 0.0, "exact")


def around(value: float, margin: float, method: str) -> Estimate:
    return Estimate(float(value), float(value - margin), float(value + margin), method)


def narrower(one: Estimate, other: Estimate) -> Estimate:
    return one if one.upper - one.lower <= other.upper - other.lower else other


def clipped(estimate: Estimate, least: float, most: float = math.inf) -> Estimate:
    """Moves an estimate inside bounds that the truth is known to keep."""
    value, lower, upper = (float(min(max(x, least), most)) for x in (estimate.value, estimate.lower, estimate.upper))
    return Estimate(value, lower, upper, estimate.method)


def power(base: float, exponent: float) -> float:
    """Gives infinity where `**` raises OverflowError."""
    try:
        return float(base) ** exponent  # type: ignore[no-any-return]
    except OverflowError:
        return math.inf


def consistent(estimates: dict[int, Estimate], n: float, lightest: float) -> dict[int, Estimate]:
    """Tightens estimates by what always holds: lightest <= D <= n, and Jensen's inequality from M1."""
    least_mean, most_mean = lightest, n
    if 1 in estimates:
        least_mean, most_mean = (min(max(x / n, lightest), n) for x in (estimates[1].lower, estimates[1].upper))
    return {
        order: clipped(estimate, n / most_mean, n / lightest)
        if order == -1
        else clipped(estimate, n * power(least_mean, order), power(n, order + 1))
        for order, estimate in estimates.items()
    }
