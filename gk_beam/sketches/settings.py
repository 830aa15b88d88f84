"""The parameters that every sketch and transform shares, and their limits."""

import math
import numbers
from collections.abc import Iterable
from dataclasses import dataclass, field
from statistics import NormalDist
from typing import Any

import numpy as np

EARTH_RADIUS = 6_371_008.8  # metres: the IUGG mean radius
MAX_DIMENSION = 16_384  # past any embedding in use; a longer flat sequence is almost surely a column of 1-D points
MAX_SIGMAS = 1e13  # from the origin; further out, float64 cannot place a point within 1% of a grid cell
MIN_SIGMA, MAX_SIGMA = 1e-290, 1e290  # keeps 1 / sigma and MAX_SIGMAS * sigma finite
MIN_BYTES = 16 << 10  # below this a sampled sketch holds too few points and counters to bound anything
MIN_POINTS = 32  # the smallest reservoir whose variance can be estimated
FRAMING_BYTES = 256  # a stored sketch's header, counts and checksum, rounded up
SPARE_FRAMING_BYTES = 80  # of those, what no state uses, and so metadata may
DEFAULT_MAX_BYTES = 32 << 20
EXACT_SEARCH_BYTES = 256 << 20  # 170,000 float32 vectors of 384 dimensions, a few minutes of brute force


