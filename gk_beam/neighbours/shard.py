"""The work on one shard. Its sources stand in rooms, and a target meets those of each room that it visits."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gk_beam.kernels import threads
from gk_beam.kernels.arrays import Coords, Floats, Ints, Words, runs, sorted_runs
from gk_beam.kernels.jit import exp_negative, kernel
from gk_beam.kernels.pairs import kernel_sums
from gk_beam.kernels.pairs.gram_sums import distance2, rough_sums
from gk_beam.kernels.pairs.matches import Contest, Matcher, Matches, offer
from gk_beam.kernels.pairs.near_sums import Sources
from gk_beam.neighbours.members import Members
from gk_beam.neighbours.questions import NEAREST, Answers, Question
from gk_beam.sketches.grid.cells import MAX_GRID_DIMENSION
from gk_beam.sketches.grid.row_densities import RowField

# A room's pairs times their cost in axes, below which a plain loop is done before a tree or a product has begun.
SMALL_WORK, PAIR_AXES = 1e6, 16
_NO_FLOATS, _NO_INTS = np.empty(0), np.empty(0, np.int64)


class Visits(NamedTuple):
    rows: NDArray[np.integer[Any]]  # of the targets
    rooms: Words


class _Room:
    def __init__(self, sources: Members, question: Question, rough: bool) -> None:
        self._sigma, self._field, self._matcher = question.sigma, None, None
        self._rough = rough and sources.coords.shape[1] > kernel_sums.TREE_DIMENSION
        on_grid = question.density and sources.coords.shape[1] <= MAX_GRID_DIMENSION
        self._sources = sources = sources if on_grid else sources.merged()[0]  # cells merge copies anyway
        if on_grid:
            self._field = RowField(sources.coords, sources.weights, question.sigma)
        if question.contest and sources.bonus is not None and sources.order is not None:
            self._matcher = Matcher(sources.coords, sources.bonus, sources.order, question.sigma, question.contest)

    def densities(self, targets: Coords, floor: Floats) -> Floats:
        if self._field:
            return self._field.at(targets, floor)
        if self._rough:
            return rough_sums(targets, self._sources.coords, self._sigma, self._sources.weights, floor)
        return kernel_sums.sums(
            targets, Sources(self._sources.coords, self._sigma), self._sources.weights[None], floor
        ).ravel()

    def improve(self, targets: Coords, best: Matches) -> None:
        assert self._matcher
        self._matcher.improve(targets, best)


class Shard:
    """`lightest` is the least weight of any source anywhere, against which a small density's error is judged.

    `rough` is for lists, whose densities have a sample's error in them anyway.
    """

    def __init__(
        self, sources: Members, rooms: Words, question: Question, lightest: float, rough: bool = False
    ) -> None:
        order, self._names, self._bounds = sorted_runs(rooms)
        self._sources = sources.take(order) if len(self._names) > 1 else sources
        self._question = question
        self._lightest = lightest
        self._rough = rough
        self._rooms: dict[int, _Room] = {}

    def answer(self, targets: Members, visits: Visits) -> Answers:
        places = np.minimum(np.searchsorted(self._names, visits.rooms), len(self._names) - 1)
        found = self._names[places] == visits.rooms
        rows, places = visits.rows[found].astype(np.int64), places[found]
        pairs = np.bincount(places, minlength=len(self._names)) * np.diff(self._bounds)
        is_large = pairs > SMALL_WORK / (targets.coords.shape[1] + PAIR_AXES)
        for place in set(np.flatnonzero(is_large).tolist()) - self._rooms.keys():
            sources = self._sources.take(slice(*self._bounds[place : place + 2]))
            self._rooms[place] = _Room(sources, self._question, self._rough)
        answers, contest = self._question.unanswered(targets), self._question.contest
        densities = np.zeros(len(targets) * self._question.density)
        best = Matches(answers["cost"].copy(), answers["winner"].copy()) if contest else Matches(_NO_FLOATS, _NO_INTS)

        def work(first: int, last: int) -> None:
            mine = (rows >= first) & (rows < last)
            small, large = mine & ~is_large[places], mine & is_large[places]
            if small.any():
                self._in_small_rooms(targets, rows[small], places[small], densities, best)
            guests = rows[large]
            for place, which in runs(places[large]):
                self._in_room(self._rooms[place], targets, guests[which], densities, best)

        if targets.coords.shape[1] > kernel_sums.TREE_DIMENSION:
            threads.spread_products(work, len(targets))
        else:  # trees share out their own work
            work(0, len(targets))
        if self._question.density:
            answers["density"] = densities
        if contest:
            answers["cost"], answers["winner"] = best
        return answers

    def _in_room(self, room: _Room, targets: Members, rows: Ints, densities: Floats, best: Matches) -> None:
        coords = targets.coords.take(rows, axis=0)
        if self._question.density:
            densities[rows] += room.densities(coords, np.maximum(targets.weights[rows], self._lightest))
        if self._question.contest:
            room.improve(coords, part := Matches(best.costs[rows], best.winners[rows]))
            best.costs[rows], best.winners[rows] = part

    def _in_small_rooms(self, targets: Members, rows: Ints, places: Ints, densities: Floats, best: Matches) -> None:
        sources, question = self._sources, self._question
        entrants = (_NO_FLOATS, _NO_INTS) if sources.bonus is None else (sources.bonus, sources.order)
        hosts = sources.coords, sources.weights, *entrants, self._bounds
        _all_pairs(hosts, targets.coords, rows, places, question.sigma, question.contest or NEAREST, densities, best)  # type: ignore[arg-type]


@kernel
def _all_pairs(
    hosts: tuple[Coords, Floats, Floats, Ints, Ints],
    targets: Coords,
    rows: Ints,
    places: Ints,
    sigma: float,
    contest: Contest,
    densities: Floats,
    best: Matches,
) -> None:
    sources, weights, bonus, order, bounds = hosts
    for visit in range(len(rows)):
        i = rows[visit]
        for j in range(bounds[places[visit]], bounds[places[visit] + 1]):
            gap2 = distance2(targets, i, sources, j, sigma)
            if len(densities):
                densities[i] += weights[j] * exp_negative(-0.5 * gap2)
            if len(best.costs):
                offer(gap2, bonus[j], order[j], contest, best, i)


def answer_exactly(targets: Members, sources: Members, question: Question, lightest: float) -> Answers:
    """Every target meets every source."""
    visits = Visits(np.arange(len(targets)), np.zeros(len(targets), np.uint64))
    return Shard(sources, np.zeros(len(sources), np.uint64), question, lightest).answer(targets, visits)
