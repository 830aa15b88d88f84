"""The last step of `StreamStats`: keeps each key and window's sketch in Beam's state, and emits its results.

This is a stateful DoFn and not an accumulating combine, because the DirectRunner keeps every input of such a combine
for ever, and no runner's trigger can tell a pane with nothing new. All its timers are in event time, so they fire alike
on every runner and in tests. The DirectRunner fires timers that are due together in any order.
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

from gk_beam.files.report_options import ReportOptions
from gk_beam.runners.workers import limit_worker_threads
from gk_beam.sketches.metadata import NO_METADATA, Metadata
from gk_beam.sketches.points import Points
from gk_beam.sketches.sketch import DensitySketch, unwrap
from gk_beam.streaming.outputs import WindowResult
from gk_beam.streaming.schedule import SECOND, WindowSchedule
from gk_beam.streaming.state import PartialSketch, WindowProgress
from gk_beam.streaming.windows.dimension_inference import DimensionInference
from gk_beam.streaming.windows.partial_sketches import FLUSH_REQUEST, merge_partial_sketches
from gk_beam.tables.labels import Label

EXPIRY_MARGIN = 60 * SECOND  # state outlives the allowed lateness by this, for data accepted but still being shuffled
MERGE_BYTES = 1 << 20  # a merge rewrites the window's sketch, so it waits for as many new bytes, and at least these
MERGE_COUNT = 1000  # or for this many new partial sketches
_KEY_SEPARATOR = "\n"  # between a key and its window's start; JSON has no bare line break

# An updated job finds its state and timers by these names, so they stay as released.
_PARTIALS = beam.DoFn.StateParam(BagStateSpec("tallies", PickleCoder()))
_ORIGINALS = beam.DoFn.StateParam(BagStateSpec("originals", PickleCoder()))
_PROGRESS = beam.DoFn.StateParam(ReadModifyWriteStateSpec("progress", PickleCoder()))
_END = beam.DoFn.TimerParam(TimerSpec("end", TimeDomain.WATERMARK))
_UPDATE = beam.DoFn.TimerParam(TimerSpec("update", TimeDomain.WATERMARK))
_EXPIRY = beam.DoFn.TimerParam(TimerSpec("expiry", TimeDomain.WATERMARK))
_KEY, _WINDOW = beam.DoFn.KeyParam, beam.DoFn.WindowParam


def move_window_into_key(element: tuple[str, PartialSketch], window: Any = _WINDOW) -> tuple[str, PartialSketch]:
    """Appends the window's start to the key, so that `PanesFn` can work in the global window."""
    return f"{element[0]}{_KEY_SEPARATOR}{window.start.micros}", element[1]


