"""Lidar in LAS or LAZ, by laspy."""

import contextlib
import logging
import struct
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, BinaryIO

import numpy as np
import pyarrow as pa

from gk_beam.errors import InputError, require
from gk_beam.files.formats import unpacking
from gk_beam.files.formats.source import Request, Source, Span, Wanted
from gk_beam.tables.adapters import arrow
from gk_beam.tables.table import Block, Column, Kind
from gk_beam.tables.values.crs import WGS_84, Crs

MAGIC, SUFFIXES = b"LASF", (".las", ".laz")
_AXES = ("x", "y", "z")  # laspy's names for the stored whole numbers, once scaled and offset
_MODEL_TYPE_KEY, _GEOGRAPHIC_MODEL = 1024, 2  # of GeoTIFF, whose keys older files carry
_COUNTS = struct.Struct("<96xII")  # where the points start, and how many records stand before them
_RECORD_HEADER_BYTES = 54
_MOST_BYTES = 32 << 20  # of the header, or of a block's points: laspy takes the memory before it reads


@dataclass(frozen=True, kw_only=True)
class Las(Source):
    count: int
    splittable: bool

    def spans(self, target_bytes: int) -> list[Span]:
        return self.even_spans(self.count, target_bytes) if self.splittable else [Span()]

    def stored_type(self, position: int) -> pa.DataType:
        with _open(self.path) as reader:
            return pa.array(np.asarray(reader.read_points(1)[self.columns[position].name])).type

    def read(self, span: Span, request: Request) -> Iterator[Block]:
        names = [self.columns[i].name for i in (range(len(self.columns)) if request.whole_rows else request.kinds)]
        stop = self.count if span.stop is None else span.stop
        with _open(self.path) as reader:
            step = min(self.block_rows(range(len(_AXES))), _MOST_BYTES // reader.header.point_format.size)
            if span.start:
                reader.seek(span.start)
            for start in range(span.start, stop, step):
                points = reader.read_points(rows := min(step, stop - start))
                if len(points) < rows:
                    raise InputError(f"{self.name} is truncated: its header promises {self.count:,} points")
                batch = pa.record_batch({name: np.ascontiguousarray(points[name]) for name in names})
                yield arrow.block(batch, self.columns, self.size * rows // self.count)


@contextlib.contextmanager
def _open(path: str) -> Iterator[Any]:
    laspy = require("laspy", "lidar", "LAS")
    logging.getLogger("laspy").setLevel(logging.CRITICAL)  # it logs a cut file, which is an error here
    with unpacking.open_plain(path) as (file, _):
        _check_counts(file)
        try:
            # One thread of its decoder: the parallel one sizes its buffers by a table that it does not check.
            with laspy.open(file, closefd=False, read_evlrs=False, laz_backend=laspy.LazBackend.Lazrs) as reader:
                if reader.header.are_points_compressed:
                    require("lazrs", "lidar", "LAZ")
                yield reader
        except (InputError, KeyboardInterrupt, SystemExit, GeneratorExit):
            raise
        except BaseException as error:  # a panic in the decoder is not an Exception
            raise InputError(f"it is damaged, or not LAS: {error}") from error


def _check_counts(file: BinaryIO) -> None:
    """laspy would make an object for each of the billions of records that a damaged header may promise."""
    start = file.read(_COUNTS.size)
    file.seek(0)
    if len(start) == _COUNTS.size:
        offset, records = _COUNTS.unpack(start)
        if not records * _RECORD_HEADER_BYTES <= offset <= _MOST_BYTES:
            raise InputError(f"its header is damaged: it promises {records:,} records in {offset:,} bytes")


def _in_degrees(header: Any) -> bool:
    for record in header.vlrs:
        if text := getattr(record, "string", "").strip("\0 '"):
            return Crs(text).in_degrees()
    keys = [key for record in header.vlrs for key in getattr(record, "geo_keys", ())]
    return any((key.id, key.value_offset) == (_MODEL_TYPE_KEY, _GEOGRAPHIC_MODEL) for key in keys)


def inspect(path: str, name: str, size: int, wanted: Wanted) -> Las:
    with _open(path) as reader:
        header = reader.header
        others = [
            each.name
            for each in header.point_format.dimensions
            if each.name.lower() not in _AXES and each.num_elements == 1
        ]
        in_degrees = not wanted.coordinates and _in_degrees(header)
    with unpacking.open_plain(path) as (plain, stored):
        splittable = plain is stored
    columns = [Column(each, Kind.NUMBER, path=(each,)) for each in (*_AXES, *others)]
    if in_degrees:  # beside them, a height in metres is no coordinate
        columns[:2] = (replace(column, crs=WGS_84) for column in columns[:2])
    return Las(
        path=path,
        name=name,
        size=size,
        columns=tuple(columns) if header.point_count else (),
        default_columns=(1, 0) if in_degrees else (0, 1, 2),
        count=header.point_count,
        splittable=splittable,
    )
