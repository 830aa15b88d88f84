"""Estimates from a sample of tiles: the diversity index, by regression on the boxes that each occupies, and M2.

The regression's prior follows from two cases. An isolated point has diversity 1 and one box of each size. Lines,
surfaces and volumes have about one unit of diversity for each box of sqrt(2 pi) sigmas, which lies between the second
size and the third.
"""

import functools
import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from gk_beam.kernels.arrays import Floats, Ints
from gk_beam.kernels.pairs.tree import LEAF_SIZE
from gk_beam.sketches.estimate import Estimate, clip, with_margin
from gk_beam.sketches.grid.box_counts import LEVELS
from gk_beam.sketches.grid.cell_densities import MAX_CORRECTION, CellDensity, QueryDensities
from gk_beam.sketches.grid.tiles import HALO, TILE_BITS, TileSample
from gk_beam.sketches.sampling.regression import CoefficientPrior, RegressionTotal, estimate_total
from gk_beam.sketches.settings import Settings

PRIOR_MEANS = np.array([0.0, 0.5, 0.4])  # the diversity that a box of each size adds
PRIOR_DEVIATIONS = {1: (0.2, 0.3, 0.4), 2: (0.1, 0.25, 0.4), 3: (0.05, 0.15, 0.4)}  # by dimension
LEAST_RESIDUAL = 0.1  # about that of a tile on the data's edge, which a sample may well have missed
SEGMENT_DIVERSITY = np.array([1.245, 1.762, 2.56])  # the most in 1, 2 and 4 sigmas; a box has its d-th power
COARSE_ERROR = 1e-3  # of coarse cells, on real data
ISOLATED_PAIR_ERROR = 0.5  # times a cell's squared variance: two points in a cell of their own are far from Gaussian
MIN_M2_TILES = 30  # fewer do not show how uneven the tiles are
MAX_M1_GAP, GAP_WEIGHT = 0.1, 3.0  # hot spots with some fraction of M1 have about so many times more of M2
COARSE_M2_ERROR = 5e-3  # from coarse cells, and from what lies beyond the halo


class TileContributions(NamedTuple):
    """Each sampled tile's contribution to the diversity index."""

    tiles: Ints  # their keys
    values: Floats  # less the bias
    bias: Floats
    boxes: Floats  # how many of each size the tile occupies
    systematic: float  # the relative error that all may have in common


