"""A GroupByKey or Flatten of large values that does not fill the runner's memory.

Each value travels pickled, as a chunk. A runner that would keep all the chunks in memory (the DirectRunner's engines,
and Prism) gets only references to them, and the pickles are spilled to a temporary folder.
"""

import atexit
import contextlib
import functools
import os
import pickle
import shutil
import tempfile
import uuid
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import apache_beam as beam
from apache_beam.pvalue import TaggedOutput
from apache_beam.transforms.window import GlobalWindows
from apache_beam.typehints import Tuple

from gk_beam.runners.description import Runner
from gk_beam.transforms.grouping import GroupChunks

_LEAST_SPILLED_BYTES = 1 << 10  # a smaller value costs less to keep in memory than to read back

_FRAGMENT_BYTES = 128 << 10  # Flink fails on a record larger than a sort buffer, and a job has dozens of small ones
_MERGED_AT_ONCE = 10  # values of a key, as in Beam's CombinePerKey of a function

# The name of the value's type, and then its pickle; or if that was spilled, no bytes, the file and the offset; or for a
# fragment of it, those bytes, "<a unique name>/<how many fragments there are>" and the offset.
Chunk = tuple[str, bytes, str, int]
UNGROUPED = 0  # the key of a chunk that goes through a Flatten, and no GroupByKey


class SpillingShuffle:
    """Turns (int key, value) into (int key, chunk) before a shuffle. `read_chunks` gives the values back after it."""

    def __init__(self, pipeline: beam.Pipeline) -> None:
        self.folder: str | None = None  # where chunks are spilled, if they are
        runner = Runner.of(pipeline)
        if runner.shuffles_in_memory and runner.shares_local_files:
            self.folder = tempfile.mkdtemp(prefix="gk-beam-")
            atexit.register(shutil.rmtree, self.folder, ignore_errors=True)

    def to_chunks(
        self, values: Any, label: str, *, shared: bool = False, grouped: bool = True, key_type: Any = int
    ) -> Any:
        """Encodes the values as chunks.

        A large value may become several chunks, which must be read together. So set `grouped=False` if no GroupByKey
        follows, and each value will be one chunk.

        Set `shared` if the chunks go to a Flatten, and come from a collection that other steps may read too.
        FnApiRunner does not finish a Flatten until all the readers of its ancestors have run, and one of those may be
        waiting for our result. A GroupByKey in between breaks that cycle.
        """
        chunks = values | label >> beam.ParDo(_WriteChunksFn(self.folder, grouped)).with_output_types(
            Tuple[key_type, Chunk]
        )
        if not (shared and self.folder):
            return chunks
        ungroup = beam.FlatMapTuple(_ungroup).with_output_types(tuple[int, Chunk])
        return chunks | f"{label}Group" >> beam.GroupByKey() | f"{label}Ungroup" >> ungroup

    def clear_after(self, results: Any) -> None:
        """Deletes the spilled chunks once this collection is complete."""
        if self.folder:
            nothing = results | "AwaitResults" >> beam.FlatMap(lambda _: ())
            if not nothing.windowing.is_default():
                nothing = nothing | "AwaitAllWindows" >> beam.WindowInto(GlobalWindows())
            once = results.pipeline | "OnceDone" >> beam.Impulse()
            _ = once | "ClearSpills" >> beam.Map(_clear, self.folder, beam.pvalue.AsIter(nothing))


class GroupLargeValues(beam.PTransform[Any, Any]):
    """A GroupByKey in the global window, whose values may be larger than a record of the runner's shuffle.

    Args:
        key_type: The type of the keys.
        merge: Takes an iterable of values. With this the transform is a CombinePerKey, and without it gives lists.
    """

    def __init__(self, key_type: Any, merge: Callable[[Iterable[Any]], Any] | None = None) -> None:
        super().__init__()
        self._key_type, self._merge = key_type, merge

    def expand(self, pairs: Any) -> Any:
        pair_type = Tuple[self._key_type, Any]
        if self._merge:
            pairs = pairs | "MergeInBundle" >> beam.ParDo(_MergeInBundleFn(self._merge)).with_output_types(pair_type)
        write = beam.ParDo(_WriteChunksFn(None, may_fragment=True)).with_output_types(Tuple[self._key_type, Chunk])
        read = beam.Map(_read_group, self._merge).with_output_types(pair_type)
        return pairs | "Fragment" >> write | GroupChunks() | "Join" >> read


