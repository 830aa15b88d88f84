import signal
import uuid

import pytest

from gk_beam.streaming.pubsub import pubsub_client
from scripts import services

TEST_SECONDS = 240  # ten times what the slowest test takes


@pytest.fixture(autouse=True)
def time_limit():
    """A runner that loses its worker waits for ever. Failing lets the fixtures stop their servers."""
    previous = signal.signal(signal.SIGALRM, lambda *_: pytest.fail(f"no end after {TEST_SECONDS} s"))
    signal.alarm(TEST_SECONDS)
    yield
    signal.alarm(0)
    signal.signal(signal.SIGALRM, previous)


@pytest.fixture(scope="session")
def emulator():
    pubsub_client.publisher.cache_clear()
    with services.emulator() as address:
        yield address
    pubsub_client.publisher.cache_clear()


@pytest.fixture
def new_topic(emulator):
    """Makes a topic, and gives it with a subscription."""

    def new_topic():
        topic = f"projects/test-project/topics/t{uuid.uuid4().hex}"
        return topic, pubsub_client.create_temporary_subscription(topic)

    return new_topic


@pytest.fixture(scope="session")
def prism():
    with services.prism() as options:
        yield options


@pytest.fixture(scope="session")
def flink():
    with services.flink() as options:
        yield options
