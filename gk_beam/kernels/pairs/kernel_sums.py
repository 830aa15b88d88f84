"""Sums of the Gaussian kernel between two sets of points, in any dimension and linear memory."""

import math

import numpy as np

from gk_beam.kernels.arrays import Coords, Floats, Ints, float64
from gk_beam.kernels.jit import exp_negative, vector_kernel
from gk_beam.kernels.pairs import gram_sums, near_sums
from gk_beam.kernels.pairs.near_sums import Sources

TREE_DIMENSION = 16  # above this a tree rules out little, and matrix products are faster than differences
ALL_PAIRS_WORK = 2e6  # pairs times dimension below which a plain double loop beats building anything
EXACT_TOLERANCE = 1e-11  # the share of a density that skipping far pairs may lose
FLOAT64_ERROR, FLOAT32_ERROR = 1e-10, 1e-5  # the relative error of a density, by the two routes
# Differences are taken in float32 where a sum may be this rough, the masses are equal enough to keep far terms from
# underflowing, and the powers are too low for the terms of a moment to cancel.
NARROW_TOLERANCE, NARROW_REACH2, NARROW_POWER = 1e-4, 70.0, 3
# A model of one core, in seconds. Choices are made by it and not by a clock, so that they repeat.
PAIR_SECONDS, TREE_AXIS_SECONDS, PRODUCT_AXIS_SECONDS = 1.2e-9, 1.5e-10, 2e-11


def sums(
    targets: Coords,
    sources: Sources,
    terms: Floats,
    floor: Floats,
    *,
    powers: Ints | None = None,
    skip: Ints | None = None,
    tolerance: float = EXACT_TOLERANCE,
    most_reach2: float = math.inf,
) -> Floats:
    """Returns out[row, i] = sum over j of terms[row, j] * K(targets[i], sources[j]) ** powers[row].

    Args:
        terms: One row a sum. The first row holds the sources' masses.
        floor: A lower bound on each target's density, against which errors are judged.
        powers: Ascending; all 1 by default.
        skip: For each target, the index of a source to leave out, or -1.
        most_reach2: In squared sigmas. Pairs further apart may be left out, whatever they add.
    """
    if not len(sources.coords) or not len(targets):
        return np.zeros((len(terms), len(targets)))
    powers = np.ones(len(terms), np.int64) if powers is None else powers
    skip = np.full(len(targets), -1) if skip is None else skip
    if targets is sources.coords and np.array_equal(skip, np.arange(len(skip))):
        skip = None  # points against themselves take half the work
    if targets.shape[1] > TREE_DIMENSION:
        floor = floor * max(1.0, tolerance / FLOAT32_ERROR)
        return gram_sums.sums(targets, sources.coords, sources.sigma, terms, powers, skip, floor)
    reach2 = _reach2(np.abs(terms[0]), floor, tolerance)
    narrow = tolerance >= NARROW_TOLERANCE and reach2 <= NARROW_REACH2 and powers[-1] <= NARROW_POWER
    return near_sums.sums(targets, sources, terms, powers, skip, min(reach2, most_reach2), bool(narrow))


def densities(coords: Coords, weights: Floats, sigma: float) -> tuple[Floats, float]:
    """Returns every point's density by the definition, and their relative rounding error."""
    count, dimension = coords.shape
    if count * count * dimension <= ALL_PAIRS_WORK:
        return within_runs(coords, weights, np.array([0, count]), sigma), FLOAT64_ERROR
    others = sums(coords, Sources(coords, sigma), weights[None], weights, skip=np.arange(count))[0]
    return weights + others, rounding(dimension)


def within_runs(coords: Coords, weights: Floats, bounds: Ints, sigma: float) -> Floats:
    """The densities that each short run of points makes for itself."""
    out = weights.copy()
    _all_pairs(float64(coords), float64(weights), bounds, sigma, out)
    return out


def rounding(dimension: int) -> float:
    return FLOAT32_ERROR if dimension > TREE_DIMENSION else FLOAT64_ERROR


def exceeds(seconds: float, points: Sources, masses: Floats, floor: Floats, most_reach2: float = math.inf) -> float:
    """By what factor the sums of some points against themselves would overrun `seconds`; 0 if they would not."""
    count, dimension = points.coords.shape
    if dimension > TREE_DIMENSION:
        needed = count * count / 2 * (PAIR_SECONDS + PRODUCT_AXIS_SECONDS * dimension)
    else:
        per_pair = (PAIR_SECONDS + TREE_AXIS_SECONDS * dimension) / 2
        needed = count * count * per_pair
        if needed > seconds:
            needed = points.pairs_in_reach(min(_reach2(masses, floor, EXACT_TOLERANCE), most_reach2)) * per_pair
    return needed / seconds if needed > seconds else 0.0


def _reach2(masses: Floats, floor: Floats, tolerance: float) -> float:
    """The squared distance at which all the mass together adds only `tolerance` to the lightest target."""
    return 2 * math.log(max(float(masses.sum()) / float(floor.min()), 1.0) / tolerance)


@vector_kernel
def _all_pairs(coords: Floats, weights: Floats, bounds: Ints, sigma: float, out: Floats) -> None:
    for run in range(len(bounds) - 1):
        for i in range(np.uint64(bounds[run]), np.uint64(bounds[run + 1])):
            for j in range(np.uint64(bounds[run]), np.uint64(i)):
                total = 0.0
                for axis in range(coords.shape[1]):
                    total += ((coords[i, axis] - coords[j, axis]) / sigma) ** 2
                similarity = exp_negative(-0.5 * total)
                out[i] += weights[j] * similarity
                out[j] += weights[i] * similarity
