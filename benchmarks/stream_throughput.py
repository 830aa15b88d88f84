"""Points a second through `gk-beam stream` from the Pub/Sub emulator, and the memory that it takes.

    python -m benchmarks.stream_throughput [--rate 1000000] [--seconds 60]

The publisher, the emulator and the stream share the machine. Memory is read from /proc, so this needs Linux.
"""

import argparse
import io
import json
import re
import signal
import subprocess
import sys
import threading
import time
from collections import deque
from pathlib import Path

import numpy as np

from gk_beam.streaming.pubsub import pubsub_client
from scripts import services

TOPIC = "projects/benchmark/topics/points"
BATCH = 10_000  # points a message, as `gk-beam publish` sends them
DISTINCT_BATCHES = 500  # more than one window takes, so that no window sees a point twice
IN_FLIGHT = 64
PATIENCE = 120  # seconds to wait for results after publishing ends


def payloads() -> list[bytes]:
    """2-D points in 200 clusters; at sigma 1, a window has some 70,000 occupied cells."""
    rng = np.random.default_rng(0)
    centres = rng.uniform(0, 300, (200, 2))
    found = []
    for _ in range(DISTINCT_BATCHES):
        np.save(file := io.BytesIO(), centres[rng.integers(200, size=BATCH)] + rng.normal(size=(BATCH, 2)) * 1.5)
        found.append(file.getvalue())
    return found


def resident_mb(pid: int) -> float:
    return int(re.findall(r"VmRSS:\s*(\d+)", Path(f"/proc/{pid}/status").read_text())[0]) / 1024


def measure(stream: subprocess.Popen, rate: int, seconds: int) -> None:
    messages, publisher = payloads(), pubsub_client.publisher()
    counted: dict[str, int] = {}

    def collect() -> None:
        for result in map(json.loads, stream.stdout):
            counted[result["window_start"]] = result["n"]

    def wait_for(points: int) -> None:
        deadline = time.monotonic() + PATIENCE
        while sum(counted.copy().values()) < points:
            if time.monotonic() > deadline or stream.poll() is not None:
                raise SystemExit(f"only {sum(counted.values()):,} of {points:,} points came out")
            time.sleep(0.05)

    threading.Thread(target=collect, daemon=True).start()
    publisher.publish(TOPIC, messages[0]).result()
    wait_for(BATCH)  # start-up and compilation are not throughput

    total, pending, memory = rate * seconds // BATCH, deque(), []
    started = time.monotonic()
    for number in range(total):
        time.sleep(max(started + number * BATCH / rate - time.monotonic(), 0))
        pending.append(publisher.publish(TOPIC, messages[number % DISTINCT_BATCHES]))
        if len(pending) > IN_FLIGHT:
            pending.popleft().result()
        if time.monotonic() - started >= 10 * (len(memory) + 1):
            memory.append(resident_mb(stream.pid))
    published = time.monotonic() - started
    wait_for((total + 1) * BATCH)
    finished = time.monotonic() - started
    memory.append(resident_mb(stream.pid))

    print(f"published {total * BATCH:,} points in {published:.1f} s; results count {sum(counted.values()) - BATCH:,}")
    print(f"the last result came {finished - published:.1f} s later")
    print(f"points a second, from the first message to the last result: {total * BATCH / finished:,.0f}")
    print("resident MB, every 10 s and at the end:", ", ".join(f"{mb:.0f}" for mb in memory))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rate", type=int, default=1_000_000, help="points a second to publish")
    parser.add_argument("--seconds", type=int, default=60)
    args, stream_args = parser.parse_known_args()
    with services.emulator():
        command = [sys.executable, "-m", "gk_beam.cli.main", "stream", "--sigma", "1", "--window", "5s", *stream_args]
        with subprocess.Popen(
            [*command, "--subscription", pubsub_client.subscribe(TOPIC)], stdout=subprocess.PIPE
        ) as stream:
            try:
                measure(stream, args.rate, args.seconds)
            finally:
                stream.send_signal(signal.SIGINT)
        print("exit status after Ctrl-C:", stream.returncode)


if __name__ == "__main__":
    main()
