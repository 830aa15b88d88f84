"""Choosing the sigmas of a profile from the data, and finding where the diversity index levels off."""

from collections.abc import Sequence
from contextlib import closing
from itertools import islice
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.spatial.distance import cdist, pdist

from gk_beam.errors import InputError
from gk_beam.files import reader
from gk_beam.files.dataset import Dataset
from gk_beam.sketches.points import Points, drop_zero_weights, embed
from gk_beam.sketches.settings import MAX_SIGMAS, Settings

_SAMPLED_PARTS = 8  # separate parts to sample of the input, which may be sorted
_SAMPLE_VALUES = 1 << 20  # coordinates; the search for neighbours then takes a fraction of a second
_PROBES = 128  # points whose distances are measured
_NEAR_QUANTILE, _FAR_QUANTILE = 0.25, 0.95  # not the extremes, which one pair or one outlier would set
_APART = 2.5  # sigmas at which two points are 4% alike: nearly distinct
_PLATEAU_SLOPE = 0.3  # of log DI against log sigma; points spread along a line give 1, and over a plane 2
_PLATEAU_DROP = 1.5  # a plateau lies at least this factor from both ends, where the index always levels off


def choose_sigmas(dataset: Dataset, settings: Settings, steps: int) -> list[float]:
    """Returns sigmas from where most points are distinct to where all are alike, evenly on a log scale."""
    rng = np.random.default_rng(settings.seed)
    points = np.unique(_sample(dataset, settings, rng), axis=0)
    if len(points) < 2:
        raise InputError("the rows sampled are all one point, so they suggest no range; give --sigma")
    magnitude = np.abs(points).max()
    points /= magnitude  # so that squares neither overflow nor vanish
    probes = rng.permutation(points)[:_PROBES]
    nearest = [np.partition(cdist(probe[None], points)[0], 1)[1] for probe in probes]
    far = np.quantile(pdist(probes), _FAR_QUANTILE)
    # Below the last bound the probes themselves would be too far out for the grid.
    near = max(np.quantile(nearest, _NEAR_QUANTILE) / _APART, _APART * np.abs(probes).max() / MAX_SIGMAS)
    return sorted({float(f"{sigma:.2g}") for sigma in np.geomspace(near, max(far, near), steps) * magnitude})


def _sample(dataset: Dataset, settings: Settings, rng: np.random.Generator) -> NDArray[Any]:
    splits = dataset.splits(dataset.size // _SAMPLED_PARTS + 1)
    splits = splits[:: -(-len(splits) // _SAMPLED_PARTS)]
    per_split = max(_SAMPLE_VALUES // dataset.dimension // len(splits), _PROBES)
    parts, reason = [], "there is no data below the header"
    for split in splits:
        with closing(reader.read_split(split, settings)) as blocks:
            for rows in islice(blocks, _SAMPLED_PARTS // len(splits)):
                coords, _ = drop_zero_weights(Points(rows.coords, rows.weights))
                if len(coords):
                    parts.append(embed(coords[rng.permutation(len(coords))[:per_split]], settings).astype(np.float64))
                else:
                    reason = rows.rejects.reasons[0] if rows.rejects else "every weight is 0"
    if not parts:
        raise InputError(f"no usable row among those sampled: {reason}")
    return rng.permutation(np.concatenate(parts))[: per_split * len(splits)]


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
