"""Reads a program's own rows as blocks: dicts, named tuples, dataclasses and Beam rows, whatever they hold."""

import dataclasses
import datetime
import decimal
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from gk_beam.tables.adapters import records
from gk_beam.tables.labels import join_key
from gk_beam.tables.names import fold_name
from gk_beam.tables.table import Block, Column, ColumnKind
from gk_beam.tables.values.crs import Crs
from gk_beam.tables.values.keys import key_text

_SCALARS = frozenset({float, int, str, bool, type(None)})


def fields_of(row: Any) -> dict[str, Any] | None:
    """Returns a row's fields by name, or None if it is no row. The dict may be the row itself, so do not change it."""
    if isinstance(row, Mapping):
        return row if type(row) is dict else dict(row)
    if isinstance(row, tuple):
        return dict(zip(row._fields, row, strict=True)) if hasattr(row, "_fields") else None
    if hasattr(row, "_asdict"):
        return dict(row._asdict())
    if dataclasses.is_dataclass(row) and not isinstance(row, type):
        return {field.name: getattr(row, field.name) for field in dataclasses.fields(row)}
    return row.to_dict() if type(row).__name__ == "Series" else None


def all_fields(rows: Sequence[Any]) -> list[dict[str, Any] | None]:
    """Returns `fields_of` each row, and is quick where the rows are all of one type."""
    row_type, *others = set(map(type, rows))
    if not others and row_type is dict:
        return list(rows)
    if not others and row_type.__name__ == "Row" and row_type.__module__.startswith("apache_beam."):
        return list(map(vars, rows))
    if not others and issubclass(row_type, tuple) and (names := getattr(row_type, "_fields", None)):
        return [dict(zip(names, row)) for row in rows]  # noqa: B905, as `strict` takes half as long again
    return list(map(fields_of, rows))


def has_field(row: Any, name: str) -> bool:
    """Returns whether a row has this field, even if null. It may be nested, as "a.b", or a GeoJSON property."""
    fields = {fold_name(str(field)): value for field, value in (fields_of(row) or {}).items()}
    outer, _, inner = name.partition(".")
    if fold_name(name) in fields or (inner and has_field(fields.get(fold_name(outer)), inner)):
        return True
    return "properties" in fields and has_field(fields["properties"], name)


def to_json_value(value: Any) -> Any:
    """Returns the value as a JSON reader would have given it."""
    if type(value) in _SCALARS:
        return value
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist() if value.dtype.kind in "fiubU" and value.itemsize <= 8 else _convert_other(value)
    if (fields := fields_of(value)) is not None:
        return {str(name): to_json_value(item) for name, item in fields.items()}
    if isinstance(value, list | tuple):
        return list(value) if _SCALARS.issuperset(map(type, value)) else [to_json_value(item) for item in value]
    return _convert_other(value)


def key_to_text(value: Any) -> str | None:
    """Returns a pipeline's own key as text, as a key from a file would be. A tuple is a key of several columns."""
    if type(value) is tuple:
        return join_key(map(key_to_text, value))
    return key_text(to_json_value(value))


def _convert_other(value: Any) -> Any:
    """Returns the JSON form of a value that is not a plain scalar, a list or a row."""
    if isinstance(value, np.ndarray):
        return [to_json_value(item) for item in value] if value.ndim else to_json_value(value[()])
    if isinstance(value, bytes):  # a key, as from Kafka; or WKB, which starts with 0 or 1
        text = value.decode(errors="replace")
        return text if text.isprintable() and "\ufffd" not in text else value.hex()
    if isinstance(value, decimal.Decimal):
        return str(value)
    if isinstance(value, datetime.date):
        return value.isoformat()
    if hasattr(value, "__geo_interface__"):
        return to_json_value(value.__geo_interface__)
    for method in ("tolist", "numpy", "toarray"):  # a tensor or a sparse matrix, whose text is rounded or cut short
        if hasattr(value, method) and not isinstance(value, np.generic):
            return to_json_value(getattr(value, method)())
    return None if type(value).__name__ == "NAType" else str(value)


def make_block(rows: Sequence[dict[str, Any]], columns: Sequence[Column], kinds: Mapping[int, ColumnKind]) -> Block:
    """Returns the rows as a block. Only the cells that are read are converted, unless some lie in nested rows."""
    if any(len(columns[i].path) > 1 for i in kinds):
        rows = [to_json_value(row) for row in rows]
    return records.make_block(rows, columns, kinds, convert=_to_array)


def _to_array(values: list[Any], kind: ColumnKind, crs: Crs | None) -> pa.Array:
    """Returns one column's values as an array. NumPy vectors of one shape and float type are not turned into lists."""
    types = set(map(type, values))
    if types == {np.ndarray} and kind is ColumnKind.VECTOR and len({(v.shape, v.dtype) for v in values}) == 1:
        first = values[0]
        if first.ndim == 1 and len(first) and first.dtype in (np.float16, np.float32, np.float64):
            return pa.FixedSizeListArray.from_arrays(pa.array(np.concatenate(values)), len(first))
    return records.to_array(values if types <= _SCALARS else list(map(to_json_value, values)), kind, crs)
