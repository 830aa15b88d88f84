"""Compares two sketches that have codes, or one such and a sketch that has all its points.

The sampled vectors of both are the targets, and each set's density is measured at all of them. Every figure is a sum
over those targets, so what the two sets share cancels target by target.
"""

import math

import numpy as np

from gk_beam.kernels.arrays import Floats
from gk_beam.sketches import distinct
from gk_beam.sketches.codes.densities import CodedDensity, deviations, norm
from gk_beam.sketches.codes.terms import DENSITY_ERROR, estimate_terms
from gk_beam.sketches.codes.totals import margin
from gk_beam.sketches.comparing.results import COUNT_SIGNS, PairStatistics, missed_pairs, pair_statistics_of
from gk_beam.sketches.estimate import Estimate
from gk_beam.sketches.sampling.weighted_sample import max_missed_count

_MEMBERS = np.array([[1, 0], [0, 1], [1, 1]])  # which operands are in a, in b and in the union


def compare(a: CodedDensity, b: CodedDensity, delta: float) -> tuple[list[Estimate], PairStatistics]:
    pooled = _PooledTargets(a, b, delta)
    return pooled.counts(), pooled.pair_statistics()


class _PooledTargets:
    """The sampled vectors of a, and then those of b."""

    def __init__(self, a: CodedDensity, b: CodedDensity, delta: float) -> None:
        self._operands, self._delta = (a, b), delta
        coords = np.concatenate([a.vectors.coords, b.vectors.coords])
        codes = np.concatenate([a.vector_codes, b.vector_codes])
        self._owners = np.repeat([0, 1], [len(a.vector_codes), len(b.vector_codes)])
        weights = np.concatenate([a.vectors.weights, b.vectors.weights])
        self._masses = np.concatenate([a.vectors.masses, b.vectors.masses])
        self._variances = self._masses * (self._masses - weights)
        self._groups = distinct.group_equal_rows(codes, None)[1]
        self._max_missed = max_missed_count(0, delta) * np.array([a.vectors.threshold, b.vectors.threshold])

        of_a, of_b = a.at(coords, codes), b.at(coords, codes)
        self._in_set = _MEMBERS[:, self._owners]
        independent = not self._share_history(of_a.near, of_b.near)
        by_set = zip((of_a, of_b, of_a.plus(of_b, independent=independent)), self._in_set * self._masses, strict=True)
        self._terms = [estimate_terms(each, weights, masses, -1, independent=independent) for each, masses in by_set]
        slopes = self._in_set * self._masses * [terms.slopes for terms in self._terms]
        self._influences = self._in_set * [terms.values for terms in self._terms]
        for index, operand in enumerate(self._operands):
            totals = [index, 2]
            self._influences[np.ix_(totals, self._owners == index)] += operand.influences(coords, codes, slopes[totals])
        self._densities = np.array([each.near + each.far + each.code_error for each in (of_a, of_b)])

    def _share_history(self, near_a: Floats, near_b: Floats) -> bool:
        """Returns whether the samples have far more points in common than chance allows, as if one grew from the other.

        A target of a is in an independent sample of b with a chance of at most its density there, over b's threshold.
        """
        threshold = self._operands[1].vectors.threshold
        sparse = (self._owners == 0) & (self._variances > 0) & (near_a < threshold / 4)
        in_both = np.isin(self._groups[sparse], self._groups[self._owners == 1])
        return bool((in_both.sum() - 5) * threshold > 2 * near_b[sparse].sum())

    def _margin(self, influences: Floats) -> float:
        """Returns a total's margin of error, from what a unit of each target's mass adds to it.

        A point in both samples may be there because one sketch grew from the other. Its two errors then add up.
        """
        parts, sums, counts = [], [], []
        for index, operand in enumerate(self._operands):
            owned, groups = self._owners == index, self._groups.max() + 1
            of_codes = operand.codes.threshold / operand.vectors.threshold if operand.vectors.threshold else 0.0
            parts.append(math.sqrt(1 + of_codes) * deviations(influences[owned], self._variances[owned]))
            sums.append(np.bincount(self._groups[owned], parts[-1], groups))
            counts.append(np.bincount(self._groups[owned], minlength=groups))
        independent = np.concatenate(parts)
        if not (scale := norm(independent)):
            return 0.0
        covariance = float((sums[0] / scale) @ (sums[1] / scale / np.maximum(*counts)))
        return margin(independent, self._delta) * math.sqrt(1 + 2 * max(covariance, 0.0))

    def counts(self) -> list[Estimate]:
        """Estimates the counts. The intervals also allow for a few isolated points that neither sample met."""
        values, _, bias, low, high = np.einsum("sft,st->fs", np.array(self._terms), self._in_set * self._masses)
        missed = float(self._max_missed @ [1 / operand.vectors.min_weight for operand in self._operands])
        counts = []
        for signs in COUNT_SIGNS:
            adding, taking = np.maximum(signs, 0), np.minimum(signs, 0)
            noise, allowance = self._margin(signs @ self._influences), np.abs(signs) @ bias
            lower = adding @ low + taking @ high - allowance - noise
            upper = adding @ high + taking @ low + allowance + math.hypot(noise, missed)
            counts.append(Estimate(float(signs @ values), float(lower), float(upper), "codes"))
        return counts

    def pair_statistics(self) -> PairStatistics:
        """Estimates the pair statistics, from the sums of the kernel within a, within b and between them.

        The last of those is the mean of its estimates from each set's targets, weighted by their precision.
        """
        missed_a, missed_b = self._max_missed
        share_a = missed_b / (missed_a + missed_b or 1.0)
        is_a, is_b = self._in_set[:2]
        of_a, of_b = self._densities
        between = share_a * is_a * of_b + (1 - share_a) * is_b * of_a
        sums = np.array([is_a * of_a, is_b * of_b, between]) @ self._masses
        missed = missed_pairs(self._max_missed, self._densities.max(axis=1))
        influences = np.array([2 * is_a * of_a, 2 * is_b * of_b, is_a * of_b + is_b * of_a])

        def estimate(value: float, slopes: Floats) -> Estimate:
            usual = self._margin(slopes @ influences) + DENSITY_ERROR * abs(value)
            below, above = (math.hypot(usual, np.maximum(sign * slopes, 0) @ missed) for sign in (-1, 1))
            return Estimate(float(value), float(value - below), float(value + above), "codes")

        return pair_statistics_of(sums, [operand.vectors.total for operand in self._operands], estimate)
