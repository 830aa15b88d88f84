"""Validates a pipeline's elements: single rows of any kind, Arrow tables and DataFrames.

No value in a row raises an error here, whatever a library makes of it, since a runner would retry that for ever. The
row is rejected instead. The only errors are for a table that lacks a column which the user named, and for a text model
that fails.
"""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from gk_beam.errors import InputError
from gk_beam.sketches.settings import Settings
from gk_beam.tables import names
from gk_beam.tables.adapters import arrow, geoarrow, objects, records
from gk_beam.tables.rows import ValidatedRows, validate_rows
from gk_beam.tables.selection import Binding, Selection, bind, find_degrees
from gk_beam.tables.table import Block, Column, ColumnKind, TableSchema
from gk_beam.tables.text_models import ModelError
from gk_beam.tables.values.unreadable_vectors import MIN_WIDTH

NAME_THE_DEGREES = 'geo=True does not say which columns are latitude and longitude; name them, as in geo=("lat", "lon")'
_INPUT = "the input"  # in messages, where a file's name would be
_SAMPLE_ROWS = 16  # the first rows of a batch give the schema of the others, unless most of those are then rejected
_BINDING = ""  # the subject of a mistake that is not about one name

_ReadBlock = Callable[[Binding[TableSchema]], Block]


class ValidatedElements(NamedTuple):
    """Some of the rows that were given, and what became of them."""

    indices: NDArray[np.intp]  # among those given
    rows: ValidatedRows | str  # or the one reason why none is usable

    def rejects(self) -> Iterator[tuple[int, str]]:
        """Yields the index and the reason of each rejected row."""
        if isinstance(self.rows, str):
            return ((index, self.rows) for index in self.indices.tolist())
        return zip(self.indices[self.rows.rejects.positions].tolist(), self.rows.rejects.reasons, strict=True)


def is_table(element: Any) -> bool:
    return is_table_type(type(element))


def is_table_type(kind: type) -> bool:
    return issubclass(kind, pa.Table | pa.RecordBatch) or kind.__name__ in ("DataFrame", "GeoDataFrame")


def declares_geometry(table: Any) -> bool:
    """Returns whether a table says which column is geometry and in what coordinate system, as its rows do not."""
    if isinstance(table, pa.Table | pa.RecordBatch):
        return bool(geoarrow.read_metadata(table.schema))
    return type(table).__name__ == "GeoDataFrame"


def rows_of(table: Any, indices: Sequence[int] | None = None) -> list[dict[str, Any]]:
    """Returns a table's rows as dicts: all of them, or those at these indices."""
    if not hasattr(type(table), "iloc"):
        table = _to_arrow(table)
        batch = arrow.to_record_batch(table if indices is None else arrow.take_rows(table, np.array(indices, np.intp)))
        return arrow.make_block(batch, ()).rows(np.arange(len(batch)))
    return list((table if indices is None else table.iloc[list(indices)]).to_dict("records"))


def require_columns(selection: Selection, columns: Sequence[str]) -> None:
    """Raises InputError if a selected name is not among the columns. Of a nested name "a.b", it checks only "a"."""
    wanted = [name if name in columns else name.partition(".")[0] for name in _named(selection)]
    names.find_columns(wanted, columns, _INPUT)


def describe_reordering(column_orders: Iterable[tuple[str, ...]]) -> str:
    """Returns a message if two tables have the same coordinates in different orders, and otherwise empty text."""
    first_orders: dict[frozenset[str], tuple[str, ...]] = {}
    for order in sorted(column_orders):
        if (first := first_orders.setdefault(frozenset(order), order)) != order:
            one, other = names.format_names(first), names.format_names(order)
            return f"one table has the coordinates {one}, and another {other}; give their order, as columns=..."
    return ""


def _named(selection: Selection) -> list[str]:
    return [*(selection.columns or selection.geo or ()), *selection.other_columns]


def _to_arrow(table: Any) -> pa.Table:
    if hasattr(type(table), "to_arrow"):  # Polars, and GeoPandas, whose coordinate system is kept this way
        return pa.table(table.to_arrow())
    return pa.table(table) if isinstance(table, pa.Table | pa.RecordBatch) else pa.Table.from_pandas(table)


