"""Before the shuffle: points wait in a pile of bounded size, and leave as sketches only if those are smaller.

Small groups travel many to a parcel, to one of a few bins. A large group goes to a place of its own, and its bin is
told to send on whatever else of it comes.
"""

import zlib
from collections.abc import Hashable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import apache_beam as beam
import numpy as np
from apache_beam.pvalue import TaggedOutput
from apache_beam.transforms.window import GlobalWindows

from gk_beam.kernels.arrays import Ints
from gk_beam.runners.workers import limit_worker_threads
from gk_beam.sketches.accumulator import Accumulator
from gk_beam.sketches.groups.grouped_points import GroupBuffer, GroupedPoints
from gk_beam.sketches.points import Points
from gk_beam.sketches.sampling.randomness import reseeded
from gk_beam.sketches.settings import Settings

PILE_BYTES = 32 << 20
SKETCH_BYTES = 192 << 20  # of memory, for all the sketches of a bundle, unless there is only one group
LARGE_RUN = 1024  # points of one group in one pile
BINS, PLACES = 1 << 8, 1 << 20
BINNED = "binned"  # the tag of what goes to a bin
_MOST_REMEMBERED = 1 << 17  # groups whose sketches saved nothing


class Stored(NamedTuple):
    """A sketch of some of a group's points."""

    group: Any
    sigma: int  # its position
    data: bytes


class Elsewhere(NamedTuple):
    groups: list[Any]


def places(groups: Iterable[Hashable]) -> Ints:
    """The same in every process, unlike `hash`."""
    return np.array([zlib.crc32(ascii(group).encode()) for group in groups], np.int64) % PLACES


class Sketches:
    """One group's, at each sigma."""

    def __init__(self, settings: Sequence[Settings], *occasion: Any) -> None:
        self.accumulators = [Accumulator(reseeded(each, *occasion)) for each in settings]
        self.held_bytes = self.taken_bytes = 0

    def add(self, points: Points) -> None:
        for accumulator in self.accumulators:
            accumulator.update(points)
        self.taken_bytes += points.coords.nbytes + (0 if points.weights is None else points.weights.nbytes)
        self.held_bytes = sum(accumulator.held_bytes for accumulator in self.accumulators)


class Pack(beam.DoFn):
    """`GroupedPoints` in; (place, parcel) out, and under the tag (bin, parcel) if there are `many` groups."""

    def __init__(self, settings: Sequence[Settings], *, many: bool) -> None:
        self._settings, self._many = settings, many

    def setup(self) -> None:
        limit_worker_threads()

    def start_bundle(self) -> None:
        self._pile = GroupBuffer()
        self._held: dict[Hashable, Sketches] = {}
        self._unsketched: set[Hashable] = set()
        self._held_bytes = self._made = 0

    def process(self, batch: GroupedPoints) -> Iterator[Any]:
        if len(batch.coords) >= 4 * LARGE_RUN * len(batch.groups):
            yield from self._deal(batch)
            return
        self._pile.add(batch)
        if self._pile.nbytes >= PILE_BYTES:
            yield from self._flush()

    def finish_bundle(self) -> Iterator[Any]:
        for output in self._last():
            if isinstance(output, TaggedOutput):
                yield TaggedOutput(BINNED, GlobalWindows.windowed_value(output.value))
            else:
                yield GlobalWindows.windowed_value(output)

    def _last(self) -> Iterator[Any]:
        yield from self._flush()
        while self._held:
            yield from self._ship(next(iter(self._held)))

    def _flush(self) -> Iterator[Any]:
        for batch in self._pile.release():
            yield from self._deal(batch)

    def _deal(self, batch: GroupedPoints) -> Iterator[Any]:
        is_large = (batch.counts >= LARGE_RUN) | (not self._many)
        if self._held:
            is_large |= np.array([group in self._held for group in batch.groups])
        small = batch.take(np.flatnonzero(~is_large))
        for place, part in small.dealt(places(small.groups) % BINS):
            yield TaggedOutput(BINNED, (place, part))
        for group, points in batch.take(np.flatnonzero(is_large)):
            if group in self._unsketched:
                yield int(places([group])[0]), GroupedPoints.of([(group, points)])
                continue
            if group not in self._held:
                self._made += 1
                self._held[group] = Sketches(self._settings, group, self._made)
                if self._many:
                    yield TaggedOutput(BINNED, (int(places([group])[0]) % BINS, Elsewhere([group])))
            sketches = self._held[group]
            self._held_bytes -= sketches.held_bytes
            sketches.add(points)
            self._held_bytes += sketches.held_bytes
            while self._held_bytes > SKETCH_BYTES and len(self._held) > 1:
                yield from self._ship(max(self._held, key=self._waste))

    def _waste(self, group: Hashable) -> float:
        return self._held[group].held_bytes / max(self._held[group].taken_bytes, 1)

    def _ship(self, group: Hashable) -> Iterator[tuple[int, Stored]]:
        sketches, size = self._held.pop(group), 0
        self._held_bytes -= sketches.held_bytes
        for sigma in range(len(self._settings)):
            data = sketches.accumulators.pop(0).to_bytes()
            size += len(data)
            yield int(places([group])[0]), Stored(group, sigma, data)
        if 2 * size > sketches.taken_bytes:
            if len(self._unsketched) >= _MOST_REMEMBERED:
                self._unsketched.clear()
            self._unsketched.add(group)
