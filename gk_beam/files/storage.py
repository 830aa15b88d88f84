"""Finding, opening and atomically writing files on any of Beam's filesystems.

Local paths do not go through Beam, so that a command that needs no pipeline need not import it.
"""

import contextlib
import glob
import os
import uuid
from collections.abc import Iterable, Iterator
from typing import Any, BinaryIO, NamedTuple

from gk_beam.errors import InputError


class File(NamedTuple):
    path: str
    size: int


def is_local(path: str) -> bool:
    return "://" not in path


def use_options(options: Any) -> None:
    """Hands Beam's filesystems their pipeline options, such as an endpoint, ahead of any pipeline."""
    from apache_beam.io.filesystems import FileSystems

    FileSystems.set_options(options)


def identity(path: str) -> str:
    """The same for any two paths to one file."""
    return os.path.realpath(path) if is_local(path) else path


def match(patterns: Iterable[str]) -> list[File]:
    """The files that paths, globs and local folders name, each once. It is an error for one to name none."""
    found: dict[str, File] = {}
    for pattern in patterns:
        files = _match_local(pattern) if is_local(pattern) else _match_remote(pattern)
        if not files:
            raise InputError(f"no file matches {pattern}")
        for file in sorted(files):
            found.setdefault(identity(file.path), file)
    return list(found.values())


def _match_local(pattern: str) -> list[File]:
    pattern = os.path.expanduser(pattern)
    if pattern == "-" or (os.path.exists(pattern) and not os.path.isfile(pattern) and not os.path.isdir(pattern)):
        raise InputError(f"{pattern} is not a regular file; input is read more than once, so save it to a file first")
    if os.path.isdir(pattern):
        # Spark and its kin leave markers such as _SUCCESS beside the data; glob itself skips hidden files.
        inside = glob.glob(os.path.join(glob.escape(pattern), "**"), recursive=True)
        paths = [p for p in inside if not any(s.startswith("_") for s in os.path.relpath(p, pattern).split(os.sep))]
    else:
        paths = [pattern] if os.path.exists(pattern) else glob.glob(pattern, recursive=True)
    return [File(path, os.path.getsize(path)) for path in paths if os.path.isfile(path)]


def _match_remote(pattern: str) -> list[File]:
    from apache_beam.io.filesystems import FileSystems

    return [File(found.path, found.size_in_bytes) for found in FileSystems.match([pattern])[0].metadata_list]


def open_file(path: str) -> BinaryIO:
    """A file's bytes as they are stored, seekable."""
    if is_local(path):
        return open(path, "rb")
    from apache_beam.io.filesystem import CompressionTypes
    from apache_beam.io.filesystems import FileSystems

    return FileSystems.open(path, compression_type=CompressionTypes.UNCOMPRESSED)


@contextlib.contextmanager
def atomic_write(path: str) -> Iterator[BinaryIO]:
    """A file that appears at `path` complete, or not at all. Missing folders are made."""
    if is_local(path):
        with _write_local(path) as file:
            yield file
        return
    from apache_beam.io.filesystem import CompressionTypes
    from apache_beam.io.filesystems import FileSystems

    folder, _ = FileSystems.split(path)
    partial = FileSystems.join(folder, _partial_name())
    try:
        with FileSystems.create(partial, compression_type=CompressionTypes.UNCOMPRESSED) as file:
            yield file
        FileSystems.rename([partial], [path])
    except BaseException:
        with contextlib.suppress(OSError):
            FileSystems.delete([partial])
        raise


@contextlib.contextmanager
def _write_local(path: str) -> Iterator[BinaryIO]:
    if os.path.exists(path) and not os.path.isfile(path):
        # Renaming over /dev/stdout or a named pipe would replace it.
        with open(path, "wb") as file:
            yield file
        return
    path = os.path.realpath(path)
    os.makedirs(os.path.dirname(path), exist_ok=True)
    partial = os.path.join(os.path.dirname(path), _partial_name())
    try:
        with open(partial, "wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        os.replace(partial, path)
    finally:
        with contextlib.suppress(FileNotFoundError):
            os.remove(partial)


def check_writable(path: str) -> None:
    """Refuses a local path that cannot be written, before hours of work are spent on what it was to hold."""
    if not is_local(path):
        return
    if os.path.isdir(path) or path.endswith(os.sep):
        raise InputError(f"{path} is a folder; give a file's name")
    if os.path.exists(path) and not os.path.isfile(path):
        return
    folder = os.path.dirname(os.path.realpath(path))
    while not os.path.exists(folder):
        folder = os.path.dirname(folder)
    if not (os.path.isdir(folder) and os.access(folder, os.W_OK)):
        raise InputError(f"cannot write {path}: {folder} is not a writable folder")


def _partial_name() -> str:
    # Hidden, and without the final name, so that no pattern for finished files matches it.
    return f".{uuid.uuid4().hex}.partial"