class _MergeInBundleFn(beam.DoFn):
    def __init__(self, merge: Callable[[Iterable[Any]], Any]) -> None:
        self._merge = merge

    def start_bundle(self) -> None:
        self._by_key: dict[Any, list[Any]] = {}

    def process(self, element: tuple[Any, Any]) -> None:
        _add_to_merge(self._by_key.setdefault(element[0], []), element[1], self._merge)

    def finish_bundle(self) -> Iterator[Any]:
        while self._by_key:
            key, values = self._by_key.popitem()
            yield in_global_window((key, self._merge(values)))


def _add_to_merge(values: list[Any], value: Any, merge: Callable[[Iterable[Any]], Any]) -> None:
    values.append(value)
    if len(values) > _MERGED_AT_ONCE:
        values[:] = [merge(values)]


def _read_group(group: tuple[Any, Iterable[Chunk]], merge: Callable[[Iterable[Any]], Any] | None) -> tuple[Any, Any]:
    key, chunks = group
    if merge is None:
        return key, list(read_chunks(chunks))
    values: list[Any] = []
    for value in read_chunks(chunks):
        _add_to_merge(values, value, merge)
    return key, merge(values)


class _WriteChunksFn(beam.DoFn):
    def __init__(self, folder: str | None, may_fragment: bool) -> None:
        self._folder, self._may_fragment = folder, may_fragment

    def start_bundle(self) -> None:
        self._path = os.path.join(self._folder, uuid.uuid4().hex) if self._folder else ""

    def process(self, element: tuple[Any, Any]) -> Iterator[Any]:
        key, value = element
        data, type_name = pickle.dumps(value, pickle.HIGHEST_PROTOCOL), type(value).__name__
        if not self._path and self._may_fragment and len(starts := range(0, len(data), _FRAGMENT_BYTES)) > 1:
            name = f"{uuid.uuid4().hex}/{len(starts)}"
            yield from ((key, (type_name, data[start : start + _FRAGMENT_BYTES], name, start)) for start in starts)
        elif not self._path or len(data) < _LEAST_SPILLED_BYTES:
            yield key, (type_name, data, "", 0)
        else:
            yield key, (type_name, b"", self._path, append_to_spill(self._path, data))


def append_to_spill(path: str, data: bytes | memoryview) -> int:
    """Appends to a file in a `SpillingShuffle`'s folder, and returns the offset."""
    try:
        with open(path, "ab") as file:
            offset = file.tell()
            file.write(data)
    except OSError as error:
        advice = "set TMPDIR to a roomier folder"
        raise ValueError(f"cannot keep rows in {os.path.dirname(path)}: {error.strerror}; {advice}") from error
    return offset


def reader_of(chunks: Iterable[Chunk]) -> Callable[..., Iterator[Any]]:
    """Returns `read_chunks` of these chunks, as a function of the types."""
    return functools.partial(read_chunks, chunks)


def read_chunks(chunks: Iterable[Chunk], *types: type) -> Iterator[Any]:
    """Decodes the values one at a time. If any types are given, it skips values of other types unread."""
    wanted, fragments = [each.__name__ for each in types], dict[str, dict[int, bytes]]()
    for type_name, data, path, offset in chunks:
        if wanted and type_name not in wanted:
            continue
        if not path:
            yield pickle.loads(data)
        elif data:
            fragments.setdefault(path, {})[offset] = data
            if len(fragments[path]) == int(path.partition("/")[2]):
                yield pickle.loads(b"".join(part for _, part in sorted(fragments.pop(path).items())))
        else:
            with open(path, "rb") as file:
                file.seek(offset)
                value = pickle.load(file)
            yield value
    if fragments:
        raise RuntimeError(f"the shuffle lost a part of {len(fragments)} values")


def in_global_window(output: Any) -> Any:
    """Wraps an output, tagged or not, as `finish_bundle` must.

    That method must yield its outputs: under --runtime_type_check, Beam drops those of an iterator that is no
    generator.
    """
    if isinstance(output, TaggedOutput):
        return TaggedOutput(output.tag, GlobalWindows.windowed_value(output.value))
    return GlobalWindows.windowed_value(output)


def _ungroup(key: int, chunks: Iterable[Chunk]) -> Iterator[tuple[int, Chunk]]:
    return ((key, chunk) for chunk in chunks)


def _clear(impulse: bytes, folder: str, complete: Iterable[None]) -> None:
    for entry in os.scandir(folder):
        with contextlib.suppress(OSError):
            os.remove(entry)
