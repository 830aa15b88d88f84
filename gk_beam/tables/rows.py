"""Validates a block of rows: columns come in, and usable points and rejected rows with their reasons go out."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from gk_beam.sketches.points import screen
from gk_beam.sketches.settings import Settings
from gk_beam.tables import coordinates, faults
from gk_beam.tables.faults import Detail, Fault
from gk_beam.tables.selection import Binding
from gk_beam.tables.table import Block, Remark
from gk_beam.tables.values import keys as key_values
from gk_beam.tables.values import numbers, times

AT_ORIGIN = "points at 0,0"  # the topic of a `RowWarning`


@dataclass(frozen=True)
class Rejects:
    """The rejected rows of a block. Their values and details are computed only on demand."""

    positions: NDArray[np.intp]  # within the split
    reasons: list[str]
    placed: NDArray[np.bool_]  # whether the row's key and time are known, so that it can be counted in a group
    keys: pa.Array | None
    times: NDArray[np.int64] | None
    rows: Callable[[], list[Any]]  # returns the rows in full
    details: Callable[[list[int]], list[Detail]]  # takes indices into `positions`

    def __len__(self) -> int:
        return len(self.positions)


@dataclass(frozen=True)
class Rows:
    """A validated block: its usable points and its rejected rows.

    A row that holds a MultiPoint gives several points, each with the row's weight, key, time and ids.
    """

    coords: NDArray[Any]
    weights: NDArray[np.float64] | None
    keys: pa.Array | None  # text
    times: NDArray[np.int64] | None  # microseconds since the epoch
    ids: list[pa.Array]
    owners: NDArray[np.intp] | None  # the block's row of each point; None if point i is row i
    rejects: Rejects
    first: int  # the position within the split of the block's first row
    block: Block
    remarks: list[Remark]

    @property
    def size(self) -> int:
        """The number of rows, usable or not."""
        return self.block.size

    def table(self) -> pa.Table:
        """Returns every row of the block, usable or not. It has every column only if whole rows were read."""
        return self.block.table()

    def with_keys(self, row_keys: pa.Array) -> "Rows":
        """Returns these rows with keys that come from outside the table, one for each row of the block."""
        keys, warning = key_values.cleaned(row_keys)
        rejects = replace(self.rejects, keys=keys.take(self.rejects.positions - self.first))
        keys = keys if self.owners is None else keys.take(self.owners)
        return replace(self, keys=keys, rejects=rejects, remarks=self.remarks + ([warning] if warning else []))

    def positions(self) -> NDArray[np.intp]:
        """Returns the position within the split of each point's row."""
        return self.first + (np.arange(self.size) if self.owners is None else self.owners)


def validate_rows(block: Block, binding: Binding[Any], settings: Settings, first: int = 0) -> Rows:
    """Parses the bound columns of a block, and separates usable points from rejected rows.

    Args:
        block: The rows.
        binding: Which columns are the coordinates, weight, key, time and ids.
        settings: The sketch's settings, which decide what coordinates are usable.
        first: The position within the split of the block's first row.
    """
    parsed = coordinates.read(block, binding)
    coords, owners = parsed.values, parsed.owners
    weights = keys = micros = None
    remarks: list[Remark] = []
    if binding.weight is not None:
        decimal = binding.source.columns[binding.weight].decimal
        weights = numbers.to_numbers(block.column(binding.weight), decimal).astype(np.float64)
    if binding.key is not None:
        keys, warning = key_values.to_keys(block.column(binding.key), binding.source)
        remarks += [warning] if warning else []
    if binding.time is not None:
        micros = times.to_micros(block.column(binding.time), binding.time_format)
        remarks += [] if binding.time_format else times.doubts(block.column(binding.time))
    ids = [numbers.plain(block.column(i)) for i in binding.ids]

    def find_rejections() -> Iterator[Fault]:
        if binding.time is not None and len(untimed := np.flatnonzero(micros == times.NO_TIME)):
            yield faults.of_times(untimed, binding.time)
        codes = screen(coords, weights if weights is None or owners is None else weights[owners], settings)
        if codes is not None or parsed.faults:
            yield from faults.of_points(np.zeros(0, np.uint8) if codes is None else codes, parsed, block, binding)
        yield from faults.of_parsing(block, keyed=keys is not None)

    rejects = _rejects(list(find_rejections()), block, binding, keys, micros, first)
    if rejects:
        owners = np.arange(block.size) if owners is None else owners
        usable = np.flatnonzero(~np.isin(owners, rejects.positions - first, kind="table"))
        coords, owners = coords.take(usable, axis=0), owners[usable]
    if owners is not None:
        ids = [column.take(owners) for column in ids]
        weights = None if weights is None else weights[owners]
        keys = None if keys is None else keys.take(owners)
        micros = None if micros is None else micros[owners]
    if settings.geo and (zeros := np.count_nonzero(coords[coords[:, 0] == 0, 1] == 0)):
        remarks.append(Remark(AT_ORIGIN, int(zeros)))
    return Rows(coords, weights, keys, micros, ids, owners, rejects, first, block, remarks)


def _rejects(
    rejections: list[Fault], block: Block, binding: Binding[Any], keys: Any, micros: Any, first: int
) -> Rejects:
    """Merges a block's rejections into one entry for each row. A row's last rejection gives its reason."""
    bad_rows = np.unique(np.concatenate([np.zeros(0, np.intp), *(rejection.rows for rejection in rejections)]))
    cause, placed = np.zeros(len(bad_rows), np.intp), np.ones(len(bad_rows), bool)
    for index, rejection in enumerate(rejections):
        indices = np.searchsorted(bad_rows, rejection.rows)
        cause[indices] = index
        placed[indices] &= rejection.placed

    def details(indices: list[int]) -> list[Detail]:
        requested, details_by_index = np.array(indices, np.intp), dict[int, Detail]()
        for index in np.unique(cause[requested]):
            subset = requested[cause[requested] == index]
            explained = faults.details(rejections[index], bad_rows[subset], block, binding)
            details_by_index.update(zip(subset.tolist(), explained, strict=True))
        return [details_by_index[i] for i in indices]

    reasons = np.array([rejection.reason for rejection in rejections], object)[cause].tolist()
    bad_keys = None if keys is None else keys.take(bad_rows)
    bad_times = None if micros is None else micros[bad_rows]
    return Rejects(bad_rows + first, reasons, placed, bad_keys, bad_times, lambda: block.rows(bad_rows), details)
