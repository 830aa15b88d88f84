"""The public sketch, and the exact computation that it approximates. Neither needs Beam."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gk_beam.display.printing import printing_as_table
from gk_beam.errors import require
from gk_beam.sketches import distinct, input_advice, merging, report
from gk_beam.sketches.accumulator import Accumulator, restore
from gk_beam.sketches.comparing.choice import compare
from gk_beam.sketches.comparing.operand import Operand
from gk_beam.sketches.comparison import Comparison
from gk_beam.sketches.density import Densities, SketchDensity
from gk_beam.sketches.locating import density_map, hot_spots
from gk_beam.sketches.points import Element, as_points, validate_and_embed
from gk_beam.sketches.report import DensityTotals, HotSpot, Report
from gk_beam.sketches.sampling import all_points
from gk_beam.sketches.settings import DEFAULT_MAX_BYTES, Settings

NO_BUDGET = 2**62


class DensitySketch:
    """The diversity index, M1 and higher moments of a stream of points, in at most `max_bytes`.

    The statistics are those of Qin Zhang, "Streaming Algorithms for Gaussian Kernel Density Statistics". The sketch is
    exact for few points. Up to three dimensions it then keeps grid cells, which err by about 0.01%, and samples only
    when those overflow; in more, it is exact while the distinct points fit. Each `Estimate` names its method. A sketch
    holds some of the points themselves, so guard it as you do them.

    Args:
        sigma: The distance at which two points are 61% alike, in the points' units.
        epsilon: The relative error to size the sketch for.
        delta: The chance that an interval misses the truth.
        max_bytes: A cap on the serialised size. Where it keeps epsilon from being met, the intervals are wider.
        seed: Chooses the hashes. Only sketches with the same seed merge.
        moments: The orders p >= 2 to report.
        geo: Whether the points are (latitude, longitude) in degrees. Sigma is then in metres.
        normalize: Whether to scale each point to unit length.
        scale: A unit for each coordinate, to divide it by.
        sampling_seed: For tests. Past the budget a sketch samples afresh each time; with this, the same calls give the
            same numbers. Do not merge two sketches that were given one such seed and the very same batches. Copies
            and stored sketches do not keep it.
    """

    __module__ = "gk_beam"
    __slots__ = ("_accumulator",)

    def __init__(
        self,
        sigma: float,
        *,
        epsilon: float = 0.02,
        delta: float = 0.05,
        max_bytes: int = DEFAULT_MAX_BYTES,
        seed: int = 0,
        moments: tuple[int, ...] = (2,),
        geo: bool = False,
        normalize: bool = False,
        scale: tuple[float, ...] | None = None,
        sampling_seed: int | None = None,
    ) -> None:
        settings = Settings(sigma, epsilon, delta, max_bytes, seed, moments, geo, normalize, scale, sampling_seed)
        self._accumulator = Accumulator(settings)

    @property
    def settings(self) -> Settings:
        """The constructor's arguments, as read-only attributes."""
        return self._accumulator.settings

    @property
    def n(self) -> float:
        """The total weight so far."""
        return self._accumulator.n

    @property
    def dimension(self) -> int:
        """The dimension in which distances are taken: 0 until the first point, and 3 for geographic points."""
        return self._accumulator.dimension

    @property
    def columns(self) -> tuple[str, ...] | None:
        """The names of the coordinate columns, in order, if a command or a stream saved them."""
        return self._accumulator.metadata.columns or None

    @property
    def crs(self) -> str | None:
        """The coordinate reference system, such as "EPSG:32632", if one was saved. Geographic points have none."""
        return self._accumulator.metadata.crs or None

    @property
    def model(self) -> str | None:
        """The name of the model that embedded the points, if they were read as text."""
        return self._accumulator.metadata.model or None

    def update(self, points: Element, weights: ArrayLike | None = None) -> None:
        """Adds a number (a 1-D point), a flat sequence (one point), a 2-D array (a point in each row) or `Points`.

        A frame's column of vectors counts as a 2-D array.

        Raises:
            ValueError: If a point is invalid. The message names the first one, and the sketch is unchanged.
        """
        self._accumulator.update(points, weights)

    def merge(self, other: "DensitySketch | bytes") -> None:
        """Adds the points of `other`, a sketch or its bytes. This sketch's budget and moments stay in force.

        `a + b` and `sum(sketches)` leave their sketches as they are, and give a new one with the largest budget, as
        `MergeSketches` does. They copy at each step, so for many large sketches `merge` is quicker.

        Raises:
            ValueError: If sigma, seed, dimension or the kind of coordinates differ, or `columns`, `crs` or the
                text models conflict.
        """
        if not isinstance(other, DensitySketch | bytes | bytearray | memoryview):
            raise ValueError(f"can only merge a DensitySketch or its bytes, not {type(other).__name__}")
        self._accumulator.merge(other._accumulator if isinstance(other, DensitySketch) else restore(other))

    def __add__(self, other: "DensitySketch") -> "DensitySketch":
        if not isinstance(other, DensitySketch):
            return NotImplemented
        return wrap(merging.merge_all([self._accumulator, other._accumulator]), type(self))

    def __radd__(self, zero: int) -> "DensitySketch":
        """`sum` starts from 0."""
        if type(zero) is not int or zero:
            return NotImplemented
        return wrap(merging.merge_all([self._accumulator]), type(self))

    def report(self) -> Report:
        """Returns the statistics so far. The sketch can still be added to."""
        return printing_as_table(self._accumulator.report(), self.settings)

    def compare(self, other: "DensitySketch") -> Comparison:
        """Returns how these points (`a`) and those of `other` (`b`) overlap and differ. Both are untouched.

        Raises:
            ValueError: If the two could not be merged.
        """
        if not isinstance(other, DensitySketch):
            raise ValueError(f"can only compare with a DensitySketch, not {type(other).__name__}")
        return printing_as_table(compare(Operand(self._accumulator), Operand(other._accumulator)), self.settings)

    def density(self, points: Element) -> Densities:
        """Returns the density that this sketch's points give each of some places, with intervals.

        The places are given as points are to `update`, and do not count themselves. One call for many is much quicker
        than many calls.

        Raises:
            ValueError: If a place could not be added as a point.
        """
        (density := SketchDensity(self._accumulator)).check_names(
            tuple(map(str, input_advice.field_names(points) or ()))
        )
        return density.at(as_points(points, geo=self.settings.geo).coords)

    def hot_spots(self, k: int) -> list[HotSpot]:
        """Returns the `k` highest peaks of the density that are at least two sigmas apart, or as many as there are.

        Raises:
            ValueError: If the points have more than three dimensions.
        """
        return hot_spots.find_hot_spots(self._accumulator, k)

    def plot(self, hot_spots: int = 5) -> Any:
        """Returns a Matplotlib figure of the density, with this many hot spots marked. It needs the `plot` extra.

        Raises:
            ValueError: If there are no points, or they have more than three dimensions.
        """
        require("matplotlib", "plot", "plotting")
        from gk_beam.display import density_plot

        spots, (pixels, _) = self.hot_spots(hot_spots), density_plot.panel_size(1)
        if (density := density_map.make_map(self._accumulator, np.array([spot.at for spot in spots]), pixels)) is None:
            raise ValueError("the sketch has no points, so there is nothing to plot")
        record = {"n": self.n, "sigma": self.settings.sigma, "hot_spots": [spot.to_dict() for spot in spots]}
        names = density_plot.axis_names(self.columns or (), self._accumulator.input_buffer.columns)
        return density_plot.draw([(density, record, self.settings)], "", names)

    def to_bytes(self) -> bytes:
        """Returns the stored form, which every later release opens."""
        return self._accumulator.to_bytes()

    @classmethod
    def from_bytes(cls, data: bytes) -> "DensitySketch":
        """Opens a stored sketch. Raises ValueError if the bytes are truncated, altered or of a newer format."""
        return wrap(restore(data), cls)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self).from_bytes, (self.to_bytes(),)

    def __repr__(self) -> str:
        return f"<DensitySketch: sigma {self.settings.sigma:g}, n {self.n:g}, dimension {self.dimension}>"


