"""Parting a block's rows by key and window, with one sort and no loop over rows."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from gk_beam.errors import InputError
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

    def layers(self, times: NDArray[np.int64]) -> Iterator[tuple[NDArray[np.intp], NDArray[np.int64]]]:
        """For each layer of overlap, the rows that are in it and the starts of their windows."""
        latest = times - times % self.slide
        for back in range(0, self.size, self.slide):
            rows = np.flatnonzero(latest - back + self.size > times)
            yield rows, latest[rows] - back


def grouped(rows: Rows, windows: Windows | None) -> Iterator[tuple[Group, Points]]:
    """Each group's points, with the count of its rejected rows."""
    rejects = rows.rejects
    if rows.keys is None and windows is None:
        yield (None, None), Points(rows.coords, rows.weights, len(rejects))
        return
    # Rejected rows are numbered after the usable ones, so a stable sort leaves them last in each group.
    names: list[str | None] = [None]
    codes = np.zeros(len(rows.coords) + np.count_nonzero(rejects.placed), np.int64)
    if rows.keys is not None and rejects.keys is not None:
        keys = pa.concat_arrays([rows.keys, rejects.keys.filter(rejects.placed)])
        encoded = keys.dictionary_encode(null_encoding="encode")
        names, codes = encoded.dictionary.to_pylist(), encoded.indices.to_numpy().astype(np.int64)
    if windows is None or rows.times is None or rejects.times is None:
        for code, points in _parts(rows, np.arange(len(codes)), codes):
            yield (names[code], None), points
        return
    for members, starts in windows.layers(np.concatenate([rows.times, rejects.times[rejects.placed]])):
        distinct = pa.array(starts).dictionary_encode()
        opened = distinct.dictionary.to_pylist()
        both = distinct.indices.to_numpy().astype(np.int64) * len(names) + codes[members]
        for code, points in _parts(rows, members, both):
            yield (names[code % len(names)], opened[code // len(names)]), points


def _parts(rows: Rows, members: NDArray[np.intp], codes: NDArray[Any]) -> Iterator[tuple[int, Points]]:
    if not len(members):
        return
    # NumPy sorts 16-bit integers by radix, several times faster.
    order = np.argsort(codes.astype(np.min_scalar_type(codes.max())), kind="stable")
    members, codes = members[order], codes[order]
    firsts = np.flatnonzero(np.diff(codes, prepend=-1))
    usable = members < len(rows.coords)
    counts = np.add.reduceat(usable, firsts, dtype=np.intp)
    rejected = np.diff(firsts, append=len(codes)) - counts
    coords = rows.coords.take(members[usable], axis=0)
    weights = None if rows.weights is None else rows.weights[members[usable]]
    start = 0
    for code, stop, skipped in zip(codes[firsts].tolist(), np.cumsum(counts).tolist(), rejected.tolist(), strict=True):
        yield code, Points(coords[start:stop], None if weights is None else weights[start:stop], skipped)
        start = stop
