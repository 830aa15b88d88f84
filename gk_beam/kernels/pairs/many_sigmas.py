"""Every density of some long vectors at several sigmas, from one float64 product."""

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
    """Below this, a product's rounding would show in the densities."""
    with np.errstate(over="ignore"):
        spans = coords.max(axis=0).astype(np.float64) - coords.min(axis=0)
    return math.hypot(*spans) * math.sqrt(ROUNDING * np.finfo(np.float64).eps / HARMLESS_EXPONENT_ERROR)


def densities(coords: Coords, weights: Floats, sigmas: Sequence[float]) -> Floats:
    """One row for each sigma."""
    unit, starts = min(sigmas), range(0, len(coords), BLOCK)
    factors = np.array([(unit / sigma) ** 2 for sigma in sigmas])
    faint = math.log(EXACT_TOLERANCE * weights.min() / weights.sum())
    sums: dict[int, Floats] = {}

    def block(at: int) -> tuple[Floats, Floats]:
        centred = (coords[at : at + BLOCK].astype(np.float64) - coords[0]) / unit
        return centred, 0.5 * np.einsum("ij,ij->i", centred, centred)

    def work(first: int, last: int) -> None:
        out = np.zeros((len(sigmas), len(coords)))
        # Rows of blocks get shorter, so each long one goes with a short one.
        for place in range(first, last):
            for at in starts[place : place + 1] if 2 * place + 1 == len(starts) else (starts[place], starts[~place]):
                rows, row_norms = block(at)
                for other in range(at, len(coords), BLOCK):
                    columns, norms = block(other)
                    _add(rows @ columns.T, row_norms, norms, at, other, weights, factors, faint, out)
        sums[first] = out

    threads.spread_products(work, (len(starts) + 1) // 2, least=2)
    total: Floats = weights + sum(sums[first] for first in sorted(sums))
    return total


@vector_kernel
def _add(
    dots: Floats,
    row_norms: Floats,
    norms: Floats,
    first_row: int,
    first_column: int,
    weights: Floats,
    factors: Floats,
    faint: float,
    out: Floats,
) -> None:
    for i in range(len(dots)):
        start = max(first_row + i + 1 - first_column, 0)
        line, others, nearest = dots[i, start:], norms[start:], -np.inf
        masses = weights[first_column + start : first_column + len(norms)]
        for j in range(len(line)):
            exponent = line[j] - row_norms[i] - others[j]
            line[j] = exponent if exponent < 0 else 0.0
            nearest = line[j] if line[j] > nearest else nearest
        for row in range(len(factors)):
            factor, own, total = factors[row], weights[first_row + i], 0.0
            given = out[row, first_column + start : first_column + len(norms)]
            for j in range(len(line) if nearest * factor > faint else 0):
                similarity = exp_negative(line[j] * factor)
                total += masses[j] * similarity
                given[j] += own * similarity
            out[row, first_row + i] += total
