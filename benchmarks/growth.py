"""Measures how `score` and `thin` grow with their input, and prints figures for the manual. It needs Linux.

python -m benchmarks.growth embeddings VECTORS   `thin --cosine` on 400,000 and 4 million rows
python -m benchmarks.growth middle               `score` on 100,000 and a million points in eight dimensions
python -m benchmarks.growth flink                both on a city, in parts, with a worker killed; after fetch_runners.sh

VECTORS is a .npy file of a million float32 unit vectors in random order.
"""

import argparse
import contextlib
import glob
import os
import shutil
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from scipy.spatial.distance import cdist

from benchmarks import datasets
from benchmarks.rows import format_cost, time_command
from benchmarks.speed import COMMAND, MILLION, TimedProcess
from benchmarks.thinning import COSINE, describe_kept, find_close_pairs, read_is_kept
from scripts import services

CHECKED_ROWS = 2000
CITY_FILES, CITY_DEGREES = 8, 0.045  # a normal spread of 5 km
FLINK_MEMORY = (  # as in docs/scale.md
    "taskmanager.network.sort-shuffle.min-buffers: 16",
    "taskmanager.memory.network.min: 256m",
    "taskmanager.memory.network.max: 256m",
    "taskmanager.memory.task.heap.size: 4g",
    "taskmanager.memory.managed.size: 1g",
)
FLINK_OPTIONS = (
    "--runner=FlinkRunner",
    "--parallelism=2",
    "--environment_type=LOOPBACK",
    "--experiments=use_loopback_process_worker",  # so that the workers' time is not the launcher's
)


def folder_bytes(folder: Path) -> int:
    total = 0
    for parent, _, names in os.walk(folder):
        for name in names:
            with contextlib.suppress(FileNotFoundError):
                total += os.path.getsize(os.path.join(parent, name))
    return total


def time_with_disk(scratch: Path, *argv: object) -> dict:
    """Also gives the most that the command kept in its temporary folder, which is looked at each second."""
    (folder := scratch / "temporary").mkdir(exist_ok=True)
    sizes, done = [0], threading.Event()

    def watch() -> None:
        while not done.wait(1):
            sizes.append(folder_bytes(folder))

    threading.Thread(target=watch, daemon=True).start()
    run = TimedProcess([COMMAND, *map(str, argv)], whole=True, environment={"TMPDIR": str(folder)}).measure()
    done.set()
    return run | {"disk": max(sizes)}


