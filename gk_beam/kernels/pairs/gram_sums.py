"""Kernel sums in many dimensions: float32 matrix products, with float64 differences where cancellation matters.

A pair's exponent is the inner product less both halved squared norms, which cancels for near points far from the
origin. The product errs by up to ROUNDING machine epsilons of itself plus NORM_FACTOR of the halved squared norms.
Random vectors stay under half of that bound at any length; vectors of equal numbers round the same way each time, and
reach twice it. A pair whose error could matter is computed again from its differences.
"""

from typing import NamedTuple

import numpy as np

from gk_beam.kernels.arrays import Coords, Floats, Ints, Mask, as_float64
from gk_beam.kernels.jit import Index, exp_float32, exp_negative, kernel, vector_kernel
from gk_beam.kernels.pairs.near_sums import add_powers, add_transposed

BLOCK = 1024  # rows and columns of one product: 4 MB, large enough for BLAS to reach its peak
CENTRE_ROWS = 31  # whose median is the origin; unlike the mean, one outlier does not move it
ROUNDING, NORM_FACTOR = 20.0, 0.1  # of the error bound in the module's docstring
HARMLESS_EXPONENT_ERROR = 4e-6  # under the 1e-5 that `exact` promises, even if every pair erred alike and twice as much
PAIR_TOLERANCE = 1e-7  # the fraction of a query's density that one pair's error may be
MAX_RECOMPUTED = 0.08  # if more of a block's pairs need differences, a float64 product is cheaper
SLACK = 100.0  # an approximate sum tolerates so many times more error
_DUPLICATE_EXPONENT = -0.01  # duplicates take the exact loop, so an isolated row's density is its weight
_LEAST_TOLERANCE = 1e-25  # with masses more unequal than this, a term that underflows float32 might matter


class CentredBlock(NamedTuple):
    """Up to BLOCK points, as given and as prepared for a matrix product."""

    original: Coords  # float32 or float64, losslessly
    centred: Coords  # in sigmas
    half_norms: Floats


class _BlockSums(NamedTuple):
    """The terms that one block adds to the sums of another."""

    terms: Floats  # of this block's points, one row for each sum
    out: Floats  # the other block's sums


_NO_SUMS = _BlockSums(np.empty((0, 0)), np.empty((0, 0)))


