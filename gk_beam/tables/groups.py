"""Parting a block's rows by key and window, with one sort and no loop over rows."""

import functools
import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from gk_beam.errors import InputError
from gk_beam.kernels.arrays import sorted_runs
from gk_beam.sketches.groups.grouped_points import GroupedPoints
from gk_beam.sketches.points import Points
from gk_beam.tables.rows import Rows

Group = tuple[str | None, int | None]  # the key, and the start of the window in microseconds
_MAX_OVERLAP = 1000  # windows to a row; more is surely a slip of units, and would run for days
_MAX_MICROS = 900 * 365 * 86400 * 10**6  # keeps the bounds of any window among the years that can be printed


@dataclass(frozen=True)
class Windows:
    """Windows that start at each multiple of `slide` since the epoch, as Beam's do. Both are in microseconds."""

    size: int
    slide: int

    def __post_init__(self) -> None:
        if self.size > _MAX_MICROS:
            raise InputError("the window is longer than the limit of 900 years")
        if self.slide > self.size:
            raise InputError("the slide is longer than the window, so points between the windows would be lost")
        if self.size > _MAX_OVERLAP * self.slide:
            raise InputError(f"the window may be at most {_MAX_OVERLAP} times the slide")

    @property
    def overlap(self) -> float:
        """How many windows a point is in, on average."""
        return self.size / self.slide

    def layers(self, times: NDArray[np.int64]) -> Iterator[tuple[NDArray[np.intp], NDArray[np.int64]]]:
        """For each layer of overlap, the rows that are in it and the starts of their windows."""
        latest = times - times % self.slide
        for back in range(0, self.size, self.slide):
            rows = np.flatnonzero(latest - back + self.size > times)
            yield rows, latest[rows] - back


def grouped(rows: Rows, windows: Windows | None) -> Iterator[tuple[Group, Points]]:
    """Each group's points, with the count of its rejected rows."""
    return itertools.chain.from_iterable(batches(rows, windows))


def batches(rows: Rows, windows: Windows | None) -> Iterator[GroupedPoints]:
    """The same, with many groups at a time."""
    rejects = rows.rejects
    if rows.keys is None and windows is None:
        yield GroupedPoints(
            [(None, None)], np.array([len(rows.coords)]), np.array([len(rejects)]), rows.coords, rows.weights
        )
        return
    # Rejected rows are numbered after the usable ones, so a stable sort leaves them last in each group.
    names: list[str | None] = [None]
    codes = np.zeros(len(rows.coords) + np.count_nonzero(rejects.placed), np.int64)
    if rows.keys is not None and rejects.keys is not None:
        keys = pa.concat_arrays([rows.keys, rejects.keys.filter(pa.array(rejects.placed))]) if rejects else rows.keys
        encoded = keys.dictionary_encode(null_encoding="encode")
        names, codes = encoded.dictionary.to_numpy(zero_copy_only=False).tolist(), encoded.indices.to_numpy()
    if windows is None or rows.times is None or rejects.times is None:
        yield from _sorted(rows, None, codes, lambda code: (names[code], None))
        return
    for members, starts in windows.layers(np.concatenate([rows.times, rejects.times[rejects.placed]])):
        distinct = pa.array(starts).dictionary_encode()
        both = distinct.indices.to_numpy().astype(np.int64) * len(names) + codes[members]
        yield from _sorted(rows, members, both, functools.partial(_group, names, distinct.dictionary.to_pylist()))


def _group(names: list[str | None], starts: list[int], code: int) -> Group:
    return names[code % len(names)], starts[code // len(names)]


def _sorted(
    rows: Rows, members: NDArray[np.intp] | None, codes: NDArray[Any], group_of: Callable[[int], Group]
) -> Iterator[GroupedPoints]:
    """`members` are the rows that the codes belong to, if not all."""
    if not len(codes):
        return
    order, found, bounds = sorted_runs(codes)
    members, counts, rejected = order if members is None else members[order], np.diff(bounds), np.zeros_like(bounds[1:])
    if rows.rejects:
        usable = members < len(rows.coords)
        members, rejected = members[usable], np.add.reduceat(~usable, bounds[:-1], dtype=np.int64)
    weights = None if rows.weights is None else rows.weights[members]
    groups = list(map(group_of, found.tolist()))
    yield GroupedPoints(groups, counts - rejected, rejected, rows.coords.take(members, axis=0), weights)
