"""Thins greedily: runs each step of `gk_beam.neighbours.greedy_rounds` as one neighbour search.

A batch's state is carried from each search to the next, and shrinks as rows are decided. Its table goes through only
one shuffle, in which it waits under a random key for the last state.
"""

import secrets
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import apache_beam as beam
import numpy as np
import pyarrow as pa
from apache_beam.pvalue import AsSingleton, TaggedOutput

from gk_beam.kernels.pairs.matches import NO_MATCH
from gk_beam.neighbours.greedy_rounds import Against, GreedyState, Race, Status, Step
from gk_beam.neighbours.partition_plan import PartitionPlan
from gk_beam.neighbours.query_kinds import QueryKind
from gk_beam.neighbours.thinning import to_likeness
from gk_beam.runners.workers import limit_worker_threads
from gk_beam.transforms.large_values import large_value
from gk_beam.transforms.rows.neighbour_search import NeighbourSearch, SearchedBatch
from gk_beam.transforms.rows.search_batches import SearchBatch
from gk_beam.transforms.rows.thinned_tables import Decisions, explanation_of
from gk_beam.transforms.shuffle import Chunk, SpillingShuffle, read_chunks

_TABLES = "tables"  # the tag of an output


@large_value
@dataclass(frozen=True)
class _Progress:
    """One batch between two steps. It has ids only if its dropped rows are to be explained."""

    table_key: int
    state: GreedyState
    ids: pa.Array | None  # of the active rows
    match_ids: pa.Array | None  # of every row's match

    def with_state(self, state: GreedyState) -> "_Progress":
        ids = None if self.ids is None else self.ids.take(np.searchsorted(self.state.active, state.active))
        return replace(self, state=state, ids=ids)


class GreedySearch(beam.PTransform[Any, Any]):
    """Takes a tuple of the input's ranked batches and, if there is one, the fixed set's.

    It gives a collection of each table with its `Decisions`, and then the collections of `CheckResult`.
    """

    def __init__(self, steps: Sequence[Step], plan: Any, *, as_cosine: bool) -> None:
        super().__init__()
        self._steps, self._plan, self._as_cosine = steps, plan, as_cosine

    def expand(self, inputs: Any) -> Any:
        (batches, *against), plan, kind = inputs, self._plan, self._steps[-1].kind
        start = beam.FlatMap(_start, AsSingleton(plan), kind).with_outputs(_TABLES, main="main")
        started = batches | "Start" >> start
        progress, checks, types = started.main, [], list(map(type, self._steps))
        progress.element_type = _Progress
        for number, step in enumerate(self._steps):
            label = f"{type(step).__name__}{number}"
            check = isinstance(step, Against | Race) and types.index(type(step)) == number  # not the second race
            selected = progress | f"{label}Select" >> beam.Map(_select, step)
            step_inputs = (selected, *against) if isinstance(step, Against) else (selected,)
            searched, step_checks = step_inputs | label >> NeighbourSearch(step.kind, plan, check=check)
            progress = searched | f"{label}Update" >> beam.Map(_update, step)
            checks += [step_checks] if check else []
        decisions = progress | "Decide" >> beam.Map(_decide, kind.sigma, self._as_cosine, bool(against))
        shuffle = SpillingShuffle(plan.pipeline)
        chunks = (
            shuffle.to_chunks(started[_TABLES], "PackTables", shared=True),
            shuffle.to_chunks(decisions, "PackDecisions"),
        )
        decided = chunks | "Chunks" >> beam.Flatten() | "ToTables" >> beam.GroupByKey() | "Join" >> beam.MapTuple(_join)
        shuffle.clear_after(decided)
        return decided, *checks


def _start(batch: SearchBatch, plan: PartitionPlan, kind: QueryKind) -> Iterator[Any]:
    limit_worker_threads()
    table_key, state = secrets.randbits(63), GreedyState.start(plan.with_nearest_lists(batch.rows), kind)
    yield TaggedOutput(_TABLES, (table_key, batch.table))
    match_ids = None
    if batch.ids is not None:  # the plan has no type of id if no row can be a match
        match_ids = pa.nulls(len(batch), batch.ids.type if pa.types.is_null(plan.id_type) else plan.id_type)
    yield _Progress(table_key, state, batch.ids, match_ids)


def _select(progress: _Progress, step: Step) -> SearchBatch:
    rows, is_query = step.select(progress.state)
    takes_part = is_query | (rows.weights > 0)
    ids = None if progress.ids is None or step.kind.is_race else progress.ids.take(np.flatnonzero(takes_part))
    is_done = progress.state.active_with(*step.retired) & ~is_query  # such a row need not wait for the results
    carried = progress.with_state(progress.state.without(is_done)), is_query[~is_done]
    return SearchBatch(rows.take(takes_part), is_query[takes_part], pa.table({}), ids, carried)


def _update(searched: SearchedBatch, step: Step) -> _Progress:
    progress, is_query = searched.batch.carried
    before, state = progress.state, step.update(progress.state, is_query, searched.results)
    queries, match_ids = before.active[is_query], progress.match_ids
    is_new = state.matches["match"][queries] != before.matches["match"][queries]
    if match_ids is not None and is_new.any():
        sources = np.arange(len(match_ids))
        sources[queries[is_new]] = len(match_ids) + np.flatnonzero(is_new)
        match_ids = pa.concat_arrays([match_ids, searched.match_ids]).take(sources)
    return replace(progress.with_state(state), match_ids=match_ids)


def _decide(progress: _Progress, sigma: float, as_cosine: bool, has_against: bool) -> Any:
    status, explanation = progress.state.status, {}
    if progress.match_ids is not None:
        dropped = np.flatnonzero(status != Status.KEPT)
        matches, in_against = progress.state.matches[dropped], status[dropped] == Status.DROPPED_AGAINST
        likeness, has_match = to_likeness(matches["cost"], sigma, as_cosine=as_cosine), matches["match"] != NO_MATCH
        explanation = explanation_of(
            progress.match_ids.take(dropped), likeness, has_match, in_against if has_against else None
        )
    return progress.table_key, Decisions(status == Status.KEPT, explanation)


def _join(table_key: int, chunks: Iterable[Chunk]) -> Any:
    (table,), (decisions,) = read_chunks(chunks, pa.Table), read_chunks(chunks, Decisions)
    return table, decisions
