"""The results that one `StreamStats` still owes for the messages that it has read."""

import math
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass, field

from gk_beam.streaming.local.journal import Journal, Note
from gk_beam.streaming.local.ledger import Ledger
from gk_beam.streaming.local.shared import Shared
from gk_beam.streaming.schedule import Schedule


@dataclass
class _Debt:
    """Messages whose windows are the same, and fall due together."""

    time: int  # the event time of one of them
    seen: int  # the watermark when it was read
    starts: range  # of the windows that have yet to be written
    last: int
    newest: int = 0  # publish time
    named: list[str] = field(default_factory=list)
    suspects: list[str] = field(default_factory=list)  # whole pulls, where a step in between has dropped the ids
    keys: set[str | None] = field(default_factory=set)


class Account(Shared):
    """Claims each message until the watermark has passed the time at which its last result falls due."""

    def __init__(self, ledger: Ledger, schedule: Schedule, journal: Journal) -> None:
        super().__init__()
        self.ledger = ledger
        self.journal = journal
        self._schedule = schedule
        self._open: dict[tuple[range, int], _Debt] = {}
        self._called_in: list[_Debt] = []
        self._paid: list[_Debt] = []  # and perhaps not yet acknowledged
        self._reached = ledger.watermark
        ledger.on_turn.append(self._release_written)
        ledger.on_acknowledged.append(self._forget_paid)

    def owe(
        self, message_ids: Collection[str | None], newest: int, time: int, starts: range, keys: Iterable[str | None]
    ) -> None:
        seen, pulled = self.ledger.watermark, self.ledger.pulled
        due = self._schedule.due(starts[0] + self._schedule.size, seen)
        debt = self._open.setdefault((starts, due), _Debt(time, seen, starts, starts[-1]))
        named = [name for name in message_ids if name in pulled]
        suspects = pulled if len(named) < len(message_ids) else ()
        self.ledger.claim([*named, *suspects])
        debt.named += named
        debt.suspects += suspects
        debt.newest = max(debt.newest, newest)
        debt.keys.update(keys)

    def call_in(self) -> Iterator[tuple[str | None, int, int]]:
        """Each (key, first open window, event time) that must now be given a result, due or not."""
        self._called_in += self._open.values()
        self._open = {}
        return ((key, debt.starts[0], debt.time) for debt in self._called_in for key in debt.keys)

    def _release_written(self) -> None:
        watermark, size = self.ledger.watermark, self._schedule.size
        paid, changed = self._called_in, False
        self._called_in = []
        for identity, debt in list(self._open.items()) if watermark > self._reached else ():
            while debt.starts and self._schedule.due(debt.starts[0] + size, debt.seen) <= watermark:
                debt.starts, changed = debt.starts[1:], True
            if not debt.starts:
                paid.append(self._open.pop(identity))
        self._reached = watermark
        for debt in paid:
            self.ledger.release([*debt.named, *debt.suspects])
        self._paid += paid
        if paid or changed:
            self._note()

    def _forget_paid(self, finished: bool) -> None:
        self.journal.forget_earlier_runs(math.inf if finished else self.ledger.watermark)
        if self._paid or finished:
            self._paid = []
            self._note()

    def _note(self) -> None:
        notes = [Note(debt.named, debt.newest, debt.last, debt.last + self._schedule.slide) for debt in self._paid]
        for debt in self._open.values():
            if debt.starts != self._schedule.starts(debt.time):
                notes.append(Note(debt.named, debt.newest, debt.last, debt.starts[0]))
        self.journal.write(notes)
