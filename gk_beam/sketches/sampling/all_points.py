"""Computes the statistics of points that are all in memory."""

from gk_beam.kernels.arrays import Coords, Floats
from gk_beam.kernels.pairs import kernel_sums
from gk_beam.kernels.pairs.near_sums import ReferencePoints
from gk_beam.sketches.report import DensityTotals
from gk_beam.sketches.sampling import candidates
from gk_beam.sketches.settings import Settings
from gk_beam.sketches.spectrum import ExactSpectrum

ALL_PAIRS_SECONDS = 30.0  # by the cost model; a sketch that would need longer estimates instead


def exact_totals(coords: Coords, weights: Floats, sigma: float, orders: tuple[int, ...]) -> DensityTotals:
    """Returns the exact statistics, from every pair of points."""
    return DensityTotals.of(ExactSpectrum(weights, *kernel_sums.densities(coords, weights, sigma)), orders)


def is_too_slow(coords: Coords, weights: Floats, settings: Settings) -> bool:
    """Returns whether all the pairs would take too long, and the candidate method would not."""
    worth_it = len(coords) > 4 * candidates.candidate_count(settings)
    points = ReferencePoints(coords, settings.sigma)
    return worth_it and bool(kernel_sums.time_overrun(ALL_PAIRS_SECONDS, points, weights, weights))


def estimate_totals(coords: Coords, weights: Floats, settings: Settings, orders: tuple[int, ...]) -> DensityTotals:
    """Returns the exact statistics or, if those would take too long, the candidate method's estimates."""
    if is_too_slow(coords, weights, settings):
        return candidates.estimate_in_memory(coords, weights, settings, orders)
    return exact_totals(coords, weights, settings.sigma, orders)
