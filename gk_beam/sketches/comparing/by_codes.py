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
from gk_beam.sketches.comparing.operand import Operand
from gk_beam.sketches.comparing.results import COUNT_SIGNS, PairStatistics, pair_statistics_of
from gk_beam.sketches.estimate import Estimate
from gk_beam.sketches.sampling.weighted_sample import max_missed_count

MAX_CODE_ERROR = 0.3  # in the kernel of one pair: nearly three standard deviations
_MEMBERS = np.array([[1, 0], [0, 1], [1, 1]])  # which operands are in a, in b and in the union


def compare(a: Operand, b: Operand) -> tuple[list[Estimate], PairStatistics]:
    pooled = _PooledTargets(a.coded_density, b.coded_density, a.settings.delta)
    return pooled.counts(), pooled.pair_statistics(np.array([a.missed_m1, b.missed_m1]))


class _PooledTargets:
    """The sampled vectors of a, and then those of b.

    Six totals are summed over them: the diversity indices of a, of b and of the union, and the kernel's sums within a,
    within b and between them. A target's influence on a total is what a unit of its mass adds, both as its own term and
    through the densities at the other targets.
    """

    def __init__(self, a: CodedDensity, b: CodedDensity, delta: float) -> None:
        self._operands, self._delta = (a, b), delta
        coords = np.concatenate([a.vectors.coords, b.vectors.coords])
        codes = np.concatenate([a.vector_codes, b.vector_codes])
        self._owners = np.repeat([0, 1], [len(a.vector_codes), len(b.vector_codes)])
        weights = np.concatenate([a.vectors.weights, b.vectors.weights])
        self._masses = np.concatenate([a.vectors.masses, b.vectors.masses])
        self._variances = np.concatenate([a.vectors.variances, b.vectors.variances])
        self._groups = distinct.group_equal_rows(codes, None)[1]
        self._max_missed = max_missed_count(0, delta) * np.array([a.vectors.threshold, b.vectors.threshold])

        of_a, of_b = a.at(coords, codes), b.at(coords, codes)
        self._in_set = _MEMBERS[:, self._owners]
        independent = not self._share_history(of_a.near, of_b.near)
        by_set = zip((of_a, of_b, of_a.plus(of_b, independent=independent)), self._in_set * self._masses, strict=True)
        self._terms = [estimate_terms(each, weights, masses, -1, independent=independent) for each, masses in by_set]
        self._densities = np.array([each.near + each.far + each.code_error for each in (of_a, of_b)])

        # The sum between the sets is estimated from each one's targets, and the more finely sampled counts for more.
        self._shares = self._max_missed[::-1] / self._max_missed.sum() if self._max_missed.any() else np.full(2, 0.5)
        between = self._shares[self._owners] * np.where(self._owners, *self._densities)
        self._pair_terms = np.vstack([self._in_set[:2] * self._densities, between])
        self._influences = np.vstack([self._in_set * [terms.values for terms in self._terms], self._pair_terms])
        for index, operand in enumerate(self._operands):
            owned, own_slopes = self._owners == index, self._terms[index].slopes
            slopes = [owned * own_slopes, self._terms[2].slopes, owned, ~owned * self._shares[1 - index]]
            through_densities = operand.influences(coords, codes, self._masses * slopes)
            self._influences[np.ix_([index, 2, 3 + index, 5], owned)] += through_densities

    def _share_history(self, near_a: Floats, near_b: Floats) -> bool:
        """Returns whether the samples have far more points in common than chance allows, as if one grew from the other.

        A target of a is in an independent sample of b with a chance of at most its density there, over b's threshold.
        Only targets for which that is small are counted, and twice their expected number plus five is beyond chance.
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
            noise, allowance = self._margin(signs @ self._influences[:3]), np.abs(signs) @ bias
            lower = adding @ low + taking @ high - allowance - noise
            upper = adding @ high + taking @ low + allowance + math.hypot(noise, missed)
            counts.append(Estimate(float(signs @ values), float(lower), float(upper), "codes"))
        return counts

    def pair_statistics(self, missed_m1: Floats) -> PairStatistics:
        """Estimates the pair statistics.

        The intervals also allow for a few points beside the densest target, and for the clusters of each set that have
        no target, which may add `missed_m1`. Such points' codes are counted, but with an error that no sample shows.
        """
        densest, max_missed = self._densities.max(axis=1), self._max_missed
        missed = np.append(np.maximum(max_missed * densest, missed_m1), self._shares * max_missed @ densest[::-1])
        miscoded = MAX_CODE_ERROR * float(self._shares[::-1] * max_missed @ densest[::-1])

        def estimate(value: float, slopes: Floats) -> Estimate:
            usual = self._margin(slopes @ self._influences[3:]) + DENSITY_ERROR * abs(value)
            usual = math.hypot(usual, slopes[2] * miscoded)
            below, above = (math.hypot(usual, np.maximum(sign * slopes, 0) @ missed) for sign in (-1, 1))
            return Estimate(float(value), float(value - below), float(value + above), "codes")

        sizes = [operand.vectors.total for operand in self._operands]
        return pair_statistics_of(self._pair_terms @ self._masses, sizes, estimate)
