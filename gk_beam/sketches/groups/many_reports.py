"""Reports that cost less together: those of many small groups, and those of one set of points at many sigmas."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from gk_beam.kernels.arrays import Mask
from gk_beam.kernels.pairs import kernel_sums, many_sigmas
from gk_beam.sketches import points, report
from gk_beam.sketches.accumulator import Accumulator
from gk_beam.sketches.groups.grouped_points import GroupedPoints
from gk_beam.sketches.report import DensityTotals, Report
from gk_beam.sketches.sampling import all_points
from gk_beam.sketches.settings import Settings
from gk_beam.sketches.spectrum import ExactSpectrum, total_with_error

SMALL_GROUP = 256  # points, whose pairs take about as long as it takes to set up a sketch
MIN_SHARED_SIGMAS = 3  # fewer sigmas are quicker one at a time, in float32
_ROUNDING = kernel_sums.FLOAT64_ERROR


def are_small(batch: GroupedPoints) -> Mask:
    """Returns which runs are small enough that summing all their pairs is quicker than making a sketch."""
    return batch.counts <= _small_limit(batch.coords.shape[1])


def is_small(sketch: Accumulator) -> bool:
    """Returns whether a sketch has all its points, and they are as few as `are_small` asks."""
    exact = sketch.exact_points()
    return exact is not None and len(exact[1]) <= _small_limit(sketch.dimension)


def _small_limit(dimension: int) -> float:
    return min(SMALL_GROUP, math.sqrt(kernel_sums.ALL_PAIRS_WORK / max(dimension, 1)))


class SmallGroupReports:
    """The exact statistics of each run, as arrays. Iterating or indexing makes reports of them."""

    def __init__(self, batch: GroupedPoints, settings: Settings) -> None:
        row_runs = np.repeat(np.arange(len(batch.groups)), batch.counts)
        row_runs = row_runs if batch.weights is None else row_runs[batch.weights > 0]
        coords, self._weights = points.validate_and_embed(points.Points(batch.coords, batch.weights), settings)
        self._settings, self._dimension, self._rejected = settings, coords.shape[1], batch.rejected
        self._bounds = np.searchsorted(row_runs, np.arange(len(batch.groups) + 1))
        self._densities = kernel_sums.densities_within_runs(coords, self._weights, self._bounds, settings.sigma)
        with np.errstate(over="ignore", under="ignore"):
            terms = (self._weights * self._densities**order for order in (0, *settings.orders))
            self._sums = np.array([np.bincount(row_runs, each, len(batch.groups)) for each in terms], np.float64)

    @classmethod
    def of_sketches(cls, sketches: Sequence[Accumulator]) -> "SmallGroupReports":
        """Takes small sketches of one dimension and the same settings."""
        coords, weights = zip(*filter(None, (sketch.exact_points() for sketch in sketches)), strict=True)
        counts, rejected = np.array([*map(len, weights)]), np.array([each.input_buffer.rejected for each in sketches])
        batch = GroupedPoints([None] * len(counts), counts, rejected, np.concatenate(coords), np.concatenate(weights))
        return cls(batch, replace(sketches[0].settings, geo=False, normalize=False, scale=None))  # already embedded

    def __len__(self) -> int:
        return len(self._rejected)

    def __iter__(self) -> Iterator[Report]:
        bounds = self._bounds.tolist()
        return map(self._report, bounds, bounds[1:], self._rejected.tolist(), self._sums.T.tolist())

    def __getitem__(self, run: int) -> Report:
        start, stop = self._bounds[run : run + 2].tolist()
        return self._report(start, stop, int(self._rejected[run]), self._sums[:, run].tolist())

    def _report(self, start: int, stop: int, rejected: int, sums: list[float]) -> Report:
        settings, (n, *totals) = self._settings, sums
        if start == stop:
            return report.build_report(DensityTotals.empty(settings.orders), settings, 0.0, 0, rejected)
        estimates = {p: total_with_error(total, p, _ROUNDING) for p, total in zip(settings.orders, totals, strict=True)}
        spectrum = ExactSpectrum(self._weights[start:stop], self._densities[start:stop], _ROUNDING)
        return report.build_report(DensityTotals(estimates, spectrum), settings, n, self._dimension, rejected)

    def are_within(self, epsilon: float) -> bool:
        """Returns whether every bound is finite, and every report is `within` epsilon."""
        with np.errstate(over="ignore"):
            widest = total_with_error(self._sums, max(self._settings.orders), _ROUNDING)  # type: ignore[arg-type]
            return bool(np.all((widest.upper < math.inf) & (widest.upper <= (1 + epsilon) * widest.value)))

    def to_dict(self) -> dict[str, Any]:
        """Returns the fields of `Report.to_dict`, with an array wherever the runs differ."""
        n, *totals = self._sums
        fields = {
            "n": n,
            "rejected": self._rejected,
            "sigma": self._settings.sigma,
            "dimension": self._dimension * (n > 0),
        }
        for order, total in zip(self._settings.orders, totals, strict=True):
            fields["diversity_index" if order < 0 else f"m{order}"] = vars(total_with_error(total, order, _ROUNDING))
        return fields


def report_each_sigma(accumulators: Sequence[Accumulator]) -> list[Report]:
    """Returns the reports of sketches of one input at several sigmas.

    Sketches that keep all of the same high-dimensional points compute each distance once between them. Their points
    may differ, since unit vectors are rounded to float32 only for the larger sigmas.
    """
    known: dict[int, DensityTotals] = {}
    exact = {i: state for i, sketch in enumerate(accumulators) if (state := sketch.exact_points()) is not None}
    while len(exact) >= MIN_SHARED_SIGMAS:
        first, (coords, weights) = next(iter(exact.items()))
        alike = [i for i, (c, w) in exact.items() if np.array_equal(c, coords) and np.array_equal(w, weights)]
        exact = {i: state for i, state in exact.items() if i not in alike}
        settings = accumulators[first].settings
        if coords.shape[1] <= kernel_sums.TREE_DIMENSION or all_points.is_too_slow(coords, weights, settings):
            break
        least = many_sigmas.least_sigma(coords)
        sigmas = {i: sigma for i in alike if (sigma := accumulators[i].settings.sigma) >= least}
        if len(sigmas) >= MIN_SHARED_SIGMAS:
            for i, densities in zip(sigmas, many_sigmas.densities(coords, weights, [*sigmas.values()]), strict=True):
                spectrum = ExactSpectrum(weights, densities, kernel_sums.FLOAT32_ERROR)
                known[i] = DensityTotals.of(spectrum, settings.orders)
    return [sketch.report(known.get(i)) for i, sketch in enumerate(accumulators)]
