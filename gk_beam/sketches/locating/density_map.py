"""A sketch's density as a picture: the first two coordinates, or longitude and latitude."""

import math
from typing import NamedTuple

import numpy as np

from gk_beam.kernels.arrays import Floats
from gk_beam.sketches import points
from gk_beam.sketches.accumulator import Accumulator
from gk_beam.sketches.locating import hot_spots
from gk_beam.sketches.settings import EARTH_RADIUS, Settings

CORE = 0.05, 0.95  # quantiles of an axis, both by weight and by cell
FAR = 3.0  # times the core's longer side; a frame leaves out what lies further from the core
MARGIN = 3.0  # sigmas
NARROWEST = 0.25  # of the frame's longer side
FAINTEST = 0.25  # of the least weight of a cell; a lower density is not drawn
LEAST_COSINE = 0.2  # of a latitude, for the width of a degree


class DensityMap(NamedTuple):
    """A raster of densities, and the frame that it covers."""

    values: Floats  # by row from the bottom, and column; one row in one dimension; NaN where there is nothing
    low: Floats  # the frame, by axis
    high: Floats
    sigmas: Floats  # by axis, in its unit
    spots: Floats  # the positions of the hot spots, on those axes
    outside: float  # the fraction of the weight that lies outside the frame


def make_map(accumulator: Accumulator, spots: Floats, pixels: int) -> DensityMap | None:
    """Returns a map with at most `pixels` pixels on its longer side, or None if there are no points.

    Where a pixel is wider than sigma, or looks along a third axis, it has the highest density in it.
    """
    settings, density = accumulator.settings, hot_spots.density_of(accumulator)
    if density is None:
        return None
    positions, weights = _to_map_axes(points.unembed(density.centres, settings), settings), density.weights
    spots = _to_map_axes(spots.reshape(-1, accumulator.input_buffer.columns), settings)
    sigmas = settings.sigma * np.array(settings.scale or (1.0, 1.0, 1.0))[: positions.shape[1]]
    if settings.geo:
        if 2 * np.ptp(positions[:, 0] % 360) < np.ptp(positions[:, 0]):  # across the date line
            positions[:, 0], spots[:, 0] = positions[:, 0] % 360, spots[:, 0] % 360
        cosine = max(math.cos(math.radians(np.average(positions[:, 1], weights=weights))), LEAST_COSINE)
        sigmas = np.degrees(sigmas / EARTH_RADIUS) / [cosine, 1]
    low, high = _choose_frame(positions / sigmas, weights)
    is_flat = accumulator.input_buffer.columns <= 2 and not settings.normalize
    pixel_side = max((high - low).max() / pixels, 0 if is_flat else 0.5)
    shape, low, high = np.ceil((high - low) / pixel_side).astype(int), low * sigmas, high * sigmas
    if settings.geo:
        low[1], high[1] = max(low[1], -90), min(high[1], 90)
        if high[0] - low[0] > 360:
            low[0], high[0] = -180, 180 + 1e-9
    pixel_of = np.floor((positions - low) / (high - low) * shape)
    inside, faintest = ((pixel_of >= 0) & (pixel_of < shape)).all(axis=1), FAINTEST * weights.min()
    values = np.zeros(shape)
    np.maximum.at(values, tuple(pixel_of[inside].astype(int).T), density.at_cells().values[inside])
    if is_flat and pixel_side <= 1:
        pixel_indices = np.indices(values.shape).reshape(len(shape), -1).T
        centres = _to_map_axes(low + (pixel_indices + 0.5) / shape * (high - low), settings)
        at_centres = density.at_points(points.embed(centres, settings), np.full(len(centres), faintest))
        values = at_centres.values.reshape(shape)
    values = np.where(values >= faintest, values, np.nan).T
    return DensityMap(np.atleast_2d(values), low, high, sigmas, spots, float(weights[~inside].sum() / weights.sum()))


def _to_map_axes(positions: Floats, settings: Settings) -> Floats:
    """Returns the coordinates that a map shows: the first two, or longitude and latitude."""
    return np.array(positions[:, ::-1] if settings.geo else positions[:, :2], order="C")


def _choose_frame(positions: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """Returns the lower and upper corners of a frame that leaves out far outliers. Everything is in sigmas."""
    order = np.argsort(positions, axis=0)
    cumulative = weights[order].cumsum(axis=0) / weights.sum()
    ranks = np.array([(cumulative < q).sum(0) for q in CORE])
    by_weight = np.take_along_axis(positions, np.take_along_axis(order, ranks, 0), 0)
    core = np.vstack([by_weight, np.quantile(positions, CORE, axis=0)])
    limit = FAR * (np.ptp(core, axis=0).max() + MARGIN)
    shown = positions[((positions >= core.min(axis=0) - limit) & (positions <= core.max(axis=0) + limit)).all(axis=1)]
    middles, halves = (shown.min(axis=0) + shown.max(axis=0)) / 2, np.ptp(shown, axis=0) * 0.52 + MARGIN
    halves = np.maximum(halves, NARROWEST * halves.max())
    return middles - halves, middles + halves
