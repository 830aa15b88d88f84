"""Blocks of columns in, usable points and accounted-for rejects out. Nothing here needs Beam."""

from collections.abc import Callable, Generator, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from gk_beam.errors import InputError
from gk_beam.files.dataset import Binding, Plan, Split
from gk_beam.files.formats.source import Block, Kind, Request, read_ahead
from gk_beam.files.formats.text import streams
from gk_beam.files.formats.text.delimited import Delimited
from gk_beam.sketches.points import NOT_FINITE, REASONS, screen
from gk_beam.sketches.settings import MAX_SIGMA, Settings
from gk_beam.tables import numbers, times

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

    def positions(self) -> NDArray[np.intp]:
        return np.delete(np.arange(self.first, self.first + self.size), self.rejects.positions - self.first)


def lenient_settings(*, geo: bool, normalize: bool = False) -> Settings:
    """For screening rows before sigma is known: no finite coordinate is too large for it."""
    return Settings(MAX_SIGMA, geo=geo, normalize=normalize)


def read_plan(plan: Plan, settings: Settings | None = None) -> Iterator[Rows]:
    """Every file in order, in this process."""
    for split in plan.splits(plan.size + 1):
        yield from read_split(split, settings or lenient_settings(geo=plan.geo))


def read_split(
    split: Split, settings: Settings, *, whole_rows: bool = False, threads: int = 1
) -> Generator[Rows, None, None]:
    """`whole_rows` makes `rejects.rows()` hold every column, which costs more for Parquet."""
    rows = _read(split, settings, Request(split.binding.kinds(), whole_rows, threads))
    yield from read_ahead(rows) if threads > 1 else rows


def _read(split: Split, settings: Settings, request: Request) -> Iterator[Rows]:
    first = 0
    with streams.naming(split.binding.source.name):
        for block in split.binding.source.read(split.span, request):
            yield _screened(block, split.binding, settings, first)
            first += block.size


def _screened(block: Block, binding: Binding, settings: Settings, first: int) -> Rows:
    coords = _coordinates(block, binding)
    weights = None if binding.weight is None else _numbers(block, binding, binding.weight).astype(np.float64)
    keys = None if binding.key is None else _keys(block.column(binding.key), binding)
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


def _numbers(block: Block, binding: Binding, position: int) -> NDArray[Any]:
    return numbers.to_numbers(block.column(position), binding.source.columns[position].decimal)


def _coordinates(block: Block, binding: Binding) -> NDArray[Any]:
    positions = binding.coordinates
    if block.matrix is not None:
        whole = positions == tuple(range(block.matrix.shape[1]))
        coords = block.matrix if whole else block.matrix.take(positions, axis=1)
        return coords if coords.dtype.kind == "f" and coords.itemsize <= 8 else coords.astype(np.float64)
    if binding.source.columns[positions[0]].kind is Kind.VECTOR:
        return numbers.to_vectors(block.column(positions[0]), binding.dimension)
    return np.stack([_numbers(block, binding, position) for position in positions], axis=1)


def _why_not_finite(block: Block, binding: Binding, coords: NDArray[Any], rows: NDArray[np.intp]) -> NDArray[Any]:
    columns = [binding.source.columns[position] for position in binding.coordinates]
    if block.matrix is not None:
        return np.full(len(rows), REASONS[NOT_FINITE], object)
    if columns[0].kind is Kind.VECTOR:
        return np.full(len(rows), f"{columns[0].name} is not a vector of {binding.dimension} finite numbers", object)
    reasons = np.array([f"{column.name} is missing or not a finite number" for column in columns], object)
    return np.asarray(reasons[np.isfinite(coords[rows]).argmin(axis=1)])


def _keys(array: pa.Array, binding: Binding) -> pa.Array:
    array = numbers.plain(array)
    if pa.types.is_floating(array.type):
        array = _whole_as_integers(array.cast(pa.float64()) if pa.types.is_float16(array.type) else array)
    try:
        text = array.cast(pa.string())
    except pa.ArrowException:
        raise InputError(f"the key column of {binding.source.name} holds {array.type}, which is not text") from None
    if not isinstance(binding.source, Delimited):
        return text
    # Delimited text has no other way to write a null.
    text = pc.utf8_trim_whitespace(text)
    return pc.if_else(pc.equal(text, ""), pa.scalar(None, pa.string()), text)


def _whole_as_integers(array: pa.Array) -> pa.Array:
    """pandas turns integer keys into floats as soon as one is missing, and writes NaN for that one."""
    values = array.to_numpy(zero_copy_only=False)
    whole = (np.abs(values) < 2.0**63) & (values == np.floor(values))
    integers = pa.array(np.where(whole, values, 0).astype(np.int64), mask=~whole)
    return pc.coalesce(integers.cast(pa.string()), pa.array(values, from_pandas=True).cast(pa.string()))
