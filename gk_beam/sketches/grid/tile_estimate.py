"""The diversity index from a sample of tiles, by regression on the boxes that each tile occupies."""

import math

import numpy as np

from gk_beam.sketches.compiled.arrays import Floats, Ints
from gk_beam.sketches.estimate import Estimate, clipped
from gk_beam.sketches.grid import blob_sums
from gk_beam.sketches.grid.blob_sums import Densities, Field
from gk_beam.sketches.grid.box_counts import LEVELS
from gk_beam.sketches.grid.cells import Blobs
from gk_beam.sketches.grid.tiles import HALO, TILE_BITS, TileSample
from gk_beam.sketches.sampling import regression
from gk_beam.sketches.settings import Settings

# A lone point has diversity 1 and one box of each size. Lines, surfaces and volumes have about one unit of diversity
# for each box of sqrt(2 pi) sigmas, which lies between the second size and the third.
PRIOR_MEANS = np.array([0.0, 0.5, 0.4])
PRIOR_DEVIATIONS = {1: (0.2, 0.3, 0.4), 2: (0.1, 0.25, 0.4), 3: (0.05, 0.15, 0.4)}  # by dimension
LEAST_RESIDUAL = 0.1  # about that of a tile on the data's edge, which a sample may well have missed
# The most diversity that any points can have in a segment of 1, 2 and 4 sigmas; a box has this to the power d.
SEGMENT_DIVERSITY = np.array([1.245, 1.762, 2.56])
COARSE_ERROR = 1e-3  # of cells of a whole sigma, on real data
LONE_PAIR_ERROR = 0.5  # times a cell's squared variance: two points in a cell of their own are far from Gaussian
MAX_CORRECTION = 1.0  # in the log of a cell's share; the log-normal model means nothing beyond it


def diversity(sample: TileSample, settings: Settings) -> Estimate:
    counts, deviations = sample.boxes.totals()
    d = sample.cells.dimension
    most = float(np.min((counts + 2 * settings.z * deviations) * SEGMENT_DIVERSITY**d))
    core = sample.sampled()
    if not len(core):  # one tile is more than the budget holds: only the boxes are known
        return clipped(Estimate(float(PRIOR_MEANS @ counts), 1.0, most, "tiles"), 1.0, most)
    blobs = sample.cells.blobs()
    field = Field(blobs, sample.cells.grid)
    if sample.threshold == 1:
        densities = field.at_cells()
        value = float(_shares(blobs.weights, densities).sum())
        # With every cell at hand, a few may make the whole answer, and their errors do not average out.
        chance = math.sqrt(np.sum((_shares(blobs.weights, densities) * np.minimum(densities.errors, 1)) ** 2))
        margin = _cell_error(blobs, core, densities) + chance
    else:
        value, margin = _regress(sample, blobs, field, core, settings.delta)
    lower = value - margin
    return clipped(Estimate(value, lower, value + margin, "tiles"), 1.0, max(most, 1.0))


def _regress(sample: TileSample, blobs: Blobs, field: Field, core: Ints, delta: float) -> tuple[float, float]:
    keys = blobs.keys[core]
    d = keys.shape[1]
    within = sum(((keys[:, axis] >> bit) & 1) << (bit * d + axis) for bit in range(TILE_BITS) for axis in range(d))
    order = np.lexsort((within, *(keys >> TILE_BITS).T))  # so that every box of every size is one run
    core, keys = core[order], keys[order]
    new_box = [np.append(True, np.diff(keys >> bits, axis=0).any(axis=1)) for bits in range(TILE_BITS + 1)]
    tile_starts, half_starts = np.flatnonzero(new_box[TILE_BITS]), np.flatnonzero(new_box[TILE_BITS - 1])

    def seen_from(bits: int) -> Densities:
        corners = keys[half_starts] >> bits << bits
        windows = np.hstack([corners - HALO, corners + (1 << bits) - 1 + HALO])
        return field.through_windows(core, np.append(half_starts, len(core)), windows)

    # A tile cannot see a heavy cell beyond its halo. That bias is in proportion to the tile's surface, so tiles of half
    # the side, with the same halo, have twice as much: their difference measures it.
    densities = seen_from(TILE_BITS)
    shares = np.add.reduceat(_shares(blobs.weights[core], densities), tile_starts)
    bias = np.add.reduceat(_shares(blobs.weights[core], seen_from(TILE_BITS - 1)), tile_starts) - shares
    boxes = np.stack([np.add.reduceat(new_box[bits].astype(np.float64), tile_starts) for bits in range(LEVELS)], axis=1)
    prior = regression.Prior(PRIOR_MEANS, np.array(PRIOR_DEVIATIONS[d]), LEAST_RESIDUAL)
    total = regression.total(
        shares - bias, boxes, np.full(len(shares), sample.threshold), *sample.boxes.totals(), prior
    )
    # The regression sees the correction's noise only in so far as tiles were left out.
    total = total._replace(known_variance=total.known_variance + float(bias @ bias) / sample.threshold)
    systematic = (_cell_error(blobs, core, densities) + float(bias.sum()) / 2) / float(shares.sum())
    return total.value, math.hypot(total.margin(delta), systematic * total.value)


def _shares(weights: Floats, densities: Densities) -> Floats:
    """Each cell's sum of 1 / D."""
    shares: Floats = weights / densities.values * np.exp(np.minimum(densities.variances, MAX_CORRECTION))
    return shares


def _cell_error(blobs: Blobs, core: Ints, densities: Densities) -> float:
    weights = blobs.weights[core]
    alone = weights / densities.values
    return float(
        _shares(weights, densities) @ (COARSE_ERROR + LONE_PAIR_ERROR * blob_sums.traces(blobs)[core] ** 2 * alone)
    )
