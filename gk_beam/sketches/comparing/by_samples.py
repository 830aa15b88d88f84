"""Above three dimensions, from two reservoirs: estimates of the sums over pairs, but only brackets for the counts."""

import math

import numpy as np

from gk_beam.kernels.arrays import Floats
from gk_beam.sketches.comparing import by_points
from gk_beam.sketches.comparing.findings import COUNTS, Likeness
from gk_beam.sketches.comparing.operand import Operand
from gk_beam.sketches.estimate import Estimate
from gk_beam.sketches.sampling import one_pass
from gk_beam.sketches.sampling.weighted_sample import Sample, hidden_cluster
from gk_beam.sketches.settings import Settings


def compare(a: Operand, b: Operand) -> tuple[list[Estimate], Likeness]:
    samples = [side.accumulator.sample() for side in (a, b)]
    pooled = _Pooled([one_pass.affordable(each, a.settings)[0].calibrated() for each in samples if each], a.settings)
    return pooled.counts(), pooled.likeness()


class _Pooled:
    """Each array has a row for each set, and a column for each distinct point of the two samples."""

    def __init__(self, samples: list[Sample], settings: Settings) -> None:
        self._samples, self._settings = samples, settings
        coords, places = by_points.stacked(samples[0].coords, samples[1].coords)
        self._masses, self._variances, self._excess = np.zeros((3, 2, len(coords)))
        for side, (sample, at) in enumerate(zip(samples, places, strict=True)):
            stands_for = sample.masses - sample.weights
            self._masses[side] = np.bincount(at, sample.masses, len(coords))
            self._variances[side] = np.bincount(at, sample.masses * stands_for, len(coords))
            np.maximum.at(self._excess[side], at, stands_for)
        floor = np.full(len(coords), min(sample.lightest for sample in samples))
        self._others = by_points.others(coords, self._masses, floor, settings.sigma, tolerance=one_pass.TOLERANCE)
        self._stray = hidden_cluster(0, settings.delta) * np.array([sample.threshold for sample in samples])

    def counts(self) -> list[Estimate]:
        """As in a report's bracket, a point counts once for all that it stands for, and once for itself alone."""
        found = []
        for sides in ([0], [1], [0, 1]):
            masses, variances, excess, others = (
                each[sides].sum(axis=0) for each in (self._masses, self._variances, self._excess, self._others)
            )
            held = masses > 0
            unseen = sum(self._stray[side] / self._samples[side].lightest for side in sides)
            masses, densities = masses[held], (others + masses)[held]
            shares = masses / densities, masses / (densities - excess[held])
            found.append(one_pass.bracket(*shares, variances[held] / masses**2, unseen, self._settings.z))
        values, lower, upper = np.array([(each.value, each.lower, each.upper) for each in found]).T
        adding, taking = np.maximum(COUNTS, 0), np.minimum(COUNTS, 0)
        # What a set adds to another is no more than it has by itself.
        most = np.minimum(adding @ upper + taking @ lower, [upper[2], math.inf, upper[0], upper[1]])
        rows = zip(COUNTS @ values, adding @ lower + taking @ upper, most, strict=True)
        return [Estimate(float(min(value, high)), float(low), float(high), "bracket") for value, low, high in rows]

    def likeness(self) -> Likeness:
        masses, (n_a, n_b) = self._masses, (sample.total for sample in self._samples)
        selves = masses**2 - self._variances
        m1_a, m1_b = np.maximum((masses * self._others + selves).sum(axis=1), 1e-300)
        # A point in both samples stands for many, unless one sketch grew from the other. Either may be so.
        most = min(float(masses[0] @ masses[1]), math.sqrt(selves[0].sum()) * math.sqrt(selves[1].sum()))
        doubt = max(most - float(np.sqrt(selves[0]) @ np.sqrt(selves[1])), 0.0)
        pairs, norm = float(masses[0] @ self._others[1]) + most, math.sqrt(m1_a) * math.sqrt(m1_b)
        densest = (self._others + masses).max(axis=1, initial=0.0)
        unseen = np.append(self._stray * np.maximum(2 * densest, self._stray), self._stray @ densest[::-1])

        def estimate(value: float, slopes: Floats) -> Estimate:
            """`slopes` are the value's, in the M1 of each set and in the pairs."""
            usual = self._settings.z * math.sqrt(sum(self._variance(side, slopes) for side in (0, 1)))
            usual += one_pass.TOLERANCE * abs(value)
            below, above = (math.hypot(usual, np.maximum(sign * slopes, 0) @ unseen) for sign in (-1, 1))
            low, high = sorted((0.0, -float(slopes[2]) * doubt))
            return Estimate(float(value), float(value + low - below), float(value + high + above), "reservoir")

        factors = np.array([1 / n_a / n_a, 1 / n_b / n_b, -2 / n_a / n_b])
        return Likeness(
            estimate(pairs, np.array([0.0, 0, 1])),
            estimate(pairs / norm, np.array([-pairs / m1_a / 2, -pairs / m1_b / 2, 1]) / norm),
            estimate(factors @ [m1_a, m1_b, pairs], factors),
            float(m1_a + m1_b + 2 * pairs),
        )

    def _variance(self, side: int, slopes: Floats) -> float:
        """From which of one set's points were sampled, given that their mass is known."""
        variances, densities = self._variances[side], self._others + self._masses
        if not variances.any():
            return 0.0
        sways = 2 * slopes[side] * (densities[side] - self._excess[side]) + slopes[2] * densities[1 - side]
        return float(variances @ (sways - variances @ sways / variances.sum()) ** 2)
