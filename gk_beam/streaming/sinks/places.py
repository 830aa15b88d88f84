"""Checking a destination, and writing to a local file so that a crash leaves whole lines."""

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
    if Runner.of(pipeline).in_containers and storage.is_local(path):
        raise InputError(f"{path!r} would stay on a worker; write to a topic, or to a folder such as gs://bucket/name")


def make_folder(folder: str, direct: bool) -> None:
    if direct and storage.is_local(folder):
        os.makedirs(folder, exist_ok=True)
        if not os.access(folder, os.W_OK):
            raise InputError(f"cannot write to {folder}")


@contextlib.contextmanager
def writing(where: str) -> Iterator[None]:
    try:
        yield
    except BrokenPipeError:
        raise  # the reader has had enough, which is no fault
    except OSError as error:
        raise InputError(f"cannot write to {where}: {error.strerror or error}") from None


def append(path: str, text: bytes) -> None:
    """All of it or, as on a full disk, none."""
    with open(path, "ab", buffering=0) as file:
        regular, left = os.path.isfile(path), memoryview(text)
        try:
            while left:
                left = left[file.write(left) :]
            if regular:
                os.fsync(file.fileno())
        except OSError:
            if regular and len(left) < len(text):
                file.truncate(file.tell() - len(text) + len(left))
            raise


def drop_torn_line(path: str) -> None:
    """A kill can cut the last line short. Its messages come again, and the next line must not be joined to it."""
    with open(path, "ab") as file:  # a file that cannot be written fails now, before anything is read
        if not os.path.isfile(path) or not file.tell():
            return
        with open(path, "rb") as reader, mmap.mmap(reader.fileno(), 0, access=mmap.ACCESS_READ) as text:
            start = text.rfind(b"\n") + 1
            last = text[start:]
        try:
            json.loads(last)
        except ValueError:
            if last.startswith(b'{"'):
                file.truncate(start)
                return
        file.write(b"\n" if last else b"")
