"""What the stream benchmarks share: a stream as a process, and its lines as counts. They read /proc, so need Linux."""

import contextlib
import json
import os
import re
import signal
import subprocess
import sys
import time
import uuid
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from datetime import datetime
from pathlib import Path

from gk_beam.streaming.pubsub import pubsub_client

GK_BEAM = (sys.executable, "-m", "gk_beam.cli.main")
PATIENCE = 180  # seconds; only a failure waits this long


def new_topic() -> tuple[str, str]:
    topic = f"projects/benchmark/topics/t{uuid.uuid4().hex}"
    return topic, pubsub_client.create_temporary_subscription(topic)


def publish(topic: str, messages: Iterable[bytes], **attributes: str) -> None:
    for sent in [pubsub_client.publisher().publish(topic, data, **attributes) for data in messages]:
        sent.result()


class Stream:
    """A running `gk-beam stream`. Each run in one folder adds to the same files of output and errors."""

    def __init__(self, process: subprocess.Popen, folder: Path) -> None:
        self.process, self.out, self.err = process, folder / "out.jsonl", folder / "err.txt"

    def wait_for(self, condition: Callable[[], object], step: float = 0.2) -> None:
        deadline = time.monotonic() + PATIENCE
        while not condition():
            if self.process.poll() is not None or time.monotonic() > deadline:
                raise RuntimeError(f"the stream has ended or is stuck:\n{self.err.read_text()[-3000:]}")
            time.sleep(step)

    def stop(self) -> None:
        self.process.send_signal(signal.SIGINT)
        if self.process.wait(PATIENCE):
            raise RuntimeError(f"the stream failed:\n{self.err.read_text()[-3000:]}")

    def resident_mb(self) -> float:
        return int(re.findall(r"VmRSS:\s*(\d+)", Path(f"/proc/{self.process.pid}/status").read_text())[0]) / 1024


@contextlib.contextmanager
def running(folder: Path, *args: object, **environment: str) -> Iterator[Stream]:
    """Runs `gk-beam stream` with these arguments. Leaving the block kills it, and any workers that it started."""
    with open(folder / "out.jsonl", "a") as out, open(folder / "err.txt", "a") as err:
        process = subprocess.Popen(
            [*GK_BEAM, "stream", *map(str, args)],
            stdout=out,
            stderr=err,
            cwd=folder,
            env={
                **os.environ,
                "PYTHONPATH": str(Path(__file__).parents[1]),
                "XDG_STATE_HOME": str(folder),
                **environment,
            },
            start_new_session=True,
        )
    try:
        yield Stream(process, folder)
    finally:
        with contextlib.suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        process.wait()


def lines(path: Path) -> list[dict]:
    """Returns the complete JSON lines of a file, or of those in a folder."""
    files = sorted(path.glob("*.jsonl")) if path.is_dir() else [path]
    return [json.loads(line) for file in files if file.exists() for line in file.read_text().split("\n")[:-1]]


def counts(results: Iterable[dict]) -> Counter[float]:
    """Returns the points by window start: as the manual says, the sum of each run's last line that is not early."""
    last = {
        (result["window_start"], result.get("key"), result["run"]): result["n"]
        for result in results
        if result["timing"] != "early"
    }
    by_start: Counter[float] = Counter()
    for (start, _, _), n in last.items():
        by_start[datetime.fromisoformat(start.replace("Z", "+00:00")).timestamp()] += round(n)
    return by_start
