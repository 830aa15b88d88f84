"""A block of columns in; usable points and accounted-for rejects out."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from gk_beam.sketches.points import NOT_FINITE, REASONS, screen
from gk_beam.sketches.settings import Settings
from gk_beam.tables import numbers, times
from gk_beam.tables.keys import to_keys
from gk_beam.tables.selection import Binding
from gk_beam.tables.table import Block, Kind

_NO_TIME = "the time is missing or unreadable (see --time-format)"


@dataclass(frozen=True)
class Rejects:
    """The rows of a block that were left out."""

    positions: NDArray[np.intp]  # within the split
    reasons: list[str]
    placed: NDArray[np.bool_]  # whether the row's key and time are known, so that it can be counted in a group
    keys: pa.Array | None
    times: NDArray[np.int64] | None
    rows: Callable[[], list[Any]]

    def __len__(self) -> int:
        return len(self.positions)


@dataclass(frozen=True)
class Rows:
    """The usable rows of a block."""

    coords: NDArray[Any]
    weights: NDArray[np.float64] | None
    keys: pa.Array | None  # text
    times: NDArray[np.int64] | None  # microseconds since the epoch
    ids: list[pa.Array]
    rejects: Rejects
    first: int  # the position within the split of the block's first row
    stored_bytes: int
    notes: list[str]

    @property
    def size(self) -> int:
        """Rows, usable or not."""
        return len(self.coords) + len(self.rejects)

    def with_key(self, key: str | None) -> "Rows":
        """The same rows, all under one key."""
        keys = pa.repeat(pa.scalar(key, pa.string()), self.size)
        return replace(
            self, keys=keys[len(self.rejects) :], rejects=replace(self.rejects, keys=keys[: len(self.rejects)])
        )

    def positions(self) -> NDArray[np.intp]:
        return np.delete(np.arange(self.first, self.first + self.size), self.rejects.positions - self.first)


def screened(block: Block, binding: Binding[Any], settings: Settings, first: int = 0) -> Rows:
    coords = _coordinates(block, binding)
    weights = None if binding.weight is None else _numbers(block, binding, binding.weight).astype(np.float64)
    keys = None if binding.key is None else to_keys(block.column(binding.key), binding.source)
    moments = None if binding.time is None else times.to_micros(block.column(binding.time), binding.time_format)
    ids = [numbers.plain(block.column(i)) for i in binding.ids]

    codes = screen(coords, weights, settings)
    timeless = np.zeros(0, np.intp) if moments is None else np.flatnonzero(moments == times.NO_TIME)
    broken = np.fromiter(block.faults, np.intp)
    bad = np.unique(
        np.concatenate([timeless, broken, np.zeros(0, np.intp) if codes is None else np.flatnonzero(codes)])
    )
    reasons = np.full(len(bad), _NO_TIME, object)
    if codes is not None:
        found = codes[bad]
        reasons[found > 0] = np.array(REASONS, object)[found[found > 0]]
        reasons[found == NOT_FINITE] = _why_not_finite(block, binding, coords, bad[found == NOT_FINITE])
    reasons[np.searchsorted(bad, broken)] = [f"the row {fault}" for fault in block.faults.values()]
    unplaced = np.concatenate([timeless, broken]) if keys is not None else timeless
    rejects = Rejects(
        bad + first,
        reasons.tolist(),
        ~np.isin(bad, unplaced),
        None if keys is None else keys.take(bad),
        None if moments is None else moments[bad],
        lambda: block.rows(bad),
    )
    if len(bad):
        good = np.delete(np.arange(block.size), bad)
        coords, ids = coords.take(good, axis=0), [column.take(good) for column in ids]
        weights = None if weights is None else weights[good]
        keys = None if keys is None else keys.take(good)
        moments = None if moments is None else moments[good]
    return Rows(coords, weights, keys, moments, ids, rejects, first, block.stored_bytes, block.notes)


def _numbers(block: Block, binding: Binding[Any], position: int) -> NDArray[Any]:
    array, column = block.column(position), binding.source.columns[position]
    return (
        numbers.to_vectors(array, column.width)
        if column.kind is Kind.VECTOR
        else numbers.to_numbers(array, column.decimal)
    )


def _coordinates(block: Block, binding: Binding[Any]) -> NDArray[Any]:
    positions = binding.coordinates
    if block.matrix is not None:
        whole = positions == tuple(range(block.matrix.shape[1]))
        coords = block.matrix if whole else block.matrix.take(positions, axis=1)
        return coords if coords.dtype.kind == "f" and coords.itemsize <= 8 else coords.astype(np.float64)
    parts = [_numbers(block, binding, position) for position in positions]
    return parts[0] if len(parts) == 1 and parts[0].ndim == 2 else np.column_stack(parts)


def _why_not_finite(block: Block, binding: Binding[Any], coords: NDArray[Any], rows: NDArray[np.intp]) -> NDArray[Any]:
    if block.matrix is not None:
        return np.full(len(rows), REASONS[NOT_FINITE], object)
    columns = [binding.source.columns[position] for position in binding.coordinates]
    reasons = [
        f"{column.name} is not a vector of {column.width} finite numbers"
        if column.kind is Kind.VECTOR
        else f"{column.name} is missing or not a finite number"
        for column in columns
    ]
    by_axis = np.repeat(np.array(reasons, object), [column.width for column in columns])
    return np.asarray(by_axis[np.isfinite(coords[rows]).argmin(axis=1)])
