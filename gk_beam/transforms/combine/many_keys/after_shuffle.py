"""After the shuffle: completes each group's sketches, in memory that does not depend on the number of groups."""

import collections
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from typing import Any

import apache_beam as beam
import numpy as np
from apache_beam.pvalue import TaggedOutput

from gk_beam.sketches.accumulator import restore
from gk_beam.sketches.groups import many_reports
from gk_beam.sketches.groups.group_sketches import GroupSketches, StoredSketch
from gk_beam.sketches.groups.grouped_points import GroupBuffer, GroupedPoints
from gk_beam.sketches.settings import Settings
from gk_beam.transforms.background_work import BackgroundWorkFn
from gk_beam.transforms.combine.many_keys import before_shuffle
from gk_beam.transforms.combine.many_keys.before_shuffle import TO_BUCKETS, LargeGroups
from gk_beam.transforms.grouping import GroupChunks
from gk_beam.transforms.shuffle import UNGROUPED, Chunk, SpillingShuffle, read_chunks

_FORWARDED = "forwarded"  # the tag of what a bucket sends on to the shards

Finish = Callable[[GroupSketches], Iterable[tuple[int, Any]]]


class SketchGroups(beam.PTransform[Any, Any]):
    """`GroupedPoints` in; (int key, chunk) out, of whatever `finish` makes of each group's complete sketches.

    Args:
        settings: One for each sigma.
        finish: Yields pairs of an int key, for any later GroupByKey, and a value.
        shuffle: The caller's, which must clear it once it has read the chunks.
        keyed: False if there is only one group, which needs no buckets.
        skip_small: Whether small groups are output as `GroupedPoints`, unsketched. A kernel can report on many at once.
        grouped: Whether the chunks go on to a GroupByKey, as for `SpillingShuffle.to_chunks`.
    """

    def __init__(
        self,
        settings: Sequence[Settings],
        finish: Finish,
        shuffle: SpillingShuffle,
        *,
        keyed: bool,
        skip_small: bool,
        grouped: bool = False,
    ) -> None:
        super().__init__()
        self._grouped = grouped
        self._route = before_shuffle.RouteGroupsFn(settings, keyed=keyed)
        self._buckets = _BucketFn(settings, finish, skip_small) if keyed else None
        self._shards, self._shuffle = _ShardFn(settings, finish, skip_small), shuffle

    def expand(self, batches: Any) -> Any:
        pack = self._shuffle.to_chunks
        routed = batches | "Route" >> beam.ParDo(self._route).with_outputs(TO_BUCKETS, main="to_shards")
        to_shards = pack(routed.to_shards, "PackLarge", shared=self._buckets is not None)
        if self._buckets:
            grouped = pack(routed[TO_BUCKETS], "PackSmall") | "ToBuckets" >> GroupChunks()
            buckets = grouped | "Buckets" >> beam.ParDo(self._buckets).with_outputs(_FORWARDED, main="done")
            to_shards = (to_shards, pack(buckets[_FORWARDED], "PackForwarded")) | "ForShards" >> beam.Flatten()
        finished = to_shards | "ToShards" >> GroupChunks() | "Shards" >> beam.ParDo(self._shards)
        done = pack(finished, "PackShards", grouped=self._grouped)
        if not self._buckets:
            return done
        return (pack(buckets.done, "PackBuckets", shared=True, grouped=self._grouped), done) | "Done" >> beam.Flatten()


class _FinishingFn(BackgroundWorkFn):
    def __init__(self, settings: Sequence[Settings], finish: Finish, skip_small: bool) -> None:
        self._settings, self._finish, self._skip_small = settings, finish, skip_small

    def _finish_group(self, sketches: GroupSketches) -> Iterator[Any]:
        size = sum(accumulator.memory_bytes for accumulator in sketches.accumulators)
        return self.submit(lambda: list(self._finish(sketches)), size)


class _BucketFn(_FinishingFn):
    """Finishes the groups whose points are all here. It forwards the others, and all of a buffer that fills up."""

    def process(self, element: tuple[int, Iterable[Chunk]]) -> Iterator[Any]:
        buffer, incomplete = GroupBuffer(), set[Hashable]()
        for value in read_chunks(element[1], GroupedPoints, LargeGroups):
            if isinstance(value, LargeGroups):
                incomplete.update(value.groups)
                continue
            buffer.add(value)
            for batch in buffer.flush() if buffer.nbytes >= before_shuffle.BUFFER_BYTES else ():
                incomplete.update(batch.groups)
                yield from _forward(batch)
        batches = buffer.flush()
        if len(batches) > 1:  # a group with points of two dimensions must reach one sketch, which will refuse it
            seen = collections.Counter(group for batch in batches for group in batch.groups)
            incomplete.update(group for group, count in seen.items() if count > 1)
        for batch in batches:
            is_incomplete = np.array([group in incomplete for group in batch.groups])
            is_small = many_reports.are_small(batch) & ~is_incomplete & self._skip_small
            yield from _forward(batch.take(np.flatnonzero(is_incomplete)))
            if is_small.any():
                yield UNGROUPED, batch.take(np.flatnonzero(is_small))
            for group, points in batch.take(np.flatnonzero(~is_incomplete & ~is_small)):
                sketches = GroupSketches(self._settings, group)
                sketches.add(points)
                yield from self._finish_group(sketches)


def _forward(batch: GroupedPoints) -> Iterator[Any]:
    return (TaggedOutput(_FORWARDED, pair) for pair in batch.split_by_shard(before_shuffle.shards_of(batch.groups)))


class _ShardFn(_FinishingFn):
    """Merges the points and partial sketches of each group in a shard. There is seldom more than one group."""

    def process(self, element: tuple[int, Iterable[Chunk]]) -> Iterator[Any]:
        by_group: dict[Hashable, GroupSketches] = {}

        def sketches_of(group: Hashable) -> GroupSketches:
            return by_group.get(group) or by_group.setdefault(group, GroupSketches(self._settings, group))

        for value in read_chunks(element[1], GroupedPoints, StoredSketch):
            if isinstance(value, GroupedPoints):
                for group, points in value:
                    sketches_of(group).add(points)
                continue
            sketches, index = sketches_of(value.group), value.sigma_index
            merged = sketches.accumulators[index]
            partial = restore(value.data, sampling_seed=merged.settings.sampling_seed)
            smaller, sketches.accumulators[index] = sorted((merged, partial), key=lambda each: each.memory_bytes)
            sketches.accumulators[index].merge(smaller)
            sketches.rows += value.rows if index == 0 else 0
        while by_group:
            yield from self._finish_group(by_group.popitem()[1])
