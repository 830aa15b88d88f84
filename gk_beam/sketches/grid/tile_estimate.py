"""Totals from a sample of tiles: the diversity index, by regression on the boxes that each occupies, and M2."""

import functools
import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from gk_beam.kernels.arrays import Floats, Ints
from gk_beam.kernels.pairs.tree import LEAF_SIZE
from gk_beam.sketches.estimate import Estimate, around, clipped
from gk_beam.sketches.grid.blob_sums import MAX_CORRECTION, Densities, Field
from gk_beam.sketches.grid.box_counts import LEVELS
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
TELLING_TILES = 30  # fewer do not show how uneven the tiles are
MOST_M1_GAP, GAP_WEIGHT = 0.1, 3.0  # hot spots that hold some share of M1 hold about this many times more of M2
COARSE_M2_ERROR = 5e-3  # from cells of a whole sigma, and from what lies beyond the halo


class Shares(NamedTuple):
    """Each sampled tile's part in the diversity index."""

    tiles: Ints  # their keys
    values: Floats  # less the bias
    bias: Floats
    boxes: Floats  # how many of each size the tile occupies
    systematic: float  # the relative error that all may share


class SeenTiles:
    """The densities of the cells in the sampled tiles."""

    def __init__(self, sample: TileSample, settings: Settings) -> None:
        self._sample, self._settings = sample, settings
        self._core = core = sample.sampled()
        if not len(core):
            return
        self._field = Field(sample.cells)
        if sample.threshold == 1:
            self._weights, self._densities = sample.cells.weights, self._field.at_cells()
            return
        keys = sample.cells.keys.take(core, axis=0)
        order = _nested_order(keys)
        self._core, self._keys = core[order], keys.take(order, axis=0)
        self._weights = sample.cells.weights[self._core]
        changed = functools.reduce(np.bitwise_or, (axis[1:] ^ axis[:-1] for axis in self._keys.T))
        self._new_box = [np.append(True, changed >> bits != 0) for bits in range(TILE_BITS + 1)]
        self._starts = np.flatnonzero(self._new_box[TILE_BITS])
        self._densities = self._seen_from(TILE_BITS)

    def _seen_from(self, bits: int) -> Densities:
        """With a halo round each box of 2 ** bits cells a side."""
        starts = np.flatnonzero(self._new_box[bits if self._sparse else TILE_BITS - 1])
        corners = self._keys[starts] >> bits << bits
        windows = np.hstack([corners - HALO, corners + (1 << bits) - 1 + HALO])
        return self._field.through_windows(self._core, np.append(starts, len(self._core)), windows)

    @property
    def _sparse(self) -> bool:
        return len(self._core) < LEAF_SIZE * len(self._starts)

    def _by_tile(self, values: Any) -> Floats:
        return np.add.reduceat(values, self._starts, dtype=np.float64)

    @property
    def is_empty(self) -> bool:
        return not len(self._core)

    def diversity(self) -> Estimate:
        counts, deviations = self._sample.boxes.totals()
        d = self._sample.cells.dimension
        most = float(np.min((counts + 2 * self._settings.z * deviations) * SEGMENT_DIVERSITY**d))
        if self.is_empty:  # one tile is more than the budget holds: only the boxes are known
            return clipped(Estimate(float(PRIOR_MEANS @ counts), 1.0, most, "tiles"), 1.0, most)
        if self._sample.threshold == 1:
            # With every cell at hand, a few may make the whole answer, and their errors do not average out.
            shares = self._densities.shares(self._weights)
            chance = math.sqrt(np.sum((shares * np.minimum(self._densities.errors, 1)) ** 2))
            value, margin = float(shares.sum()), self._cell_error(shares) + chance
        else:
            value = self.total.value
            margin = math.hypot(self.total.margin(self._settings.delta), self.shares.systematic * value)
        return clipped(around(value, margin, "tiles"), 1.0, max(most, 1.0))

    def _cell_error(self, shares: Floats) -> float:
        lone = self._sample.cells.variances(self._core) ** 2 * self._weights / self._densities.values
        return float(shares @ (COARSE_ERROR + LONE_PAIR_ERROR * lone))

    @functools.cached_property
    def shares(self) -> Shares:
        """Where some tiles are sampled, but not all."""
        by_cell = self._densities.shares(self._weights)
        shares = self._by_tile(by_cell)
        # A tile cannot see a heavy cell beyond its halo. That bias is in proportion to the tile's surface, so tiles of
        # half the side, with the same halo, have twice as much: their difference measures it.
        bias = self._by_tile(self._seen_from(TILE_BITS - 1).shares(self._weights)) - shares
        boxes = np.stack([self._by_tile(self._new_box[bits]) for bits in range(LEVELS)], axis=1)
        systematic = (self._cell_error(by_cell) + float(bias.sum()) / 2) / float(shares.sum())
        return Shares(self._keys[self._starts] >> TILE_BITS, shares - bias, bias, boxes, systematic)

    @functools.cached_property
    def total(self) -> regression.Total:
        """Of those shares, over every tile."""
        shares, chance = self.shares, self._sample.threshold
        prior = regression.Prior(PRIOR_MEANS, np.array(PRIOR_DEVIATIONS[self._keys.shape[1]]), LEAST_RESIDUAL)
        chances = np.full(len(shares.values), chance)
        total = regression.total(shares.values, shares.boxes, chances, *self._sample.boxes.totals(), prior)
        # The regression sees the correction's noise only in so far as tiles were left out.
        return total._replace(known_variance=total.known_variance + float(shares.bias @ shares.bias) / chance)

    def sharpened(self, m2: Estimate, m1: Estimate, n: float) -> Estimate:
        """Moves the reservoir's M2, within its interval, towards the tiles' own.

        Tiles are far better on even data and far worse where a few hot spots matter. Those show as M1 that the tiles
        cannot account for, and their say falls with it.
        """
        if self.is_empty or self._sample.threshold == 1 or len(self._starts) < TELLING_TILES:
            return m2
        unit = m1.value / n  # the mean density: keeps the powers in range
        shares, densities = self._weights / n, self._densities.values / unit
        known = np.stack([self._by_tile(shares), self._by_tile(shares * densities)], axis=1)
        chances = np.full(len(known), self._sample.threshold)
        with np.errstate(all="ignore"):
            gap = abs(1 - regression.total(known[:, 1], known[:, :1], chances, np.ones(1)).value)
        if not gap < MOST_M1_GAP:
            return m2
        terms = self._by_tile(shares * densities**2 * np.exp(np.minimum(self._densities.variances, MAX_CORRECTION)))
        total = regression.total(terms, known, chances, np.ones(2), np.array([0, m1.relative_error / self._settings.z]))
        value = total.value * m1.value * unit
        if not m2.lower < value < m2.upper < math.inf:
            return m2
        doubt = math.hypot(total.margin(self._settings.delta) / total.value, GAP_WEIGHT * gap, COARSE_M2_ERROR)
        say = 1 - 1 / (1 + ((m2.value - m2.lower) / value / doubt) ** 2)
        return replace(m2, value=m2.value + say * (value - m2.value))


def _nested_order(keys: Ints) -> Ints:
    """Sorts cells so that every box of every size up to a tile is one run."""
    d = keys.shape[1]
    within = sum(((keys[:, axis] >> bit) & 1) << (bit * d + axis) for bit in range(TILE_BITS) for axis in range(d))
    tiles = [axis - axis.min() for axis in keys.T >> TILE_BITS]
    spans = [int(axis.max()) + 1 for axis in tiles]
    if math.prod(spans) << (TILE_BITS * d) >= 2**62:
        return np.lexsort((within, *tiles))
    return np.argsort((np.ravel_multi_index(tiles[::-1], spans[::-1]) << (TILE_BITS * d)) + within)  # much faster
