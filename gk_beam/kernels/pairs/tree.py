"""A k-d tree with one kind of query: find every reference point that can matter to a box of query points.

SciPy's tree returns Python lists and has one radius for all points. Here the query runs inside other kernels,
and a heavy reference has a longer cut-off than a light one.
"""

from typing import NamedTuple

import numpy as np

from gk_beam.kernels.arrays import Floats, Ints
from gk_beam.kernels.jit import Axes, kernel, vector_kernel

LEAF_SIZE = 32  # a leaf shares one range query: larger leaves query less often, but find more far points
LEAF_SIGMAS = 256.0  # the greatest width of a leaf
RUN_POINTS = 1 << 15  # in a run of leaves: most of a point's pairs then lie within its run
START, STOP, CHILD = range(3)  # columns of KdTree.links; a node's children are adjacent; a leaf's CHILD is 0
NO_NODE = -1


class KdTree(NamedTuple):
    """A k-d tree as flat arrays, which kernels can take. `links` and `boxes` have a row for each node."""

    points: Floats  # in tree order
    order: Ints  # each point's position in the input
    bias: Floats  # in tree order; it widens a point's cut-off (see `RangeQuery`) or lowers its cost as a match
    links: Ints
    boxes: Floats  # a node's lower corner, upper corner, largest bias and least bias
    leaves: Ints  # the bounds between leaves, ascending


class RangeQuery(NamedTuple):
    """Selects the points within a squared distance of cutoff2 + max(0, bias - floor, ceiling - bias), in sigmas."""

    cutoff2: float
    floor: float = 0.0
    ceiling: float = 0.0
    skip_from: int = 0  # the points from here to `skip_to` are left out
    skip_to: int = 0


def build(points: Floats, sigma: float, bias: Floats | None = None, axes: Axes = (), leaf: int = LEAF_SIZE) -> KdTree:
    """Builds a tree by halving each node's widest axis, until it has at most `leaf` points.

    A leaf wider than LEAF_SIGMAS is split however few points it has, so that an outlier does not stretch its range
    query. Its parts get no nodes, since sparse points would need more memory for those than for themselves.

    With `axes`, the loops over them are unrolled, here and in `find_near_points`, and each leaf is sorted, so that the
    tree does not depend on the order of the input.
    """
    count, dimension = points.shape
    points = np.array(points, dtype=np.float64, order="C")
    order = np.arange(count)
    links = np.empty((2 * count, 3), np.int64)
    boxes = np.empty((2 * count, 2 * dimension + 2))
    has_bias = bias is not None
    bias = np.zeros(count) if bias is None else bias
    stack, ends = np.empty((count + 1, 3), np.int64), np.zeros(count + 1, np.int64)
    nodes, leaves = _build_nodes(points, order, bias, links, boxes, stack, ends, LEAF_SIGMAS * sigma, leaf, axes)
    return KdTree(points, order, bias[order] if has_bias else bias, links[:nodes], boxes[:nodes], ends[: leaves + 1])


def make_scratch(tree: KdTree) -> tuple[Ints, Ints, Floats]:
    """Returns the node stack, the list of indices and the box that one thread's range queries need."""
    count, dimension = tree.points.shape
    return np.empty(len(tree.links) + 1, np.int64), np.empty(count + 1, np.int64), np.empty(2 * dimension)


