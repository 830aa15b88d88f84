"""Checks a sink's destination, and appends to a local file so that a crash leaves only whole lines."""

import contextlib
import json
import mmap
import os
from collections.abc import Iterator

import apache_beam as beam

from gk_beam.errors import InputError
from gk_beam.files import storage
from gk_beam.runners.description import Runner


def check_path(path: str, pipeline: beam.Pipeline) -> None:
    """Refuses a local path where the workers are in containers, out of the user's reach."""
    if Runner.of(pipeline).in_containers and storage.is_local(path):
        raise InputError(f"{path!r} would stay on a worker; write to a topic, or to a folder such as gs://bucket/name")


def make_folder(folder: str, pipeline: beam.Pipeline) -> None:
    """Creates a local folder if this process will write to it, so that a bad path fails before anything is read."""
    if Runner.of(pipeline).streams_in_process and storage.is_local(folder):
        os.makedirs(folder, exist_ok=True)
        if not os.access(folder, os.W_OK):
            raise InputError(f"cannot write to {folder}")


@contextlib.contextmanager
def explain_write_errors(destination: str) -> Iterator[None]:
    """Turns an OSError into an InputError that names the destination."""
    try:
        yield
    except BrokenPipeError:
        raise  # the program that read the output has ended, as `head` does, which is no fault
    except OSError as error:
        raise InputError(f"cannot write to {destination}: {error.strerror or error}") from None


def append_lines(path: str, lines: list[bytes]) -> None:
    """Appends all of the lines and syncs them to disk. If that fails, as on a full disk, none of them stays."""
    text = b"\n".join(lines) + b"\n"
    with open(path, "ab", buffering=0) as file:
        is_regular_file = os.path.isfile(path)
        unwritten = memoryview(text)
        try:
            while unwritten:
                unwritten = unwritten[file.write(unwritten) :]
            if is_regular_file:
                os.fsync(file.fileno())
        except OSError:
            if is_regular_file and len(unwritten) < len(text):
                file.truncate(file.tell() - len(text) + len(unwritten))
            raise


def repair_last_line(path: str) -> None:
    """Makes a file end with a whole line, so that the next one is not joined to it.

    A kill can cut the last JSON line short. That line is dropped: its messages were not acknowledged, so it will be
    written again. Any other last line is kept, and gets a line break.
    """
    with open(path, "ab") as file:  # a file that cannot be written fails now, before anything is read
        if not os.path.isfile(path) or not file.tell():
            return
        with open(path, "rb") as reader, mmap.mmap(reader.fileno(), 0, access=mmap.ACCESS_READ) as text:
            start = text.rfind(b"\n") + 1
            last_line = text[start:]
        try:
            json.loads(last_line)
        except ValueError:
            if last_line.startswith(b'{"'):
                file.truncate(start)
                return
        file.write(b"\n" if last_line else b"")
