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
from gk_beam.kernels.pairs.gram_sums import BLOCK, squared_distance
from gk_beam.kernels.pairs.kernel_sums import TREE_DIMENSION
from gk_beam.kernels.pairs.tree import CHILD, START, STOP, KdTree

NO_MATCH = np.iinfo(np.int64).max
_SHRINK_NORM = 1 - 2 * gram_sums.ROUNDING * (1 + gram_sums.NORM_FACTOR) * float(np.finfo(np.float32).eps)
_COST_ROUNDING = 1e-9  # more than a cost loses when its bias is subtracted and added again
_RUN = 128  # products that one vector loop rules out together
_QUERY_BLOCK = 256  # rows of one product: enough for BLAS, and few enough that their costs are alike
_SAMPLED_PAIRS = 128  # from which the number of axes in the products is chosen
_RECHECK_COST = 20  # the time that an exact distance takes for each axis, over that of a product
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

    @classmethod
    def none(cls, queries: int) -> "Matches":
        return cls(np.full(queries, np.inf), np.full(queries, NO_MATCH))


class Matcher:
    """Searches one set of references, each of which has a bias and an id that breaks ties."""

    def __init__(self, coords: Coords, bias: Floats, ids: Ints, sigma: float, rule: MatchRule) -> None:
        self._coords = coords
        self._bias = bias
        self._ids = ids
        self._sigma = sigma
        self._rule = rule

    def update_matches(self, queries: Coords, best: Matches, indices: Ints | None = None) -> None:
        """Replaces each match in `best` that one of these references beats, for all queries or those at `indices`."""
        search = self._search_products if queries.shape[1] > TREE_DIMENSION else self._search_tree
        if len(queries):
            search(queries, best, np.arange(len(queries)) if indices is None else indices)

    @functools.cached_property
    def _tree(self) -> tuple[KdTree, Ints]:
        """The references' k-d tree, and their ids in its order."""
        kd_tree = tree.build(self._coords, self._sigma, self._bias)
        return kd_tree, self._ids[kd_tree.order]

    def _search_tree(self, queries: Coords, best: Matches, indices: Ints) -> None:
        (references, ids), queries = self._tree, as_float64(queries.take(indices, axis=0))
        sequence = tree.build(queries, self._sigma).order  # consecutive queries then find the same nodes in the cache
        found = Matches(best.costs[indices], best.ids[indices])

        def work(first: int, last: int) -> None:
            stack = np.empty(len(references.links) + 1, np.int64), np.empty(len(references.links) + 1)
            _search_nodes(references, ids, queries, sequence[first:last], self._sigma, self._rule, *stack, found)

        threads.parallel_for(work, len(queries))
        best.costs[indices], best.ids[indices] = found

    @functools.cached_property
    def _product_axes(self) -> int:
        """How many leading axes go into the products.

        The distance along some axes is a lower bound on the whole. If the radius is small beside most distances, a
        fraction of the axes rules out nearly every pair, for that fraction of the work. A sample of pairs shows which
        fraction is cheapest.
        """
        sample, dimension = self._coords[:: len(self._coords) // _SAMPLED_PAIRS + 1], self._coords.shape[1]
        if len(sample) < 2 or self._rule.radius2 == math.inf:
            return int(dimension)
        choices = np.array([dimension // 8, dimension // 4, dimension // 2, dimension])
        squares = np.square((sample[1:] - sample[:-1]) / self._sigma)
        bounds = np.add.reduceat(squares, np.r_[0, choices[:-1]], axis=1).cumsum(axis=1)
        share_left = (bounds <= self._rule.radius2).mean(axis=0)
        return int(choices[np.argmin(choices + _RECHECK_COST * dimension * share_left)])

    def _search_products(self, queries: Coords, best: Matches, indices: Ints) -> None:
        """Takes the references in order of falling bias, so that a query can stop once none can beat its match.

        The queries are sorted by their present cost, so that a block of them needs only the first few references.
        """
        float_type, axes = np.result_type(queries, self._coords, np.float32), self._product_axes
        queries, coords = (np.require(each, float_type, ["C", "W"]) for each in (queries, self._coords))
        products = gram_sums.BlockProducts(queries[:, :axes], coords[:, :axes], self._sigma)
        references, order = (coords, self._bias, self._ids), np.argsort(-self._bias, kind="stable")
        indices = indices[np.argsort(best.costs[indices])]
        for columns in np.split(order, range(BLOCK, len(order), BLOCK)):
            least_costs = -self._bias[columns]
            indices = indices[best.costs[indices] >= least_costs[0]]
            column_block = products.block(coords[columns, :axes])
            column_norms = (_SHRINK_NORM * column_block.half_norms).astype(np.float32)
            for start in range(0, len(indices), _QUERY_BLOCK):
                row_block = products.block(queries[rows := indices[start : start + _QUERY_BLOCK], :axes])
                needed = np.searchsorted(least_costs, best.costs[rows].max(), "right")
                dots = products.dots(row_block, column_block._replace(centred=column_block.centred[:needed]))
                block = dots, _SHRINK_NORM * row_block.half_norms, column_norms
                _search_block(block, rows, columns[:needed], queries, references, self._sigma, self._rule, best)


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
    block: tuple[Coords, Floats, Coords],
    rows: Ints,
    columns: Ints,
    queries: Coords,
    references: tuple[Coords, Floats, Ints],
    sigma: float,
    rule: MatchRule,
    best: Matches,
) -> None:
    """Bounds each pair's distance from its product, and computes the exact distance of those that may beat the match.

    `block` has the products of `queries[rows]` and the references at `columns`, and the halved squared norms of both.
    Those were shrunk by twice the error of a float32 product, so the bound never exceeds the true distance.
    """
    (dots, row_norms, column_norms), (coords, bias, ids) = block, references
    for row in range(len(rows)):
        i = rows[row]
        for start in range(0, len(columns), _RUN):
            margin = best.costs[i] + bias[columns[start]]  # no later column has a higher bias
            if margin < -_COST_ROUNDING:
                break
            reach2 = min(rule.radius2, (margin + _COST_ROUNDING) / rule.slope) if rule.slope else rule.radius2
            least, promising = np.float32(row_norms[row] - 0.5 * reach2), np.int32(0)
            first, last = np.uint64(start), np.uint64(min(start + _RUN, len(columns)))
            for column in range(first, last):
                promising = np.int32(promising | (dots[row, column] - column_norms[column] >= least))
            for column in range(first, last if promising else first):
                j = columns[column]
                if dots[row, column] - column_norms[column] >= least and -bias[j] <= best.costs[i]:
                    update_match(squared_distance(queries, i, coords, j, sigma), bias[j], ids[j], rule, best, i)
