"""Finds the peaks of a sketch's density, in up to three dimensions."""

from statistics import NormalDist

import numpy as np

from gk_beam.kernels.arrays import Floats
from gk_beam.kernels.pairs import kernel_sums
from gk_beam.kernels.pairs.near_sums import ReferencePoints
from gk_beam.sketches import points
from gk_beam.sketches.accumulator import Accumulator
from gk_beam.sketches.estimate import Estimate, with_margin
from gk_beam.sketches.grid import peaks
from gk_beam.sketches.grid.cell_densities import CUTOFF_ERROR, CellDensity
from gk_beam.sketches.grid.cells import MAX_GRID_DIMENSION, CellTable, Grid
from gk_beam.sketches.grid.summary import CUBATURE_ERROR
from gk_beam.sketches.report import HotSpot
from gk_beam.sketches.sampling.weighted_sample import WeightedSample, max_missed_count
from gk_beam.sketches.settings import Settings, integer

RIVAL_DEVIATIONS = 5.0  # a position this far under a peak might have been taken for it


def validate_count(k: object) -> int:
    """Returns the number of hot spots to find, or raises ValueError unless it is a positive integer."""
    return integer("the number of hot spots", k, 1, 2**31)


def check_dimension(dimension: int) -> None:
    """Raises ValueError if points of this dimension have no hot spots."""
    if dimension > MAX_GRID_DIMENSION:
        raise ValueError(f"hot spots need at most 3 dimensions, not {dimension}; `score` ranks rows by density in any")


def density_of(accumulator: Accumulator) -> CellDensity | None:
    """Returns the density as well as the sketch knows it (past the budget, its sample's), or None for no points."""
    check_dimension(accumulator.dimension)
    grid = accumulator.grid()
    if grid and grid.complete_cells:
        return CellDensity(grid.complete_cells)
    if not accumulator.n or not len((sample := accumulator.sample()).weights):
        return None
    cells = CellTable(Grid.of(accumulator.settings.sigma, accumulator.settings.seed, accumulator.dimension))
    cells.add_points(sample.coords, sample.masses)
    return CellDensity(cells)


def find_hot_spots(accumulator: Accumulator, k: int) -> list[HotSpot]:
    """Returns up to k hot spots, highest first."""
    k, settings, density = validate_count(k), accumulator.settings, density_of(accumulator)
    if density is None:
        return []
    heights = density.at_cells().values
    positions, floors = peaks.find_highest(density, heights, k, settings.radius)
    if (grid := accumulator.grid()) and grid.complete_cells:
        values, _, errors = density.at_points(positions, floors)
        estimates = [with_margin(x, x * (e + CUTOFF_ERROR), "cells") for x, e in zip(values, errors, strict=True)]
    elif exact := accumulator.exact_points():
        values = kernel_sums.densities_at(positions, *exact, settings.sigma, floors)
        estimates = [with_margin(value, value * kernel_sums.FLOAT64_ERROR, "exact") for value in values]
    else:
        estimates = _estimate_from_sample(accumulator.sample(), positions, floors, np.sort(heights), settings)
    coords = points.unembed(positions, settings).tolist()
    spots = [HotSpot(tuple(position), estimate) for position, estimate in zip(coords, estimates, strict=True)]
    return sorted(spots, key=lambda spot: -spot.density.value)


def _estimate_from_sample(
    sample: WeightedSample, positions: Floats, floors: Floats, heights: Floats, settings: Settings
) -> list[Estimate]:
    """Estimates the density at the peaks of a sample. `heights` has the densities at its cells, ascending.

    A peak of the sample was picked for being high. The more cells that could have been picked, the more of its height
    is selection bias, so the lower bound has a Bonferroni correction for their number.
    """
    terms = np.array([sample.masses, sample.weights, sample.masses * (sample.masses - sample.weights)])
    references = ReferencePoints(sample.coords, settings.sigma)
    sums = kernel_sums.sum_kernels(positions, references, terms, floors, powers=np.array([1, 1, 2]))
    estimates, missed = [], max_missed_count(0, settings.delta) * sample.threshold
    for value, sampled, variance in sums.T.tolist():
        deviation, slack = variance**0.5, 2 * CUBATURE_ERROR * value
        first, last = np.searchsorted(heights, value + RIVAL_DEVIATIONS * deviation * np.array([-1, 1]))
        selection_bias = -NormalDist().inv_cdf(settings.delta / 2 / max(last - first, 1)) * deviation
        upper = value + settings.z * deviation + missed + slack
        estimates.append(Estimate(value, max(value - selection_bias, sampled) - slack, upper, "reservoir"))
    return estimates
