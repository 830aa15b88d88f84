"""NumPy's .npy, read a block at a time. A memory map would count the whole file against the process's memory."""

import io
import tokenize
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, BinaryIO

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from gk_beam.errors import InputError
from gk_beam.files.formats import unpacking
from gk_beam.files.formats.source import BLOCK_BYTES, BLOCK_ROWS, Request, Source, Span, Wanted
from gk_beam.tables.adapters import arrays
from gk_beam.tables.table import Block, check_width

MAGIC, SUFFIXES = b"\x93NUMPY", (".npy",)
_MAX_HEADER_BYTES = 1 << 16  # NumPy itself refuses far less


@dataclass(frozen=True, kw_only=True)
class Npy(Source):
    dtype: np.dtype[Any]
    count: int  # rows
    offset: int  # of the first value
    by_column: bool  # Fortran order
    compressed: bool

    def spans(self, target_bytes: int) -> list[Span]:
        return [Span()] if self.compressed else self.even_spans(self.count, target_bytes)

    def stored_type(self, position: int) -> pa.DataType:
        return arrays.block(np.zeros((1, 1), self.dtype)).column(position if self.dtype.names else 0).type

    def read(self, span: Span, request: Request) -> Iterator[Block]:
        width = 1 if self.dtype.names else len(self.columns)
        item = self.dtype.itemsize
        step = min(BLOCK_ROWS, max(BLOCK_BYTES // (width * item), 1))
        stop = self.count if span.stop is None else span.stop
        with unpacking.open_plain(self.path) as (file, _):
            if self.compressed:
                file.read(self.offset)
            else:
                file.seek(self.offset + span.start * width * item)
            for start in range(span.start, stop, step):
                rows = min(step, stop - start)
                if self.by_column:
                    values = np.empty((rows, width), self.dtype)
                    for position in range(width):
                        file.seek(self.offset + (position * self.count + start) * item)
                        values[:, position] = take(file, rows, self.dtype, self.name)
                else:
                    values = take(file, rows * width, self.dtype, self.name).reshape(rows, width)
                yield arrays.block(values, self.size * rows // self.count)


def take(file: BinaryIO, count: int, dtype: np.dtype[Any], name: str) -> NDArray[Any]:
    values = np.empty(count, dtype)
    room = values.view(np.uint8).data
    while room.nbytes:
        if not (got := file.readinto(room)):  # type: ignore[attr-defined]
            raise InputError(f"{name} is truncated: it has fewer rows than its header promises")
        room = room[got:]
    return values


def read_header(file: BinaryIO, name: str, *, any_array: bool = False) -> tuple[tuple[int, ...], bool, np.dtype[Any]]:
    """The shape, whether the order is Fortran's, and the type, of an array that can hold points."""
    try:
        major, _ = np.lib.format.read_magic(file)
        if major == 3:
            # NumPy has no public reader for it. It is version 2 in UTF-8, and the names are Python literals.
            text = file.read(min(int.from_bytes(file.read(4), "little"), _MAX_HEADER_BYTES)).decode()
            header = text.encode("ascii", "backslashreplace")
            file = io.BytesIO(len(header).to_bytes(4, "little") + header)
        read = np.lib.format.read_array_header_1_0 if major == 1 else np.lib.format.read_array_header_2_0
        shape, by_column, dtype = read(file)
        if min(shape, default=0) < 0:
            raise ValueError(shape)
    except (ValueError, TypeError, SyntaxError, LookupError, tokenize.TokenError) as error:
        raise InputError(f"{name} has a damaged .npy header") from error
    if not any_array and (dtype.hasobject or not dtype.itemsize or not (dtype.names or dtype.kind in arrays.NUMERIC)):
        raise InputError(f"{name} holds {dtype}, not real numbers; save it as an array of floats")
    if not any_array and len(shape) > (1 if dtype.names else 2):
        raise InputError(f"{name} has shape {shape}; it needs one row a point, as (n, d) or (n,)")
    return shape, by_column, dtype


def inspect(path: str, name: str, size: int, wanted: Wanted) -> Npy:
    with unpacking.open_plain(path) as (file, stored):
        shape, by_column, dtype = read_header(file, name)
        offset, compressed = file.tell(), file is not stored
    count, width, *_ = *shape, 1, 1
    check_width(name, width)
    if not compressed and size < offset + count * width * dtype.itemsize:
        raise InputError(f"{name} is truncated: its header promises {count:,} rows")
    if compressed and by_column:
        raise InputError(f"{name} is compressed and in Fortran order; decompress it first")
    return Npy(
        path=path,
        name=name,
        size=size,
        columns=arrays.describe(dtype, width) if count else (),
        named=bool(dtype.names),
        dtype=dtype,
        count=count,
        offset=offset,
        by_column=by_column and width > 1,
        compressed=compressed,
    )
