"""A stream's memory over time, with 1,000 keys in 5 s windows that take 10 s of lateness.

    python -m benchmarks.stream_memory [--minutes 15]

Every key gets one JSON point a second, each in a message of its own.
"""

import argparse
import json
import tempfile
import time
from pathlib import Path

import numpy as np

from benchmarks import stream_harness as harness
from scripts import services

KEYS = 1000
WARM_UP_MINUTES = 5  # minutes, by when the first windows have long been freed


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--minutes", type=int, default=15)
    minutes = parser.parse_args().minutes
    rng, memory = np.random.default_rng(0), []
    flags = ["--sigma", 1, "--columns", "x,y", "--key", "k", "--window", "5s", "--allowed-lateness", "10s"]
    with services.emulator(), tempfile.TemporaryDirectory() as folder:
        topic, subscription = harness.new_topic()
        with harness.running(Path(folder), "--subscription", subscription, *flags) as stream:
            started = time.monotonic()
            for second in range(1, 60 * minutes + 1):
                points = enumerate(rng.normal(size=(KEYS, 2)))
                harness.publish(topic, (json.dumps({"k": k, "x": x, "y": y}).encode() for k, (x, y) in points))
                time.sleep(max(started + second - time.monotonic(), 0))
                if second % 60 == 0:
                    memory.append(stream.resident_mb())
                    print(f"minute {len(memory)}: {memory[-1]:.0f} MB", flush=True)
            published = 60 * minutes * KEYS
            stream.wait_for(lambda: harness.counts(harness.lines(stream.out)).total() >= published, 5)
            stream.stop()
        print(f"results count {harness.counts(harness.lines(stream.out)).total():,} of {published:,} points")
    if minutes > WARM_UP_MINUTES:
        print(f"the end is {memory[-1] / memory[WARM_UP_MINUTES - 1] - 1:+.1%} from minute {WARM_UP_MINUTES}")


if __name__ == "__main__":
    main()
