import queue
import threading
from types import SimpleNamespace
from unittest import mock

import pytest
from google.api_core import exceptions

from gk_beam.streaming.pubsub import leases
from gk_beam.streaming.pubsub.leases import LEASE_SECONDS, Leases

PATIENCE = 60  # seconds; only a failure waits this long


def delivered(*ack_ids):
    """A message's id is the first letter of its ack id."""
    return [SimpleNamespace(ack_id=each, message=SimpleNamespace(message_id=each[0])) for each in ack_ids]


@pytest.fixture
def client(monkeypatch):
    monkeypatch.setattr(leases, "RENEW_SECONDS", 0.01)
    monkeypatch.setattr(leases, "PROBE_SECONDS", 0.01)
    return mock.Mock()


def test_held_messages_are_renewed_by_their_latest_delivery_and_handed_back(client):
    calls = queue.Queue()
    client.modify_ack_deadline = lambda request, **_: calls.put((request["ack_ids"], request["ack_deadline_seconds"]))
    held = Leases(client, "s")
    assert len(held.take(delivered("a1", "b1"))) == 2
    assert held.take(delivered("a2")) == []
    renewals = 0
    while renewals < 3:
        renewals += calls.get(timeout=PATIENCE) == (["a2", "b1"], LEASE_SECONDS)
    held.acknowledge(["b"])
    held.close()
    assert list(calls.queue)[-1] == (["a2"], 0)


def test_renewals_that_fall_behind_show_before_a_lease_lapses(monkeypatch):
    clock, calls, answers = SimpleNamespace(now=0, sleep=lambda _: None), queue.Queue(), threading.Event()
    clock.monotonic = lambda: clock.now
    monkeypatch.setattr(leases, "time", clock)
    held = Leases(mock.Mock(modify_ack_deadline=lambda **_: (calls.put(None), answers.wait(PATIENCE))), "s")
    held.take(delivered("a1"))
    calls.get(timeout=PATIENCE)
    found = [held.is_overdue for clock.now in (0, leases.RENEW_SECONDS + 1, LEASE_SECONDS - 1)]
    answers.set()
    held.close()
    assert found == [False, False, True]


@pytest.mark.parametrize(("seconds", "most", "forgotten"), [(0, 9, "a"), (1e9, 9, ""), (1e9, 2, "a")])
def test_ids_are_forgotten_only_when_old_or_far_too_many(client, monkeypatch, seconds, most, forgotten):
    for name, value in (("REMEMBERED_IDS", 2), ("REMEMBER_SECONDS", seconds), ("MOST_IDS", most)):
        monkeypatch.setattr(leases, name, value)
    held = Leases(client, "s")
    held.close()  # ends its thread, so that each later close sends one batch
    for name in "abc":
        held.take(delivered(f"{name}1"))
        held.acknowledge([name])
        held.close()
    assert [message.message_id for message in held.take(delivered("a2", "b2", "c2"))] == list(forgotten)


def test_an_acknowledgement_outlasts_an_outage_and_is_repeated_for_a_redelivery(client):
    taken, faults = queue.Queue(), [exceptions.ServiceUnavailable("down")] * 3

    def acknowledge(request, **_):
        if faults:
            raise faults.pop()
        taken.put(request["ack_ids"])

    client.acknowledge = acknowledge
    held = Leases(client, "s")
    held.take(delivered("a1"))
    held.acknowledge(["a"])
    assert taken.get(timeout=PATIENCE) == ["a1"]
    assert held.take(delivered("a2")) == []
    assert taken.get(timeout=PATIENCE) == ["a2"]
    held.close()
    assert held.all_acknowledged
