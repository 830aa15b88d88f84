"""An estimate with its confidence interval, and the arithmetic on such estimates."""

import math
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Estimate:
    """A statistic, and an interval that contains the true value with probability 1 - delta.

    `float(estimate)` gives the value.

    Attributes:
        value: The best estimate of the statistic. It is infinite if that is too large for a float.
        lower: The lower end of the interval.
        upper: The upper end of the interval, which may be infinite.
        method: The method that gave the estimate: "exact", "cells", "tiles", "ams", "codes", "reservoir",
            "bracket", "candidates" or "envelope". docs/accuracy.md describes each.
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
        """The distance from the value to the farther end of the interval, divided by the value.

        It is 0 if the interval is a single point. Otherwise it is infinite if the value is not positive and finite.
        """
        if self.lower == self.upper:
            return 0.0
        if not 0 < self.value < math.inf:
            return math.inf
        return max(self.upper - self.value, self.value - self.lower) / self.value

    def to_dict(self) -> dict[str, Any]:
        """Returns the four fields for JSON, which has no infinity: a number too large for a float becomes None."""
        numbers = {"value": self.value, "lower": self.lower, "upper": self.upper}
        return {name: x if x < math.inf else None for name, x in numbers.items()} | {"method": self.method}


ZERO = Estimate(0.0, 0.0, 0.0, "exact")


def json_fields(result: object) -> dict[str, Any]:
    """Returns a result's public attributes for JSON, with each `Estimate` as an object."""
    values = ((name, value) for name, value in vars(result).items() if not name.startswith("_"))
    return {name: value.to_dict() if isinstance(value, Estimate) else value for name, value in values}


def with_margin(value: float, margin: float, method: str) -> Estimate:
    """Returns the estimate value ± margin."""
    return Estimate(float(value), float(value - margin), float(value + margin), method)


def narrower(one: Estimate, other: Estimate) -> Estimate:
    """Returns the estimate with the narrower interval, or the first if they are equally wide."""
    return one if one.upper - one.lower <= other.upper - other.lower else other


def clip(estimate: Estimate, least: float, most: float = math.inf) -> Estimate:
    """Moves an estimate inside bounds that the true value is known to keep."""
    value, lower, upper = (float(min(max(x, least), most)) for x in (estimate.value, estimate.lower, estimate.upper))
    return Estimate(value, lower, upper, estimate.method)


def power(base: float, exponent: float) -> float:
    """Returns base ** exponent, or infinity where that raises OverflowError."""
    try:
        return float(base) ** exponent  # type: ignore[no-any-return]
    except OverflowError:
        return math.inf


def tighten(estimates: dict[int, Estimate], n: float, min_weight: float) -> dict[int, Estimate]:
    """Tightens estimates by what always holds: min_weight <= D <= n, and Jensen's inequality from M1."""
    least_mean, most_mean = min_weight, n
    if 1 in estimates:
        least_mean, most_mean = (min(max(x / n, min_weight), n) for x in (estimates[1].lower, estimates[1].upper))
    tightened = {p: clip(x, n * power(least_mean, p), power(n, p + 1)) for p, x in estimates.items() if p != -1}
    if -1 in estimates:
        tightened[-1] = clip(estimates[-1], n / most_mean, n / min_weight)
    return {order: tightened[order] for order in estimates}
