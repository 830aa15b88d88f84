"""Pairs of points and a table, as the batches that the neighbourhood step takes."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import apache_beam as beam
import numpy as np
import pyarrow as pa
from apache_beam.transforms.window import GlobalWindows

from gk_beam.kernels.arrays import Ints, Mask, Words, float64, narrowest
from gk_beam.neighbours import identities
from gk_beam.neighbours.members import Members
from gk_beam.sketches import points
from gk_beam.sketches.grid.cells import MAX_GRID_DIMENSION
from gk_beam.sketches.settings import Settings
from gk_beam.tables.added_columns import ROW_POSITION
from gk_beam.tables.values import keys, numbers

LABEL = "gk_beam.label"  # a column that stands for the ids where a row is another's match
BATCH_BYTES = 16 << 20  # Beam's cost for an element vanishes, and copies merge before they reach a shard
_MOST_PARTS = 10_000  # elements in a batch; each takes some kilobytes until they are joined


@dataclass(frozen=True)
class Batch:
    members: Members
    asks: Mask  # which rows are targets
    table: pa.Table  # comes back with the answers
    labels: pa.Array | None = None  # what a source is called when it is some target's match

    def __len__(self) -> int:
        return len(self.asks)

    def take(self, rows: Mask) -> "Batch":
        table = self.table.filter(rows) if self.table.num_columns else self.table
        labels = None if self.labels is None else self.labels.filter(rows)
        return Batch(self.members.take(rows), self.asks[rows], table, labels)

    def as_reference(self, is_source: Mask, order: Ints) -> "Batch":
        """The other rows look for the nearest of these."""
        weights = np.where(is_source, self.members.weights, 0.0)
        members = replace(self.members, weights=weights, bonus=np.where(weights > 0, 0.0, -np.inf), order=order)
        return replace(self, members=members, asks=~is_source)


@dataclass(frozen=True)
class Roles:
    """The table's columns with a part to play, and the names that the transform adds."""

    transform: str
    added: tuple[str, ...]
    key: str | None = None
    ids: tuple[str, ...] | None = None  # None for all but lists and structs, which may be whole vectors

    def check_added(self, names: Iterable[str]) -> None:
        if taken := set(self.added) & set(names):
            raise ValueError(f"a column cannot be named {min(taken)!r}: {self.transform} writes a column of that name")

    def check(self, table: pa.Table) -> None:
        self.check_added(table.column_names)
        for name in (self.key, *(self.ids or ())):
            if name is not None and name not in table.column_names:
                raise ValueError(f"the table has no column {name!r}; its columns are {', '.join(table.column_names)}")

    def labels(self, table: pa.Table, count: int) -> pa.Array:
        return table[LABEL].combine_chunks() if LABEL in table.column_names else self.identities(table, count)

    def identities(self, table: pa.Table, count: int) -> pa.Array:
        """The one id column, or a struct of several."""
        flat = [field.name for field in table.schema if not pa.types.is_nested(field.type)]
        names = (flat or table.column_names) if self.ids is None else self.ids
        columns = [table[name].combine_chunks() for name in names]
        if len(columns) < 2:
            return columns[0] if columns else pa.nulls(count)
        return pa.StructArray.from_arrays(columns, names)


def widened(table: pa.Table, added: Mapping[str, pa.Array]) -> pa.Table:
    """Unlike `append_column`, it takes a table that has no columns, and so no length."""
    fields = [*table.schema, *(pa.field(name, array.type) for name, array in added.items())]
    return pa.Table.from_arrays([*table.columns, *added.values()], schema=pa.schema(fields, table.schema.metadata))


