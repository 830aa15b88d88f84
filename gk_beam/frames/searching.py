"""Runs the steps of `gk_beam.row_search` in one process, with lists in place of shuffles.

Every row's search id is its position, and those of a second input follow the first's. Between steps a row has no
coordinates. They are taken again from the user's data by that position, so that no copy of all of it is ever held.
"""

import collections
import functools
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa

from gk_beam.frames.feedback import Feedback
from gk_beam.frames.frame import Frame
from gk_beam.kernels.arrays import Coords, Ints, group_indices
from gk_beam.neighbours.list_samples import ListSamples
from gk_beam.neighbours.partition_plan import PartitionPlan
from gk_beam.neighbours.planners import Planner
from gk_beam.neighbours.query_kinds import CheckResult, QueryKind, sum_checks
from gk_beam.neighbours.search_rows import SearchRows
from gk_beam.row_search import planning, shards
from gk_beam.row_search.batches import SearchBatch, TableColumns, to_search_coords
from gk_beam.row_search.shards import SearchedBatch
from gk_beam.sketches.points import Points
from gk_beam.sketches.settings import Settings
from gk_beam.tables.added_columns import KEY, REPORTED_ID, ROW_POSITION, TEXT
from gk_beam.tables.rows import ValidatedRows, parse_preferences
from gk_beam.tables.values import preferences

_KEPT_BYTES = 128 << 20  # of scaled or normalized points; any beyond those are computed again each time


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
    key, prefer = None if binding.key is None else KEY, None if binding.prefer is None else preferences.PARSED
    return TableColumns("", (), key, ids, prefer)


def _set_coords(value: Any, coords: Coords) -> Any:
    rows = replace(value.rows, coords=coords)
    return value._replace(rows=rows) if hasattr(value, "_replace") else replace(value, rows=rows)


def without_coords(value: Any) -> Any:
    """Returns a batch, a chunk or anything else that has `rows`, without their coordinates."""
    return _set_coords(value, np.empty((len(value.rows), 0)))


class Search:
    """The searches of one call: `add` each input, make the `plan`, and `run` any number of searches.

    Attributes:
        check: The sum of the searches' exact checks.
    """

    def __init__(self, settings: Settings, feedback: Feedback) -> None:
        self._settings, self._feedback = settings, feedback
        self._positions: list[Ints] = []  # of each block's usable rows
        self._take_coords: list[Callable[[Ints], Coords]] = []  # each takes indices among those
        self._rows = self._kept_bytes = 0
        self._summaries: list[planning.InputSummary] = []
        self.check = CheckResult()

    def add(self, frame: Frame, to_batch: Callable[..., SearchBatch], planner: Planner) -> list[SearchBatch]:
        """Counts a frame's rows, and returns them as batches. `to_batch` is as for the transforms."""
        batches = []
        for rows in self._feedback.track("counting", [rows for rows in frame.blocks if len(rows.coords)]):
            table = row_table(rows, frame, self._rows)
            points = Points(rows.coords, np.ones(len(table)) if rows.weights is None else rows.weights)
            batch = to_batch(points, table, self._settings, table_columns(frame))
            self._positions.append(np.array(table[ROW_POSITION]))
            self._take_coords.append(self._coords_taker(rows.coords, batch.rows.coords))
            self._summaries.append(planning.summarize(batch, planner))
            batches.append(without_coords(replace(batch, rows=replace(batch.rows, search_ids=self._positions[-1]))))
        self._rows += frame.size
        return batches

    def _coords_taker(self, given: Coords, embedded: Coords) -> Callable[[Ints], Coords]:
        self._kept_bytes += 0 if np.may_share_memory(given, embedded) else embedded.nbytes
        if self._kept_bytes <= _KEPT_BYTES:
            return functools.partial(embedded.take, axis=0)
        return lambda indices: to_search_coords(given[indices], self._settings)

    def with_coords(self, value: Any) -> Any:
        """Undoes `without_coords`."""
        rows: SearchRows = value.rows
        assert rows.search_ids is not None
        blocks = np.searchsorted([positions[0] for positions in self._positions], rows.search_ids, "right") - 1
        parts = [
            (which, self._take_coords[block](np.searchsorted(self._positions[block], rows.search_ids[which])))
            for block, which in (group_indices(blocks) if len(rows) else [(0, np.arange(0))])
        ]
        coords = parts[0][1]
        if len(parts) > 1:
            coords = np.concatenate([part for _, part in parts])[np.argsort(np.concatenate([at for at, _ in parts]))]
        return _set_coords(value, coords)

    def each(self, activity: str, batches: Sequence[SearchBatch]) -> Iterator[SearchBatch]:
        """Yields the batches with their coordinates, and shows progress."""
        return map(self.with_coords, self._feedback.track(activity, batches))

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
        return planning.assemble(
            summary, {key: planner.plan_key(wanted[key], samples.pop(key)) for key in keys}, planner
        )

    def run(
        self, batches: Sequence[SearchBatch], plan: PartitionPlan, kind: QueryKind, *, check: bool
    ) -> list[SearchedBatch]:
        """Runs one search, and returns the batches that have results, in order."""
        to_shards: dict[int, list[Any]] = collections.defaultdict(list)
        to_batches: dict[int, list[Any]] = collections.defaultdict(list)

        def send(messages: Iterable[shards.Message]) -> None:
            for for_shard, key, value in messages:
                if for_shard:
                    to_shards[key].append(without_coords(value))
                else:
                    to_batches[key].append(value)

        for key, batch in enumerate(self.each("assigning", batches)):
            send(shards.split_batch(batch, key, plan, kind, check, keep_coords=False))
        send(shards.split_check_samples(plan, kind) if check else ())
        for shard in self._feedback.track("searching", list(to_shards)):
            read = _reader_of(to_shards.pop(shard), self.with_coords)
            for key, results in shards.search_shard(shard, read, plan, kind):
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


def _reader_of(values: list[Any], prepare: Callable[[Any], Any] = lambda value: value) -> shards.Read:
    return lambda *types: (prepare(value) for value in values if isinstance(value, types))
