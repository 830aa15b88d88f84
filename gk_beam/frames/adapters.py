"""Presents arrays, frames, columns and datasets as tables, and takes rows from them in their own kind.

Libraries are known by their types' modules, so that none has to be imported.
"""

import contextlib
import os
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from gk_beam.errors import InputError
from gk_beam.kernels.arrays import Ints
from gk_beam.tables.adapters import arrays, arrow, objects, records
from gk_beam.tables.names import fold_name
from gk_beam.tables.selection import Selection
from gk_beam.tables.table import ColumnKind, check_width
from gk_beam.tables.values import layouts

_LONE_COLUMN = "value"  # the name of a column that has none


class Adapted(NamedTuple):
    """Data as an Arrow table or, if it is an array of numbers, as a matrix."""

    content: Any
    is_column: bool = False  # whether it was one column, and not a table


def _library_of(data: Any) -> str:
    """Returns the library that defines a value's type, or the type that it extends."""
    libraries = [kind.__module__.partition(".")[0] for kind in type(data).__mro__]
    return next((name for name in ("pandas", "polars", "pyarrow", "datasets") if name in libraries), "")


def snapshot(data: Any) -> Any:
    """Returns the data in a form that can be read twice. Sorting the original frame or list does not change it."""
    library, kind = _library_of(data), type(data).__name__
    if isinstance(data, str | bytes | os.PathLike):
        raise InputError("give the data itself, and not a path or one text; the `gk-beam` commands read files")
    if library == "datasets" and kind in ("DatasetDict", "IterableDataset", "IterableDatasetDict"):
        raise InputError(f"give one Dataset that is in memory, such as data['train'], and not a {kind}")
    if library == "pandas" and hasattr(data, "iloc"):
        return data.copy(deep=False)
    if library == "polars":
        return data.collect() if kind == "LazyFrame" else data.clone()
    if kind == "Dataset" or isinstance(data, np.ndarray | pa.Table | pa.RecordBatch | pa.Array | pa.ChunkedArray):
        return data
    if isinstance(data, Mapping) or hasattr(data, "__arrow_c_stream__"):
        return pa.table(data)
    if hasattr(data, "__array__"):
        return np.asarray(data)
    if not hasattr(data, "__iter__") or hasattr(data, "toarray"):
        raise InputError(f"the data must be an array, a frame, a column, an Arrow table or a dataset, not a {kind}")
    return list(data)


def adapt(data: Any, selection: Selection) -> Adapted:
    """Adapts a `snapshot`. Columns that the selection cannot need may be given as nulls."""
    library = _library_of(data)
    if library == "pandas":
        if data.ndim == 1:
            return Adapted(
                _from_pandas(data.to_frame(_name_of(data)), replace(selection, columns=None, geo=None)), True
            )
        return Adapted(_from_pandas(data, selection))
    if library == "datasets":
        return Adapted(data.with_format("arrow")[:])
    if library == "polars" and hasattr(data, "columns"):
        return Adapted(data.to_arrow())
    if isinstance(data, pa.Table | pa.RecordBatch):
        return Adapted(pa.table(data))
    if library:
        return Adapted(pa.table({_name_of(data): to_column(data)}), True)
    if isinstance(data, list) and data and all(map(objects.fields_of, data)):
        return Adapted(records.to_table(list(map(objects.to_json_value, data))))
    if isinstance(data, np.ndarray) and data.dtype.names:
        return Adapted(arrays.make_block(data.reshape(-1, 1)).table())
    if (matrix := _to_matrix(data)) is not None:
        return Adapted(matrix)
    return Adapted(pa.table({_LONE_COLUMN: to_column(data)}), True)


def _name_of(column: Any) -> str:
    return _LONE_COLUMN if getattr(column, "name", None) in (None, "") else str(column.name)


def _to_matrix(data: Any) -> Any:
    """Returns numbers as a matrix with a row for each point, or None if they are not all numbers in equal rows."""
    if isinstance(data, list) and any(isinstance(value, str) for value in data):
        return None  # NumPy would pad every text to the longest
    with contextlib.suppress(ValueError):
        array = np.ma.filled(data.astype(np.float64), np.nan) if np.ma.is_masked(data) else np.asarray(data)
        if array.dtype.kind in arrays.NUMERIC and array.ndim:
            return array.reshape(len(array), int(np.prod(array.shape[1:])))
    return None


def to_column(values: Any) -> pa.Array | pa.ChunkedArray:
    """Returns any sequence as a column. Values of mixed types become text, which is then read as a file's would be."""
    if isinstance(values, pa.Array | pa.ChunkedArray):
        return values
    if _library_of(values) == "polars":
        return values.to_arrow()
    try:
        return pa.array(values, from_pandas=True)
    except (pa.ArrowException, ValueError, TypeError, OverflowError):
        return records.to_array(list(map(objects.to_json_value, values)), ColumnKind.OTHER)


def _from_pandas(frame: Any, selection: Selection) -> pa.Table:
    """Converts one column at a time, so that one which cannot be converted, or is not needed, spoils nothing."""
    check_width("the data", frame.shape[1])
    coordinates = selection.geo or selection.columns or ()
    needed = [*coordinates, *selection.other_columns]
    wanted = {fold_name(part) for name in needed for part in (name, name.partition(".")[0])}
    takes_all = not coordinates or any(name.isdecimal() for name in needed)
    fields, columns = [], []
    for position, label in enumerate(frame.columns):
        name, values = str(label), frame.iloc[:, position]
        is_geometry = str(values.dtype) == "geometry"
        is_inactive = is_geometry and label != getattr(frame, "active_geometry_name", label)
        if fold_name(name) not in wanted and (is_inactive or not takes_all):
            table = pa.table({name: pa.nulls(len(frame))})
        elif is_geometry:  # GeoPandas puts the coordinate system in the field
            table = pa.table(values.to_frame(name).set_geometry(name).to_arrow(index=False))
        else:
            table = pa.table({name: to_column(values)})
        fields.append(table.field(0))
        columns.append(table.column(0))
    for name in frame.index.names:  # the index is a column only if it is asked for
        if isinstance(name, str) and fold_name(name) in wanted and name not in frame.columns:
            columns.append(to_column(frame.index.get_level_values(name)))
            fields.append(pa.field(name, columns[-1].type))
    return pa.table(columns, pa.schema(fields))


def take(data: Any, positions: Ints) -> Any:
    """Returns some rows of a `snapshot`, in its own kind."""
    takers: dict[str, Callable[[], Any]] = {
        "pandas": lambda: data.take(positions),
        "polars": lambda: data[positions],
        "datasets": lambda: data.select(positions, keep_in_memory=True),
    }
    if taker := takers.get(_library_of(data)):
        return taker()
    if isinstance(data, pa.Table):
        return arrow.take_rows(data, positions)
    if isinstance(data, pa.RecordBatch):
        return pa.record_batch([layouts.take(column, positions) for column in data.columns], schema=data.schema)
    if isinstance(data, pa.Array | pa.ChunkedArray):
        return layouts.take(data, positions) if isinstance(data, pa.Array) else layouts.take_chunked(data, positions)
    return [data[position] for position in positions.tolist()] if isinstance(data, list) else data[positions]
