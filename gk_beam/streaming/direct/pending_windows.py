"""Tracks which windows must still be written before each message of one `StreamStats` can be acknowledged."""

import math
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass, field

from gk_beam.streaming.direct.ack_tracker import AckTracker
from gk_beam.streaming.direct.by_reference import PickledByReference
from gk_beam.streaming.direct.journal import Journal, JournalEntry
from gk_beam.streaming.schedule import WindowSchedule


@dataclass
class _HeldMessages:
    """Messages that are in the same windows, and whose results are due at the same watermarks.

    Attributes:
        event_time: That of any one of the messages.
        watermark_at_read: The watermark when that message was read.
        unwritten_starts: The starts of their windows that have not been written yet.
        last_start: The start of their last window.
        newest_publish_time: The latest among the messages.
        message_ids: The ids of the messages, where they are known.
        fallback_ids: Where a step of the user's has dropped a message's id, the ids of its whole bundle.
        keys: The keys that the messages have points of.
    """

    event_time: int
    watermark_at_read: int
    unwritten_starts: range
    last_start: int
    newest_publish_time: int = 0
    message_ids: list[str] = field(default_factory=list)
    fallback_ids: list[str] = field(default_factory=list)
    keys: set[str | None] = field(default_factory=set)


class PendingWindows(PickledByReference):
    """Holds each message in the `AckTracker` until all its windows have been written.

    No sink reports back. Instead, `PanesFn` always emits a result by the watermark that `WindowSchedule.result_due`
    gives. Once every step, sinks included, has reached that watermark, the result must have been written.
    """

    def __init__(self, tracker: AckTracker, schedule: WindowSchedule, journal: Journal) -> None:
        self.tracker = tracker
        self.journal = journal
        self._schedule = schedule
        self._waiting: dict[tuple[range, int], _HeldMessages] = {}  # by window starts, and when the first is due
        self._flushed: list[_HeldMessages] = []  # their windows are being written in the current bundle
        self._released: list[_HeldMessages] = []  # Pub/Sub may not have confirmed their acknowledgements yet
        self._checked_watermark = tracker.watermark
        tracker.pending_windows.append(self)

    def hold_messages(
        self,
        message_ids: Collection[str | None],
        newest_publish_time: int,
        event_time: int,
        starts: range,
        keys: Iterable[str | None],
    ) -> None:
        """Holds messages of the current bundle, whose points went to these keys in the windows with these starts."""
        watermark, bundle_ids = self.tracker.watermark, self.tracker.bundle_ids
        due = self._schedule.result_due(starts[0] + self._schedule.size, watermark)
        group = self._waiting.setdefault((starts, due), _HeldMessages(event_time, watermark, starts, starts[-1]))
        known_ids = [message_id for message_id in message_ids if message_id in bundle_ids]
        fallback_ids = bundle_ids if len(known_ids) < len(message_ids) else ()
        self.tracker.hold([*known_ids, *fallback_ids])
        group.message_ids += known_ids
        group.fallback_ids += fallback_ids
        group.newest_publish_time = max(group.newest_publish_time, newest_publish_time)
        group.keys.update(keys)

    def flush(self) -> Iterator[tuple[str | None, int, int]]:
        """Marks every held message for release at the end of this bundle.

        Returns:
            The (key, start of the first unwritten window, event time) of each group of them. The caller must make
            those windows emit a result in this bundle.
        """
        self._flushed += self._waiting.values()
        self._waiting = {}
        return ((key, group.unwritten_starts[0], group.event_time) for group in self._flushed for key in group.keys)

    def release_written_messages(self) -> None:
        """Releases the messages that were flushed, or whose last result was due by the tracker's watermark."""
        watermark = self.tracker.watermark
        written, self._flushed = self._flushed, []
        journal_is_stale = bool(written)
        if watermark > self._checked_watermark:
            for group_key, group in list(self._waiting.items()):
                while group.unwritten_starts and self._next_result_due(group) <= watermark:
                    group.unwritten_starts = group.unwritten_starts[1:]
                    journal_is_stale = True
                if not group.unwritten_starts:
                    written.append(self._waiting.pop(group_key))
        self._checked_watermark = watermark
        for group in written:
            self.tracker.release([*group.message_ids, *group.fallback_ids])
        self._released += written
        if journal_is_stale:
            self._write_journal()

    def prune_journal(self, *, run_is_complete: bool) -> None:
        """Drops the released messages from the journal. Pub/Sub has answered their acknowledgements."""
        self.journal.drop_expired_entries(math.inf if run_is_complete else self.tracker.watermark)
        if self._released or run_is_complete:
            self._released = []
            self._write_journal()

    def _next_result_due(self, group: _HeldMessages) -> int:
        return self._schedule.result_due(group.unwritten_starts[0] + self._schedule.size, group.watermark_at_read)

    def _write_journal(self) -> None:
        """Records each message that has a written window and could still be redelivered."""
        first_unwritten = [(group, group.last_start + self._schedule.slide) for group in self._released]
        for group in self._waiting.values():
            if group.unwritten_starts != self._schedule.starts(group.event_time):
                first_unwritten.append((group, group.unwritten_starts[0]))
        self.journal.write(
            JournalEntry(group.message_ids, group.newest_publish_time, group.last_start, start)
            for group, start in first_unwritten
        )
