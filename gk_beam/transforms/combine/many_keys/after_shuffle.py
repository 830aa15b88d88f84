"""After the shuffle: every group's reports, in memory that does not depend on the number of groups."""

import collections
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import apache_beam as beam
import numpy as np
from apache_beam.pvalue import TaggedOutput

from gk_beam.sketches.accumulator import Accumulator, restore
from gk_beam.sketches.groups import many_reports
from gk_beam.sketches.groups.grouped_points import GroupBuffer, GroupedPoints
from gk_beam.sketches.report import Report
from gk_beam.sketches.settings import Settings
from gk_beam.transforms.background_work import Overlapping
from gk_beam.transforms.combine.many_keys import before_shuffle
from gk_beam.transforms.combine.many_keys.before_shuffle import BINNED, Elsewhere, Pack, Sketches, Stored
from gk_beam.transforms.shuffle import Chunk, SpillingShuffle, read_chunks

_ONWARD = "onward"


class Found(NamedTuple):
    """One group at one sigma."""

    group: Any
    report: Report
    accumulator: Accumulator | None  # a small group may have had no need of one


Deliver = Callable[[Iterable[Found]], Iterable[Any]]


class AnswerGroups(beam.PTransform):  # type: ignore[type-arg]
    """`GroupedPoints` in; out, in several collections, whatever `deliver` makes of the answers.

    A group is named by text, bytes, numbers or a tuple of such.

    Args:
        settings: One for each sigma.
        many: False if there is only one group, which needs no bins.
        sketched: Whether `deliver` needs an accumulator even for a small group.
        reported: False if it needs nothing else, and the reports may be left blank.
    """

    def __init__(
        self,
        settings: Sequence[Settings],
        deliver: Deliver,
        *,
        many: bool = True,
        sketched: bool = False,
        reported: bool = True,
    ) -> None:
        super().__init__()
        self._settings, self._many = settings, many
        self._arguments = settings, deliver, sketched, reported

    def expand(self, batches: Any) -> Any:
        shuffle = SpillingShuffle(batches.pipeline)
        packed = batches | "Pack" >> beam.ParDo(Pack(self._settings, many=self._many)).with_outputs(BINNED, main="own")
        parcels, results = shuffle.packed(packed.own, "PackLarge", shared=self._many), []
        if self._many:
            binned = (
                shuffle.packed(packed[BINNED], "PackSmall")
                | "ToBins" >> beam.GroupByKey()
                | "Bins" >> beam.ParDo(_Bin(*self._arguments)).with_outputs(_ONWARD, main="done")
            )
            parcels = (parcels, shuffle.packed(binned[_ONWARD], "PackOnward")) | "Parcels" >> beam.Flatten()
            results.append(binned.done)
        last = parcels | "ToPlaces" >> beam.GroupByKey() | "Places" >> beam.ParDo(_Place(*self._arguments))
        shuffle.clear_after(last)
        return *results, last


class _Answer(Overlapping):
    def __init__(self, settings: Sequence[Settings], deliver: Deliver, sketched: bool, reported: bool) -> None:
        self._settings, self._deliver, self._sketched, self._reported = settings, deliver, sketched, reported

    def _answer(self, batch: GroupedPoints) -> Iterator[Any]:
        """For groups that have no points anywhere else."""
        is_small = many_reports.are_small(batch) & (not self._sketched)
        small = batch.take(np.flatnonzero(is_small))
        for settings in self._settings if small.groups else ():
            reports = many_reports.of_small_groups(small, settings)
            yield from self._deliver(Found(*pair, None) for pair in zip(small.groups, reports, strict=True))
        for group, points in batch.take(np.flatnonzero(~is_small)):
            sketches = Sketches(self._settings, group)
            sketches.add(points)
            yield from self._start(group, sketches.accumulators)

    def _start(self, group: Hashable, accumulators: list[Accumulator]) -> Iterator[Any]:
        def work() -> list[Any]:
            reports = many_reports.of_sigmas(accumulators) if self._reported else [a.blank() for a in accumulators]
            return list(self._deliver(Found(group, *pair) for pair in zip(reports, accumulators, strict=True)))

        return self.overlap(work, sum(each.held_bytes for each in accumulators))


class _Bin(_Answer):
    """Answers the groups that are all here. The others go on to their places, as does a pile that gets too large."""

    def process(self, element: tuple[int, Iterable[Chunk]]) -> Iterator[Any]:
        pile, elsewhere = GroupBuffer(), set[Hashable]()
        for parcel in read_chunks(element[1], GroupedPoints, Elsewhere):
            if isinstance(parcel, Elsewhere):
                elsewhere.update(parcel.groups)
                continue
            pile.add(parcel)
            for batch in pile.release() if pile.nbytes >= before_shuffle.PILE_BYTES else ():
                elsewhere.update(batch.groups)
                yield from _onward(batch)
        batches = pile.release()
        if len(batches) > 1:  # a group of two widths must meet itself, to be refused
            seen = collections.Counter(group for batch in batches for group in batch.groups)
            elsewhere.update(group for group, count in seen.items() if count > 1)
        for batch in batches:
            goes_on = np.array([group in elsewhere for group in batch.groups])
            yield from _onward(batch.take(np.flatnonzero(goes_on)))
            yield from self._answer(batch.take(np.flatnonzero(~goes_on)))


def _onward(batch: GroupedPoints) -> Iterator[Any]:
    return (TaggedOutput(_ONWARD, pair) for pair in batch.dealt(before_shuffle.places(batch.groups)))


class _Place(_Answer):
    """Seldom has more than one group."""

    def process(self, element: tuple[int, Iterable[Chunk]]) -> Iterator[Any]:
        held: dict[Hashable, Sketches] = {}

        def of(group: Hashable) -> Sketches:
            return held.get(group) or held.setdefault(group, Sketches(self._settings, group))

        for parcel in read_chunks(element[1], GroupedPoints, Stored):
            if isinstance(parcel, GroupedPoints):
                for group, points in parcel:
                    of(group).add(points)
                continue
            accumulators = of(parcel.group).accumulators
            mine = accumulators[parcel.sigma]
            theirs = restore(parcel.data, sampling_seed=mine.settings.sampling_seed)
            smaller, accumulators[parcel.sigma] = sorted((mine, theirs), key=lambda each: each.held_bytes)
            accumulators[parcel.sigma].merge(smaller)
        while held:
            group, sketches = held.popitem()
            yield from self._start(group, sketches.accumulators)