def hashed(array: pa.Array) -> Words:
    """By each value's text, so that 7 and "7" are alike."""
    array = numbers.plain(array)
    if pa.types.is_struct(array.type):
        words = np.zeros(len(array), np.uint64)
        for field in array.flatten():
            words = identities.mixed(words, hashed(field))
        return words
    try:
        text = (array if numbers.is_binary(array.type) else array.cast(pa.large_string())).cast(pa.large_binary())
    except pa.ArrowException:
        text = pa.array([repr(value) for value in numbers.to_python(array)], pa.large_binary())
    _, offsets, data = text.buffers()
    bounds = np.frombuffer(offsets, np.int64, len(text) + 1, 8 * text.offset)
    words = identities.of_texts(np.frombuffer(data or b"", np.uint8), bounds)
    return np.where(np.asarray(array.is_null()), np.uint64(0), words)


def tie_breaks(batch: Batch) -> Ints:
    """Of equally good matches the first in the files wins; failing files, one that their labels choose."""
    if ROW_POSITION in batch.table.column_names:
        return np.array(batch.table[ROW_POSITION].to_numpy(), np.int64)
    words = identities.mixed(identities.of_points(batch.members.coords), hashed(batch.labels))
    return (words >> np.uint64(2)).astype(np.int64)


class Gather(beam.DoFn):
    """Checks the elements, and makes batches of a good size out of them: (points, table) pairs still."""

    def __init__(self, settings: Settings, roles: Roles) -> None:
        self._settings = settings
        self._roles = roles

    def start_bundle(self) -> None:
        self._held: list[tuple[points.Points, pa.Table]] = []
        self._bytes = 0

    def process(self, element: Any) -> Iterator[Any]:
        if not (isinstance(element, tuple) and len(element) == 2 and isinstance(element[1], pa.Table | pa.RecordBatch)):
            raise ValueError(
                f"{self._roles.transform} takes pairs of points and a pyarrow.Table, or rows with `columns`"
            )
        given, table = points.as_points(element[0]), pa.table(element[1])
        points.check(given, self._settings)
        if table.num_columns and table.num_rows != len(given):
            raise ValueError(f"there are {len(given)} points but {table.num_rows} rows of ids")
        self._roles.check(table)
        if not len(given):
            return
        size = given.coords.nbytes + table.nbytes
        if self._held and not (self._bytes + size <= BATCH_BYTES and self._is_like_held(given, table)):
            yield self._release()
        weights = np.ones(len(given)) if given.weights is None else given.weights
        step = -(-len(given) // -(-size // (2 * BATCH_BYTES)))
        for start in range(0, len(given), step):
            if start:
                yield self._release()
            part = slice(start, start + step)
            # A copy, since the caller may fill its array again.
            self._held.append((points.Points(given.coords[part].copy(), weights[part].copy()), table[part]))
            self._bytes += size * step // len(given)

    def finish_bundle(self) -> Iterator[Any]:
        if self._held:
            yield GlobalWindows.windowed_value(self._release())

    def _is_like_held(self, given: points.Points, table: pa.Table) -> bool:
        first, first_table = self._held[0]
        alike = given.coords.shape[1] == first.coords.shape[1] and table.schema == first_table.schema
        return bool(alike) and len(self._held) < _MOST_PARTS

    def _release(self) -> tuple[points.Points, pa.Table]:
        held: Sequence[tuple[Any, pa.Table]] = self._held
        self.start_bundle()
        if len(held) == 1:
            return held[0]
        coords, weights = (np.concatenate([getattr(each, name) for each, _ in held]) for name in ("coords", "weights"))
        return points.Points(coords, weights), pa.concat_tables(table for _, table in held).combine_chunks()


def as_batch(given: points.Points, table: pa.Table, settings: Settings, roles: Roles) -> Batch:
    """Every row is both a source and a target."""
    coords = points.embed(given.coords, settings)
    if coords.shape[1] <= MAX_GRID_DIMENSION:
        coords = float64(coords)
    else:
        coords = narrowest(coords)
        coords = np.require(coords, np.result_type(coords, np.float32), ["C", "W"])
    words = None
    if roles.key is not None:
        column = numbers.plain(table[roles.key].combine_chunks())
        words = hashed(keys.cleaned(column.cast(pa.string()))[0] if numbers.is_text(column.type) else column)
    assert given.weights is not None
    return Batch(Members(coords, given.weights, words), np.ones(len(coords), bool), table)
