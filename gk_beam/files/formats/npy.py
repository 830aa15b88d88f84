"""NumPy's .npy, read a block at a time. A memory map would count the whole file against the process's memory."""

import tokenize
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, BinaryIO

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from gk_beam.errors import InputError
from gk_beam.files.formats.source import BLOCK_BYTES, BLOCK_ROWS, Block, Column, Kind, Request, Source, Span, numbered
from gk_beam.files.formats.text import streams

MAGIC = b"\x93NUMPY"
_NUMERIC = "fiub"  # NumPy's kinds
_MAX_COLUMNS = 1 << 20  # far above any sketch's limit; a damaged header must not make us name billions


@dataclass(frozen=True, kw_only=True)
class Npy(Source):
    dtype: np.dtype[Any]
    count: int  # rows
    offset: int  # of the first value
    by_column: bool  # Fortran order
    compressed: bool

    def spans(self, target_bytes: int) -> list[Span]:
        if self.compressed or self.size <= target_bytes:
            return [Span()]
        step = -(-self.count // -(-self.size // target_bytes))
        return [Span(start, min(start + step, self.count)) for start in range(0, self.count, step)]

    def stored_type(self, position: int) -> pa.DataType:
        return (
            self._block(np.zeros((1, 1 if self.dtype.names else len(self.columns)), self.dtype)).column(position).type
        )

    def read(self, span: Span, request: Request) -> Iterator[Block]:
        width = 1 if self.dtype.names else len(self.columns)
        item = self.dtype.itemsize
        step = min(BLOCK_ROWS, max(BLOCK_BYTES // (width * item), 1))
        stop = self.count if span.stop is None else span.stop
        with streams.open_plain(self.path) as (file, _):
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
                        values[:, position] = self._take(file, rows)
                else:
                    values = self._take(file, rows * width).reshape(rows, width)
                yield self._block(values)

    def _take(self, file: BinaryIO, count: int) -> NDArray[Any]:
        values = np.empty(count, self.dtype)
        room = values.view(np.uint8).data
        while room.nbytes:
            if not (got := file.readinto(room)):  # type: ignore[attr-defined]
                raise InputError(f"{self.name} is truncated: its header promises {self.count:,} rows")
            room = room[got:]
        return values

    def _block(self, values: NDArray[Any]) -> Block:
        names = self.dtype.names
        values = values.astype(self.dtype.newbyteorder("="), copy=False)

        def column(position: int) -> pa.Array:
            found = np.ascontiguousarray(values[names[position]][:, 0] if names else values[:, position])
            if found.ndim > 1:
                return pa.FixedSizeListArray.from_arrays(found.ravel(), found[0].size)
            return pa.array(found)

        def rows(indices: NDArray[np.intp]) -> list[Any]:
            if names:
                return [{name: row[name].tolist() for name in names} for row in values[indices, 0]]
            return list(values[indices].tolist())

        return Block(len(values), column, rows, self.size * len(values) // self.count, None if names else values)


def inspect(path: str, name: str, size: int) -> Npy:
    with streams.open_plain(path) as (file, stored):
        try:
            major, _ = np.lib.format.read_magic(file)
            read_header = np.lib.format.read_array_header_1_0 if major == 1 else np.lib.format.read_array_header_2_0
            shape, by_column, dtype = read_header(file)
        except (ValueError, SyntaxError, tokenize.TokenError) as error:
            raise InputError(f"{name} has a damaged .npy header") from error
        offset, compressed = file.tell(), file is not stored
    if dtype.hasobject or not (dtype.names or dtype.kind in _NUMERIC):
        raise InputError(f"{name} holds {dtype}, not real numbers; save it as an array of floats")
    if not 1 <= len(shape) <= (1 if dtype.names else 2) or min(shape) < 0:
        raise InputError(f"{name} has shape {shape}; it needs one row a point, as (n, d) or (n,)")
    width = shape[1] if shape[1:] else 1
    if width > _MAX_COLUMNS:
        raise InputError(f"{name} has shape {shape}, which is too many columns; it needs one row a point")
    if not compressed and size < offset + shape[0] * width * dtype.itemsize:
        raise InputError(f"{name} is truncated: its header promises {shape[0]:,} rows")
    if compressed and by_column:
        raise InputError(f"{name} is compressed and in Fortran order; decompress it first")
    if dtype.names:
        columns = tuple(_field(field, dtype[field]) for field in dtype.names)
    else:
        columns = tuple(Column(number, Kind.NUMBER) for number in numbered(width))
    return Npy(
        path=path,
        name=name,
        size=size,
        columns=columns if shape[0] else (),
        named=bool(dtype.names),
        dtype=dtype,
        count=shape[0],
        offset=offset,
        by_column=by_column and width > 1,
        compressed=compressed,
    )


def _field(name: str, dtype: np.dtype[Any]) -> Column:
    if dtype.base.kind not in _NUMERIC:
        return Column(name, Kind.OTHER, problem=f"holds {dtype}, not numbers")
    return Column(name, Kind.VECTOR, int(np.prod(dtype.shape))) if dtype.shape else Column(name, Kind.NUMBER)