def wrap(accumulator: Accumulator, cls: type[DensitySketch] = DensitySketch) -> DensitySketch:
    """Returns a sketch whose state is this accumulator, which is not copied."""
    sketch = cls.__new__(cls)
    sketch._accumulator = accumulator
    return sketch


def unwrap(sketch: DensitySketch) -> Accumulator:
    """Returns a sketch's own accumulator, which is not copied."""
    return sketch._accumulator


def exact(
    points: Element,
    sigma: float,
    weights: ArrayLike | None = None,
    *,
    epsilon: float = 0.02,
    delta: float = 0.05,
    max_bytes: int = DEFAULT_MAX_BYTES,
    seed: int = 0,
    moments: tuple[int, ...] = (2,),
    geo: bool = False,
    normalize: bool = False,
    scale: tuple[float, ...] | None = None,
    sampling_seed: int | None = None,
) -> Report:
    """Computes the statistics by their definition, in linear memory and at worst quadratic time.

    The intervals cover rounding alone: 1e-10 in each density, or 1e-5 above 16 dimensions, where float32 is used. It
    takes all of a sketch's options, so that one set serves for both.

    Args:
        points: A number, a flat sequence (one point), a 2-D array (a point in each row), a frame's column of
            vectors, or `Points`.
        sigma: The kernel's bandwidth: the distance at which two points are 61% alike, in the points' units.
        weights: One for each point, or one for all.
        epsilon: Has no effect here.
        delta: Has no effect here.
        max_bytes: Has no effect here.
        seed: Has no effect here.
        moments: The orders p >= 2 of the moments to report.
        geo: Whether the points are (latitude, longitude) in degrees. Sigma is then in metres.
        normalize: Whether to scale each point to unit length.
        scale: A unit for each coordinate, to divide it by.
        sampling_seed: Has no effect here.
    """
    settings = Settings(sigma, epsilon, delta, NO_BUDGET, seed, moments, geo, normalize, scale, sampling_seed)
    batch = as_points(points, weights, geo=settings.geo)
    coords, masses = validate_and_embed(batch, settings)
    totals, dimension = DensityTotals.empty(settings.orders), coords.shape[1] if len(coords) else 0
    if len(coords):
        totals = all_points.exact_totals(*distinct.deduplicate(coords, masses), settings.sigma, settings.orders)
    result = report.build_report(totals, settings, float(masses.sum()), dimension, batch.rejected)
    return printing_as_table(result, settings)
