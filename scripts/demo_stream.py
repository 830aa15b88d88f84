"""Publishes points to a local Pub/Sub emulator, and prints the windows that `gk-beam stream` makes of them."""

import json
import signal
import subprocess
import sys
import tempfile
import threading
from pathlib import Path

import numpy as np

from gk_beam.streaming.pubsub import pubsub_client
from scripts import services

GK_BEAM = [sys.executable, "-m", "gk_beam.cli.main"]
TOPIC = "projects/demo-project/topics/points"
POINTS, RATE = 60_000, 7_500  # eight seconds' worth


def main() -> int:
    # A crowd that spreads out as time goes on, so that each window is more diverse than the last.
    points = np.random.default_rng(0).normal(size=(POINTS, 2)) * np.linspace(10, 200, POINTS)[:, None]
    with tempfile.TemporaryDirectory() as folder, services.emulator():
        np.save(file := Path(folder, "points.npy"), points)
        stream = [
            "stream",
            "--subscription",
            pubsub_client.create_temporary_subscription(TOPIC),
            "--sigma",
            "25",
            "--window",
            "2s",
        ]
        publish = ["publish", str(file), "--topic", TOPIC, "--rate", str(RATE)]
        pubsub_client.publisher().publish(TOPIC, b"not a point").result()
        print(f"$ gk-beam {' '.join(stream)} &\n$ gk-beam {' '.join(publish)}", flush=True)
        with (
            subprocess.Popen([*GK_BEAM, *stream], stdout=subprocess.PIPE, start_new_session=True) as reader,
            subprocess.Popen([*GK_BEAM, *publish]) as writer,
        ):
            try:
                threading.Thread(target=lambda: writer.wait() and reader.terminate(), daemon=True).start()
                show(reader)
            finally:
                reader.send_signal(signal.SIGINT)
        return int(bool(reader.returncode or writer.returncode))


def show(reader: subprocess.Popen[bytes]) -> None:
    """Prints results until they cover every point."""
    assert reader.stdout is not None
    counted = {}
    for line in reader.stdout:
        result = json.loads(line)
        counted[result["window_start"]] = result["n"]
        summary = f"{result['n']:>6,} points  diversity index {result['diversity_index']['value']:6.1f}"
        print(f"{result['window_start']}  {result['timing']:<7}  {summary}", flush=True)
        if sum(counted.values()) >= POINTS:
            return


if __name__ == "__main__":
    sys.exit(main())
