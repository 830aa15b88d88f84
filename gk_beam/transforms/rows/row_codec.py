"""Encodes a pipeline's own rows as pairs of points and a table, and decodes the resulting tables as rows.

A row travels pickled in one column, so that it comes back with the values that it had, whatever they are.
"""

import pickle
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import apache_beam as beam
import pyarrow as pa
from apache_beam.utils.timestamp import Timestamp

from gk_beam.row_search.batches import TableColumns
from gk_beam.sketches.points import Points
from gk_beam.tables import elements, names
from gk_beam.tables.adapters import objects, records
from gk_beam.tables.added_columns import DUPLICATE_IN, KEY, REPORTED_ID, TEXT
from gk_beam.tables.table import ColumnKind
from gk_beam.tables.values import preferences
from gk_beam.transforms.rows import schemas
from gk_beam.transforms.rows.pickling import pickle_row
from gk_beam.transforms.rows.row_batcher import PointSpec, RowBatcherFn, RowBuffer

_ROW, _ID = "gk_beam.row", "gk_beam.id"  # the columns of an encoded table
_MATCH_COLUMNS = ("nearest", "duplicate_of")  # added columns that hold another row's pickled id


@dataclass(frozen=True)
class RowCodec:
    """Encodes and decodes the rows of one input.

    Attributes:
        spec: Which fields make a row's point.
        columns: The key and the ids as the user named them, and the fields that the transform adds.
        keep_rejected: Whether an unusable row is set aside. Otherwise it fails the job.
        with_ids: Whether to encode ids, which only a row that may be another's match needs.
    """

    spec: PointSpec
    columns: TableColumns
    keep_rejected: bool
    with_ids: bool

    @property
    def encoded_columns(self) -> TableColumns:
        """Where the key and the ids are in the encoded tables."""
        ids = tuple(f"{_ID}{i}" for i in range(len(self.columns.ids or [None]))) if self.with_ids else None
        keys, prefer = (KEY,) if self.columns.keys else (), self.columns.prefer and preferences.PARSED
        return TableColumns(self.columns.transform, (), keys, ids, prefer)

    def encode(self, rows: Any, label: str) -> tuple[Any, Any]:
        """Returns a collection of (points, table) pairs, and one of the rejected rows."""
        if (fields := schemas.fields_of(rows)) is not None:
            self.validate_fields(fields)
        pairs, rejected = EncodeRowsFn(self, rows).apply_to(rows, label)
        pairs.element_type = Any
        return pairs, rejected

    def validate_fields(self, fields: Collection[str]) -> None:
        """Raises ValueError if a named field is missing, or one other than the weight column would be overwritten."""
        self.columns.refuse_added(name for name in fields if not name == self.spec.selection.weight == "weight")
        needed = (*(self.columns.ids or () if self.with_ids else ()), self.columns.prefer)
        if missing := [name for name in needed if name is not None and name not in fields]:
            raise ValueError(f"the rows have no field {missing[0]!r}; their fields are {names.format_names([*fields])}")

    def decode(self, tables: Any, label: str, original: Any, added: Sequence[str] = (), *references: Any) -> Any:
        """Returns the rows in a collection of tables, with the `added` columns as further fields.

        They keep the schema of the `original` collection. A match is a row of one of the `references`.
        """
        rows, fields = tables | label >> beam.FlatMap(_decode_table, added), schemas.fields_of(original)
        if not added or fields is None:
            rows.element_type = Any if added else original.element_type
            return rows
        hints = dict.fromkeys(_MATCH_COLUMNS, self._id_hint(references))
        hints |= {"method": str, "likeness": schemas.optional(float), DUPLICATE_IN: schemas.optional(str)}
        rows.element_type = schemas.row_type((fields | {name: hints.get(name, float) for name in added}).items())
        return rows

    def _id_hint(self, references: Sequence[Any]) -> Any:
        """Returns the type of a match's id, which is Any unless all the references have schemas that agree on it."""
        all_fields = [schemas.fields_of(each) if each is not None else None for each in references]
        ids, *others = (
            fields and [(name, fields[name]) for name in self.columns.ids or fields] for fields in all_fields or [None]
        )
        if not ids or any(other != ids for other in others):
            return Any
        return schemas.optional(ids[0][1] if len(self.columns.ids or ()) == 1 else schemas.row_type(ids))


