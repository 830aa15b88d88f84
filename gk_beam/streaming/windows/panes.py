"""The last stage of a stream: keeps each key and window's sketch, and gives its results.

This is a stateful DoFn and not an accumulating combine, because the DirectRunner keeps every input of such a combine
for ever, and no runner's trigger can tell a pane with nothing new. All timers are in event time, so the panes are the
same on every runner and in tests. The DirectRunner fires timers that are due together in any order.
"""

import json
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import apache_beam as beam
import numpy as np
from apache_beam.coders import PickleCoder
from apache_beam.transforms.timeutil import TimeDomain
from apache_beam.transforms.userstate import BagStateSpec, ReadModifyWriteStateSpec, TimerSpec, on_timer
from apache_beam.utils.timestamp import Timestamp

from gk_beam.sketches.points import Points
from gk_beam.sketches.sketch import DensitySketch
from gk_beam.streaming.message_formats import WRONG_DIMENSION
from gk_beam.streaming.outputs import DEAD_LETTERS, DeadLetter, WindowResult, count
from gk_beam.streaming.windows.schedule import SECOND, Schedule
from gk_beam.streaming.windows.tally import Tally, merge
from gk_beam.tables.labels import Label

LATE_DELAY = SECOND  # late data gathers this long, so that a burst makes one pane and not one a message
GRACE = 60 * SECOND  # state outlives the allowed lateness by this much, for data accepted but still being shuffled
# Merging rewrites the window's sketch, so it waits for as many new bytes as that has, or this many tallies.
MERGE_BYTES, MERGE_TALLIES = 1 << 20, 1000
_START = "\n"  # between a key and its window's start; JSON has no bare line break


@dataclass
class _Progress:
    panes: int = 0
    news: bool = False  # whether there is data that no result has shown
    owes_on_time: bool = False
    ended: bool = False  # whether a result has gone out since the window ended
    update_due: int | None = None
    merged_bytes: int = 0
    new_bytes: int = 0
    new_tallies: int = 0
    outvoted: dict[int, int] = field(default_factory=dict)  # by dimension, the messages that dead letters cover


_TALLIES = BagStateSpec("tallies", PickleCoder())
_PROGRESS = ReadModifyWriteStateSpec("progress", PickleCoder())
_END = TimerSpec("end", TimeDomain.WATERMARK)
_UPDATE = TimerSpec("update", TimeDomain.WATERMARK)
_EXPIRY = TimerSpec("expiry", TimeDomain.WATERMARK)
_KEY, _WINDOW = beam.DoFn.KeyParam, beam.DoFn.WindowParam
_TALLIES_PARAM, _PROGRESS_PARAM = beam.DoFn.StateParam(_TALLIES), beam.DoFn.StateParam(_PROGRESS)
_END_PARAM, _UPDATE_PARAM, _EXPIRY_PARAM = map(beam.DoFn.TimerParam, (_END, _UPDATE, _EXPIRY))


def window_into_key(element: tuple[str, Tally], window: Any = _WINDOW) -> tuple[str, Tally]:
    """Lets `PanesFn` work in the global window."""
    return f"{element[0]}{_START}{window.start.micros}", element[1]


