"""The points of many groups in a few arrays, so that a small group costs no array of its own."""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from gk_beam.kernels.arrays import Coords, Floats, Ints, sorted_runs
from gk_beam.sketches.points import Points

_GROUP_BYTES = 200  # about what a group's name takes in Python


@dataclass(frozen=True, eq=False)
class GroupedPoints:
    """Runs of usable rows, one after another. A run may be empty, and a group may have several until `joined`."""

    groups: list[Any]
    counts: Ints
    rejected: Ints
    coords: Coords
    weights: Floats | None

    @classmethod
    def of(cls, pairs: Sequence[tuple[Hashable, Points]]) -> "GroupedPoints":
        """The batches must be equally wide."""
        batches = [batch for _, batch in pairs]
        counts, rejected = np.array([(len(batch.coords), batch.rejected) for batch in batches], np.int64).T
        return cls([group for group, _ in pairs], counts, rejected, *_rows(batches))

    def __iter__(self) -> Iterator[tuple[Any, Points]]:
        start = 0
        for group, stop, rejected in zip(
            self.groups, self.counts.cumsum().tolist(), self.rejected.tolist(), strict=True
        ):
            weights = None if self.weights is None else self.weights[start:stop]
            yield group, Points(self.coords[start:stop], weights, rejected)
            start = stop

    @property
    def nbytes(self) -> int:
        return (
            self.coords.nbytes + (0 if self.weights is None else self.weights.nbytes) + _GROUP_BYTES * len(self.groups)
        )

    def take(self, runs: Ints) -> "GroupedPoints":
        if np.array_equal(runs, np.arange(len(self.groups))):
            return self
        counts = self.counts[runs]
        rows = np.repeat(self.counts.cumsum()[runs] - counts.cumsum(), counts)
        rows += np.arange(len(rows))
        weights = None if self.weights is None else self.weights.take(rows)
        groups = [self.groups[run] for run in runs.tolist()]
        return GroupedPoints(groups, counts, self.rejected[runs], self.coords.take(rows, axis=0), weights)

    def dealt(self, places: Ints) -> Iterator[tuple[int, "GroupedPoints"]]:
        """The runs that go to each place, given one for each run."""
        order, found, bounds = sorted_runs(places)
        whole, runs = self.take(order), bounds.tolist()
        rows = np.append(0, whole.counts.cumsum())[runs].tolist()
        for at, place in enumerate(found.tolist()):
            some, their = slice(runs[at], runs[at + 1]), slice(rows[at], rows[at + 1])
            weights = None if whole.weights is None else whole.weights[their]
            yield (
                place,
                GroupedPoints(
                    whole.groups[some], whole.counts[some], whole.rejected[some], whole.coords[their], weights
                ),
            )

    @staticmethod
    def joined(parts: list["GroupedPoints"]) -> "GroupedPoints":
        """With one run a group. It empties the list, so that the rows are not there three times."""
        groups = [group for part in parts for group in part.groups]
        counts, rejected = (np.concatenate([getattr(part, name) for part in parts]) for name in ("counts", "rejected"))
        whole = GroupedPoints(groups, counts, rejected, *_rows(parts))
        parts.clear()
        numbers: dict[Hashable, int] = {}
        codes = np.array([numbers.setdefault(group, len(numbers)) for group in groups], np.int64)
        if len(numbers) == len(groups):
            return whole
        whole = whole.take(np.argsort(codes, kind="stable"))
        counts, rejected = (np.bincount(codes, each).astype(np.int64) for each in (counts, rejected))
        return GroupedPoints(list(numbers), counts, rejected, whole.coords, whole.weights)


def _rows(parts: Sequence[Points | GroupedPoints]) -> tuple[Coords, Floats | None]:
    coords = np.concatenate([part.coords for part in parts])
    if all(part.weights is None for part in parts):
        return coords, None
    return coords, np.concatenate([np.ones(len(p.coords)) if p.weights is None else p.weights for p in parts])


class GroupBuffer:
    """Runs that wait to be joined. Groups need not have the same dimension, so each width has its own heap."""

    def __init__(self) -> None:
        self._heaps: dict[int, list[GroupedPoints]] = {}
        self.nbytes = 0

    def add(self, part: GroupedPoints) -> None:
        self._heaps.setdefault(part.coords.shape[1], []).append(part)
        self.nbytes += part.nbytes

    def release(self) -> list[GroupedPoints]:
        heaps, self._heaps, self.nbytes = self._heaps, {}, 0
        return [GroupedPoints.joined(parts) for parts in heaps.values()]
