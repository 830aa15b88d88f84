"""Where a stream's JSON lines and sketches go."""

import hashlib
import json
import os
import re
import sys
import time
import uuid
from typing import Any

import apache_beam as beam
from apache_beam.io.gcp.pubsub import WriteToPubSub

from gk_beam.errors import InputError
from gk_beam.files import storage
from gk_beam.files.output.sketch_files import write_sketches
from gk_beam.streaming.outputs import DeadLetter, WindowResult
from gk_beam.streaming.pubsub import pubsub_client, read_messages
from gk_beam.tables.labels import Label, format_time

STDOUT, STDERR = "-", "/dev/stderr"
_LINE_FILES = (".jsonl", ".ndjson", ".json")
TOPIC_DATA_BYTES = 5_000_000  # of a dead letter's data: in base64 it stays below Dataflow's 7 MB a message
TERMINAL_DATA_BYTES = 150  # of a dead letter's data on standard error: enough to recognise it
_KEY_LETTERS = 40  # of a key in a file's name, which a hash makes unique
_KEY_HASH_BYTES = 8  # two keys of one window that start alike collide once in 2^64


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
        where, local = self._destination, read_messages.is_local(records.pipeline)
        if where.startswith("projects/"):
            if not pubsub_client.is_topic(where):
                raise InputError(f"{where} is a subscription; output goes to a topic")
            if not read_messages.is_dataflow(records.pipeline):
                pubsub_client.check_topic(where)
            lines = records | "Format" >> beam.Map(_line, TOPIC_DATA_BYTES)
            if read_messages.is_dataflow(records.pipeline):
                return lines | WriteToPubSub(where)
            return lines | "Publish" >> beam.ParDo(_PublishFn(where))
        _check_path(where, records.pipeline)
        if where in (STDOUT, STDERR):
            return records | "Print" >> beam.Map(_print, where)
        lines = records | "Format" >> beam.Map(_line, None)
        if not where.endswith(_LINE_FILES):
            _make_folder(where, local)
            return lines | "Write" >> beam.ParDo(_FolderFn(where))
        if not (local and storage.is_local(where)):
            raise InputError(f"only the DirectRunner can append to {where}, and only locally; give a folder or a topic")
        _make_folder(os.path.dirname(os.path.abspath(where)), local)
        open(where, "ab").close()  # fail now, and not after messages have been acknowledged
        return lines | "Append" >> beam.Map(_append, where)


class SaveSketches(beam.PTransform):  # type: ignore[type-arg]
    """Keeps each key and window's latest sketch in a file of its own, for `gk-beam merge`."""

    def __init__(self, folder: str) -> None:
        super().__init__()
        self._folder = folder

    def expand(self, results: Any) -> Any:
        _check_path(self._folder, results.pipeline)
        _make_folder(self._folder, read_messages.is_local(results.pipeline))
        # A restarted job sees the rest of a window, and must not overwrite the part that the last one saved.
        return results | "Save" >> beam.Map(_save, self._folder, uuid.uuid4().hex[:8])


def _check_path(path: str, pipeline: beam.Pipeline) -> None:
    if read_messages.is_dataflow(pipeline) and storage.is_local(path):
        raise InputError(f"on Dataflow, {path!r} would stay on a worker; write to a topic or to a gs:// folder")


def _make_folder(folder: str, local_runner: bool) -> None:
    if local_runner and storage.is_local(folder):
        os.makedirs(folder, exist_ok=True)
        if not os.access(folder, os.W_OK):
            raise InputError(f"cannot write to {folder}")


def _line(record: WindowResult | DeadLetter, max_data_bytes: int | None) -> bytes:
    return json.dumps(record.to_dict(max_data_bytes) if isinstance(record, DeadLetter) else record.to_dict()).encode()


def _print(record: WindowResult | DeadLetter, where: str) -> None:
    stream = sys.stdout if where == STDOUT else sys.stderr
    stream.write(_line(record, None if where == STDOUT else TERMINAL_DATA_BYTES).decode() + "\n")
    stream.flush()


def _append(line: bytes, path: str) -> None:
    with open(path, "ab") as file:
        file.write(line + b"\n")


class _BundleFn(beam.DoFn):
    """Writes a bundle's lines together, before the runner counts the bundle as done."""

    def __init__(self, destination: str) -> None:
        self._destination = destination

    def start_bundle(self) -> None:
        self._lines: list[bytes] = []

    def process(self, line: bytes) -> None:
        self._lines.append(line)


class _FolderFn(_BundleFn):
    def finish_bundle(self) -> None:
        if self._lines:
            name = f"{time.strftime('%Y%m%dT%H%M%SZ', time.gmtime())}-{uuid.uuid4().hex}.jsonl"
            with storage.atomic_write(f"{self._destination.rstrip('/')}/{name}") as file:
                file.write(b"\n".join(self._lines) + b"\n")


class _PublishFn(_BundleFn):
    # Beam's writer makes a client for each DoFn and never closes it, and the DirectRunner makes a DoFn a bundle.
    def finish_bundle(self) -> None:
        for sent in [pubsub_client.publisher().publish(self._destination, line) for line in self._lines]:
            sent.result()


def _save(result: WindowResult, folder: str, run: str) -> None:
    label = result._label
    write_sketches(f"{folder.rstrip('/')}/{_file_name(label)}-{run}.gks", [(label, result.sketch)])


def _file_name(label: Label) -> str:
    assert label.window is not None
    start = re.sub("[-:]", "", format_time(label.window[0]))
    if not label.keyed:
        return start
    digest = hashlib.blake2b(json.dumps({"key": label.key}).encode(), digest_size=_KEY_HASH_BYTES).hexdigest()
    return f"{start}-{re.sub('[^A-Za-z0-9]+', '_', label.key or '')[:_KEY_LETTERS]}-{digest}"
