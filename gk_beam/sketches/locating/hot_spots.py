"""Where a sketch's points crowd, in up to three dimensions."""

from statistics import NormalDist

import numpy as np

from gk_beam.kernels.arrays import Floats
from gk_beam.kernels.pairs import kernel_sums
from gk_beam.kernels.pairs.near_sums import Sources
from gk_beam.sketches import points
from gk_beam.sketches.accumulator import Accumulator
from gk_beam.sketches.estimate import Estimate, around
from gk_beam.sketches.grid import peaks
from gk_beam.sketches.grid.blob_sums import REACH_ERROR, Field
from gk_beam.sketches.grid.cells import MAX_GRID_DIMENSION, CellTable, Grid
from gk_beam.sketches.grid.summary import STAND_IN_ERROR
from gk_beam.sketches.report import HotSpot
from gk_beam.sketches.sampling.weighted_sample import Sample, hidden_cluster
from gk_beam.sketches.settings import Settings, integer

RIVAL_DEVIATIONS = 5.0  # a place this far under a peak might have been taken for it


def checked_count(k: object) -> int:
    return integer("the number of hot spots", k, 1, 2**31)


def check_dimension(dimension: int) -> None:
    if dimension > MAX_GRID_DIMENSION:
        raise ValueError(f"hot spots need at most 3 dimensions, not {dimension}; `score` ranks rows by density in any")


def field_of(accumulator: Accumulator) -> Field | None:
    """The density as well as the sketch knows it: past the budget, that of its sample. None if there are no points."""
    check_dimension(accumulator.dimension)
    grid = accumulator.grid()
    if grid and grid.whole_cells:
        return Field(grid.whole_cells)
    sample, settings = accumulator.sample(), accumulator.settings
    if sample is None or not len(sample.weights):
        return None
    cells = CellTable(Grid.of(settings.sigma, settings.seed, accumulator.dimension))
    cells.add_points(sample.coords, sample.masses)
    return Field(cells)


def highest(accumulator: Accumulator, k: int) -> list[HotSpot]:
    k, settings, field = checked_count(k), accumulator.settings, field_of(accumulator)
    if field is None:
        return []
    heights = field.at_cells().values
    places, floors = peaks.highest(field, heights, k, settings.radius)
    sample = accumulator.sample()
    if sample is None:
        values, _, errors = field.at_points(places, floors)
        found = [
            around(value, value * (error + REACH_ERROR), "cells") for value, error in zip(values, errors, strict=True)
        ]
    elif accumulator.whole():
        values = kernel_sums.sums(places, Sources(sample.coords, settings.sigma), sample.weights[None], floors)[0]
        found = [around(value, value * kernel_sums.FLOAT64_ERROR, "exact") for value in values]
    else:
        found = _sampled(sample, places, floors, np.sort(heights), settings)
    spots = [
        HotSpot(tuple(at), each) for at, each in zip(points.unembed(places, settings).tolist(), found, strict=True)
    ]
    return sorted(spots, key=lambda spot: -spot.density.value)


def _sampled(sample: Sample, places: Floats, floors: Floats, heights: Floats, settings: Settings) -> list[Estimate]:
    terms = np.array([sample.masses, sample.weights, sample.masses * (sample.masses - sample.weights)])
    sums = kernel_sums.sums(places, Sources(sample.coords, settings.sigma), terms, floors, powers=np.array([1, 1, 2]))
    found, unseen = [], hidden_cluster(0, settings.delta) * sample.threshold
    for value, seen, variance in sums.T.tolist():
        # A peak of the sample was picked for being high. The more places could have been, the more of that is luck.
        deviation, slack = variance**0.5, 2 * STAND_IN_ERROR * value
        first, last = np.searchsorted(heights, value + RIVAL_DEVIATIONS * deviation * np.array([-1, 1]))
        luck = -NormalDist().inv_cdf(settings.delta / 2 / max(last - first, 1)) * deviation
        upper = value + settings.z * deviation + unseen + slack
        found.append(Estimate(value, max(value - luck, seen) - slack, upper, "reservoir"))
    return found
