"""Parses a message's bytes as a table, from JSON, NumPy's .npy or Arrow IPC. Nothing here unpickles."""

import codecs
import functools
import io
import json
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from gk_beam.errors import InputError
from gk_beam.files.formats.binary import npy
from gk_beam.sketches.settings import MAX_DIMENSION
from gk_beam.streaming.outputs import DeadLetterReason
from gk_beam.tables.adapters import arrays, arrow, records
from gk_beam.tables.table import Block, Column, ColumnKind, TableSchema
from gk_beam.tables.values import vectors
from gk_beam.tables.values.unreadable_vectors import MIN_WIDTH

_ARROW_STREAM, _ARROW_FILE = b"\xff\xff\xff\xff", b"ARROW1"  # the first bytes of each
_CONTAINER_TYPES = frozenset({list, dict})
MAX_VALUES = 1 << 24  # 128 MiB as float64


class MessageError(ValueError):
    """A message cannot be used. `reason` is a short code, and the text says what is wrong."""

    def __init__(self, reason: DeadLetterReason, detail: str) -> None:
        super().__init__(detail)
        self.reason = reason


@dataclass(frozen=True, kw_only=True)
class MessageTable(TableSchema):
    """The columns of a parsed message, and a way to read them.

    Attributes:
        name: What an error calls the table.
        row_count: How many rows it has.
        read: Reads the columns at the given positions, as the given kinds.
        has_column_order: False for JSON records, whose fields come in any order and any number.
    """

    name: str = "the message"
    row_count: int
    read: Callable[[Mapping[int, ColumnKind]], Block]
    has_column_order: bool = True


def parse_message(data: bytes) -> MessageTable:
    """Parses a message in the format that its first bytes show."""
    if data.startswith(npy.MAGIC):
        return _parse_npy(data)
    if data.startswith((_ARROW_STREAM, _ARROW_FILE)):
        return _parse_arrow(data)
    return table_from_json(parse_json_rows(data))


def check_value_count(count: int) -> None:
    """Refuses an empty table, or a huge one: compression and Arrow's null type let a few bytes stand for any size."""
    if not count:
        raise MessageError("malformed", "the message holds no points")
    if count > MAX_VALUES:
        raise MessageError("too_large", f"the message unpacks to over {MAX_VALUES:,} values")


def common_width(array: pa.Array) -> int:
    """Returns the length of a column's vectors, and raises MessageError if they differ."""
    widths = vectors.widths(array).drop_null().unique().to_pylist()
    if len(widths) > 1:
        raise MessageError("wrong_dimension", f"the points have dimensions from {min(widths)} to {max(widths)}")
    return int(widths[0])


def _table_from_array(array: NDArray[Any]) -> MessageTable:
    if array.shape[1] > MAX_DIMENSION + 2:  # a weight and a key; naming millions of columns would take long
        raise MessageError("wrong_dimension", f"the points have dimension {array.shape[1]}")
    columns, named = arrays.describe(array.dtype, array.shape[1]), bool(array.dtype.names)
    return MessageTable(columns=columns, named=named, row_count=len(array), read=lambda _: arrays.make_block(array))


def _parse_npy(data: bytes) -> MessageTable:
    file = io.BytesIO(data)
    shape, fortran_order, dtype = npy.read_header(file, "the message")
    if not 0 < math.prod(shape) * dtype.itemsize == len(data) - file.tell():
        raise MessageError("malformed", f"the array's data do not match its shape, {shape}")
    array = np.frombuffer(data, dtype, offset=file.tell()).reshape(shape, order="F" if fortran_order else "C")
    array = array.reshape(-1, 1) if dtype.names else np.require(np.atleast_2d(array), None, ["C", "A"])
    return _table_from_array(array)


