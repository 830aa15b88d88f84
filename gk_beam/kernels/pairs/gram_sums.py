"""Kernel sums in many dimensions: float32 matrix products, with float64 differences where cancellation matters."""

from typing import NamedTuple

import numpy as np

from gk_beam.kernels.arrays import Coords, Floats, Ints, Mask, float64
from gk_beam.kernels.jit import Index, exp_float32, exp_negative, vector_kernel
from gk_beam.kernels.pairs.near_sums import add_mirrored, add_powers

BLOCK = 1024  # rows and columns of one product: 4 MB, large enough for BLAS to reach its peak
CENTRE_ROWS = 31  # whose median is the origin; unlike the mean, one outlier does not move it
# An inner product errs by up to ROUNDING machine epsilons of itself plus NORM_SHARE of the halved squared norms. Random
# vectors stay under half of that at any length; vectors of equal numbers round the same way each time, and reach twice.
ROUNDING, NORM_SHARE = 20.0, 0.1
HARMLESS_EXPONENT_ERROR = 4e-6  # under the 1e-5 that `exact` promises, even if every pair erred alike and twice as much
HARMLESS_SHARE = 1e-7  # of a target's density, for one pair's error
REPAIR_SHARE = 0.08  # if more of a block's pairs need differences, a float64 product is cheaper
ROUGH = 100.0  # times more error is harmless in a rough sum
_ROUGH_EXPONENT = -0.01  # a copy is never added roughly, so a lone row's density is exactly its weight
_LEAST_HARMLESS = 1e-25  # with masses more unequal than this allows, a term that underflows float32 might matter


class Block(NamedTuple):
    original: Coords  # float32 or float64, losslessly
    centred: Coords  # in sigmas
    half_norms: Floats


class _Side(NamedTuple):
    """What one block adds to the sums of another."""

    terms: Floats  # of the block's points, one row a sum
    out: Floats  # the other block's sums


_NO_SIDE = _Side(np.empty((0, 0)), np.empty((0, 0)))


