"""Groups a block's points by key and window, with one sort and no loop over rows."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from gk_beam.errors import InputError
from gk_beam.kernels.arrays import sort_into_runs
from gk_beam.sketches.groups.grouped_points import GroupedPoints
from gk_beam.sketches.points import Points
from gk_beam.tables.rows import ValidatedRows

Group = tuple[str | None, int | None]  # the key, and the start of the window in microseconds
_MAX_OVERLAP = 1000  # windows that hold one row; more is surely a mistake of units, and would run for days
_MAX_MICROS = 900 * 365 * 86400 * 10**6  # keeps the bounds of any window among the years that can be printed


@dataclass(frozen=True)
class WindowSpec:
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
        """The average number of windows that hold a point."""
        return self.size / self.slide

    def assign(self, times: NDArray[np.int64]) -> Iterator[tuple[NDArray[np.intp], NDArray[np.int64]]]:
        """Yields (rows, window starts) for each row's latest window, then for the one before it, and so on."""
        latest_start = times - times % self.slide
        for offset in range(0, self.size, self.slide):
            rows = np.flatnonzero(latest_start - offset + self.size > times)
            yield rows, latest_start[rows] - offset


def iter_groups(rows: ValidatedRows, windows: WindowSpec | None) -> Iterator[tuple[Group, Points]]:
    """Yields each group with its points, which carry the count of the group's rejected rows."""
    return itertools.chain.from_iterable(group_rows(rows, windows))


def group_rows(rows: ValidatedRows, windows: WindowSpec | None) -> Iterator[GroupedPoints]:
    """Yields the groups of a block, many to a batch: one batch, or one for each overlapping window of a row.

    Rejected rows are numbered after the usable ones, so that a stable sort leaves them last in each group.
    """
    rejects = rows.rejects
    if rows.keys is None and windows is None:
        counts, rejected = np.array([len(rows.coords)]), np.array([len(rejects)])
        yield GroupedPoints([(None, None)], counts, rejected, rows.coords, rows.weights)
        return
    key_names: list[str | None] = [None]
    codes = np.zeros(len(rows.coords) + np.count_nonzero(rejects.has_group), np.int64)
    if rows.keys is not None and rejects.keys is not None:
        keys = pa.concat_arrays([rows.keys, rejects.keys.filter(pa.array(rejects.has_group))]) if rejects else rows.keys
        encoded = keys.dictionary_encode(null_encoding="encode")
        key_names, codes = encoded.dictionary.to_numpy(zero_copy_only=False).tolist(), encoded.indices.to_numpy()
    if windows is None or rows.times is None or rejects.times is None:
        yield from _sort_by_group(rows, None, codes, key_names, [None])
        return
    for row_indices, starts in windows.assign(np.concatenate([rows.times, rejects.times[rejects.has_group]])):
        encoded_starts = pa.array(starts).dictionary_encode()
        group_codes = encoded_starts.indices.to_numpy().astype(np.int64) * len(key_names) + codes[row_indices]
        yield from _sort_by_group(rows, row_indices, group_codes, key_names, encoded_starts.dictionary.to_pylist())


def _sort_by_group(
    rows: ValidatedRows,
    row_indices: NDArray[np.intp] | None,
    codes: NDArray[Any],
    key_names: list[str | None],
    starts: list[int | None],
) -> Iterator[GroupedPoints]:
    """Sorts rows by group code into one batch, if there are any. `row_indices` are the coded rows, or None for all.

    A code is the window's index in `starts` times the number of keys, plus the key's index in `key_names`.
    """
    if not len(codes):
        return
    order, distinct_codes, bounds = sort_into_runs(codes)
    row_indices = order if row_indices is None else row_indices[order]
    rejected = np.zeros_like(bounds[1:])
    if rows.rejects:
        usable = row_indices < len(rows.coords)
        row_indices, rejected = row_indices[usable], np.add.reduceat(~usable, bounds[:-1], dtype=np.int64)
    weights = None if rows.weights is None else rows.weights[row_indices]
    groups = [(key_names[code % len(key_names)], starts[code // len(key_names)]) for code in distinct_codes.tolist()]
    yield GroupedPoints(groups, np.diff(bounds) - rejected, rejected, rows.coords.take(row_indices, axis=0), weights)
