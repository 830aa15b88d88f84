"""The density that a sketch's points give any place, with an interval, from whichever state the sketch is in."""

import math
from dataclasses import dataclass

import numpy as np

from gk_beam.kernels.arrays import Coords, Floats, as_float64
from gk_beam.kernels.pairs import kernel_sums, split_sums
from gk_beam.kernels.pairs.near_sums import ReferencePoints
from gk_beam.sketches import points
from gk_beam.sketches.accumulator import Accumulator
from gk_beam.sketches.codes.densities import CodedDensity, CodedPoints, target_limit
from gk_beam.sketches.codes.encoding import encode
from gk_beam.sketches.codes.near_table import near_deviations
from gk_beam.sketches.column_names import format_names
from gk_beam.sketches.grid import interpolation, row_densities
from gk_beam.sketches.grid.cell_densities import CUTOFF_ERROR, CellDensity
from gk_beam.sketches.grid.cells import CellTable
from gk_beam.sketches.metadata import are_reordered
from gk_beam.sketches.sampling.weighted_sample import WeightedSample, max_missed_count
from gk_beam.sketches.settings import EARTH_RADIUS, Settings

LEAST_DENSITY = 0.1  # of a weight of 1, or of the least weight; below it errors are absolute, and not relative
SAMPLE_ERROR = 2e-3  # from a sample's float32, its cut-off and its cubature points
_BATCH_PLACES = 8192  # for codes, where each place has a histogram

_Bounded = tuple[Floats, Floats, Floats]  # values, and their lower and upper bounds


@dataclass(frozen=True, eq=False)
class Densities:
    """The density at some places: what `DensitySketch.density` gives. Each array has an entry for each place.

    Attributes:
        value: The best estimate of each density.
        lower: The lower end of each interval, which holds the truth with probability 1 - delta.
        upper: The upper end.
        method: "exact", "cells", "codes" or "reservoir". docs/accuracy.md describes each.
    """

    __module__ = "gk_beam"

    value: Floats
    lower: Floats
    upper: Floats
    method: str


class SketchDensity:
    """The density function of an accumulator, which must not change while this is in use."""

    def __init__(self, accumulator: Accumulator) -> None:
        self.settings, self._n, self._columns = accumulator.settings, accumulator.n, accumulator.input_buffer.columns
        self.column_names = accumulator.metadata.columns
        floor, grid = LEAST_DENSITY * min(accumulator.min_weight, 1.0), accumulator.grid()
        self._source: _Cells | _Codes | _Sample | None = None
        if grid and grid.complete_cells:
            self._source = _Cells(grid.complete_cells, floor)
        elif coded := accumulator.coded_points():
            self._source = _Codes(coded, self.settings)
        elif self._n:
            self._source = _Sample(accumulator.sample(), self.settings, floor)

    @property
    def method(self) -> str:
        return self._source.method if self._source else "exact"

    def check_names(self, names: tuple[str, ...]) -> None:
        """Refuses coordinates that have the sketch's names in another order. Degrees are found by name instead."""
        if not self.settings.geo and are_reordered(self.column_names, names):
            saved, given = format_names(self.column_names), format_names(names)
            raise ValueError(f"the sketch has the columns {saved}, but the places have another order: {given}")

    def at(self, places: Coords) -> Densities:
        """Takes places as a user gives them. Raises ValueError unless the sketch could take them as points."""
        settings = self.settings
        if len(places) and self._columns not in (0, places.shape[1]):
            raise ValueError(f"the sketch has points of dimension {self._columns}, not {places.shape[1]}")
        points.validate(points.Points(places), settings)
        if not len(places) or self._source is None:
            value, lower, upper = np.zeros((3, len(places)))
            return Densities(value, lower, upper, self.method)
        if settings.geo and isinstance(self._source, _Cells):
            return self._finish(self._source.at_degrees(places, settings))
        return self.at_embedded(points.embed(places, settings))

    def at_embedded(self, coords: Coords) -> Densities:
        """Takes one or more places in the space where distances are taken. The sketch must have points."""
        assert self._source is not None
        return self._finish(self._source.at(coords))

    def _finish(self, bounded: _Bounded) -> Densities:
        value, lower, upper = (np.clip(each, 0.0, self._n, out=each) for each in bounded)
        return Densities(value, lower, upper, self.method)


