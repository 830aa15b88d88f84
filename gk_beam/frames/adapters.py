"""Presents arrays, frames, columns and datasets as tables, and takes rows from them in their own kind.

Libraries are known by their types' modules, so that none has to be imported.
"""

import contextlib
import os
import sys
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
from gk_beam.tables.values import geometry, layouts

UNNAMED = "value"  # the name of a lone column that has none
_COPIED_BYTES = 64 << 20  # the most of an array that is copied, to guard against later changes to it


class Adapted(NamedTuple):
    """Data as an Arrow table or, if it is an array of numbers, as a matrix."""

    content: Any
    is_column: bool = False  # whether it was one column, and not a table


def _library_of(data: Any) -> str:
    """Returns the library that defines a value's type, or the type that it extends."""
    libraries = [kind.__module__.partition(".")[0] for kind in type(data).__mro__]
    return next((name for name in ("pandas", "polars", "pyarrow", "datasets") if name in libraries), "")


def snapshot(data: Any) -> Any:
    """Returns the data in a form that can be read twice. Sorting the original changes only a large array."""
    library, kind = _library_of(data), type(data).__name__
    if isinstance(data, str | bytes | os.PathLike):
        raise InputError("give the data itself, and not a path or one text; the `gk-beam` commands read files")
    if library == "datasets" and kind in ("DatasetDict", "IterableDataset", "IterableDatasetDict"):
        raise InputError(f"give one Dataset that is in memory, such as data['train'], and not a {kind}")
    if library == "pandas":
        return data.copy(deep=False) if hasattr(data, "iloc") else sys.modules["pandas"].Series(data)
    if library == "polars":
        return data.collect() if kind == "LazyFrame" else data.clone()
    if kind == "Dataset" or isinstance(data, pa.Table | pa.RecordBatch | pa.Array | pa.ChunkedArray):
        return data
    if isinstance(data, Mapping) or hasattr(data, "__arrow_c_stream__"):
        return pa.table(data)
    if hasattr(data, "__array__"):
        array = np.asanyarray(data)
        if not array.ndim or array.dtype.kind in "cmM":
            raise InputError(
                f"the data must have a row of real numbers for each point, not {array.dtype} of {array.shape}"
            )
        return array.copy() if array.nbytes <= _COPIED_BYTES else array
    if not hasattr(data, "__iter__") or hasattr(data, "toarray"):
        raise InputError(f"the data must be an array, a frame, a column, an Arrow table or a dataset, not a {kind}")
    return list(data)


def label_to_name(data: Any, label: Any) -> Any:
    """Returns the name of the column that an integer indexes in a pandas frame or an array, or else the label."""
    if isinstance(label, bool) or not isinstance(label, int | np.integer):
        return label
    return str(label if _library_of(data) == "pandas" else label + 1)  # numbers in names count from 1


def adapt(data: Any, selection: Selection) -> Adapted:
    """Adapts a `snapshot`. Columns that the selection cannot need may be given as nulls."""
    library = _library_of(data)
    if library == "pandas" and data.ndim == 2:
        return Adapted(_from_pandas(data, selection))
    if library == "datasets":
        if data.format["type"] == "custom":
            raise InputError("the dataset has a transform; apply it with map(), or drop it with with_format(None)")
        return Adapted(data.with_format("arrow")[:].select(data.format["columns"]))
    if library == "polars" and hasattr(data, "columns"):
        return Adapted(data.to_arrow())
    if isinstance(data, pa.Table | pa.RecordBatch):
        return Adapted(pa.table(data))
    if isinstance(data, np.ndarray) and data.dtype.names:
        return Adapted(arrays.make_block(data.reshape(-1, 1)).table())
    if not library and (matrix := _to_matrix(data)) is not None:
        return Adapted(matrix)
    if isinstance(data, np.ndarray) and data.ndim > 1:
        raise InputError(f"the array holds {data.dtype}, and not only numbers; give a frame, or one of its columns")
    if library in ("", "pandas") and _is_record(_first_value(data)):
        rows = [objects.fields_of(value) or {} for value in data]
        names = dict.fromkeys(name for row in rows for name in row)
        return Adapted(pa.table({str(name): to_column([row.get(name) for row in rows]) for name in names}))
    if library == "pandas":
        table = _from_pandas(data.to_frame(_name_of(data)), replace(selection, columns=None, geo=None))
    else:
        table = pa.table({_name_of(data): to_column(data)})
    if pa.types.is_struct(table.field(0).type):
        return Adapted(pa.table(table.column(0).flatten(), [field.name for field in table.field(0).type]))
    return Adapted(table, is_column=True)


def _is_record(value: Any) -> bool:
    return objects.fields_of(value) is not None and not geometry.is_geojson(value)


def _first_value(values: Any) -> Any:
    return next((value for value in values if value is not None), None)


def _name_of(column: Any) -> str:
    return UNNAMED if getattr(column, "name", None) in (None, "") else str(column.name)


def _to_matrix(data: Any) -> Any:
    """Returns numbers as a matrix with a row for each point, or None if they are not all numbers in equal rows."""
    if isinstance(data, list) and any(isinstance(value, str) for value in data):
        return None  # NumPy would pad every text to the longest
    with contextlib.suppress(ValueError, TypeError):
        array = np.ma.filled(data.astype(np.float64), np.nan) if np.ma.is_masked(data) else np.asarray(data)
        array = array.astype(np.float64) if array.dtype.kind == "O" and array.ndim > 1 else array
        if array.dtype.kind in arrays.NUMERIC:
            return array.reshape(len(array), int(np.prod(array.shape[1:])))
    return None


def to_column(values: Any) -> pa.Array | pa.ChunkedArray:
    """Returns any sequence as a column. Values of mixed types become text, which is then read as a file's would be."""
    if isinstance(values, pa.Array | pa.ChunkedArray):
        return values
    if _library_of(values) == "polars":
        return values.to_arrow()
    if str(getattr(values, "dtype", "")).startswith("Sparse"):
        values = np.asarray(values)
    if not geometry.is_geojson(_first_value(values)):  # as a struct, nothing would show that longitude is first
        with contextlib.suppress(pa.ArrowException, ValueError, TypeError, OverflowError):
            return pa.array(values, from_pandas=True)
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
