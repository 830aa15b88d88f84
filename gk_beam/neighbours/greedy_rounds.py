"""Greedy thinning as a fixed list of neighbour searches, for rows that are spread over many workers.

A greedy pass takes the rows in rank order, and keeps each unless a kept row is within the edge. These *steps* keep the
same rows, however they are split:

1. A `Race` among the undecided rows. A row that no undecided neighbour outranks is kept.
2. A `Cover`: each undecided row within the edge of a newly kept row is dropped.
3. Both again, once or more. With random ranks, each such *round* decides most of the rows that are left.
4. A `Finish`: one worker makes the greedy pass over all of a key's undecided rows. Where each decision waits for the
   last, as along a track that is ranked by time, that is nearly all of them.

Each batch of rows has a `GreedyState`. A step selects its search's rows from that, and updates it with the results.
"""

import abc
import enum
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gk_beam.kernels.arrays import Ints, Mask
from gk_beam.kernels.pairs.matches import NO_MATCH, MatchRule
from gk_beam.neighbours.query_kinds import QueryKind, QueryResults
from gk_beam.neighbours.search_rows import SearchRows
from gk_beam.neighbours.thinning import Thinning

# Beam's graph is built before the rows are counted, so the rounds beyond these are in it, but skipped for fewer rows.
# With k-means lists, whose searches may miss a pair where the `Finish` does not, the rounds affect the result.
BASE_ROUNDS, FURTHER_ROUNDS_ROWS = 2, 10_000_000


class Status(enum.IntEnum):
    UNDECIDED = 0
    KEPT = 1
    DROPPED = 2
    DROPPED_AGAINST = 3  # for a row of the fixed set


@dataclass(frozen=True)
class GreedyState:
    """What is known so far of one batch.

    Attributes:
        status: Each row's `Status`.
        matches: Each dropped row's best match so far, which is a kept row or one of the fixed set.
        active: The indices of the rows that a later step may still need, ascending.
        rows: Those rows.
    """

    status: NDArray[np.int8]
    matches: QueryResults
    active: Ints
    rows: SearchRows

    @classmethod
    def start(cls, rows: SearchRows, kind: QueryKind) -> "GreedyState":
        return cls(np.zeros(len(rows), np.int8), kind.empty_results(len(rows)), np.arange(len(rows)), rows)

    def active_with(self, *statuses: Status) -> Mask:
        """Returns which of the active rows have one of these statuses."""
        return np.array([status in statuses for status in Status])[self.status[self.active]]

    def without(self, retired: Mask) -> "GreedyState":
        """Returns the state without some of its active rows."""
        return replace(self, active=self.active[~retired], rows=self.rows.take(~retired))


class StepRows(NamedTuple):
    """The part that a batch's active rows take in one search."""

    rows: SearchRows  # all of them; the reference rows are those of positive weight
    is_query: Mask


@dataclass(frozen=True)
class Step(abc.ABC):
    """One search, after which the rows whose status is in `retired` are no longer needed."""

    kind: QueryKind
    retired: tuple[Status, ...] = ()
    is_further_round: bool = False

    @abc.abstractmethod
    def select(self, state: GreedyState) -> StepRows: ...

    @abc.abstractmethod
    def _decide(self, state: GreedyState, queries: Ints, results: QueryResults, is_own_match: Mask) -> None: ...

    def update(self, state: GreedyState, is_query: Mask, results: QueryResults) -> GreedyState:
        """Returns the next state, given the results of the query rows that `select` gave."""
        assert state.rows.search_ids is not None
        is_own_match = results["match"] == state.rows.search_ids[is_query]
        state = replace(state, status=state.status.copy(), matches=state.matches.copy())
        self._decide(state, state.active[is_query], results, is_own_match)
        return state.without(state.active_with(*self.retired))


class Race(Step):
    def select(self, state: GreedyState) -> StepRows:
        competes = state.active_with(Status.UNDECIDED) & (state.rows.weights > 0)
        return StepRows(replace(state.rows, weights=state.rows.weights * competes), competes)

    def _decide(self, state: GreedyState, queries: Ints, results: QueryResults, is_own_match: Mask) -> None:
        state.status[queries[is_own_match]] = Status.KEPT


