"""Any dimension to epsilon, for input that can be read again.

A pilot sample guesses every point's density. Candidates are drawn towards the points that matter most by that guess,
and their densities are then summed exactly. The guesses' totals over all points are known, and take out most of the
sampling error by regression. A bad guess costs precision, never correctness.
"""

import copy
import math
from dataclasses import dataclass

import numpy as np

from gk_beam.kernels.arrays import Coords, Floats
from gk_beam.kernels.pairs import kernel_sums
from gk_beam.kernels.pairs.near_sums import Sources
from gk_beam.sketches.estimate import Estimate, consistent, power
from gk_beam.sketches.report import Answers
from gk_beam.sketches.sampling import regression
from gk_beam.sketches.sampling.priority_draw import PrioritySample
from gk_beam.sketches.sampling.randomness import Dice
from gk_beam.sketches.sampling.weighted_sample import Sample, SampleField, hidden_cluster
from gk_beam.sketches.settings import Settings

DEVIATION = 1.0  # of one candidate's term, over the mean, after regression: sizes the sample
PILOT_SHARE = 0.5  # of the candidates' number; a pilot point costs as much as a candidate
SPARSE_BOOST = 32  # where a tree rules out nearly every pair, both are so cheap that there may be many more
SPARSE_SECONDS = 0.1  # for the larger pilot against itself
GUESS_TOLERANCE = 1e-2
UNIFORM_SHARE = 0.3  # of the candidates, in case the guesses are wrong
DIVERSITY_SHARE = 0.3  # drawn towards sparse points; the rest go towards the moments' dense ones
MAX_GUIDED_ORDER = 4  # a noisy guess to a higher power is no guide
BATCH_VALUES = 1 << 22  # coordinates at a time, for points in memory
SAME_WEIGHT = 1e-9  # passes over the same input differ in their totals only by the order of the additions


def check_weight(first: float, *weights: float) -> None:
    for weight in weights:
        if not math.isclose(weight, first, rel_tol=SAME_WEIGHT):
            raise ValueError(f"the input changed between passes: its weight was {first:g}, and then {weight:g}")


def wanted(settings: Settings) -> int:
    return max(64, settings.sample_size(DEVIATION))


def _sparse(sample: Sample, sigma: float) -> bool:
    return not kernel_sums.exceeds(SPARSE_SECONDS, Sources(sample.coords, sigma), sample.masses, sample.weights)


class CandidateSampler:
    """What the second pass needs: the sample, and how to turn a guessed density into a chance of being drawn."""

    def __init__(self, sample: Sample, settings: Settings) -> None:
        self._dice = Dice(settings.sampling_seed)
        rng = self._dice.roll("pilot", sample.coords)
        self.settings = settings
        self.total = sample.total
        self.lightest = sample.lightest
        self.count = wanted(settings) * SPARSE_BOOST
        sample = sample.thinned(int(PILOT_SHARE * self.count), rng)
        if sample.coords.shape[1] > kernel_sums.TREE_DIMENSION or not _sparse(sample, settings.sigma):
            self.count = wanted(settings)
            sample = sample.thinned(int(PILOT_SHARE * self.count), rng)
        self._field = SampleField(sample, settings.sigma)
        guesses = self._field.at(sample.coords, sample.weights, GUESS_TOLERANCE)
        shares = sample.masses / sample.masses.sum()
        self.unit = math.exp(float(shares @ np.log(guesses))) if len(guesses) else 1.0  # keeps the powers in range
        guided = sorted({min(order, MAX_GUIDED_ORDER) for order in settings.orders})
        self.powers = np.array([0.0, -0.5, 0.5, *guided])
        means = shares @ (guesses[:, None] / self.unit) ** self.powers if len(guesses) else np.ones(len(self.powers))
        dense = (1 - UNIFORM_SHARE - DIVERSITY_SHARE) / (len(guided) - 1)
        self._mix = np.array([UNIFORM_SHARE, 0, 0, DIVERSITY_SHARE, *[dense] * (len(guided) - 1)]) / means

    @property
    def threshold(self) -> float:
        return self._field.threshold

    def new_draw(self) -> "CandidateSample":
        return CandidateSample(self.settings.body_bytes, self.count, self._dice.another())

    def drawn_from(self, coords: Coords, weights: Floats) -> "CandidateSample":
        draw = self.new_draw()
        draw.add(self, coords, weights)
        return draw

    def guess(self, coords: Coords, weights: Floats) -> Floats:
        return self._field.at(coords, weights, GUESS_TOLERANCE)

    def predictors(self, weights: Floats, guesses: Floats) -> Floats:
        columns: Floats = weights[:, None] * np.clip(guesses / self.unit, 1e-30, 1e30)[:, None] ** self.powers
        return columns

    def sizes(self, predictors: Floats) -> Floats:
        sizes: Floats = predictors @ self._mix
        return sizes


