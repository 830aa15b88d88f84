"""A pipeline's own rows, through a transform that takes points and tables, and back.

A row travels pickled, so that it comes back with the values that it had, whatever they are.
"""

import pickle
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import apache_beam as beam
import pyarrow as pa
from apache_beam.pvalue import TaggedOutput
from apache_beam.transforms.window import GlobalWindows

from gk_beam.sketches.points import Points
from gk_beam.tables import elements, names
from gk_beam.tables.adapters import objects, records
from gk_beam.tables.table import Kind
from gk_beam.transforms.rows import schemas
from gk_beam.transforms.rows.batches import LABEL, Roles
from gk_beam.transforms.rows.to_points import FIRST_ROWS, REJECTED, Reading, RejectedRow, batch_rows, counted

_ROW, _KEY, _ID = "gk_beam.row", "gk_beam.key", "gk_beam.id"
_MATCHES = ("nearest", "duplicate_of")


@dataclass(frozen=True)
class NamedRows:
    reading: Reading
    roles: Roles  # as the user gave them
    keep_rejected: bool

    @property
    def table_roles(self) -> Roles:
        ids = tuple(f"{_ID}{at}" for at in range(len(self.roles.ids or [None])))
        return Roles(self.roles.transform, (), None if self.roles.key is None else _KEY, ids)

    def pairs(self, rows: Any, label: str, *, labelled: bool) -> tuple[Any, Any]:
        """(points, table) pairs, and the rejected rows. A row needs a label only if it may be another's match."""
        if (fields := schemas.fields_of(rows)) is not None:
            self.check(fields, labelled)
        fn = _ToPairsFn(self, self.reading.checked(rows), labelled)
        outputs = rows | label >> beam.ParDo(fn).with_outputs(REJECTED, main="pairs")
        outputs.pairs.element_type, outputs[REJECTED].element_type = Any, RejectedRow
        return outputs.pairs, outputs[REJECTED]

    def check(self, fields: Iterable[str], labelled: bool) -> None:
        self.roles.check_added(fields)
        if missing := [name for name in self.roles.ids or () if labelled and name not in fields]:
            raise ValueError(f"the rows have no field {missing[0]!r}; their fields are {names.format_names([*fields])}")

    def rows(self, tables: Any, label: str, source: Any, added: Sequence[str] = (), matched: Any = None) -> Any:
        """The rows of `source` in these tables, with the added columns. `matched` is where their matches are from."""
        rows, fields = tables | label >> beam.FlatMap(_unpacked, added), schemas.fields_of(source)
        if not added or fields is None:
            rows.element_type = Any if added else source.element_type
            return rows
        kinds = {"method": str, "likeness": schemas.optional(float)} | dict.fromkeys(
            _MATCHES, self._label_type(matched)
        )
        rows.element_type = schemas.row_type([*fields.items(), *((name, kinds.get(name, float)) for name in added)])
        return rows

    def _label_type(self, matched: Any) -> Any:
        if matched is None or (fields := schemas.fields_of(matched)) is None:
            return Any
        ids = [(name, fields[name]) for name in self.roles.ids or fields]
        return schemas.optional(ids[0][1] if len(self.roles.ids or ()) == 1 else schemas.row_type(ids))


def _like(row: Any, fields: dict[str, Any]) -> Any:
    return fields if isinstance(row, dict) else schemas.Row(**fields)


def _unpacked(table: pa.Table, added: Sequence[str]) -> Iterator[Any]:
    columns = {name: table[name].to_pylist() for name in added}
    for name in set(added) & set(_MATCHES):
        columns[name] = [label and pickle.loads(label) for label in columns[name]]
    for at, row in enumerate(map(pickle.loads, table[_ROW].to_pylist())):
        extra = {name: column[at] for name, column in columns.items()}
        yield _like(row, {**(objects.fields_of(row) or {}), **extra}) if added else row


class _ToPairsFn(beam.DoFn):
    def __init__(self, named: NamedRows, reading: Reading, labelled: bool) -> None:
        self._named, self._reading, self._labelled = named, reading, labelled

    def setup(self) -> None:
        self._screener, self._limit = self._reading.screener(), FIRST_ROWS

    def start_bundle(self) -> None:
        self._held: list[Any] = []

    def process(self, element: Any) -> Iterator[Any]:
        for row in elements.rows_of(element) if elements.is_table(element) else [element]:
            self._held.append(row.copy() if type(row) is dict else row)
            if len(self._held) >= self._limit:
                yield from self._flush()

    def finish_bundle(self) -> Iterable[Any]:
        return self._flush() if self._held else ()

    def _flush(self) -> Iterator[Any]:
        held, self._held = self._held, []
        for found in self._screener.rows(held):
            self._limit, rows = batch_rows(found), found.rows
            for at, reason in counted(found):
                if not self._named.keep_rejected:
                    shown = names.format_value(held[at])
                    raise ValueError(
                        f"{reason}: {shown}; rejected=True, or error_handling in YAML, sets such rows aside"
                    )
                yield TaggedOutput(REJECTED, GlobalWindows.windowed_value(RejectedRow(held[at], reason)))
            if not isinstance(rows, str) and len(rows.coords):
                columns = self._columns([held[at] for at in found.places[rows.positions()].tolist()])
                table = pa.table(columns if rows.keys is None else {**columns, _KEY: rows.keys})
                yield GlobalWindows.windowed_value((Points(rows.coords, rows.weights), table))

    def _columns(self, rows: list[Any]) -> dict[str, pa.Array]:
        ids, fields = self._named.roles.ids, [each or {} for each in objects.all_fields(rows)]
        self._named.check(dict.fromkeys(name for each in fields for name in each), self._labelled)
        columns = {_ROW: _pickled(rows)}
        if not self._labelled:
            return columns
        values: list[list[Any]]
        if ids is None:  # a row is named by all but its lists, which may be whole vectors, and shown whole
            values = [[list(filter(_is_flat, each.values())) for each in fields]]
            columns[LABEL] = columns[_ROW]
        else:
            values = [[each.get(name) for each in fields] for name in ids]
            whole = (_like(row, dict(zip(ids, own, strict=True))) for row, *own in zip(rows, *values, strict=True))
            columns[LABEL] = _pickled(whole if ids[1:] else values[0])
        for at, column in enumerate(values):
            columns[f"{_ID}{at}"] = records.to_array(list(map(objects.like_json, column)), Kind.OTHER)
        return columns


def _is_flat(value: Any) -> bool:
    return isinstance(value, str | bytes) or not hasattr(value, "__len__")


def _pickled(values: Iterable[Any]) -> pa.Array:
    return pa.array([pickle.dumps(value, pickle.HIGHEST_PROTOCOL) for value in values], pa.large_binary())