class BlockProducts:
    """Multiplies blocks of points. It starts in float32, and changes to float64 for good if that does not pay."""

    def __init__(self, queries: Coords, references: Coords, sigma: float, *, approximate: bool = False) -> None:
        self._sigma = sigma
        self._approximate = approximate
        sorted_sample = np.sort(references[:: len(references) // CENTRE_ROWS + 1], axis=0)
        self._centre = sorted_sample[len(sorted_sample) // 2].astype(np.float64)
        self._original_type = np.result_type(queries, references, np.float32)
        self._dots: Coords = np.empty(min(len(queries), BLOCK) * min(len(references), BLOCK), np.float32)
        self._scratch = np.empty(BLOCK), np.empty(BLOCK), np.empty(BLOCK, np.bool_)

    def block(self, rows: Coords) -> CentredBlock:
        """Returns the rows moved to the common origin and scaled to sigmas, in the float type now in use."""
        original = np.require(rows, self._original_type, ["C", "W"])
        block = CentredBlock(original, np.empty(original.shape, self._dots.dtype), np.empty(len(original)))
        _centre(block, self._centre, 1 / self._sigma)
        return block

    def dots(self, rows: CentredBlock, columns: CentredBlock) -> Coords:
        """Returns the inner products of two blocks, in a buffer that the next call overwrites."""
        buffer = self._dots[: len(rows.centred) * len(columns.centred)]
        return np.matmul(rows.centred, columns.centred.T, out=buffer.reshape(len(rows.centred), -1))

    def add(
        self,
        rows: CentredBlock,
        columns: CentredBlock,
        tolerances: Floats,
        skipped: tuple[Ints, Ints, int],
        powers: Ints,
        directions: tuple[_BlockSums, _BlockSums],
    ) -> None:
        """Adds the columns' terms to the rows' sums and, if the second direction has terms, the rows' to the columns'.

        Args:
            rows: A block of queries.
            columns: A block of references.
            tolerances: For each row, the error that one pair's Gaussian kernel may have.
            skipped: The bounds and the ranges of `approximate_sums`, and the index of the first column.
            powers: The power of the Gaussian kernel in each sum.
            directions: What the columns add to the rows, and what the rows add to the columns.
        """
        size, pending = len(rows.centred) * len(columns.centred), np.ones(len(rows.centred), np.bool_)
        while pending.any():
            if is_float64 := self._dots.dtype == np.float64:
                rows, columns = self.block(rows.original), self.block(columns.original)
            dots = self.dots(rows, columns)
            _mask_skipped(dots, *skipped)
            allowance = size if is_float64 or size < BLOCK * BLOCK // 4 else int(MAX_RECOMPUTED * size)
            limits = ROUNDING * float(np.finfo(dots.dtype).eps), np.log(tolerances), columns.half_norms.max()
            if self._approximate and not is_float64 and tolerances.min() > _LEAST_TOLERANCE:
                forward, max_mass = directions[0], directions[0].terms.max()
                norms, masses = columns.half_norms.astype(np.float32), (forward.terms[0] / max_mass).astype(np.float32)
                _add_approximate(dots, rows.half_norms, norms, masses, max_mass, limits, forward.out[0], pending)
            _add_exact(dots, pending, rows, columns, self._sigma, limits, allowance, powers, directions, self._scratch)
            if pending.any():
                self._dots = np.empty(self._dots.size)


def sums(
    queries: Coords, references: Coords, sigma: float, terms: Floats, powers: Ints, skip: Ints | None, floor: Floats
) -> Floats:
    """Returns the sums of `kernel_sums.sum_kernels`. With no `skip`, the sum is symmetric and leaves out each point."""
    symmetric = skip is None
    skip = np.arange(len(references)) if skip is None else skip
    bounds = np.r_[np.arange(len(references) + 1), len(references)]  # the last range is empty, for a skip of -1
    ranges = np.where(skip < 0, len(references), skip)[:, None]
    return _sum_blocks(queries, references, sigma, terms, powers, floor, bounds, ranges, symmetric=symmetric)


def approximate_sums(
    queries: Coords,
    references: Coords,
    sigma: float,
    masses: Floats,
    floor: Floats,
    skipped: tuple[Ints, Ints] | None = None,
) -> Floats:
    """Returns one sum for each query, to about 1e-4. Pairs that are not close cost little beyond their product.

    With `skipped` = (bounds, ranges), query i leaves out the references from bounds[k] to bounds[k + 1], for each k in
    ranges[i].
    """
    bounds, ranges = skipped or (np.zeros(1, np.int64), np.empty((len(queries), 0), np.int64))
    terms, powers, floor = masses[None], np.ones(1, np.int64), SLACK * floor
    return _sum_blocks(queries, references, sigma, terms, powers, floor, bounds, ranges, approximate=True).ravel()


def _sum_blocks(
    queries: Coords,
    references: Coords,
    sigma: float,
    terms: Floats,
    powers: Ints,
    floor: Floats,
    bounds: Ints,
    ranges: Ints,
    *,
    symmetric: bool = False,
    approximate: bool = False,
) -> Floats:
    """Sums over every pair of blocks, or over their upper triangle if the sum is symmetric."""
    products = BlockProducts(queries, references, sigma, approximate=approximate)
    starts = range(0, len(references), BLOCK)
    blocks = [products.block(references[start : start + BLOCK]) for start in starts]
    block_terms = [as_float64(terms[:, start : start + BLOCK]) for start in starts]
    outs = [np.zeros((len(powers), len(queries[start : start + BLOCK]))) for start in range(0, len(queries), BLOCK)]
    for i, out in enumerate(outs):
        span = slice(i * BLOCK, (i + 1) * BLOCK)
        rows = blocks[i] if queries is references else products.block(queries[span])
        for j in range(i if symmetric else 0, len(blocks)):
            tolerances, backward = floor[span] / block_terms[j][0].max(), _NO_SUMS
            if symmetric and j > i:
                tolerances = np.minimum(tolerances, floor[j * BLOCK : (j + 1) * BLOCK].min() / terms[0, span])
                backward = _BlockSums(block_terms[i], outs[j])
            skipped, directions = (bounds, ranges[span], j * BLOCK), (_BlockSums(block_terms[j], out), backward)
            products.add(rows, blocks[j], PAIR_TOLERANCE * tolerances, skipped, powers, directions)
    return np.hstack(outs)


@vector_kernel
def _centre(block: CentredBlock, centre: Floats, per_sigma: float) -> None:
    """Fills in a block's centred points and their halved squared norms."""
    for i in range(len(block.original)):
        original, centred, total = block.original[i], block.centred[i], 0.0
        for axis in range(len(centre)):
            centred[axis] = (original[axis] - centre[axis]) * per_sigma
        for axis in range(len(centre)):
            total += np.float64(centred[axis]) ** 2
        block.half_norms[i] = 0.5 * total


@vector_kernel
def _mask_skipped(dots: Coords, bounds: Ints, ranges: Ints, first: int) -> None:
    """Sets the products of the skipped pairs to minus infinity, which makes their Gaussian kernel 0."""
    for i in range(len(ranges)):
        for k in range(ranges.shape[1]):
            start, stop = bounds[ranges[i, k]] - first, bounds[ranges[i, k] + 1] - first
            for j in range(max(start, 0), min(stop, dots.shape[1])):
                dots[i, j] = -np.inf


@vector_kernel
def _add_approximate(
    dots: Coords,
    row_norms: Floats,
    norms: Coords,
    masses: Coords,
    unit: float,
    limits: tuple[float, Floats, float],
    out: Floats,
    pending: Mask,
) -> None:
    """Adds each row's sum in one float32 loop. A row with a pair too close for that is left pending."""
    rounding, log_tolerances, max_norm = limits
    for i in range(len(dots)):
        error = rounding * (1 + NORM_FACTOR) * (row_norms[i] + np.float32(max_norm)) + 1e-300
        small = 0.0 if error < SLACK * HARMLESS_EXPONENT_ERROR else log_tolerances[i] - np.log(min(error, 1.0))
        negligible = np.float32(min(small, _DUPLICATE_EXPONENT) - 2 * error)
        row, norm, total, too_close = dots[i], np.float32(row_norms[i]), np.float32(0), False
        for j in range(len(norms)):
            exponent = row[j] - norm - norms[j]
            too_close |= exponent > negligible
            total += masses[j] * exp_float32(exponent)
        if not too_close:
            out[i] += unit * total
            pending[i] = False


@vector_kernel
def _add_exact(
    dots: Coords,
    pending: Mask,
    rows: CentredBlock,
    columns: CentredBlock,
    sigma: float,
    limits: tuple[float, Floats, float],
    allowance: int,
    powers: Ints,
    directions: tuple[_BlockSums, _BlockSums],
    scratch: tuple[Floats, Floats, Coords],
) -> None:
    """Adds the sums of the pending rows. It stops early once over `allowance` pairs have needed their differences."""
    (rounding, log_tolerances, max_norm), (row, powered, inexact), (forward, backward) = limits, scratch, directions
    norms, size = columns.half_norms, dots.shape[1]
    for i in range(dots.shape[0]):
        if not pending[i]:
            continue
        norm = rows.half_norms[i]
        negligible = log_tolerances[i] - np.log(min(rounding * (1 + NORM_FACTOR) * (norm + max_norm) + 1e-300, 1.0))
        inexact_count = 0
        for j in range(size):
            row[j] = dots[i, j] - norm - norms[j]
            error = rounding * (min(abs(dots[i, j]), norm + norms[j]) + NORM_FACTOR * (norm + norms[j]))
            inexact[j] = (row[j] + 2 * error > negligible) & (error > HARMLESS_EXPONENT_ERROR)
            inexact_count += inexact[j]
        allowance -= inexact_count
        if allowance < 0:
            return
        for j in range(size if inexact_count else 0):
            if inexact[j]:
                row[j] = -0.5 * squared_distance(rows.original, i, columns.original, j, sigma)
        for j in range(size):
            row[j] = exp_negative(row[j] if row[j] < 0 else 0.0)
        add_powers(row, powered, size, forward.terms, powers, forward.out, i)
        if len(backward.terms):
            add_transposed(row, powered, size, backward.terms[:, i], powers, backward.out)
        pending[i] = False


def paired_distances2(a: Coords, b: Coords, sigma: float) -> Floats:
    """Returns the squared distance in sigmas between each point of `a` and the point of `b` at the same index."""
    distances2 = np.empty(len(a))
    _fill_paired_distances2(a, b, sigma, distances2)
    return distances2


@kernel
def _fill_paired_distances2(a: Coords, b: Coords, sigma: float, out: Floats) -> None:
    for i in range(len(out)):
        out[i] = squared_distance(a, i, b, i, sigma)


@vector_kernel
def squared_distance(a: Coords, i: Index, b: Coords, j: Index, sigma: float) -> float:
    """Returns the squared distance in sigmas between a[i] and b[j], from differences in float64."""
    total = 0.0
    for axis in range(a.shape[1]):
        total += ((np.float64(a[i, axis]) - np.float64(b[j, axis])) / sigma) ** 2
    return total