@dataclass(frozen=True)
class Cover(Step):
    """The rows whose status is in `queries` look for a match among the active kept rows."""

    queries: tuple[Status, ...] = (Status.UNDECIDED,)

    def select(self, state: GreedyState) -> StepRows:
        return StepRows(state.rows.for_nearest_search(state.active_with(Status.KEPT)), state.active_with(*self.queries))

    def _decide(self, state: GreedyState, queries: Ints, results: QueryResults, is_own_match: Mask) -> None:
        state.status[queries[results["match"] != NO_MATCH]] = Status.DROPPED
        self.kind.merge_into(state.matches, queries, results)


class Finish(Step):
    def select(self, state: GreedyState) -> StepRows:
        is_undecided = state.active_with(Status.UNDECIDED)
        return StepRows(replace(state.rows, weights=state.rows.weights * is_undecided), is_undecided)

    def _decide(self, state: GreedyState, queries: Ints, results: QueryResults, is_own_match: Mask) -> None:
        state.status[queries] = np.where(is_own_match, Status.KEPT, Status.DROPPED)
        self.kind.merge_into(state.matches, queries, results)


@dataclass(frozen=True)
class Against(Step):
    """Every row looks for a match in the fixed set, which the caller adds to the search as its reference rows."""

    keeps_the_rest: bool = False

    def select(self, state: GreedyState) -> StepRows:
        return StepRows(state.rows.for_nearest_search(False), np.ones(len(state.rows), bool))

    def _decide(self, state: GreedyState, queries: Ints, results: QueryResults, is_own_match: Mask) -> None:
        if self.keeps_the_rest:
            assert state.rows.biases is not None
            # Every weight was set to 0, so that the plan counts only the fixed set as reference rows. A row that
            # the user gave no weight is known by its bias, which `race.draw_biases` made -inf.
            has_weight = np.isfinite(state.rows.biases)
            state.status[queries] = np.where(has_weight, Status.KEPT, Status.DROPPED)
        state.status[queries[results["match"] != NO_MATCH]] = Status.DROPPED_AGAINST
        for name in ("cost", "match"):
            state.matches[name][queries] = results[name]


def list_steps(thinning: Thinning, *, explain: bool, rounds: int = BASE_ROUNDS) -> list[Step]:
    """Returns the steps that decide every row.

    Args:
        thinning: The options, which must give an edge.
        explain: Whether a dropped row's match must be the best among all the kept rows. A last `Cover` then shows it
            those that were kept after the first race.
        rounds: How many times a `Race` and a `Cover` are run.
    """
    race = thinning.race
    assert race.match_rule is not None
    nearest = replace(race, match_rule=MatchRule(1.0, race.match_rule.radius2), is_race=False)
    among_fixed, finish = replace(nearest, by_preference=False), replace(nearest, greedy=True)
    cover = replace(nearest, among_kept=True)
    if thinning.only_against:
        return [Against(among_fixed, tuple(Status), keeps_the_rest=True)]
    steps: list[Step] = [Against(among_fixed, (Status.DROPPED_AGAINST,))] if thinning.against else []
    if race.matches_only_copies:  # the copies of a point meet in one worker, so no rounds are needed
        return [*steps, Finish(finish, tuple(Status))]
    decided = (Status.KEPT, Status.DROPPED)
    retired = () if explain else decided
    further = [Race(race, (), True), Cover(cover, retired, True)] * (rounds - BASE_ROUNDS)
    if not explain:  # a row is of no more use once it is dropped, or has been kept and has covered its neighbours
        return [*steps, *[Race(race), Cover(cover, decided)] * BASE_ROUNDS, *further, Finish(finish, decided)]
    # All the others have seen the first race's winners, so those retire. Dropped rows wait for the last `Cover`, and so
    # do the rows that are kept later, which they have yet to see.
    steps += [Race(race), Cover(cover, (Status.KEPT,)), Race(race), Cover(cover), *further, Finish(finish)]
    return [*steps, Cover(cover, decided, queries=(Status.DROPPED,))]