@dataclass(frozen=True)
class Settings:
    """The parameters of a sketch, which are validated when it is made.

    Attributes:
        sigma: The kernel's bandwidth, in the points' units.
        epsilon: The relative error to size the sketch for.
        delta: The chance that an interval misses the truth.
        max_bytes: A cap on the serialised size, whatever the input.
        seed: Chooses the hashes and the grid's offset, which must agree between sketches that merge.
        moments: The orders p >= 2 to report.
        geo: Points are (latitude, longitude) in degrees, and sigma is in metres.
        normalize: Scale each point to unit length.
        scale: A unit for each coordinate, to divide it by.
        sampling_seed: Fixes the samples too. It is not stored, and has no bearing on what merges.
    """

    sigma: float
    epsilon: float = 0.02
    delta: float = 0.05
    max_bytes: int = DEFAULT_MAX_BYTES
    seed: int = 0
    moments: tuple[int, ...] = (2,)
    geo: bool = False
    normalize: bool = False
    scale: tuple[float, ...] | None = None
    sampling_seed: int | None = field(default=None, compare=False)

    def __post_init__(self) -> None:
        clean: dict[str, Any] = {
            "sigma": positive("sigma", self.sigma),
            "epsilon": _fraction("epsilon", self.epsilon),
            "delta": _fraction("delta", self.delta),
            "max_bytes": integer("max_bytes", self.max_bytes, 0, 2**63),
            "seed": integer("seed", self.seed, 0, 2**64),
            "moments": tuple(sorted({integer("a moment p", p, 2, 2**32) for p in _listed("moments", self.moments)})),
            "geo": flag("geo", self.geo),
            "normalize": flag("normalize", self.normalize),
        }
        if self.scale is not None:
            clean["scale"] = tuple(positive("each scale", unit) for unit in _listed("scale", self.scale))
        if self.sampling_seed is not None:
            clean["sampling_seed"] = integer("sampling_seed", self.sampling_seed, 0, 2**64)
        vars(self).update(clean)  # a frozen dataclass refuses assignment
        if not MIN_SIGMA <= self.sigma <= MAX_SIGMA:
            raise ValueError(f"sigma must lie between {MIN_SIGMA:g} and {MAX_SIGMA:g}, not {self.sigma!r}")
        if self.geo and (self.normalize or self.scale is not None):
            raise ValueError("geo cannot be combined with normalize or scale")
        if self.radius > self.coordinate_limit:
            raise ValueError(f"sigma is too small for points on a sphere: the minimum is {self.radius / MAX_SIGMAS:g}")
        if self.max_bytes < MIN_BYTES:
            raise ValueError(f"max_bytes is {self.max_bytes}; the minimum is {MIN_BYTES} (16 KiB)")
        if self.scale is not None:
            self.check_dimension(len(self.scale))
        self._check_budget(1)

    def options(self) -> dict[str, Any]:
        """Returns the fields, sigma included, as keyword arguments for a sketch or transform."""
        return {name: value for name, value in vars(self).items() if name != "sampling_seed" or value is not None}

    def check_same_space(self, other: "Settings", verb: str = "merge") -> None:
        """Raises ValueError unless sketches with these two settings hash and place their points alike."""
        for name, first, second in (("seed", self.seed, other.seed), ("coordinates", self._space, other._space)):
            if first != second:
                raise ValueError(f"cannot {verb} sketches of different {name}: {first} and {second}")

    @property
    def _space(self) -> str:
        kind = "geographic" if self.geo else "normalized" if self.normalize else "plain"
        return f"{kind} in units {self.scale}" if self.scale else kind

    def check_dimension(self, columns: int) -> None:
        """Raises ValueError unless these settings can take points of that many columns."""
        if not 1 <= columns <= MAX_DIMENSION:
            raise ValueError(
                f"a point's dimension must be 1 to {MAX_DIMENSION}, not {columns} "
                "(a flat sequence is one point; give many 1-D points the shape (n, 1))"
            )
        if self.geo and columns != 2:
            raise ValueError(f"a geographic point is (latitude, longitude), but this one has dimension {columns}")
        if self.scale is not None and columns != len(self.scale):
            raise ValueError(f"scale has {len(self.scale)} units, but the points have dimension {columns}")
        self._check_budget(columns)

    def _check_budget(self, columns: int) -> None:
        """Raises ValueError unless `max_bytes` leaves enough for the smallest reservoir of points this wide."""
        minimum = self.max_bytes - self.body_bytes + max(MIN_POINTS * 8 * (columns + 1), MIN_BYTES // 2)
        if self.max_bytes < minimum:
            raise ValueError(f"max_bytes is {self.max_bytes}; the minimum for dimension {columns} is {minimum}")

    @property
    def body_bytes(self) -> int:
        """What `max_bytes` leaves for points, cells and counters."""
        return self.max_bytes - FRAMING_BYTES - 4 * len(self.moments) - 8 * len(self.scale or ())

    @property
    def radius(self) -> float:
        """The radius of the sphere that the points are placed on, or 0 if there is none."""
        return EARTH_RADIUS if self.geo else float(self.normalize)

    @property
    def coordinate_limit(self) -> float:
        """The largest coordinate that can be placed in the grid."""
        return MAX_SIGMAS * self.sigma

    @property
    def z(self) -> float:
        """The normal quantile of a two-sided interval that misses with chance delta."""
        return -NormalDist().inv_cdf(self.delta / 2)

    @property
    def orders(self) -> tuple[int, ...]:
        """The powers of the density that a report sums: -1 is the diversity index."""
        return (-1, 1, *self.moments)

    def sample_size(self, deviation: float) -> int:
        """Returns how many samples of this relative standard deviation give a mean that is within epsilon."""
        return math.ceil(min(self.z * deviation / self.epsilon, 2.0**30) ** 2)


@dataclass(frozen=True)
class ReducedSettings(Settings):
    """Settings whose budget must also hold `reserved_bytes` of something else."""

    reserved_bytes: int = 0

    @property
    def body_bytes(self) -> int:
        return super().body_bytes - self.reserved_bytes


def for_each_sigma(sigmas: float | Iterable[float], *options: Any) -> list[Settings]:
    """Returns settings for one sigma or for each of several, with the other fields in their order."""
    values = _listed("sigma", sigmas) if isinstance(sigmas, Iterable) and not isinstance(sigmas, str) else [sigmas]
    if not values:
        raise ValueError("give at least one sigma")
    return [Settings(sigma, *options) for sigma in dict.fromkeys(positive("sigma", value) for value in values)]


def strictest_of(settings: Iterable[Settings]) -> Settings:
    """Returns those of the smallest sigma, which reject the most rows. Every sigma must see the same rows."""
    return min(settings, key=lambda each: each.sigma)


def diversity_orders(orders: Iterable[float]) -> tuple[float, ...]:
    """Returns orders of diversity as floats, or raises ValueError unless each is a number of at least 0."""
    listed: list[Any] = _listed("orders", orders)
    if not all(isinstance(order, numbers.Real) and float(order) >= 0 for order in listed):
        raise ValueError(f"each of the orders must be a number of at least 0, not {orders!r}")
    return tuple(map(float, listed))


def positive(name: str, value: object) -> float:
    """Returns an option as a float, or raises ValueError unless it is positive and finite."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not 0 < float(value) < math.inf:
        raise ValueError(f"{name} must be a positive and finite number, not {value!r}")
    return float(value)


def flag(name: str, value: object) -> bool:
    """Returns an option as a bool. Unlike `bool`, it raises ValueError for "false" or a pair of column names."""
    if not (value is None or isinstance(value, np.bool_) or (isinstance(value, numbers.Integral) and value in (0, 1))):
        raise ValueError(f"{name} must be True or False here, not {value!r}")
    return bool(value)


def integer(name: str, value: object, least: int, beyond: int) -> int:
    """Returns an option as an int, or raises ValueError unless it is a whole number in range(least, beyond)."""
    whole = isinstance(value, numbers.Integral) or (isinstance(value, float) and value.is_integer())
    number = int(value) if whole and not isinstance(value, bool) else None  # type: ignore[call-overload]
    if number is None or number < least:
        raise ValueError(f"{name} must be an integer of at least {least}, not {value!r}")
    if number >= beyond:
        raise ValueError(f"{name} must be less than {beyond}, not {value!r}")
    return int(number)


def _fraction(name: str, value: object) -> float:
    if not isinstance(value, numbers.Real) or not MIN_SIGMA < float(value) < 1:
        raise ValueError(f"{name} must lie strictly between 0 and 1, not {value!r}")
    return float(value)


def _listed(name: str, values: Any) -> list[object]:
    try:
        return list(values)
    except TypeError:
        raise ValueError(f"{name} must be a sequence of numbers, not {values!r}") from None
