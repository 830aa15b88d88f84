"""Kernel sums in many dimensions: float32 matrix products, with float64 differences where cancellation matters."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gk_beam.sketches.arrays import Coords, Floats, Ints, float64
from gk_beam.sketches.jit import exp_negative, vector_kernel
from gk_beam.sketches.near_sums import add_powers, raise_once

BLOCK = 1024  # rows and columns of one product: 4 MB, large enough for BLAS to reach its peak
CENTRE_ROWS = 255  # whose median is the origin; unlike the mean, one outlier does not move it
# The error of an exponent, over the two halved squared norms. It is three times the largest measured on random
# vectors; sums of equal numbers round the same way each time, and lose more as they grow longer.
ROUNDING, ROUNDING_PER_AXIS = 4e-7, 2e-9
HARMLESS_EXPONENT_ERROR = 4e-6  # under the 1e-5 that `exact` promises, even if every pair erred alike
HARMLESS_SHARE = 1e-7  # of a target's density, for one pair's error


class _Block(NamedTuple):
    original: Coords  # float32 or float64, losslessly
    centred: NDArray[np.float32]  # in sigmas
    half_norms: Floats


def _block(rows: Coords, dtype: np.dtype[np.floating], centre: Floats, sigma: float) -> _Block:
    original = np.require(rows, dtype, ["C", "W"])
    centred = ((original - centre) / sigma).astype(np.float32)
    return _Block(original, centred, 0.5 * np.einsum("ij,ij->i", centred, centred, dtype=np.float64))


def sums(
    targets: Coords, sources: Coords, sigma: float, terms: Floats, powers: Ints, skip: Ints, floor: Floats
) -> Floats:
    """See `kernel_sums.sums`. Points against themselves take half the work."""
    dtype = np.result_type(targets, sources, np.float32)
    centre = np.median(sources[:: len(sources) // CENTRE_ROWS + 1].astype(np.float64), axis=0)
    symmetric = targets is sources and np.array_equal(skip, np.arange(len(skip)))
    source_starts = range(0, len(sources), BLOCK)
    blocks = [_block(sources[at : at + BLOCK], dtype, centre, sigma) for at in source_starts]
    block_terms = [float64(terms[:, at : at + BLOCK]) for at in source_starts]
    rounding = ROUNDING + ROUNDING_PER_AXIS * sources.shape[1]
    out = np.zeros((len(powers), len(targets)))
    products = np.empty(min(len(targets), BLOCK) * BLOCK, np.float32)
    kernels, raised = np.empty((min(len(targets), BLOCK), min(len(sources), BLOCK))), np.empty(BLOCK)
    for at in range(0, len(targets), BLOCK):
        rows = blocks[at // BLOCK] if targets is sources else _block(targets[at : at + BLOCK], dtype, centre, sigma)
        for start, columns, column_terms in zip(source_starts, blocks, block_terms, strict=True):
            if symmetric and start < at:
                continue
            mirror = symmetric and start > at
            shape = len(rows.centred), len(columns.centred)
            dots = np.matmul(rows.centred, columns.centred.T, out=products[: shape[0] * shape[1]].reshape(shape))
            harmless = HARMLESS_SHARE * floor[at : at + BLOCK] / np.abs(column_terms[0]).max()
            if mirror:
                reverse = floor[start : start + BLOCK].min() / np.abs(terms[0, at : at + BLOCK])
                harmless = np.minimum(harmless, HARMLESS_SHARE * reverse)
            own = skip[at : at + BLOCK] - start
            _kernels(dots, rows, columns, sigma, rounding, np.log(harmless), own, kernels)
            _add(kernels, shape, column_terms, powers, raised, out, at)
            if mirror:
                _add_mirrored(kernels, shape, block_terms[at // BLOCK], powers, raised, out, start)
    return out


@vector_kernel
def _kernels(
    dots: NDArray[np.float32],
    rows: _Block,
    columns: _Block,
    sigma: float,
    rounding: float,
    log_harmless: Floats,
    own: Ints,
    kernels: Floats,
) -> None:
    norms, size = columns.half_norms, dots.shape[1]
    largest = norms.max()
    for i in range(dots.shape[0]):
        line, norm = kernels[i], rows.half_norms[i]
        for j in range(size):
            line[j] = dots[i, j] - norm - norms[j]
        worst = rounding * (norm + largest)
        if worst > HARMLESS_EXPONENT_ERROR:
            negligible = log_harmless[i] - np.log(min(worst, 1.0))
            for j in range(size):
                error = rounding * (norm + norms[j])
                if line[j] + error > negligible and error > HARMLESS_EXPONENT_ERROR:
                    x, y = rows.original[i], columns.original[j]
                    total = 0.0
                    for axis in range(len(x)):
                        total += ((np.float64(x[axis]) - np.float64(y[axis])) / sigma) ** 2
                    line[j] = -0.5 * total
        if 0 <= own[i] < size:
            line[own[i]] = -np.inf
        for j in range(size):
            line[j] = exp_negative(line[j] if line[j] < 0 else 0.0)


@vector_kernel
def _add(
    kernels: Floats, shape: tuple[int, int], terms: Floats, powers: Ints, raised: Floats, out: Floats, at: int
) -> None:
    for i in range(shape[0]):
        add_powers(kernels[i], raised, shape[1], terms, powers, out, at + i)


@vector_kernel
def _add_mirrored(
    kernels: Floats, shape: tuple[int, int], terms: Floats, powers: Ints, raised: Floats, out: Floats, at: int
) -> None:
    """As `_add`, with the rows as the sources and the columns as the targets."""
    for i in range(shape[0]):
        for j in range(shape[1]):
            raised[j] = kernels[i, j]
        power = 1
        for row in range(len(powers)):
            while power < powers[row]:
                raise_once(raised, kernels[i], shape[1])
                power += 1
            term, totals = terms[row, i], out[row, at:]
            for j in range(shape[1]):
                totals[j] += term * raised[j]
