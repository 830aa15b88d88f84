"""Makes Google's Pub/Sub clients, and checks and creates topics and subscriptions.

Google's libraries are an optional dependency, so they are imported on first use.
"""

import functools
import importlib
import os
import re
import uuid
from typing import Any

from gk_beam.errors import InputError

_PATH = re.compile(r"projects/[^/\s]+/(topics|subscriptions)/[^/\s]+")

MAX_PER_CALL = 1000  # messages in a pull or an acknowledgement; the service's own limit
CALL_SECONDS = 20.0  # the timeout of every call but a pull
TEMPORARY_SECONDS = 86_400  # until an unused temporary subscription expires; the least that the service allows


def is_topic(path: str) -> bool:
    """Returns whether the path names a topic rather than a subscription. Raises InputError if it names neither."""
    match = _PATH.fullmatch(path)
    if not match:
        raise InputError(f"{path!r} is not projects/PROJECT/topics/NAME or projects/PROJECT/subscriptions/NAME")
    return match[1] == "topics"


def import_pubsub() -> Any:
    """Returns the module `google.cloud.pubsub_v1`, or raises an InputError that says how to install it."""
    try:
        return importlib.import_module("google.cloud.pubsub_v1")
    except ImportError:
        raise InputError("Pub/Sub needs Google's client: pip install 'apache-beam[gcp]'") from None


def api_errors() -> Any:
    """Returns the module of the exceptions that Google's clients raise."""
    return importlib.import_module("google.api_core.exceptions")


@functools.cache
def publisher() -> Any:
    """Returns the process's one `PublisherClient`."""
    return import_pubsub().PublisherClient()


def new_subscriber() -> Any:
    """Returns a new `SubscriberClient`, which the caller must close.

    An emulator gets a channel of our own. The one that Google's client opens takes 4 MiB at most, so one large message
    would stall it.
    """
    pubsub = import_pubsub()
    address = os.environ.get("PUBSUB_EMULATOR_HOST")
    if not address:
        return pubsub.SubscriberClient()
    import grpc  # type: ignore[import-untyped, unused-ignore]
    from google.pubsub_v1.services.subscriber import SubscriberClient, transports

    channel = grpc.insecure_channel(address, options=[("grpc.max_receive_message_length", -1)])
    return SubscriberClient(transport=transports.SubscriberGrpcTransport(channel=channel))


def check_topic(topic: str) -> None:
    """Raises InputError unless the topic exists. On an emulator, which `gcloud` cannot manage, it creates the topic."""
    client, errors = publisher(), api_errors()
    try:
        if os.environ.get("PUBSUB_EMULATOR_HOST"):
            client.create_topic(name=topic, retry=None, timeout=CALL_SECONDS)
        else:
            client.get_topic(topic=topic, retry=None, timeout=CALL_SECONDS)
    except (errors.AlreadyExists, errors.PermissionDenied):
        pass  # a role may publish or subscribe without being allowed to get the topic
    except errors.NotFound:
        raise InputError(f"there is no topic {topic}") from None
    except errors.GoogleAPICallError as error:
        raise InputError(f"cannot reach {topic}: {error}") from None


def create_temporary_subscription(topic: str, project: str | None = None) -> str:
    """Creates a temporary subscription, which expires once it goes unused, and returns its path."""
    check_topic(topic)
    path = f"projects/{project or topic.split('/')[1]}/subscriptions/gk-beam-{uuid.uuid4().hex}"
    request = {"name": path, "topic": topic, "expiration_policy": {"ttl": {"seconds": TEMPORARY_SECONDS}}}
    with new_subscriber() as client:
        client.create_subscription({**request, "message_retention_duration": {"seconds": TEMPORARY_SECONDS}})
    return path
