import queue
import threading
from types import SimpleNamespace
from unittest import mock

import pytest
from google.api_core import exceptions

from gk_beam.streaming.pubsub import leases
from gk_beam.streaming.pubsub.leases import LEASE_SECONDS, LeaseManager

PATIENCE = 60  # seconds; only a failure waits this long


def delivered(*ack_ids):
    """A message's id is the first letter of its ack id."""
    return [SimpleNamespace(ack_id=ack_id, message=SimpleNamespace(message_id=ack_id[0])) for ack_id in ack_ids]


@pytest.fixture
def client(monkeypatch):
    monkeypatch.setattr(leases, "RENEW_SECONDS", 0.01)
    monkeypatch.setattr(leases, "HEARTBEAT_SECONDS", 0.01)
    return mock.Mock()


def test_leases_are_renewed_by_their_latest_ack_id_and_ended_at_close(client):
    calls = queue.Queue()
    client.modify_ack_deadline = lambda request, **_: calls.put((request["ack_ids"], request["ack_deadline_seconds"]))
    manager = LeaseManager(client, "s")
    assert len(manager.add(delivered("a1", "b1"))) == 2
    assert manager.add(delivered("a2")) == []
    renewals = 0
    while renewals < 3:
        renewals += calls.get(timeout=PATIENCE) == (["a2", "b1"], LEASE_SECONDS)
    manager.acknowledge(["b"])
    manager.close()
    assert list(calls.queue)[-1] == (["a2"], 0)


def test_renewals_that_fall_behind_show_before_a_lease_expires(monkeypatch):
    clock, calls, answers = SimpleNamespace(now=0, sleep=lambda _: None), queue.Queue(), threading.Event()
    clock.monotonic = lambda: clock.now
    monkeypatch.setattr(leases, "time", clock)
    manager = LeaseManager(mock.Mock(modify_ack_deadline=lambda **_: (calls.put(None), answers.wait(PATIENCE))), "s")
    manager.add(delivered("a1"))
    calls.get(timeout=PATIENCE)
    overdue = [manager.renewals_overdue for clock.now in (0, leases.RENEW_SECONDS + 1, LEASE_SECONDS - 1)]
    answers.set()
    manager.close()
    assert overdue == [False, False, True]


@pytest.mark.parametrize(("seconds", "most", "forgotten"), [(0, 9, "a"), (1e9, 9, ""), (1e9, 2, "a")])
def test_ids_are_forgotten_only_when_old_or_far_too_many(client, monkeypatch, seconds, most, forgotten):
    for name, value in (("MIN_ACKED_IDS", 2), ("ACKED_ID_SECONDS", seconds), ("MAX_ACKED_IDS", most)):
        monkeypatch.setattr(leases, name, value)
    manager = LeaseManager(client, "s")
    manager.close()  # ends its thread, so that each later close sends one batch
    for name in "abc":
        manager.add(delivered(f"{name}1"))
        manager.acknowledge([name])
        manager.close()
    assert [message.message_id for message in manager.add(delivered("a2", "b2", "c2"))] == list(forgotten)


def test_an_acknowledgement_outlasts_an_outage_and_is_repeated_for_a_redelivery(client):
    acked, faults = queue.Queue(), [exceptions.ServiceUnavailable("down")] * 3

    def acknowledge(request, **_):
        if faults:
            raise faults.pop()
        acked.put(request["ack_ids"])

    client.acknowledge = acknowledge
    manager = LeaseManager(client, "s")
    manager.add(delivered("a1"))
    manager.acknowledge(["a"])
    assert acked.get(timeout=PATIENCE) == ["a1"]
    assert manager.add(delivered("a2")) == []
    assert acked.get(timeout=PATIENCE) == ["a2"]
    manager.close()
    assert manager.acks_confirmed
