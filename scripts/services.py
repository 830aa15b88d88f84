"""Starts and stops the Pub/Sub emulator, Prism and Flink on loopback, for tests, benchmarks and the demo."""

from __future__ import annotations

import contextlib
import os
import shutil
import socket
import subprocess
import tempfile
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from unittest import mock

HOST = "127.0.0.1"
CACHE = Path(__file__).resolve().parents[1] / ".cache" / "runners"  # filled by fetch_runners.sh
START_SECONDS = 120  # a JVM on a busy machine
_RELAY_BYTES = 1 << 16  # a socket's buffer
_EMULATOR = "platform/pubsub-emulator/bin/cloud-pubsub-emulator"
_QUICK_JVM = ["-XX:TieredStopAtLevel=1", "-XX:+UseSerialGC"]  # short jobs on few cores
# Flink's serialisers reach into these packages, which Java 17 closes.
_OPENED = ("java.lang", "java.util", "java.util.concurrent", "java.util.concurrent.atomic", "java.nio", "sun.nio.ch")
_FLINK_ADDRESSES = (
    "jobmanager.rpc.address",
    "jobmanager.bind-host",
    "taskmanager.host",
    "taskmanager.bind-host",
    "rest.address",
    "rest.bind-address",
)
# A batch job ignores Beam's --number_of_execution_retries, so the cluster sets this.
_FLINK_RESTARTS = (
    "restart-strategy.type: fixed-delay",
    "restart-strategy.fixed-delay.attempts: 5",
    "restart-strategy.fixed-delay.delay: 2 s",
)
# What Flink's own start-up scripts work out, and Maven's jars come without.
_FLINK_SIZES = (
    "taskmanager.numberOfTaskSlots: 2",
    "taskmanager.cpu.cores: 2",
    "taskmanager.memory.task.heap.size: 1g",
    "taskmanager.memory.task.off-heap.size: 128m",
    "taskmanager.memory.managed.size: 64m",
    "taskmanager.memory.network.min: 64m",
    "taskmanager.memory.network.max: 64m",
    "taskmanager.memory.framework.heap.size: 128m",
    "taskmanager.memory.framework.off-heap.size: 128m",
    "taskmanager.memory.jvm-metaspace.size: 256m",
    "taskmanager.memory.jvm-overhead.min: 192m",
    "taskmanager.memory.jvm-overhead.max: 192m",
)


def free_port() -> int:
    with socket.socket() as probe:
        probe.bind((HOST, 0))
        return int(probe.getsockname()[1])


@contextlib.contextmanager
def serve(command: Sequence[object], port: int) -> Iterator[str]:
    """Runs a server for the length of the block, and gives its address."""
    with tempfile.TemporaryFile("w+") as log:
        # In a session of its own, so that Ctrl-C reaches the client first and the server outlives it.
        server = subprocess.Popen(
            list(map(str, command)),
            stdin=subprocess.DEVNULL,
            stdout=log,
            stderr=log,
            env={**os.environ, "NO_GCE_CHECK": "true"},
            start_new_session=True,
        )
        try:
            deadline = time.monotonic() + START_SECONDS
            while not _listens(port):
                if server.poll() is not None or time.monotonic() > deadline:
                    log.seek(0)
                    raise RuntimeError(f"{command[0]} did not start:\n{log.read()}")
                time.sleep(0.1)
            yield f"{HOST}:{port}"
        finally:
            server.kill()
            server.wait()


def _listens(port: int) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex((HOST, port)) == 0


def _find_emulator() -> Path:
    gcloud = shutil.which("gcloud")
    roots = [Path(gcloud).resolve().parents[1]] if gcloud else []
    for root in (*roots, Path("/usr/lib/google-cloud-sdk"), Path("/usr/lib64/google-cloud-sdk")):
        if (root / _EMULATOR).exists():
            return root / _EMULATOR
    raise RuntimeError(
        "Google's Pub/Sub emulator is not installed: use `gcloud components install pubsub-emulator`, "
        "or the package google-cloud-cli-pubsub-emulator"
    )


@contextlib.contextmanager
def emulator() -> Iterator[str]:
    """Also points Google's clients at it, in this process and its children."""
    port = free_port()
    with (
        serve([_find_emulator(), f"--host={HOST}", f"--port={port}"], port) as address,
        mock.patch.dict(os.environ, PUBSUB_EMULATOR_HOST=address, NO_GCE_CHECK="true"),
    ):
        yield address


