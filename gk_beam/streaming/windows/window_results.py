"""The last stage of a stream: keeps each key and window's sketch, and gives its results.

This is a stateful DoFn and not an accumulating combine, because the DirectRunner keeps every input of such a combine
for ever, and no runner's trigger can tell a pane with nothing new. All timers are in event time, so the panes are the
same on every runner and in tests. The DirectRunner fires timers that are due together in any order.
"""

import json
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import apache_beam as beam
import numpy as np
from apache_beam.coders import PickleCoder
from apache_beam.transforms.timeutil import TimeDomain
from apache_beam.transforms.userstate import BagStateSpec, ReadModifyWriteStateSpec, TimerSpec, on_timer
from apache_beam.utils.timestamp import Timestamp

from gk_beam.runners.workers import limit_worker_threads
from gk_beam.sketches.points import Points
from gk_beam.sketches.sketch import DensitySketch
from gk_beam.streaming.outputs import WindowResult
from gk_beam.streaming.schedule import SECOND, Schedule
from gk_beam.streaming.state import PartialSketch, WindowProgress
from gk_beam.streaming.windows.dimension_inference import DimensionInference
from gk_beam.streaming.windows.partial_sketches import FLUSH, merge
from gk_beam.tables.labels import Label
from gk_beam.transforms.combine.report_options import ReportOptions

GRACE = 60 * SECOND  # state outlives the allowed lateness by this much, for data accepted but still being shuffled
# Merging rewrites the window's sketch, so it waits for as many new bytes as that has, or this many tallies.
MERGE_BYTES, MERGE_TALLIES = 1 << 20, 1000
_START = "\n"  # between a key and its window's start; JSON has no bare line break


_TALLIES = BagStateSpec("tallies", PickleCoder())
_ORIGINALS = BagStateSpec("originals", PickleCoder())
_PROGRESS = ReadModifyWriteStateSpec("progress", PickleCoder())
_END = TimerSpec("end", TimeDomain.WATERMARK)
_UPDATE = TimerSpec("update", TimeDomain.WATERMARK)
_EXPIRY = TimerSpec("expiry", TimeDomain.WATERMARK)
_KEY, _WINDOW = beam.DoFn.KeyParam, beam.DoFn.WindowParam
_TALLIES_PARAM, _ORIGINALS_PARAM, _PROGRESS_PARAM = map(beam.DoFn.StateParam, (_TALLIES, _ORIGINALS, _PROGRESS))
_END_PARAM, _UPDATE_PARAM, _EXPIRY_PARAM = map(beam.DoFn.TimerParam, (_END, _UPDATE, _EXPIRY))


def window_into_key(element: tuple[str, PartialSketch], window: Any = _WINDOW) -> tuple[str, PartialSketch]:
    """Lets `PanesFn` work in the global window."""
    return f"{element[0]}{_START}{window.start.micros}", element[1]


