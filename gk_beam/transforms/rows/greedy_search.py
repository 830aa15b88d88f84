"""Thins greedily: runs each step of `gk_beam.neighbours.greedy_rounds` as one neighbour search.

A batch's state is carried from each search to the next, and shrinks as rows are decided. Its table goes through only
one shuffle, in which it waits under a random key for the last state.
"""

import secrets
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import apache_beam as beam
import pyarrow as pa
from apache_beam.pvalue import TaggedOutput

from gk_beam.neighbours.greedy_rounds import Against, Step
from gk_beam.neighbours.partition_plan import PartitionPlan
from gk_beam.neighbours.query_kinds import QueryKind
from gk_beam.row_search import greedy
from gk_beam.row_search.batches import SearchBatch
from gk_beam.row_search.decisions import Decisions
from gk_beam.runners.workers import limit_worker_threads
from gk_beam.transforms.grouping import GroupChunks
from gk_beam.transforms.large_values import large_value
from gk_beam.transforms.rows.key_plans import Plan, with_key_plans
from gk_beam.transforms.rows.neighbour_search import NeighbourSearch
from gk_beam.transforms.shuffle import Chunk, SpillingShuffle, read_chunks

_TABLES = "tables"  # the tag of an output


large_value(greedy.Progress)


class GreedySearch(beam.PTransform[Any, Any]):
    """Takes a tuple of the input's ranked batches and, if there is one, the fixed set's.

    It gives a collection of each table with its `Decisions`, and then the collections of `CheckResult`.
    """

    def __init__(self, steps: Sequence[Step], plan: Plan, *, as_cosine: bool) -> None:
        super().__init__()
        self._steps, self._plan, self._as_cosine = steps, plan, as_cosine

    def expand(self, inputs: Any) -> Any:
        (batches, *against), plan, kind = inputs, self._plan, self._steps[-1].kind
        start = beam.FlatMap(_start, *plan.side_inputs(), kind).with_outputs(_TABLES, main="main")
        started = batches | "Start" >> start
        progress, checks = started.main, []
        progress.element_type = greedy.Progress
        for number, step in enumerate(self._steps):
            label = f"{type(step).__name__}{number}"
            check = greedy.is_checked(self._steps, number)
            selected = progress | f"{label}Select" >> beam.Map(greedy.select, step)
            step_inputs = (selected, *against) if isinstance(step, Against) else (selected,)
            searched, step_checks = step_inputs | label >> NeighbourSearch(step.kind, plan, check=check)
            progress = searched | f"{label}Update" >> beam.Map(greedy.update, step)
            checks += [step_checks] if check else []
        decisions = progress | "Decide" >> beam.Map(greedy.decide, kind.sigma, self._as_cosine, bool(against))
        shuffle = SpillingShuffle(batches.pipeline)
        chunks = (
            shuffle.to_chunks(started[_TABLES], "PackTables", shared=True),
            shuffle.to_chunks(decisions, "PackDecisions"),
        )
        decided = chunks | "Chunks" >> beam.Flatten() | "ToTables" >> GroupChunks() | "Join" >> beam.MapTuple(_join)
        shuffle.clear_after(decided)
        return decided, *checks


def _start(batch: SearchBatch, plan: PartitionPlan, slices: Any, kind: QueryKind) -> Iterator[Any]:
    limit_worker_threads()
    table_key = secrets.randbits(63)
    yield TaggedOutput(_TABLES, (table_key, batch.table))
    yield greedy.start(batch, table_key, with_key_plans(plan, slices), kind)


def _join(table_key: int, chunks: Iterable[Chunk]) -> Any:
    (table,), (decisions,) = read_chunks(chunks, pa.Table), read_chunks(chunks, Decisions)
    return table, decisions
