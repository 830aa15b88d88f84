"""Bounds what the clusters that a sample missed can add to a moment, given the AMS counters.

The counters are also a CountSketch of the lattice: a cluster puts a spike into every row. So clusters are plausible
only if the sample may show too few of their points, their spikes may stay under each row's largest counter, and M1 is
large enough to include them.
"""

import functools
import math

import numpy as np

from gk_beam.kernels.arrays import Floats
from gk_beam.sketches.grid.ams import SPACING
from gk_beam.sketches.sampling.weighted_sample import max_missed_count

VARIANCES = np.array([0.0, 0.1, 0.25, 0.5, 1.0, 2.0])  # variances of a cluster, in squared sigmas; wider ones add less
SIZES = np.geomspace(1 / 100, 1, 96)  # of the largest cluster that the sample alone allows: steps of 5%
OFFSETS = 4  # on each axis, between a node and the midpoint to the next
NODES = 8  # the highest of a cluster's; leaving out the others only makes it more plausible


def max_added(counters: Floats, dimension: int, spare_m1: float, delta: float, order: int, threshold: float) -> float:
    """Returns the bound in units of threshold ** (order + 1), for a priority sample with this threshold.

    `spare_m1` is the most that pairs of different points can add to M1. Each size that is tried represents those up to
    the next, and the least represents any number of smaller clusters. Whatever else lands on a node's counter is
    taken to be like any counter of its row, with a random sign.
    """
    from scipy import special  # slow to import, and most runs never get here

    sizes = SIZES * max_missed_count(order, delta)
    spikes = threshold * sizes[:, None, None, None] * _spikes(dimension)
    undetected = np.ones(spikes.shape[:-1])
    for row in np.sort(np.abs(counters), axis=1):
        headroom = row[-1] - spikes
        stays_under = 0.5 + np.sign(headroom) * np.searchsorted(row, np.abs(headroom), "right") / (2 * len(row))
        undetected *= stays_under.prod(axis=-1)
    probabilities = np.clip(special.pdtr(order, sizes)[:, None] * undetected.mean(axis=-1), 1e-300, 1 - 1e-12)
    fitting = spare_m1 / threshold**2 / (sizes[:, None] ** 2 * _mean_power(dimension, 1))
    clusters = np.floor(np.minimum(math.log(delta / 2) / np.log(probabilities), fitting))
    beyond = (sizes * SIZES[1] / SIZES[0])[:, None] ** (order + 1) * _mean_power(dimension, order)
    return float(max((clusters * beyond).max(), beyond[0, 0]))


def _mean_power(dimension: int, order: int) -> Floats:
    """Returns the mean of (density / size) ** order over a Gaussian cluster of each variance."""
    mean: Floats = ((1 + VARIANCES) ** (order - 1) * (1 + (order + 1) * VARIANCES)) ** (-dimension / 2)
    return mean


@functools.cache
def _spikes(dimension: int) -> Floats:
    """Returns what a cluster of weight 1 adds to its highest nodes, by its variance and its offset in the lattice."""
    gaps = SPACING * ((np.arange(OFFSETS)[:, None] + 0.5) / (2 * OFFSETS) - np.arange(-2, 3))
    widths = 1 + 2 * VARIANCES[:, None, None]
    line = np.sqrt(SPACING * math.sqrt(2 / math.pi) / widths) * np.exp(-(gaps**2) / widths)
    spikes = line
    for _ in range(1, dimension):
        spikes = np.einsum("spn,sqm->spqnm", spikes, line).reshape(len(VARIANCES), OFFSETS * spikes.shape[1], -1)
    return np.sort(spikes, axis=-1)[..., -NODES:]
