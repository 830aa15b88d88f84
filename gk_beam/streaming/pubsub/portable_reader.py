"""Reading a subscription on Flink, Prism and other portable runners, where Beam's Python reader does not run."""

import functools
import sys
import threading
import time
from collections.abc import Iterator
from typing import Any

import apache_beam as beam
from apache_beam.io.restriction_trackers import OffsetRange, OffsetRestrictionTracker
from apache_beam.io.watermark_estimators import ManualWatermarkEstimator
from apache_beam.transforms.window import TimestampedValue
from apache_beam.utils.timestamp import MIN_TIMESTAMP, Timestamp

from gk_beam.streaming.pubsub.local_reader import stamp
from gk_beam.streaming.pubsub.pubsub_client import Puller


class _Turns(OffsetRestrictionTracker):
    """Counts pulls without end. A second reader would only compete for the same messages."""

    def try_split(self, fraction_of_remainder: float) -> Any:
        return None if fraction_of_remainder else super().try_split(0)  # type: ignore[no-untyped-call]

    def is_bounded(self) -> bool:
        return False


class _TurnsProvider(beam.RestrictionProvider):
    def initial_restriction(self, element: str) -> OffsetRange:
        return OffsetRange(0, sys.maxsize)

    def create_tracker(self, restriction: OffsetRange) -> _Turns:
        return _Turns(restriction)

    def restriction_size(self, element: str, restriction: OffsetRange) -> int:
        return 1

    def truncate(self, element: str, restriction: OffsetRange) -> None:
        """A drain stops reading at once."""


@functools.cache
def _shared(subscription: str) -> tuple[Puller, threading.Lock]:
    # One a process: the next turn may go to another copy of the DoFn, and must find the batch pulled ahead.
    return Puller(subscription), threading.Lock()


class PullFn(beam.DoFn):
    """Turns a subscription's path into its messages, and acknowledges them once the runner has committed them."""

    @beam.DoFn.unbounded_per_element()  # type: ignore[untyped-decorator, unused-ignore]
    def process(
        self,
        subscription: str,
        finalizer: Any = beam.DoFn.BundleFinalizerParam,  # first: Beam passes it by position, and the others by name
        tracker: Any = beam.DoFn.RestrictionParam(_TurnsProvider()),  # noqa: B008
        estimator: Any = beam.DoFn.WatermarkEstimatorParam(ManualWatermarkEstimator.default_provider()),  # noqa: B008
    ) -> Iterator[Any]:
        if not tracker.try_claim(tracker.current_restriction().start):
            return
        puller, lock = _shared(subscription)
        reached = estimator.current_watermark()
        before = None if reached is None or reached <= MIN_TIMESTAMP + 1 else float(reached)
        with lock:
            if before is not None:
                puller.watermark.resume(before, time.monotonic())
            received = puller.poll()
            after = puller.watermark.value
        # Even with nothing to acknowledge: Prism finalizes every bundle of this DoFn, asked or not.
        finalizer.register(functools.partial(puller.acknowledge, [each.ack_id for each in received]))
        for each in received:
            yield TimestampedValue(*stamp(each, before))
        if after is not None and (reached is None or Timestamp(after) > reached):
            estimator.set_watermark(Timestamp(after))
        tracker.defer_remainder()  # the runner commits the messages and takes in the watermark only between turns