class PanesFn(beam.DoFn):
    """(key as JSON, Tally) in, WindowResults out."""

    def __init__(self, schedule: Schedule, keyed: bool, run: str, extras: ReportOptions) -> None:
        self._extras = extras
        self._schedule = schedule
        self._keyed = keyed
        self._run = run

    def setup(self) -> None:
        limit_worker_threads()

    def process(
        self,
        element: tuple[str, PartialSketch],
        window: Any = _WINDOW,
        tallies: Any = _TALLIES_PARAM,
        originals: Any = _ORIGINALS_PARAM,
        state: Any = _PROGRESS_PARAM,
        end_timer: Any = _END_PARAM,
        update_timer: Any = _UPDATE_PARAM,
        expiry_timer: Any = _EXPIRY_PARAM,
    ) -> Iterator[Any]:
        key, tally = element
        if tally == FLUSH:
            yield from self._pane(key, window, tallies, originals, state, "partial")
            return
        _, end = self._bounds(key, window)
        progress = state.read()
        if progress is None:
            progress = WindowProgress(self._run)
            expiry_timer.set(Timestamp(micros=end + self._schedule.lateness + GRACE))
        if tally.originals or progress.run is None:
            inference = DimensionInference(progress, originals, self._label(key, window))
            yield from self._take_over(inference, tallies)
            yield from inference.add(tally) if tally.originals else ()
        tallies.add(replace(tally, originals=()))
        progress.news = progress.unsettled = True
        progress.new_bytes += len(tally.sketch)
        progress.new_tallies += 1
        if progress.new_tallies > MERGE_TALLIES or progress.new_bytes > max(progress.merged_bytes, MERGE_BYTES):
            _consolidate(tallies, progress)

        # The DirectRunner acknowledges messages by `Schedule.due`, so no result may come after that.
        due = None
        if tally.arrival >= end or progress.ended:
            due = self._schedule.due(end, tally.seen)
        else:
            if not progress.owes_on_time:
                progress.owes_on_time = True
                end_timer.set(Timestamp(micros=end))
            if self._schedule.early and tally.arrival + self._schedule.early < end:
                due = tally.arrival + self._schedule.early
        if due is not None and (progress.update_due is None or due < progress.update_due):
            progress.update_due = due
            update_timer.set(Timestamp(micros=due))
        state.write(progress)

    @on_timer(_END)
    def on_end(
        self,
        key: Any = _KEY,
        window: Any = _WINDOW,
        tallies: Any = _TALLIES_PARAM,
        originals: Any = _ORIGINALS_PARAM,
        state: Any = _PROGRESS_PARAM,
    ) -> Iterator[Any]:
        yield from self._pane(key, window, tallies, originals, state)

    @on_timer(_UPDATE)
    def on_update(
        self,
        key: Any = _KEY,
        window: Any = _WINDOW,
        tallies: Any = _TALLIES_PARAM,
        originals: Any = _ORIGINALS_PARAM,
        state: Any = _PROGRESS_PARAM,
    ) -> Iterator[Any]:
        if progress := state.read():
            early = not progress.ended and progress.update_due < self._bounds(key, window)[1]
            progress.update_due = None
            state.write(progress)
            yield from self._pane(key, window, tallies, originals, state, "early" if early else None)

    @on_timer(_EXPIRY)
    def on_expiry(
        self,
        key: Any = _KEY,
        window: Any = _WINDOW,
        tallies: Any = _TALLIES_PARAM,
        originals: Any = _ORIGINALS_PARAM,
        state: Any = _PROGRESS_PARAM,
    ) -> Iterator[Any]:
        yield from self._pane(key, window, tallies, originals, state)
        tallies.clear()
        state.clear()

    def _bounds(self, key: str, window: Any) -> tuple[int, int]:
        start = int(key.partition(_START)[2]) if _START in key else window.start.micros
        return start, start + self._schedule.size

    def _label(self, key: str, window: Any) -> Label:
        return Label(self._keyed, json.loads(key.partition(_START)[0]), self._bounds(key, window))

    def _take_over(self, inference: DimensionInference, tallies: Any) -> Iterator[Any]:
        """A window that the first release opened has no run, and its messages' dimensions are still to be counted."""
        if inference.progress.run is None:
            inference.progress.run = self._run
            for tally in tallies.read():
                yield from inference.add(tally) if tally.originals else ()

    def _pane(
        self, key: str, window: Any, tallies: Any, originals: Any, state: Any, interim: str | None = None
    ) -> Iterator[Any]:
        """A result, if there is anything to tell. `interim` is its timing while the window has not ended."""
        progress = state.read()
        if progress is None:
            return
        timing = interim or ("on_time" if progress.owes_on_time else "late")
        if timing != "on_time" and not (progress.unsettled if timing == "partial" else progress.news):
            return
        label = self._label(key, window)
        inference = DimensionInference(progress, originals, label)
        yield from self._take_over(inference, tallies)
        merged = _consolidate(tallies, progress)
        if timing != "early":
            yield from inference.fix()
            progress.unsettled = False
        leader = inference.dimension()
        chosen = max(merged, key=lambda tally: (tally.dimension == leader, tally.dimension))
        sketch, stored = DensitySketch.from_bytes(chosen.sketch), chosen.sketch
        if rejected := sum(tally.rejected + tally.rows for tally in merged) - chosen.rows:
            sketch.update(Points(np.empty((0, chosen.dimension)), rejected=rejected))
            stored = sketch.to_bytes()
        yield WindowResult(label, self._extras.report(sketch, label.key), stored, timing, progress.panes, progress.run)
        progress.panes += 1
        if timing != "partial":
            progress.news = False
        if not interim:
            progress.ended, progress.owes_on_time = True, False
        state.write(progress)


def _consolidate(tallies: Any, progress: WindowProgress) -> list[PartialSketch]:
    """Leaves one tally a dimension in the state, and returns them."""
    by_dimension = defaultdict(list)
    for tally in tallies.read():
        by_dimension[tally.dimension].append(tally)
    merged = [merge(parts) for parts in by_dimension.values()]
    if progress.new_tallies:
        tallies.clear()
        for tally in merged:
            tallies.add(tally)
    progress.merged_bytes = sum(len(tally.sketch) for tally in merged)
    progress.new_bytes = progress.new_tallies = 0
    return merged
