"""Messages a second when each is one JSON point, beside a plain client that only pulls and acknowledges.

    python -m benchmarks.stream_messages [--messages 100000] [--against FOLDER]

Each reads the same backlog from the Pub/Sub emulator, through a subscription of its own. A stream is timed from its
first message to its exit after Ctrl-C, and so through its results and acknowledgements. FOLDER holds another version
of the package. The emulator slows with the messages that it holds, so the client that only pulls shows the most that a
stream could reach while its window is open.
"""

import argparse
import json
import tempfile
import time
from pathlib import Path

import numpy as np

from benchmarks import stream_harness as harness
from gk_beam.streaming.pubsub import pubsub_client
from scripts import services

MARKER = b"not a point"  # its dead letter shows how far a stream has read, since the emulator delivers in order
CHUNK = 10_000  # messages published at a time


def plain_client(subscription: str, messages: int, *, acknowledge: bool = True) -> float:
    with pubsub_client.import_pubsub().SubscriberClient() as client:
        started = time.monotonic()
        while messages > 0:
            received = client.pull(subscription=subscription, max_messages=pubsub_client.MAX_PER_CALL).received_messages
            if acknowledge:
                client.acknowledge(subscription=subscription, ack_ids=[m.ack_id for m in received])
            messages -= len(received)
        return time.monotonic() - started


def stream(subscription: str, messages: int, **environment: str) -> float:
    flags = ["--subscription", subscription, "--sigma", 1, "--columns", "x,y", "--dead-letter", "dead.jsonl"]
    with tempfile.TemporaryDirectory() as name, harness.running(Path(name), *flags, **environment) as run:
        run.wait_for(lambda: harness.lines(Path(name, "dead.jsonl")), 0.02)
        started = time.monotonic()
        run.wait_for(lambda: len(harness.lines(Path(name, "dead.jsonl"))) == 2, 0.02)
        run.stop()
        seconds = time.monotonic() - started
        counted = sum({result["window_start"]: result["n"] for result in harness.lines(run.out)}.values())
    if counted != messages:
        raise SystemExit(f"the results count {counted:,} of {messages:,} points")
    return seconds


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--messages", type=int, default=100_000)
    parser.add_argument("--against", metavar="FOLDER")
    args = parser.parse_args()
    points = np.random.default_rng(0).normal(size=(args.messages, 2)) * 30
    with services.emulator():
        topic, warm_up = harness.new_topic()
        for_plain, for_pull_only, for_stream, for_other_version = (
            pubsub_client.create_temporary_subscription(topic) for _ in range(4)
        )
        harness.publish(topic, [MARKER])
        for start in range(0, args.messages, CHUNK):
            harness.publish(topic, (json.dumps({"x": x, "y": y}).encode() for x, y in points[start : start + CHUNK]))
        harness.publish(topic, [MARKER])
        plain_client(warm_up, args.messages)  # the emulator is slower until Java has compiled it
        seconds = {"plain client": plain_client(for_plain, args.messages), "stream": stream(for_stream, args.messages)}
        seconds["client that only pulls"] = plain_client(for_pull_only, args.messages, acknowledge=False)
        if args.against:
            seconds[args.against] = stream(for_other_version, args.messages, PYTHONPATH=args.against)
    for name, taken in seconds.items():
        print(
            f"{name}: {args.messages / taken:,.0f} a second; the stream is {taken / seconds['stream']:.2f} times that"
        )


if __name__ == "__main__":
    main()
