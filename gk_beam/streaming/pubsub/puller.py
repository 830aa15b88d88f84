"""Pulling from a subscription: each message once, with a watermark."""

import contextlib
import logging
import math
import threading
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from datetime import datetime, timedelta, timezone
from typing import Any, NamedTuple

from apache_beam.io.gcp.pubsub import PubsubMessage
from apache_beam.utils.timestamp import Timestamp

from gk_beam.errors import InputError
from gk_beam.streaming.pubsub import pubsub_client
from gk_beam.streaming.pubsub.leases import LEASE_SECONDS, Leases
from gk_beam.streaming.pubsub.pubsub_client import CALL_SECONDS, MAX_PULL
from gk_beam.streaming.pubsub.watermark import DISORDER_SECONDS, Watermark
from gk_beam.streaming.schedule import SECOND

_LOG = logging.getLogger(__name__)
_EPOCH = datetime(1970, 1, 1, tzinfo=timezone.utc)

FIRST_PULL = 10  # messages, while their size is unknown
FULL_PULL = 100  # messages; the emulator gives no more at once, and the service often stops short of its limit
PULL_BYTES = 16 << 20  # what a pull aims for and a bundle stops at, so that memory is flat whatever the messages' size
MESSAGE_BYTES = 1000  # what Python spends on a message beside its data
POLL_SECONDS = 0.4  # of pulls make one bundle, since a runner spends tens of milliseconds on each
PULL_SECONDS = 120.0  # longer than the service holds an idle pull, so that no answer is cut off on its way
STARTUP_SECONDS = 5.0  # an outage this early is taken for a wrong address, and not waited out
LOOK_SECONDS = 4.0  # at the subscription's settings; within the above, so that a wrong address still fails
RETRY_SECONDS = 2.0
_EMPTY_SECONDS = 0.05  # after an empty answer, which a server may give at once
RECOVERY_SECONDS = LEASE_SECONDS + DISORDER_SECONDS  # by when the messages of a lapsed lease have come again
LONGEST_WAIT_SECONDS = 50  # for a subscription's own deadline, so that a restart gives results within a minute
BEHIND_SECONDS = 5.0  # a full pull of messages this old means that more are waiting; so does a silence this long
NOTICE_SECONDS = 60.0  # between notes that the watermark is standing still


class Pulled(NamedTuple):
    """A message as plain values, which are quick to make and to pickle."""

    message_id: str
    published: int  # microseconds since the epoch
    data: bytes
    attributes: dict[str, str]
    ordering_key: str


class Pull(NamedTuple):
    """Messages that came while the watermark was at one place. One arrives when published, but not before that."""

    messages: list[Pulled]
    watermark: int

    def arrivals(self) -> list[int]:
        return [max(each.published, self.watermark) for each in self.messages]

    def elements(self) -> Iterator[tuple[PubsubMessage, Timestamp]]:
        for each, arrival in zip(self.messages, self.arrivals(), strict=True):
            moment = _EPOCH + timedelta(microseconds=each.published)
            message = PubsubMessage(each.data, each.attributes, each.message_id, moment, each.ordering_key)
            yield message, Timestamp(micros=arrival)


@dataclass
class _Ahead:
    """What has been pulled since the last poll."""

    messages: list[Pulled] = field(default_factory=list)
    size: int = 0
    busy: bool = False  # whether anything came, if only redeliveries
    behind: bool = False


def _plain(message: Any) -> Pulled:
    moment, attributes = message.publish_time, message.attributes
    published = moment.seconds * SECOND + moment.nanos // 1000
    named = dict(attributes) if attributes else {}
    return Pulled(message.message_id, published, message.data, named, message.ordering_key)


