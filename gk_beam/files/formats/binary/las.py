"""Reads lidar point clouds in LAS or LAZ, with laspy."""

import contextlib
import logging
import struct
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, BinaryIO

import numpy as np
import pyarrow as pa

from gk_beam.errors import InputError, require
from gk_beam.files.formats import compression
from gk_beam.files.formats.source import ColumnHints, FileSource, OffsetRange, ScanOptions
from gk_beam.tables.adapters import arrow
from gk_beam.tables.table import Block, Column, ColumnKind
from gk_beam.tables.values.crs import WGS_84, Crs

MAGIC, SUFFIXES = b"LASF", (".las", ".laz")
_AXES = ("x", "y", "z")  # laspy's names for the stored whole numbers, once scaled and offset
_MODEL_TYPE_KEY, _GEOGRAPHIC_MODEL = 1024, 2  # of GeoTIFF, whose keys older files carry
_COUNTS = struct.Struct("<96xII")  # where the points start, and how many records stand before them
_RECORD_HEADER_BYTES = 54
_MAX_BYTES = 32 << 20  # of the header, or of a block's points: laspy allocates before it reads


@dataclass(frozen=True, kw_only=True)
class Las(FileSource):
    """A LAS or LAZ file, split by point."""

    count: int  # the number of points
    seekable: bool  # False inside gzip or the like, where seeking is slow

    def split_ranges(self, target_bytes: int) -> list[OffsetRange]:
        return self.equal_ranges(self.count, target_bytes) if self.seekable else [OffsetRange()]

    def stored_type(self, position: int) -> pa.DataType:
        with _open(self.path) as reader:
            return pa.array(np.asarray(reader.read_points(1)[self.columns[position].name])).type

    def read(self, offsets: OffsetRange, scan: ScanOptions) -> Iterator[Block]:
        names = [self.columns[i].name for i in (range(len(self.columns)) if scan.whole_rows else scan.kinds)]
        stop = self.count if offsets.stop is None else offsets.stop
        with _open(self.path) as reader:
            step = min(self.block_rows(range(len(_AXES))), _MAX_BYTES // reader.header.point_format.size)
            if offsets.start:
                reader.seek(offsets.start)
            for start in range(offsets.start, stop, step):
                points = reader.read_points(rows := min(step, stop - start))
                if len(points) < rows:
                    raise InputError(f"{self.name} is truncated: its header promises {self.count:,} points")
                yield self._block(points, names)

    def _block(self, points: Any, names: list[str]) -> Block:
        batch = pa.record_batch({name: np.ascontiguousarray(points[name]) for name in names})
        block = arrow.make_block(batch, self.columns, self.size * len(points) // self.count)
        return replace(block, stored=lambda: points)


@contextlib.contextmanager
def _open(path: str) -> Iterator[Any]:
    """Opens a laspy reader with the serial LAZ decoder. The parallel one sizes its buffers by an unchecked table."""
    laspy = require("laspy", "lidar", "LAS")
    logging.getLogger("laspy").setLevel(logging.CRITICAL)  # it logs a cut file, which is an error here
    with compression.open_decompressed(path) as (file, _):
        _check_counts(file)
        options = {"closefd": False, "read_evlrs": False, "laz_backend": laspy.LazBackend.Lazrs}
        with compression.catch_panics("LAS"), laspy.open(file, **options) as las:
            if las.header.are_points_compressed:
                require("lazrs", "lidar", "LAZ")
            yield las


def _check_counts(file: BinaryIO) -> None:
    """Refuses a damaged header, for whose billions of promised records laspy would make an object each."""
    start = file.read(_COUNTS.size)
    file.seek(0)
    if len(start) == _COUNTS.size:
        offset, records = _COUNTS.unpack(start)
        if not records * _RECORD_HEADER_BYTES <= offset <= _MAX_BYTES:
            raise InputError(f"its header is damaged: it promises {records:,} records in {offset:,} bytes")


def _in_degrees(header: Any) -> bool:
    """Returns whether the header's WKT, or else its GeoTIFF keys, say that x and y are degrees."""
    for record in header.vlrs:
        if text := getattr(record, "string", "").strip("\0 '"):
            return Crs(text).in_degrees()
    keys = [key for record in header.vlrs for key in getattr(record, "geo_keys", ())]
    return any((key.id, key.value_offset) == (_MODEL_TYPE_KEY, _GEOGRAPHIC_MODEL) for key in keys)


def inspect(path: str, name: str, size: int, hints: ColumnHints) -> Las:
    """Reads the header. The default coordinates are x, y and z; or in degrees, y and x without the height in metres."""
    with _open(path) as reader:
        header = reader.header
        scalars = [dimension.name for dimension in header.point_format.dimensions if dimension.num_elements == 1]
        others = [field for field in scalars if field.lower() not in _AXES]
        in_degrees = not hints.coordinates and _in_degrees(header)
    with compression.open_decompressed(path) as (stream, stored):
        seekable = stream is stored
    count = header.point_count
    crs = {"x": WGS_84, "y": WGS_84} if in_degrees else {}
    fields = (*_AXES, *others) if count else ()
    columns = tuple(Column(field, ColumnKind.NUMBER, path=(field,), crs=crs.get(field)) for field in fields)
    axes = (1, 0) if in_degrees else (0, 1, 2)
    return Las(path=path, name=name, size=size, columns=columns, default_columns=axes, count=count, seekable=seekable)
