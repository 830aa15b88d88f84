"""Turns pairs of points and an Arrow table into the batches that a neighbour search takes."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import apache_beam as beam
import numpy as np
import pyarrow as pa
from apache_beam.transforms.window import GlobalWindows

from gk_beam.kernels.arrays import Ints, Mask, Words, as_float64, concatenate, to_narrowest_float
from gk_beam.neighbours import row_hashes
from gk_beam.neighbours.search_rows import SearchRows
from gk_beam.sketches import points
from gk_beam.sketches.grid.cells import MAX_GRID_DIMENSION
from gk_beam.sketches.settings import Settings
from gk_beam.tables.adapters.arrow import take_rows
from gk_beam.tables.added_columns import REPORTED_ID, ROW_POSITION
from gk_beam.tables.values import keys, layouts, numbers
from gk_beam.transforms.large_values import large_value

BATCH_BYTES = 16 << 20  # enough to amortize Beam's cost for an element, and to merge copies before the shuffle
_MAX_PAIRS_IN_BATCH = 10_000  # each takes some kilobytes until they are concatenated


@large_value
@dataclass(frozen=True)
class SearchBatch:
    """A batch of rows on its way through a search.

    Attributes:
        rows: What the search needs of each row.
        is_query: Which rows get results.
        table: The user's columns, which come back with the results.
        ids: What to report for a row that is some query's match. Without them, matches have only search ids.
        carried: Anything that should come back with the results, even if the batch has no query row.
    """

    rows: SearchRows
    is_query: Mask
    table: pa.Table
    ids: pa.Array | None = None
    carried: Any = None

    def __len__(self) -> int:
        return len(self.is_query)

    def queries(self) -> "SearchBatch":
        """Returns only the query rows, and no ids."""
        table = take_rows(self.table, np.flatnonzero(self.is_query))
        return SearchBatch(self.rows.take(self.is_query), self.is_query[self.is_query], table, None, self.carried)

    def for_nearest_search(self, is_reference: Mask, columns: "TableColumns") -> "SearchBatch":
        """Returns a batch in which the unmarked rows are the queries, and look for the nearest of the marked ones.

        Of equally near rows, the one with the lowest position wins. Without positions, a hash of its point and id
        decides, so that the winner is the same in every run.
        """
        table, ids = self.table, columns.reported_ids(self.table, len(self))
        if (search_ids := positions_of(table)) is None:
            hashes = row_hashes.combine(row_hashes.hash_points(self.rows.coords), hash_values(ids))
            search_ids = (hashes >> np.uint64(2)).astype(np.int64)
        rows = replace(self.rows.for_nearest_search(is_reference), search_ids=search_ids)
        return SearchBatch(rows, ~is_reference, table, ids)


@dataclass(frozen=True)
class TableColumns:
    """The columns of the input's tables that a transform reads, and those that it adds."""

    transform: str  # its name, for messages
    added: tuple[str, ...]
    key: str | None = None
    ids: tuple[str, ...] | None = None  # None for all but lists and structs, which may be whole vectors
    prefer: str | None = None

    def refuse_added(self, names: Iterable[str]) -> None:
        """Raises ValueError if the input has a column that the transform would overwrite."""
        if taken := set(self.added) & set(names):
            raise ValueError(f"a column cannot be named {min(taken)!r}: {self.transform} writes a column of that name")

    def validate(self, table: pa.Table) -> None:
        self.refuse_added(table.column_names)
        for name in (self.key, self.prefer, *(self.ids or ())):
            if name is not None and name not in table.column_names:
                raise ValueError(f"the table has no column {name!r}; its columns are {', '.join(table.column_names)}")

    def ids_of(self, table: pa.Table, length: int) -> pa.Array:
        """Returns the one id column, or a struct of several, or `length` nulls if there is none."""
        scalars = [field.name for field in table.schema if not pa.types.is_nested(layouts.plain_type(field.type))]
        names = (scalars or table.column_names) if self.ids is None else self.ids
        columns = [_as_ids(table[name].combine_chunks()) for name in names]
        if len(columns) < 2:
            return columns[0] if columns else pa.nulls(length)
        return pa.StructArray.from_arrays(columns, names)

    def reported_ids(self, table: pa.Table, length: int) -> pa.Array:
        """Returns what names each row when it is another's match."""
        return table[REPORTED_ID].combine_chunks() if REPORTED_ID in table.column_names else self.ids_of(table, length)


def _as_ids(array: pa.Array) -> pa.Array:
    """Returns ids in their own type if a search can take from it and join its parts, and otherwise in a plain one."""
    value_type = array.type.value_type if pa.types.is_dictionary(array.type) else array.type
    return array if layouts.has_take_kernel(value_type) else layouts.to_plain(array)


def positions_of(table: pa.Table) -> Ints | None:
    """Returns each row's position in the input, if the reader of the table recorded it."""
    return np.array(table[ROW_POSITION].to_numpy(), np.int64) if ROW_POSITION in table.column_names else None


def append_columns(table: pa.Table, added: Mapping[str, pa.Array]) -> pa.Table:
    """Returns the table with more columns. Unlike Arrow's `append_column`, it takes a table that has none."""
    fields = [*table.schema, *(pa.field(name, array.type) for name, array in added.items())]
    return pa.Table.from_arrays([*table.columns, *added.values()], schema=pa.schema(fields, table.schema.metadata))