class Puller:
    """Pulls one bundle ahead in the background, so that an idle subscription never blocks the caller.

    Args:
        unread: Whether the subscription is new, so that no dead run can hold any of its messages.
    """

    def __init__(self, subscription: str, *, unread: bool) -> None:
        self.subscription = subscription
        self._client = pubsub_client.subscriber()
        self.leases = Leases(self._client, subscription)
        self.watermark = Watermark(RECOVERY_SECONDS)
        self._started = self._moving = time.monotonic()
        self._unread = unread
        self._recovery = RECOVERY_SECONDS
        if not unread:
            self.watermark.hold(self._started + self._recovery)
        self._size = FIRST_PULL
        self._failed = self._closed = False
        self._changed = threading.Condition()
        self._ahead = _Ahead()
        self._error: Exception | None = None
        self._polled = -math.inf
        # A daemon, since an idle pull would hold up the interpreter's exit.
        self._thread = threading.Thread(target=self._keep_pulling, daemon=True)
        self._thread.start()

    def poll(self) -> list[Pulled]:
        """The new messages of a short while. They are held until `leases` is told to acknowledge them."""
        self.leases.wanted = time.monotonic()
        with self._changed:
            left = max(self._polled + POLL_SECONDS - time.monotonic(), 0) if self._ahead.messages else POLL_SECONDS
            self._changed.wait_for(lambda: self._ahead.size >= PULL_BYTES or self._error, left)
            ahead, self._ahead, self._polled = self._ahead, _Ahead(), time.monotonic()
            self._changed.notify_all()
            if self._error and not ahead.messages:
                raise self._error
        self._observe(ahead, self._polled)
        return ahead.messages

    def close(self, *, delete: bool = False) -> None:
        """Hands back the messages that were not acknowledged, and may delete the subscription."""
        from google.api_core.exceptions import GoogleAPIError

        with self._changed:
            self._closed = True
            self._changed.notify_all()
        self._thread.join(POLL_SECONDS)
        self.leases.close()
        if delete:
            with contextlib.suppress(GoogleAPIError):  # a temporary subscription runs out by itself
                self._client.delete_subscription(subscription=self.subscription, retry=None, timeout=CALL_SECONDS)
        self._client.transport.close()

    def _observe(self, ahead: _Ahead, now: float) -> None:
        silence = now - self.leases.answered
        if silence > BEHIND_SECONDS:
            self.watermark.hold(now + self._recovery)
        if ahead.behind:
            self.watermark.hold(now + BEHIND_SECONDS)
        # Neither redeliveries nor a service that does not answer show that the subscription is idle.
        if ahead.messages or not (ahead.busy or silence > DISORDER_SECONDS):
            self.watermark.observe([each.published / SECOND for each in ahead.messages], now)
        if not self.watermark.is_held(now):
            self._moving = now
        elif now - self._moving > NOTICE_SECONDS:
            self._moving = now
            _LOG.warning(
                "windows stay open while %s has a backlog, or seems to by this machine's clock", self.subscription
            )

    def _keep_pulling(self) -> None:
        try:
            if not self._unread:
                self._allow_for_deadline()
            while not self._closed:
                self._take(self._pull())
                with self._changed:
                    while (self._ahead.size >= PULL_BYTES or self.leases.is_abandoned) and not self._closed:
                        self._changed.wait()
        except Exception as error:
            with self._changed:
                self._error = error
                self._changed.notify_all()

    def _allow_for_deadline(self) -> None:
        """What a run pulled just before it died has the subscription's own deadline, and not yet a lease of ours."""
        from google.api_core.exceptions import GoogleAPIError

        try:
            found = self._client.get_subscription({"subscription": self.subscription}, retry=None, timeout=LOOK_SECONDS)
        except GoogleAPIError:  # a role may pull without being allowed to look
            return
        if (deadline := found.ack_deadline_seconds) > LEASE_SECONDS:
            self._recovery = min(deadline, LONGEST_WAIT_SECONDS) + DISORDER_SECONDS
            self.watermark.hold(self._started + self._recovery)
            _LOG.warning(
                "%s has an acknowledgement deadline of %d s, so results wait %d s after a start or an outage; "
                "10 s is enough",
                *(self.subscription, deadline, self._recovery),
            )

    def _take(self, received: Sequence[Any]) -> None:
        if not received:
            time.sleep(RETRY_SECONDS if self._failed else _EMPTY_SECONDS)
            return
        fresh = [_plain(message) for message in self.leases.take(received)]
        sizes = [len(each.data) + MESSAGE_BYTES for each in fresh]
        age = time.time() - min((each.published for each in fresh), default=math.inf) / SECOND
        with self._changed:
            self._ahead.messages += fresh
            self._ahead.size += sum(sizes)
            self._ahead.busy = True
            # Redeliveries are old too, and can fill every pull for minutes while new messages wait behind them.
            old = age > BEHIND_SECONDS or len(fresh) < len(received)
            self._ahead.behind |= old and len(received) >= min(self._size, FULL_PULL)
            if self._ahead.size >= PULL_BYTES:
                self._changed.notify_all()
        if fresh:
            self._size = min(max(PULL_BYTES // max(sizes), 1), 4 * self._size, MAX_PULL)

    def _pull(self) -> Sequence[Any]:
        from google.api_core import exceptions

        request = {"subscription": self.subscription, "max_messages": self._size}
        try:
            response = self._client.pull(request, retry=None, timeout=PULL_SECONDS)
        except exceptions.DeadlineExceeded:
            return []
        except exceptions.NotFound:
            raise InputError(f"there is no subscription {self.subscription}") from None
        except (exceptions.ServerError, exceptions.TooManyRequests, exceptions.Aborted, exceptions.Cancelled) as error:
            if self._closed or time.monotonic() - self._started < STARTUP_SECONDS:
                raise InputError(f"cannot pull from {self.subscription}: {error}") from None
            if not self._failed:
                _LOG.warning("cannot pull from %s, and will keep trying: %s", self.subscription, error)
            self._failed = True
            self.watermark.hold(time.monotonic() + RETRY_SECONDS + self._recovery)
            return []
        self._failed = False
        received: Sequence[Any] = type(response).pb(response).received_messages  # the wrappers cost more than the rest
        return received
