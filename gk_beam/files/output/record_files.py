"""Flattens result records (nested dicts) into table rows, and hands them to the writer in table_files.py.

`gk-beam --help` imports this module, so Arrow, which is slow to load, is imported only when a table is written.
"""

import functools
import json
from collections.abc import Iterable, Mapping, Sequence
from itertools import chain, islice
from typing import Any

from gk_beam.files.output.paths import SEPARATORS, TYPED_FORMATS, format_of, open_output
from gk_beam.tables.labels import WINDOW_FIELDS, format_time, key_column_names

_JSON_FIELDS = ("data", "hot_spots")
_OCCASIONAL_FIELDS = ("max_bytes_needed",)  # which a table leaves out, since its columns are fixed
_TEXT_FIELDS = ("key", "file", "reason", "found", "advice", "method", "timing", "run")
_KEY_FIELDS = ("most_like",)  # which hold another key than the record's own
_COUNT_FIELDS = ("n", "baseline_n_a", "baseline_n_b")  # floats, which text shows as integers where they are whole
_INTEGER_FIELDS = ("rejected", "dimension", "row", "pane")
_BATCH_ROWS = 1 << 16  # bounds the memory that a long list of rejected rows takes


def write_records(path: str, records: Iterable[dict[str, Any]], empty: Iterable[str] = ()) -> None:
    """Writes results or rejected rows in the format that the file's name gives, or else as JSON Lines.

    A record is already a line of JSON, so that format keeps the nesting and needs no table.

    Args:
        path: The file to write.
        records: Dicts that all flatten to the same fields.
        empty: The column names to write if there are no records.
    """
    if not is_flat(path):
        with open_output(path) as file:
            file.writelines(json.dumps(record).encode() + b"\n" for record in records)
        return
    from gk_beam.files.output import table_files

    records = iter(records)
    first = next(records, None)
    schema, rows = schema_of(first or dict.fromkeys(empty)), map(flatten, chain([first] if first else [], records))
    with table_files.open_writer(path, schema, python_values=True) as write:
        while batch := list(islice(rows, _BATCH_ROWS)):
            write([row[name] for row in batch] for name in schema.names)


def is_flat(path: str) -> bool:
    """Returns whether a file's name gives a format that has columns."""
    return format_of(path) in (*SEPARATORS, *TYPED_FORMATS)


def write_table(path: str, table: Any) -> None:
    """Writes reports that are already an Arrow table, exactly as `write_records` would write them to a flat format."""
    from gk_beam.files.output import table_files
    from gk_beam.sketches.report import as_count

    def as_in_record(name: str, column: Any) -> list[Any]:
        if name in WINDOW_FIELDS:
            return list(map(functools.cache(format_time), column.cast("int64").to_pylist()))
        return list(map(as_count, column.to_pylist())) if name in _COUNT_FIELDS else list(column.to_pylist())

    is_text = format_of(path) in SEPARATORS
    with table_files.open_writer(path, table.schema, python_values=is_text) as write:
        for batch in table.to_batches(_BATCH_ROWS):
            write(map(as_in_record, table.column_names, batch.columns) if is_text else batch.columns)


def flatten(record: Mapping[str, Any]) -> dict[str, Any]:
    """Flattens a nested record: {"m1": {"value": 1, "lower": 0}} becomes {"m1": 1, "m1_lower": 0}.

    A key of several columns comes first, with a field for each.
    """
    if not isinstance(key := record.get("key"), dict):
        return _flatten(record, "")
    others = {name: value or dict.fromkeys(key) for name, value in record.items() if name in _KEY_FIELDS}
    row = _flatten({name: others.get(name, value) for name, value in record.items() if name != "key"}, "")
    return dict(zip(key_column_names([*key], row), key.values(), strict=True)) | row


def _flatten(record: Mapping[str, Any], prefix: str) -> dict[str, Any]:
    row = {}
    for name, value in record.items():
        if name in _OCCASIONAL_FIELDS:
            continue
        if name in _JSON_FIELDS:
            row[name] = value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)
        elif name in _KEY_FIELDS and isinstance(value, dict):
            row |= {f"{name}_{column}": part for column, part in value.items()}
        elif isinstance(value, dict):
            row |= _flatten(value, f"{prefix}{name}_")
        else:
            row[prefix[:-1] if name == "value" else prefix + name] = value
    return row


def column_types(record: Mapping[str, Any]) -> dict[str, type]:
    """Returns the Python type of each field of a record, once flattened. It goes by names, since values may be null."""
    key_count = len(key) if isinstance(key := record.get("key"), dict) else 0
    return {name: str if i < key_count else _type_by_name(name) for i, name in enumerate(flatten(record))}


def _type_by_name(name: str) -> type:
    if (
        name in (*WINDOW_FIELDS, *_JSON_FIELDS)
        or name.rpartition("_")[2] in _TEXT_FIELDS
        or name.startswith(_KEY_FIELDS)
    ):
        return str
    return int if name in _INTEGER_FIELDS else bytes if name == "sketch" else float


def schema_of(record: Mapping[str, Any]) -> Any:
    """Returns the Arrow schema of records like this one, once flattened."""
    import pyarrow as pa

    types = {str: pa.string(), int: pa.int64(), float: pa.float64(), bytes: pa.binary()}
    time = pa.timestamp("us", "UTC")
    return pa.schema(
        (name, time if name in WINDOW_FIELDS else types[kind]) for name, kind in column_types(record).items()
    )


def table_of(records: Sequence[Mapping[str, Any]]) -> Any:
    """Returns one or more records that have no window as an Arrow table."""
    import pyarrow as pa

    return pa.Table.from_pylist(list(map(flatten, records)), schema_of(records[0]))


def table_of_columns(record: Mapping[str, Any], count: int) -> Any:
    """Returns `count` rows, from a record whose fields are NumPy arrays wherever the rows differ."""
    import pyarrow as pa

    arrays = [values if hasattr(values, "shape") else pa.repeat(values, count) for values in flatten(record).values()]
    return pa.table(arrays, schema_of(record))


def with_labels(table: Any, keys: Sequence[str | None] | None, key_names: Sequence[str], windows: Any = None) -> Any:
    """Puts the columns of keys and windows, if there are any, before a table's own. A window is a row of two bounds."""
    import numpy as np
    import pyarrow as pa

    from gk_beam.tables.values.keys import split_keys

    columns = dict(zip(table.column_names, table.columns, strict=True))
    if windows is not None:
        bounds = (pa.array(column, pa.timestamp("us", "UTC")) for column in np.array(windows, np.int64).T)
        columns = dict(zip(WINDOW_FIELDS, bounds, strict=True)) | columns
    if keys is not None:
        parts = split_keys(pa.array(keys, pa.string()), len(key_names))
        columns = dict(zip(key_column_names(key_names, columns), parts, strict=True)) | columns
    return pa.table(columns)
