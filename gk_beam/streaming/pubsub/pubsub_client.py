"""Pulling from a subscription with a watermark, and the little else that needs Google's client."""

import contextlib
import functools
import logging
import os
import re
import threading
import time
import uuid
from collections import deque
from collections.abc import Sequence
from concurrent.futures import Future, wait
from typing import Any

from gk_beam.errors import InputError

_LOG = logging.getLogger(__name__)
_PATH = re.compile(r"projects/[^/\s]+/(topics|subscriptions)/[^/\s]+")

MAX_PULL = 1000  # messages; the service's own limit
FIRST_PULL = 10  # messages, while their size is unknown
PULL_BYTES = 16 << 20  # what a pull aims for, so that memory is flat whatever the messages' size
POLL_SECONDS = 0.4  # of pulls make one bundle, since a runner spends tens of milliseconds on each
PULL_SECONDS = 120.0  # longer than the service holds an idle pull, so that no answer is cut off on its way
CALL_SECONDS = 20.0  # for every other call
LEASE_SECONDS = 300  # until an unacknowledged message comes again; longer than any sensible checkpoint interval
STARTUP_SECONDS = 5.0  # an outage this early is taken for a wrong address, and not waited out
RETRY_SECONDS = 2.0
DISORDER_SECONDS = 2.0  # how long a message may take to follow later ones, and still be on time
TEMPORARY_SECONDS = 86_400  # until an unused temporary subscription expires; the least that the service allows


def is_topic(path: str) -> bool:
    """Whether the path names a topic rather than a subscription. Raises if it names neither."""
    found = _PATH.fullmatch(path)
    if not found:
        raise InputError(f"{path!r} is not projects/PROJECT/topics/NAME or projects/PROJECT/subscriptions/NAME")
    return found[1] == "topics"


def library() -> Any:
    try:
        from google.cloud import pubsub_v1  # type: ignore[attr-defined, unused-ignore]
    except ImportError:
        raise InputError("Pub/Sub needs Google's client: pip install 'apache-beam[gcp]'") from None
    return pubsub_v1


@functools.cache
def publisher() -> Any:
    return library().PublisherClient()


def _subscriber() -> Any:
    clients = library()
    address = os.environ.get("PUBSUB_EMULATOR_HOST")
    if not address:
        return clients.SubscriberClient()
    import grpc  # type: ignore[import-untyped, unused-ignore]
    from google.pubsub_v1.services.subscriber import SubscriberClient, transports

    # The channel that Google's client opens to an emulator takes 4 MiB at most, so one large message would stall it.
    channel = grpc.insecure_channel(address, options=[("grpc.max_receive_message_length", -1)])
    return SubscriberClient(transport=transports.SubscriberGrpcTransport(channel=channel))


def check_topic(topic: str) -> None:
    """Raises unless the topic exists. An emulator starts empty and `gcloud` cannot manage it, so there it is made."""
    client = publisher()
    from google.api_core import exceptions

    try:
        if os.environ.get("PUBSUB_EMULATOR_HOST"):
            client.create_topic(name=topic, retry=None, timeout=CALL_SECONDS)
        else:
            client.get_topic(topic=topic, retry=None, timeout=CALL_SECONDS)
    except (exceptions.AlreadyExists, exceptions.PermissionDenied):
        pass  # a role may publish or subscribe without being allowed to look
    except exceptions.NotFound:
        raise InputError(f"there is no topic {topic}") from None
    except exceptions.GoogleAPICallError as error:
        raise InputError(f"cannot reach {topic}: {error}") from None


def subscribe(topic: str, project: str | None = None) -> str:
    """Creates a subscription that expires once it goes unused."""
    check_topic(topic)
    name = f"projects/{project or topic.split('/')[1]}/subscriptions/gk-beam-{uuid.uuid4().hex}"
    request = {"name": name, "topic": topic, "expiration_policy": {"ttl": {"seconds": TEMPORARY_SECONDS}}}
    with _subscriber() as client:
        client.create_subscription({**request, "message_retention_duration": {"seconds": TEMPORARY_SECONDS}})
    return name


class Watermark:
    """The publish time up to which messages have probably all been pulled.

    It follows the messages and not this machine's clock, so a backlog of any age is on time and a wrong clock does no
    harm. While the subscription is idle, it runs on from the newest message at the pace of the clock.
    """

    def __init__(self) -> None:
        self.value: float | None = None
        self._newest: float | None = None
        self._heard = 0.0
        self._recent: deque[tuple[float, float]] = deque()

    def resume(self, value: float, now: float) -> None:
        """Takes over from an earlier reader, so that its windows close even if no message ever follows."""
        if self._newest is None:
            self.value = self._newest = value
            self._heard = now

    def observe(self, publish_times: Sequence[float], now: float) -> None:
        """Takes in one pull, which may be empty. `now` is from a monotonic clock."""
        if publish_times:
            if self._newest is None or max(publish_times) > self._newest:
                self._newest, self._heard = max(publish_times), now
            oldest = min(publish_times)
        elif self._newest is not None:
            oldest = self._newest + now - self._heard
        else:
            return
        self._recent.append((now, oldest))
        while len(self._recent) > 1 and self._recent[1][0] <= now - DISORDER_SECONDS:
            self._recent.popleft()
        lowest = min(oldest for _, oldest in self._recent)
        self.value = lowest if self.value is None else max(self.value, lowest)


