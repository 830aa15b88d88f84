"""Decides when each pulled message may be acknowledged.

The engine takes one bundle of messages through the whole pipeline, sinks included, before it reads the next. So a
message may be acknowledged as soon as its bundle is finalized, unless a step has put a hold on it because a result
that includes it is still to be written.
"""

import heapq
import logging
import weakref
from collections import Counter
from collections.abc import Iterable
from typing import TYPE_CHECKING

import apache_beam as beam
from apache_beam.utils.timestamp import MIN_TIMESTAMP

if TYPE_CHECKING:
    from gk_beam.streaming.direct.pending_windows import PendingWindows
    from gk_beam.streaming.direct.reader import DirectRunnerReader

_LOG = logging.getLogger(__name__)

MAX_HELD = 250_000  # messages; their ids take about 100 MB, and renewing more leases would crowd out the pulls
MAX_HELD_WHEN_OVERDUE = 10_000  # the limit while renewals lag; this many leases take only ten calls to renew

# A pipeline has a tracker only if it reads Pub/Sub on the DirectRunner.
trackers: weakref.WeakKeyDictionary[beam.Pipeline, "AckTracker"] = weakref.WeakKeyDictionary()


class AckTracker:
    """Counts the holds on each message, by its id, and acknowledges the message when none is left.

    One tracker serves all the readers of a pipeline. Times are in microseconds.

    Attributes:
        readers: One for each `ReadMessages` of the pipeline.
        pending_windows: One for each `StreamStats` of the pipeline.
        watermark: The watermark that every step had reached when the last bundle was finalized.
        bundle_ids: The ids of the messages that have been pulled since then.
        renewals_overdue: Whether a reader has fallen behind with renewing leases since then.
    """

    def __init__(self) -> None:
        self.readers: list[DirectRunnerReader] = []
        self.pending_windows: list[PendingWindows] = []
        self.watermark: int = MIN_TIMESTAMP.micros
        self.bundle_ids: set[str] = set()
        self.renewals_overdue = False
        self._hold_counts: Counter[str] = Counter()
        self._released_ids: list[str] = []
        self._timed_holds: list[tuple[int, list[str]]] = []  # a heap of (the watermark that ends the hold, ids)

    @property
    def subscriptions(self) -> list[str]:
        return [reader.subscription for reader in self.readers]

    @property
    def is_full(self) -> bool:
        """Whether so many messages are held that they must be released before their windows end."""
        return len(self._hold_counts) >= (MAX_HELD_WHEN_OVERDUE if self.renewals_overdue else MAX_HELD)

    def hold(self, message_ids: Iterable[str]) -> None:
        """Keeps these messages from being acknowledged until a matching call of `release`."""
        self._hold_counts.update(message_ids)

    def hold_until(self, watermark: int, message_ids: list[str]) -> None:
        """Keeps these messages from being acknowledged until every step has reached the watermark."""
        self.hold(message_ids)
        heapq.heappush(self._timed_holds, (watermark, message_ids))

    def release(self, message_ids: Iterable[str]) -> None:
        """Removes one hold from each of these messages."""
        hold_counts = self._hold_counts
        for message_id in message_ids:
            hold_counts[message_id] -= 1
            if not hold_counts[message_id]:
                del hold_counts[message_id]
                self._released_ids.append(message_id)

    def finalize_bundle(self, watermark: int) -> None:
        """Acknowledges the messages that are no longer needed. Every step has processed its input without failing.

        Readers that have stopped are closed only once all have, since one's windows may wait for another's watermark.
        """
        self._prune_journals()
        self.watermark = watermark
        for pending in self.pending_windows:
            pending.release_written_messages()
        self._release_timed_holds()
        unheld_ids = {*self._released_ids, *(pulled for pulled in self.bundle_ids if pulled not in self._hold_counts)}
        self._released_ids, self.bundle_ids = [], set()
        self.renewals_overdue = False
        for reader in self.readers:
            reader.acknowledge(unheld_ids)
        if all(reader.stopped_at is not None for reader in self.readers):
            for reader in self.readers:
                reader.close()
            self._prune_journals()

    def _release_timed_holds(self) -> None:
        """Ends the holds that have run out, or all if the tracker is full: a user's own windows cannot be flushed."""
        while self._timed_holds and self._timed_holds[0][0] <= self.watermark:
            self.release(heapq.heappop(self._timed_holds)[1])
        if self.is_full and self._timed_holds:
            held_count = len(self._hold_counts)
            _LOG.warning("open windows have too many messages to hold (%d); a crash would lose them", held_count)
            while self._timed_holds:
                self.release(self._timed_holds.pop()[1])

    def _prune_journals(self) -> None:
        """Lets the journals forget acknowledged messages, but only once Pub/Sub has answered every acknowledgement."""
        if all(reader.acks_confirmed for reader in self.readers):
            for pending in self.pending_windows:
                pending.prune_journal(run_is_complete=all(reader.nothing_to_redeliver for reader in self.readers))
