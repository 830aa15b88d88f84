"""Reports that cost less together: those of many small groups, and those of one set of points at many sigmas."""

import math
from collections.abc import Iterator, Sequence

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


def are_small(batch: GroupedPoints) -> Mask:
    """Returns which runs are small enough that summing all their pairs is quicker than making a sketch."""
    return batch.counts <= min(SMALL_GROUP, math.sqrt(kernel_sums.ALL_PAIRS_WORK / max(batch.coords.shape[1], 1)))


def report_small_groups(batch: GroupedPoints, settings: Settings) -> Iterator[Report]:
    """Yields an exact report for each run."""
    row_runs = np.repeat(np.arange(len(batch.groups)), batch.counts)
    row_runs = row_runs if batch.weights is None else row_runs[batch.weights > 0]
    coords, weights = points.validate_and_embed(points.Points(batch.coords, batch.weights), settings)
    bounds = np.searchsorted(row_runs, np.arange(len(batch.groups) + 1))
    densities = kernel_sums.densities_within_runs(coords, weights, bounds, settings.sigma)
    orders, rounding = settings.orders, kernel_sums.FLOAT64_ERROR
    with np.errstate(over="ignore", under="ignore"):
        sums = [np.bincount(row_runs, weights * densities**order, len(batch.groups)).tolist() for order in (0, *orders)]
    runs = zip(bounds.tolist(), bounds[1:].tolist(), batch.rejected.tolist(), *sums, strict=False)
    for start, stop, rejected, n, *totals in runs:
        if start == stop:
            yield report.build_report(DensityTotals.empty(orders), settings, 0.0, 0, rejected)
            continue
        estimates = {p: total_with_error(total, p, rounding) for p, total in zip(orders, totals, strict=True)}
        spectrum = ExactSpectrum(weights[start:stop], densities[start:stop], rounding)
        yield report.build_report(DensityTotals(estimates, spectrum), settings, n, coords.shape[1], rejected)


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
