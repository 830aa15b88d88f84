"""Compares two sets whose cells all fit. Each cell gets a density from its own set, and one from the other."""

import math

import numpy as np

from gk_beam.kernels.arrays import Floats
from gk_beam.sketches import distinct
from gk_beam.sketches.comparing.results import COUNT_SIGNS, PairStatistics
from gk_beam.sketches.estimate import Estimate, with_margin
from gk_beam.sketches.grid.cell_densities import CUTOFF_ERROR, FLOAT32_RATIO, CellDensity, QueryDensities
from gk_beam.sketches.spectrum import cell_error_bounds, combine_errors

CHANGE_ERROR = 0.25  # a cell errs by at most this fraction of the change in its contribution
ROUNDING = 2e-6  # of a contribution, in float32


def needs_float64(a: Floats, b: Floats) -> bool:
    """Returns whether the cells' weights in the two sets are too unequal for float32."""
    return bool(max(a.max(), b.max()) > FLOAT32_RATIO * min(a.min(), b.min()))


def compare(a: CellDensity, b: CellDensity, method: str) -> tuple[list[Estimate], PairStatistics]:
    """Returns the four counts and the pair statistics.

    `terms` has each cell's contribution to the diversity index of a, of b and of their union. The sets have one grid,
    so where they agree their errors do too, and cancel.
    """
    at_a, at_b = a.cross_densities(b)
    firsts, cell_ids = distinct.group_equal_rows(np.concatenate([a.cells.keys, b.cells.keys]).astype(np.float64), None)
    terms, errors = np.zeros((2, 3, len(firsts)))
    cells_by_set = np.split(cell_ids, [len(a.cells)])
    for operand, (density, cross, cells) in enumerate(zip((a, b), (at_a, at_b), cells_by_set, strict=True)):
        for row, densities in ((operand, cross.own), (2, cross.both)):
            cell_terms = densities.contributions(density.weights)
            terms[row][cells] += cell_terms
            errors[row][cells] += cell_terms * cell_error_bounds(densities.errors, densities.variances)

    floor = CUTOFF_ERROR * np.abs(terms[0] - terms[1]).sum() + ROUNDING * terms[2].sum()
    counts = [with_margin(terms[2].sum(), combine_errors(errors[2]) + CUTOFF_ERROR * terms[2].sum(), method)]
    for signs in COUNT_SIGNS[1:]:
        changes = np.einsum("s,sc->c", signs, terms)
        changed = np.flatnonzero(np.abs(changes) > ROUNDING * terms[2])
        bounds = np.minimum(np.abs(signs) @ errors.take(changed, axis=1), CHANGE_ERROR * np.abs(changes[changed]))
        counts.append(with_margin(changes[changed].sum(), combine_errors(bounds) + floor, method))

    (m1_a, error_a), (m1_b, error_b) = _sum_pairs(a.weights, at_a.own), _sum_pairs(b.weights, at_b.own)
    (pairs, error), norm = _sum_pairs(a.weights, at_a.other), math.sqrt(m1_a) * math.sqrt(m1_b)
    error += CUTOFF_ERROR * max(norm - pairs, 0.0)  # all of a far pair may be left out
    n_a, n_b = float(a.weights.sum()), float(b.weights.sum())
    factors = np.array([1 / n_a / n_a, 1 / n_b / n_b, -2 / n_a / n_b])
    return counts, PairStatistics(
        with_margin(pairs, error, method),
        with_margin(pairs / norm, (error + pairs * (error_a / m1_a + error_b / m1_b) / 2) / norm, method),
        with_margin(factors @ [m1_a, m1_b, pairs], np.abs(factors) @ [error_a, error_b, error], method),
        m1_a + m1_b + 2 * pairs,
    )


def _sum_pairs(weights: Floats, densities: QueryDensities) -> tuple[float, float]:
    """Returns the sum of weight * density, and its error."""
    terms = weights * densities.values
    total = float(terms.sum())
    return total, combine_errors(terms * np.minimum(densities.errors, 1)) + CUTOFF_ERROR * total
