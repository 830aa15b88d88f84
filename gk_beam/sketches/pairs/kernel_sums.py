"""Sums of the Gaussian kernel between two sets of points, in any dimension and linear memory."""

import math

import numpy as np

from gk_beam.sketches.compiled.arrays import Coords, Floats, Ints, float64
from gk_beam.sketches.compiled.jit import exp_negative, vector_kernel
from gk_beam.sketches.pairs import gram_sums, near_sums

TREE_DIMENSION = 16  # above this a tree rules out little, and matrix products are faster than differences
ALL_PAIRS_WORK = 2e6  # pairs times dimension below which a plain double loop beats building anything
EXACT_TOLERANCE = 1e-11  # the share of a density that skipping far pairs may lose
FLOAT64_ERROR, FLOAT32_ERROR = 1e-10, 1e-5  # the relative error of a density, by the two routes
# A model of one core, in seconds. Choices are made by it and not by a clock, so that they repeat.
PAIR_SECONDS, TREE_AXIS_SECONDS, PRODUCT_AXIS_SECONDS = 1.2e-9, 1.5e-10, 2e-11


def sums(
    targets: Coords,
    sources: Coords,
    sigma: float,
    terms: Floats,
    floor: Floats,
    *,
    powers: Ints | None = None,
    skip: Ints | None = None,
    tolerance: float = EXACT_TOLERANCE,
) -> Floats:
    """Returns out[row, i] = sum over j of terms[row, j] * K(targets[i], sources[j]) ** powers[row].

    Args:
        terms: One row a sum. The first row holds the sources' masses.
        floor: A lower bound on each target's density, against which errors are judged.
        powers: Ascending; all 1 by default.
        skip: For each target, the index of a source to leave out, or -1.
    """
    if not len(sources) or not len(targets):
        return np.zeros((len(terms), len(targets)))
    powers = np.ones(len(terms), np.int64) if powers is None else powers
    skip = np.full(len(targets), -1) if skip is None else skip
    if sources.shape[1] > TREE_DIMENSION:
        return gram_sums.sums(targets, sources, sigma, terms, powers, skip, floor * max(1.0, tolerance / FLOAT32_ERROR))
    reach2 = _reach2(np.abs(terms[0]), floor, tolerance)
    return near_sums.sums(targets, sources, sigma, terms, powers, skip, reach2)


def densities(coords: Coords, weights: Floats, sigma: float) -> tuple[Floats, float]:
    """Returns every point's density by the definition, and their relative rounding error."""
    count, dimension = coords.shape
    if count * count * dimension <= ALL_PAIRS_WORK:
        out = weights.copy()
        _all_pairs(float64(coords), float64(weights), sigma, out)
        return out, FLOAT64_ERROR
    others = sums(coords, coords, sigma, weights[None], weights, skip=np.arange(count))[0]
    return weights + others, rounding(dimension)


def rounding(dimension: int) -> float:
    return FLOAT32_ERROR if dimension > TREE_DIMENSION else FLOAT64_ERROR


def exceeds(
    seconds: float, coords: Coords, masses: Floats, floor: Floats, sigma: float, tolerance: float = EXACT_TOLERANCE
) -> float:
    """By what factor the sums of some points against themselves would overrun `seconds`; 0 if they would not."""
    count, dimension = coords.shape
    if dimension > TREE_DIMENSION:
        needed = count * count / 2 * (PAIR_SECONDS + PRODUCT_AXIS_SECONDS * dimension)
    else:
        per_pair = PAIR_SECONDS + TREE_AXIS_SECONDS * dimension
        needed = count * count * per_pair
        if needed > seconds:
            needed = near_sums.pairs_in_reach(coords, sigma, _reach2(masses, floor, tolerance)) * per_pair
    return needed / seconds if needed > seconds else 0.0


def _reach2(masses: Floats, floor: Floats, tolerance: float) -> float:
    """The squared distance at which all the mass together adds only `tolerance` to the lightest target."""
    return 2 * math.log(max(float(masses.sum()) / float(floor.min()), 1.0) / tolerance)


@vector_kernel
def _all_pairs(coords: Floats, weights: Floats, sigma: float, out: Floats) -> None:
    for i in range(len(coords)):
        for j in range(i):
            total = 0.0
            for axis in range(coords.shape[1]):
                total += ((coords[i, axis] - coords[j, axis]) / sigma) ** 2
            similarity = exp_negative(-0.5 * total)
            out[i] += weights[j] * similarity
            out[j] += weights[i] * similarity
