"""Each target's best match among some sources. It is the pair loop of a density, with a minimum in place of the sum.

Whatever narrows the search, a pair is judged by its differences in float64, so every route finds the same match.
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from gk_beam.kernels import threads
from gk_beam.kernels.arrays import Coords, Floats, Ints, float64
from gk_beam.kernels.jit import Index, kernel, vector_kernel
from gk_beam.kernels.pairs import gram_sums, tree
from gk_beam.kernels.pairs.gram_sums import BLOCK, Block, distance2
from gk_beam.kernels.pairs.kernel_sums import TREE_DIMENSION
from gk_beam.kernels.pairs.tree import CHILD, START, STOP, Tree

NO_MATCH = np.iinfo(np.int64).max
# Of the halved squared norms: twice the most that a squared distance from a float32 product can be off by.
_SLACK = 4 * gram_sums.ROUNDING * (1 + gram_sums.NORM_SHARE) * float(np.finfo(np.float32).eps)
_SHRINK = 1 - 1e-12  # keeps the distance to a box under that to any point in it, however the two are rounded


class Contest(NamedTuple):
    """Among the sources within reach, the least cost wins, and then the least order. Distances are in sigmas.

    A source's cost is slope * distance² - its bonus.
    """

    slope: float = 1.0
    reach2: float = math.inf


class Matches(NamedTuple):
    costs: Floats
    winners: Ints  # by their order, or NO_MATCH


class Matcher:
    def __init__(self, coords: Coords, bonus: Floats, order: Ints, sigma: float, contest: Contest) -> None:
        self._coords = coords
        self._bonus = bonus
        self._order = order
        self._sigma = sigma
        self._contest = contest

    def improve(self, targets: Coords, best: Matches) -> None:
        """Replaces each match that one of these sources beats."""
        (self._by_products if targets.shape[1] > TREE_DIMENSION else self._by_tree)(targets, best)

    @functools.cached_property
    def _tree(self) -> tuple[Tree, Ints]:
        built = tree.build(self._coords, self._sigma, self._bonus)
        return built, self._order[built.order]

    def _by_tree(self, targets: Coords, best: Matches) -> None:
        (sources, order), targets = self._tree, float64(targets)
        visits = tree.build(targets, self._sigma).order  # neighbours in a row find the same nodes in the cache

        def work(first: int, last: int) -> None:
            stack = np.empty(len(sources.links) + 1, np.int64), np.empty(len(sources.links) + 1)
            _descend(sources, order, targets, visits[first:last], self._sigma, self._contest, *stack, best)

        threads.spread(work, len(targets))

    def _by_products(self, targets: Coords, best: Matches) -> None:
        products = gram_sums.Products(targets, self._coords, self._sigma)
        parts = (slice(start, start + BLOCK) for start in range(0, len(self._coords), BLOCK))
        blocks = [(products.block(self._coords[part]), self._bonus[part], self._order[part]) for part in parts]
        bounds = np.empty(BLOCK)
        for at in range(0, len(targets), BLOCK):
            rows = products.block(targets[at : at + BLOCK])
            for columns, bonus, order in blocks:
                dots = products.dots(rows, columns)
                _scan(dots, rows, columns, bonus, order, self._sigma, self._contest, bounds, best, at)


@kernel
def offer(gap2: float, bonus: float, order: int, contest: Contest, best: Matches, i: Index) -> None:
    cost = contest.slope * gap2 - bonus
    if gap2 <= contest.reach2 and (cost < best.costs[i] or (cost == best.costs[i] and order < best.winners[i])):
        best.costs[i], best.winners[i] = cost, order


@kernel
def _least_cost(boxes: Floats, node: Index, targets: Floats, i: Index, sigma: float, contest: Contest) -> float:
    """NaN, which no comparison lets through, if the node is out of reach."""
    d, gap2 = targets.shape[1], 0.0
    for axis in range(d):
        gap2 += (max(boxes[node, axis] - targets[i, axis], targets[i, axis] - boxes[node, d + axis], 0.0) / sigma) ** 2
    gap2 *= _SHRINK
    return contest.slope * gap2 - boxes[node, 2 * d] if gap2 <= contest.reach2 else np.nan


@kernel
def _descend(
    sources: Tree,
    order: Ints,
    targets: Floats,
    visits: Ints,
    sigma: float,
    contest: Contest,
    nodes: Ints,
    bounds: Floats,
    best: Matches,
) -> None:
    points, bonus, links, boxes = sources.points, sources.bonus, sources.links, sources.boxes
    for visit in range(len(visits)):
        i, depth = visits[visit], 1
        nodes[0], bounds[0] = 0, -np.inf
        while depth:
            depth -= 1
            if not bounds[depth] <= best.costs[i]:
                continue
            node = nodes[depth]
            child = links[node, CHILD]
            if child:
                left = _least_cost(boxes, child, targets, i, sigma, contest)
                right = _least_cost(boxes, child + 1, targets, i, sigma, contest)
                last = int(left <= right)  # the more promising goes on top
                nodes[depth + last], bounds[depth + last] = child, left
                nodes[depth + 1 - last], bounds[depth + 1 - last] = child + 1, right
                depth += 2
                continue
            for j in range(links[node, START], links[node, STOP]):
                if -bonus[j] <= best.costs[i]:
                    offer(distance2(targets, i, points, j, sigma), bonus[j], order[j], contest, best, i)


@vector_kernel
def _scan(
    dots: Coords,
    rows: Block,
    columns: Block,
    bonus: Floats,
    order: Ints,
    sigma: float,
    contest: Contest,
    bounds: Floats,
    best: Matches,
    at: int,
) -> None:
    norms, slope, reach2 = columns.half_norms, contest.slope, contest.reach2
    for i in range(dots.shape[0]):
        norm, to_beat, hopeful = rows.half_norms[i], best.costs[at + i], 0
        for j in range(dots.shape[1]):
            gap2 = (2 - _SLACK) * (norm + norms[j]) - 2 * dots[i, j]
            bounds[j] = slope * gap2 - bonus[j] if gap2 <= reach2 else np.nan
            hopeful += bounds[j] <= to_beat
        for j in range(dots.shape[1] if hopeful else 0):
            if bounds[j] <= best.costs[at + i]:
                gap2 = distance2(rows.original, i, columns.original, j, sigma)
                offer(gap2, bonus[j], order[j], contest, best, at + i)
