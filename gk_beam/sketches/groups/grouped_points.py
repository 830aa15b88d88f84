"""The points of many groups in a few arrays, so that a small group costs no array of its own."""

import functools
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from gk_beam.kernels.arrays import Coords, Floats, Ints, sort_into_runs
from gk_beam.sketches.metadata import NO_METADATA, Metadata, combine_metadata
from gk_beam.sketches.points import Points, with_metadata

_GROUP_BYTES = 200  # about what a group's name takes in Python


@dataclass(frozen=True, eq=False)
class GroupedPoints:
    """Runs of valid rows, one after another. A run may be empty, and a group may have several until `concatenate`.

    `groups`, `counts` and `rejected` have an entry for each run: its group, its rows and its rejected rows. Iterating
    yields each run's group and points.
    """

    groups: list[Any]
    counts: Ints
    rejected: Ints
    coords: Coords
    weights: Floats | None
    metadata: Metadata = NO_METADATA  # of all the points

    @classmethod
    def of(cls, pairs: Sequence[tuple[Hashable, Points]]) -> "GroupedPoints":
        """Returns one run for each pair of a group and a batch. The batches must be equally wide."""
        batches = [batch for _, batch in pairs]
        counts, rejected = np.array([(len(batch.coords), batch.rejected) for batch in batches], np.int64).T
        return cls([group for group, _ in pairs], counts, rejected, *_concatenate_rows(batches))

    def __iter__(self) -> Iterator[tuple[Any, Points]]:
        stops = self.counts.cumsum().tolist()
        for group, start, stop, rejected in zip(self.groups, [0, *stops], stops, self.rejected.tolist(), strict=False):
            weights = None if self.weights is None else self.weights[start:stop]
            yield group, with_metadata(Points(self.coords[start:stop], weights, rejected), self.metadata)

    @property
    def nbytes(self) -> int:
        """The approximate size in memory."""
        weight_bytes = 0 if self.weights is None else self.weights.nbytes
        return self.coords.nbytes + weight_bytes + _GROUP_BYTES * len(self.groups)

    def take(self, runs: Ints) -> "GroupedPoints":
        """Returns the runs with these indices, in that order."""
        if np.array_equal(runs, np.arange(len(self.groups))):
            return self
        counts = self.counts[runs]
        rows = np.repeat(self.counts.cumsum()[runs] - counts.cumsum(), counts)
        rows += np.arange(len(rows))
        weights = None if self.weights is None else self.weights.take(rows)
        groups = [self.groups[run] for run in runs.tolist()]
        return GroupedPoints(
            groups, counts, self.rejected[runs], self.coords.take(rows, axis=0), weights, self.metadata
        )

    def split_by_shard(self, shards: Ints) -> Iterator[tuple[int, "GroupedPoints"]]:
        """Takes a shard number for each run, and yields each shard with its runs."""
        order, distinct, bounds = sort_into_runs(shards)
        ordered, runs = self.take(order), bounds.tolist()
        rows = np.append(0, ordered.counts.cumsum())[runs].tolist()
        for index, shard in enumerate(distinct.tolist()):
            run_span, row_span = slice(runs[index], runs[index + 1]), slice(rows[index], rows[index + 1])
            weights = None if ordered.weights is None else ordered.weights[row_span]
            groups, counts, rejected = ordered.groups[run_span], ordered.counts[run_span], ordered.rejected[run_span]
            yield shard, GroupedPoints(groups, counts, rejected, ordered.coords[row_span], weights, self.metadata)

    @staticmethod
    def concatenate(parts: list["GroupedPoints"]) -> "GroupedPoints":
        """Concatenates parts into one run for each group. It empties the list, so the rows are not in memory thrice."""
        groups = [group for part in parts for group in part.groups]
        counts, rejected = (np.concatenate([getattr(part, name) for part in parts]) for name in ("counts", "rejected"))
        combined = GroupedPoints(groups, counts, rejected, *_concatenate_rows(parts))
        parts.clear()
        numbers: dict[Hashable, int] = {}
        codes = np.array([numbers.setdefault(group, len(numbers)) for group in groups], np.int64)
        if len(numbers) == len(groups):
            return combined
        combined = combined.take(np.argsort(codes, kind="stable"))
        counts, rejected = (np.bincount(codes, column).astype(np.int64) for column in (counts, rejected))
        return GroupedPoints(list(numbers), counts, rejected, combined.coords, combined.weights, combined.metadata)


def _concatenate_rows(parts: Sequence[Points | GroupedPoints]) -> tuple[Coords, Floats | None, Metadata]:
    coords, weights = np.concatenate([part.coords for part in parts]), None
    if any(part.weights is not None for part in parts):
        weights = np.concatenate([np.ones(len(p.coords)) if p.weights is None else p.weights for p in parts])
    distinct_metadata = {part._metadata if isinstance(part, Points) else part.metadata for part in parts}
    return coords, weights, functools.reduce(combine_metadata, distinct_metadata)


class GroupBuffer:
    """Buffers runs until they are concatenated. Groups may differ in dimension, so each width is kept apart."""

    def __init__(self) -> None:
        self._parts_by_width: dict[int, list[GroupedPoints]] = {}
        self.nbytes = 0

    def add(self, part: GroupedPoints) -> None:
        self._parts_by_width.setdefault(part.coords.shape[1], []).append(part)
        self.nbytes += part.nbytes

    def flush(self) -> list[GroupedPoints]:
        """Empties the buffer, and returns one `GroupedPoints` for each width."""
        parts_by_width, self._parts_by_width, self.nbytes = self._parts_by_width, {}, 0
        return [GroupedPoints.concatenate(parts) for parts in parts_by_width.values()]
