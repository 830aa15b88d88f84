"""The density of every point of a high-dimensional set at several sigmas, from one float64 matrix product."""

import math
from collections.abc import Sequence

import numpy as np

from gk_beam.kernels import threads
from gk_beam.kernels.arrays import Coords, Floats
from gk_beam.kernels.jit import exp_negative, vector_kernel
from gk_beam.kernels.pairs.gram_sums import HARMLESS_EXPONENT_ERROR, ROUNDING
from gk_beam.kernels.pairs.kernel_sums import EXACT_TOLERANCE

BLOCK = 512


def least_sigma(coords: Coords) -> float:
    """Returns the sigma below which the product's rounding would show in the densities."""
    with np.errstate(over="ignore"):
        spans = coords.max(axis=0).astype(np.float64) - coords.min(axis=0)
    return math.hypot(*spans) * math.sqrt(ROUNDING * np.finfo(np.float64).eps / HARMLESS_EXPONENT_ERROR)


def densities(coords: Coords, weights: Floats, sigmas: Sequence[float]) -> Floats:
    """Returns the densities, with one row for each sigma.

    Only the upper triangle of blocks is computed. Its rows get shorter, so a thread takes each long one with a short
    one.
    """
    unit, starts = min(sigmas), range(0, len(coords), BLOCK)
    factors = np.array([(unit / sigma) ** 2 for sigma in sigmas])
    least_exponent = math.log(EXACT_TOLERANCE * weights.min() / weights.sum())

    def centre_block(start: int) -> tuple[Floats, Floats]:
        centred = (coords[start : start + BLOCK].astype(np.float64) - coords[0]) / unit
        return centred, 0.5 * np.einsum("ij,ij->i", centred, centred)

    def work(first: int, last: int) -> Floats:
        out = np.zeros((len(sigmas), len(coords)))
        for pair in range(first, last):
            for start in sorted({starts[pair], starts[-1 - pair]}):
                rows, row_norms = centre_block(start)
                for other in range(start, len(coords), BLOCK):
                    columns, norms = centre_block(other)
                    _add_block(rows @ columns.T, row_norms, norms, start, other, weights, factors, least_exponent, out)
        return out

    return weights + sum(threads.parallel_products(work, (len(starts) + 1) // 2, least=2))


@vector_kernel
def _add_block(
    dots: Floats,
    row_norms: Floats,
    norms: Floats,
    first_row: int,
    first_column: int,
    weights: Floats,
    factors: Floats,
    least_exponent: float,
    out: Floats,
) -> None:
    """Adds a block's pairs above the diagonal to both their points, at each sigma. It overwrites `dots`."""
    for i in range(len(dots)):
        start = max(first_row + i + 1 - first_column, 0)
        exponents, column_norms, nearest = dots[i, start:], norms[start:], -np.inf
        masses = weights[first_column + start : first_column + len(norms)]
        for j in range(len(exponents)):
            exponent = exponents[j] - row_norms[i] - column_norms[j]
            exponents[j] = exponent if exponent < 0 else 0.0
            nearest = exponents[j] if exponents[j] > nearest else nearest
        for row in range(len(factors)):
            factor, row_weight, total = factors[row], weights[first_row + i], 0.0
            column_sums = out[row, first_column + start : first_column + len(norms)]
            for j in range(len(exponents) if nearest * factor > least_exponent else 0):
                similarity = exp_negative(exponents[j] * factor)
                total += masses[j] * similarity
                column_sums[j] += row_weight * similarity
            out[row, first_row + i] += total
