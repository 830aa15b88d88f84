"""Writing records as JSON Lines, CSV or Parquet, as the file's name says."""

import csv
import gzip
import io
import json
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from itertools import chain, islice
from typing import Any, BinaryIO, cast

from gk_beam.files import storage

_NAME = re.compile(r"\.(?:(jsonl|ndjson|json|csv|tsv)(?:\.gz)?|(parquet))$", re.IGNORECASE)
_FORMULA = re.compile(r"\s*[=+\-@]|[\t\r]")
_NUMBER = re.compile(r"-?\d+(\.\d+)?")
_JSON_FIELDS = ("data", "hot_spots")
_TEXT_FIELDS = ("key", "file", "reason", "found", "advice", "method", "timing", "run")
TIME_FIELDS = ("window_start", "window_end")
_WHOLE_FIELDS = ("rejected", "dimension", "row", "pane")
_GZIP_LEVEL = 6  # gzip's own default; Python's 9 takes several times as long for nothing
_GROUP_ROWS = 1 << 16  # bounds the memory that a long list of rejected rows takes


def format_of(path: str) -> str | None:
    name = _NAME.search(path)
    return (name[1] or name[2]).lower() if name else None


@contextmanager
def created(path: str) -> Iterator[BinaryIO]:
    """Written atomically, and compressed if the name says so."""
    with storage.atomic_write(path) as file:
        if path.lower().endswith(".gz"):
            with gzip.GzipFile("", "wb", _GZIP_LEVEL, file) as packed:
                yield cast(BinaryIO, packed)
        else:
            yield file


def write_records(path: str, records: Iterable[dict[str, Any]], empty: Iterable[str] = ()) -> None:
    """Every record has the same fields. `empty` names the columns of a table that has no rows."""
    kind = format_of(path)
    with created(path) as file:
        if kind not in ("csv", "tsv", "parquet"):
            for record in records:
                file.write(json.dumps(record).encode() + b"\n")
            return
        rows = map(flat, records)
        first = list(islice(rows, 1))
        columns = list(first[0] if first else empty)
        if kind == "parquet":
            _write_parquet(file, columns, chain(first, rows))
        else:
            _write_delimited(file, columns, chain(first, rows), "\t" if kind == "tsv" else ",")


def flat(record: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    """{"m1": {"value": 1, "lower": 0}} becomes {"m1": 1, "m1_lower": 0}."""
    found = {}
    for name, value in record.items():
        if name in _JSON_FIELDS:
            found[name] = value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)
        elif isinstance(value, dict):
            found |= flat(value, f"{prefix}{name}_")
        else:
            found[prefix[:-1] if name == "value" else prefix + name] = value
    return found


def column_type(name: str) -> type:
    if name in TIME_FIELDS or name in _JSON_FIELDS or name.rpartition("_")[2] in _TEXT_FIELDS:
        return str
    return int if name in _WHOLE_FIELDS else float


def _inert(value: Any) -> Any:
    """Spreadsheets run a cell that starts like a formula, unless an apostrophe comes first."""
    is_formula = isinstance(value, str) and _FORMULA.match(value) and not _NUMBER.fullmatch(value)
    return f"'{value}" if is_formula else value


def _write_delimited(file: BinaryIO, columns: list[str], rows: Iterator[dict[str, Any]], separator: str) -> None:
    lines = chain([columns], ([_inert(row[name]) for name in columns] for row in rows))
    while group := list(islice(lines, _GROUP_ROWS)):
        text = io.StringIO()
        csv.writer(text, delimiter=separator).writerows(group)
        file.write(text.getvalue().encode(errors="backslashreplace"))


def _write_parquet(file: BinaryIO, columns: list[str], rows: Iterator[dict[str, Any]]) -> None:
    import pyarrow as pa  # `--help` imports this module, and Arrow is slow to load
    import pyarrow.parquet as pq

    def kind(name: str) -> pa.DataType:
        if name in TIME_FIELDS:
            return pa.timestamp("us", "UTC")
        return {str: pa.string(), int: pa.int64(), float: pa.float64()}[column_type(name)]

    schema = pa.schema([(name, kind(name)) for name in columns])
    with pq.ParquetWriter(file, schema) as writer:
        while group := list(islice(rows, _GROUP_ROWS)):
            cells = ([row[name] for row in group] for name in columns)
            arrays = [
                pa.array([v if v is None else float(v) for v in column] if kind == pa.float64() else column).cast(kind)
                for column, kind in zip(cells, schema.types, strict=True)
            ]
            writer.write_table(pa.table(arrays, schema=schema))
