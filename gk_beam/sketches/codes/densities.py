"""The density of coded points at some targets, with what is known of its error."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from gk_beam.kernels.arrays import Coords, Floats, Words
from gk_beam.kernels.pairs import hamming, split_sums
from gk_beam.kernels.pairs.split_sums import Part
from gk_beam.sketches.codes.encoding import encode
from gk_beam.sketches.codes.near_table import BINS, near_table
from gk_beam.sketches.sampling.priority_sample import threshold_keeping
from gk_beam.sketches.sampling.weighted_sample import WeightedSample
from gk_beam.sketches.settings import Settings

LEAST_TARGET_LIMIT, MOST_TARGETS = 8192, 65_536  # the time grows with the square of the number of targets
SIGNIFICANT_SQUARE = 3.0  # over its variance, from which a squared code error starts to count
WEIGHT_CLASSES = 12  # equal steps up to the codes' threshold, within each of which weights count as alike


class CodedPoints(NamedTuple):
    """A sample of all the points, and a sample of the codes of the others. `codes.coords` holds the codes."""

    vectors: WeightedSample
    codes: WeightedSample

    @classmethod
    def of(cls, vectors: WeightedSample, codes: Words, weights: Floats, threshold: float) -> "CodedPoints":
        """Takes the codes that a sample with this threshold has kept, and their own weights."""
        total = max(vectors.total - float(vectors.weights.sum()), 0.0)
        return cls(vectors, WeightedSample(codes, weights, threshold, total, vectors.min_weight))

    @classmethod
    def of_all_points(cls, coords: Coords, weights: Floats) -> "CodedPoints":
        """Returns these points as real vectors, with no codes."""
        no_codes = np.empty((0, hamming.WORDS), np.uint64)
        return cls.of(WeightedSample.of_all_points(coords, weights), no_codes, np.empty(0), 0.0)


class SampledCodes(NamedTuple):
    """The codes of one set that were kept by chance, past the capacity, in classes of similar weight."""

    mass: float
    kernels: Floats  # the near kernel at each Hamming distance
    weights: list[Floats]  # of each class's codes
    counts: list[Floats]  # of each class's codes, by target and by Hamming distance

    def near_sums(self) -> Floats:
        """Returns what these codes add to each target's density."""
        sums: Floats = self.mass * (sum(self.counts) @ self.kernels)
        return sums


@dataclass(frozen=True, eq=False)
class TargetDensities:
    """Each array has an entry for each target.

    Attributes:
        near: The sum of the near kernel over the codes, and of the whole kernel over the sampled vectors themselves.
        far: The sum of the far kernel over the points that have only codes, estimated from the sample.
        far_variance: The variance of `far`.
        code_error: What the codes' errors have left out of `near`, estimated from the sample. It is very noisy.
        code_error_variance: The variance of that estimate.
        code_variance: The variance that the codes' errors give `near`.
        by_distance: The mass of the codes at each Hamming distance, in a row for each target.
        sampled: The part of `near` that comes from codes that were kept by chance, for each set that has any.
    """

    near: Floats
    far: Floats
    far_variance: Floats
    code_error: Floats
    code_error_variance: Floats
    code_variance: Floats
    by_distance: Floats
    sampled: list[SampledCodes]

    def corrected(self) -> Floats:
        """Returns the densities with as much of the code error as stands out from its noise, as James and Stein do."""
        error, measured, noise = self.code_error, self.near + self.far, SIGNIFICANT_SQUARE * self.code_error_variance
        share = 1 - np.divide(noise, error**2, out=np.ones(len(error)), where=error**2 > noise)
        corrected: Floats = np.maximum(measured + share * error, measured / 2)
        return corrected

    def plus(self, other: "TargetDensities", *, independent: bool) -> "TargetDensities":
        """Returns the densities of the union. Unless the two are independent, their standard deviations add up."""
        sums = {name: value + getattr(other, name) for name, value in vars(self).items()}
        for name in () if independent else ("far_variance", "code_error_variance", "code_variance"):
            sums[name] += 2 * np.sqrt(getattr(self, name)) * np.sqrt(getattr(other, name))
        return TargetDensities(**sums)


def target_limit(settings: Settings, deviation: float = 2.0) -> int:
    """Returns the most targets to use: enough for epsilon, if their terms have this relative standard deviation."""
    return min(max(settings.sample_size(deviation), LEAST_TARGET_LIMIT), MOST_TARGETS)


