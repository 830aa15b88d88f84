"""Reads a subscription on Flink, Prism and other portable runners, where Beam's Python reader does not run.

`PullFn` is a splittable DoFn that polls once in each bundle. Its restriction is Beam's own `OffsetRange`, and counts
the polls. Each bundle registers a finalization callback, which Flink calls when a checkpoint completes, and from which
`CheckpointAcker` works out the messages that are safe to acknowledge. If the job fails between a checkpoint and the
acknowledgement, Pub/Sub redelivers messages that the restored state already counts. `DropRedeliveriesFn` drops those,
by the ids that the same checkpoint saved.
"""

import functools
import sys
import threading
import time
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import apache_beam as beam
from apache_beam.coders import PickleCoder
from apache_beam.io.restriction_trackers import OffsetRange, OffsetRestrictionTracker
from apache_beam.io.watermark_estimators import ManualWatermarkEstimator
from apache_beam.transforms.timeutil import TimeDomain
from apache_beam.transforms.userstate import BagStateSpec, TimerSpec, on_timer
from apache_beam.transforms.window import TimestampedValue
from apache_beam.utils.timestamp import MIN_TIMESTAMP, Timestamp

from gk_beam.streaming.pubsub.pulling import BackgroundPuller, PulledBatch, PulledMessage
from gk_beam.streaming.schedule import SECOND

MAX_CHECKPOINT_SECONDS = 150  # a worker keeps each lease in memory for two or three checkpoints
REMEMBER_SECONDS = 4 * MAX_CHECKPOINT_SECONDS  # one checkpoint longer than an acknowledgement can take

# An updated job finds its state and timers by these names, so they must not change.
_IDS = beam.DoFn.StateParam(BagStateSpec("ids", PickleCoder()))
_EXPIRY = beam.DoFn.TimerParam(TimerSpec("expiry", TimeDomain.WATERMARK))


class _PollTracker(OffsetRestrictionTracker):
    """Counts polls without end. It refuses to split, since a second reader would only compete for the same messages."""

    def try_split(self, fraction_of_remainder: float) -> Any:
        return None if fraction_of_remainder else super().try_split(0)  # type: ignore[no-untyped-call]

    def is_bounded(self) -> bool:
        return False


class _PollRestrictionProvider(beam.RestrictionProvider):
    def initial_restriction(self, element: str) -> OffsetRange:
        return OffsetRange(0, sys.maxsize)

    def create_tracker(self, restriction: OffsetRange) -> _PollTracker:
        return _PollTracker(restriction)

    def restriction_size(self, element: str, restriction: OffsetRange) -> int:
        return 1

    def truncate(self, element: str, restriction: OffsetRange) -> None:
        """Leaves nothing of the restriction, so that a drain stops reading at once."""


class CheckpointAcker:
    """Acknowledges the messages of each poll once a completed checkpoint is sure to contain them.

    When a checkpoint completes, Flink finalizes every finished bundle, even those that came after the checkpoint's
    barrier and so are not in it. A finalized bundle is therefore only sure to be in the next checkpoint.

    The callback does not say which checkpoint it is for. But if it is for a poll that had not yet started when an
    earlier callback ran, it must be for a later checkpoint than that one. So each callback queues its own messages,
    and acknowledges those that were queued before its poll started. For example, if the callback of poll 5 runs
    when the next poll is 9, its messages are acknowledged by the callback of poll 9 or later.

    Attributes:
        puller: Pulls the messages, and keeps their leases.
        next_poll: The number of the first poll that has not started.
    """

    def __init__(self, puller: BackgroundPuller, next_poll: int) -> None:
        self.puller = puller
        self.next_poll = next_poll
        self._lock = threading.Lock()
        self._queued: list[tuple[int, list[str]]] = []  # (`next_poll` when they were queued, message ids)

    def on_bundle_finalized(self, poll: int, message_ids: list[str]) -> None:
        with self._lock:
            while self._queued and self._queued[0][0] <= poll:
                self.puller.leases.acknowledge(self._queued.pop(0)[1])
            self._queued.append((self.next_poll, message_ids))


# By reader id. The next bundle may go to another copy of the DoFn, which must find the same puller and leases.
_ackers: dict[str, CheckpointAcker] = {}


