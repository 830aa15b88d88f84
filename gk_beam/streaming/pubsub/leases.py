"""Keeping pulled messages from coming again until they are acknowledged, and knowing them if they come anyway."""

import contextlib
import threading
import time
from collections import OrderedDict, deque
from collections.abc import Iterable, Sequence
from itertools import islice
from typing import Any

from gk_beam.streaming.pubsub.pubsub_client import CALL_SECONDS, MAX_PULL

LEASE_SECONDS = 15  # until a dead run's messages come again; a shorter lease takes more renewals
RENEW_SECONDS = 9.0  # leaves time to get through the renewals of a full ledger
OVERDUE_SECONDS = (LEASE_SECONDS - RENEW_SECONDS) / 2  # a renewal this late means that leases will soon lapse
ABANDONED_SECONDS = 60.0  # without a poll: the pipeline has failed or moved, so another reader must get the messages
PROBE_SECONDS = 0.5  # between calls at most, since a pull that gets no answer looks like an idle subscription
GATHER_SECONDS = 0.1  # after a call that had room to spare, since one for each pull would halve the rate
REMEMBERED_IDS = 100_000  # acknowledged ones, for dropping redeliveries; about 15 MB
# More are kept for a while, since a whole ledger can be acknowledged at once with its redeliveries on their way.
MOST_IDS, REMEMBER_SECONDS = 500_000, 120


class Leases:
    """The messages that one reader holds, by id. A thread makes the calls, and repeats them through an outage.

    Attributes:
        answered: When the service last answered, by the monotonic clock.
        wanted: When the reader last showed that it is alive.
    """

    def __init__(self, client: Any, subscription: str) -> None:
        self.answered = self.wanted = time.monotonic()
        self._client = client
        self._subscription = subscription
        self._changed = threading.Condition()
        self._ack_ids: dict[str, str] = {}
        self._renewals: deque[tuple[float, list[str]]] = deque()  # when each batch of messages is due
        self._unleased: deque[str] = deque()  # messages that still have the subscription's own deadline
        self._to_acknowledge: deque[str] = deque()  # ack ids
        self._finished: OrderedDict[str, None] = OrderedDict()
        self._taken: deque[tuple[float, int]] = deque()  # when the service had each next so many of those
        self._untaken = 0
        self._probe: str | None = None
        self._closed = False
        self._keeper = threading.Thread(target=self._keep, daemon=True)
        self._keeper.start()

    @property
    def all_acknowledged(self) -> bool:
        """Whether the service has taken every acknowledgement so far."""
        return not self._to_acknowledge

    @property
    def is_abandoned(self) -> bool:
        return time.monotonic() - self.wanted > ABANDONED_SECONDS

    @property
    def is_overdue(self) -> bool:
        """Whether more is held than the service renews in time. Redeliveries would then crowd out new messages."""
        with self._changed:
            return bool(self._renewals) and time.monotonic() - self._renewals[0][0] > OVERDUE_SECONDS

    def take(self, received: Sequence[Any]) -> list[Any]:
        """Holds `ReceivedMessage`s, and gives the messages among them that are not redeliveries."""
        fresh = []
        with self._changed:
            for each in received:
                message = each.message
                name = message.message_id
                if name in self._finished:
                    self._to_acknowledge.append(each.ack_id)
                    continue
                if name not in self._ack_ids:
                    fresh.append(message)
                    self._unleased.append(name)
                self._probe = self._ack_ids[name] = each.ack_id  # only the latest delivery's is sure to work
            self._changed.notify_all()
        return fresh

    def acknowledge(self, message_ids: Iterable[str]) -> None:
        with self._changed:
            for name in message_ids:
                if (ack_id := self._ack_ids.pop(name, None)) is not None:
                    self._to_acknowledge.append(ack_id)
                    self._finished[name] = None
                    self._untaken += 1
            self._changed.notify_all()

    def close(self) -> None:
        """Sends the last acknowledgements, and hands back every other message."""
        from google.api_core.exceptions import GoogleAPIError

        with self._changed:
            self._closed = True
            self._changed.notify_all()
        self._keeper.join()
        with contextlib.suppress(GoogleAPIError):  # leases run out by themselves
            while self._to_acknowledge:
                self._send_acknowledgements()
            with self._changed:
                held = list(self._ack_ids.values())
            for start in range(0, len(held), MAX_PULL):
                self._lease(held[start : start + MAX_PULL], 0)

    def _keep(self) -> None:
        from google.api_core.exceptions import GoogleAPIError

        while not self._closed:
            try:
                # Both in each round, so that neither starves the other.
                sent = max(self._send_acknowledgements(), self._renew())
                if not sent:
                    self._rest()
                elif sent < MAX_PULL:
                    time.sleep(GATHER_SECONDS)
            except GoogleAPIError:
                time.sleep(PROBE_SECONDS)

    def _send_acknowledgements(self) -> int:
        with self._changed:
            some = list(islice(self._to_acknowledge, MAX_PULL))
        if some:
            self._call(self._client.acknowledge, ack_ids=some)
        with self._changed:
            for _ in some:
                self._to_acknowledge.popleft()
            if self.all_acknowledged:  # until then, any of them may come again
                self._forget()
        return len(some)

    def _forget(self) -> None:
        now = time.monotonic()
        if self._untaken:
            self._taken.append((now, self._untaken))
            self._untaken = 0
        while self._taken and len(self._finished) - self._taken[0][1] >= REMEMBERED_IDS:
            if now - self._taken[0][0] < REMEMBER_SECONDS and len(self._finished) <= MOST_IDS:
                return
            for _ in range(self._taken.popleft()[1]):
                self._finished.popitem(last=False)

    def _renew(self) -> int:
        if self.is_abandoned:
            return 0
        now = time.monotonic()
        with self._changed:
            while self._renewals and self._renewals[0][0] <= now and len(self._unleased) < MAX_PULL:
                self._unleased.extend(self._renewals.popleft()[1])
            due = [self._unleased.popleft() for _ in range(min(len(self._unleased), MAX_PULL))]
            held = {name: self._ack_ids[name] for name in due if name in self._ack_ids}
        if held:
            self._renewals.append((now + RENEW_SECONDS, list(held)))
            self._lease(list(held.values()), LEASE_SECONDS)
        return len(due)

    def _rest(self) -> None:
        now = time.monotonic()
        if self._probe is None:
            self.answered = now  # nothing has come, so there is no watermark to run ahead
        elif now - self.answered > PROBE_SECONDS and not self.is_abandoned:
            self._lease([self._probe], LEASE_SECONDS)  # of no effect on an acknowledged message
        with self._changed:
            if not (self._closed or self._to_acknowledge):
                self._changed.wait(PROBE_SECONDS)

    def _lease(self, ack_ids: list[str], seconds: int) -> None:
        self._call(self._client.modify_ack_deadline, ack_ids=ack_ids, ack_deadline_seconds=seconds)

    def _call(self, method: Any, **fields: Any) -> None:
        from google.api_core import exceptions

        # No repeat would help with these. An expired message comes again, and a lost subscription fails the pull.
        with contextlib.suppress(exceptions.BadRequest, exceptions.NotFound, exceptions.Forbidden):
            method(request={"subscription": self._subscription, **fields}, retry=None, timeout=CALL_SECONDS)
        self.answered = time.monotonic()
