"""What a stream's results count after kills and outages, against what was published to the Pub/Sub emulator.

    python -m benchmarks.stream_faults kills [--times 20] [--slide 3]
    python -m benchmarks.stream_faults cut|stalled [--seconds 30] [--slide 3]

Single JSON points are published throughout. `cut` refuses connections, and `stalled` leaves them without an answer.
"""

import argparse
import contextlib
import os
import random
import tempfile
import threading
import time
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from benchmarks import stream_harness as harness
from gk_beam.streaming.pubsub import pubsub_client
from scripts import services

WINDOW = 6  # seconds
LONGEST_LIFE = 40  # seconds: about half of the kills come before a run's first result, and half after
BURST, PAUSE = 20, 0.1  # 200 messages a second


class Trial:
    """A topic, with a second subscription that tells when each point was published."""

    def __init__(self, folder: Path, slide: int) -> None:
        self._folder, self._slide = folder, slide
        self._topic, self._subscription = harness.new_topic()
        self._reference_subscription = pubsub_client.create_temporary_subscription(self._topic)
        self._published = 0

    def running(self, **environment: str) -> Any:
        common = ["--subscription", self._subscription, "--sigma", 1, "--early", "1s", "--allowed-lateness", 0]
        windows = ["--window", f"{WINDOW}s", "--slide", f"{self._slide}s"]
        return harness.running(self._folder, *common, *windows, **environment)

    @contextlib.contextmanager
    def publishing(self) -> Iterator[None]:
        def publish() -> None:
            while not stop.wait(PAUSE):
                harness.publish(self._topic, (b"[%d, 0]" % (self._published + i) for i in range(BURST)))
                self._published += BURST

        stop, thread = threading.Event(), threading.Thread(target=publish)
        thread.start()
        try:
            yield
        finally:
            stop.set()
            thread.join()

    def finish(self, stream: harness.Stream) -> dict[str, int]:
        """Waits for every window's result, stops the stream, and compares."""
        expected = self._expected()
        stream.wait_for(lambda: max(expected) in harness.counts(harness.lines(stream.out)))
        stream.stop()
        results = [result for result in harness.lines(stream.out) if result["timing"] != "early"]
        counted = harness.counts(results)
        last_lines = harness.counts({result["window_start"]: result for result in results}.values())
        return {
            "points": self._published,
            "windows": len(expected),
            "missing": (expected - counted).total(),
            "counted twice": (counted - expected).total(),
            "windows whose last line is not their exact count": sum(last_lines[w] != n for w, n in expected.items()),
        }

    def _expected(self) -> Counter[float]:
        times: dict[str, float] = {}
        with pubsub_client.import_pubsub().SubscriberClient() as client:
            while len(times) < self._published:
                received = client.pull(subscription=self._reference_subscription, max_messages=1000).received_messages
                times |= {m.message.message_id: m.message.publish_time.timestamp() for m in received}
                client.acknowledge(subscription=self._reference_subscription, ack_ids=[m.ack_id for m in received])
        latest = (int(moment) // self._slide * self._slide for moment in times.values())
        return Counter(start - back for start in latest for back in range(0, WINDOW, self._slide))


def kills(trial: Trial, times: int) -> dict[str, int]:
    with trial.publishing():
        for _ in range(times):
            with trial.running():
                time.sleep(random.uniform(0, LONGEST_LIFE))
    with trial.running() as stream:
        return trial.finish(stream)


def outage(trial: Trial, kind: str, seconds: float) -> dict[str, int]:
    with (
        contextlib.closing(services.Relay(os.environ["PUBSUB_EMULATOR_HOST"])) as relay,
        trial.running(PUBSUB_EMULATOR_HOST=relay.address) as stream,
    ):
        with trial.publishing():
            stream.wait_for(lambda: harness.counts(harness.lines(stream.out)))
            with getattr(relay, kind)():
                time.sleep(seconds)
        return trial.finish(stream)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("fault", choices=["kills", "cut", "stalled"])
    parser.add_argument("--times", type=int, default=20)
    parser.add_argument("--seconds", type=float, default=30)
    parser.add_argument("--slide", type=int, default=WINDOW, choices=[1, 2, 3, WINDOW])
    args = parser.parse_args()
    with services.emulator(), tempfile.TemporaryDirectory() as folder:
        trial = Trial(Path(folder), args.slide)
        outcome = kills(trial, args.times) if args.fault == "kills" else outage(trial, args.fault, args.seconds)
    print("; ".join(f"{name}: {number:,}" for name, number in outcome.items()))


if __name__ == "__main__":
    main()