class PanesFn(beam.DoFn):
    """(key as JSON, Tally) in, WindowResults out."""

    def __init__(self, schedule: Schedule, keyed: bool) -> None:
        self._schedule = schedule
        self._keyed = keyed

    def process(
        self,
        element: tuple[str, Tally],
        window: Any = _WINDOW,
        tallies: Any = _TALLIES_PARAM,
        state: Any = _PROGRESS_PARAM,
        end_timer: Any = _END_PARAM,
        update_timer: Any = _UPDATE_PARAM,
        expiry_timer: Any = _EXPIRY_PARAM,
    ) -> None:
        key, tally = element
        _, end = self._bounds(key, window)
        progress = state.read()
        if progress is None:
            progress = _Progress()
            expiry_timer.set(Timestamp(micros=end + self._schedule.lateness + GRACE))
        tallies.add(tally)
        progress.news = True
        progress.new_bytes += len(tally.sketch)
        progress.new_tallies += 1
        if progress.new_tallies > MERGE_TALLIES or progress.new_bytes > max(progress.merged_bytes, MERGE_BYTES):
            _consolidate(tallies, progress)

        due = None
        if tally.arrival >= end or progress.ended:
            due = max(tally.arrival, end) + LATE_DELAY
        else:
            if not progress.owes_on_time:
                progress.owes_on_time = True
                end_timer.set(Timestamp(micros=end))
            if self._schedule.early and tally.arrival + self._schedule.early < end:
                due = tally.arrival + self._schedule.early
        if due is not None and progress.update_due is None:
            progress.update_due = due
            update_timer.set(Timestamp(micros=due))
        state.write(progress)

    @on_timer(_END)
    def on_end(
        self, key: Any = _KEY, window: Any = _WINDOW, tallies: Any = _TALLIES_PARAM, state: Any = _PROGRESS_PARAM
    ) -> Iterator[Any]:
        if progress := state.read():
            yield from self._pane(key, window, tallies, progress, early=False)
            state.write(progress)

    @on_timer(_UPDATE)
    def on_update(
        self, key: Any = _KEY, window: Any = _WINDOW, tallies: Any = _TALLIES_PARAM, state: Any = _PROGRESS_PARAM
    ) -> Iterator[Any]:
        if progress := state.read():
            early = not progress.ended and progress.update_due < self._bounds(key, window)[1]
            progress.update_due = None
            yield from self._pane(key, window, tallies, progress, early=early)
            state.write(progress)

    @on_timer(_EXPIRY)
    def on_expiry(
        self, key: Any = _KEY, window: Any = _WINDOW, tallies: Any = _TALLIES_PARAM, state: Any = _PROGRESS_PARAM
    ) -> Iterator[Any]:
        if progress := state.read():
            yield from self._pane(key, window, tallies, progress, early=False)
        tallies.clear()
        state.clear()

    def _bounds(self, key: str, window: Any) -> tuple[int, int]:
        start = int(key.partition(_START)[2]) if _START in key else window.start.micros
        return start, start + self._schedule.size

    def _pane(self, key: str, window: Any, tallies: Any, progress: _Progress, *, early: bool) -> Iterator[Any]:
        timing = "early" if early else "on_time" if progress.owes_on_time else "late"
        if not progress.news and timing != "on_time":
            return
        label = Label(self._keyed, json.loads(key.partition(_START)[0]), self._bounds(key, window))
        merged = _consolidate(tallies, progress)
        # Without a stated dimension, the one that most messages have is the window's.
        chosen = max(merged, key=lambda tally: (tally.dimension > 0, tally.messages, tally.rows, -tally.arrival))
        for tally in merged:
            if tally is not chosen and tally.dimension:
                yield from _outvoted(tally, chosen, label, progress)
        sketch, stored = DensitySketch.from_bytes(chosen.sketch), chosen.sketch
        if rejected := sum(tally.rejected + tally.rows for tally in merged) - chosen.rows:
            sketch.update(Points(np.empty((0, chosen.dimension)), rejected=rejected))
            stored = sketch.to_bytes()
        yield WindowResult(label, sketch.report(), stored, timing, progress.panes)
        progress.panes += 1
        progress.news = False
        if not early:
            progress.ended, progress.owes_on_time = True, False


def _consolidate(tallies: Any, progress: _Progress) -> list[Tally]:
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


def _outvoted(tally: Tally, chosen: Tally, label: Label, progress: _Progress) -> Iterator[Any]:
    covered = progress.outvoted.get(tally.dimension, 0)
    if tally.messages == covered:
        return
    progress.outvoted[tally.dimension] = tally.messages
    count("messages_outvoted", tally.messages - covered)
    detail = f"the points have dimension {tally.dimension}, and most of this window's messages have {chosen.dimension}"
    context = {**label.fields(), "messages": tally.messages - covered, "message_ids": list(tally.message_ids[covered:])}
    yield beam.pvalue.TaggedOutput(DEAD_LETTERS, DeadLetter(WRONG_DIMENSION, detail, context=context))
