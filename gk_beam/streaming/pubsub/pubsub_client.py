"""Google's clients, and topics and subscriptions by their paths."""

import functools
import os
import re
import uuid
from typing import Any

from gk_beam.errors import InputError

_PATH = re.compile(r"projects/[^/\s]+/(topics|subscriptions)/[^/\s]+")

MAX_PULL = 1000  # messages in a pull or an acknowledgement; the service's own limit
CALL_SECONDS = 20.0  # for every call but a pull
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


def subscriber() -> Any:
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
    with subscriber() as client:
        client.create_subscription({**request, "message_retention_duration": {"seconds": TEMPORARY_SECONDS}})
    return name