def split_into_runs(tree: KdTree, size: int = RUN_POINTS) -> list[int]:
    """Returns bounds that cut the leaves into runs of about equal size, whatever the number of threads."""
    count = len(tree.points)
    pieces = 1 if count <= RUN_POINTS else 2 * -(-count // (2 * size))
    return sorted(set(np.searchsorted(tree.leaves, np.arange(pieces + 1) * count // pieces).tolist()))


@kernel
def _build_nodes(
    points: Floats,
    order: Ints,
    bias: Floats,
    links: Ints,
    boxes: Floats,
    stack: Ints,
    ends: Ints,
    extent: float,
    leaf: int,
    axes: Axes,
) -> tuple[int, int]:
    """Reorders the points and fills in the tree's arrays. Returns how many nodes and leaves it made."""
    d = len(axes) if len(axes) else points.shape[1]
    stack[0, 0], stack[0, 1], stack[0, 2] = 0, len(points), 0
    nodes, depth, leaves = 1, 1, 0
    while depth:
        depth -= 1
        start, stop, node = stack[depth, 0], stack[depth, 1], stack[depth, 2]
        node = nodes if node == NO_NODE else node  # a leaf with no node borrows the next free row
        links[node, START], links[node, STOP] = start, stop
        widest, width = 0, 0.0
        for axis in range(d):
            low = high = points[start, axis]
            for i in range(np.uint64(start), np.uint64(stop)):
                x = points[i, axis]
                low = x if x < low else low
                high = x if x > high else high
            boxes[node, axis], boxes[node, d + axis] = low, high
            if high - low > width:
                widest, width = axis, high - low
        links[node, CHILD] = 0
        if width == 0 or (stop - start <= leaf and width <= extent):
            _sort_leaf(points, order, start, stop if width and len(axes) else start, axes)
            leaves += 1
            ends[leaves] = stop
            continue
        middle = boxes[node, widest] + width / 2
        if not middle < boxes[node, d + widest]:  # two neighbouring floats
            middle = boxes[node, widest]
        edge = np.uint64(start)
        for i in range(np.uint64(start), np.uint64(stop)):  # swaps every row: cheaper than a mispredicted branch
            below = points[i, widest] <= middle
            for axis in range(d):
                points[i, axis], points[edge, axis] = points[edge, axis], points[i, axis]
            order[i], order[edge] = order[edge], order[i]
            edge += np.uint64(below)
        left = right = NO_NODE
        if stop - start > leaf:
            links[node, CHILD], left, right = nodes, nodes, nodes + 1
            nodes += 2
        stack[depth, 0], stack[depth, 1], stack[depth, 2] = edge, stop, right
        stack[depth + 1, 0], stack[depth + 1, 1], stack[depth + 1, 2] = start, edge, left
        depth += 2
    for node in range(nodes - 1, -1, -1):
        child = links[node, CHILD]
        most, least = -np.inf, np.inf
        if child:
            most = max(boxes[child, 2 * d], boxes[child + 1, 2 * d])
            least = min(boxes[child, 2 * d + 1], boxes[child + 1, 2 * d + 1])
        else:
            for j in range(links[node, START], links[node, STOP]):
                most, least = max(most, bias[order[j]]), min(least, bias[order[j]])
        boxes[node, 2 * d], boxes[node, 2 * d + 1] = most, least
    return nodes, leaves


@kernel
def _sort_leaf(points: Floats, order: Ints, start: int, stop: int, axes: Axes) -> None:
    """Sorts a leaf's points by their coordinates, with an insertion sort."""
    one = np.uint64(1)
    for i in range(np.uint64(start + 1), np.uint64(stop)):
        j = np.uint64(i)
        while j > np.uint64(start):
            axis = 0
            while axis + 1 < len(axes) and points[j, axis] == points[j - one, axis]:
                axis += 1
            if points[j, axis] >= points[j - one, axis]:
                break
            for axis in range(len(axes)):
                points[j, axis], points[j - one, axis] = points[j - one, axis], points[j, axis]
            order[j], order[j - one] = order[j - one], order[j]
            j -= one


@kernel
def bounding_box(points: Floats, start: int, stop: int, box: Floats) -> None:
    """Writes the lower and upper corners of some rows to `box`."""
    d = points.shape[1]
    for axis in range(d):
        low = high = points[start, axis]
        for i in range(start, stop):
            low, high = min(low, points[i, axis]), max(high, points[i, axis])
        box[axis], box[d + axis] = low, high


@vector_kernel
def find_near_points(
    tree: KdTree, box: Floats, sigma: float, search: RangeQuery, axes: Axes, stack: Ints, indices: Ints
) -> int:
    """Writes the indices of the points near `box` to `indices`, in tree order, and returns how many there are."""
    cutoff2, floor, ceiling, skip_from, skip_to = search
    points, bias, links, boxes = tree.points, tree.bias, tree.links, tree.boxes
    d = np.uint64(len(axes) if len(axes) else points.shape[1])
    per_sigma = 1 / sigma
    stack[0] = 0
    depth, count = 1, np.uint64(0)
    while depth:
        depth -= 1
        node = np.uint64(stack[depth])
        if skip_from <= links[node, START] and links[node, STOP] <= skip_to:
            continue
        gap2 = 0.0
        for axis in range(d):
            gap = max(boxes[node, axis] - box[d + axis], box[axis] - boxes[node, d + axis])
            gap = gap * per_sigma if gap > 0 else 0.0
            gap2 += gap * gap
        if gap2 > cutoff2 + max(0.0, boxes[node, d + d] - floor, ceiling - boxes[node, d + d + np.uint64(1)]):
            continue
        child = links[node, CHILD]
        if child:
            stack[depth], stack[depth + 1] = child + 1, child
            depth += 2
            continue
        first, last = links[node, START], links[node, STOP]
        straddles = first < skip_to and skip_from < last
        for i in range(np.uint64(first), np.uint64(last)):
            if straddles and skip_from <= np.int64(i) < skip_to:
                continue
            gap2 = 0.0
            for axis in range(d):
                below, above = box[axis] - points[i, axis], points[i, axis] - box[d + axis]
                gap = below if below > above else above
                gap = gap * per_sigma if gap > 0 else 0.0
                gap2 += gap * gap
            heavier, lighter = bias[i] - floor, ceiling - bias[i]
            extra = heavier if heavier > lighter else lighter
            indices[count] = i
            count += np.uint64(gap2 <= cutoff2 + (extra if extra > 0 else 0.0))
    return np.int64(count)  # type: ignore[return-value]
