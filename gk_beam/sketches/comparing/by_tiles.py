"""Compares two sets whose cells do not fit. Both sample the same tiles, so the tiles that did not change cancel."""

import math

import numpy as np

from gk_beam.kernels import threads
from gk_beam.kernels.arrays import Floats
from gk_beam.sketches import distinct
from gk_beam.sketches.comparing import by_cells, by_counters, results
from gk_beam.sketches.comparing.operand import Operand
from gk_beam.sketches.comparing.results import COUNT_SIGNS, PairStatistics
from gk_beam.sketches.estimate import Estimate, narrower, with_margin
from gk_beam.sketches.grid.box_counts import LEVELS
from gk_beam.sketches.grid.cell_densities import CellDensity
from gk_beam.sketches.grid.tile_estimate import LEAST_RESIDUAL, PRIOR_DEVIATIONS, PRIOR_MEANS, TileEstimator
from gk_beam.sketches.grid.tiles import TileSample
from gk_beam.sketches.sampling import regression

UNDETECTED_REGISTERS = 2.0  # so many registers' worth of boxes may differ without changing a register


def compare(a: Operand, b: Operand) -> tuple[list[Estimate], PairStatistics]:
    """Returns the counts from the tiles, and the pair statistics from the counters.

    If every tile was kept, the coarse cells give pair statistics too, and the narrower of each is taken.
    """
    pair_stats = by_counters.pair_statistics(a, b)
    samples = [_common_tiles(a, b, *operands) for operands in ([a], [b])]
    if samples[0].threshold == 1:
        use_float64 = by_cells.needs_float64(*(sample.cells.weights for sample in samples))
        first, second = (CellDensity(sample.cells, use_float64=use_float64) for sample in samples)
        counts, from_cells = by_cells.compare(first, second, "tiles")
        pairs, similarity, squared_mmd = map(narrower, pair_stats[:3], from_cells[:3])
        return counts, PairStatistics(pairs, similarity, squared_mmd, pair_stats.union_m1)
    samples.append(_common_tiles(a, b))
    samples[2].merge(samples[0])
    samples[2].merge(samples[1])
    return _TileDifferences(samples, a).counts(), pair_stats


def _common_tiles(a: Operand, b: Operand, *operands: Operand) -> TileSample:
    """Returns the tiles of `operands` together, at the threshold and register count that both a and b can give."""
    stored = [operand.tiles for operand in (a, b) if operand.tiles]
    sample = TileSample(a.settings, a.accumulator.dimension, 1 << 62, min(tiles.boxes.registers for tiles in stored))
    sample.threshold = min(tiles.threshold for tiles in stored)
    for operand in operands:
        if operand.tiles:
            sample.merge(operand.tiles)
        else:
            sample.add(operand.fine_cells.rows)
    return sample


