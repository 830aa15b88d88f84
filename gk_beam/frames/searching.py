"""Runs the steps of `gk_beam.row_search` in one process, with lists in place of shuffles.

Every row's search id is its position, and those of a second input follow the first's.
"""

import collections
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa

from gk_beam.frames.feedback import Feedback
from gk_beam.frames.frame import Frame
from gk_beam.frames.point_store import PointStore, ShardInbox, without_coords
from gk_beam.neighbours.list_samples import ListSamples
from gk_beam.neighbours.partition_plan import PartitionPlan
from gk_beam.neighbours.planners import Planner
from gk_beam.neighbours.query_kinds import CheckResult, QueryKind, sum_checks
from gk_beam.row_search import planning, shards
from gk_beam.row_search.batches import SearchBatch, TableColumns
from gk_beam.row_search.shards import SearchedBatch
from gk_beam.sketches.points import Points
from gk_beam.sketches.settings import Settings
from gk_beam.tables.added_columns import KEY, REPORTED_ID, ROW_POSITION, TEXT
from gk_beam.tables.rows import ValidatedRows, parse_preferences
from gk_beam.tables.values import preferences

_QUERY_BYTES = 48 << 20  # searched at a time; a pipeline takes twice as many, which is a tenth faster
_KEPT_BYTES = 128 << 20  # of a frame's points; more are scaled or normalized again each time that they are needed


def row_table(rows: ValidatedRows, frame: Frame, first_position: int = 0) -> pa.Table:
    """Returns what a search needs of some rows beside their points. Their ids are numbered, so that no name clashes."""
    positions = pa.array(first_position + rows.row_indices())
    columns = {ROW_POSITION: positions, REPORTED_ID: positions, KEY: rows.keys, TEXT: rows.texts}
    columns |= {str(number): ids for number, ids in enumerate(rows.ids)}
    if frame.binding.prefer is not None and not first_position:
        columns[preferences.PARSED] = parse_preferences(rows, frame.binding)
    return pa.table({name: column for name, column in columns.items() if column is not None})


def table_columns(frame: Frame) -> TableColumns:
    """Says which columns of `row_table` are the key, the ids and the preference."""
    binding = frame.binding
    ids = tuple(map(str, range(len(binding.ids)))) or (ROW_POSITION,)
    keys, prefer = (KEY,) if binding.keys else (), None if binding.prefer is None else preferences.PARSED
    return TableColumns("", (), keys, ids, prefer)


class Search:
    """The searches of one call: `add` each input, make the `plan`, and `run` any number of searches.

    Attributes:
        points: Gives rows their coordinates back.
        check: The sum of the searches' exact checks.
    """

    def __init__(self, settings: Settings, feedback: Feedback) -> None:
        self._settings, self._feedback = settings, feedback
        self.points = PointStore(settings)
        self._rows = 0
        self._summaries: list[planning.InputSummary] = []
        self.check = CheckResult()

    def add(self, frame: Frame, to_batch: Callable[..., SearchBatch], planner: Planner) -> list[SearchBatch]:
        """Counts a frame's rows, and returns them as batches. `to_batch` is as for the transforms."""
        batches, keeps_coords = [], sum(rows.coords.nbytes for rows in frame.blocks) <= _KEPT_BYTES
        for rows in self._feedback.track("counting", [rows for rows in frame.blocks if len(rows.coords)]):
            table = row_table(rows, frame, self._rows)
            points = Points(rows.coords, np.ones(len(table)) if rows.weights is None else rows.weights)
            batch = to_batch(points, table, self._settings, table_columns(frame))
            positions = np.array(table[ROW_POSITION])
            self.points.add(positions, rows.coords, batch.rows.coords if keeps_coords else None)
            self._summaries.append(planning.summarize(batch, planner))
            batches.append(without_coords(replace(batch, rows=replace(batch.rows, search_ids=positions))))
        self._rows += frame.size
        return batches

    def each(self, activity: str, batches: Sequence[SearchBatch]) -> Iterator[SearchBatch]:
        """Yields the batches with their coordinates, and shows progress."""
        return map(self.points.with_coords, self._feedback.track(activity, batches))

    def plan(self, batches: Sequence[SearchBatch], planner: Planner) -> PartitionPlan:
        """Takes all the batches that were added."""
        summary = planning.merge_summaries(self._summaries)
        large = planner.large_keys(summary.key_counts, summary.counts)
        wanted = {key: counts for key, counts in large if planner.needs_samples(counts)}
        samples: dict[int, ListSamples] = {key: planner.empty_samples(counts) for key, counts in wanted.items()}
        for batch in self.each("sampling", batches) if wanted else ():
            for key, sample in planning.sample_keys(batch, wanted, planner):
                samples[key].merge(sample)
        keys = self._feedback.track("training", wanted)
        trained = {key: planner.plan_key(wanted[key], samples.pop(key)) for key in keys}
        return planning.assemble(summary, trained, planner)

    def run(
        self, batches: Sequence[SearchBatch], plan: PartitionPlan, kind: QueryKind, *, check: bool
    ) -> list[SearchedBatch]:
        """Runs one search, and returns the batches that have results, in order."""
        to_shards: dict[int, ShardInbox] = collections.defaultdict(lambda: ShardInbox(self.points))
        to_batches: dict[int, list[Any]] = collections.defaultdict(list)

        def send(messages: Iterable[shards.Message]) -> None:
            for for_shard, key, value in messages:
                if for_shard:
                    to_shards[key].add(value)
                else:
                    to_batches[key].append(value)

        for key, batch in enumerate(self.each("assigning", batches)):
            send(shards.split_batch(batch, key, plan, kind, check, keep_coords=False))
        send(shards.split_check_samples(plan, kind) if check else ())
        for shard in self._feedback.track("searching", list(to_shards)):
            for key, results in shards.search_shard(shard, to_shards.pop(shard).read, plan, kind, _QUERY_BYTES):
                to_batches[key].append(results)
        merged = [shards.merge_results(key, _reader_of(to_batches.pop(key)), plan, kind) for key in sorted(to_batches)]
        self.check = sum_checks([self.check, *(each for each in merged if isinstance(each, CheckResult))])
        return [each for each in merged if isinstance(each, SearchedBatch)]

    def describe_check(self, phrase: str) -> str:
        """Returns a sentence on the exact check, if there was one, and warns if its result was poor."""
        sentence, is_warning = self.check.describe(phrase) or ("", False)
        if is_warning:
            self._feedback.warn(sentence)
        return sentence


def _reader_of(values: list[Any]) -> shards.Read:
    return lambda *types: (value for value in values if isinstance(value, types))
