"""A k-d tree whose one query is "every source that can matter to this group of targets".

SciPy's tree answers through Python lists and has one radius for all; here the query runs inside other kernels, and a
heavy source reaches further than a light one.
"""

from typing import NamedTuple

import numpy as np

from gk_beam.sketches.compiled.arrays import Floats, Ints
from gk_beam.sketches.compiled.jit import kernel, vector_kernel

LEAF_SIZE = 32  # a leaf shares one query: larger leaves query less often, but bring in more sources out of reach
LEAF_SIGMAS = 256.0  # a wider leaf is split however few it holds, so that an outlier does not stretch its reach
START, STOP, CHILD = range(3)  # columns of Tree.links; a node's children are adjacent, and a leaf has CHILD 0


class Tree(NamedTuple):
    points: Floats  # in tree order
    order: Ints  # each one's position in the input
    bonus: Floats  # what each point adds to the squared reach, in tree order
    links: Ints
    boxes: Floats  # a node's lower corner, upper corner and largest bonus
    leaves: Ints  # the bounds between leaves, ascending


def build(points: Floats, sigma: float, bonus: Floats | None = None) -> Tree:
    count, dimension = points.shape
    points = np.array(points, dtype=np.float64, order="C")
    order = np.arange(count)
    links = np.empty((2 * count, 3), np.int64)
    boxes = np.empty((2 * count, 2 * dimension + 1))
    bonus = np.zeros(count) if bonus is None else bonus
    nodes = _split(points, order, bonus, links, boxes, np.empty(2 * count, np.int64), LEAF_SIGMAS * sigma)
    links = links[:nodes]
    leaves = np.append(np.sort(links[links[:, CHILD] == 0, START]), count)
    return Tree(points, order, bonus[order], links, boxes[:nodes], leaves)


@kernel
def _split(points: Floats, order: Ints, bonus: Floats, links: Ints, boxes: Floats, stack: Ints, extent: float) -> int:
    d = points.shape[1]
    links[0, START], links[0, STOP] = 0, len(points)
    stack[0] = 0
    nodes = depth = 1
    while depth:
        depth -= 1
        node = stack[depth]
        start, stop = links[node, START], links[node, STOP]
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
        if width == 0 or (stop - start <= LEAF_SIZE and width <= extent):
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
        links[node, CHILD] = nodes
        links[nodes, START], links[nodes, STOP] = start, edge
        links[nodes + 1, START], links[nodes + 1, STOP] = edge, stop
        stack[depth], stack[depth + 1] = nodes + 1, nodes
        depth += 2
        nodes += 2
    for node in range(nodes - 1, -1, -1):
        child = links[node, CHILD]
        most = -np.inf
        if child:
            most = max(boxes[child, 2 * d], boxes[child + 1, 2 * d])
        else:
            for j in range(links[node, START], links[node, STOP]):
                most = max(most, bonus[order[j]])
        boxes[node, 2 * d] = most
    return nodes


@kernel
def bound(points: Floats, start: int, stop: int, box: Floats) -> None:
    """Writes the lower and upper corners of some rows to `box`."""
    d = points.shape[1]
    for axis in range(d):
        low = high = points[start, axis]
        for i in range(start, stop):
            low, high = min(low, points[i, axis]), max(high, points[i, axis])
        box[axis], box[d + axis] = low, high


@vector_kernel
def gather(tree: Tree, box: Floats, sigma: float, reach2: float, floor: float, stack: Ints, found: Ints) -> int:
    """Lists the points whose squared distance from `box`, in sigmas, is within reach2 + max(0, bonus - floor)."""
    points, bonus, links, boxes = tree.points, tree.bonus, tree.links, tree.boxes
    d = np.uint64(points.shape[1])
    per_sigma = 1 / sigma
    stack[0] = 0
    depth, count = 1, np.uint64(0)
    while depth:
        depth -= 1
        node = np.uint64(stack[depth])
        gap2 = 0.0
        for axis in range(d):
            gap = max(boxes[node, axis] - box[d + axis], box[axis] - boxes[node, d + axis])
            gap = gap * per_sigma if gap > 0 else 0.0
            gap2 += gap * gap
        if gap2 > reach2 + max(0.0, boxes[node, d + d] - floor):
            continue
        child = links[node, CHILD]
        if child:
            stack[depth], stack[depth + 1] = child + 1, child
            depth += 2
            continue
        for i in range(np.uint64(links[node, START]), np.uint64(links[node, STOP])):
            gap2 = 0.0
            for axis in range(d):
                below, above = box[axis] - points[i, axis], points[i, axis] - box[d + axis]
                gap = below if below > above else above
                gap = gap * per_sigma if gap > 0 else 0.0
                gap2 += gap * gap
            extra = bonus[i] - floor
            found[count] = i
            count += np.uint64(gap2 <= reach2 + (extra if extra > 0 else 0.0))
    return np.int64(count)  # type: ignore[return-value]
