"""How much the clusters that a sample missed can add to a moment, given the AMS counters.

The counters are also a CountSketch of the lattice: a cluster puts a spike into every row. So clusters are plausible
only if the sample may show too few of their points, their spikes may stay under each row's largest counter, and M1 has
room for them.
"""

import functools
import math

import numpy as np

from gk_beam.kernels.arrays import Floats
from gk_beam.sketches.grid.ams import SPACING
from gk_beam.sketches.sampling.weighted_sample import hidden_cluster

SPREADS = np.array([0.0, 0.1, 0.25, 0.5, 1.0, 2.0])  # variances of a cluster, in squared sigmas; wider ones add less
SIZES = np.geomspace(1 / 100, 1, 96)  # of the largest cluster that the sample alone allows: steps of 5%
PLACES = 4  # an axis, between a node and the midpoint to the next
NODES = 8  # the highest of a cluster's; leaving out the others only makes it more plausible


def most_added(counters: Floats, dimension: int, spare_m1: float, delta: float, order: int, threshold: float) -> float:
    """In units of threshold ** (order + 1), for a sample that keeps a light point with chance weight / threshold."""
    from scipy import special  # slow to import, and most runs never get here

    sizes = SIZES * hidden_cluster(order, delta)
    spikes = threshold * sizes[:, None, None, None] * _spikes(dimension)
    quiet = np.ones(spikes.shape[:-1])
    for row in np.sort(np.abs(counters), axis=1):
        # What else lands on a node's counter is like any counter of the row, with a random sign.
        room = row[-1] - spikes
        quiet *= (0.5 + np.sign(room) * np.searchsorted(row, np.abs(room), "right") / (2 * len(row))).prod(axis=-1)
    chances = np.clip(special.pdtr(order, sizes)[:, None] * quiet.mean(axis=-1), 1e-300, 1 - 1e-12)
    fitting = spare_m1 / threshold**2 / (sizes[:, None] ** 2 * _mean_power(dimension, 1))
    clusters = np.floor(np.minimum(math.log(delta / 2) / np.log(chances), fitting))
    # Each size stands for those up to the next, and the least for any number of smaller clusters.
    beyond = (sizes * SIZES[1] / SIZES[0])[:, None] ** (order + 1) * _mean_power(dimension, order)
    return float(max((clusters * beyond).max(), beyond[0, 0]))


def _mean_power(dimension: int, order: int) -> Floats:
    """The mean of (density / size) ** order over a Gaussian cluster of each spread."""
    mean: Floats = ((1 + SPREADS) ** (order - 1) * (1 + (order + 1) * SPREADS)) ** (-dimension / 2)
    return mean


@functools.cache
def _spikes(dimension: int) -> Floats:
    """What a cluster of weight 1 puts on its highest nodes, by spread and by its place in the lattice."""
    gaps = SPACING * ((np.arange(PLACES)[:, None] + 0.5) / (2 * PLACES) - np.arange(-2, 3))
    widths = 1 + 2 * SPREADS[:, None, None]
    line = np.sqrt(SPACING * math.sqrt(2 / math.pi) / widths) * np.exp(-(gaps**2) / widths)
    spikes = line
    for _ in range(1, dimension):
        spikes = np.einsum("spn,sqm->spqnm", spikes, line).reshape(len(SPREADS), PLACES * spikes.shape[1], -1)
    return np.sort(spikes, axis=-1)[..., -NODES:]