class Products:
    """Inner products of two blocks. Starts in float32, and changes to float64 for good if that does not pay."""

    def __init__(self, targets: Coords, sources: Coords, sigma: float, *, rough: bool = False) -> None:
        self._sigma = sigma
        self._rough = rough
        some = np.sort(sources[:: len(sources) // CENTRE_ROWS + 1], axis=0)
        self._centre = some[len(some) // 2].astype(np.float64)
        self._original_type = np.result_type(targets, sources, np.float32)
        self._dots: Coords = np.empty(min(len(targets), BLOCK) * min(len(sources), BLOCK), np.float32)
        self._scratch = np.empty(BLOCK), np.empty(BLOCK), np.empty(BLOCK, np.bool_)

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

    def add(
        self,
        rows: Block,
        columns: Block,
        harmless: Floats,
        skipped: tuple[Ints, Ints, int],
        powers: Ints,
        sides: tuple[_Side, _Side],
    ) -> None:
        """Adds what the columns give the rows and, if there is a second side, what the rows give the columns.

        `skipped` is the bounds and the ranges of `rough_sums`, and the number of the first column.
        """
        size, is_open = len(rows.centred) * len(columns.centred), np.ones(len(rows.centred), np.bool_)
        while is_open.any():
            if wide := self._dots.dtype == np.float64:
                rows, columns = self.block(rows.original), self.block(columns.original)
            dots = self.dots(rows, columns)
            _blank(dots, *skipped)
            repairs = size if wide or size < BLOCK * BLOCK // 4 else int(REPAIR_SHARE * size)
            limits = ROUNDING * float(np.finfo(dots.dtype).eps), np.log(harmless), repairs
            if self._rough and not wide and harmless.min() > _LEAST_HARMLESS:
                heaviest, out = sides[0].terms.max(), sides[0].out[0]
                narrow = columns.half_norms.astype(np.float32), (sides[0].terms[0] / heaviest).astype(np.float32)
                _add_roughly(dots, rows.half_norms, *narrow, heaviest, limits[:2], out, is_open)
            _add(dots, is_open, rows, columns, self._sigma, limits, powers, sides, self._scratch)
            if is_open.any():
                self._dots = np.empty(self._dots.size)


def sums(
    targets: Coords, sources: Coords, sigma: float, terms: Floats, powers: Ints, skip: Ints | None, floor: Floats
) -> Floats:
    """See `near_sums.sums`."""
    symmetric, skip = skip is None, np.arange(len(sources)) if skip is None else skip
    bounds = np.r_[np.arange(len(sources) + 1), len(sources)]  # its last range is empty, and answers a skip of -1
    ranges = np.where(skip < 0, len(sources), skip)[:, None]
    return _sums(targets, sources, sigma, terms, powers, floor, bounds, ranges, symmetric=symmetric)


def rough_sums(
    targets: Coords,
    sources: Coords,
    sigma: float,
    masses: Floats,
    floor: Floats,
    skipped: tuple[Ints, Ints] | None = None,
) -> Floats:
    """One sum a target, to about 1e-4, in which pairs that are not close cost little beyond their product.

    With `skipped` = (bounds, ranges), target i leaves out the sources from bounds[k] to bounds[k + 1], for each k in
    ranges[i].
    """
    bounds, ranges = skipped or (np.zeros(1, np.int64), np.empty((len(targets), 0), np.int64))
    powers = np.ones(1, np.int64)
    return _sums(targets, sources, sigma, masses[None], powers, ROUGH * floor, bounds, ranges, rough=True).ravel()


def _sums(
    targets: Coords,
    sources: Coords,
    sigma: float,
    terms: Floats,
    powers: Ints,
    floor: Floats,
    bounds: Ints,
    ranges: Ints,
    *,
    symmetric: bool = False,
    rough: bool = False,
) -> Floats:
    products, starts = Products(targets, sources, sigma, rough=rough), range(0, len(sources), BLOCK)
    blocks = [products.block(sources[at : at + BLOCK]) for at in starts]
    block_terms = [float64(terms[:, at : at + BLOCK]) for at in starts]
    outs = [np.zeros((len(powers), len(targets[at : at + BLOCK]))) for at in range(0, len(targets), BLOCK)]
    for i, out in enumerate(outs):
        own = slice(i * BLOCK, (i + 1) * BLOCK)
        rows = blocks[i] if targets is sources else products.block(targets[own])
        for j in range(i if symmetric else 0, len(blocks)):
            harmless, mirror = floor[own] / block_terms[j][0].max(), _NO_SIDE
            if symmetric and j > i:
                harmless = np.minimum(harmless, floor[j * BLOCK : (j + 1) * BLOCK].min() / terms[0, own])
                mirror = _Side(block_terms[i], outs[j])
            skipped, sides = (bounds, ranges[own], j * BLOCK), (_Side(block_terms[j], out), mirror)
            products.add(rows, blocks[j], HARMLESS_SHARE * harmless, skipped, powers, sides)
    return np.hstack(outs)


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
def _blank(dots: Coords, bounds: Ints, ranges: Ints, first: int) -> None:
    for i in range(len(ranges)):
        for k in range(ranges.shape[1]):
            start, stop = bounds[ranges[i, k]] - first, bounds[ranges[i, k] + 1] - first
            for j in range(max(start, 0), min(stop, dots.shape[1])):
                dots[i, j] = -np.inf


@vector_kernel
def _add_roughly(
    dots: Coords,
    row_norms: Floats,
    norms: Coords,
    masses: Coords,
    unit: float,
    limits: tuple[float, Floats],
    out: Floats,
    is_open: Mask,
) -> None:
    """In one loop and in float32. It leaves open the rows that have a pair too close for that."""
    (rounding, log_harmless), largest = limits, 0.0
    for j in range(len(norms)):
        largest = max(largest, norms[j])
    for i in range(len(dots)):
        error = rounding * (1 + NORM_SHARE) * (row_norms[i] + largest) + 1e-300
        small = 0.0 if error < ROUGH * HARMLESS_EXPONENT_ERROR else log_harmless[i] - np.log(min(error, 1.0))
        negligible = np.float32(min(small, _ROUGH_EXPONENT) - 2 * error)
        line, norm, total, doubts = dots[i], np.float32(row_norms[i]), np.float32(0), False
        for j in range(len(norms)):
            exponent = line[j] - norm - norms[j]
            doubts |= exponent > negligible
            total += masses[j] * exp_float32(exponent)
        if not doubts:
            out[i] += unit * total
            is_open[i] = False


@vector_kernel
def _add(
    dots: Coords,
    is_open: Mask,
    rows: Block,
    columns: Block,
    sigma: float,
    limits: tuple[float, Floats, int],
    powers: Ints,
    sides: tuple[_Side, _Side],
    scratch: tuple[Floats, Floats, Coords],
) -> None:
    """Adds and closes the open rows. It stops short once too many pairs have needed their differences."""
    (rounding, log_harmless, repairs), (line, raised, doubtful), (forward, mirror) = limits, scratch, sides
    norms, size = columns.half_norms, dots.shape[1]
    largest = 0.0
    for j in range(size):
        largest = max(largest, norms[j])
    for i in range(dots.shape[0]):
        if not is_open[i]:
            continue
        norm = rows.half_norms[i]
        negligible = log_harmless[i] - np.log(min(rounding * (1 + NORM_SHARE) * (norm + largest) + 1e-300, 1.0))
        doubts = 0
        for j in range(size):
            line[j] = dots[i, j] - norm - norms[j]
            error = rounding * (min(abs(dots[i, j]), norm + norms[j]) + NORM_SHARE * (norm + norms[j]))
            doubtful[j] = (line[j] + 2 * error > negligible) & (error > HARMLESS_EXPONENT_ERROR)
            doubts += doubtful[j]
        repairs -= doubts
        if repairs < 0:
            return
        for j in range(size if doubts else 0):
            if doubtful[j]:
                line[j] = -0.5 * distance2(rows.original, i, columns.original, j, sigma)
        for j in range(size):
            line[j] = exp_negative(line[j] if line[j] < 0 else 0.0)
        add_powers(line, raised, size, forward.terms, powers, forward.out, i)
        if len(mirror.terms):
            add_mirrored(line, raised, size, mirror.terms[:, i], powers, mirror.out)
        is_open[i] = False


@vector_kernel
def distance2(a: Coords, i: Index, b: Coords, j: Index, sigma: float) -> float:
    """In sigmas, from differences in float64."""
    total = 0.0
    for axis in range(a.shape[1]):
        total += ((np.float64(a[i, axis]) - np.float64(b[j, axis])) / sigma) ** 2
    return total