class Puller:
    """Pulls one batch ahead in the background, so that an idle subscription never blocks the caller."""

    def __init__(self, subscription: str) -> None:
        self.subscription = subscription
        self.watermark = Watermark()
        self._client = _subscriber()
        self._started = time.monotonic()
        self._size = FIRST_PULL
        self._reachable = True
        self._closed = False
        self._next = self._start_pull()

    def poll(self) -> list[Any]:
        """The `ReceivedMessage`s of a short while. They come again unless acknowledged."""
        received: list[Any] = []
        size, deadline = 0, time.monotonic() + POLL_SECONDS
        while size < PULL_BYTES and (left := deadline - time.monotonic()) > 0 and wait([self._next], left).done:
            if received and self._next.exception():
                break  # the next call raises it
            batch = self._next.result()
            self._next = self._start_pull()
            received += batch
            size += sum(len(each.message.data) for each in batch)
        if received or self._reachable:
            published = [each.message.publish_time.timestamp() for each in received]
            self.watermark.observe(published, time.monotonic())
        return received

    def acknowledge(self, ack_ids: Sequence[str]) -> None:
        from google.api_core.exceptions import GoogleAPIError

        for start in range(0, len(ack_ids), MAX_PULL):  # a request's size is limited too
            some = ack_ids[start : start + MAX_PULL]
            try:
                self._client.acknowledge(subscription=self.subscription, ack_ids=some, timeout=CALL_SECONDS)
            except GoogleAPIError as error:
                _LOG.warning("%d messages were not acknowledged, and may come again: %s", len(some), error)

    def close(self, *, delete: bool = False) -> None:
        """Hands back the batch pulled ahead, or deletes the subscription."""
        from google.api_core.exceptions import GoogleAPIError

        self._closed = True
        with contextlib.suppress(GoogleAPIError):  # leases and temporary subscriptions run out by themselves
            if delete:
                self._client.delete_subscription(subscription=self.subscription, retry=None, timeout=CALL_SECONDS)
            elif wait([self._next], RETRY_SECONDS / 2).done and not self._next.exception():
                self._lease(self._next.result(), 0)
        self._client.transport.close()

    def _start_pull(self) -> Future[list[Any]]:
        future: Future[list[Any]] = Future()

        def pull() -> None:
            try:
                future.set_result(self._pull())
            except Exception as error:
                future.set_exception(error)

        # A daemon, since an executor's thread would hold up the interpreter's exit until an idle pull ends.
        threading.Thread(target=pull, daemon=True).start()
        return future

    def _pull(self) -> list[Any]:
        from google.api_core import exceptions

        request = {"subscription": self.subscription, "max_messages": self._size}
        # An outage fails at once, so a pull that is merely waiting shows that the service is back.
        recovered = threading.Timer(RETRY_SECONDS, setattr, (self, "_reachable", True))
        recovered.daemon = True
        if not self._reachable:
            recovered.start()
        try:
            received = list(self._client.pull(request, retry=None, timeout=PULL_SECONDS).received_messages)
            self._lease(received, LEASE_SECONDS)
        except exceptions.DeadlineExceeded:
            return []
        except exceptions.NotFound:
            raise InputError(f"there is no subscription {self.subscription}") from None
        except (exceptions.ServerError, exceptions.TooManyRequests, exceptions.Aborted, exceptions.Cancelled) as error:
            recovered.cancel()
            if self._closed or time.monotonic() - self._started < STARTUP_SECONDS:
                raise InputError(f"cannot pull from {self.subscription}: {error}") from None
            if self._reachable:
                _LOG.warning("cannot pull from %s, and will keep trying: %s", self.subscription, error)
            self._reachable = False
            time.sleep(RETRY_SECONDS)
            return []
        self._reachable = True
        if received:
            largest = max(len(each.message.data) for each in received)
            self._size = min(max(PULL_BYTES // max(largest, 1), 1), 4 * self._size, MAX_PULL)
        return received

    def _lease(self, received: Sequence[Any], seconds: int) -> None:
        if received:
            self._client.modify_ack_deadline(
                subscription=self.subscription,
                ack_ids=[each.ack_id for each in received],
                ack_deadline_seconds=seconds,
                retry=None,
                timeout=CALL_SECONDS,
            )