class PullFn(beam.DoFn):
    """Turns a subscription's path into (second of publishing, (messages, watermark)), for `DropRedeliveriesFn`.

    The value is a `PulledBatch` as plain tuples, since a checkpoint may store it and must name no class of ours.
    """

    def __init__(self, reader_id: str, is_temporary: bool) -> None:
        self._reader_id = reader_id
        self._is_temporary = is_temporary

    @beam.DoFn.unbounded_per_element()  # type: ignore[untyped-decorator, unused-ignore]
    def process(
        self,
        subscription: str,
        finalizer: Any = beam.DoFn.BundleFinalizerParam,  # first: Beam passes it by position, and the others by name
        tracker: Any = beam.DoFn.RestrictionParam(_PollRestrictionProvider()),  # noqa: B008
        estimator: Any = beam.DoFn.WatermarkEstimatorParam(ManualWatermarkEstimator.default_provider()),  # noqa: B008
    ) -> Iterator[Any]:
        """Polls once. It registers a callback even for no messages, as that acknowledges those of earlier polls."""
        poll = tracker.current_restriction().start
        if not tracker.try_claim(poll):
            return
        watermark = estimator.current_watermark() or MIN_TIMESTAMP
        acker = self._acker_for(subscription, poll, watermark)
        acker.next_poll = poll + 1
        messages = acker.puller.poll()
        message_ids = [message.message_id for message in messages]
        finalizer.register(functools.partial(acker.on_bundle_finalized, poll, message_ids))
        by_second: dict[int, list[PulledMessage]] = defaultdict(list)
        for message in messages:
            by_second[message.publish_time // SECOND].append(message)
        for second, group in by_second.items():
            first_arrival = Timestamp(micros=min(PulledBatch(group, watermark.micros).arrival_times()))
            yield TimestampedValue((second, (list(map(tuple, group)), watermark.micros)), first_arrival)
        if acker.puller.watermark.timestamp > watermark:
            estimator.set_watermark(acker.puller.watermark.timestamp)
        tracker.defer_remainder()  # the runner commits the messages and reads the watermark only between bundles

    def _acker_for(self, subscription: str, poll: int, watermark: Timestamp) -> CheckpointAcker:
        """Returns this process's acker if `poll` follows its last one, and otherwise starts a new one.

        A break in the numbers means that the job has gone back to a checkpoint, or has been reading on another worker.
        The old puller is then closed, so that Pub/Sub redelivers the messages that it had not acknowledged.
        """
        acker = _ackers.get(self._reader_id)
        if acker is not None:
            if acker.next_poll == poll:
                return acker
            acker.puller.close()
        puller = BackgroundPuller(subscription, is_new=self._is_temporary and acker is None and poll == 0)
        if watermark > MIN_TIMESTAMP + 1:  # the runner rounds MIN_TIMESTAMP to milliseconds
            puller.watermark.resume(float(watermark), time.monotonic())
        _ackers[self._reader_id] = CheckpointAcker(puller, poll)
        return _ackers[self._reader_id]


class DropRedeliveriesFn(beam.DoFn):
    """Takes the output of `PullFn`, and emits each `PubsubMessage` once.

    The key is the second in which the messages were published, so a redelivery meets the id of its first delivery.

    The ids expire `REMEMBER_SECONDS` after they were last added to, and not after publishing, because the watermark
    leaps once a backlog has been read. After a failure the watermark stands still until the messages have been
    redelivered, so the ids last through an outage of any length.
    """

    def process(self, element: tuple[int, Any], ids: Any = _IDS, expiry: Any = _EXPIRY) -> Iterator[Any]:
        publish_second, (message_tuples, watermark) = element
        seen_ids = set().union(*ids.read())
        unseen = [message for message in map(PulledMessage._make, message_tuples) if message.message_id not in seen_ids]
        ids.add([message.message_id for message in unseen])
        expiry.set(Timestamp(max(publish_second, int(time.time())) + REMEMBER_SECONDS))
        for message, arrival_time in PulledBatch(unseen, watermark).timestamped_messages():
            yield TimestampedValue(message, arrival_time)

    @on_timer(_EXPIRY.timer_spec)
    def forget_ids(self, ids: Any = _IDS) -> None:
        ids.clear()
