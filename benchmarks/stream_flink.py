"""Whether the Flink command of docs/scale.md keeps its state when a task manager is killed.

    python -m benchmarks.stream_flink [--megabytes 50] [BEAM_OPTION...]

It runs a job manager and a task manager as processes of their own, with no checkpoint setting of the cluster's. Points
are published until a checkpoint is that large, and on through the kill. Run scripts/fetch_runners.sh first.
"""

import argparse
import http.client
import io
import json
import re
import shlex
import tempfile
import time
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks import stream_harness as harness
from scripts import services

BATCH = 5000  # points a message
PAUSE = 0.2  # seconds between messages
CITIES = 20
AFTER_THE_KILL = 50  # messages


def manual_flags(subscription: str, cluster: str, checkpoints: Path) -> list[str]:
    """Returns the flags of the manual's Flink command, with these values in place of its examples."""
    blocks = re.findall(r"```sh\n(.*?)```", (Path(__file__).parents[1] / "docs/scale.md").read_text(), re.DOTALL)
    (text,) = (block for block in blocks if "FlinkRunner" in block)
    text = re.sub(r"projects/\S+", subscription, text).replace("localhost:8081", cluster)
    return shlex.split(re.sub(r"file://\S+", checkpoints.as_uri(), text).replace("\\\n", ""))[2:]


def checkpoints_of(cluster: str) -> dict[str, Any]:
    """Returns the latest `completed` and `restored` checkpoints of the cluster's job, as far as there are any."""

    def get(path: str) -> Any:
        connection = http.client.HTTPConnection(cluster)
        connection.request("GET", path)
        return json.load(connection.getresponse())

    jobs = get("/jobs")["jobs"]
    latest = get(f"/jobs/{jobs[0]['id']}/checkpoints").get("latest", {}) if jobs else {}
    return {kind: checkpoint for kind, checkpoint in latest.items() if checkpoint}


def count_points(folder: Path) -> Counter[str]:
    """Returns the points by key. A restored job may repeat a pane, so each window's largest count is its latest."""
    lines = sorted(harness.lines(folder), key=lambda line: line["n"])
    counted: Counter[str] = Counter()
    for (key, _), n in {(line["key"], line["window_start"]): line["n"] for line in lines}.items():
        counted[key] += round(n)
    return counted


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--megabytes", type=float, default=50)
    args, beam_args = parser.parse_known_args()
    rng, sent = np.random.default_rng(0), Counter[str]()

    def publish() -> None:
        np.save(file := io.BytesIO(), rng.uniform(-60, 60, (BATCH, 2)))
        harness.publish(topic, [file.getvalue()], city=(city := str(rng.integers(CITIES))))
        sent[city] += BATCH
        time.sleep(PAUSE)

    def is_large() -> bool:
        if not (latest := checkpoints_of(cluster).get("completed")):
            return False
        publish()
        return latest["state_size"] >= args.megabytes * 1e6

    with (
        services.emulator(),
        services.flink_cluster() as (cluster, task_manager),
        services.flink_job_server() as job_server,
        tempfile.TemporaryDirectory() as name,
    ):
        folder, (topic, subscription) = Path(name), harness.new_topic()
        flags = [*manual_flags(subscription, cluster, folder / "checkpoints"), f"--job_endpoint={job_server}"]
        with harness.running(folder, *flags, *beam_args) as stream:
            with task_manager():
                stream.wait_for(lambda: checkpoints_of(cluster))
                stream.wait_for(is_large, 0)
                saved = checkpoints_of(cluster)["completed"]
            killed = time.monotonic()
            print(f"killed after checkpoint {saved['id']}, of {saved['state_size'] / 1e6:.0f} MB", flush=True)
            with task_manager():
                for _ in range(AFTER_THE_KILL):
                    publish()
                stream.wait_for(lambda: checkpoints_of(cluster)["completed"]["id"] > saved["id"] + 1)
                restored = checkpoints_of(cluster)["restored"]["id"]
                print(f"restored checkpoint {restored}; more within {time.monotonic() - killed:.0f} s", flush=True)
                stream.wait_for(lambda: not sent - count_points(folder / "results"), 1)
                # Anything that came twice has come by the time that a later window ends.
                publish()
                stream.wait_for(lambda: not sent - count_points(folder / "results"), 1)
                counted = count_points(folder / "results")
    print(
        f"points: {sent.total():,}; missing: {(sent - counted).total():,}; counted twice: {(counted - sent).total():,}"
    )


if __name__ == "__main__":
    main()
