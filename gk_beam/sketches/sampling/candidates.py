"""Estimates every statistic to epsilon in any dimension, for input that can be read again.

The first pass's sample is a training sample, from which every point's density is predicted. The second pass samples
candidates, favouring the points that matter most by that prediction. The third sums the candidates' densities exactly.
The predictions' totals over all points are known, and take out most of the sampling error by regression. A bad
prediction costs precision, never correctness.
"""

import copy
import math
from dataclasses import dataclass

import numpy as np

from gk_beam.kernels.arrays import Coords, Floats
from gk_beam.kernels.pairs import kernel_sums
from gk_beam.kernels.pairs.near_sums import ReferencePoints
from gk_beam.sketches.estimate import Estimate, power, tighten
from gk_beam.sketches.report import DensityTotals
from gk_beam.sketches.sampling import regression
from gk_beam.sketches.sampling.priority_sample import PrioritySample
from gk_beam.sketches.sampling.randomness import RandomStream
from gk_beam.sketches.sampling.weighted_sample import SampleDensity, WeightedSample, max_missed_count
from gk_beam.sketches.settings import Settings

DEVIATION = 1.0  # of one candidate's term over the mean, after regression; it sizes the sample
TRAINING_FRACTION = 0.5  # of the number of candidates; a training point costs as much as a candidate
SPARSE_BOOST = 32  # where a tree rules out nearly every pair, both samples may be so many times larger
SPARSE_SECONDS = 0.1  # for the larger training sample against itself
PREDICTION_TOLERANCE = 1e-2
UNIFORM_FRACTION = 0.3  # of the candidates, in case the predictions are wrong
DIVERSITY_FRACTION = 0.3  # favour sparse points; the rest favour the dense points that make up the moments
MAX_GUIDED_ORDER = 4  # a noisy prediction to a higher power is no guide
BATCH_VALUES = 1 << 22  # coordinates at a time, for points in memory
WEIGHT_TOLERANCE = 1e-9  # passes over the same input differ in their totals only by the order of the additions


def check_weight(first: float, *weights: float) -> None:
    """Raises ValueError unless each further pass saw the total weight that the first did."""
    for weight in weights:
        if not math.isclose(weight, first, rel_tol=WEIGHT_TOLERANCE):
            raise ValueError(f"the input changed between passes: its weight was {first:g}, and then {weight:g}")


def candidate_count(settings: Settings) -> int:
    """Returns how many candidates epsilon needs."""
    return max(64, settings.sample_size(DEVIATION))


class CandidateSampler:
    """What the second pass needs: the training sample, and the rule from a predicted density to a sampling size.

    The predictors are weight * (predicted density / unit) ** power, for each of `powers`. The unit is the geometric
    mean prediction, which keeps the powers in range. A point's size in the priority sample is predictors @ `mixture`,
    and its inclusion probability is proportional to that. `threshold` is that of the training sample, and is 0 if that
    has every point.
    """

    def __init__(self, sample: WeightedSample, settings: Settings) -> None:
        self._stream = RandomStream(settings.sampling_seed)
        rng = self._stream.next_generator("pilot", sample.coords)  # the text is hashed, so seeded results depend on it
        self.settings = settings
        self.total = sample.total
        self.min_weight = sample.min_weight
        self.count = candidate_count(settings) * SPARSE_BOOST
        sample = sample.subsample(int(TRAINING_FRACTION * self.count), rng)
        points = ReferencePoints(sample.coords, settings.sigma)
        has_tree = sample.coords.shape[1] <= kernel_sums.TREE_DIMENSION
        if not has_tree or kernel_sums.time_overrun(SPARSE_SECONDS, points, sample.masses, sample.weights):
            self.count = candidate_count(settings)
            sample = sample.subsample(int(TRAINING_FRACTION * self.count), rng)
        self._density = SampleDensity(sample, settings.sigma)
        self.threshold = self._density.threshold
        predicted = self.predict(sample.coords, sample.weights)
        fractions = sample.masses / sample.masses.sum()
        self.unit = math.exp(float(fractions @ np.log(predicted)))
        guided = sorted({min(order, MAX_GUIDED_ORDER) for order in settings.orders})
        self.powers = np.array([0.0, -0.5, 0.5, *guided])
        means = fractions @ (predicted[:, None] / self.unit) ** self.powers if len(predicted) else 1.0
        dense = (1 - UNIFORM_FRACTION - DIVERSITY_FRACTION) / (len(guided) - 1)
        self.mixture = np.array([UNIFORM_FRACTION, 0, 0, DIVERSITY_FRACTION, *[dense] * (len(guided) - 1)]) / means

    def new_sample(self) -> "CandidateSample":
        """Returns an empty sample of candidates, with random numbers of its own."""
        return CandidateSample(self.settings.body_bytes, self.count, self._stream.spawn())

    def sample_batch(self, coords: Coords, weights: Floats) -> "CandidateSample":
        """Returns a sample of candidates from one batch of points."""
        sample = self.new_sample()
        sample.add(self, coords, weights)
        return sample

    def predict(self, coords: Coords, weights: Floats) -> Floats:
        """Returns each point's density as the training sample predicts it."""
        return self._density.at(coords, weights, PREDICTION_TOLERANCE)

    def predictors(self, weights: Floats, predicted: Floats) -> Floats:
        """Returns the regression's predictors, with one row for each point."""
        columns: Floats = weights[:, None] * np.clip(predicted / self.unit, 1e-30, 1e30)[:, None] ** self.powers
        return columns


