"""Which pulled messages the pipeline is done with.

The engine works in turns: it takes a pull and a watermark as far as they go, outputs included, before it pulls again.
So a message is done at the next turn, unless a step has claimed it for a result that is still to come.
"""

import heapq
import logging
import weakref
from collections import Counter
from collections.abc import Callable, Collection, Iterable

import apache_beam as beam
from apache_beam.utils.timestamp import MIN_TIMESTAMP

from gk_beam.streaming.local.shared import Shared

_LOG = logging.getLogger(__name__)

MAX_HELD = 250_000  # messages; their ids take about 100 MB, and renewing more would crowd out the pulls
MIN_HELD = 10_000  # ten calls renew these, so holding fewer would not help a slow service

_ledgers: weakref.WeakKeyDictionary[beam.Pipeline, "Ledger"] = weakref.WeakKeyDictionary()


class Claimant(beam.DoFn):
    """A step that claims messages by itself, for all the windows after it. It also takes a `Pull` as one element."""


class Ledger(Shared):
    """One for all the readers of a pipeline. Messages go by their ids, and times are in microseconds.

    Attributes:
        subscriptions: Those that are read.
        watermark: What every step had reached when this turn began.
        pulled: This turn's messages.
        overdue: Whether a reader's renewals were falling behind in this turn.
        on_turn: Called before each turn, to release what has been written.
        on_acknowledged: Called when the service has taken every acknowledgement, with whether the run is over.
    """

    def __init__(self) -> None:
        super().__init__()
        self.subscriptions: list[str] = []
        self.watermark: int = MIN_TIMESTAMP.micros
        self.pulled: set[str] = set()
        self.overdue = False
        self.on_turn: list[Callable[[], None]] = []
        self.on_acknowledged: list[Callable[[bool], None]] = []
        self._claims: Counter[str] = Counter()
        self._done: list[str] = []
        self._timed: list[tuple[int, list[str]]] = []  # a heap

    @property
    def is_full(self) -> bool:
        return len(self._claims) >= (MIN_HELD if self.overdue else MAX_HELD)

    def claim(self, message_ids: Iterable[str]) -> None:
        self._claims.update(message_ids)

    def claim_until(self, watermark: int, message_ids: list[str]) -> None:
        self.claim(message_ids)
        heapq.heappush(self._timed, (watermark, message_ids))

    def release(self, message_ids: Iterable[str]) -> None:
        claims = self._claims
        for name in message_ids:
            claims[name] -= 1
            if not claims[name]:
                del claims[name]
                self._done.append(name)

    def settle(self, watermark: int) -> Collection[str]:
        """Ends a turn in which nothing failed, and gives the messages to acknowledge."""
        self.watermark = watermark
        for release_written in self.on_turn:
            release_written()
        while self._timed and self._timed[0][0] <= watermark:
            self.release(heapq.heappop(self._timed)[1])
        if self.is_full and self._timed:
            _LOG.warning("open windows have too many messages to hold (%d); a crash would lose them", len(self._claims))
            while self._timed:
                self.release(self._timed.pop()[1])
        done = {*self._done, *(name for name in self.pulled if name not in self._claims)}
        self._done, self.pulled, self.overdue = [], set(), False
        return done


def open_ledger(pipeline: beam.Pipeline) -> Ledger:
    return _ledgers.setdefault(pipeline, Ledger())


def ledger_of(pipeline: beam.Pipeline) -> Ledger | None:
    """None unless the pipeline reads Pub/Sub on the DirectRunner."""
    return _ledgers.get(pipeline)
