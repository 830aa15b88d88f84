"""A message's bytes as a table: JSON, NumPy's .npy or Arrow IPC. Nothing here unpickles."""

from __future__ import annotations

import io
import json
import math
import tokenize
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import chain
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from gk_beam.files.formats.npy import MAGIC as NPY_MAGIC
from gk_beam.tables import numbers

# Reasons for dead letters. They are public: users filter on them.
MALFORMED = "malformed"
WRONG_DIMENSION = "wrong_dimension"
TOO_LARGE = "too_large"

OTHER, NUMBERS, VECTORS = range(3)  # unless they are named, the coordinates are the columns of the highest rank
_ARROW_STREAM, _ARROW_FILE = b"\xff\xff\xff\xff", b"ARROW1"
# Compression and Arrow's null type let a few bytes stand for any number of rows. This is 128 MiB as float64.
MAX_VALUES = 1 << 24


class MessageError(ValueError):
    """A message cannot be used. `reason` is a short code, and the text says what is wrong."""

    def __init__(self, reason: str, detail: str) -> None:
        super().__init__(detail)
        self.reason = reason


@dataclass(frozen=True)
class Table:
    """Rows with named columns. A message without names is a plain 2-D array instead."""

    names: Sequence[str]
    numbers: Callable[[int], NDArray[Any]]  # a column as (n,) or (n, width), with NaN wherever there is no number
    values: Callable[[int], tuple[list[Any], NDArray[Any]]]  # a column as values, and each row's index into them
    ranks: Sequence[int]  # of each column: NUMBERS, VECTORS or OTHER
    packed: bool  # a packed batch has a schema, so its columns are the same in every row


def parse(data: bytes) -> Table | NDArray[Any]:
    if data.startswith(NPY_MAGIC):
        return _parse_npy(data)
    if data.startswith((_ARROW_STREAM, _ARROW_FILE)):
        return _parse_arrow(data)
    return _parse_json(data)


def _parse_npy(data: bytes) -> Table | NDArray[Any]:
    file = io.BytesIO(data)
    try:
        major, _ = np.lib.format.read_magic(file)
        read_header = np.lib.format.read_array_header_1_0 if major == 1 else np.lib.format.read_array_header_2_0
        shape, by_column, dtype = read_header(file)
    except (ValueError, TypeError, SyntaxError, tokenize.TokenError):
        raise MessageError(MALFORMED, "the .npy header is damaged") from None
    if dtype.hasobject or not dtype.itemsize or not (dtype.names or dtype.kind in "fiu"):
        raise MessageError(MALFORMED, f"the array holds {dtype}, not real numbers")
    if len(shape) > (1 if dtype.names else 2) or min(shape, default=1) < 1:
        raise MessageError(MALFORMED, f"the array has shape {shape}; it needs one row a point")
    if math.prod(shape) * dtype.itemsize != len(data) - file.tell():
        raise MessageError(MALFORMED, f"the array's data do not match its shape, {shape}")
    array = np.frombuffer(data, dtype, offset=file.tell()).reshape(shape, order="F" if by_column else "C")
    if not dtype.names:
        return _floats(np.atleast_2d(array))
    rows, names = np.atleast_1d(array), dtype.names

    def values(position: int) -> tuple[list[Any], NDArray[Any]]:
        distinct, index = np.unique(rows[names[position]], return_inverse=True)
        return distinct.tolist(), index

    ranks = [
        OTHER if dtype[name].base.kind not in "fiu" else VECTORS if dtype[name].shape else NUMBERS for name in names
    ]
    return Table(names, lambda position: _floats(rows[names[position]]), values, ranks, packed=True)


def _floats(array: NDArray[Any]) -> NDArray[Any]:
    if array.dtype.kind not in "fiu" or array.ndim > 2:
        raise MessageError(MALFORMED, f"a column holds {array.dtype}, not numbers or vectors")
    narrow = array.dtype.kind == "f" and array.itemsize < 8
    return np.require(array, array.dtype.newbyteorder("=") if narrow else np.float64, ["C", "A"])


