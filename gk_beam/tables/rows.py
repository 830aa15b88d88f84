"""A block of columns in; usable points and accounted-for rejects out."""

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

AT_ORIGIN = "points at 0,0"  # the topic of a remark


@dataclass(frozen=True)
class Rejects:
    """The rows of a block that were left out."""

    positions: NDArray[np.intp]  # within the split
    reasons: list[str]
    placed: NDArray[np.bool_]  # whether the row's key and time are known, so that it can be counted in a group
    keys: pa.Array | None
    times: NDArray[np.int64] | None
    rows: Callable[[], list[Any]]
    details: Callable[[list[int]], list[Detail]]  # of some of these rows, by their place among them

    def __len__(self) -> int:
        return len(self.positions)


@dataclass(frozen=True)
class Rows:
    """The usable points of a block. A row that holds a MultiPoint gives several, each with the row's weight."""

    coords: NDArray[Any]
    weights: NDArray[np.float64] | None
    keys: pa.Array | None  # text
    times: NDArray[np.int64] | None  # microseconds since the epoch
    ids: list[pa.Array]
    owners: NDArray[np.intp] | None  # the block's row of each point; None if they are the same
    rejects: Rejects
    first: int  # the position within the split of the block's first row
    size: int  # rows, usable or not
    stored_bytes: int
    notes: list[str]
    remarks: list[Remark]
    table: Callable[[], pa.Table]  # every row of the block, usable or not, if whole rows were asked for

    def with_keys(self, by_row: pa.Array) -> "Rows":
        """The same rows, with keys that come from outside the table."""
        keys, remark = key_values.cleaned(by_row)
        rejects = replace(self.rejects, keys=keys.take(self.rejects.positions - self.first))
        keys = keys if self.owners is None else keys.take(self.owners)
        return replace(self, keys=keys, rejects=rejects, remarks=self.remarks + ([remark] if remark else []))

    def positions(self) -> NDArray[np.intp]:
        """Of each point's row, within the split."""
        return self.first + (np.arange(self.size) if self.owners is None else self.owners)


def validate_rows(block: Block, binding: Binding[Any], settings: Settings, first: int = 0) -> Rows:
    found = coordinates.read(block, binding)
    coords, owners = found.values, found.owners
    weights = keys = moments = None
    remarks: list[Remark] = []
    if binding.weight is not None:
        decimal = binding.source.columns[binding.weight].decimal
        weights = numbers.to_numbers(block.column(binding.weight), decimal).astype(np.float64)
    if binding.key is not None:
        keys, remark = key_values.to_keys(block.column(binding.key), binding.source)
        remarks += [remark] if remark else []
    if binding.time is not None:
        moments = times.to_micros(block.column(binding.time), binding.time_format)
        remarks += [] if binding.time_format else times.doubts(block.column(binding.time))
    ids = [numbers.plain(block.column(i)) for i in binding.ids]

    def all_faults() -> Iterator[Fault]:
        if binding.time is not None and len(timeless := np.flatnonzero(moments == times.NO_TIME)):
            yield faults.of_times(timeless, binding.time)
        codes = screen(coords, weights if weights is None or owners is None else weights[owners], settings)
        if codes is not None or found.faults:
            yield from faults.of_points(np.zeros(0, np.uint8) if codes is None else codes, found, block, binding)
        yield from faults.of_parsing(block, keyed=keys is not None)

    rejects = _rejects(list(all_faults()), block, binding, keys, moments, first)
    if rejects:
        owners = np.arange(block.size) if owners is None else owners
        usable = np.flatnonzero(~np.isin(owners, rejects.positions - first, kind="table"))
        coords, owners = coords.take(usable, axis=0), owners[usable]
    if owners is not None:
        ids = [column.take(owners) for column in ids]
        weights = None if weights is None else weights[owners]
        keys = None if keys is None else keys.take(owners)
        moments = None if moments is None else moments[owners]
    if settings.geo and (zeros := np.count_nonzero(coords[coords[:, 0] == 0, 1] == 0)):
        remarks.append(Remark(AT_ORIGIN, int(zeros)))
    return Rows(
        coords,
        weights,
        keys,
        moments,
        ids,
        owners,
        rejects,
        first,
        block.size,
        block.stored_bytes,
        block.notes,
        remarks,
        block.table,
    )


def _rejects(found: list[Fault], block: Block, binding: Binding[Any], keys: Any, moments: Any, first: int) -> Rejects:
    bad = np.unique(np.concatenate([fault.rows for fault in found])) if found else np.zeros(0, np.intp)
    which, placed = np.zeros(len(bad), np.intp), np.ones(len(bad), bool)
    for number, fault in enumerate(found):
        places = np.searchsorted(bad, fault.rows)
        which[places] = number
        placed[places] &= fault.placed

    def details(places: list[int]) -> list[Detail]:
        wanted, given = np.array(places, np.intp), dict[int, Detail]()
        for number in np.unique(which[wanted]):
            some = wanted[which[wanted] == number]
            given.update(zip(some.tolist(), faults.details(found[number], bad[some], block, binding), strict=True))
        return [given[place] for place in places]

    return Rejects(
        bad + first,
        np.array([fault.reason for fault in found], object)[which].tolist(),
        placed,
        None if keys is None else keys.take(bad),
        None if moments is None else moments[bad],
        lambda: block.rows(bad),
        details,
    )