def _parse_arrow(data: bytes) -> MessageTable:
    source = pa.BufferReader(data)
    table = (pa.ipc.open_file(source) if data.startswith(_ARROW_FILE) else pa.ipc.open_stream(source)).read_all()
    if source.tell() < len(data) and data.startswith(_ARROW_STREAM):
        raise MessageError("malformed", "bytes follow the end of the Arrow stream")
    check_value_count(table.num_rows * table.num_columns)
    table.validate(full=True)  # Arrow's kernels trust offsets, and would read out of bounds
    batch = pa.record_batch([column.combine_chunks() for column in table.columns], schema=table.schema)
    description = arrow.describe(batch.schema, lambda *_: [batch])
    columns = _limit_defaults(description["columns"], numbers=True)
    default = description["default_columns"]
    return MessageTable(
        columns=columns, default_columns=default, row_count=len(batch), read=lambda _: arrow.make_block(batch, columns)
    )


def _limit_defaults(columns: Sequence[Column], *, numbers: bool) -> tuple[Column, ...]:
    """Leaves as default coordinates only the top-level vectors, or the nested ones if there are none.

    A short nested list counts only if its record merely wraps it. With `numbers`, all top-level columns stay.
    """
    has_top_level = any(c.has_vectors and c.auto_select and len(c.path) <= 1 for c in columns)

    def is_default(column: Column) -> bool:
        if len(column.path) <= 1:
            return numbers or column.has_vectors
        is_likely = column.width >= MIN_WIDTH or column.unreadable_vectors or column.path[-1] in vectors.WRAPPER_FIELDS
        return column.has_vectors and is_likely and not has_top_level

    return tuple(replace(column, auto_select=column.auto_select and is_default(column)) for column in columns)


def table_from_json(rows: list[Any]) -> MessageTable:
    """Makes a table of JSON values, one for each row: all records, all numbers, or all lists of numbers.

    Records' fields come and go, so a field that holds a plain number is a coordinate only if the user names it.
    """
    kinds = set(map(type, rows))
    if kinds == {dict}:
        columns = _limit_defaults(records.describe(rows)["columns"], numbers=False)
        read = functools.partial(records.make_block, rows, columns)
        return MessageTable(columns=columns, row_count=len(rows), read=read, has_column_order=False)
    if kinds <= {int, float}:
        rows = [[value] for value in rows]
    elif list not in kinds or kinds - {list, type(None)} or any(list in map(type, row or ()) for row in rows):
        raise MessageError("malformed", "the JSON is not a point, a record, or a list of either")
    lists = records.to_array(rows, ColumnKind.VECTOR)
    width = common_width(lists)
    check_value_count(len(rows) * width)
    return _table_from_array(vectors.to_vectors(lists, width))


def parse_json_rows(data: bytes) -> list[Any]:
    """Returns one JSON value for each point, from a single value, a list of them, or JSON lines."""
    try:
        text = data.removeprefix(codecs.BOM_UTF8).decode()
        try:
            value = json.loads(text)
        except json.JSONDecodeError as error:
            if error.msg != "Extra data":
                raise
            return [json.loads(line) for line in text.split("\n") if line.strip()]
    except (ValueError, RecursionError) as error:
        raise MessageError("malformed", f"not JSON, .npy or Arrow: {error}") from None
    is_list_of_points = isinstance(value, list) and not _CONTAINER_TYPES.isdisjoint(map(type, value))
    return list(value) if is_list_of_points else [value]


def encode_messages(table: pa.Table, max_bytes: int) -> Iterator[bytes]:
    """Yields the rows as Arrow IPC messages: as few as possible, of at most `max_bytes` each."""
    data = arrow.to_ipc_stream(table)
    if len(data) <= max_bytes:
        yield data
    elif table.num_rows == 1:
        raise InputError(f"one row takes {len(data):,} bytes, and a message may have {max_bytes:,}")
    else:
        rows_per_message = max(table.num_rows * max_bytes // len(data) - 1, 1)
        for start in range(0, table.num_rows, rows_per_message):
            yield from encode_messages(table.slice(start, rows_per_message), max_bytes)
