"""Kernel sums in few dimensions: float64 differences, over the pairs that a k-d tree cannot rule out."""

import numpy as np

from gk_beam.sketches.compiled import threads
from gk_beam.sketches.compiled.arrays import Coords, Floats, Ints, float64
from gk_beam.sketches.compiled.jit import exp_negative, vector_kernel
from gk_beam.sketches.pairs import tree
from gk_beam.sketches.pairs.tree import Tree, bound, gather

BLOCK = 1024  # sources at a time, so that they stay in the first-level cache while a leaf's targets pass over them
TINY = 1e-100  # smaller factors count as zero: their products would be subnormal, which is very slow
PROBED_LEAVES = 64  # enough to estimate the work within a factor that does not matter


def sums(
    targets: Coords, sources: Coords, sigma: float, terms: Floats, powers: Ints, skip: Ints, reach2: float
) -> Floats:
    """See `kernel_sums.sums`. Pairs whose squared distance in sigmas exceeds `reach2` may be left out."""
    source_tree = tree.build(sources, sigma)
    target_tree = source_tree if targets is sources else tree.build(targets, sigma)
    position = np.full(len(sources) + 1, -1)  # the last entry answers a skip of -1
    position[source_tree.order] = np.arange(len(sources))
    sorted_skip = position[skip[target_tree.order]]
    sorted_terms = float64(terms[:, source_tree.order])
    out = np.zeros((len(powers), len(targets)))

    def work(first: int, last: int) -> None:
        leaves = target_tree.leaves[first : last + 1]
        scratch = (
            np.empty(len(source_tree.links) + 1, np.int64),
            np.empty(len(sources) + 1, np.int64),
            np.empty(2 * sources.shape[1]),
            np.empty((sources.shape[1] + len(powers) + 2, BLOCK)),
        )
        _sums(source_tree, target_tree.points, leaves, sigma, sorted_terms, powers, sorted_skip, reach2, scratch, out)

    threads.spread(work, len(target_tree.leaves) - 1)
    result = np.empty_like(out)
    result[:, target_tree.order] = out
    return result


def pairs_in_reach(points: Coords, sigma: float, reach2: float) -> float:
    """Estimates how many pairs `sums` would visit for the points against themselves."""
    built = tree.build(points, sigma)
    stack, found = np.empty(len(built.links) + 1, np.int64), np.empty(len(points) + 1, np.int64)
    box = np.empty(2 * points.shape[1])
    probes = (np.arange(PROBED_LEAVES) * len(points) + len(points) // 2) // PROBED_LEAVES
    visited = 0
    for leaf in np.searchsorted(built.leaves, probes, side="right") - 1:
        bound(built.points, built.leaves[leaf], built.leaves[leaf + 1], box)
        visited += gather(built, box, sigma, reach2, 0.0, stack, found)
    return len(points) * visited / PROBED_LEAVES


@vector_kernel
def _sums(
    sources: Tree,
    targets: Floats,
    leaves: Ints,
    sigma: float,
    terms: Floats,
    powers: Ints,
    skip: Ints,
    reach2: float,
    scratch: tuple[Ints, Ints, Floats, Floats],
    out: Floats,
) -> None:
    stack, found, box, block = scratch
    points = sources.points
    d, rows = targets.shape[1], len(powers)
    kernels, raised = block[d + rows], block[d + rows + 1]
    for leaf in range(len(leaves) - 1):
        start, stop = leaves[leaf], leaves[leaf + 1]
        bound(targets, start, stop, box)
        count = gather(sources, box, sigma, reach2, 0.0, stack, found)
        for first in range(0, count, BLOCK):
            near = found[first : min(count, first + BLOCK)]
            size = len(near)
            for axis in range(d):
                for j in range(size):
                    block[axis, j] = (points[near[j], axis] - box[axis]) / sigma
            for row in range(rows):
                for j in range(size):
                    block[d + row, j] = terms[row, near[j]]
            for i in range(start, stop):
                own = skip[i]
                for j in range(size):
                    kernels[j] = np.inf if near[j] == own else 0.0
                for axis in range(d):
                    x, line = (targets[i, axis] - box[axis]) / sigma, block[axis]
                    for j in range(size):
                        kernels[j] += (line[j] - x) ** 2
                for j in range(size):
                    kernels[j] = exp_negative(-0.5 * kernels[j])
                add_powers(kernels, raised, size, block[d:], powers, out, i)


@vector_kernel
def add_powers(kernels: Floats, raised: Floats, size: int, terms: Floats, powers: Ints, out: Floats, i: int) -> None:
    """Adds terms[row] . kernels ** powers[row] to out[row, i]. The powers ascend."""
    power = 1
    for row in range(len(powers)):
        while power < powers[row]:
            if power == 1:
                for j in range(size):
                    raised[j] = kernels[j]
            raise_once(raised, kernels, size)
            power += 1
        total = 0.0
        if power == 1:
            for j in range(size):
                total += terms[row, j] * kernels[j]
        else:
            for j in range(size):
                total += terms[row, j] * raised[j]
        out[row, i] += total


@vector_kernel
def raise_once(raised: Floats, kernels: Floats, size: int) -> None:
    for j in range(size):
        raised[j] *= kernels[j] if kernels[j] > TINY and raised[j] > TINY else 0.0
