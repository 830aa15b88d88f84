"""Results and dead letters as JSON lines."""

import contextlib
import json
import os
import sys
import time
import uuid
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import apache_beam as beam
from apache_beam.io.gcp.pubsub import WriteToPubSub

from gk_beam.errors import InputError
from gk_beam.files import storage
from gk_beam.runners.description import Runner
from gk_beam.streaming.local import journal
from gk_beam.streaming.outputs import DeadLetter, WindowResult
from gk_beam.streaming.pubsub import pubsub_client
from gk_beam.streaming.sinks import places

STDOUT, STDERR = "-", "/dev/stderr"
_LINE_FILES = (".jsonl", ".ndjson", ".json")
TOPIC_DATA_BYTES = 5_000_000  # of a dead letter's data in a message: in base64 it stays below Dataflow's 7 MB
TERMINAL_DATA_BYTES = 150  # of a dead letter's data on standard error: enough to recognise it

Record = WindowResult | DeadLetter


class WriteLines(beam.PTransform):  # type: ignore[type-arg]
    """Writes `WindowResult`s or `DeadLetter`s as JSON lines, as they come.

    Args:
        destination: "-" for standard output; projects/PROJECT/topics/NAME for one message a line; a local .jsonl file
            to append to, on the DirectRunner; or a folder on any of Beam's filesystems, which gets a file a bundle.
    """

    def __init__(self, destination: str) -> None:
        super().__init__()
        self._destination = destination

    def expand(self, records: Any) -> Any:
        where, direct = self._destination, Runner.of(records.pipeline).streams_in_process
        if where.startswith("projects/"):
            if not pubsub_client.is_topic(where):
                raise InputError(f"{where} is a subscription; output goes to a topic")
            lines = records | "Format" >> beam.FlatMap(_in_parts)
            if Runner.of(records.pipeline).name == "dataflow":
                return lines | WriteToPubSub(where)
            pubsub_client.check_topic(where)
            return lines | "Publish" >> beam.ParDo(_PublishFn(where))
        places.check_path(where, records.pipeline)
        if where == STDERR:
            return records | "Print" >> beam.Map(_print_short, f"dead-letters-{_unique_name()}")
        lines = records | "Format" >> beam.Map(_line)
        if where == STDOUT:
            return lines | "Print" >> beam.ParDo(_PrintFn("standard output"))
        if not where.endswith(_LINE_FILES):
            places.make_folder(where, direct)
            return lines | "Write" >> beam.ParDo(_FolderFn(where))
        if not (direct and storage.is_local(where)):
            raise InputError(f"only the DirectRunner can append to {where}, and only locally; give a folder or a topic")
        places.make_folder(os.path.dirname(os.path.abspath(where)), direct)
        places.drop_torn_line(where)
        return lines | "Append" >> beam.ParDo(_AppendFn(where))


def _unique_name() -> str:
    return f"{time.strftime('%Y%m%dT%H%M%SZ', time.gmtime())}-{uuid.uuid4().hex}.jsonl"


def _line(record: Record) -> bytes:
    return json.dumps(record.to_dict()).encode()


def _in_parts(record: Record) -> Iterator[bytes]:
    """A dead letter too large for one message goes in several, each with the `offset` of its `data`."""
    if not isinstance(record, DeadLetter) or record.data is None or len(record.data) <= TOPIC_DATA_BYTES:
        yield _line(record)
        return
    for offset in range(0, len(record.data), TOPIC_DATA_BYTES):
        part = replace(record, data=record.data[offset:]).to_dict(TOPIC_DATA_BYTES)
        yield json.dumps({**part, "size": len(record.data), "offset": offset}).encode()


def _print_short(record: Record, name: str) -> None:
    fields = record.to_dict()
    if isinstance(record, DeadLetter) and len(record.data or b"") > TERMINAL_DATA_BYTES:
        path = journal.state_path(name)
        with contextlib.suppress(OSError):  # with nowhere to keep the rest, all of it is printed
            os.makedirs(os.path.dirname(path), exist_ok=True)
            places.append(path, json.dumps(fields).encode() + b"\n")
            fields = {**record.to_dict(TERMINAL_DATA_BYTES), "file": path}
    sys.stderr.write(json.dumps(fields) + "\n")
    sys.stderr.flush()


class _BundleFn(beam.DoFn):
    """Writes a bundle's lines together, before the runner counts the bundle as done."""

    def __init__(self, destination: str) -> None:
        self._destination = destination

    def start_bundle(self) -> None:
        self._lines: list[bytes] = []

    def process(self, line: bytes) -> None:
        self._lines.append(line)

    def finish_bundle(self) -> None:
        if self._lines:
            with places.writing(self._destination):
                self._write(self._lines)

    def _write(self, lines: list[bytes]) -> None:
        raise NotImplementedError


class _PrintFn(_BundleFn):
    def _write(self, lines: list[bytes]) -> None:
        for line in lines:  # one at a time, so that a kill or another thread does not part one
            sys.stdout.write(line.decode() + "\n")
            sys.stdout.flush()


class _AppendFn(_BundleFn):
    def _write(self, lines: list[bytes]) -> None:
        places.append(self._destination, b"\n".join(lines) + b"\n")


class _FolderFn(_BundleFn):
    def _write(self, lines: list[bytes]) -> None:
        with storage.atomic_write(f"{self._destination.rstrip('/')}/{_unique_name()}") as file:
            file.write(b"\n".join(lines) + b"\n")


class _PublishFn(_BundleFn):
    # Beam's writer makes a client for each DoFn and never closes it, and the DirectRunner makes a DoFn a bundle.
    def _write(self, lines: list[bytes]) -> None:
        from google.api_core.exceptions import GoogleAPIError

        try:
            for sent in [pubsub_client.publisher().publish(self._destination, line) for line in lines]:
                sent.result()
        except GoogleAPIError as error:
            raise InputError(f"cannot write to {self._destination}: {error}") from None
