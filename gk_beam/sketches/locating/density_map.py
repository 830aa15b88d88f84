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
FAINTEST = 0.25  # of the lightest cell's weight; less is not drawn
LEAST_COSINE = 0.2  # of a latitude, for the width of a degree


class DensityMap(NamedTuple):
    values: Floats  # by row from the bottom, and column; one row in one dimension; NaN where there is nothing
    low: Floats  # the frame, by axis
    high: Floats
    sigmas: Floats  # by axis, in its unit
    spots: Floats  # the places that were given, on those axes
    outside: float  # the share of the weight


def of(accumulator: Accumulator, spots: Floats, pixels: int) -> DensityMap | None:
    """Where a pixel is wider than sigma, or looks along a third axis, it has the highest density in it."""
    settings, field = accumulator.settings, hot_spots.field_of(accumulator)
    if field is None:
        return None
    places, weights = _axes(points.unembed(field.centres, settings), settings), field.weights
    spots = _axes(spots.reshape(-1, accumulator.intake.columns), settings)
    sigmas = settings.sigma * np.array(settings.scale or (1.0, 1.0, 1.0))[: places.shape[1]]
    if settings.geo:
        if 2 * np.ptp(places[:, 0] % 360) < np.ptp(places[:, 0]):  # across the date line
            places[:, 0], spots[:, 0] = places[:, 0] % 360, spots[:, 0] % 360
        cosine = max(math.cos(math.radians(np.average(places[:, 1], weights=weights))), LEAST_COSINE)
        sigmas = np.degrees(sigmas / EARTH_RADIUS) / [cosine, 1]
    low, high = _frame(places / sigmas, weights)
    is_flat = accumulator.intake.columns <= 2 and not settings.normalize
    side = max((high - low).max() / pixels, 0 if is_flat else 0.5)
    shape, low, high = np.ceil((high - low) / side).astype(int), low * sigmas, high * sigmas
    if settings.geo:
        low[1], high[1] = max(low[1], -90), min(high[1], 90)
        if high[0] - low[0] > 360:
            low[0], high[0] = -180, 180 + 1e-9
    at = np.floor((places - low) / (high - low) * shape)
    inside, faintest = ((at >= 0) & (at < shape)).all(axis=1), FAINTEST * weights.min()
    values = np.zeros(shape)
    np.maximum.at(values, tuple(at[inside].astype(int).T), field.at_cells().values[inside])
    if is_flat and side <= 1:
        centres = _axes(
            low + (np.indices(values.shape).reshape(len(shape), -1).T + 0.5) / shape * (high - low), settings
        )
        found = field.at_points(points.embed(centres, settings), np.full(len(centres), faintest))
        values = found.values.reshape(shape)
    values = np.where(values >= faintest, values, np.nan).T
    return DensityMap(np.atleast_2d(values), low, high, sigmas, spots, float(weights[~inside].sum() / weights.sum()))


def _axes(places: Floats, settings: Settings) -> Floats:
    return np.array(places[:, ::-1] if settings.geo else places[:, :2], order="C")


def _frame(places: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """All in sigmas."""
    order = np.argsort(places, axis=0)
    shares = weights[order].cumsum(axis=0) / weights.sum()
    by_weight = np.take_along_axis(
        places, np.take_along_axis(order, np.array([(shares < q).sum(0) for q in CORE]), 0), 0
    )
    core = np.vstack([by_weight, np.quantile(places, CORE, axis=0)])
    reach = FAR * (np.ptp(core, axis=0).max() + MARGIN)
    shown = places[((places >= core.min(axis=0) - reach) & (places <= core.max(axis=0) + reach)).all(axis=1)]
    middles, halves = (shown.min(axis=0) + shown.max(axis=0)) / 2, np.ptp(shown, axis=0) * 0.52 + MARGIN
    halves = np.maximum(halves, NARROWEST * halves.max())
    return middles - halves, middles + halves