@dataclass(frozen=True, eq=False)
class Candidates:
    """The outcome of the second pass: the sampled points, and what the regression needs."""

    sigma: float
    coords: Coords
    weights: Floats
    probabilities: Floats
    predictors: Floats
    totals: Floats  # of the predictors, over every point; the first is the total weight
    powers: Floats  # of the predicted density, in each predictor
    min_weight: float
    missable_weight: float  # at which a cluster expects one point in the training sample and the candidates
    missed_diversity: float  # how many isolated points expect one among the candidates

    def density_from(self, coords: Coords, weights: Floats) -> Floats:
        """Returns what some points add to each candidate's density. The third pass sums this over all points."""
        return kernel_sums.densities_at(self.coords, coords, weights, self.sigma, self.weights)

    def estimate_totals(self, densities: Floats, settings: Settings, orders: tuple[int, ...]) -> DensityTotals:
        """Estimates the statistics of these orders from the candidates' exact densities."""
        densities = np.maximum(densities, self.weights)
        with np.errstate(all="ignore"):
            estimates = {order: self._estimate_total(densities, order, settings) for order in orders}
        return DensityTotals(tighten(estimates, float(self.totals[0]), self.min_weight))

    def _estimate_total(self, densities: Floats, order: int, settings: Settings) -> Estimate:
        unit = float(densities.max() if order > 0 else densities.min())
        values = self.weights * (densities / unit) ** order
        useful = (self.powers * order >= 0) & (np.abs(self.powers) <= abs(order))
        total = regression.estimate_total(values, self.predictors[:, useful], self.probabilities, self.totals[useful])
        scale, sampled_sum = power(unit, order), float(values.sum())
        value, margin = max(total.value, sampled_sum), total.margin(settings.delta)
        margin += value * abs(order) * kernel_sums.rounding_error(self.coords.shape[1])
        misses = max_missed_count(0, settings.delta)
        missed = misses * self.missed_diversity if order < 0 else power(misses * self.missable_weight, order + 1)
        upper = value * scale + math.hypot(value * math.expm1(min(margin / value, 50.0)) * scale, missed)
        return Estimate(value * scale, max(value - margin, sampled_sum * (1 - 1e-4)) * scale, upper, "candidates")


class CandidateSample(PrioritySample):
    """The state of the second pass: a mergeable priority sample, and the totals of the predictors."""

    def __init__(self, max_bytes: int, count: int, stream: RandomStream) -> None:
        super().__init__(max_bytes, count, stream)
        self._totals: Floats | float = 0.0

    def empty_like(self) -> "CandidateSample":
        """Returns an empty sample of the same capacity, and leaves this one's random stream as it is."""
        return CandidateSample(self._max_bytes, self._min_items, copy.copy(self._stream).spawn())

    def add(self, sampler: CandidateSampler, coords: Coords, weights: Floats) -> None:
        predicted = sampler.predict(coords, weights)
        predictors = sampler.predictors(weights, predicted)
        self._totals = self._totals + predictors.sum(axis=0)
        self.add_items(coords, np.stack([predictors @ sampler.mixture, weights, predicted], axis=1))

    def merge(self, other: "CandidateSample") -> None:
        self._totals = self._totals + other._totals
        self.merge_sample(other)

    def finish(self, sampler: CandidateSampler) -> Candidates:
        """Returns the candidates, once every point has been added."""
        self.compact()
        coords, values = self.items()
        sizes, weights, predicted = np.array(values.T, order="C")
        missable_weight = missed = 0.0
        if self.threshold:
            isolated = sampler.predictors(np.full(1, sampler.min_weight), np.full(1, sampler.min_weight))
            missed = max(self.threshold / float((isolated @ sampler.mixture)[0]) - 1, 0.0)
            rate = float((sizes / weights).min()) / self.threshold
            missable_weight = 1 / (rate + 1 / sampler.threshold) if sampler.threshold else 0.0
        probabilities = sizes / np.maximum(sizes, self.threshold)
        known = sampler.predictors(weights, predicted), np.asarray(self._totals), sampler.powers
        allowances = sampler.min_weight, missable_weight, missed
        return Candidates(sampler.settings.sigma, coords, weights, probabilities, *known, *allowances)


def split_batches(coords: Coords, weights: Floats) -> list[tuple[Coords, Floats]]:
    """Splits points into batches of at most BATCH_VALUES coordinates."""
    step = BATCH_VALUES // coords.shape[1]
    return [(coords[start : start + step], weights[start : start + step]) for start in range(0, len(coords), step)]


def choose_candidates(coords: Coords, weights: Floats, settings: Settings) -> Candidates:
    """Runs the first two passes on points that are in memory."""
    sampler = CandidateSampler(WeightedSample.of_all_points(coords, weights), settings)
    sample = sampler.new_sample()
    for batch in split_batches(coords, weights):
        sample.add(sampler, *batch)
    return sample.finish(sampler)


def estimate_in_memory(coords: Coords, weights: Floats, settings: Settings, orders: tuple[int, ...]) -> DensityTotals:
    """Runs all three passes on points that are in memory."""
    chosen = choose_candidates(coords, weights, settings)
    densities = np.sum([chosen.density_from(*batch) for batch in split_batches(coords, weights)], axis=0)
    return chosen.estimate_totals(densities, settings, orders)
