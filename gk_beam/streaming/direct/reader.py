"""Reads a subscription on the DirectRunner's streaming engine.

Beam's reader there acknowledges messages before they are processed, pulls ten at a time, blocks the whole pipeline for
up to 30 s when idle, takes the wall clock for its watermark, and cannot be stopped without losing the open windows.
"""

import logging
from collections.abc import Collection, Sequence
from typing import Any

from apache_beam.transforms.window import WindowFn
from apache_beam.utils.timestamp import MAX_TIMESTAMP, MIN_TIMESTAMP, Timestamp

from gk_beam.streaming.direct.ack_tracker import AckTracker
from gk_beam.streaming.direct.by_reference import PickledByReference
from gk_beam.streaming.pubsub.pulling import BackgroundPuller, PulledBatch

_LOG = logging.getLogger(__name__)

# Past every window's end, but short of MAX_TIMESTAMP, after which the engine would not finalize the last bundle.
_DRAIN_WATERMARK = MAX_TIMESTAMP - 1


class DirectRunnerReader(PickledByReference):
    """The `direct_engine.SourceReader` of one subscription.

    Attributes:
        draining: Set it to stop reading.
        stopped_at: The watermark at which reading stopped, or None while it goes on.
    """

    def __init__(self, subscription: str, is_temporary: bool, tracker: AckTracker) -> None:
        self.subscription = subscription
        self.draining = False
        self.stopped_at: Timestamp | None = None
        self._is_temporary = is_temporary
        self._tracker = tracker
        self._puller: BackgroundPuller | None = None
        self._failure: Exception | None = None
        self._unacked_ids: set[str] = set()
        self._is_closed = False
        tracker.readers.append(self)

    @property
    def acks_confirmed(self) -> bool:
        """Whether Pub/Sub has answered every acknowledgement so far. One that it refused is redelivered."""
        return self._puller is None or self._puller.leases.acks_confirmed

    @property
    def nothing_to_redeliver(self) -> bool:
        """Whether the reader has closed with nothing left to be redelivered, from this run or from a crashed one.

        The watermark leaves MIN_TIMESTAMP only after a crashed run's messages have had time to come again.
        """
        return self._is_closed and not self._unacked_ids and self.stopped_at != MIN_TIMESTAMP

    def read_bundle(
        self, window_fns: Sequence[WindowFn], as_batch: bool
    ) -> tuple[list[tuple[Any, Timestamp]], Timestamp]:
        """Returns the next messages with their timestamps, and the watermark after them.

        The messages are held until the watermark has passed their windows under each of `window_fns`.
        """
        if self._is_closed:
            if self._failure:
                raise self._failure
            return [], MAX_TIMESTAMP
        puller = self._puller = self._puller or BackgroundPuller(self.subscription, is_new=self._is_temporary)
        batch = self._poll(puller)
        if batch is None:
            return [], _DRAIN_WATERMARK
        if not batch.messages:
            return [], puller.watermark.timestamp
        message_ids = [message.message_id for message in batch.messages]
        self._unacked_ids.update(message_ids)
        self._tracker.bundle_ids.update(message_ids)
        if window_fns:
            context = WindowFn.AssignContext(Timestamp(micros=max(batch.arrival_times())))
            last_end = max(window.end for window_fn in window_fns for window in window_fn.assign(context))
            self._tracker.hold_until(last_end.micros, message_ids)
        if as_batch:
            return [(batch, Timestamp(micros=min(batch.arrival_times())))], puller.watermark.timestamp
        return list(batch.timestamped_messages()), puller.watermark.timestamp

    def finalize_bundle(self, watermark: Timestamp) -> None:
        self._tracker.finalize_bundle(watermark.micros)

    def acknowledge(self, message_ids: Collection[str]) -> None:
        """Acknowledges those of the messages that this reader pulled."""
        pulled_here = self._unacked_ids.intersection(message_ids)
        self._unacked_ids -= pulled_here
        if self._puller and pulled_here:
            self._puller.leases.acknowledge(pulled_here)

    def close(self) -> None:
        if self._puller and not self._is_closed:
            self._is_closed = True
            self._puller.close(delete_subscription=self._is_temporary)
            if not self.acks_confirmed:
                _LOG.warning("the last messages could not be acknowledged, and will come again")

    def _poll(self, puller: BackgroundPuller) -> PulledBatch | None:
        """Returns the new messages, or None once reading has stopped because of a drain or a failure.

        A failure is raised only after the open windows have been written, since a subscription that has been deleted
        would not redeliver their messages.
        """
        if self.stopped_at is not None:
            return None
        watermark = puller.watermark.timestamp
        try:
            if not self.draining:
                messages = puller.poll()
                self._tracker.renewals_overdue |= puller.leases.renewals_overdue
                return PulledBatch(messages, watermark.micros)
        except Exception as error:
            if self._unacked_ids:
                _LOG.error("reading has failed; finishing the open windows: %s", error)
            self._failure = error
        self.stopped_at = watermark
        return None
