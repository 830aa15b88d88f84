"""Before the shuffle: buffers the points, and sends each group to a bucket or to its own shard."""

import zlib
from collections.abc import Hashable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import apache_beam as beam
import numpy as np
from apache_beam.pvalue import TaggedOutput

from gk_beam.kernels.arrays import Ints
from gk_beam.runners.workers import limit_worker_threads
from gk_beam.sketches.groups.group_sketches import GroupSketches, StoredSketch
from gk_beam.sketches.groups.grouped_points import GroupBuffer, GroupedPoints
from gk_beam.sketches.settings import Settings
from gk_beam.transforms.shuffle import in_global_window

BUFFER_BYTES = 32 << 20  # of points that wait, so that each group's rows come together
SKETCH_BYTES = 192 << 20  # of memory, for all the sketches of a bundle, unless there is only one group
LARGE_GROUP = 1024  # points of one group in one buffer, from which a sketch is worth setting up
BUCKETS, SHARDS = 1 << 8, 1 << 20  # so few buckets that chunks are large; so many shards that groups seldom share one
TO_BUCKETS = "to_buckets"  # the tag of that output
_MOST_REMEMBERED = 1 << 17  # groups whose sketches were no smaller than their points


class LargeGroups(NamedTuple):
    """Tells a bucket that these groups have points in their own shards, so that it forwards the rest."""

    groups: list[Any]


def shards_of(groups: Iterable[Hashable]) -> Ints:
    """Hashes groups to shards, and alike in every process, which `hash` would not."""
    return np.array([zlib.crc32(ascii(group).encode()) for group in groups], np.int64) % SHARDS


class RouteGroupsFn(beam.DoFn):
    """`GroupedPoints` in; (shard, value) out, and if the input is `keyed`, (bucket, value) under the tag."""

    def __init__(self, settings: Sequence[Settings], *, keyed: bool) -> None:
        self._settings, self._keyed = settings, keyed

    def setup(self) -> None:
        limit_worker_threads()

    def start_bundle(self) -> None:
        self._buffer = GroupBuffer()
        self._sketches: dict[Hashable, GroupSketches] = {}
        self._not_worth_sketching: set[Hashable] = set()
        self._sketch_bytes = self._sketches_made = 0

    def process(self, batch: GroupedPoints) -> Iterator[Any]:
        if len(batch.coords) >= 4 * LARGE_GROUP * len(batch.groups):  # buffering these would only copy them
            yield from self._route(batch)
            return
        self._buffer.add(batch)
        if self._buffer.nbytes >= BUFFER_BYTES:
            yield from self._flush_buffer()

    def finish_bundle(self) -> Iterator[Any]:
        yield from map(in_global_window, self._flush_all())

    def _flush_all(self) -> Iterator[Any]:
        yield from self._flush_buffer()
        while self._sketches:
            yield from self._flush_sketches(next(iter(self._sketches)))

    def _flush_buffer(self) -> Iterator[Any]:
        for batch in self._buffer.flush():
            yield from self._route(batch)

    def _route(self, batch: GroupedPoints) -> Iterator[Any]:
        is_large = (batch.counts >= LARGE_GROUP) | (not self._keyed)
        if self._sketches:
            is_large |= np.array([group in self._sketches for group in batch.groups])
        small = batch.take(np.flatnonzero(~is_large))
        for bucket, part in small.split_by_shard(shards_of(small.groups) % BUCKETS):
            yield TaggedOutput(TO_BUCKETS, (bucket, part))
        for group, points in batch.take(np.flatnonzero(is_large)):
            if group in self._not_worth_sketching:
                yield int(shards_of([group])[0]), GroupedPoints.of([(group, points)])
                continue
            if group not in self._sketches:
                self._sketches_made += 1
                self._sketches[group] = GroupSketches(self._settings, group, self._sketches_made)
                if self._keyed:
                    yield TaggedOutput(TO_BUCKETS, (int(shards_of([group])[0]) % BUCKETS, LargeGroups([group])))
            sketches = self._sketches[group]
            self._sketch_bytes -= sketches.memory_bytes
            sketches.add(points)
            self._sketch_bytes += sketches.memory_bytes
            while self._sketch_bytes > SKETCH_BYTES and len(self._sketches) > 1:
                yield from self._flush_sketches(max(self._sketches, key=self._memory_per_input_byte))

    def _memory_per_input_byte(self, group: Hashable) -> float:
        return self._sketches[group].memory_bytes / max(self._sketches[group].input_bytes, 1)

    def _flush_sketches(self, group: Hashable) -> Iterator[tuple[int, StoredSketch]]:
        sketches, stored_bytes = self._sketches.pop(group), 0
        self._sketch_bytes -= sketches.memory_bytes
        for stored in sketches.drain():
            stored_bytes += len(stored.data)
            yield int(shards_of([group])[0]), stored
        if 2 * stored_bytes > sketches.input_bytes:
            if len(self._not_worth_sketching) >= _MOST_REMEMBERED:
                self._not_worth_sketching.clear()
            self._not_worth_sketching.add(group)
