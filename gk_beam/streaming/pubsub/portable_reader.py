"""Reading a subscription on Flink, Prism and other portable runners, where Beam's Python reader does not run."""

import functools
import sys
import threading
import time
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import apache_beam as beam
from apache_beam.io.restriction_trackers import OffsetRange, OffsetRestrictionTracker
from apache_beam.io.watermark_estimators import ManualWatermarkEstimator
from apache_beam.transforms.window import TimestampedValue
from apache_beam.utils.timestamp import MIN_TIMESTAMP, Timestamp

from gk_beam.streaming.pubsub.puller import Pull, Pulled, Puller
from gk_beam.streaming.schedule import SECOND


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


class Spell:
    """An unbroken run of turns in one process, which acknowledges a turn's messages once a checkpoint holds them.

    When a checkpoint completes, Flink finalizes every finished bundle, even those that came after its barrier. They
    are in the next one, which shows by finalizing a turn that had not begun before.
    """

    def __init__(self, puller: Puller, turn: int) -> None:
        self.puller = puller
        self.next_turn = turn
        self._lock = threading.Lock()
        self._finalized: list[tuple[int, list[str]]] = []  # the first turn that had not begun by then, and messages

    def finalize(self, turn: int, message_ids: list[str]) -> None:
        with self._lock:
            while self._finalized and self._finalized[0][0] <= turn:
                self.puller.leases.acknowledge(self._finalized.pop(0)[1])
            self._finalized.append((self.next_turn, message_ids))


# By reader: the next turn may go to another copy of the DoFn, and must find the leases and the batch pulled ahead.
_spells: dict[str, Spell] = {}


class PullFn(beam.DoFn):
    """Turns a subscription's path into (second of publishing, Pull), for `OnceFn`."""

    def __init__(self, name: str, temporary: bool) -> None:
        self._name = name
        self._temporary = temporary

    @beam.DoFn.unbounded_per_element()  # type: ignore[untyped-decorator, unused-ignore]
    def process(
        self,
        subscription: str,
        finalizer: Any = beam.DoFn.BundleFinalizerParam,  # first: Beam passes it by position, and the others by name
        tracker: Any = beam.DoFn.RestrictionParam(_TurnsProvider()),  # noqa: B008
        estimator: Any = beam.DoFn.WatermarkEstimatorParam(ManualWatermarkEstimator.default_provider()),  # noqa: B008
    ) -> Iterator[Any]:
        turn = tracker.current_restriction().start
        if not tracker.try_claim(turn):
            return
        before = estimator.current_watermark() or MIN_TIMESTAMP
        spell = self._spell(subscription, turn, before)
        spell.next_turn = turn + 1
        pulled = spell.puller.poll()
        # Even with nothing to acknowledge: a later turn's finalizing vouches for the earlier ones.
        finalizer.register(functools.partial(spell.finalize, turn, [each.message_id for each in pulled]))
        by_second: dict[int, list[Pulled]] = defaultdict(list)
        for each in pulled:
            by_second[each.published // SECOND].append(each)
        for second, messages in by_second.items():
            pull = Pull(messages, before.micros)
            yield TimestampedValue((second, pull), Timestamp(micros=min(pull.arrivals())))
        after = spell.puller.watermark.value
        if after is not None and Timestamp(after) > before:
            estimator.set_watermark(Timestamp(after))
        tracker.defer_remainder()  # the runner commits the messages and takes in the watermark only between turns

    def _spell(self, subscription: str, turn: int, watermark: Timestamp) -> Spell:
        spell = _spells.get(self._name)
        if spell is not None and spell.next_turn == turn:
            return spell
        # The job has gone back to a checkpoint, or was read elsewhere meanwhile. What was held must come again.
        if spell is not None:
            spell.puller.close()
        puller = Puller(subscription, unread=self._temporary and spell is None and not turn)
        if watermark > MIN_TIMESTAMP + 1:  # milliseconds on the wire round the beginning of time
            puller.watermark.resume(float(watermark), time.monotonic())
        spell = _spells[self._name] = Spell(puller, turn)
        return spell