class _TileDifferences:
    """Predicts each count from its boxes, as the union's diversity is, and corrects that by the sampled tiles.

    The samples, and the rows of each array, are those of a, of b and of their union.
    """

    def __init__(self, samples: list[TileSample], a: Operand) -> None:
        self._settings, self._probability = a.settings, samples[2].threshold
        self._registers, self._deviations = samples[2].boxes.registers, PRIOR_DEVIATIONS[a.accumulator.dimension]
        self._totals, self._noise = (np.array(part) for part in zip(*(s.boxes.totals() for s in samples), strict=True))
        estimators = (TileEstimator(sample, a.settings) for sample in samples[:2])  # built on the other thread
        await_parts = threads.run_in_background(lambda: [estimator.contributions_if_any() for estimator in estimators])
        self._union = TileEstimator(samples[2], a.settings)
        union = self._union.contributions_if_any()
        tiles = len(union.tiles) if union else 0
        self._values, self._boxes = np.zeros((3, tiles)), np.zeros((3, tiles, LEVELS))
        for row, part in enumerate([*await_parts(), union]):
            if part and union:
                columns = distinct.find_rows(part.tiles.astype(np.float64), union.tiles.astype(np.float64))
                self._values[row, columns], self._boxes[row, columns] = part.values, part.boxes
        self._slopes = self._union.total.slopes if tiles else PRIOR_MEANS

    def counts(self) -> list[Estimate]:
        """Returns the four counts. If no tile shows an overlap, the boxes' noise is not reported as one."""
        union = self._union.diversity()
        estimates = [self._estimate_count(signs) for signs in COUNT_SIGNS]
        scale = union.value / estimates[0].value  # which is 1, unless the union was beyond what its boxes allow
        counts = [union, *(with_margin(x.value * scale, x.upper - x.value, "tiles") for x in estimates[1:])]
        if np.any(np.tensordot(COUNT_SIGNS[1], self._boxes, 1)) or not counts[1].lower <= 0:
            return counts
        return results.replace_shared(counts, float(COUNT_SIGNS[1] @ self._values.sum(axis=1)))

    def _estimate_count(self, signs: Floats) -> Estimate:
        """Estimates the count that is this signed sum of the three diversity indices.

        The variance allows for three things that the sampled tiles may not show. The boxes that the sample does not
        account for may be unlike those that it has, unless it has many. Or they may be like those, which can add far
        less than is predicted, as when a point only crosses into a new box. And as many boxes as each set lacks of the
        other's may be such crossings, though the sample shows none.
        """
        values, boxes, totals = signs @ self._values, np.tensordot(signs, self._boxes, 1), signs @ self._totals
        gap = totals - boxes.sum(axis=0) / self._probability
        value = float((values.sum() / self._probability if len(values) else 0.0) + gap @ self._slopes)
        known = float(self._slopes**2 @ self._box_variances(signs))
        if not len(values):
            return with_margin(value, self._settings.z * math.sqrt(known + self._prior_variance(totals)), "tiles")
        scale = math.sqrt(1 - self._probability) / self._probability
        residuals = scale * (values - boxes @ self._slopes)
        variance, freedom = regression.estimate_variance(residuals**2, len(values) + regression.PRIOR_UNITS)
        known += self._prior_variance(gap) / (1 + self._effective_tiles(signs))
        if predicted := float(boxes.sum(axis=0) @ self._slopes):
            unlike = min(abs(1 - float(values.sum()) / predicted), 1.0)
            known += (unlike * float(gap @ self._slopes) / self._settings.z) ** 2
        crossed = float(self._slopes @ (self._totals[2] - self._totals[:2].max(axis=0)))
        known += (crossed / (1 + min(map(self._effective_tiles, COUNT_SIGNS[2:]))) / self._settings.z) ** 2
        differing = float(np.abs(self._slopes) @ np.abs(2 * self._totals[2] - self._totals[0] - self._totals[1]))
        known += (LEAST_RESIDUAL * min(scale * math.sqrt(np.mean(self._values[2] ** 2)), differing)) ** 2
        margin = regression.RegressionTotal(value, variance, freedom, known, self._slopes).margin(self._settings.delta)
        systematic = 2 * self._union.contributions.systematic * float(np.abs(values).sum()) / self._probability
        return with_margin(value, math.hypot(margin, systematic), "tiles")

    def _effective_tiles(self, signs: Floats) -> float:
        """Returns the effective number of sampled tiles that have boxes of this count."""
        sizes = np.abs(signs @ self._boxes[:, :, 0])
        return float(sizes.sum() ** 2 / (sizes @ sizes)) if sizes.any() else 0.0

    def _prior_variance(self, boxes: Floats) -> float:
        """Returns the variance of the diversity of so many boxes, if only the prior is known of them."""
        return float(np.sum((regression.UNSAMPLED_DEVIATIONS * boxes * self._deviations) ** 2)) / 4

    def _box_variances(self, signs: Floats) -> Floats:
        """Returns the variances of a signed sum of the box counts.

        Two HyperLogLogs with one hash err alike as far as their sets overlap, which is measured by the Jaccard index.
        """
        a, b, union = self._totals
        common = np.clip(a + b - union, 0, np.minimum(a, b))
        overlaps = np.array([[union, common, a], [common, union, b], [a, b, union]]) / union
        variances = np.einsum("i,il,ijl,j,jl->l", signs, self._noise, overlaps, signs, self._noise)
        total: Floats = np.maximum(variances, 0) + UNDETECTED_REGISTERS * (union / self._registers) ** 2
        return total
