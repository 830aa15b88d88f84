"""A GroupByKey of large values. A runner that would hold them all in memory gets tickets to files instead."""

import atexit
import contextlib
import os
import pickle
import shutil
import tempfile
import uuid
from collections.abc import Iterable, Iterator
from typing import Any

import apache_beam as beam
from apache_beam.transforms.combiners import Count

from gk_beam.runners.description import Runner

_LEAST_SPILLED_BYTES = 1 << 12  # a smaller value costs less in memory than a ticket does to follow
_PARCEL = tuple[str, bytes, str, int]  # what kind of value, and its pickle; or the file and the offset of that
Chunk = Any


class SpillingShuffle:
    """Values are sent as (key, value), and come out in groups of parcels, which `opened` reads one at a time."""

    def __init__(self, pipeline: beam.Pipeline) -> None:
        self._folder: str | None = None
        runner = Runner.of(pipeline)
        if runner.shuffles_in_memory and runner.shares_local_files:
            self._folder = tempfile.mkdtemp(prefix="gk-beam-")
            atexit.register(shutil.rmtree, self._folder, ignore_errors=True)

    def packed(self, values: Any, label: str, *, shared: bool = False) -> Any:
        """`shared` says that the values come from a collection that others may read too.

        The local runner does not finish a Flatten until all the readers of what led to it have run, and one of those
        may be waiting for our result. A GroupByKey in between frees it.
        """
        parcels = values | label >> beam.ParDo(_Pack(self._folder)).with_output_types(tuple[int, _PARCEL])
        if not (shared and self._folder):
            return parcels
        apart = beam.FlatMapTuple(_apart).with_output_types(tuple[int, _PARCEL])
        return parcels | f"{label}Group" >> beam.GroupByKey() | f"{label}Ungroup" >> apart

    def clear_after(self, results: Any) -> None:
        if self._folder:
            _ = results | "CountResults" >> Count.Globally() | "ClearShuffle" >> beam.Map(_clear, self._folder)


class _Pack(beam.DoFn):
    def __init__(self, folder: str | None) -> None:
        self._folder = folder

    def start_bundle(self) -> None:
        self._path = os.path.join(self._folder, uuid.uuid4().hex) if self._folder else ""

    def process(self, element: tuple[int, Any]) -> Iterator[Any]:
        key, value = element
        data, kind = pickle.dumps(value, pickle.HIGHEST_PROTOCOL), type(value).__name__
        if not self._path or len(data) < _LEAST_SPILLED_BYTES:
            yield key, (kind, data, "", 0)
            return
        try:
            with open(self._path, "ab") as file:
                offset = file.tell()
                file.write(data)
        except OSError as error:
            raise ValueError(
                f"cannot keep rows in {self._folder}: {error.strerror}; set TMPDIR to a roomier folder"
            ) from error
        yield key, (kind, b"", self._path, offset)


def read_chunks(parcels: Iterable[Chunk], *kinds: type) -> Iterator[Any]:
    """The values of these kinds."""
    names = [kind.__name__ for kind in kinds]
    for name, data, path, offset in parcels:
        if name in names and not path:
            yield pickle.loads(data)
        elif name in names:
            with open(path, "rb") as file:
                file.seek(offset)
                value = pickle.load(file)
            yield value


def _apart(key: int, parcels: Iterable[Chunk]) -> Iterator[tuple[int, Chunk]]:
    return ((key, parcel) for parcel in parcels)


def _clear(_: int, folder: str) -> None:
    for entry in os.scandir(folder):
        with contextlib.suppress(OSError):
            os.remove(entry)
