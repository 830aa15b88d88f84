"""Points a second through `gk-beam stream` from the Pub/Sub emulator, and the memory that it takes.

    python -m benchmarks.stream_throughput [--rate 1000000] [--seconds 60]

The publisher, the emulator and the stream share the machine.
"""

import argparse
import io
import tempfile
import time
from collections import deque
from pathlib import Path

import numpy as np

from benchmarks import stream_harness as harness
from gk_beam.streaming.pubsub import pubsub_client
from scripts import services

BATCH = 10_000  # points a message, as `gk-beam publish` sends them
DISTINCT_BATCHES = 500  # more than one window takes, so that no window sees a point twice
IN_FLIGHT = 64


def payloads() -> list[bytes]:
    """Returns .npy messages of 2-D points in 200 clusters; at sigma 1, a window has some 70,000 occupied cells."""
    rng = np.random.default_rng(0)
    centres = rng.uniform(0, 300, (200, 2))
    messages = []
    for _ in range(DISTINCT_BATCHES):
        np.save(file := io.BytesIO(), centres[rng.integers(200, size=BATCH)] + rng.normal(size=(BATCH, 2)) * 1.5)
        messages.append(file.getvalue())
    return messages


def measure(stream: harness.Stream, topic: str, rate: int, seconds: int) -> None:
    messages, publisher = payloads(), pubsub_client.publisher()

    def counted() -> int:
        return harness.counts(harness.lines(stream.out)).total()

    harness.publish(topic, messages[:1])
    stream.wait_for(counted)  # start-up and compilation are not throughput

    total, pending, memory = rate * seconds // BATCH, deque(), []
    started = time.monotonic()
    for number in range(total):
        time.sleep(max(started + number * BATCH / rate - time.monotonic(), 0))
        pending.append(publisher.publish(topic, messages[number % DISTINCT_BATCHES]))
        if len(pending) > IN_FLIGHT:
            pending.popleft().result()
        if time.monotonic() - started >= 10 * (len(memory) + 1):
            memory.append(stream.resident_mb())
    published = time.monotonic() - started
    stream.wait_for(lambda: counted() >= (total + 1) * BATCH, 0.05)
    finished = time.monotonic() - started
    memory.append(stream.resident_mb())

    print(f"published {total * BATCH:,} points in {published:.1f} s; results count {counted() - BATCH:,}")
    print(f"the last result came {finished - published:.1f} s later")
    print(f"points a second, from the first message to the last result: {total * BATCH / finished:,.0f}")
    print("resident MB, every 10 s and at the end:", ", ".join(f"{mb:.0f}" for mb in memory))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rate", type=int, default=1_000_000, help="points a second to publish")
    parser.add_argument("--seconds", type=int, default=60)
    args, flags = parser.parse_known_args()
    with services.emulator(), tempfile.TemporaryDirectory() as folder:
        topic, subscription = harness.new_topic()
        with harness.running(
            Path(folder), "--subscription", subscription, "--sigma", 1, "--window", "5s", *flags
        ) as run:
            measure(run, topic, args.rate, args.seconds)
            run.stop()


if __name__ == "__main__":
    main()