def _parse_arrow(data: bytes) -> Table:
    source = pa.BufferReader(data)
    table = (pa.ipc.open_file(source) if data.startswith(_ARROW_FILE) else pa.ipc.open_stream(source)).read_all()
    if source.tell() < len(data) and data.startswith(_ARROW_STREAM):
        raise MessageError(MALFORMED, "bytes follow the end of the Arrow stream")
    if not table.num_rows:
        raise MessageError(MALFORMED, "the message holds no points")
    _check_size(table.num_rows * table.num_columns)
    table.validate(full=True)  # Arrow's kernels trust offsets, and would read out of bounds

    def column(position: int) -> pa.Array:
        return numbers.plain(table.column(position).combine_chunks())

    def as_numbers(position: int) -> NDArray[Any]:
        array = column(position)
        kind = array.type.value_type if numbers.is_list(array.type) else array.type
        if not (numbers.is_number(kind) or numbers.is_text(kind) or pa.types.is_null(kind)):
            raise MessageError(MALFORMED, f"column {table.column_names[position]!r} holds {array.type}, not numbers")
        if not numbers.is_list(array.type):
            return numbers.to_numbers(array)
        width = _one_width(array.value_lengths().drop_null().unique().to_pylist())
        _check_size(len(array) * width)
        return numbers.to_vectors(array, width)

    def values(position: int) -> tuple[list[Any], NDArray[Any]]:
        array = column(position)
        if not (pa.types.is_integer(array.type) or pa.types.is_floating(array.type)):
            array = array.cast(pa.string())
        encoded = array.dictionary_encode(null_encoding="encode")
        return encoded.dictionary.to_pylist(), encoded.indices.to_numpy()

    kinds = [getattr(kind, "storage_type", kind) for kind in table.schema.types]
    ranks = [VECTORS if numbers.is_list(kind) else NUMBERS if numbers.is_number(kind) else OTHER for kind in kinds]
    return Table(table.column_names, as_numbers, values, ranks, packed=True)


def _check_size(count: int) -> None:
    if count > MAX_VALUES:
        raise MessageError(TOO_LARGE, f"the message unpacks to over {MAX_VALUES:,} values")


def _one_width(widths: Sequence[int]) -> int:
    if len(widths) > 1:
        raise MessageError(WRONG_DIMENSION, f"the points have dimensions from {min(widths)} to {max(widths)}")
    if not widths or not widths[0]:
        raise MessageError(MALFORMED, "the message holds no points")
    return widths[0]


def _parse_json(data: bytes) -> Table | NDArray[Any]:
    rows = _json_rows(data)
    kinds = set(map(type, rows))
    if kinds == {dict}:
        names = list(dict.fromkeys(chain.from_iterable(rows)))

        def column(position: int) -> list[Any]:
            return [row.get(names[position]) for row in rows]

        index = np.arange(len(rows))
        # Fields come in any order and any number, so plain numbers are never taken for coordinates unasked.
        ranks = [VECTORS if isinstance(rows[0].get(name), list) else OTHER for name in names]
        return Table(names, lambda at: _json_numbers(column(at)), lambda at: (column(at), index), ranks, packed=False)
    if not (kinds <= {int, float} or (list in kinds and kinds <= {list, type(None)})):
        raise MessageError(MALFORMED, "the JSON is not a point, a record, or a list of either")
    return _json_numbers(rows).reshape(len(rows), -1)


def _json_rows(data: bytes) -> list[Any]:
    """One JSON value a point."""
    try:
        text = data.decode("utf-8-sig")
        try:
            value = json.loads(text)
        except json.JSONDecodeError as error:
            if error.msg != "Extra data":
                raise
            return [json.loads(line) for line in text.split("\n") if line.strip()]
    except (ValueError, RecursionError) as error:
        raise MessageError(MALFORMED, f"not JSON, .npy or Arrow: {error}") from None
    many = isinstance(value, list) and any(isinstance(item, list | dict) for item in value)
    return list(value) if many else [value]


def _json_numbers(values: list[Any]) -> NDArray[np.float64]:
    kinds = set(map(type, values))
    if list in kinds:
        width = _one_width(list({len(value) for value in values if isinstance(value, list)}))
        _check_size(len(values) * width)
        missing = [None] * width
        flat = list(chain.from_iterable(value if isinstance(value, list) else missing for value in values))
        if list in set(map(type, flat)):
            raise MessageError(MALFORMED, "the JSON nests more deeply than a list of points")
        return _json_numbers(flat).reshape(-1, width)
    if kinds <= {int, float}:
        try:
            return np.array(values, np.float64)
        except OverflowError:
            pass
    # As text, so that "1.5" is a number and true is not, as in files.
    text = [value if isinstance(value, str) and value.isascii() else json.dumps(value) for value in values]
    return np.array(numbers.to_numbers(pa.array(text, pa.string()), None), np.float64)