def _rows_with_crs(frame: Any) -> list[dict[str, Any]]:
    """Returns a DataFrame's rows. A GeoDataFrame's geometry becomes GeoJSON that states the frame's system."""
    rows = rows_of(frame)
    if declares_geometry(frame) and getattr(frame, "crs", None):
        name, stated = frame.geometry.name, {"crs": frame.crs.to_string()}
        for row in rows:
            row[name] = row[name].__geo_interface__ | stated if row[name] else None
    return rows


class RowValidator:
    """Turns elements into points and rejected rows. Without a `dimension`, it keeps to the commonest one so far.

    `are_defaults` says that the selection's columns were chosen from a schema's types, which do not show vectors that
    are held as text or bytes.

    Attributes:
        mistakes: What the elements so far suggest is wrong with the arguments, by subject: each name that was asked
            for, and whether the selection fits the rows at all. A message is empty for good once a row refutes it.
        column_orders: The names of the coordinates, in each order that a table has given them. A caller may clear it.
    """

    def __init__(
        self, selection: Selection, settings: Settings, dimension: int | None, are_defaults: bool = False
    ) -> None:
        self._are_defaults = are_defaults
        self._selection, self._settings, self._dimension = selection, settings, dimension
        self._dimension_counts: Counter[int] = Counter()
        self.mistakes: dict[str, str] = {}
        self.column_orders: set[tuple[str, ...]] = set()

    def validate_table(self, table: Any) -> Iterator[ValidatedElements]:
        """Validates an Arrow table or batch, or a DataFrame. Raises InputError if it lacks a named column."""
        if not len(table):
            return
        try:
            batch = arrow.to_record_batch(_to_arrow(table))
        except (pa.ArrowException, ValueError, TypeError, OverflowError, AttributeError):  # a column of mixed types
            require_columns(self._selection, list(map(str, table.columns)))
            yield from self.validate_elements(_rows_with_crs(table))
            return

        def read(binding: Binding[TableSchema]) -> Block:
            return arrow.make_block(batch, binding.source.columns)

        try:
            arrow.check_names(batch.schema, _INPUT)
            binding = self._bind(TableSchema(name=_INPUT, **arrow.describe(batch.schema, lambda *_: [batch])))
            self.mistakes |= dict.fromkeys(_named(self._selection), "")
            self.column_orders.add(binding.names)
            rows: ValidatedRows | str = self._enforce_dimension(binding, read, self._validate(binding, read))
        except ModelError:
            raise
        except Exception as error:
            require_columns(self._selection, batch.schema.names)
            rows = self._reason_for(error)
        yield ValidatedElements(np.arange(len(batch)), rows)

    def validate_elements(self, elements: Sequence[Any]) -> Iterator[ValidatedElements]:
        """Validates a batch of single rows. Each is in exactly one of the results."""
        rows, indices = objects.all_fields(elements), np.arange(len(elements))
        if not all(rows):
            is_row = np.array([row is not None for row in rows])
            if not is_row.all():
                yield ValidatedElements(indices[~is_row], "the element is not a row with named fields, or a table")
            rows, indices = [row for row in rows if row is not None], indices[is_row]
        if rows:
            yield from self._validate_dicts(rows, indices)  # type: ignore[arg-type]

    def _validate_dicts(self, rows: list[dict[str, Any]], indices: NDArray[np.intp]) -> Iterator[ValidatedElements]:
        """Validates rows together or, if that fails, those of each shape apart, so that one cannot spoil the rest."""
        try:
            yield ValidatedElements(indices, self._validate_together(rows))
        except ModelError:
            raise
        except Exception as error:
            by_shape = defaultdict(list)
            for i, row in enumerate(rows):
                by_shape[tuple((name, _shape_of(value)) for name, value in row.items())].append(i)
            if len(by_shape) == 1:
                yield ValidatedElements(indices, self._reason_for(error))
                return
            for group in sorted(by_shape.values(), key=len, reverse=True):
                yield from self._validate_dicts([rows[i] for i in group], indices[group])

    def _validate_together(self, rows: list[dict[str, Any]]) -> ValidatedRows:
        """Validates under the schema of the first rows. If that rejects most rows, it tries their schema too."""

        def read(binding: Binding[TableSchema]) -> Block:
            return objects.make_block(rows, binding.source.columns, binding.kinds())

        result = self._validate(binding := self._bind(self._infer_schema(rows[:_SAMPLE_ROWS], rows)), read)
        if len(rows) > _SAMPLE_ROWS and 2 * len(result.rejects) > len(rows):
            other = self._bind(self._infer_schema([rows[i] for i in result.rejects.positions.tolist()], rows))
            if len((retried := self._validate(other, read)).rejects) < len(result.rejects):
                binding, result = other, retried
        return self._enforce_dimension(binding, read, result)

    def _infer_schema(self, sample: list[dict[str, Any]], rows: list[dict[str, Any]]) -> TableSchema:
        """Returns the schema of a sample of the rows, and records which of the named fields any of the rows has.

        A row must mean the same whatever comes with it. So a field that it lacks is null, and numbers must be named.
        """
        described, selection = records.describe(list(map(objects.to_json_value, sample)), _INPUT), self._selection
        columns = [replace(c, auto_select=False) if c.kind is ColumnKind.NUMBER else c for c in described["columns"]]
        exact = {column.name for column in columns}
        known = set(map(names.fold_name, exact))
        for name in _named(selection):
            is_known = name in exact or (names.fold_name(name) in known and not any(name in row for row in rows))
            if not is_known:
                columns.append(Column(name, ColumnKind.OTHER, decimal=None, path=tuple(name.split("."))))
            if is_known or self.mistakes.get(name) == "" or any(objects.has_field(row, name) for row in rows):
                self.mistakes[name] = ""
            else:
                self.mistakes[name] = f"no row has a field {name!r}; one has {names.format_names([*map(str, rows[0])])}"
        has_default = any(c.unreadable_vectors or (c.auto_select and c.kind is not ColumnKind.OTHER) for c in columns)
        if not (selection.columns or selection.degrees or has_default):
            raise InputError('rows without a schema need their coordinates named, as columns or geo=("lat", "lon")')
        return TableSchema(name=_INPUT, **{**described, "columns": tuple(columns)})

    def _bind(self, schema: TableSchema) -> Binding[TableSchema]:
        """Finds the selected columns. Degrees in a planar sketch, or the reverse, would give a wrong answer."""
        selection = self._selection
        for column in schema.columns if self._are_defaults else ():
            is_long = column.kind is ColumnKind.VECTOR and column.auto_select and column.width >= MIN_WIDTH
            if (is_long or column.unreadable_vectors) and column.name not in selection.other_columns:
                raise InputError(f"the field {column.name!r} looks like vectors; name the coordinates, as columns=...")
        try:
            binding = bind(schema, selection)
        except InputError:
            if selection.degrees and not (selection.geo or find_degrees(schema, selection)):
                raise InputError(NAME_THE_DEGREES) from None
            raise
        if binding.geo != self._settings.geo:
            raise InputError("the points are in degrees; give geo=True" if binding.geo else NAME_THE_DEGREES)
        self.mistakes[_BINDING] = ""
        return binding

    def _reason_for(self, error: Exception) -> str:
        """Returns the reason to reject rows with. It suggests a mistake too, if the selection has never yet fitted."""
        if isinstance(error, InputError):
            self.mistakes.setdefault(_BINDING, str(error))
        return str(error) or type(error).__name__

    def _validate(self, binding: Binding[TableSchema], read: _ReadBlock) -> ValidatedRows:
        self._settings.check_dimension(binding.dimension)
        return validate_rows(read(binding), binding, self._settings)

    def _enforce_dimension(
        self, binding: Binding[TableSchema], read: _ReadBlock, result: ValidatedRows
    ) -> ValidatedRows:
        """Returns the result if it has the expected dimension, and otherwise reads its vectors again at that length."""
        self._dimension_counts[binding.dimension] += len(result.coords)
        expected = self._dimension or self._dimension_counts.most_common(1)[0][0]
        if binding.dimension == expected or not len(result.coords):
            return result
        columns, first = list(binding.source.columns), binding.coordinates[0]
        if len(binding.coordinates) > 1 or columns[first].kind is not ColumnKind.VECTOR:
            raise InputError(f"the point has dimension {binding.dimension}, not {expected}")
        columns[first] = replace(columns[first], width=expected)
        return self._validate(replace(binding, source=replace(binding.source, columns=tuple(columns))), read)


def _shape_of(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        return value.shape
    return (type(value), len(value)) if isinstance(value, list | tuple | Mapping) else type(value)
