"""Sums of the Gaussian kernel between two sets of points, in any dimension and linear memory."""

import math

import numpy as np

from gk_beam.kernels.arrays import Coords, Floats, Ints, as_float64
from gk_beam.kernels.jit import exp_negative, vector_kernel
from gk_beam.kernels.pairs import gram_sums, near_sums
from gk_beam.kernels.pairs.near_sums import ReferencePoints

TREE_DIMENSION = 16  # above this a tree rules out little, and matrix products are faster than differences
ALL_PAIRS_WORK = 2e6  # pairs times dimension below which a plain double loop beats building anything
EXACT_TOLERANCE = 1e-11  # the fraction of a density that skipping far pairs may lose
FLOAT64_ERROR, FLOAT32_ERROR = 1e-10, 1e-5  # the relative error of a density, by the two routes
FLOAT32_TOLERANCE, FLOAT32_CUTOFF2, FLOAT32_POWER = 1e-4, 70.0, 3  # see `sum_kernels`
PAIR_SECONDS, TREE_AXIS_SECONDS, PRODUCT_AXIS_SECONDS = 1.2e-9, 1.5e-10, 2e-11  # the cost model, for one core


def sum_kernels(
    queries: Coords,
    references: ReferencePoints,
    terms: Floats,
    floor: Floats,
    powers: Ints | None = None,
    skip: Ints | None = None,
    tolerance: float = EXACT_TOLERANCE,
    max_cutoff2: float = math.inf,
) -> Floats:
    """Returns out[row, i] = sum over j of terms[row, j] * K(queries[i], references[j]) ** powers[row].

    The tree's route uses float32 where the tolerance allows it, the masses are equal enough to keep far terms from
    underflowing, and the powers are too low for the terms of a moment to cancel.

    Args:
        queries: The points to sum at.
        references: The points to sum over, with sigma.
        terms: One row for each sum. The first row holds the references' masses.
        floor: A lower bound on each query's density, against which errors are judged.
        powers: The power of the Gaussian kernel in each sum, ascending. All are 1 by default.
        skip: For each query, the index of a reference to leave out, or -1.
        tolerance: The fraction of a query's floor that all the pairs left out may add up to.
        max_cutoff2: Pairs beyond this squared distance may be left out, whatever they add.
    """
    if not len(references.coords) or not len(queries):
        return np.zeros((len(terms), len(queries)))
    powers = np.ones(len(terms), np.int64) if powers is None else powers
    skip = np.full(len(queries), -1) if skip is None else skip
    if queries is references.coords and np.array_equal(skip, np.arange(len(skip))):
        skip = None  # points against themselves take half the work
    if queries.shape[1] > TREE_DIMENSION:
        floor = floor * max(1.0, tolerance / FLOAT32_ERROR)
        return gram_sums.sums(queries, references.coords, references.sigma, terms, powers, skip, floor)
    cutoff2 = _cutoff2(np.abs(terms[0]), floor, tolerance)
    use_float32 = tolerance >= FLOAT32_TOLERANCE and cutoff2 <= FLOAT32_CUTOFF2 and powers[-1] <= FLOAT32_POWER
    return near_sums.sums(queries, references, terms, powers, skip, min(cutoff2, max_cutoff2), bool(use_float32))


def sum_over_others(
    points: ReferencePoints,
    terms: Floats,
    floor: Floats,
    powers: Ints | None = None,
    tolerance: float = EXACT_TOLERANCE,
    max_cutoff2: float = math.inf,
) -> Floats:
    """Returns `sum_kernels` of some points against themselves, with each point left out of its own sums."""
    skip = np.arange(len(points.coords))
    return sum_kernels(points.coords, points, terms, floor, powers, skip, tolerance, max_cutoff2)


def densities_at(queries: Coords, coords: Coords, weights: Floats, sigma: float, floor: Floats) -> Floats:
    """Returns the density that some weighted points give each query. `floor` is as in `sum_kernels`."""
    return sum_kernels(queries, ReferencePoints(coords, sigma), weights[None], floor).ravel()


def densities(coords: Coords, weights: Floats, sigma: float) -> tuple[Floats, float]:
    """Returns every point's density by the definition, and their relative rounding error."""
    count, dimension = coords.shape
    if count * count * dimension <= ALL_PAIRS_WORK:
        return densities_within_runs(coords, weights, np.array([0, count]), sigma), FLOAT64_ERROR
    others = sum_over_others(ReferencePoints(coords, sigma), weights[None], weights)[0]
    return weights + others, rounding_error(dimension)


def densities_within_runs(coords: Coords, weights: Floats, bounds: Ints, sigma: float) -> Floats:
    """Returns each point's density from its own run alone. The runs lie between `bounds`, and should be short."""
    out = weights.copy()
    _add_all_pairs(as_float64(coords), as_float64(weights), bounds, sigma, out)
    return out


def rounding_error(dimension: int) -> float:
    """Returns the relative rounding error of a density that `sum_kernels` computes in this dimension."""
    return FLOAT32_ERROR if dimension > TREE_DIMENSION else FLOAT64_ERROR


def time_overrun(
    seconds: float, points: ReferencePoints, masses: Floats, floor: Floats, max_cutoff2: float = math.inf
) -> float:
    """Returns by what factor the points' sums against themselves would overrun `seconds`, or 0 if they would not.

    The time comes from a cost model and not from a clock, so that the choices made by it repeat.
    """
    count, dimension = points.coords.shape
    per_axis = PRODUCT_AXIS_SECONDS if dimension > TREE_DIMENSION else TREE_AXIS_SECONDS
    per_pair = (PAIR_SECONDS + per_axis * dimension) / 2
    needed = count * count * per_pair
    if needed > seconds and dimension <= TREE_DIMENSION:
        needed = count * points.mean_neighbours(min(_cutoff2(masses, floor, EXACT_TOLERANCE), max_cutoff2)) * per_pair
    return needed / seconds if needed > seconds else 0.0


def _cutoff2(masses: Floats, floor: Floats, tolerance: float) -> float:
    """Returns the squared distance at which all the mass together adds only `tolerance` of the least floor."""
    return 2 * math.log(max(float(masses.sum()) / float(floor.min()), 1.0) / tolerance)


@vector_kernel
def _add_all_pairs(coords: Floats, weights: Floats, bounds: Ints, sigma: float, out: Floats) -> None:
    """Adds each pair within a run to the densities of both its points."""
    for run in range(len(bounds) - 1):
        for i in range(np.uint64(bounds[run]), np.uint64(bounds[run + 1])):
            for j in range(np.uint64(bounds[run]), np.uint64(i)):
                total = 0.0
                for axis in range(coords.shape[1]):
                    total += ((coords[i, axis] - coords[j, axis]) / sigma) ** 2
                similarity = exp_negative(-0.5 * total)
                out[i] += weights[j] * similarity
                out[j] += weights[i] * similarity