class Relay:
    """A port that leads to a server, until the way is `cut` (connections fail) or `stalled` (they get no answer)."""

    def __init__(self, address: str) -> None:
        self._server = (HOST, int(address.rpartition(":")[2]))
        self._listener = socket.create_server((HOST, 0))
        self.address = f"{HOST}:{self._listener.getsockname()[1]}"
        self._sockets: list[socket.socket] = []
        self._refusing = False
        self._flowing = threading.Event()
        self._flowing.set()
        threading.Thread(target=self._accept, daemon=True).start()

    @contextlib.contextmanager
    def cut(self) -> Iterator[None]:
        self._refusing = True
        while self._sockets:
            _hang_up(self._sockets.pop())
        yield
        self._refusing = False

    @contextlib.contextmanager
    def stalled(self) -> Iterator[None]:
        self._flowing.clear()
        yield
        self._flowing.set()

    def close(self) -> None:
        for each in (self._listener, *self._sockets):
            _hang_up(each)

    def _accept(self) -> None:
        with contextlib.suppress(OSError):
            while True:
                near, _ = self._listener.accept()
                if self._refusing:
                    near.close()
                    continue
                far = socket.create_connection(self._server)
                self._sockets += near, far
                for ends in ((near, far), (far, near)):
                    threading.Thread(target=self._pass_on, args=ends, daemon=True).start()

    def _pass_on(self, source: socket.socket, target: socket.socket) -> None:
        with contextlib.suppress(OSError):
            while data := source.recv(_RELAY_BYTES):
                self._flowing.wait()
                target.sendall(data)
        _hang_up(target)


def _hang_up(connection: socket.socket) -> None:
    with connection, contextlib.suppress(OSError):
        connection.shutdown(socket.SHUT_RDWR)


def _fetched(name: str) -> Path:
    if not (CACHE / name).exists():
        raise RuntimeError(f"{CACHE / name} is missing; run scripts/fetch_runners.sh")
    return CACHE / name


@contextlib.contextmanager
def prism() -> Iterator[list[str]]:
    """Gives the options that send a pipeline there."""
    port = free_port()
    with serve([_fetched("prism"), f"-job_port={port}", "-serve_http=false"], port) as address:
        yield ["--runner=PrismRunner", f"--job_endpoint={address}", "--environment_type=LOOPBACK"]


def _flink_java(folder: str, *settings: str) -> list[object]:
    """Writes a configuration that keeps Flink on loopback, and gives the start of a command that has Flink's jars."""
    Path(folder).mkdir(exist_ok=True)
    Path(folder, "flink-conf.yaml").write_text("\n".join([*(f"{a}: {HOST}" for a in _FLINK_ADDRESSES), *settings, ""]))
    opened = (f"--add-opens=java.base/{package}=ALL-UNNAMED" for package in _OPENED)
    return ["java", *_QUICK_JVM, *opened, f"-Djava.io.tmpdir={folder}", "-cp", _fetched("flink") / "*"]


@contextlib.contextmanager
def flink_job_server() -> Iterator[str]:
    """Stands in for the one that Beam would download. A job that names no --flink_master runs inside it."""
    port = free_port()
    with tempfile.TemporaryDirectory() as folder:
        command = [
            *_flink_java(folder, "rest.bind-port: 0", *_FLINK_RESTARTS),
            Path(__file__).with_name("FlinkJobServer.java"),
            *("--job-host", HOST, "--job-port", port, "--artifact-port", 0, "--expansion-port", 0),
            *("--artifacts-dir", Path(folder, "artifacts"), "--flink-master", "[local]", "--flink-conf-dir", folder),
        ]
        with serve(command, port) as address:
            yield address


@contextlib.contextmanager
def flink() -> Iterator[list[str]]:
    """Gives the options that send a pipeline to a Flink cluster inside the job server, with parallelism 2."""
    with flink_job_server() as address:
        yield ["--runner=FlinkRunner", f"--job_endpoint={address}", "--environment_type=LOOPBACK", "--parallelism=2"]


@contextlib.contextmanager
def flink_cluster() -> Iterator[tuple[str, Callable[[], contextlib.AbstractContextManager[str]]]]:
    """A job manager with Flink's defaults. Gives its address, and a way to run a task manager for a block."""
    rest, rpc = free_port(), free_port()
    with tempfile.TemporaryDirectory() as folder:
        settings = [f"rest.port: {rest}", f"jobmanager.rpc.port: {rpc}", *_FLINK_SIZES]

        def task_manager() -> contextlib.AbstractContextManager[str]:
            own = f"{folder}/{(port := free_port())}"
            java = _flink_java(own, *settings, f"taskmanager.rpc.port: {port}")
            return serve([*java, "org.apache.flink.runtime.taskexecutor.TaskManagerRunner", "--configDir", own], port)

        entry = "org.apache.flink.runtime.entrypoint.StandaloneSessionClusterEntrypoint"
        with serve([*_flink_java(folder, *settings), entry, "--configDir", folder], rest) as address:
            yield address, task_manager
