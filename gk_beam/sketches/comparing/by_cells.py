"""Two sets whose cells are all at hand. Each cell gets its density from its own set, and from the other."""

import math

import numpy as np

from gk_beam.kernels.arrays import Floats
from gk_beam.sketches import distinct
from gk_beam.sketches.comparing.findings import COUNTS, Likeness
from gk_beam.sketches.estimate import Estimate, around
from gk_beam.sketches.grid.blob_sums import NARROW_RATIO, REACH_ERROR, Densities, Field
from gk_beam.sketches.spectrum import added_errors, cell_errors

# The sets share their grid, so where they agree their errors do too. A cell errs by at most this share of its change.
CHANGE_ERROR = 0.25
ROUNDING = 2e-6  # of a share, in float32


def needs_wide(a: Floats, b: Floats) -> bool:
    return bool(max(a.max(), b.max()) > NARROW_RATIO * min(a.min(), b.min()))


def compare(a: Field, b: Field, method: str) -> tuple[list[Estimate], Likeness]:
    at_a, at_b = a.meet(b)
    firsts, places = distinct.grouping(np.concatenate([a.cells.keys, b.cells.keys]).astype(np.float64), None)
    shares, errors = np.zeros((2, 3, len(firsts)))
    for side, (field, met, cells) in enumerate(
        zip((a, b), (at_a, at_b), np.split(places, [len(a.cells)]), strict=True)
    ):
        for row, densities in ((side, met.own), (2, met.both)):
            own = densities.shares(field.weights)
            shares[row][cells] += own
            errors[row][cells] += own * cell_errors(densities.errors, densities.variances)

    floor = REACH_ERROR * np.abs(shares[0] - shares[1]).sum() + ROUNDING * shares[2].sum()
    counts = [around(shares[2].sum(), added_errors(errors[2]) + REACH_ERROR * shares[2].sum(), method)]
    for signs in COUNTS[1:]:
        changes = np.einsum("s,sc->c", signs, shares)
        changed = np.flatnonzero(np.abs(changes) > ROUNDING * shares[2])
        bounds = np.minimum(np.abs(signs) @ errors.take(changed, axis=1), CHANGE_ERROR * np.abs(changes[changed]))
        counts.append(around(changes[changed].sum(), added_errors(bounds) + floor, method))

    (m1_a, error_a), (m1_b, error_b) = _pairs(a.weights, at_a.own), _pairs(b.weights, at_b.own)
    (pairs, error), norm = _pairs(a.weights, at_a.other), math.sqrt(m1_a) * math.sqrt(m1_b)
    error += REACH_ERROR * max(norm - pairs, 0.0)  # all of a far pair may be left out
    n_a, n_b = float(a.weights.sum()), float(b.weights.sum())
    factors = np.array([1 / n_a / n_a, 1 / n_b / n_b, -2 / n_a / n_b])
    return counts, Likeness(
        around(pairs, error, method),
        around(pairs / norm, (error + pairs * (error_a / m1_a + error_b / m1_b) / 2) / norm, method),
        around(factors @ [m1_a, m1_b, pairs], np.abs(factors) @ [error_a, error_b, error], method),
        m1_a + m1_b + 2 * pairs,
    )


def _pairs(weights: Floats, densities: Densities) -> tuple[float, float]:
    """Their number, and its error."""
    terms = weights * densities.values
    total = float(terms.sum())
    return total, added_errors(terms * np.minimum(densities.errors, 1)) + REACH_ERROR * total
