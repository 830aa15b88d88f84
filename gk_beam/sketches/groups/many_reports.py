"""Reports that cost less together: those of many small groups, and those of one set of points at many sigmas."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from gk_beam.kernels.arrays import Mask
from gk_beam.kernels.pairs import kernel_sums, many_sigmas
from gk_beam.sketches import points, report
from gk_beam.sketches.accumulator import Accumulator
from gk_beam.sketches.groups.grouped_points import GroupedPoints
from gk_beam.sketches.report import Answers, Report
from gk_beam.sketches.sampling import whole_set
from gk_beam.sketches.settings import Settings
from gk_beam.sketches.spectrum import ExactSpectrum, rounded

SMALL_GROUP = 256  # points, whose pairs take about as long as it takes to set up a sketch
LEAST_SHARING = 3  # sigmas; fewer are quicker apart, in float32


def are_small(batch: GroupedPoints) -> Mask:
    return batch.counts <= min(SMALL_GROUP, math.sqrt(kernel_sums.ALL_PAIRS_WORK / max(batch.coords.shape[1], 1)))


def of_small_groups(batch: GroupedPoints, settings: Settings) -> Iterator[Report]:
    """An exact report for each run."""
    owners = np.repeat(np.arange(len(batch.groups)), batch.counts)
    owners = owners if batch.weights is None else owners[batch.weights > 0]
    coords, weights = points.embedded(points.Points(batch.coords, batch.weights), settings)
    bounds = np.searchsorted(owners, np.arange(len(batch.groups) + 1))
    densities = kernel_sums.within_runs(coords, weights, bounds, settings.sigma)
    orders, rounding = settings.orders, kernel_sums.FLOAT64_ERROR
    with np.errstate(over="ignore", under="ignore"):
        sums = [np.bincount(owners, weights * densities**order, len(batch.groups)).tolist() for order in (0, *orders)]
    for start, stop, rejected, n, *totals in zip(
        bounds.tolist(), bounds[1:].tolist(), batch.rejected.tolist(), *sums, strict=False
    ):
        if start == stop:
            yield report.build(Answers.empty(orders), settings, 0.0, 0, rejected)
            continue
        estimates = {order: rounded(total, order, rounding) for order, total in zip(orders, totals, strict=True)}
        spectrum = ExactSpectrum(weights[start:stop], densities[start:stop], rounding)
        yield report.build(Answers(estimates, spectrum), settings, n, coords.shape[1], rejected)


def of_sigmas(accumulators: Sequence[Accumulator]) -> list[Report]:
    """For sketches of the same input. Those that hold every one of its long vectors work out each distance once."""
    known: dict[int, Answers] = {}
    wholes = {at: whole for at, each in enumerate(accumulators) if (whole := each.whole()) is not None}
    while len(wholes) >= LEAST_SHARING:
        first, (coords, weights) = next(iter(wholes.items()))
        # Unit vectors are rounded to float32 only for the larger sigmas.
        alike = [at for at, (c, w) in wholes.items() if np.array_equal(c, coords) and np.array_equal(w, weights)]
        wholes = {at: whole for at, whole in wholes.items() if at not in alike}
        settings = accumulators[first].settings
        if coords.shape[1] <= kernel_sums.TREE_DIMENSION or whole_set.too_slow(coords, weights, settings):
            break
        least = many_sigmas.least_sigma(coords)
        sigmas = {at: sigma for at in alike if (sigma := accumulators[at].settings.sigma) >= least}
        if len(sigmas) >= LEAST_SHARING:
            for at, densities in zip(sigmas, many_sigmas.densities(coords, weights, [*sigmas.values()]), strict=True):
                known[at] = Answers.of(ExactSpectrum(weights, densities, kernel_sums.FLOAT32_ERROR), settings.orders)
    return [each.report(known.get(at)) for at, each in enumerate(accumulators)]
