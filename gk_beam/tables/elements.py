"""A pipeline's elements as screened rows: single rows of any kind, Arrow tables and DataFrames. Nothing here raises."""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from gk_beam.errors import InputError
from gk_beam.sketches.settings import Settings
from gk_beam.tables import names
from gk_beam.tables.adapters import arrow, objects, records
from gk_beam.tables.rows import Rows, validate_rows
from gk_beam.tables.selection import Binding, Selection, bind
from gk_beam.tables.table import Block, Column, Kind, Schema

NAME = "the input"
_SAMPLED = 16  # rows that describe the others, unless most of those then fail

_Read = Callable[[Binding[Schema]], Block]


class ValidatedElements(NamedTuple):
    """Some of the rows that were given, and what became of them."""

    places: NDArray[np.intp]  # among those given
    rows: Rows | str  # or the one reason why none is usable

    def rejects(self) -> Iterator[tuple[int, str]]:
        if isinstance(self.rows, str):
            return ((place, self.rows) for place in self.places.tolist())
        return zip(self.places[self.rows.rejects.positions].tolist(), self.rows.rejects.reasons, strict=True)


def is_table(element: Any) -> bool:
    return isinstance(element, pa.Table | pa.RecordBatch) or type(element).__name__ in ("DataFrame", "GeoDataFrame")


def rows_of(table: Any, places: Sequence[int] | None = None) -> list[dict[str, Any]]:
    if isinstance(table, pa.Table | pa.RecordBatch):
        batch = _as_batch(table if places is None else table.take(pa.array(places, pa.int64())))
        return arrow.block(batch, ()).rows(np.arange(len(batch)))
    return list((table if places is None else table.iloc[list(places)]).to_dict("records"))


def _as_batch(table: Any) -> pa.RecordBatch:
    table = pa.table(table) if isinstance(table, pa.Table | pa.RecordBatch) else pa.Table.from_pandas(table)
    return pa.record_batch([column.combine_chunks() for column in table.columns], schema=table.schema)


class RowValidator:
    """Without a stated `dimension`, it keeps to the one that most of its rows have had so far."""

    def __init__(self, selection: Selection, settings: Settings, dimension: int | None) -> None:
        self._selection, self._settings, self._dimension = selection, settings, dimension
        self._votes: Counter[int] = Counter()

    def table(self, table: Any) -> Iterator[ValidatedElements]:
        if not len(table):
            return
        try:
            batch = _as_batch(table)
        except (pa.ArrowException, ValueError, TypeError, OverflowError):  # a DataFrame with a column of mixed types
            yield from self.rows(rows_of(table))
            return
        try:
            arrow.check_names(batch.schema, NAME)
            binding = bind(Schema(name=NAME, **arrow.describe(batch.schema, lambda *_: [batch])), self._selection)

            def read(bound: Binding[Schema]) -> Block:
                return arrow.block(batch, bound.source.columns)

            found: Rows | str = self._settled(binding, read, self._screened(binding, read))
        except Exception as error:  # whatever a library makes of a strange value, a runner would retry it for ever
            found = _reason(error)
        yield ValidatedElements(np.arange(len(batch)), found)

    def rows(self, elements: Sequence[Any]) -> Iterator[ValidatedElements]:
        fields, places = objects.all_fields(elements), np.arange(len(elements))
        if not all(fields):
            is_row = np.array([each is not None for each in fields])
            if not is_row.all():
                yield ValidatedElements(places[~is_row], "the element is not a row with named fields, or a table")
            fields, places = [each for each in fields if each is not None], places[is_row]
        if fields:
            yield from self._records(fields, places)  # type: ignore[arg-type]

    def _records(self, rows: list[dict[str, Any]], places: NDArray[np.intp]) -> Iterator[ValidatedElements]:
        try:
            yield ValidatedElements(places, self._best(rows))
        except Exception as error:
            # One row must not take the others with it.
            alike = defaultdict(list)
            for at, row in enumerate(rows):
                alike[tuple((name, _shape(value)) for name, value in row.items())].append(at)
            if len(alike) == 1:
                yield ValidatedElements(places, _reason(error))
                return
            for some in sorted(alike.values(), key=len, reverse=True):
                yield from self._records([rows[at] for at in some], places[some])

    def _best(self, rows: list[dict[str, Any]]) -> Rows:
        def read(bound: Binding[Schema]) -> Block:
            return objects.block(rows, bound.source.columns, bound.kinds())

        found = self._screened(binding := self._bind(rows[:_SAMPLED]), read)
        if len(rows) > _SAMPLED and 2 * len(found.rejects) > len(rows):
            other = self._bind([rows[at] for at in found.rejects.positions.tolist()])
            if len((again := self._screened(other, read)).rejects) < len(found.rejects):
                binding, found = other, again
        return self._settled(binding, read, found)

    def _bind(self, sample: list[dict[str, Any]]) -> Binding[Schema]:
        """A row means the same whatever comes with it: a field that it lacks is null, and numbers must be named."""
        described, selection = records.describe(list(map(objects.like_json, sample)), NAME), self._selection
        columns = [replace(c, unasked=c.unasked and c.kind is not Kind.NUMBER) for c in described["columns"]]
        known = {names.fold(column.name) for column in columns}
        for name in (*(selection.columns or selection.geo or ()), *selection.besides):
            if names.fold(name) not in known:
                columns.append(Column(name, Kind.OTHER, decimal=None, path=tuple(name.split("."))))
        if not (selection.columns or selection.geo or any(c.unasked and c.kind is not Kind.OTHER for c in columns)):
            raise InputError("rows without a schema need their coordinates named, as columns or geo")
        return bind(Schema(name=NAME, **{**described, "columns": tuple(columns)}), selection)

    def _screened(self, binding: Binding[Schema], read: _Read) -> Rows:
        if binding.geo and not self._settings.geo:  # degrees in a planar sketch would give a wrong answer
            raise InputError(f"the points are in degrees; give geo={binding.names}")
        self._settings.check_dimension(binding.dimension)
        return validate_rows(read(binding), binding, self._settings)

    def _settled(self, binding: Binding[Schema], read: _Read, found: Rows) -> Rows:
        self._votes[binding.dimension] += len(found.coords)
        wanted = self._dimension or max(self._votes, key=self._votes.__getitem__)
        if binding.dimension == wanted or not len(found.coords):
            return found
        columns, (first, *others) = list(binding.source.columns), binding.coordinates
        if others or columns[first].kind is not Kind.VECTOR:
            raise InputError(f"the point has dimension {binding.dimension}, not {wanted}")
        columns[first] = replace(columns[first], width=wanted)
        return self._screened(replace(binding, source=replace(binding.source, columns=tuple(columns))), read)


def _shape(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        return value.shape
    return (type(value), len(value)) if isinstance(value, list | tuple | Mapping) else type(value)


def _reason(error: Exception) -> str:
    return str(error) or type(error).__name__
