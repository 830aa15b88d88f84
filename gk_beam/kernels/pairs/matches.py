"""Finds each query's reference of lowest cost.

However the search is narrowed, a pair is judged by its differences in float64, so every route finds the same match.
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from gk_beam.kernels import threads
from gk_beam.kernels.arrays import Coords, Floats, Ints, as_float64
from gk_beam.kernels.jit import Index, kernel, vector_kernel
from gk_beam.kernels.pairs import gram_sums, tree
from gk_beam.kernels.pairs.gram_sums import BLOCK, CentredBlock, squared_distance
from gk_beam.kernels.pairs.kernel_sums import TREE_DIMENSION
from gk_beam.kernels.pairs.tree import CHILD, START, STOP, KdTree

NO_MATCH = np.iinfo(np.int64).max
_SLACK = 4 * gram_sums.ROUNDING * (1 + gram_sums.NORM_FACTOR) * float(np.finfo(np.float32).eps)
_SHRINK = 1 - 1e-12  # keeps the distance to a box under that to any point in it, however the two are rounded


class MatchRule(NamedTuple):
    """Defines the best match: of the references within the radius, that of least cost, and then of least id.

    A reference's cost is slope * distance ** 2 minus its bias. Distances are in sigmas. So the default rule finds the
    nearest neighbour if the biases are 0, and a slope of 0 finds the greatest bias within the radius.
    """

    slope: float = 1.0
    radius2: float = math.inf


class Matches(NamedTuple):
    """The best match so far of each query. Searches update the arrays in place."""

    costs: Floats
    ids: Ints  # the id of each query's best reference, or NO_MATCH


class Matcher:
    """Searches one set of references, each of which has a bias and an id that breaks ties."""

    def __init__(self, coords: Coords, bias: Floats, ids: Ints, sigma: float, rule: MatchRule) -> None:
        self._coords = coords
        self._bias = bias
        self._ids = ids
        self._sigma = sigma
        self._rule = rule

    def update_matches(self, queries: Coords, best: Matches) -> None:
        """Replaces each match in `best` that one of these references beats."""
        search = self._search_products if queries.shape[1] > TREE_DIMENSION else self._search_tree
        search(queries, best)

    @functools.cached_property
    def _tree(self) -> tuple[KdTree, Ints]:
        """The references' k-d tree, and their ids in its order."""
        kd_tree = tree.build(self._coords, self._sigma, self._bias)
        return kd_tree, self._ids[kd_tree.order]

    def _search_tree(self, queries: Coords, best: Matches) -> None:
        (references, ids), queries = self._tree, as_float64(queries)
        sequence = tree.build(queries, self._sigma).order  # consecutive queries then find the same nodes in the cache

        def work(first: int, last: int) -> None:
            stack = np.empty(len(references.links) + 1, np.int64), np.empty(len(references.links) + 1)
            _search_nodes(references, ids, queries, sequence[first:last], self._sigma, self._rule, *stack, best)

        threads.parallel_for(work, len(queries))

    def _search_products(self, queries: Coords, best: Matches) -> None:
        products = gram_sums.BlockProducts(queries, self._coords, self._sigma)
        parts = (slice(start, start + BLOCK) for start in range(0, len(self._coords), BLOCK))
        blocks = [(products.block(self._coords[part]), self._bias[part], self._ids[part]) for part in parts]
        bounds = np.empty(BLOCK)
        for offset in range(0, len(queries), BLOCK):
            rows = products.block(queries[offset : offset + BLOCK])
            for columns, bias, ids in blocks:
                dots = products.dots(rows, columns)
                _search_block(dots, rows, columns, bias, ids, self._sigma, self._rule, bounds, best, offset)


@kernel
def update_match(squared: float, bias: float, ids: int, rule: MatchRule, best: Matches, i: Index) -> None:
    """Makes a reference at this squared distance the match of query i, if it beats the present one."""
    cost = rule.slope * squared - bias
    if squared <= rule.radius2 and (cost < best.costs[i] or (cost == best.costs[i] and ids < best.ids[i])):
        best.costs[i], best.ids[i] = cost, ids


@kernel
def _least_cost(boxes: Floats, node: Index, queries: Floats, i: Index, sigma: float, rule: MatchRule) -> float:
    """Returns a lower bound on the cost of a node's points, or NaN beyond the radius.

    NaN fails every comparison, so such a node is pruned even before a query has any match.
    """
    d, squared = queries.shape[1], 0.0
    for axis in range(d):
        gap = max(boxes[node, axis] - queries[i, axis], queries[i, axis] - boxes[node, d + axis], 0.0)
        squared += (gap / sigma) ** 2
    squared *= _SHRINK
    return rule.slope * squared - boxes[node, 2 * d] if squared <= rule.radius2 else np.nan


@kernel
def _search_nodes(
    references: KdTree,
    ids: Ints,
    queries: Floats,
    sequence: Ints,
    sigma: float,
    rule: MatchRule,
    nodes: Ints,
    bounds: Floats,
    best: Matches,
) -> None:
    """Searches the tree depth first for each query in `sequence`, and prunes the nodes that cannot beat its match."""
    points, bias, links, boxes = references.points, references.bias, references.links, references.boxes
    for position in range(len(sequence)):
        i, depth = sequence[position], 1
        nodes[0], bounds[0] = 0, -np.inf
        while depth:
            depth -= 1
            if not bounds[depth] <= best.costs[i]:
                continue
            node = nodes[depth]
            child = links[node, CHILD]
            if child:
                left = _least_cost(boxes, child, queries, i, sigma, rule)
                right = _least_cost(boxes, child + 1, queries, i, sigma, rule)
                last = int(left <= right)  # the more promising child goes on top
                nodes[depth + last], bounds[depth + last] = child, left
                nodes[depth + 1 - last], bounds[depth + 1 - last] = child + 1, right
                depth += 2
                continue
            for j in range(links[node, START], links[node, STOP]):
                if -bias[j] <= best.costs[i]:
                    update_match(squared_distance(queries, i, points, j, sigma), bias[j], ids[j], rule, best, i)


@vector_kernel
def _search_block(
    dots: Coords,
    rows: CentredBlock,
    columns: CentredBlock,
    bias: Floats,
    ids: Ints,
    sigma: float,
    rule: MatchRule,
    bounds: Floats,
    best: Matches,
    first: int,
) -> None:
    """Bounds each pair's cost from its product, and computes the exact distance of those that may beat the match.

    _SLACK covers twice the error of a float32 product, so the bound never exceeds the true distance.
    """
    norms, slope, radius2 = columns.half_norms, rule.slope, rule.radius2
    for i in range(dots.shape[0]):
        norm, to_beat, promising = rows.half_norms[i], best.costs[first + i], 0
        for j in range(dots.shape[1]):
            squared = (2 - _SLACK) * (norm + norms[j]) - 2 * dots[i, j]
            bounds[j] = slope * squared - bias[j] if squared <= radius2 else np.nan
            promising += bounds[j] <= to_beat
        for j in range(dots.shape[1] if promising else 0):
            if bounds[j] <= best.costs[first + i]:
                squared = squared_distance(rows.original, i, columns.original, j, sigma)
                update_match(squared, bias[j], ids[j], rule, best, first + i)
