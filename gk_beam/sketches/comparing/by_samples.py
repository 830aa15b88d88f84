"""Compares two reservoirs, where one has no codes. It estimates the sums over pairs, but only brackets the counts."""

import math

import numpy as np

from gk_beam.kernels.arrays import Floats
from gk_beam.sketches.comparing import by_points
from gk_beam.sketches.comparing.operand import Operand
from gk_beam.sketches.comparing.results import COUNT_SIGNS, PairStatistics, pair_statistics_of
from gk_beam.sketches.estimate import Estimate
from gk_beam.sketches.sampling import one_pass
from gk_beam.sketches.sampling.weighted_sample import WeightedSample, max_missed_count
from gk_beam.sketches.settings import Settings


def compare(a: Operand, b: Operand) -> tuple[list[Estimate], PairStatistics]:
    samples = a.accumulator.sample(), b.accumulator.sample()
    reduced = [one_pass.subsample_to_time_limit(sample, a.settings)[0].calibrate() for sample in samples]
    pooled = _PooledSamples(reduced, a.settings)
    return pooled.counts(), pooled.pair_statistics()


class _PooledSamples:
    """Two samples on their distinct points. Each array has a row for each set, and a column for each point."""

    def __init__(self, samples: list[WeightedSample], settings: Settings) -> None:
        self._samples, self._settings = samples, settings
        coords, indices = by_points.distinct_union(samples[0].coords, samples[1].coords)
        self._masses, self._variances, self._excess = np.zeros((3, 2, len(coords)))
        for operand, (sample, columns) in enumerate(zip(samples, indices, strict=True)):
            represented = sample.masses - sample.weights
            self._masses[operand] = np.bincount(columns, sample.masses, len(coords))
            self._variances[operand] = np.bincount(columns, sample.masses * represented, len(coords))
            np.maximum.at(self._excess[operand], columns, represented)
        floor = np.full(len(coords), min(sample.min_weight for sample in samples))
        self._others = by_points.density_from_others(coords, self._masses, floor, settings.sigma, one_pass.TOLERANCE)
        self._max_missed = max_missed_count(0, settings.delta) * np.array([sample.threshold for sample in samples])

    def counts(self) -> list[Estimate]:
        """Brackets the counts as a report does: a point counts once for its mass, and once for its own weight.

        The upper bounds also use that a set adds no more to another than it has by itself.
        """
        brackets = []
        for operands in ([0], [1], [0, 1]):
            columns = self._masses, self._variances, self._excess, self._others
            masses, variances, excess, others = (array[operands].sum(axis=0) for array in columns)
            present = masses > 0
            missed = sum(self._max_missed[operand] / self._samples[operand].min_weight for operand in operands)
            masses, densities = masses[present], (others + masses)[present]
            contributions = masses / densities, masses / (densities - excess[present])
            brackets.append(one_pass.bracket(*contributions, variances[present] / masses**2, missed, self._settings.z))
        values, lower, upper = np.array([(bracket.value, bracket.lower, bracket.upper) for bracket in brackets]).T
        adding, taking = np.maximum(COUNT_SIGNS, 0), np.minimum(COUNT_SIGNS, 0)
        most = np.minimum(adding @ upper + taking @ lower, [upper[2], math.inf, upper[0], upper[1]])
        rows = zip(COUNT_SIGNS @ values, adding @ lower + taking @ upper, most, strict=True)
        return [Estimate(float(min(value, high)), float(low), float(high), "bracket") for value, low, high in rows]

    def pair_statistics(self) -> PairStatistics:
        """Estimates the pair statistics.

        A point in both samples represents many common points if the samples are independent, but not if one sketch grew
        from the other. The intervals allow for either.
        """
        masses = self._masses
        selves = masses**2 - self._variances
        within = (masses * self._others + selves).sum(axis=1)
        most = min(float(masses[0] @ masses[1]), math.sqrt(selves[0].sum()) * math.sqrt(selves[1].sum()))
        ambiguity = max(most - float(np.sqrt(selves[0]) @ np.sqrt(selves[1])), 0.0)
        sums = np.append(within, masses[0] @ self._others[1] + most)
        densest, max_missed = (self._others + masses).max(axis=1, initial=0.0), self._max_missed
        missed = np.append(max_missed * np.maximum(2 * densest, max_missed), max_missed @ densest[::-1])

        def estimate(value: float, slopes: Floats) -> Estimate:
            usual = self._settings.z * math.sqrt(sum(self._variance(operand, slopes) for operand in (0, 1)))
            usual += one_pass.TOLERANCE * abs(value)
            below, above = (math.hypot(usual, np.maximum(sign * slopes, 0) @ missed) for sign in (-1, 1))
            low, high = sorted((0.0, -float(slopes[2]) * ambiguity))
            return Estimate(float(value), float(value + low - below), float(value + high + above), "reservoir")

        return pair_statistics_of(sums, [sample.total for sample in self._samples], estimate)

    def _variance(self, operand: int, slopes: Floats) -> float:
        """Returns the variance from which of one set's points were sampled, given that their total mass is known."""
        variances, densities = self._variances[operand], self._others + self._masses
        if not variances.any():
            return 0.0
        within_set = 2 * slopes[operand] * (densities[operand] - self._excess[operand])
        influences = within_set + slopes[2] * densities[1 - operand]
        return float(variances @ (influences - variances @ influences / variances.sum()) ** 2)
