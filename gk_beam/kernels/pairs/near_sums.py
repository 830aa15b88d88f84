"""Kernel sums in few dimensions: differences, over the pairs that a k-d tree cannot rule out."""

import functools

import numpy as np

from gk_beam.kernels import threads
from gk_beam.kernels.arrays import Coords, Floats, Ints
from gk_beam.kernels.jit import Index, exp_same_type, inline_vector_kernel, vector_kernel
from gk_beam.kernels.pairs import tree
from gk_beam.kernels.pairs.tree import Search, Tree, bound, gather

BLOCK_BYTES = 24 << 10  # of sources at a time, so that they stay in the first-level cache while a leaf passes over them
LANES = 64  # a block is a multiple of this, which the compiler's unrolled loops take whole
TINY, TINY_NARROW = 1e-100, 1e-12  # smaller factors count as zero: their products would be subnormal, which is slow
WIDE_LEAF_SIZE = 96  # above three dimensions a leaf's box grows slowly with its points, and searching costs more
PROBED_LEAVES = 64  # enough to estimate the work within a factor that does not matter


class Sources:
    """Points whose tree is built when it is first needed, and only once."""

    def __init__(self, coords: Coords, sigma: float) -> None:
        self.coords, self.sigma = coords, sigma

    @functools.cached_property
    def tree(self) -> Tree:
        return tree.build(self.coords, self.sigma, leaf=tree.LEAF_SIZE if self.coords.shape[1] <= 3 else WIDE_LEAF_SIZE)

    def pairs_in_reach(self, reach2: float) -> float:
        """Estimates how many ordered pairs `sums` would visit for the points against themselves."""
        return len(self.coords) * _neighbours(self.tree, self.sigma, reach2)