class PanesFn(beam.DoFn):
    """Turns (key as JSON, `PartialSketch`) into `WindowResult`s, each of which covers all of its window so far.

    The end timer emits the on-time result, the update timer the early and late ones, and the expiry timer clears the
    state. A flush request emits a partial result at once.

    This class must keep its name: Beam puts it in the step's label, by which an updated job finds its state.
    """

    def __init__(
        self,
        schedule: WindowSchedule,
        key_names: tuple[str, ...],
        run: str,
        report_options: ReportOptions,
        metadata: Metadata = NO_METADATA,
    ) -> None:
        self._schedule = schedule
        self._key_names = key_names
        self._run = run
        self._report_options = report_options
        self._metadata = metadata

    def setup(self) -> None:
        limit_worker_threads()

    def process(
        self,
        element: tuple[str, PartialSketch],
        window: Any = _WINDOW,
        partials: Any = _PARTIALS,
        originals: Any = _ORIGINALS,
        progress_state: Any = _PROGRESS,
        end_timer: Any = _END,
        update_timer: Any = _UPDATE,
        expiry_timer: Any = _EXPIRY,
    ) -> Iterator[Any]:
        key, partial = element
        if partial == FLUSH_REQUEST:
            yield from self._emit_pane(key, window, partials, originals, progress_state, "partial")
            return
        _, end = self._window_bounds(key, window)
        progress = progress_state.read()
        if progress is None:
            progress = WindowProgress(self._run)
            expiry_timer.set(Timestamp(micros=end + self._schedule.lateness + EXPIRY_MARGIN))
        if partial.originals or progress.run is None:
            inference = DimensionInference(progress, originals, self._label(key, window))
            yield from self._upgrade_first_release_state(inference, partials)
            yield from inference.add(partial)
        partials.add(replace(partial, originals=()))
        progress.changed_since_timer = progress.changed_since_non_early = True
        progress.unmerged_bytes += len(partial.sketch)
        progress.unmerged_count += 1
        if progress.unmerged_count > MERGE_COUNT or progress.unmerged_bytes > max(progress.merged_bytes, MERGE_BYTES):
            _merge_state(partials, progress)
        self._set_timers(partial, end, progress, end_timer, update_timer)
        progress_state.write(progress)

    def _set_timers(
        self, partial: PartialSketch, end: int, progress: WindowProgress, end_timer: Any, update_timer: Any
    ) -> None:
        """Schedules the results that will include a new partial sketch.

        The DirectRunner acknowledges its messages at `WindowSchedule.result_due`, so a result must come by then.
        """
        due = None
        if partial.arrival_time >= end or progress.ended:
            due = self._schedule.result_due(end, partial.watermark_at_read)
        else:
            if not progress.on_time_is_pending:
                progress.on_time_is_pending = True
                end_timer.set(Timestamp(micros=end))
            if self._schedule.early and partial.arrival_time + self._schedule.early < end:
                due = partial.arrival_time + self._schedule.early
        if due is not None and (progress.next_pane_due is None or due < progress.next_pane_due):
            progress.next_pane_due = due
            update_timer.set(Timestamp(micros=due))

    @on_timer(_END.timer_spec)
    def on_end(
        self,
        key: Any = _KEY,
        window: Any = _WINDOW,
        partials: Any = _PARTIALS,
        originals: Any = _ORIGINALS,
        progress_state: Any = _PROGRESS,
    ) -> Iterator[Any]:
        yield from self._emit_pane(key, window, partials, originals, progress_state)

    @on_timer(_UPDATE.timer_spec)
    def on_update(
        self,
        key: Any = _KEY,
        window: Any = _WINDOW,
        partials: Any = _PARTIALS,
        originals: Any = _ORIGINALS,
        progress_state: Any = _PROGRESS,
    ) -> Iterator[Any]:
        if progress := progress_state.read():
            is_early = not progress.ended and progress.next_pane_due < self._window_bounds(key, window)[1]
            progress.next_pane_due = None
            progress_state.write(progress)
            yield from self._emit_pane(key, window, partials, originals, progress_state, "early" if is_early else None)

    @on_timer(_EXPIRY.timer_spec)
    def on_expiry(
        self,
        key: Any = _KEY,
        window: Any = _WINDOW,
        partials: Any = _PARTIALS,
        originals: Any = _ORIGINALS,
        progress_state: Any = _PROGRESS,
    ) -> Iterator[Any]:
        yield from self._emit_pane(key, window, partials, originals, progress_state)
        partials.clear()
        progress_state.clear()

    def _window_bounds(self, key: str, window: Any) -> tuple[int, int]:
        start = int(key.partition(_KEY_SEPARATOR)[2]) if _KEY_SEPARATOR in key else window.start.micros
        return start, start + self._schedule.size

    def _label(self, key: str, window: Any) -> Label:
        text, names = json.loads(key.partition(_KEY_SEPARATOR)[0]), self._key_names
        return Label(bool(names), text, self._window_bounds(key, window), names if len(names) > 1 else ())

    def _upgrade_first_release_state(self, inference: DimensionInference, partials: Any) -> Iterator[Any]:
        """Gives a window that the first release opened this run's name, and counts its messages' dimensions."""
        if inference.progress.run is None:
            inference.progress.run = self._run
            for partial in partials.read():
                yield from inference.add(partial)

    def _emit_pane(
        self, key: str, window: Any, partials: Any, originals: Any, progress_state: Any, open_timing: str | None = None
    ) -> Iterator[Any]:
        """Yields a result if it is the on-time one or has new data, after any dead letters for a wrong dimension.

        `open_timing` is "early" or "partial" for a result that comes while the window is open, and otherwise None.
        Rows of another dimension than the window's count as rejected.
        """
        progress = progress_state.read()
        if progress is None:
            return
        timing = open_timing or ("on_time" if progress.on_time_is_pending else "late")
        has_new_data = progress.changed_since_non_early if timing == "partial" else progress.changed_since_timer
        if timing != "on_time" and not has_new_data:
            return
        label = self._label(key, window)
        inference = DimensionInference(progress, originals, label)
        yield from self._upgrade_first_release_state(inference, partials)
        merged = _merge_state(partials, progress)
        if timing != "early":
            yield from inference.fix_dimension()
            progress.changed_since_non_early = False
        chosen = max(merged, key=lambda partial: (partial.dimension == inference.dimension, partial.dimension))
        sketch = DensitySketch.from_bytes(chosen.sketch)
        unwrap(sketch).metadata = self._metadata  # only results have it, so that state never conflicts after an update
        if rejected := sum(partial.rejected_count + partial.row_count for partial in merged) - chosen.row_count:
            sketch.update(Points(np.empty((0, chosen.dimension)), rejected=rejected))
        sketch_bytes = sketch.to_bytes() if rejected or self._metadata != NO_METADATA else chosen.sketch
        report = self._report_options.report(sketch, label.key)
        yield WindowResult(label, report, sketch_bytes, timing, progress.next_pane, progress.run)
        progress.next_pane += 1
        if timing != "partial":
            progress.changed_since_timer = False
        if not open_timing:
            progress.ended, progress.on_time_is_pending = True, False
        progress_state.write(progress)


def _merge_state(partials: Any, progress: WindowProgress) -> list[PartialSketch]:
    """Merges the partial sketches in a window's state down to one for each dimension, and returns those."""
    by_dimension = defaultdict(list)
    for partial in partials.read():
        by_dimension[partial.dimension].append(partial)
    merged = [merge_partial_sketches(group) for group in by_dimension.values()]
    if progress.unmerged_count:
        partials.clear()
        for partial in merged:
            partials.add(partial)
    progress.merged_bytes = sum(len(partial.sketch) for partial in merged)
    progress.unmerged_bytes = progress.unmerged_count = 0
    return merged
