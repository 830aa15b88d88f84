"""The counts, where the cells do not fit. Both sets sample the same tiles, so those that did not change cancel."""

import math

import numpy as np

from gk_beam.kernels import threads
from gk_beam.kernels.arrays import Floats
from gk_beam.sketches import distinct
from gk_beam.sketches.comparing import by_cells, by_counters, findings
from gk_beam.sketches.comparing.findings import COUNTS, Likeness
from gk_beam.sketches.comparing.operand import Operand
from gk_beam.sketches.estimate import Estimate, around
from gk_beam.sketches.grid.blob_sums import Field
from gk_beam.sketches.grid.box_counts import LEVELS
from gk_beam.sketches.grid.tile_estimate import LEAST_RESIDUAL, PRIOR_DEVIATIONS, PRIOR_MEANS, SeenTiles
from gk_beam.sketches.grid.tiles import TileSample
from gk_beam.sketches.sampling import regression
from gk_beam.sketches.sampling.regression import FOREIGN_DEVIATIONS, PRIOR_UNITS

UNSEEN_REGISTERS = 2.0  # so many registers' worth of boxes may differ, and change none


def compare(a: Operand, b: Operand) -> tuple[list[Estimate], Likeness]:
    likeness = by_counters.likeness(a, b)
    samples = [_resampled(a, b, *sides) for sides in ([a], [b])]
    if samples[0].threshold == 1:
        wide = by_cells.needs_wide(*(sample.cells.weights for sample in samples))
        first, second = (Field(sample.cells, wide=wide) for sample in samples)
        counts, summed = by_cells.compare(first, second, "tiles")
        return counts, likeness.or_narrower(summed)
    samples.append(_resampled(a, b))
    samples[2].merge(samples[0])
    samples[2].merge(samples[1])
    return _Differences(samples, a).counts(), likeness


def _resampled(a: Operand, b: Operand, *sides: Operand) -> TileSample:
    """The tiles that both would keep, of these sides."""
    stored = [side.tiles for side in (a, b) if side.tiles]
    sample = TileSample(a.settings, a.accumulator.dimension, 1 << 62, min(each.boxes.registers for each in stored))
    sample.threshold = min(each.threshold for each in stored)
    for side in sides:
        if side.tiles:
            sample.merge(side.tiles)
        else:
            sample.add(side.fine.rows)
    return sample


class _Differences:
    """Each count is predicted from its boxes as the union's diversity is, and the sampled tiles correct that."""

    def __init__(self, samples: list[TileSample], a: Operand) -> None:
        self._settings, self._chance = a.settings, samples[2].threshold
        self._registers, self._deviations = samples[2].boxes.registers, PRIOR_DEVIATIONS[a.accumulator.dimension]
        self._totals, self._noise = (np.array(each) for each in zip(*(s.boxes.totals() for s in samples), strict=True))
        waiting = threads.start(lambda: [_seen(sample, a) for sample in samples[:2]])
        self._union = _seen(samples[2], a)
        seen = [*waiting(), self._union]
        tiles = 0 if self._union.is_empty else len(self._union.shares.tiles)
        self._shares, self._boxes = np.zeros((3, tiles)), np.zeros((3, tiles, LEVELS))
        for side, each in enumerate(seen):
            if not each.is_empty:
                places = distinct.positions(*(x.shares.tiles.astype(np.float64) for x in (each, self._union)))
                self._shares[side, places], self._boxes[side, places] = each.shares.values, each.shares.boxes
        self._slopes = self._union.total.slopes if tiles else PRIOR_MEANS

    def counts(self) -> list[Estimate]:
        union = self._union.diversity()
        found = [self._count(signs) for signs in COUNTS]
        scale = union.value / found[0].value  # which is 1, unless the union was beyond what its boxes allow
        counts = [union, *(around(e.value * scale, e.upper - e.value, "tiles") for e in found[1:])]
        # Where no tile shows an overlap, and the boxes show only their noise, that noise is not given as one.
        unseen = not np.any(np.tensordot(COUNTS[1], self._boxes, 1)) and counts[1].lower <= 0
        return findings.with_shared(counts, float(COUNTS[1] @ self._shares.sum(axis=1))) if unseen else counts

    def _count(self, signs: Floats) -> Estimate:
        shares, boxes, totals = signs @ self._shares, np.tensordot(signs, self._boxes, 1), signs @ self._totals
        gap = totals - boxes.sum(axis=0) / self._chance
        value = float(shares.sum() / self._chance + gap @ self._slopes) if len(shares) else float(gap @ self._slopes)
        known = float(self._slopes**2 @ self._box_variances(signs))
        if not len(shares):
            return around(value, self._settings.z * math.sqrt(known + self._foreign(totals)), "tiles")
        scale = math.sqrt(1 - self._chance) / self._chance
        residuals = scale * (shares - boxes @ self._slopes)
        variance, freedom = regression.spread(residuals**2, len(shares) + PRIOR_UNITS)
        # The boxes that the sample does not account for are unlike those that it has, unless it has many.
        known += self._foreign(gap) / (1 + self._telling(signs))
        # Or they are like those, which may add far less than is predicted: a point that only crosses into a new box.
        if predicted := float(boxes.sum(axis=0) @ self._slopes):
            unlike = min(abs(1 - float(shares.sum()) / predicted), 1.0)
            known += (unlike * float(gap @ self._slopes) / self._settings.z) ** 2
        # As many as each side lacks of the other's may be such crossings, though the sample shows none.
        crossed = float(self._slopes @ (self._totals[2] - self._totals[:2].max(axis=0)))
        known += (crossed / (1 + min(map(self._telling, COUNTS[2:]))) / self._settings.z) ** 2
        differing = float(np.abs(self._slopes) @ np.abs(2 * self._totals[2] - self._totals[0] - self._totals[1]))
        known += (LEAST_RESIDUAL * min(scale * math.sqrt(np.mean(self._shares[2] ** 2)), differing)) ** 2
        margin = regression.Total(value, variance, freedom, known, self._slopes).margin(self._settings.delta)
        systematic = 2 * self._union.shares.systematic * float(np.abs(shares).sum()) / self._chance
        return around(value, math.hypot(margin, systematic), "tiles")

    def _telling(self, signs: Floats) -> float:
        """In effect, how many sampled tiles have boxes of this count."""
        sizes = np.abs(signs @ self._boxes[:, :, 0])
        return float(sizes.sum() ** 2 / (sizes @ sizes)) if sizes.any() else 0.0

    def _foreign(self, boxes: Floats) -> float:
        return float(np.sum((FOREIGN_DEVIATIONS * boxes * self._deviations) ** 2)) / 4

    def _box_variances(self, signs: Floats) -> Floats:
        """Two HyperLogLogs with one hash err alike, as far as their sets overlap: by the Jaccard index."""
        a, b, union = self._totals
        common = np.clip(a + b - union, 0, np.minimum(a, b))
        overlaps = np.array([[union, common, a], [common, union, b], [a, b, union]]) / union
        variances = np.einsum("i,il,ijl,j,jl->l", signs, self._noise, overlaps, signs, self._noise)
        total: Floats = np.maximum(variances, 0) + UNSEEN_REGISTERS * (union / self._registers) ** 2
        return total


def _seen(sample: TileSample, side: Operand) -> SeenTiles:
    seen = SeenTiles(sample, side.settings)
    if not seen.is_empty:
        _ = seen.shares
    return seen
