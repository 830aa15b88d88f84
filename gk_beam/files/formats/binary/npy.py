"""Reads NumPy's .npy a block at a time. A memory map would count the whole file against the process's memory."""

import io
import tokenize
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, BinaryIO, NamedTuple

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from gk_beam.errors import InputError
from gk_beam.files.formats import compression
from gk_beam.files.formats.source import BLOCK_BYTES, BLOCK_ROWS, ColumnHints, FileSource, OffsetRange, ScanOptions
from gk_beam.tables.adapters import arrays
from gk_beam.tables.table import Block, check_width

MAGIC, SUFFIXES = b"\x93NUMPY", (".npy",)
_MAX_HEADER_BYTES = 1 << 16  # NumPy itself refuses far less


class ArrayHeader(NamedTuple):
    """What a .npy header says of its array."""

    shape: tuple[int, ...]
    fortran_order: bool
    dtype: np.dtype[Any]


@dataclass(frozen=True, kw_only=True)
class Npy(FileSource):
    """A .npy file, split by row unless it is compressed."""

    dtype: np.dtype[Any]
    count: int  # the number of rows
    row_shape: tuple[int, ...]  # as stored, so (1, d) for an array of shape (n, 1, d)
    seekable: bool  # False inside gzip or the like

    def split_ranges(self, target_bytes: int) -> list[OffsetRange]:
        return self.equal_ranges(self.count, target_bytes) if self.seekable else [OffsetRange()]

    def stored_type(self, position: int) -> pa.DataType:
        return arrays.make_block(np.zeros((1, 1), self.dtype)).column(position if self.dtype.names else 0).type

    def read(self, offsets: OffsetRange, scan: ScanOptions) -> Iterator[Block]:
        width = 1 if self.dtype.names else len(self.columns)
        item_bytes = self.dtype.itemsize
        step = min(BLOCK_ROWS, max(BLOCK_BYTES // (width * item_bytes), 1))
        stop = self.count if offsets.stop is None else offsets.stop
        with compression.open_decompressed(self.path) as (file, _):
            header = read_header(file, self.name)
            header_bytes = file.tell()
            if offsets.start:
                file.seek(header_bytes + offsets.start * width * item_bytes)
            for start in range(offsets.start, stop, step):
                rows = min(step, stop - start)
                if header.fortran_order and width > 1:
                    values = np.empty((rows, width), self.dtype)
                    for position in range(width):
                        file.seek(header_bytes + (position * self.count + start) * item_bytes)
                        values[:, position] = read_values(file, rows, self.dtype, self.name)
                else:
                    values = read_values(file, rows * width, self.dtype, self.name).reshape(rows, width)
                block = arrays.make_block(values, self.size * rows // self.count)
                yield replace(block, stored=values.view)


def read_values(file: BinaryIO, count: int, dtype: np.dtype[Any], name: str) -> NDArray[Any]:
    """Reads exactly `count` values into a new array, or raises InputError if the file ends first."""
    values = np.empty(count, dtype)
    unfilled = values.view(np.uint8).data
    while unfilled.nbytes:
        if not (bytes_read := file.readinto(unfilled)):  # type: ignore[attr-defined]
            raise InputError(f"{name} is truncated: it has fewer rows than its header promises")
        unfilled = unfilled[bytes_read:]
    return values


def read_header(file: BinaryIO, name: str, *, any_array: bool = False, squeeze: bool = True) -> ArrayHeader:
    """Reads an array's header, and leaves the file at its first value.

    Unless `any_array` is set, an array that cannot hold points is refused. `squeeze` drops spare axes of length one.
    NumPy has no public reader for version 3 of the header. That is version 2 in UTF-8, with names that are Python
    literals, so it is escaped and read as version 2.
    """
    try:
        major, _ = np.lib.format.read_magic(file)
        if major == 3:
            text = file.read(min(int.from_bytes(file.read(4), "little"), _MAX_HEADER_BYTES)).decode()
            header = text.encode("ascii", "backslashreplace")
            file = io.BytesIO(len(header).to_bytes(4, "little") + header)
        read = np.lib.format.read_array_header_1_0 if major == 1 else np.lib.format.read_array_header_2_0
        shape, fortran_order, dtype = read(file)
        if min(shape, default=0) < 0:
            raise ValueError(shape)
    except (ValueError, TypeError, SyntaxError, LookupError, tokenize.TokenError) as error:
        raise InputError(f"{name} has a damaged .npy header") from error
    if not any_array and (dtype.hasobject or not dtype.itemsize or not (dtype.names or dtype.kind in arrays.NUMERIC)):
        raise InputError(f"{name} holds {dtype}, not real numbers; save it as an array of floats")
    squeezed = _drop_unit_axes(shape, dtype)
    if not any_array and len(squeezed) > (1 if dtype.names else 2):
        raise InputError(f"{name} has shape {shape}; it needs one row a point, as (n, d) or (n,)")
    return ArrayHeader(squeezed if squeeze else shape, fortran_order, dtype)


def _drop_unit_axes(shape: tuple[int, ...], dtype: np.dtype[Any]) -> tuple[int, ...]:
    """Drops axes of length one, last first, while there are too many. That moves no value, in either order."""
    axes = list(shape)
    for axis in reversed(range(len(axes))):
        if axes[axis] == 1 and len(axes) > (1 if dtype.names else 2):
            del axes[axis]
    return tuple(axes)


def inspect(path: str, name: str, size: int, hints: ColumnHints) -> Npy:
    """Reads the header, and checks that the file is as long as it promises."""
    with compression.open_decompressed(path) as (file, stored):
        stored_shape, fortran_order, dtype = read_header(file, name, squeeze=False)
        header_bytes, seekable = file.tell(), file is stored
    shape = _drop_unit_axes(stored_shape, dtype)
    row_shape = (stored_shape if stored_shape[:1] == shape[:1] else shape)[1:]
    count, width, *_ = *shape, 1, 1
    check_width(name, width)
    if seekable and size < header_bytes + count * width * dtype.itemsize:
        raise InputError(f"{name} is truncated: its header promises {count:,} rows")
    if fortran_order and not seekable:
        raise InputError(f"{name} is compressed and in Fortran order; decompress it first")
    columns = arrays.describe(dtype, width) if count else ()
    layout: dict[str, Any] = {"dtype": dtype, "count": count, "row_shape": row_shape, "seekable": seekable}
    return Npy(path=path, name=name, size=size, columns=columns, named=bool(dtype.names), **layout)