def hash_values(array: pa.Array) -> Words:
    """Returns a hash of each value's text, so that 7 and "7" are alike."""
    array = layouts.to_plain(array)
    if pa.types.is_struct(array.type):
        hashes = np.zeros(len(array), np.uint64)
        for field in array.flatten():
            hashes = row_hashes.combine(hashes, hash_values(field))
        return hashes
    try:
        text = (array if numbers.is_binary(array.type) else array.cast(pa.large_string())).cast(pa.large_binary())
    except pa.ArrowException:
        text = pa.array([repr(value) for value in numbers.to_python(array)], pa.large_binary())
    _, offsets, data = text.buffers()
    bounds = np.frombuffer(offsets, np.int64, len(text) + 1, 8 * text.offset)
    hashes = row_hashes.hash_strings(np.frombuffer(data or b"", np.uint8), bounds)
    return np.where(np.asarray(array.is_null()), np.uint64(0), hashes)


class RebatchPairsFn(beam.DoFn):
    """Validates (points, table) pairs, and concatenates or splits them into batches of about `BATCH_BYTES`.

    The points are copied, since the caller may fill its array again. `to_batch` takes them, always with weights, and
    then the table, the settings and the columns.
    """

    def __init__(self, settings: Settings, columns: TableColumns, to_batch: Callable[..., SearchBatch]) -> None:
        self._to_batch = to_batch
        self._settings = settings
        self._columns = columns

    def start_bundle(self) -> None:
        self._buffer: list[tuple[Any, Any, pa.Table]] = []  # coordinates, weights and table
        self._buffer_bytes = 0

    def process(self, element: Any) -> Iterator[Any]:
        if not (isinstance(element, tuple) and len(element) == 2 and isinstance(element[1], pa.Table | pa.RecordBatch)):
            advice = 'rows with their coordinates named, as in columns=("x", "y") or geo=("lat", "lon")'
            raise ValueError(f"{self._columns.transform} takes pairs of points and a pyarrow.Table, or {advice}")
        batch, table = points.as_points(element[0], geo=self._settings.geo), pa.table(element[1])
        points.validate(batch, self._settings)
        if table.num_columns and table.num_rows != len(batch):
            raise ValueError(f"there are {len(batch)} points, but the table has {table.num_rows} rows")
        self._columns.validate(table)
        if not len(batch):
            return
        size = batch.coords.nbytes + table.nbytes
        weights = np.ones(len(batch)) if batch.weights is None else batch.weights
        part_rows = math.ceil(len(batch) / math.ceil(size / (2 * BATCH_BYTES)))
        for start in range(0, len(batch), part_rows):
            if self._buffer and (start or not self._can_buffer(batch, table, size)):
                yield self._flush()
            part = slice(start, start + part_rows)
            self._buffer.append((batch.coords[part].copy(), weights[part].copy(), table[part]))
            self._buffer_bytes += size * part_rows // len(batch)

    def finish_bundle(self) -> Iterator[Any]:
        if self._buffer:
            yield GlobalWindows.windowed_value(self._flush())

    def _can_buffer(self, batch: points.Points, table: pa.Table, size: int) -> bool:
        first_coords, _, first_table = self._buffer[0]
        is_alike = batch.coords.shape[1] == first_coords.shape[1] and table.schema == first_table.schema
        return is_alike and self._buffer_bytes + size <= BATCH_BYTES and len(self._buffer) < _MAX_PAIRS_IN_BATCH

    def _flush(self) -> SearchBatch:
        coords, weights, tables = zip(*self._buffer, strict=True)
        self.start_bundle()
        table = tables[0] if len(tables) == 1 else pa.concat_tables(tables).combine_chunks()
        batch = points.Points(concatenate(coords), concatenate(weights))
        return self._to_batch(batch, table, self._settings, self._columns)


def to_search_batch(batch: points.Points, table: pa.Table, settings: Settings, columns: TableColumns) -> SearchBatch:
    """Makes a batch for `RebatchPairsFn`. Every row is a query row and a reference row."""
    coords = points.embed(batch.coords, settings)
    if coords.shape[1] <= MAX_GRID_DIMENSION:
        coords = as_float64(coords)
    else:
        coords = to_narrowest_float(coords)
        coords = np.require(coords, np.result_type(coords, np.float32), ["C", "W"])
    key_hashes = None
    if columns.key is not None:
        column = layouts.to_plain(table[columns.key].combine_chunks())
        column = keys.normalize_keys(column.cast(pa.string()))[0] if numbers.is_text(column.type) else column
        key_hashes = hash_values(column)
    assert batch.weights is not None
    return SearchBatch(SearchRows(coords, batch.weights, key_hashes), np.ones(len(coords), bool), table)


def to_references(batch: points.Points, table: pa.Table, settings: Settings, columns: TableColumns) -> SearchBatch:
    """Makes a batch whose rows can be found, but do not search."""
    return to_search_batch(batch, table, settings, columns).for_nearest_search(np.ones(len(batch), bool), columns)
