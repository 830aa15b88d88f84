"""Reads NumPy's .npz as a table: each array of the same length is a column, and a 2-D one is a column of vectors."""

import math
import zipfile
from collections.abc import Iterator
from contextlib import ExitStack, closing
from dataclasses import dataclass
from typing import Any, BinaryIO, cast

import numpy as np
import pyarrow as pa

from gk_beam.errors import InputError
from gk_beam.files.formats import compression
from gk_beam.files.formats.binary import npy
from gk_beam.files.formats.source import ColumnHints, FileSource, OffsetRange, ScanOptions
from gk_beam.tables import names
from gk_beam.tables.adapters import arrays
from gk_beam.tables.table import Block, check_width

_MAX_FORTRAN_BYTES = 1 << 30  # such an array has to be held whole
_SCIPY_SPARSE = {"format", "shape", "data"}


@dataclass(frozen=True, kw_only=True)
class Npz(FileSource):
    """An .npz archive. It cannot be split, since its members are read as streams."""

    members: tuple[str, ...]  # each column's file in the archive
    count: int  # the number of rows
    dtype: np.dtype[Any]  # of a row, with a field for each array

    def stored_type(self, position: int) -> pa.DataType:
        return arrays.make_block(np.zeros((1, 1), self.dtype)).column(position).type

    def read(self, offsets: OffsetRange, scan: ScanOptions) -> Iterator[Block]:
        positions = range(len(self.columns)) if scan.whole_rows else sorted(scan.kinds)
        dtype = np.dtype([(self.columns[i].name, self.dtype[i]) for i in positions])
        step = self.block_rows(positions)
        with compression.open_archive(self.path) as archive, ExitStack() as stack:
            readers = [stack.enter_context(closing(_read_slices(archive, self.members[i], step))) for i in positions]
            for slices in zip(*readers, strict=True):
                rows = np.empty((len(slices[0]), 1), dtype)
                for position, values in zip(positions, slices, strict=True):
                    rows[self.columns[position].name][:, 0] = values
                block = arrays.make_block(rows, self.size * len(rows) // self.count)
                column = block.column
                block.column = lambda position, column=column: column(positions.index(position))  # type: ignore[misc]
                yield block


def _read_slices(archive: zipfile.ZipFile, member: str, step: int) -> Any:
    """Yields an array's rows, `step` at a time."""
    with cast(BinaryIO, archive.open(member)) as file:
        (count, *row_shape), fortran_order, dtype = npy.read_header(file, member, any_array=True)
        width = math.prod(row_shape)
        if fortran_order:
            whole = npy.read_values(file, count * width, dtype, member).reshape(count, *row_shape, order="F")
            yield from (whole[start : start + step] for start in range(0, count, step))
        else:
            for start in range(0, count, step):
                yield npy.read_values(file, min(step, count - start) * width, dtype, member).reshape(-1, *row_shape)
        file.read(1)  # the checksum is compared at the end


def inspect(archive: zipfile.ZipFile, path: str, name: str, size: int, hints: ColumnHints) -> Npz:
    """Reads every array's header, and takes as columns those with the same length as the likely coordinates."""
    check_width(name, len(archive.namelist()))
    all_arrays, filenames = {}, {}
    for member in archive.infolist():
        with cast(BinaryIO, archive.open(member)) as file:
            array = npy.read_header(file, f"{member.filename} in {name}", any_array=True)
        if not array.dtype.hasobject and math.prod(array.shape) * array.dtype.itemsize > member.file_size:
            raise InputError(f"{member.filename} in {name} is truncated: its header promises the shape {array.shape}")
        key = member.filename.removesuffix(".npy")
        all_arrays[key], filenames[key] = array, member.filename
    if all_arrays.keys() >= _SCIPY_SPARSE:
        raise InputError(f"{name} is a SciPy sparse matrix; save its .toarray() instead")
    tabular = {key: array for key, array in all_arrays.items() if _is_column(array)}
    requested = [array for key, array in tabular.items() if hints.coordinates and hints.may_be_coordinates(key)]
    matrices = [array for array in tabular.values() if len(array.shape) == 2 and array.dtype.kind in arrays.NUMERIC]
    lengths = {array.shape[0] for array in requested or matrices or tabular.values()}
    # An array of more axes is likelier to be the points than the ids or labels beside it are.
    passes_over = not (requested or matrices) and any(len(array.shape) > 2 for array in all_arrays.values())
    if len(lengths) != 1 or passes_over:
        contents = names.format_names([f"{key} {array.shape} of {array.dtype}" for key, array in all_arrays.items()])
        raise InputError(f"{name} holds {contents}, which is not one table; choose an array of numbers with --columns")
    (count,) = lengths
    tabular = {key: array for key, array in tabular.items() if array.shape[0] == count}
    for key, array in tabular.items():
        check_width(f"{key} in {name}", math.prod(array.shape[1:]))
        if array.fortran_order and math.prod(array.shape) * array.dtype.itemsize > _MAX_FORTRAN_BYTES:
            raise InputError(f"{key} in {name} is in Fortran order and over 1 GiB; save it as .npy")
    dtype = np.dtype([(key, array.dtype, array.shape[1:]) for key, array in tabular.items()])
    ignored = [key for key in all_arrays if key not in tabular]
    notes = (f"has arrays that are not columns of its table: {names.format_names(ignored)}",) if ignored else ()
    columns = arrays.describe(dtype, 1) if count else ()
    members = tuple(filenames[key] for key in tabular)
    return Npz(path=path, name=name, size=size, columns=columns, notes=notes, members=members, count=count, dtype=dtype)


def _is_column(array: npy.ArrayHeader) -> bool:
    """Returns whether an array can be a column. Arrays of objects cannot: they are pickles, which are never opened."""
    is_simple = array.dtype.itemsize and not (array.dtype.hasobject or array.dtype.kind == "V")
    return bool(is_simple and len(array.shape) in (1, 2) and all(array.shape[1:]))
