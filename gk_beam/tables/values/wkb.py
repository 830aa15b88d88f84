"""Extracts points from well-known binary (WKB), in ISO's form or PostGIS's.

This is not left to GEOS, which is many times slower for points and crashes the process on a deeply nested value.
"""

import struct
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

POINT, MULTIPOINT = 1, 4
SAMPLE_ROWS = 16  # rows in which to look for the usual header
_LAST_SHAPE = 17  # ISO's triangle
_HAS_Z, _HAS_M, _HAS_SRID = 1 << 31, 1 << 30, 1 << 29  # PostGIS's flags; ISO adds 1000 for z and 2000 for m


class WkbHeader(NamedTuple):
    """The start of a WKB value."""

    shape: int
    has_z: bool
    axes: int
    srid: int  # 0 if there is none
    order: str  # the byte order, as `struct` writes it
    length: int  # in bytes

    @property
    def point_bytes(self) -> int:
        """The size of a whole point that has this header."""
        return self.length + 8 * self.axes


def parse_header(data: bytes) -> WkbHeader | None:
    """Parses the header of a value, or returns None if it is not WKB."""
    if len(data) < 9 or data[0] > 1:
        return None
    order = "<" if data[0] else ">"
    code, srid = struct.unpack_from(f"{order}II", data, 1)
    iso_flags, shape = divmod(code & (_HAS_SRID - 1), 1000)
    if iso_flags > 3 or not 1 <= shape <= _LAST_SHAPE:
        return None
    has_z = bool(code & _HAS_Z or iso_flags & 1)
    has_m = bool(code & _HAS_M or iso_flags & 2)
    has_srid = bool(code & _HAS_SRID)
    return WkbHeader(shape, has_z, 2 + has_z + has_m, srid if has_srid else 0, order, 9 if has_srid else 5)


def read_packed_points(values: NDArray[np.uint8], head: WkbHeader) -> tuple[NDArray[np.bool_], NDArray[Any]]:
    """Reads points of one size, a row of bytes each.

    Returns a mask of those whose header is the same as the first one's, and the coordinates of all.
    """
    layout = [("order", "u1"), ("code", "u4", (head.length // 4,)), ("xyz", f"{head.order}f8", (head.axes,))]
    fields = values.view(layout)[:, 0]
    same = (fields["order"] == fields["order"][0]) & (fields["code"] == fields["code"][0]).all(axis=1)
    return same, fields["xyz"][:, : 2 + head.has_z]


def parse_points(data: bytes, head: WkbHeader) -> NDArray[Any] | None:
    """Returns the coordinates of a Point or a MultiPoint, or None if it is damaged."""
    count = 1
    if head.shape == MULTIPOINT:
        count = int.from_bytes(data[head.length : head.length + 4], "little" if data[0] else "big")
        data = data[head.length + 4 :]
        if not count and not data:
            return np.empty((0, 2))
        if (inner := parse_header(data)) is None or inner.shape != POINT:
            return None
        head = inner
    if len(data) != count * head.point_bytes:
        return None
    same, coords = read_packed_points(np.frombuffer(data, np.uint8).reshape(count, -1), head)
    return coords if same.all() else None
