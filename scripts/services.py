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
_QUICK_START_JVM_FLAGS = ["-XX:TieredStopAtLevel=1", "-XX:+UseSerialGC"]  # short jobs on few cores
# Flink's serialisers reach into these packages, which Java 17 closes.
_OPENED_PACKAGES = (
    "java.lang",
    "java.util",
    "java.util.concurrent",
    "java.util.concurrent.atomic",
    "java.nio",
    "sun.nio.ch",
)
_FLINK_ADDRESSES = (
    "jobmanager.rpc.address",
    "jobmanager.bind-host",
    "taskmanager.host",
    "taskmanager.bind-host",
    "rest.address",
    "rest.bind-address",
)
# A batch job ignores Beam's --number_of_execution_retries, so the cluster sets this.
FLINK_RESTARTS = (
    "restart-strategy.type: fixed-delay",
    "restart-strategy.fixed-delay.attempts: 5",
    "restart-strategy.fixed-delay.delay: 2 s",
)
# Flink's start-up scripts would compute these, but its jars from Maven come without the scripts.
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
    """Returns a loopback port that nothing is using."""
    with socket.socket() as probe:
        probe.bind((HOST, 0))
        return int(probe.getsockname()[1])


@contextlib.contextmanager
def serve(command: Sequence[object], port: int) -> Iterator[str]:
    """Runs a server for the length of the block, and yields its address once it listens on `port`."""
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
            while not _is_listening(port):
                if server.poll() is not None or time.monotonic() > deadline:
                    log.seek(0)
                    raise RuntimeError(f"{command[0]} did not start:\n{log.read()}")
                time.sleep(0.1)
            yield f"{HOST}:{port}"
        finally:
            server.kill()
            server.wait()


def _is_listening(port: int) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex((HOST, port)) == 0


def _find_emulator() -> Path:
    """Returns the emulator's program, from the Cloud SDK on the PATH or from a system package."""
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
    """Runs the Pub/Sub emulator, points Google's clients here and in child processes at it, and yields its address."""
    port = free_port()
    with (
        serve([_find_emulator(), f"--host={HOST}", f"--port={port}"], port) as address,
        mock.patch.dict(os.environ, PUBSUB_EMULATOR_HOST=address, NO_GCE_CHECK="true"),
    ):
        yield address


class Relay:
    """A TCP proxy for a local server. Its connections fail while it is `cut`, and get no answer while `stalled`."""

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
        """Closes every connection, and refuses new ones for the length of the block."""
        self._refusing = True
        while self._sockets:
            _hang_up(self._sockets.pop())
        yield
        self._refusing = False

    @contextlib.contextmanager
    def stalled(self) -> Iterator[None]:
        """Holds back all traffic for the length of the block."""
        self._flowing.clear()
        yield
        self._flowing.set()

    def close(self) -> None:
        for connection in (self._listener, *self._sockets):
            _hang_up(connection)

    def _accept(self) -> None:
        with contextlib.suppress(OSError):
            while True:
                client, _ = self._listener.accept()
                if self._refusing:
                    client.close()
                    continue
                server = socket.create_connection(self._server)
                self._sockets += client, server
                for ends in ((client, server), (server, client)):
                    threading.Thread(target=self._forward, args=ends, daemon=True).start()

    def _forward(self, source: socket.socket, target: socket.socket) -> None:
        """Copies one direction of a connection until it closes."""
        with contextlib.suppress(OSError):
            while data := source.recv(_RELAY_BYTES):
                self._flowing.wait()
                target.sendall(data)
        _hang_up(target)


def _hang_up(connection: socket.socket) -> None:
    with connection, contextlib.suppress(OSError):
        connection.shutdown(socket.SHUT_RDWR)


def _fetched_path(name: str) -> Path:
    """Returns the path of something that fetch_runners.sh provides, or says how to get it."""
    if not (CACHE / name).exists():
        raise RuntimeError(f"{CACHE / name} is missing; run scripts/fetch_runners.sh")
    return CACHE / name


@contextlib.contextmanager
def prism() -> Iterator[list[str]]:
    """Runs Prism, and yields the options that send a pipeline to it."""
    port = free_port()
    with serve([_fetched_path("prism"), f"-job_port={port}", "-serve_http=false"], port) as address:
        yield ["--runner=PrismRunner", f"--job_endpoint={address}", "--environment_type=LOOPBACK"]


def _flink_command(folder: str, *settings: str) -> list[object]:
    """Writes a configuration that keeps Flink on loopback, and returns a `java` command with Flink's jars."""
    Path(folder).mkdir(exist_ok=True)
    addresses = [f"{name}: {HOST}" for name in _FLINK_ADDRESSES]
    Path(folder, "flink-conf.yaml").write_text("\n".join([*addresses, *settings, ""]))
    opened = (f"--add-opens=java.base/{package}=ALL-UNNAMED" for package in _OPENED_PACKAGES)
    return ["java", *_QUICK_START_JVM_FLAGS, *opened, f"-Djava.io.tmpdir={folder}", "-cp", _fetched_path("flink") / "*"]


@contextlib.contextmanager
def flink_job_server() -> Iterator[str]:
    """Runs a job server in place of Beam's download, and yields its address. Jobs with no --flink_master run in it."""
    port = free_port()
    with tempfile.TemporaryDirectory() as folder:
        command = [
            *_flink_command(folder, "rest.bind-port: 0", *FLINK_RESTARTS),
            Path(__file__).with_name("FlinkJobServer.java"),
            *("--job-host", HOST, "--job-port", port, "--artifact-port", 0, "--expansion-port", 0),
            *("--artifacts-dir", Path(folder, "artifacts"), "--flink-master", "[local]", "--flink-conf-dir", folder),
        ]
        with serve(command, port) as address:
            yield address


@contextlib.contextmanager
def flink() -> Iterator[list[str]]:
    """Runs Flink inside a job server, and yields the options that send a pipeline to it, with parallelism 2."""
    with flink_job_server() as address:
        yield ["--runner=FlinkRunner", f"--job_endpoint={address}", "--environment_type=LOOPBACK", "--parallelism=2"]


@contextlib.contextmanager
def flink_cluster(*overrides: str) -> Iterator[tuple[str, Callable[[], contextlib.AbstractContextManager[str]]]]:
    """Runs a job manager with Flink's defaults. Yields its address, and a context manager that runs a task manager.

    `overrides` are further lines of Flink's configuration.
    """
    rest_port, rpc_port = free_port(), free_port()
    with tempfile.TemporaryDirectory() as folder:
        settings = [f"rest.port: {rest_port}", f"jobmanager.rpc.port: {rpc_port}", *_FLINK_SIZES, *overrides]

        def task_manager() -> contextlib.AbstractContextManager[str]:
            port = free_port()
            config = f"{folder}/{port}"
            java = _flink_command(config, *settings, f"taskmanager.rpc.port: {port}")
            main_class = "org.apache.flink.runtime.taskexecutor.TaskManagerRunner"
            return serve([*java, main_class, "--configDir", config], port)

        main_class = "org.apache.flink.runtime.entrypoint.StandaloneSessionClusterEntrypoint"
        with serve([*_flink_command(folder, *settings), main_class, "--configDir", folder], rest_port) as address:
            yield address, task_manager
