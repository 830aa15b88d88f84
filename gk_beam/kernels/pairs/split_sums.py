"""Sums over pairs of points that have both real vectors and binary codes, with the Gaussian kernel split in two.

The far part of a kernel K is nearly all of K where that is well under SPLIT, and is never over SPLIT. The near part is
the rest. A table estimates the near part from the Hamming distance between the pair's codes.
"""

import enum
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gk_beam.kernels import threads
from gk_beam.kernels.arrays import Coords, Floats, Ints, Words, as_float64
from gk_beam.kernels.jit import exp_float32, vector_kernel
from gk_beam.kernels.pairs import hamming
from gk_beam.kernels.pairs.gram_sums import BLOCK, NORM_FACTOR, ROUNDING, BlockProducts, CentredBlock, squared_distance
from gk_beam.kernels.pairs.hamming import fill_distances

SPLIT = 0.005
_EXPONENT_TOLERANCE = 2e-3  # a pair whose float32 product may err by more is computed again from its differences
_LEAST_EXPONENT = -75.0  # smaller kernels count as 0, since float32 ends soon after
_PRODUCT_ERROR = ROUNDING * (1 + NORM_FACTOR) * float(np.finfo(np.float32).eps)  # of the halved squared norms


class Part(enum.IntEnum):
    """What a sum adds up for each pair."""

    KERNEL = 0
    FAR = 1
    CODE_ERROR = 2  # the near part, less the table's estimate of it
    FAR_SQUARED = 3
    CODE_ERROR_SQUARED = 4
    UNCODED = 5  # the kernel, less the table's estimate of its near part


def far_part(kernel: Any) -> Any:
    """Returns the far part of a Gaussian kernel. It is 0 for equal points, so copies are counted by codes alone."""
    return SPLIT * kernel * (1 - kernel) / (kernel + SPLIT)


_far_part = vector_kernel(far_part)


def sums(
    queries: tuple[Coords, Words],
    references: tuple[Coords, Words],
    sigma: float,
    table: Floats,
    terms: Sequence[tuple[Part, Floats]],
) -> Floats:
    """Returns out[k, i] = sum over j of factors[j] * part(queries[i], references[j]), for each (part, factors).

    Args:
        queries: The points to sum at, and their codes.
        references: The points to sum over, and their codes.
        sigma: The kernel's bandwidth.
        table: The estimate of the near part at each Hamming distance. It is 0 beyond the table's end.
        terms: The part and the references' factors, for each sum.
    """
    (coords, codes), (reference_coords, reference_codes) = queries, references
    out = np.zeros((len(coords), len(terms)))
    if not len(coords) or not len(reference_coords):
        return out.T
    parts, factors = np.array([int(part) for part, _ in terms]), np.array([row for _, row in terms])
    table = np.pad(table, (0, 64 * hamming.WORDS + 1 - len(table)))
    spans = [slice(start, start + BLOCK) for start in range(0, len(reference_coords), BLOCK)]
    centring = BlockProducts(coords, reference_coords, sigma)
    blocks = [
        (centring.block(reference_coords[span]), hamming.by_word(reference_codes[span]), as_float64(factors[:, span]))
        for span in spans
    ]

    def add_queries(start: int, stop: int) -> None:
        products = BlockProducts(coords, reference_coords, sigma)
        scratch = np.empty(BLOCK, np.uint16), np.empty(BLOCK, np.float32), np.empty((len(Part), BLOCK))
        for first in range(start, stop, BLOCK):
            span = slice(first, min(first + BLOCK, stop))
            rows = products.block(coords[span])
            for columns, words, block_factors in blocks:
                pairs = products.dots(rows, columns), rows, columns, codes[span], words
                _add_block(*pairs, sigma, table, parts, block_factors, scratch, out[span])

    threads.parallel_products(add_queries, len(coords))
    return out.T


@vector_kernel
def _add_block(
    dots: Coords,
    rows: CentredBlock,
    columns: CentredBlock,
    row_codes: Words,
    column_words: Words,
    sigma: float,
    table: Floats,
    parts: Ints,
    factors: Floats,
    scratch: tuple[NDArray[np.uint16], Coords, Floats],
    out: Floats,
) -> None:
    """Adds the sums of one block of queries over one block of references. Points with equal codes count as equal."""
    (distances, exponents, values), size, norms = scratch, np.uint64(dots.shape[1]), columns.half_norms
    kernels, fars, errors = values[Part.KERNEL.value], values[Part.FAR.value], values[Part.CODE_ERROR.value]
    fars2, errors2 = values[Part.FAR_SQUARED.value], values[Part.CODE_ERROR_SQUARED.value]
    uncoded, max_norm = values[Part.UNCODED.value], 0.0
    for j in range(size):
        max_norm = max(max_norm, norms[j])
    for i in range(len(dots)):
        fill_distances(row_codes[i], column_words, 0, size, distances)
        norm = rows.half_norms[i]
        for j in range(size):
            exponents[j] = dots[i, j] - norm - norms[j]
        for j in range(size if _PRODUCT_ERROR * (norm + max_norm) > _EXPONENT_TOLERANCE else np.uint64(0)):
            error = _PRODUCT_ERROR * (norm + norms[j])
            if distances[j] and error > _EXPONENT_TOLERANCE and exponents[j] + 2 * error > _LEAST_EXPONENT:
                exponents[j] = -0.5 * squared_distance(rows.original, i, columns.original, j, sigma)
        for j in range(size):
            exponent = min(exponents[j], np.float32(0)) if distances[j] else np.float32(0)
            kernels[j] = exp_float32(exponent) if exponent > _LEAST_EXPONENT else 0.0
        for j in range(size):
            uncoded[j] = kernels[j] - table[distances[j]]
        for j in range(size):
            fars[j] = _far_part(kernels[j])
            errors[j] = uncoded[j] - fars[j]
        for j in range(size):
            fars2[j], errors2[j] = fars[j] * fars[j], errors[j] * errors[j]
        for k in range(len(parts)):
            total, part, factor = 0.0, values[parts[k]], factors[k]
            for j in range(size):
                total += factor[j] * part[j]
            out[i, k] += total
