"""Writes results and dead letters as JSON lines."""

import contextlib
import json
import os
import sys
import time
import uuid
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import apache_beam as beam
from apache_beam.io.gcp.pubsub import WriteToPubSub

from gk_beam.errors import InputError
from gk_beam.files import storage
from gk_beam.runners.description import Runner
from gk_beam.streaming.direct import journal
from gk_beam.streaming.outputs import DeadLetter, WindowResult
from gk_beam.streaming.pubsub import pubsub_client
from gk_beam.streaming.sinks import destinations

STDOUT, STDERR = "-", "/dev/stderr"
FILE_SUFFIXES = (".jsonl", ".ndjson", ".json")  # any other path is a folder
TOPIC_DATA_BYTES = 5_000_000  # of a dead letter's data in a message: in base64 it stays below Dataflow's 7 MB
TERMINAL_DATA_BYTES = 150  # of a dead letter's data on standard error: enough to recognise it


class WriteLines(beam.PTransform[Any, Any]):
    """Writes `WindowResult`s or `DeadLetter`s as JSON lines, as they come.

    Args:
        destination: "-" for standard output; projects/PROJECT/topics/NAME for one message a line; a local .jsonl file
            to append to, on the DirectRunner; or a folder on any of Beam's filesystems, which gets a file a bundle.
    """

    def __init__(self, destination: str) -> None:
        super().__init__()
        self._destination = destination

    def expand(self, records: beam.pvalue.PCollection[Any]) -> Any:
        """Applies the destination's writer. An updated job is matched by its steps' labels, so they must not change."""
        destination, runner = self._destination, Runner.of(records.pipeline)
        if destination.startswith("projects/"):
            if not pubsub_client.is_topic(destination):
                raise InputError(f"{destination} is a subscription; output goes to a topic")
            lines = records | "Format" >> beam.FlatMap(_format_for_topic)
            if runner.name == "dataflow":
                return lines | WriteToPubSub(destination)
            pubsub_client.check_topic(destination)
            return lines | "Publish" >> beam.ParDo(_WriteBundleFn(_publish, destination))
        destinations.check_path(destination, records.pipeline)
        if destination == STDERR:
            return records | "Print" >> beam.Map(_print_shortened, f"dead-letters-{_unique_file_name()}")
        lines = records | "Format" >> beam.Map(_format_line)
        if destination == STDOUT:
            return lines | "Print" >> beam.ParDo(_WriteBundleFn(_print, "standard output"))
        if not destination.endswith(FILE_SUFFIXES):
            destinations.make_folder(destination, records.pipeline)
            return lines | "Write" >> beam.ParDo(_WriteBundleFn(_write_new_file, destination))
        if not (runner.streams_in_process and storage.is_local(destination)):
            advice = "give a folder or a topic"
            raise InputError(f"only the DirectRunner can append to {destination}, and only locally; {advice}")
        destinations.make_folder(os.path.dirname(os.path.abspath(destination)), records.pipeline)
        destinations.repair_last_line(destination)
        return lines | "Append" >> beam.ParDo(_WriteBundleFn(destinations.append_lines, destination))


def _unique_file_name() -> str:
    return f"{time.strftime('%Y%m%dT%H%M%SZ', time.gmtime())}-{uuid.uuid4().hex}.jsonl"


def _format_line(record: WindowResult | DeadLetter) -> bytes:
    return json.dumps(record.to_dict()).encode()


def _format_for_topic(record: WindowResult | DeadLetter) -> Iterator[bytes]:
    """Yields a record's line. A dead letter too large for one message gives several, each with its data's `offset`."""
    if not isinstance(record, DeadLetter) or record.data is None or len(record.data) <= TOPIC_DATA_BYTES:
        yield _format_line(record)
        return
    for offset in range(0, len(record.data), TOPIC_DATA_BYTES):
        part = replace(record, data=record.data[offset:]).to_dict(TOPIC_DATA_BYTES)
        yield json.dumps({**part, "size": len(record.data), "offset": offset}).encode()


def _print_shortened(record: WindowResult | DeadLetter, file_name: str) -> None:
    """Prints a record to standard error. A long dead letter is cut short there, and appended whole to a file."""
    fields = record.to_dict()
    if isinstance(record, DeadLetter) and len(record.data or b"") > TERMINAL_DATA_BYTES:
        path = journal.state_path(file_name)
        with contextlib.suppress(OSError):  # with nowhere to keep the rest, all of it is printed
            os.makedirs(os.path.dirname(path), exist_ok=True)
            destinations.append_lines(path, [json.dumps(fields).encode()])
            fields = {**record.to_dict(TERMINAL_DATA_BYTES), "file": path}
    print(json.dumps(fields) + "\n", end="", file=sys.stderr, flush=True)


class _WriteBundleFn(beam.DoFn):
    """Calls `write(destination, lines)` with each bundle's lines, before the runner counts the bundle as done."""

    def __init__(self, write: Callable[[str, list[bytes]], None], destination: str) -> None:
        self._write = write
        self._destination = destination

    def start_bundle(self) -> None:
        self._lines: list[bytes] = []

    def process(self, line: bytes) -> None:
        self._lines.append(line)

    def finish_bundle(self) -> None:
        if self._lines:
            with destinations.explain_write_errors(self._destination):
                self._write(self._destination, self._lines)


def _print(_: str, lines: list[bytes]) -> None:
    """Prints each line with its line break in one write, so that neither a kill nor another thread splits one."""
    for line in lines:
        print(line.decode() + "\n", end="", flush=True)


def _write_new_file(folder: str, lines: list[bytes]) -> None:
    with storage.atomic_write(f"{folder.rstrip('/')}/{_unique_file_name()}") as file:
        file.write(b"\n".join(lines) + b"\n")


def _publish(topic: str, lines: list[bytes]) -> None:
    """Publishes the lines, and waits until Pub/Sub has them.

    Beam's own writer makes a client for each DoFn and never closes it, and the DirectRunner makes a DoFn a bundle.
    """
    try:
        for future in [pubsub_client.publisher().publish(topic, line) for line in lines]:
            future.result()
    except pubsub_client.api_errors().GoogleAPIError as error:
        raise InputError(f"cannot write to {topic}: {error}") from None
