"""Kernel sums in few dimensions, from coordinate differences over the pairs that a k-d tree cannot rule out."""

import functools

import numpy as np

from gk_beam.kernels import threads
from gk_beam.kernels.arrays import Coords, Floats, Ints
from gk_beam.kernels.jit import Index, exp_same_type, inline_vector_kernel, vector_kernel
from gk_beam.kernels.pairs import tree
from gk_beam.kernels.pairs.tree import KdTree, RangeQuery, bounding_box, find_near_points

BLOCK_BYTES = 24 << 10  # of references at a time, to stay in the first-level cache while a leaf passes over them
LANES = 64  # a block is a multiple of this, so the compiler's unrolled loops leave no remainder
TINY, TINY_FLOAT32 = 1e-100, 1e-12  # smaller factors count as zero, since subnormal products are slow
LARGE_LEAF_SIZE = 96  # above three dimensions a leaf's box grows slowly with its points, and searching costs more
PROBED_LEAVES = 64  # enough to estimate the work within a factor that does not matter


class ReferencePoints:
    """The reference points of a sum, with sigma. Their tree is built when it is first needed, and only once."""

    def __init__(self, coords: Coords, sigma: float) -> None:
        self.coords = coords
        self.sigma = sigma

    @functools.cached_property
    def tree(self) -> KdTree:
        leaf_size = tree.LEAF_SIZE if self.coords.shape[1] <= 3 else LARGE_LEAF_SIZE
        return tree.build(self.coords, self.sigma, leaf=leaf_size)

    def mean_neighbours(self, cutoff2: float) -> float:
        """Estimates how many of the points each one visits in a sum, from the leaves at evenly spaced points."""
        kd_tree, count = self.tree, len(self.coords)
        stack, indices, box = tree.make_scratch(kd_tree)
        probes = (np.arange(PROBED_LEAVES) * count + count // 2) // PROBED_LEAVES
        visited = 0
        for leaf in np.searchsorted(kd_tree.leaves, probes, side="right") - 1:
            bounding_box(kd_tree.points, kd_tree.leaves[leaf], kd_tree.leaves[leaf + 1], box)
            visited += find_near_points(kd_tree, box, self.sigma, RangeQuery(cutoff2), (), stack, indices)
        return visited / PROBED_LEAVES


def sums(
    queries: Coords,
    references: ReferencePoints,
    terms: Floats,
    powers: Ints,
    skip: Ints | None,
    cutoff2: float,
    use_float32: bool,
) -> Floats:
    """Returns the sums of `kernel_sums.sum_kernels`. Pairs beyond the squared distance `cutoff2` may be left out.

    With no `skip`, the queries are the references, each leaves itself out, and most pairs are computed once for both.
    A pair across two threads' runs is still computed twice, so a run is made much larger than a point's neighbourhood.
    """
    reference_tree, sigma = references.tree, references.sigma
    query_tree = reference_tree if queries is references.coords else ReferencePoints(queries, sigma).tree
    skipped = np.empty(0, np.int64)
    if skip is not None:
        position = np.full(len(reference_tree.order) + 1, -1)  # the last entry is for a skip of -1
        position[reference_tree.order] = np.arange(len(reference_tree.order))
        skipped = position[skip[query_tree.order]]
    dtype = np.float32 if use_float32 else np.float64
    units = np.array([[max(row.max(), -row.min(), TINY) if use_float32 else 1.0] for row in terms])
    table = np.empty((terms.shape[1], len(terms)), dtype)
    for row, unit in enumerate(units):
        table[:, row] = terms[row].take(reference_tree.order) / unit
    out = np.empty((len(powers), len(queries)))
    lines = queries.shape[1] + 2 * len(powers) + 2
    width = max(BLOCK_BYTES // (lines * table.itemsize) // LANES, 2) * LANES

    def work(first: int, last: int) -> None:
        leaves = query_tree.leaves[first : last + 1]
        scratch = *tree.make_scratch(reference_tree), np.zeros((lines, width), dtype)
        totals = np.zeros((len(powers), leaves[-1] - leaves[0]))
        _sum_leaves(reference_tree, query_tree.points, leaves, sigma, table, powers, skipped, cutoff2, scratch, totals)
        totals *= units
        out[:, query_tree.order[leaves[0] : leaves[-1]]] = totals

    if skip is None:
        neighbours = references.mean_neighbours(cutoff2) if len(queries) > tree.RUN_POINTS else 0  # fewer make one run
        threads.run_ranges(work, tree.split_into_runs(reference_tree, int(max(tree.RUN_POINTS, 16 * neighbours))))
    else:
        threads.parallel_for(work, len(query_tree.leaves) - 1)
    return out


@vector_kernel
def _sum_leaves(
    references: KdTree,
    queries: Floats,
    leaves: Ints,
    sigma: float,
    table: Coords,
    powers: Ints,
    skip: Ints,
    cutoff2: float,
    scratch: tuple[Ints, Ints, Floats, Coords],
    out: Floats,
) -> None:
    """Adds the sums of a run of query leaves to `out`.

    Each leaf makes one range query. The references found are copied a block at a time into contiguous rows: one for
    each axis, for each sum's terms and for each sum's transposed total, then two of scratch. An empty `skip` means a
    symmetric sum, in which a leaf takes its own pairs and those with later leaves of the run for both points.
    """
    stack, indices, box, block = scratch
    points, per_sigma, symmetric, f = references.points, 1 / sigma, len(skip) == 0, block.dtype.type
    d, rows, base, end = queries.shape[1], len(powers), leaves[0], leaves[-1]
    terms, transposed, kernels, powered = block[d : d + rows], block[d + rows : d + 2 * rows], block[-2], block[-1]
    for leaf in range(len(leaves) - 1):
        start, stop = leaves[leaf], leaves[leaf + 1]
        bounding_box(queries, start, stop, box)
        in_leaf = stop - start if symmetric else 0
        for j in range(in_leaf):
            indices[j] = start + j
        search = RangeQuery(cutoff2, 0.0, 0.0, base, stop if symmetric else base)
        count = in_leaf + find_near_points(references, box, sigma, search, (), stack, indices[in_leaf:])
        for first in range(0, count, block.shape[1]):
            near = indices[first : min(count, first + block.shape[1])]
            size = min((len(near) + 15) // 16 * 16, block.shape[1])
            for j in range(len(near)):
                reference = np.uint64(near[j])
                for axis in range(d):
                    block[axis, j] = (points[reference, axis] - box[axis]) * per_sigma
                for row in range(rows):
                    terms[row, j], transposed[row, j] = table[reference, row], 0
            for row in range(rows):
                for j in range(len(near), size):
                    terms[row, j] = 0
            for i in range(start, stop):
                _squared_distances(queries, i, box, per_sigma, block, size, kernels)
                for j in range(size):
                    kernels[j] = exp_same_type(f(-0.5) * kernels[j])
                if symmetric:
                    for j in range(min(i - start - first + 1, size)):
                        kernels[j] = 0
                    add_transposed(kernels, powered, size, table[i], powers, transposed)
                else:
                    _zero_skipped(near, skip[i], kernels)
                add_powers(kernels, powered, size, terms, powers, out, i - base)
            for j in range(len(near) if symmetric else 0):
                if base <= near[j] < end:
                    for row in range(rows):
                        out[row, np.uint64(near[j] - base)] += transposed[row, j]


@inline_vector_kernel
def _squared_distances(
    queries: Floats, i: int, box: Floats, per_sigma: float, block: Coords, size: int, out: Coords
) -> None:
    """Writes query i's squared distance to each point of the block. Two axes at a time halve the passes over `out`."""
    d, f = queries.shape[1], block.dtype.type
    x, line, odd = f((queries[i, 0] - box[0]) * per_sigma), block[0], f(d % 2)
    for j in range(size):
        out[j] = odd * (line[j] - x) * (line[j] - x)
    for axis in range(d % 2, d, 2):
        x, y = f((queries[i, axis] - box[axis]) * per_sigma), f((queries[i, axis + 1] - box[axis + 1]) * per_sigma)
        line, other = block[axis], block[axis + 1]
        for j in range(size):
            out[j] += (line[j] - x) * (line[j] - x) + (other[j] - y) * (other[j] - y)


@vector_kernel
def _zero_skipped(near: Ints, reference: Index, kernels: Coords) -> None:
    """Zeroes the Gaussian kernel of one reference, if a binary search finds it in `near`, which ascends."""
    low, high = 0, len(near) - 1
    if near[low] <= reference <= near[high]:
        while low < high:
            middle = (low + high) // 2
            low, high = (middle + 1, high) if near[middle] < reference else (low, middle)
        if near[low] == reference:
            kernels[low] = 0


@inline_vector_kernel
def add_powers(kernels: Coords, powered: Coords, size: int, terms: Coords, powers: Ints, out: Floats, i: int) -> None:
    """Adds terms[row] . kernels ** powers[row] to out[row, i]. The powers ascend."""
    line, power = kernels, 1
    for row in range(len(powers)):
        while power < powers[row]:
            _next_power(kernels, size, powered, power)
            line, power = powered, power + 1
        total, factors = kernels.dtype.type(0), terms[row]
        for j in range(size):
            total += factors[j] * line[j]
        out[row, i] += total


@inline_vector_kernel
def add_transposed(kernels: Coords, powered: Coords, size: int, terms: Coords, powers: Ints, out: Coords) -> None:
    """Adds terms[row] * kernels ** powers[row] to out[row]: one query's part in the sums of a block of references."""
    line, power = kernels, 1
    for row in range(len(powers)):
        while power < powers[row]:
            _next_power(kernels, size, powered, power)
            line, power = powered, power + 1
        term, totals = terms[row], out[row]
        for j in range(size):
            totals[j] += term * line[j]


@inline_vector_kernel
def _next_power(kernels: Coords, size: int, out: Coords, power: int) -> None:
    """Writes kernels ** (power + 1) to `out`, which holds kernels ** power unless `power` is 1."""
    f = kernels.dtype.type
    tiny = f(TINY_FLOAT32 if kernels.itemsize == 4 else TINY)
    if power > 1:
        for j in range(size):
            out[j] *= kernels[j] if (kernels[j] > tiny) & (out[j] > tiny) else f(0)
    else:
        for j in range(size):
            out[j] = kernels[j] * (kernels[j] if kernels[j] > tiny else f(0))