class CodedDensity:
    """The density function of coded points.

    Attributes:
        vectors: The sample, of at most `limit` points, with masses that add up to the total weight.
        vector_codes: Their codes.
        codes: The codes of the other points, with masses that add up likewise.
        table: The near kernel at each Hamming distance.
    """

    def __init__(self, points: CodedPoints, settings: Settings, limit: int) -> None:
        self.vectors, self.codes = (sample.calibrate() for sample in _limit_vectors(points, settings, limit))
        self.vector_codes = encode(self.vectors.coords, settings)
        self.table = near_table(self.vectors.coords.shape[1])
        self._sigma = settings.sigma

    def at(self, coords: Coords, codes: Words) -> TargetDensities:
        """Returns the densities at these targets, which have these codes. A sampled vector counts itself."""
        weights, masses = self.vectors.weights, self.vectors.masses
        represented = masses - weights
        terms = {
            "near": (Part.KERNEL, weights),
            "far": (Part.FAR, represented),
            "far_variance": (Part.FAR_SQUARED, represented * masses),
            "code_error": (Part.CODE_ERROR, represented),
            "code_error_variance": (Part.CODE_ERROR_SQUARED, represented * masses),
            "code_variance": (Part.CODE_ERROR_SQUARED, represented * weights),
        }
        references = self.vectors.coords, self.vector_codes
        rows = split_sums.sums((coords, codes), references, self._sigma, self.table, list(terms.values()))
        sums, (by_distance, sampled) = dict(zip(terms, rows, strict=True)), self._count_codes(codes)
        sums["near"] += by_distance @ self.table
        return TargetDensities(**sums, by_distance=by_distance, sampled=sampled)

    def _count_codes(self, targets: Words) -> tuple[Floats, list[SampledCodes]]:
        """Returns the mass of the codes at each Hamming distance, and the part of it that was sampled."""
        codes, weights, mass = self.codes.coords, self.codes.weights, self.codes.threshold
        is_certain = weights >= mass
        certain = hamming.histograms(targets, codes[is_certain], weights[is_certain], BINS)
        if is_certain.all():
            return certain, []
        codes, weights = codes[~is_certain], weights[~is_certain]
        classes = (WEIGHT_CLASSES * weights / mass).astype(int)
        members = [classes == each for each in np.unique(classes)]
        counts = [hamming.histograms(targets, codes[each], np.ones(each.sum()), BINS) for each in members]
        sampled = SampledCodes(mass, self.table, [weights[each] for each in members], counts)
        return certain + mass * sum(counts), [sampled]

    def influences(self, coords: Coords, codes: Words, slopes: Floats) -> Floats:
        """Returns what a unit of each sampled vector's mass adds to some totals, through the densities at the targets.

        Each row of `slopes` has the derivatives of one total by those densities.
        """
        queries, terms = (self.vectors.coords, self.vector_codes), [(Part.UNCODED, row) for row in slopes]
        return split_sums.sums(queries, (coords, codes), self._sigma, self.table, terms)


def _limit_vectors(points: CodedPoints, settings: Settings, limit: int) -> CodedPoints:
    """Turns vectors into codes until no more than `limit` are left."""
    vectors, codes = points
    if len(vectors.weights) <= limit:
        return points
    rng = repeatable_generator(vectors)
    priorities = vectors.masses / (1 - rng.random(len(vectors.weights)))
    cut = threshold_keeping(priorities, limit)
    stays = priorities > cut
    is_coded = ~stays & (rng.random(len(stays)) * codes.threshold < vectors.weights)
    return CodedPoints.of(
        replace(vectors, coords=vectors.coords[stays], weights=vectors.weights[stays], threshold=cut),
        np.concatenate([codes.coords, encode(vectors.coords[is_coded], settings)]),
        np.concatenate([codes.weights, vectors.weights[is_coded]]),
        codes.threshold,
    )


def repeatable_generator(sample: WeightedSample) -> np.random.Generator:
    """Returns a generator that depends only on the sample, so that a sketch's answers repeat."""
    return np.random.default_rng(np.array([sample.threshold, sample.total, len(sample.weights)]).view(np.uint64))


def deviations(values: Floats, variances: Floats) -> Floats:
    """Returns each unit's part in the standard deviation of the sum of mass * value, given the sum of the masses.

    `variances` are those of the masses.
    """
    if not variances.any():
        return np.zeros(len(values))
    centred: Floats = values - variances / variances.sum() @ values
    return np.sqrt(variances) * centred


def norm(values: Floats) -> float:
    """Returns the Euclidean norm, even where the squares would overflow."""
    return float(np.hypot.reduce(values, initial=0.0))
