"""Reading a subscription on the DirectRunner's streaming engine.

Beam's reader there acknowledges messages before they are processed, pulls ten at a time, blocks the whole pipeline for
up to 30 s when idle, takes the wall clock for its watermark, and cannot be stopped without losing the open windows.
"""

import logging
from collections.abc import Collection, Sequence
from typing import Any

import apache_beam as beam
from apache_beam.io.gcp.pubsub import PubsubMessage
from apache_beam.transforms.window import GlobalWindows, WindowFn
from apache_beam.utils.timestamp import MAX_TIMESTAMP, MIN_TIMESTAMP, Timestamp

from gk_beam.streaming.local.ledger import Ledger
from gk_beam.streaming.local.shared import Shared
from gk_beam.streaming.pubsub.puller import Pull, Puller

_LOG = logging.getLogger(__name__)

# Past every window's end. The engine never comes back to a reader that has reached the end of time itself.
_DRAINED = MAX_TIMESTAMP - 1


class Reader(Shared):
    """One subscription's part in each of the engine's turns.

    Attributes:
        draining: Set it to stop reading.
        stopped_at: The watermark at which reading stopped, once it has.
    """

    def __init__(self, subscription: str, temporary: bool, ledger: Ledger) -> None:
        super().__init__()
        self.ledger = ledger
        self.draining = False
        self.stopped_at: Timestamp | None = None
        self._subscription = subscription
        self._temporary = temporary
        self._puller: Puller | None = None
        self._failure: Exception | None = None
        self._held: set[str] = set()
        self.is_closed = False

    @property
    def all_acknowledged(self) -> bool:
        return self._puller is None or self._puller.leases.all_acknowledged

    @property
    def is_finished(self) -> bool:
        """Whether it has stopped with nothing left over, not even for a dead run to have held."""
        return self.is_closed and not self._held and self.stopped_at != MIN_TIMESTAMP

    def acknowledge(self, done: Collection[str]) -> None:
        ours = self._held.intersection(done)
        self._held -= ours
        if self._puller and ours:
            self._puller.leases.acknowledge(ours)

    def read(self, windows: Sequence[WindowFn]) -> tuple[Pull | None, Timestamp]:
        """The next messages, and the watermark after them. They are held until `windows` have closed over them."""
        if self.stopped_at is not None:
            return None, _DRAINED
        puller = self._puller = self._puller or Puller(self._subscription, unread=self._temporary)
        before = _timestamp(puller.watermark.value)
        try:
            pulled = None if self.draining else puller.poll()
        except Exception as error:
            # A subscription that is gone will not deliver the open windows' messages again.
            if self._held:
                _LOG.error("reading has failed; finishing the open windows: %s", error)
            pulled, self._failure = None, error
        if pulled is None:
            self.stopped_at = before
            return None, _DRAINED
        names = [each.message_id for each in pulled]
        self._held.update(names)
        self.ledger.pulled.update(names)
        self.ledger.overdue |= puller.leases.is_overdue
        pull = Pull(pulled, before.micros) if pulled else None
        if pull and windows:
            context = WindowFn.AssignContext(Timestamp(micros=max(pull.arrivals())))
            self.ledger.claim_until(max(w.end for fn in windows for w in fn.assign(context)).micros, names)
        return pull, _timestamp(puller.watermark.value)

    def close(self) -> None:
        if self._puller and not self.is_closed:
            self.is_closed = True
            self._puller.close(delete=self._temporary)
            if not self.all_acknowledged:
                _LOG.warning("the last messages could not be acknowledged, and will come again")

    def raise_failure(self) -> None:
        if self._failure:
            raise self._failure


class LocalRead(beam.PTransform):  # type: ignore[type-arg]
    """A primitive, which `engine` evaluates."""

    def __init__(self, reader: Reader) -> None:
        super().__init__()
        self.reader = reader

    def get_windowing(self, inputs: Any) -> beam.Windowing:
        return beam.Windowing(GlobalWindows())

    def expand(self, begin: Any) -> Any:
        return beam.pvalue.PCollection(begin.pipeline, element_type=PubsubMessage, is_bounded=False)


def _timestamp(watermark: float | None) -> Timestamp:
    return MIN_TIMESTAMP if watermark is None else Timestamp(watermark)
