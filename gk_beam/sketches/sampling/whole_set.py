"""Statistics of points that are all at hand."""

from gk_beam.sketches.compiled.arrays import Coords, Floats
from gk_beam.sketches.pairs import kernel_sums
from gk_beam.sketches.report import Answers
from gk_beam.sketches.sampling import candidates
from gk_beam.sketches.settings import Settings
from gk_beam.sketches.spectrum import ExactSpectrum

ALL_PAIRS_SECONDS = 30.0  # by the cost model; a sketch that would need longer estimates instead


def by_definition(coords: Coords, weights: Floats, sigma: float, orders: tuple[int, ...]) -> Answers:
    return Answers.of(ExactSpectrum(weights, *kernel_sums.densities(coords, weights, sigma)), orders)


def answers(coords: Coords, weights: Floats, settings: Settings, orders: tuple[int, ...]) -> Answers:
    """Exact, unless that would take too long and the candidate method would not."""
    worth_it = len(coords) > 4 * candidates.wanted(settings)
    if worth_it and kernel_sums.exceeds(ALL_PAIRS_SECONDS, coords, weights, weights, settings.sigma):
        return candidates.in_memory(coords, weights, settings, orders)
    return by_definition(coords, weights, settings.sigma, orders)
