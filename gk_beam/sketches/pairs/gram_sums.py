"""Kernel sums in many dimensions: float32 matrix products, with float64 differences where cancellation matters."""

from typing import NamedTuple

import numpy as np

from gk_beam.sketches.compiled.arrays import Coords, Floats, Ints, float64
from gk_beam.sketches.compiled.jit import exp_negative, vector_kernel
from gk_beam.sketches.pairs.near_sums import add_powers, raise_once

BLOCK = 1024  # rows and columns of one product: 4 MB, large enough for BLAS to reach its peak
CENTRE_ROWS = 31  # whose median is the origin; unlike the mean, one outlier does not move it
# An inner product errs by up to ROUNDING machine epsilons of itself plus NORM_SHARE of the halved squared norms. Random
# vectors stay under half of that at any length; vectors of equal numbers round the same way each time, and reach twice.
ROUNDING, NORM_SHARE = 20.0, 0.1
HARMLESS_EXPONENT_ERROR = 4e-6  # under the 1e-5 that `exact` promises, even if every pair erred alike and twice as much
HARMLESS_SHARE = 1e-7  # of a target's density, for one pair's error
REPAIR_SHARE = 0.08  # if more of a block's pairs need differences, a float64 product is cheaper


class Block(NamedTuple):
    original: Coords  # float32 or float64, losslessly
    centred: Coords  # in sigmas
    half_norms: Floats


