"""What a profile says beyond its counts: which sigma to take and, for embeddings, what each sigma means."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from gk_beam.display.thinning_summary import RowName
from gk_beam.neighbours.kmeans_lists import NearestPoints
from gk_beam.profiling.row_sample import RowSample
from gk_beam.profiling.sigmas import find_plateau
from gk_beam.sketches import crowd
from gk_beam.tables.adapters.arrow import take_rows

_SUGGESTED_SHARE = 0.25  # the most that the crowd may add to the densities at a suggested sigma
_PAIR_TOLERANCE = 0.1  # an example's likeness is within this of one half


class Count(NamedTuple):
    """What a profile found at one sigma."""

    sigma: float
    diversity: float
    crowd_share: float

    @property
    def crowd_decides(self) -> bool:
        return self.crowd_share >= crowd.DECIDING_SHARE


class ExamplePair(NamedTuple):
    """Two rows that are about half alike."""

    first: RowName
    second: RowName
    likeness: float


class Advice(NamedTuple):
    """The conclusions of a profile.

    Attributes:
        counts: In order of sigma.
        plateau: The sigma and the diversity index at which the index levels off, if it does.
        suggested: The sigma to take, if one stands out.
        pairs: For each count, an example if the sample has one. It is empty unless the points have many dimensions.
    """

    counts: Sequence[Count]
    plateau: tuple[float, float] | None
    suggested: float | None
    pairs: list[ExamplePair | None]


def advise(counts: Sequence[Count], sample: RowSample | None, name_rows: Callable[[pa.Table], list[RowName]]) -> Advice:
    """Draws the conclusions. `name_rows` takes some rows of the sample's table."""
    counts = sorted(counts)
    plateau = find_plateau([count.sigma for count in counts], [count.diversity for count in counts])
    if sample is None or sample.coords.shape[1] < crowd.MIN_DIMENSION or len(sample.coords) < 2:
        return Advice(counts, plateau, plateau and plateau[0], [])
    # Where all the points are alike there is no crowd either, so only the sigmas below the most crowded one qualify.
    most_crowded = max(reversed(counts), key=lambda count: count.crowd_share)
    clear = [each.sigma for each in counts if each.sigma <= most_crowded.sigma and each.crowd_share <= _SUGGESTED_SHARE]
    suggested = plateau[0] if plateau else max(clear, default=None)
    return Advice(counts, plateau, suggested, _find_pairs(sample, [count.sigma for count in counts], name_rows))


def _find_pairs(
    sample: RowSample, sigmas: Sequence[float], name_rows: Callable[[pa.Table], list[RowName]]
) -> list[ExamplePair | None]:
    """Returns, for each sigma, the point and nearest neighbour whose likeness is closest to one half."""
    coords, unit = sample.coords, float(np.ptp(sample.coords, axis=0).max()) or 1.0
    nearest = NearestPoints(coords, unit).nearest(coords, 2)
    neighbours = np.where(nearest[:, 0] == np.arange(len(coords)), nearest[:, 1], nearest[:, 0])
    distances = np.linalg.norm(np.subtract(coords, coords[neighbours], dtype=np.float64) / unit, axis=1)
    pairs: list[ExamplePair | None] = []
    for sigma in sigmas:
        row = int(np.abs(distances - sigma / unit * math.sqrt(2 * math.log(2))).argmin())
        likeness = math.exp(-0.5 * min(distances[row] / (sigma / unit), 10) ** 2)
        first, second = name_rows(take_rows(sample.table, np.sort([row, neighbours[row]])))
        pairs.append(ExamplePair(first, second, likeness) if abs(likeness - 0.5) <= _PAIR_TOLERANCE else None)
    return pairs