@dataclass(frozen=True, eq=False)
class Candidates:
    """The outcome of the second pass."""

    sigma: float
    coords: Coords
    weights: Floats
    chances: Floats
    predictors: Floats
    totals: Floats  # of the predictors, over every point; the first is the total weight
    powers: Floats  # of the guess, in each predictor
    unit: float
    lightest: float
    missable: float  # the weight at which a cluster expects one point among the pilot and the candidates
    unseen_diversity: float  # how many lone points expect one among the candidates

    def density_from(self, coords: Coords, weights: Floats) -> Floats:
        """What some points add to each candidate's density. The third pass sums this."""
        return kernel_sums.sums(self.coords, Sources(coords, self.sigma), weights[None], self.weights).ravel()

    def answers(self, densities: Floats, settings: Settings, orders: tuple[int, ...]) -> Answers:
        densities = np.maximum(densities, self.weights)
        with np.errstate(all="ignore"):
            found = {order: self._total(densities, order, settings) for order in orders}
        return Answers(consistent(found, float(self.totals[0]), self.lightest))

    def _total(self, densities: Floats, order: int, settings: Settings) -> Estimate:
        unit = float(densities.max() if order > 0 else densities.min())
        values = self.weights * (densities / unit) ** order
        useful = (self.powers * order >= 0) & (np.abs(self.powers) <= abs(order))
        total = regression.total(values, self.predictors[:, useful], self.chances, self.totals[useful])
        scale, seen = power(unit, order), float(values.sum())
        value, margin = max(total.value, seen), total.margin(settings.delta)
        margin += value * abs(order) * kernel_sums.rounding(self.coords.shape[1])
        stray = hidden_cluster(0, settings.delta)
        hidden = stray * self.unseen_diversity if order < 0 else power(stray * self.missable, order + 1)
        upper = value * scale + math.hypot(value * math.expm1(min(margin / value, 50.0)) * scale, hidden)
        return Estimate(value * scale, max(value - margin, seen * (1 - 1e-4)) * scale, upper, "candidates")


class CandidateSample:
    """The second pass: a mergeable priority sample, and the totals of the predictors."""

    def __init__(self, max_bytes: int, count: int, dice: Dice) -> None:
        self._sizing, self._dice = (max_bytes, count), dice
        self._sample = PrioritySample(max_bytes, count, dice)
        self._totals: Floats | float = 0.0

    def empty_like(self) -> "CandidateSample":
        return CandidateSample(*self._sizing, copy.copy(self._dice).another())

    def add(self, pilot: CandidateSampler, coords: Coords, weights: Floats) -> None:
        guesses = pilot.guess(coords, weights)
        predictors = pilot.predictors(weights, guesses)
        self._totals = self._totals + predictors.sum(axis=0)
        self._sample.offer(coords, np.stack([pilot.sizes(predictors), weights, guesses], axis=1))

    def merge(self, other: "CandidateSample") -> None:
        self._totals = self._totals + other._totals
        self._sample.absorb(other._sample)

    def compact(self) -> None:
        self._sample.compact()

    def finish(self, pilot: CandidateSampler) -> Candidates:
        self.compact()
        coords, values = self._sample.items()
        sizes, weights, guesses = np.array(values.T, order="C")
        threshold = self._sample.threshold
        missable = unseen = 0.0
        if threshold:
            lone = pilot.predictors(np.full(1, pilot.lightest), np.full(1, pilot.lightest))
            unseen = max(threshold / float(pilot.sizes(lone)[0]) - 1, 0.0)
            rate = float((sizes / weights).min()) / threshold
            missable = 1 / (rate + 1 / pilot.threshold) if pilot.threshold else 0.0
        chances = sizes / np.maximum(sizes, threshold)
        known = pilot.predictors(weights, guesses), np.asarray(self._totals), pilot.powers, pilot.unit
        return Candidates(pilot.settings.sigma, coords, weights, chances, *known, pilot.lightest, missable, unseen)


def batches(coords: Coords, weights: Floats) -> list[tuple[Coords, Floats]]:
    step = BATCH_VALUES // coords.shape[1]
    return [(coords[at : at + step], weights[at : at + step]) for at in range(0, len(coords), step)]


def drawn_from(coords: Coords, weights: Floats, settings: Settings) -> Candidates:
    pilot = CandidateSampler(Sample.whole(coords, weights), settings)
    draw = pilot.new_draw()
    for batch in batches(coords, weights):
        draw.add(pilot, *batch)
    return draw.finish(pilot)


def in_memory(coords: Coords, weights: Floats, settings: Settings, orders: tuple[int, ...]) -> Answers:
    drawn = drawn_from(coords, weights, settings)
    densities = np.sum([drawn.density_from(*batch) for batch in batches(coords, weights)], axis=0)
    return drawn.answers(densities, settings, orders)
