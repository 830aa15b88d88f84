import json
from datetime import datetime, timezone
from unittest import mock

import pytest
from google.api_core import exceptions
from google.pubsub_v1 import PullResponse

from gk_beam.cli.main import main
from gk_beam.streaming.pubsub import pubsub_client
from tests.streams import DATAFLOW

SOURCE = ["--subscription", "projects/test-project/subscriptions/points"]
REMOTE = ["--output", "gs://test-bucket/results", "--dead-letter", "gs://test-bucket/dead"]


@pytest.mark.parametrize(
    ("flags", "complaint"),
    [
        (["--subscription", "points"], "projects/PROJECT/subscriptions/NAME"),
        (["--topic", SOURCE[1]], "is not a topic"),
        ([*SOURCE, "--sigma", "1,2"], "one sigma"),
        ([*SOURCE, "--max-bytes", "100MB"], "Dataflow's limit"),
        ([*SOURCE, "--window", "10s", "--slide", "1m"], "would be lost"),
        ([*SOURCE, "--output", SOURCE[1]], "output goes to a topic"),
        ([*SOURCE, "--runner", "FnApiRunner"], "cannot read a stream"),
        ([*SOURCE, "--runner", "FlinkRunner"], "--checkpointing_interval"),
        ([*SOURCE, "--runner", "FlinkRunner", "--", "--checkpointing_interval=1000"], "--finish_bundle_before"),
        ([*SOURCE, *DATAFLOW], "--output and --dead-letter"),
        ([*SOURCE, *DATAFLOW, *REMOTE, "--save", "sketches"], "would stay on a worker"),
    ],
)
def test_refuses_before_reading_anything(flags, complaint, capsys):
    assert main(["stream", "--sigma", "1", *flags]) == 1
    out, err = capsys.readouterr()
    assert (out, err.count("\n")) == ("", 1)
    assert complaint in err


def pulled(*messages):
    """One pull's answer, from (id, publish time, data)."""
    received = [
        {
            "ack_id": name,
            "message": {"message_id": name, "publish_time": datetime.fromtimestamp(time, timezone.utc), "data": data},
        }
        for name, time, data in messages
    ]
    return PullResponse(received_messages=received)


def test_an_old_backlog_through_an_outage_a_redelivery_and_a_lost_subscription(monkeypatch, capsys):
    client = mock.Mock()
    client.pull.side_effect = [
        pulled(("a", 61, b"[0, 0]"), ("b", 62, b"[[9, 9], [5, 5]]")),
        exceptions.ServiceUnavailable("down"),
        pulled(("b", 62, b"[[9, 9], [5, 5]]"), ("c", 63, b"oops")),
        pulled(("d", 130, b"[1, 1]")),
        exceptions.NotFound("gone"),
    ]
    monkeypatch.setattr(pubsub_client, "_subscriber", lambda: client)
    for name in ("STARTUP_SECONDS", "RETRY_SECONDS", "DISORDER_SECONDS"):
        monkeypatch.setattr(pubsub_client, name, 0)
    monkeypatch.setattr(pubsub_client, "PULL_BYTES", 1)  # so that each pull is a bundle
    monkeypatch.setattr(pubsub_client, "POLL_SECONDS", 60)  # and none is ever idle

    assert main(["stream", *SOURCE, "--sigma", "1", "--allowed-lateness", "0"]) == 1
    out, err = capsys.readouterr()
    assert [(r["window_start"], r["timing"], r["n"]) for r in map(json.loads, out.splitlines())] == [
        ("1970-01-01T00:01:00Z", "on_time", 3),
        ("1970-01-01T00:02:00Z", "drained", 1),
    ]
    assert [call.kwargs["ack_ids"] for call in client.acknowledge.call_args_list] == [["a", "b"], ["b", "c"], ["d"]]
    assert "read 4 messages: 4 points, 0 bad rows, 1 messages refused (1 malformed)" in err
    assert err.endswith(f"error: there is no subscription {SOURCE[1]}\n")