def row_like(row: Any, fields: dict[str, Any]) -> Any:
    """Returns the fields as a dict if `row` is one, and otherwise as a `beam.Row`."""
    return fields if isinstance(row, dict) else schemas.Row(**fields)


def _decode_table(table: pa.Table, added: Sequence[str]) -> Iterator[Any]:
    columns = {name: table[name].to_pylist() for name in added}
    for name in set(added) & set(_MATCH_COLUMNS):
        columns[name] = [None if match is None else pickle.loads(match) for match in columns[name]]
    for index, row in enumerate(map(pickle.loads, table[_ROW].to_pylist())):
        added_fields = {name: column[index] for name, column in columns.items()}
        yield row_like(row, (objects.fields_of(row) or {}) | added_fields) if added else row


class EncodeRowsFn(RowBatcherFn):
    """Emits the usable rows as (points, table) pairs. An element that is a table is taken as so many dicts."""

    def __init__(self, codec: RowCodec, rows: Any) -> None:
        super().__init__(codec.spec, rows)
        self._codec = codec

    def _process_table(self, table: Any, windowed: Any) -> Iterator[Any]:
        rows = elements.rows_of(table)
        if rows and elements.declares_geometry(table):  # the points are read from the table, which has their system
            count = len(rows)
            buffer = RowBuffer(rows, [dict] * count, [windowed.timestamp_micros] * count, [windowed.windows[0]] * count)
            yield from self._emit_all(self._validator.validate_table(table), buffer)
            return
        for row in rows:
            yield from self.process(row, windowed) or ()

    def _reject(self, rejected: Any) -> Any:
        if not self._codec.keep_rejected:
            cause = f"{rejected.value.reason}: {names.format_value(rejected.value.element)}"
            raise ValueError(f"{cause}; rejected=True, or error_handling in YAML, sets such rows aside")
        return super()._reject(rejected)

    def _emit(self, validated: elements.ValidatedElements, buffer: RowBuffer) -> Iterator[Any]:
        if not isinstance(usable := validated.rows, str) and len(usable.coords):
            columns = self._encode(list(map(buffer.original, validated.indices[usable.row_indices()].tolist())))
            parsed = {KEY: usable.keys, TEXT: usable.texts}
            table = pa.table(columns | {name: column for name, column in parsed.items() if column is not None})
            yield buffer.windowed(0, (Points(usable.coords, usable.weights), table))

    def _encode(self, rows: list[Any]) -> dict[str, pa.Array]:
        """Returns the columns that hold these rows and their ids.

        Ids are encoded twice: as text to hash, and pickled to report. If the user named none, a row's scalar fields are
        hashed, since its lists may be whole vectors, and the whole row is reported.
        """
        ids, all_fields = self._codec.columns.ids, [fields or {} for fields in objects.all_fields(rows)]
        self._codec.validate_fields(dict.fromkeys(name for fields in all_fields for name in fields))
        columns = {_ROW: _pickle_column(rows)}
        if (prefer := self._codec.columns.prefer) is not None:
            values = records.to_array([_to_json_time(fields.get(prefer)) for fields in all_fields], ColumnKind.OTHER)
            columns[preferences.PARSED] = preferences.to_column(preferences.parse(values, prefer))
        if not self._codec.with_ids:
            return columns
        if ids is None:
            id_values: list[list[Any]] = [[list(filter(_is_scalar, fields.values())) for fields in all_fields]]
            columns[REPORTED_ID] = columns[_ROW]
        else:
            id_values = [[fields.get(name) for fields in all_fields] for name in ids]
            id_rows = map(row_like, rows, ({name: fields.get(name) for name in ids} for fields in all_fields))
            columns[REPORTED_ID] = _pickle_column(id_rows if len(ids) > 1 else id_values[0])
        for i, values in enumerate(id_values):
            columns[f"{_ID}{i}"] = records.to_array(list(map(objects.to_json_value, values)), ColumnKind.OTHER)
        return columns


def _to_json_time(value: Any) -> Any:
    """Returns the value as a JSON reader would have given it, even if it is one of Beam's own timestamps."""
    return value.to_rfc3339() if isinstance(value, Timestamp) else objects.to_json_value(value)


def _is_scalar(value: Any) -> bool:
    return isinstance(value, str | bytes) or not hasattr(value, "__len__")


def _pickle_column(values: Iterable[Any]) -> pa.Array:
    return pa.array(list(map(pickle_row, values)), pa.large_binary())
