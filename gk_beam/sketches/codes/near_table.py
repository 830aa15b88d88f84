"""The table that turns the Hamming distance between two codes into an estimate of their near kernel."""

import functools
import math

import numpy as np

from gk_beam.kernels.arrays import Floats
from gk_beam.kernels.pairs.split_sums import far_part
from gk_beam.sketches.codes.encoding import PHASE_VARIANCE, PHASES

BINS = 84  # codes that differ in so many bits count for nothing; those of unrelated points differ in 128 ± 8
_DISTANCES = np.linspace(0.02, 7.0, 175)  # in sigmas, at which the table is fitted
_LEAST_KERNEL = 1e-7  # errors are relative to the Gaussian kernel, down to this
_VARIANCE_PENALTY = 1e-3  # against the squared bias: enough to keep the table smooth


@functools.lru_cache(maxsize=16)
def near_table(dimension: int) -> Floats:
    """Returns an entry for each Hamming distance under BINS, whose mean is close to the near kernel at any distance.

    No entry is negative, and the first is exactly 1. The fit uses the distribution of the Hamming distance for
    independent Gaussian directions, which is known exactly. That is the distribution for the real, orthogonal
    directions at a distance that is scaled by a chi variable, so the near kernel is averaged over that variable.
    """
    from scipy import optimize, special  # slow to import, and most runs never get here

    freedom = max(dimension, PHASES)
    scales2 = special.chdtri(freedom, (np.arange(512) + 0.5) / 512) / freedom
    kernels = np.exp(-0.5 * _DISTANCES[:, None] ** 2 * scales2)
    units = kernels.mean(axis=1) + _LEAST_KERNEL
    chances = _distance_distribution(_DISTANCES)[:, :BINS]
    wanted = ((kernels - far_part(kernels)).mean(axis=1) - chances[:, 0]) / units
    penalties = np.sqrt(_VARIANCE_PENALTY * (units**-2 @ chances[:, 1:]))
    system = np.vstack([chances[:, 1:] / units[:, None] / penalties, np.eye(BINS - 1)])
    solution, _ = optimize.nnls(system, np.r_[wanted, np.zeros(BINS - 1)], maxiter=100 * BINS)
    return np.append(1.0, solution / penalties)


@functools.lru_cache(maxsize=16)
def near_deviations(dimension: int) -> Floats:
    """Returns the standard deviation of `near_table`'s entry, for a pair at each mean Hamming distance under BINS."""
    table, chances = near_table(dimension), _distance_distribution(_DISTANCES)
    variances = chances[:, :BINS] @ table**2 - (chances[:, :BINS] @ table) ** 2
    deviations: Floats = np.interp(np.arange(BINS), chances @ np.arange(chances.shape[1]), np.sqrt(variances))
    return deviations


def _distance_distribution(distances: Floats) -> Floats:
    """Returns out[i, h]: the chance of Hamming distance h, for points distances[i] sigmas apart.

    Each of a phase's two bits is a square wave in the phase, and their exclusive or is one of twice the frequency.
    """
    odd = np.arange(1, 2000, 2)[:, None]

    def chance_of_flip(variances: Floats) -> Floats:
        chances: Floats = 0.5 - 4 / math.pi**2 * (np.exp(-0.5 * odd**2 * variances) / odd**2).sum(axis=0)
        return chances

    variances = PHASE_VARIANCE * distances**2
    one_bit = chance_of_flip(4 * variances)
    two_bits = np.maximum(chance_of_flip(variances) - one_bit / 2, 0)
    out = np.zeros((len(distances), 2 * PHASES + 1))
    out[:, 0] = 1
    for _ in range(PHASES):
        steps = zip((1 - one_bit - two_bits, one_bit, two_bits), range(3), strict=True)
        out = sum((chance[:, None] * np.roll(out, bits, axis=1) for chance, bits in steps), np.zeros(out.shape))
    return out
