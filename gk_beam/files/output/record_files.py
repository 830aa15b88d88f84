"""Flattens result records (nested dicts) into table rows, and hands them to the writer in table_files.py.

`gk-beam --help` imports this module, so Arrow, which is slow to load, is imported only when a table is written.
"""

import json
from collections.abc import Iterable
from itertools import chain, islice
from typing import Any

from gk_beam.files.output.paths import SEPARATORS, TYPED_FORMATS, format_of, open_output

TIME_FIELDS = ("window_start", "window_end")
_JSON_FIELDS = ("data", "hot_spots")
_OCCASIONAL_FIELDS = ("max_bytes_needed",)  # which a table leaves out, since its columns are fixed
_TEXT_FIELDS = ("key", "file", "reason", "found", "advice", "method", "timing", "run")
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
    if format_of(path) not in (*SEPARATORS, *TYPED_FORMATS):
        with open_output(path) as file:
            file.writelines(json.dumps(record).encode() + b"\n" for record in records)
        return
    from gk_beam.files.output import table_files

    rows = map(flatten, records)
    first_rows = list(islice(rows, 1))
    names = list(first_rows[0] if first_rows else empty)
    all_rows = chain(first_rows, rows)
    with table_files.open_writer(path, schema_of(names), python_values=True) as write:
        while batch := list(islice(all_rows, _BATCH_ROWS)):
            write([row[name] for row in batch] for name in names)


def schema_of(names: Iterable[str]) -> Any:
    """Returns the Arrow schema of flattened records."""
    import pyarrow as pa

    types = {str: pa.string(), int: pa.int64(), float: pa.float64()}
    return pa.schema((n, pa.timestamp("us", "UTC") if n in TIME_FIELDS else types[column_type(n)]) for n in names)


def flatten(record: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    """Flattens a nested record: {"m1": {"value": 1, "lower": 0}} becomes {"m1": 1, "m1_lower": 0}."""
    row = {}
    for name, value in record.items():
        if name in _OCCASIONAL_FIELDS:
            continue
        if name in _JSON_FIELDS:
            row[name] = value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)
        elif isinstance(value, dict):
            row |= flatten(value, f"{prefix}{name}_")
        else:
            row[prefix[:-1] if name == "value" else prefix + name] = value
    return row


def column_type(name: str) -> type:
    """Returns the Python type of a flattened record's field. It goes by the name, since every value may be null."""
    if name in TIME_FIELDS or name in _JSON_FIELDS or name.rpartition("_")[2] in _TEXT_FIELDS:
        return str
    return int if name in _INTEGER_FIELDS else float
