"""A message's bytes as a table: JSON, NumPy's .npy or Arrow IPC. Nothing here unpickles."""

import codecs
import functools
import io
import json
import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from gk_beam.errors import InputError
from gk_beam.files.formats.binary import npy
from gk_beam.sketches.settings import MAX_DIMENSION
from gk_beam.tables.adapters import arrays, arrow, records
from gk_beam.tables.table import Block, Kind, Schema
from gk_beam.tables.values import vectors

# Reasons for dead letters. They are public: users filter on them.
MALFORMED = "malformed"
WRONG_DIMENSION = "wrong_dimension"
TOO_LARGE = "too_large"

_ARROW_STREAM, _ARROW_FILE = b"\xff\xff\xff\xff", b"ARROW1"
_NESTED = frozenset({list, dict})
# Compression and Arrow's null type let a few bytes stand for any number of rows. This is 128 MiB as float64.
MAX_VALUES = 1 << 24


class MessageError(ValueError):
    """A message cannot be used. `reason` is a short code, and the text says what is wrong."""

    def __init__(self, reason: str, detail: str) -> None:
        super().__init__(detail)
        self.reason = reason


@dataclass(frozen=True, kw_only=True)
class Message(Schema):
    name: str = "the message"
    size: int  # rows
    read: Callable[[Mapping[int, Kind]], Block]
    ordered: bool = True  # False for JSON records, whose fields come in any order and any number


def parse(data: bytes) -> Message:
    if data.startswith(npy.MAGIC):
        return _parse_npy(data)
    if data.startswith((_ARROW_STREAM, _ARROW_FILE)):
        return _parse_arrow(data)
    return from_json(json_rows(data))


def check_size(count: int) -> None:
    if not count:
        raise MessageError(MALFORMED, "the message holds no points")
    if count > MAX_VALUES:
        raise MessageError(TOO_LARGE, f"the message unpacks to over {MAX_VALUES:,} values")


def one_width(array: pa.Array) -> int:
    widths = vectors.widths(array).drop_null().unique().to_pylist()
    if len(widths) > 1:
        raise MessageError(WRONG_DIMENSION, f"the points have dimensions from {min(widths)} to {max(widths)}")
    return int(widths[0])


def _from_array(array: NDArray[Any]) -> Message:
    if array.shape[1] > MAX_DIMENSION + 2:  # a weight and a key; naming millions of columns would take long
        raise MessageError(WRONG_DIMENSION, f"the points have dimension {array.shape[1]}")
    columns, named = arrays.describe(array.dtype, array.shape[1]), bool(array.dtype.names)
    return Message(columns=columns, named=named, size=len(array), read=lambda _: arrays.block(array))


def _parse_npy(data: bytes) -> Message:
    file = io.BytesIO(data)
    shape, by_column, dtype = npy.read_header(file, "the message")
    if not 0 < math.prod(shape) * dtype.itemsize == len(data) - file.tell():
        raise MessageError(MALFORMED, f"the array's data do not match its shape, {shape}")
    array = np.frombuffer(data, dtype, offset=file.tell()).reshape(shape, order="F" if by_column else "C")
    return _from_array(array.reshape(-1, 1) if dtype.names else np.require(np.atleast_2d(array), None, ["C", "A"]))


def _parse_arrow(data: bytes) -> Message:
    source = pa.BufferReader(data)
    table = (pa.ipc.open_file(source) if data.startswith(_ARROW_FILE) else pa.ipc.open_stream(source)).read_all()
    if source.tell() < len(data) and data.startswith(_ARROW_STREAM):
        raise MessageError(MALFORMED, "bytes follow the end of the Arrow stream")
    check_size(table.num_rows * table.num_columns)
    table.validate(full=True)  # Arrow's kernels trust offsets, and would read out of bounds
    batch = pa.record_batch([column.combine_chunks() for column in table.columns], schema=table.schema)
    found = arrow.describe(batch.schema, lambda *_: [batch])
    columns = tuple(replace(column, unasked=False) if column.path[1:] else column for column in found["columns"])
    default = found["default_columns"]
    return Message(
        columns=columns, default_columns=default, size=len(batch), read=lambda _: arrow.block(batch, columns)
    )


def from_json(rows: list[Any]) -> Message:
    kinds = set(map(type, rows))
    if kinds == {dict}:
        # Fields come and go, so plain numbers are never taken for coordinates unasked.
        columns = tuple(
            replace(column, unasked=column.kind is Kind.VECTOR and not column.path[1:])
            for column in records.describe(rows)["columns"]
        )
        read = functools.partial(records.block, rows, columns)
        return Message(columns=columns, size=len(rows), read=read, ordered=False)
    if kinds <= {int, float}:
        rows = [[value] for value in rows]
    elif list not in kinds or kinds - {list, type(None)} or any(list in map(type, row or ()) for row in rows):
        raise MessageError(MALFORMED, "the JSON is not a point, a record, or a list of either")
    lists = records.to_array(rows, Kind.VECTOR)
    width = one_width(lists)
    check_size(len(rows) * width)
    return _from_array(vectors.to_vectors(lists, width))


def json_rows(data: bytes) -> list[Any]:
    """One JSON value a point."""
    try:
        text = data.removeprefix(codecs.BOM_UTF8).decode()
        try:
            value = json.loads(text)
        except json.JSONDecodeError as error:
            if error.msg != "Extra data":
                raise
            return [json.loads(line) for line in text.split("\n") if line.strip()]
    except (ValueError, RecursionError) as error:
        raise MessageError(MALFORMED, f"not JSON, .npy or Arrow: {error}") from None
    many = isinstance(value, list) and not _NESTED.isdisjoint(map(type, value))
    return list(value) if many else [value]


def pack(table: pa.Table, max_bytes: int) -> Iterator[bytes]:
    """The rows as Arrow IPC messages, as few as fit in `max_bytes` each."""
    data = arrow.encode(table)
    if len(data) <= max_bytes:
        yield data
    elif table.num_rows == 1:
        raise InputError(f"one row takes {len(data):,} bytes, and a message may have {max_bytes:,}")
    else:
        step = max(table.num_rows * max_bytes // len(data) - 1, 1)
        for start in range(0, table.num_rows, step):
            yield from pack(table.slice(start, step), max_bytes)