class TileEstimator:
    """Computes the densities of the core cells, which are those in a sampled tile, and estimates totals from them."""

    def __init__(self, sample: TileSample, settings: Settings) -> None:
        self._sample, self._settings = sample, settings
        self._core = core = sample.core_rows()
        self.is_empty = not len(core)  # whether no tile was sampled
        if self.is_empty:
            return
        self._cell_density = CellDensity(sample.cells)
        if sample.threshold == 1:
            self._weights, self._densities = sample.cells.weights, self._cell_density.at_cells()
            return
        keys = sample.cells.keys.take(core, axis=0)
        order = _nested_order(keys)
        self._core, self._keys = core[order], keys.take(order, axis=0)
        self._weights = sample.cells.weights[self._core]
        changed = functools.reduce(np.bitwise_or, (axis[1:] ^ axis[:-1] for axis in self._keys.T))
        self._new_box = [np.append(True, changed >> bits != 0) for bits in range(TILE_BITS + 1)]
        self._starts = np.flatnonzero(self._new_box[TILE_BITS])
        self._densities = self._densities_with_halo(TILE_BITS)

    def _densities_with_halo(self, bits: int) -> QueryDensities:
        """Returns each core cell's density from its own box, of 2 ** bits cells a side, and that box's halo alone."""
        sparse = len(self._core) < LEAF_SIZE * len(self._starts)  # then a tile is too small to split among queries
        starts = np.flatnonzero(self._new_box[bits if sparse else TILE_BITS - 1])
        corners = self._keys[starts] >> bits << bits
        windows = np.hstack([corners - HALO, corners + (1 << bits) - 1 + HALO])
        return self._cell_density.at_cells_in_windows(self._core, np.append(starts, len(self._core)), windows)

    def _sum_by_tile(self, values: Any) -> Floats:
        return np.add.reduceat(values, self._starts, dtype=np.float64)

    def diversity(self) -> Estimate:
        """Estimates the diversity index, within the bounds that the box counts imply.

        If every tile was kept, a few cells may make up the answer, so their errors are not assumed to average out.
        """
        counts, deviations = self._sample.boxes.totals()
        d = self._sample.cells.dimension
        most = float(np.min((counts + 2 * self._settings.z * deviations) * SEGMENT_DIVERSITY**d))
        if self.is_empty:  # one tile is more than the budget holds: only the boxes are known
            return clip(Estimate(float(PRIOR_MEANS @ counts), 1.0, most, "tiles"), 1.0, most)
        if self._sample.threshold == 1:
            values = self._densities.contributions(self._weights)
            random_error = math.sqrt(np.sum((values * np.minimum(self._densities.errors, 1)) ** 2))
            value, margin = float(values.sum()), self._cell_error(values) + random_error
        else:
            value = self.total.value
            margin = math.hypot(self.total.margin(self._settings.delta), self.contributions.systematic * value)
        return clip(with_margin(value, margin, "tiles"), 1.0, max(most, 1.0))

    def _cell_error(self, values: Floats) -> float:
        """Returns the error in the sum of these cells' contributions that comes from their being coarse."""
        isolated = self._sample.cells.variances(self._core) ** 2 * self._weights / self._densities.values
        return float(values @ (COARSE_ERROR + ISOLATED_PAIR_ERROR * isolated))

    @functools.cached_property
    def contributions(self) -> TileContributions:
        """The sampled tiles' contributions. It is defined only where some tiles are sampled, but not all.

        A tile's densities leave out any heavy cell beyond its halo. That bias is in proportion to the tile's surface,
        so tiles of half the side, with the same halo, have twice as much: the difference of the two measures it.
        """
        by_cell = self._densities.contributions(self._weights)
        values = self._sum_by_tile(by_cell)
        bias = self._sum_by_tile(self._densities_with_halo(TILE_BITS - 1).contributions(self._weights)) - values
        boxes = np.stack([self._sum_by_tile(self._new_box[bits]) for bits in range(LEVELS)], axis=1)
        systematic = (self._cell_error(by_cell) + float(bias.sum()) / 2) / float(values.sum())
        return TileContributions(self._keys[self._starts] >> TILE_BITS, values - bias, bias, boxes, systematic)

    def contributions_if_any(self) -> TileContributions | None:
        """Computes `contributions`, or returns None if no tile was sampled."""
        return None if self.is_empty else self.contributions

    @functools.cached_property
    def total(self) -> RegressionTotal:
        """The regression estimate of the contributions' sum over every tile.

        The noise of the bias correction is added here, since the regression sees it only as far as tiles were left out.
        """
        tiles, probability = self.contributions, self._sample.threshold
        prior = CoefficientPrior(PRIOR_MEANS, np.array(PRIOR_DEVIATIONS[self._keys.shape[1]]), LEAST_RESIDUAL)
        probabilities = np.full(len(tiles.values), probability)
        total = estimate_total(tiles.values, tiles.boxes, probabilities, *self._sample.boxes.totals(), prior)
        return total._replace(known_variance=total.known_variance + float(tiles.bias @ tiles.bias) / probability)

    def refine_m2(self, m2: Estimate, m1: Estimate, n: float) -> Estimate:
        """Moves the reservoir's M2, within its interval, towards the tiles' own estimate.

        Tiles are far better on even data and far worse where a few hot spots matter. Those show as M1 that the tiles
        cannot account for, and the weight of the tiles' estimate falls as that gap grows.
        """
        if self.is_empty or self._sample.threshold == 1 or len(self._starts) < MIN_M2_TILES:
            return m2
        unit = m1.value / n  # the mean density: keeps the powers in range
        fractions, densities = self._weights / n, self._densities.values / unit
        predictors = np.stack([self._sum_by_tile(fractions), self._sum_by_tile(fractions * densities)], axis=1)
        probabilities = np.full(len(predictors), self._sample.threshold)
        with np.errstate(all="ignore"):
            gap = abs(1 - estimate_total(predictors[:, 1], predictors[:, :1], probabilities, np.ones(1)).value)
        if not gap < MAX_M1_GAP:
            return m2
        correction = np.exp(np.minimum(self._densities.variances, MAX_CORRECTION))
        terms = self._sum_by_tile(fractions * densities**2 * correction)
        deviations = np.array([0, m1.relative_error / self._settings.z])
        total = estimate_total(terms, predictors, probabilities, np.ones(2), deviations)
        value = total.value * m1.value * unit
        if not m2.lower < value < m2.upper < math.inf:
            return m2
        uncertainty = math.hypot(total.margin(self._settings.delta) / total.value, GAP_WEIGHT * gap, COARSE_M2_ERROR)
        tile_weight = 1 - 1 / (1 + ((m2.value - m2.lower) / value / uncertainty) ** 2)
        return replace(m2, value=m2.value + tile_weight * (value - m2.value))


def _nested_order(keys: Ints) -> Ints:
    """Returns an order of the cells in which every box of every size up to a tile is one run."""
    d = keys.shape[1]
    within = sum(((keys[:, axis] >> bit) & 1) << (bit * d + axis) for bit in range(TILE_BITS) for axis in range(d))
    tiles = [axis - axis.min() for axis in keys.T >> TILE_BITS]
    spans = [int(axis.max()) + 1 for axis in tiles]
    if math.prod(spans) << (TILE_BITS * d) >= 2**62:
        return np.lexsort((within, *tiles))
    return np.argsort((np.ravel_multi_index(tiles[::-1], spans[::-1]) << (TILE_BITS * d)) + within)  # much faster