class Products:
    """Fills `kernels` for two blocks. Starts in float32, and changes to float64 for good if that does not pay."""

    def __init__(self, targets: Coords, sources: Coords, sigma: float) -> None:
        self._sigma = sigma
        self._centre = np.median(sources[:: len(sources) // CENTRE_ROWS + 1].astype(np.float64), axis=0)
        self._original_type = np.result_type(targets, sources, np.float32)
        self.kernels = np.empty((min(len(targets), BLOCK), min(len(sources), BLOCK)))
        self._dots: Coords = np.empty(self.kernels.size, np.float32)

    def block(self, rows: Coords) -> Block:
        original = np.require(rows, self._original_type, ["C", "W"])
        block = Block(original, np.empty(original.shape, self._dots.dtype), np.empty(len(original)))
        _centre(block, self._centre, 1 / self._sigma)
        return block

    def dots(self, rows: Block, columns: Block) -> Coords:
        """Valid until the next call."""
        room = self._dots[: len(rows.centred) * len(columns.centred)]
        found: Coords = np.matmul(rows.centred, columns.centred.T, out=room.reshape(len(rows.centred), -1))
        return found

    def fill(self, rows: Block, columns: Block, harmless: Floats, own: Ints) -> tuple[int, int]:
        shape = len(rows.centred), len(columns.centred)
        size, wide = shape[0] * shape[1], self._dots.dtype == np.float64
        if wide:
            rows, columns = self.block(rows.original), self.block(columns.original)
        dots = self.dots(rows, columns)
        rounding = ROUNDING * float(np.finfo(dots.dtype).eps)
        repairs = size if wide or size < BLOCK * BLOCK // 4 else int(REPAIR_SHARE * size)
        doubtful = np.empty(shape[1], np.bool_)
        if _kernels(dots, rows, columns, self._sigma, rounding, np.log(harmless), own, repairs, doubtful, self.kernels):
            return shape
        self._dots = np.empty(self.kernels.size)
        return self.fill(rows, columns, harmless, own)


def sums(
    targets: Coords, sources: Coords, sigma: float, terms: Floats, powers: Ints, skip: Ints, floor: Floats
) -> Floats:
    """See `kernel_sums.sums`. Points against themselves take half the work."""
    products = Products(targets, sources, sigma)
    symmetric = targets is sources and np.array_equal(skip, np.arange(len(skip)))
    starts = range(0, len(sources), BLOCK)
    blocks = [products.block(sources[at : at + BLOCK]) for at in starts]
    block_terms = [float64(terms[:, at : at + BLOCK]) for at in starts]
    out, raised = np.zeros((len(powers), len(targets))), np.empty(BLOCK)
    for at in range(0, len(targets), BLOCK):
        rows = blocks[at // BLOCK] if targets is sources else products.block(targets[at : at + BLOCK])
        for start, columns, column_terms in zip(starts, blocks, block_terms, strict=True):
            if symmetric and start < at:
                continue
            mirror = symmetric and start > at
            harmless = floor[at : at + BLOCK] / column_terms[0].max()
            if mirror:
                harmless = np.minimum(harmless, floor[start : start + BLOCK].min() / terms[0, at : at + BLOCK])
            shape = products.fill(rows, columns, HARMLESS_SHARE * harmless, skip[at : at + BLOCK] - start)
            _add(products.kernels, shape, column_terms, powers, raised, out, at)
            if mirror:
                _add_mirrored(products.kernels, shape, block_terms[at // BLOCK], powers, raised, out, start)
    return out


def sums_outside(
    targets: Coords, sources: Coords, sigma: float, masses: Floats, floor: Floats, bounds: Ints, skipped: Ints
) -> Floats:
    """One sum a target, which leaves out the sources from bounds[k] to bounds[k + 1] for each k in its `skipped`."""
    products, out = Products(targets, sources, sigma), np.zeros((1, len(targets)))
    blocks = {start: products.block(sources[start : start + BLOCK]) for start in range(0, len(sources), BLOCK)}
    powers, raised, no_own = np.ones(1, np.int64), np.empty(BLOCK), np.full(BLOCK, -1)
    for at in range(0, len(targets), BLOCK):
        rows = products.block(targets[at : at + BLOCK])
        for start, columns in blocks.items():
            terms = masses[None, start : start + BLOCK]
            shape = products.fill(rows, columns, HARMLESS_SHARE * floor[at : at + BLOCK] / terms.max(), no_own)
            _blank(products.kernels, np.clip(bounds - start, 0, shape[1]), skipped[at : at + BLOCK])
            _add(products.kernels, shape, terms, powers, raised, out, at)
    return out.ravel()


@vector_kernel
def _centre(block: Block, centre: Floats, per_sigma: float) -> None:
    for i in range(len(block.original)):
        original, centred, total = block.original[i], block.centred[i], 0.0
        for axis in range(len(centre)):
            centred[axis] = (original[axis] - centre[axis]) * per_sigma
        for axis in range(len(centre)):
            total += np.float64(centred[axis]) ** 2
        block.half_norms[i] = 0.5 * total


@vector_kernel
def _blank(kernels: Floats, bounds: Ints, skipped: Ints) -> None:
    for i in range(len(skipped)):
        for k in range(skipped.shape[1]):
            for j in range(bounds[skipped[i, k]], bounds[skipped[i, k] + 1]):
                kernels[i, j] = 0.0


@vector_kernel
def _kernels(
    dots: Coords,
    rows: Block,
    columns: Block,
    sigma: float,
    rounding: float,
    log_harmless: Floats,
    own: Ints,
    repairs: int,
    doubtful: Coords,
    kernels: Floats,
) -> bool:
    """Returns False, unfinished, if more than `repairs` pairs need their differences."""
    norms, size = columns.half_norms, dots.shape[1]
    largest = 0.0
    for j in range(size):
        largest = max(largest, norms[j])
    for i in range(dots.shape[0]):
        line, norm = kernels[i], rows.half_norms[i]
        negligible = log_harmless[i] - np.log(min(rounding * (1 + NORM_SHARE) * (norm + largest) + 1e-300, 1.0))
        doubts = 0
        for j in range(size):
            line[j] = dots[i, j] - norm - norms[j]
            error = rounding * (abs(dots[i, j]) + NORM_SHARE * (norm + norms[j]))
            doubtful[j] = (line[j] + 2 * error > negligible) & (error > HARMLESS_EXPONENT_ERROR)
            doubts += doubtful[j]
        repairs -= doubts
        if repairs < 0:
            return False
        for j in range(size if doubts else 0):
            if doubtful[j]:
                total = 0.0
                for axis in range(rows.original.shape[1]):
                    total += ((np.float64(rows.original[i, axis]) - np.float64(columns.original[j, axis])) / sigma) ** 2
                line[j] = -0.5 * total
        if 0 <= own[i] < size:
            line[own[i]] = -np.inf
        for j in range(size):
            line[j] = exp_negative(line[j] if line[j] < 0 else 0.0)
    return True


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