def thin_embeddings(path: Path, scratch: Path) -> None:
    """The larger input is the vectors and three rotated copies of them, interleaved."""
    vectors, rng = np.load(path, mmap_mode="r"), datasets.rng()
    count, dimension = vectors.shape
    np.save(small := scratch / "small.npy", vectors[: 4 * count // 10])
    rotated = np.lib.format.open_memmap(large := scratch / "large.npy", "w+", np.float32, (4 * count, dimension))
    for copy in range(4):
        rotation = np.linalg.qr(rng.normal(size=(dimension, dimension)))[0] if copy else np.eye(dimension)
        rotated[copy::4] = vectors @ rotation.astype(np.float32)
    del rotated, vectors
    flags = "--cosine", COSINE, "--output", scratch / "kept.npy"
    runs = [time_with_disk(scratch, "thin", each, *flags) for each in (small, large)]
    for each, run in zip((small, large), runs, strict=True):
        print(f"{each.name}: {format_cost(run)}; on disk {run['disk'] / each.stat().st_size:.2f} times the input")
    print(f"{runs[1]['seconds'] / runs[0]['seconds']:.1f} times as long")

    time_command("thin", large, *flags, "--dropped", dropped := scratch / "dropped.parquet")
    is_kept = read_is_kept(dropped, 4 * count)
    pairs = find_close_pairs(np.load(path, mmap_mode="r"), np.arange(count // 10))
    rotated_pairs = np.concatenate([4 * pairs + copy for copy in range(4)])  # a rotation changes no cosine
    print(f"Close pairs found | deciding pairs found | rows kept: {describe_kept(is_kept, rotated_pairs)}")


def score_middle_dimensions(scratch: Path, sigma: float = 0.5) -> None:
    points, seconds = datasets.rng().normal(size=(MILLION, 8)), []
    for count in (MILLION // 10, MILLION):
        np.save(path := scratch / "middle.npy", points[:count])
        run = time_with_disk(scratch, "score", path, "--sigma", sigma, "--output", output := scratch / "scores.parquet")
        exact = [
            np.exp(-cdist([p], points[:count], "sqeuclidean") / (2 * sigma**2)).sum() for p in points[:CHECKED_ROWS]
        ]
        errors = pq.read_table(output)["density"].to_numpy()[:CHECKED_ROWS] / exact - 1
        print(f"{count:,} points: {format_cost(run)}; {np.mean(np.abs(errors) <= 0.05):.1%} within 5%", flush=True)
        seconds.append(run["seconds"])
    print(f"{seconds[1] / seconds[0]:.1f} times as long")


def descendants(pid: int) -> Iterator[int]:
    with contextlib.suppress(FileNotFoundError, ProcessLookupError):
        for task in Path(f"/proc/{pid}/task").iterdir():
            for child in map(int, (task / "children").read_text().split()):
                yield child
                yield from descendants(child)


def kill_python_workers(launcher: int) -> None:
    for pid in list(descendants(launcher)):
        with contextlib.suppress(FileNotFoundError, ProcessLookupError):
            if "SdkHarness" in Path(f"/proc/{pid}/cmdline").read_text():
                os.kill(pid, signal.SIGKILL)


def run_on_flink(argv: list[str], scratch: Path, kill_at: str | None) -> str:
    """Once a file matches `kill_at`, kills the task manager and its Python workers, and starts another.

    Describes the run, and what the launcher itself took.
    """
    environment = os.environ | {"PATH": os.pathsep.join([os.path.dirname(sys.executable), os.environ["PATH"]])}
    start, own_ticks = time.perf_counter(), 0

    def wait_for(pattern: str | None) -> None:
        nonlocal own_ticks
        while launcher.poll() is None and not (pattern and glob.glob(str(scratch / pattern))):
            own_ticks = sum(map(int, Path(f"/proc/{launcher.pid}/stat").read_text().split()[13:15]))
            time.sleep(0.02)

    with (
        services.flink_cluster(*FLINK_MEMORY, *services.FLINK_RESTARTS) as (cluster, task_manager),
        services.flink_job_server() as job_server,
    ):
        options = [f"--temp_location={scratch}/temp", "--", f"--flink_master={cluster}", f"--job_endpoint={job_server}"]
        with subprocess.Popen([COMMAND, *argv, *options, *FLINK_OPTIONS], env=environment) as launcher:
            if kill_at:
                with task_manager():
                    wait_for(kill_at)
                    if launcher.poll() is not None:
                        raise SystemExit("the job ended before the kill")
                    kill_python_workers(launcher.pid)
            with task_manager():
                wait_for(None)
    if launcher.returncode:
        raise SystemExit(f"status {launcher.returncode}")
    own_seconds = own_ticks / os.sysconf("SC_CLK_TCK")
    return f"{time.perf_counter() - start:.0f} s, with {own_seconds:.1f} s of the launcher's processor time"


def describe_difference(single: pa.Table, parts: pa.Table) -> str:
    if "density" not in single.column_names:
        return "equal" if single == parts else "DIFFERENT"
    others = [name for name in single.column_names if name not in ("density", "weight")]
    error = np.abs(parts["density"].to_numpy() / single["density"].to_numpy() - 1).max()
    return f"{describe_difference(single.select(others), parts.select(others))}, and the densities to {error:.0e}"


def city_on_flink(scratch: Path, names: list[str], sizes: list[int]) -> None:
    """A worker of `score` is killed while it sorts the answers, and one of `thin` while it writes parts."""
    commands = {"score": (["--sigma", "200m"], "temp/*/run-*"), "thin": (["--within", "200m"], "parts/.*.partial/*")}
    for rows in sizes:
        for number, fixes in enumerate(np.split(datasets.rng().normal(size=(rows, 2)) * CITY_DEGREES, CITY_FILES)):
            table = pa.table({"lat": 40.75 + fixes[:, 0], "lon": -73.98 + fixes[:, 1]})
            pq.write_table(table, scratch / f"city-{number}.parquet")
        for name in names:
            flags, kill_at = commands[name]
            argv = [name, str(scratch / "city-*.parquet"), "--geo", "lat,lon", *flags, "--output"]
            local = time_with_disk(scratch, *argv, single := scratch / "single.parquet")
            for kill in (None, kill_at) if rows > MILLION else (None,):
                shutil.rmtree(parts := scratch / "parts", ignore_errors=True)
                run = run_on_flink([*argv, str(parts / "part-*.parquet")], scratch, kill)
                outcome = describe_difference(pq.read_table(single), pq.read_table(parts))
                case = f"`{name}`, {rows:,} rows{', a worker killed' if kill else ''}"
                print(f"{case}: {run}; {outcome}. Locally {format_cost(local)}", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("table", choices=("embeddings", "middle", "flink"))
    parser.add_argument("vectors", type=Path, nargs="?", metavar="VECTORS")
    parser.add_argument("--scratch", type=Path, default=Path("build/benchmarks"))
    parser.add_argument("--commands", nargs="+", default=["score", "thin"], help="for flink")
    parser.add_argument("--rows", nargs="+", type=int, default=[5 * MILLION, MILLION // 2], help="for flink")
    args = parser.parse_args()
    if args.table == "embeddings" and args.vectors is None:
        parser.error("embeddings needs VECTORS")
    (scratch := args.scratch.resolve()).mkdir(parents=True, exist_ok=True)
    if args.table == "embeddings":
        thin_embeddings(args.vectors, scratch)
    elif args.table == "middle":
        score_middle_dimensions(scratch)
    else:
        city_on_flink(scratch, args.commands, args.rows)


if __name__ == "__main__":
    main()
