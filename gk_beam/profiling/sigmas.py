"""Choosing the sigmas of a profile from the data, and finding where the diversity index levels off."""

from collections.abc import Sequence

import numpy as np
from scipy.spatial.distance import cdist, pdist

from gk_beam.errors import InputError
from gk_beam.kernels.arrays import Floats
from gk_beam.profiling.row_sample import RowSample
from gk_beam.sketches import crowd
from gk_beam.sketches.settings import MAX_SIGMAS

_STEP_LIMITS = (2, 100)  # each sigma is a sketch in memory
_PROBES = 128  # points whose distances are measured
_NEAR_QUANTILE, _FAR_QUANTILE = 0.25, 0.95  # not the extremes, which one pair or one outlier would set
_APART = 2.5  # sigmas at which two points are 4% alike: nearly distinct
_PLATEAU_SLOPE = 0.3  # of log DI against log sigma; points spread along a line give 1, and over a plane 2
_PLATEAU_DROP = 1.5  # a plateau lies at least this factor from both ends, where the index always levels off
_FLOAT32_ROUNDING = 1e-5  # the distance that it can put between two copies, in units of the largest coordinate
_TRIAL_SIGMAS = 64  # at which the sample's crowd is measured
_PAST_THE_CROWD = 1.15  # a profile of embeddings ends at this multiple of the sigma where the crowd takes over
_LEAST_SPAN = 3.5  # and spans at least this factor, below which hardly two rows are alike


def check_steps(steps: int) -> None:
    if not isinstance(steps, int) or not _STEP_LIMITS[0] <= steps <= _STEP_LIMITS[1]:
        raise InputError(f"--steps must be from {_STEP_LIMITS[0]} to {_STEP_LIMITS[1]}")


def choose_sigmas(sample: RowSample | None, steps: int) -> list[float]:
    """Returns sigmas evenly on a log scale, from where most points are distinct.

    They end where all are alike or, in many dimensions, soon after the crowd begins to decide the count.
    """
    if sample is None or not len(sample.coords):
        raise InputError("no usable row: every weight is 0")
    magnitude = float(np.abs(sample.coords).max()) or 1.0
    points = sample.coords.astype(np.float64) / magnitude  # so that squares neither overflow nor vanish
    probes, is_embedding = points[:_PROBES], points.shape[1] >= crowd.MIN_DIMENSION
    same_within = _FLOAT32_ROUNDING if is_embedding else 0  # different rows, such as texts, may give one point
    nearest = [
        row[row > same_within].min(initial=np.inf) for row in (cdist(probe[None], points)[0] for probe in probes)
    ]
    if not np.isfinite(nearest).all():
        raise InputError("the rows are all one point, so they suggest no range; give --sigma")
    least = _APART * np.abs(probes).max() / MAX_SIGMAS  # below this the probes would be too far out for the grid
    near = max(np.quantile(nearest, _NEAR_QUANTILE) / _APART, least)
    far = max(np.quantile(pdist(probes), _FAR_QUANTILE), near)
    if is_embedding:
        far = _end_of_duplicates(points, sample.distinct_points, max(near / _LEAST_SPAN, least), far)
        near = max(min(near, far / _LEAST_SPAN), least)
    return sorted({float(f"{sigma:.2g}") for sigma in np.geomspace(near, far, steps) * magnitude})


def _end_of_duplicates(points: Floats, total: float, near: float, far: float) -> float:
    """Returns a sigma just past the last where duplicates decide the count, judging by a sample of `total` points."""
    sample = crowd.CrowdSample(points, np.ones(len(points)), np.full(len(points), total / len(points)))
    sigmas = np.geomspace(near, far, _TRIAL_SIGMAS).tolist()
    estimates = list(map(sample.estimate, sigmas))
    is_crowded = np.array([estimate.share >= crowd.DECIDING_SHARE for estimate in estimates])
    if not len(starts := np.flatnonzero(is_crowded & ~np.r_[False, is_crowded[:-1]])):
        return far
    # The members of a large, loose cluster are a crowd to each other before they become alike.
    plateau = find_plateau(sigmas, [estimate.diversity for estimate in estimates])
    return far if plateau and plateau[0] > sigmas[starts[-1]] else float(_PAST_THE_CROWD * sigmas[starts[-1]])


def find_plateau(sigmas: Sequence[float], indices: Sequence[float]) -> tuple[float, float] | None:
    """Returns the sigma and diversity index in the middle of the flattest step between the two ends, if it is flat."""
    if len(sigmas) < 2 or min(indices) <= 0:
        return None
    logs, levels = np.log(sigmas), np.log(indices)
    slopes = np.abs(np.diff(levels) / np.diff(logs))
    middles = np.exp((levels[1:] + levels[:-1]) / 2)
    padded = np.concatenate([[0], slopes, [0]])
    # A true plateau has steeper ground on both sides.
    flat = (slopes < _PLATEAU_SLOPE) & (slopes < padded[:-2]) & (slopes <= padded[2:])
    flat &= (middles > _PLATEAU_DROP) & (middles < max(indices) / _PLATEAU_DROP)
    if not flat.any():
        return None
    step = int(np.where(flat, slopes, np.inf).argmin())
    return float(f"{np.exp(logs[step : step + 2].mean()):.2g}"), float(middles[step])