def sums(
    targets: Coords,
    sources: Sources,
    terms: Floats,
    powers: Ints,
    skip: Ints | None,
    reach2: float,
    narrow: bool,
) -> Floats:
    """See `kernel_sums.sums`. Pairs whose squared distance in sigmas exceeds `reach2` may be left out.

    With no `skip`, the targets are the sources, each leaves itself out, and most pairs are worked out once for both.
    """
    source_tree, sigma = sources.tree, sources.sigma
    target_tree = source_tree if targets is sources.coords else Sources(targets, sigma).tree
    sorted_skip = np.empty(0, np.int64)
    if skip is not None:
        position = np.full(len(source_tree.order) + 1, -1)  # the last entry answers a skip of -1
        position[source_tree.order] = np.arange(len(source_tree.order))
        sorted_skip = position[skip[target_tree.order]]
    kind = np.float32 if narrow else np.float64
    units = np.array([[max(row.max(), -row.min(), TINY)] for row in terms]) if narrow else 1.0
    table = np.empty((terms.shape[1], len(terms)), kind)
    for row, unit in enumerate(np.broadcast_to(units, (len(terms), 1))):
        table[:, row] = terms[row].take(source_tree.order) / unit
    out = np.empty((len(powers), len(targets)))
    lines = targets.shape[1] + 2 * len(powers) + 2
    width = max(BLOCK_BYTES // (lines * table.itemsize) // LANES, 2) * LANES

    def work(first: int, last: int) -> None:
        leaves = target_tree.leaves[first : last + 1]
        scratch = *tree.scratch(source_tree), np.zeros((lines, width), kind)
        totals = np.zeros((len(powers), leaves[-1] - leaves[0]))
        _sums(source_tree, target_tree.points, leaves, sigma, table, powers, sorted_skip, reach2, scratch, totals)
        totals *= units
        out[:, target_tree.order[leaves[0] : leaves[-1]]] = totals

    if skip is None:
        threads.each(work, tree.runs(source_tree, _run_points(source_tree, sigma, reach2)))
    else:
        threads.spread(work, len(target_tree.leaves) - 1)
    return out


def _run_points(built: Tree, sigma: float, reach2: float) -> int:
    """A pair across two runs is worked out twice, so a run should be much larger than a point's neighbourhood."""
    if len(built.points) <= tree.RUN_POINTS:  # one run, whatever the probes would find
        return tree.RUN_POINTS
    return int(max(tree.RUN_POINTS, 16 * _neighbours(built, sigma, reach2)))


def _neighbours(built: Tree, sigma: float, reach2: float) -> float:
    (stack, found, box), count = tree.scratch(built), len(built.points)
    probes = (np.arange(PROBED_LEAVES) * count + count // 2) // PROBED_LEAVES
    visited = 0
    for leaf in np.searchsorted(built.leaves, probes, side="right") - 1:
        bound(built.points, built.leaves[leaf], built.leaves[leaf + 1], box)
        visited += gather(built, box, sigma, Search(reach2), (), stack, found)
    return visited / PROBED_LEAVES


@vector_kernel
def _sums(
    sources: Tree,
    targets: Floats,
    leaves: Ints,
    sigma: float,
    table: Coords,
    powers: Ints,
    skip: Ints,
    reach2: float,
    scratch: tuple[Ints, Ints, Floats, Coords],
    out: Floats,
) -> None:
    stack, found, box, block = scratch
    points, per_sigma, mirrored, f = sources.points, 1 / sigma, len(skip) == 0, block.dtype.type
    d, rows, base, end = targets.shape[1], len(powers), leaves[0], leaves[-1]
    terms, given, kernels, raised = block[d : d + rows], block[d + rows : d + 2 * rows], block[-2], block[-1]
    for leaf in range(len(leaves) - 1):
        start, stop = leaves[leaf], leaves[leaf + 1]
        bound(targets, start, stop, box)
        mine = stop - start if mirrored else 0
        for j in range(mine):
            found[j] = start + j
        search = Search(reach2, 0.0, 0.0, base, stop if mirrored else base)
        count = mine + gather(sources, box, sigma, search, (), stack, found[mine:])
        for first in range(0, count, block.shape[1]):
            near = found[first : min(count, first + block.shape[1])]
            size = min((len(near) + 15) // 16 * 16, block.shape[1])
            for j in range(len(near)):
                source = np.uint64(near[j])
                for axis in range(d):
                    block[axis, j] = (points[source, axis] - box[axis]) * per_sigma
                for row in range(rows):
                    terms[row, j], given[row, j] = table[source, row], 0
            for row in range(rows):
                for j in range(len(near), size):
                    terms[row, j] = 0
            for i in range(start, stop):
                _distances(targets, i, box, per_sigma, block, size, kernels)
                for j in range(size):
                    kernels[j] = exp_same_type(f(-0.5) * kernels[j])
                if mirrored:
                    for j in range(min(i - start - first + 1, size)):
                        kernels[j] = 0
                    add_mirrored(kernels, raised, size, table[i], powers, given)
                else:
                    _leave_out(near, skip[i], kernels)
                add_powers(kernels, raised, size, terms, powers, out, i - base)
            for j in range(len(near) if mirrored else 0):
                if base <= near[j] < end:
                    for row in range(rows):
                        out[row, np.uint64(near[j] - base)] += given[row, j]


@inline_vector_kernel
def _distances(targets: Floats, i: int, box: Floats, per_sigma: float, block: Coords, size: int, out: Coords) -> None:
    """Two axes at a time, which halves the passes over `out`."""
    d, f = targets.shape[1], block.dtype.type
    x, line, odd = f((targets[i, 0] - box[0]) * per_sigma), block[0], f(d % 2)
    for j in range(size):
        out[j] = odd * (line[j] - x) * (line[j] - x)
    for axis in range(d % 2, d, 2):
        x, y = f((targets[i, axis] - box[axis]) * per_sigma), f((targets[i, axis + 1] - box[axis + 1]) * per_sigma)
        line, other = block[axis], block[axis + 1]
        for j in range(size):
            out[j] += (line[j] - x) * (line[j] - x) + (other[j] - y) * (other[j] - y)


@vector_kernel
def _leave_out(near: Ints, source: Index, kernels: Coords) -> None:
    """`near` ascends."""
    low, high = 0, len(near) - 1
    if near[low] <= source <= near[high]:
        while low < high:
            middle = (low + high) // 2
            low, high = (middle + 1, high) if near[middle] < source else (low, middle)
        if near[low] == source:
            kernels[low] = 0


@inline_vector_kernel
def add_powers(kernels: Coords, raised: Coords, size: int, terms: Coords, powers: Ints, out: Floats, i: int) -> None:
    """Adds terms[row] . kernels ** powers[row] to out[row, i]. The powers ascend."""
    line, power = kernels, 1
    for row in range(len(powers)):
        while power < powers[row]:
            _raise_once(kernels, size, raised, power)
            line, power = raised, power + 1
        total, factors = kernels.dtype.type(0), terms[row]
        for j in range(size):
            total += factors[j] * line[j]
        out[row, i] += total


@inline_vector_kernel
def add_mirrored(kernels: Coords, raised: Coords, size: int, terms: Coords, powers: Ints, out: Coords) -> None:
    """The other way round: adds terms[row] * kernels ** powers[row] to out[row]."""
    line, power = kernels, 1
    for row in range(len(powers)):
        while power < powers[row]:
            _raise_once(kernels, size, raised, power)
            line, power = raised, power + 1
        term, totals = terms[row], out[row]
        for j in range(size):
            totals[j] += term * line[j]


@inline_vector_kernel
def _raise_once(kernels: Coords, size: int, out: Coords, power: int) -> None:
    """From this power to the next."""
    f = kernels.dtype.type
    tiny = f(TINY_NARROW if kernels.itemsize == 4 else TINY)
    if power > 1:
        for j in range(size):
            out[j] *= kernels[j] if (kernels[j] > tiny) & (out[j] > tiny) else f(0)
    else:
        for j in range(size):
            out[j] = kernels[j] * (kernels[j] if kernels[j] > tiny else f(0))