class _Cells:
    method = "cells"

    def __init__(self, cells: CellTable, floor: float) -> None:
        self._density, self._floor = CellDensity(cells, row_densities.far_cutoff2(cells)), floor

    def at(self, coords: Coords) -> _Bounded:
        sigma = self._density.cells.grid.sigma
        return self._bound(*interpolation.evaluate_many(self._evaluate, as_float64(coords), sigma))

    def at_degrees(self, places: Coords, settings: Settings) -> _Bounded:
        """Interpolates in latitude and longitude, where a box has far fewer nodes than in three dimensions."""

        def evaluate(degrees: Floats) -> tuple[Floats, Floats]:
            return self._evaluate(points.embed(degrees, settings))

        sigma = math.degrees(min(settings.sigma / EARTH_RADIUS, 1.0))
        return self._bound(*interpolation.evaluate_many(evaluate, as_float64(places), sigma))

    def _evaluate(self, coords: Floats) -> tuple[Floats, Floats]:
        values, _, errors = row_densities.densities_above(np.full(len(coords), self._floor), self._density, coords)
        return values, errors

    def _bound(self, values: Floats, errors: Floats) -> _Bounded:
        factors = np.exp(np.minimum(errors, 100) + (CUTOFF_ERROR + row_densities.FAR_ERROR))
        return values, values / factors, values * factors + row_densities.FAR_ERROR * self._floor


class _Sample:
    """All the points, or a sample of them."""

    def __init__(self, sample: WeightedSample, settings: Settings, floor: float) -> None:
        self._sample, self._z, self._floor = sample.calibrate(), settings.z, floor
        self._references = ReferencePoints(sample.coords, settings.sigma)
        self.method = "reservoir" if sample.threshold else "exact"

    def at(self, coords: Coords) -> _Bounded:
        sample, floor = self._sample, np.full(len(coords), self._floor)
        if not sample.threshold:
            (values,) = kernel_sums.sum_kernels(coords, self._references, sample.weights[None], floor)
            margins = kernel_sums.rounding_error(coords.shape[1]) * (values + self._floor)
            return values, values - margins, values + margins
        terms, powers = np.array([sample.masses, sample.weights, sample.variances]), np.array([1, 1, 2])
        tolerance = kernel_sums.FLOAT32_TOLERANCE
        values, known, variances = kernel_sums.sum_kernels(
            coords, self._references, terms, floor, powers, None, tolerance
        )
        lower, upper = _gamma_interval(np.maximum(values - known, 0), variances, sample.threshold, self._z)
        slack = SAMPLE_ERROR * (values + self._floor)
        return values, known + lower - slack, known + upper + slack


class _Codes:
    """A density by codes errs by the codes' own error, by the far part's sample and, past the capacity, by the codes'.

    Near-copies have nearly the same code, and so the same error. The sampled vectors show that error for a large
    cluster. For a small one it comes from the codes' theory, as if all the near codes erred together.
    """

    method = "codes"

    def __init__(self, coded: CodedPoints, settings: Settings) -> None:
        self._density, self._settings = CodedDensity(coded, settings, target_limit(settings)), settings

    def at(self, coords: Coords) -> _Bounded:
        batches = (
            self._at_batch(coords[start : start + _BATCH_PLACES]) for start in range(0, len(coords), _BATCH_PLACES)
        )
        values, lower, upper = np.hstack([np.array(batch) for batch in batches])
        return values, lower, upper

    def _at_batch(self, coords: Coords) -> _Bounded:
        density, settings = self._density, self._settings
        measured, deviations = density.at(coords, encode(coords, settings)), near_deviations(coords.shape[1])
        unseen_cluster = max_missed_count(0, settings.delta) * density.vectors.threshold
        by_theory = np.minimum(
            (measured.by_distance @ deviations) ** 2, unseen_cluster * (measured.by_distance @ deviations**2)
        )
        values, variances = measured.corrected(), by_theory + measured.far_variance
        variances += np.minimum(measured.code_error_variance, (values - measured.near - measured.far) ** 2)
        missable = split_sums.SPLIT * density.vectors.threshold
        for sampled in measured.sampled:
            missable = max(missable, sampled.mass)
            for weights, counts in zip(sampled.weights, sampled.counts, strict=True):
                variances += sampled.mass * (sampled.mass - weights.min()) * (counts @ sampled.kernels**2)
        return values, *_gamma_interval(values, variances, missable, settings.z)


def _gamma_interval(sums: Floats, variances: Floats, missable: float, z: float) -> tuple[Floats, Floats]:
    """Bounds sums of sampled terms, of which none is over `missable`, as Fay and Feuer do for weighted Poisson counts.

    The bounds are quantiles of gamma distributions, by Wilson and Hilferty's formula. The upper one counts one more
    term of the greatest size, so it holds even where the sample has nothing.
    """

    def quantile(means: Floats, deviations: Floats, normal: float) -> Floats:
        spread = np.divide(deviations, 3 * means, out=np.zeros(len(means)), where=means > 0)
        spread = np.minimum(spread, normal / 2) if normal > 0 else spread  # past which the formula would fall again
        quantiles: Floats = means * np.maximum(1 - spread**2 + normal * spread, 0) ** 3
        return quantiles

    deviations = np.sqrt(np.maximum(variances, 0))
    return quantile(sums, deviations, -z), quantile(sums + missable, np.hypot(deviations, missable), z)
