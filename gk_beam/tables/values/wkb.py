"""Points out of well-known binary, ISO's or PostGIS's.

This is not left to GEOS, which is many times slower for points and crashes the process on a deeply nested value.
"""

import struct
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

POINT, MULTIPOINT = 1, 4
PROBED = 16  # rows in which to look for the usual header
_LAST_SHAPE = 17  # ISO's triangle
_HAS_Z, _HAS_M, _HAS_SRID = 1 << 31, 1 << 30, 1 << 29  # PostGIS's flags; ISO adds 1000 for z and 2000 for m


class Header(NamedTuple):
    shape: int
    has_z: bool
    axes: int
    srid: int
    order: str
    length: int

    @property
    def point_bytes(self) -> int:
        return self.length + 8 * self.axes


def header(data: bytes) -> Header | None:
    if len(data) < 9 or data[0] > 1:
        return None
    order = "<" if data[0] else ">"
    code, following = struct.unpack_from(f"{order}II", data, 1)
    extra, shape = divmod(code & (_HAS_SRID - 1), 1000)
    if extra > 3 or not 1 <= shape <= _LAST_SHAPE:
        return None
    z, m, srid = bool(code & _HAS_Z or extra & 1), bool(code & _HAS_M or extra & 2), bool(code & _HAS_SRID)
    return Header(shape, z, 2 + z + m, following * srid, order, 5 + 4 * srid)


def alike(values: NDArray[np.uint8], head: Header) -> tuple[NDArray[np.bool_], NDArray[Any]]:
    """Of points that take one row of bytes each: which have the first one's header, and the coordinates of all."""
    fields = values.view(
        [("order", "u1"), ("code", "u4", (head.length // 4,)), ("at", f"{head.order}f8", (head.axes,))]
    )[:, 0]
    same = (fields["order"] == fields["order"][0]) & (fields["code"] == fields["code"][0]).all(axis=1)
    return same, fields["at"][:, : 2 + head.has_z]


def points(data: bytes, head: Header) -> NDArray[Any] | None:
    """The coordinates of a point or a multipoint, or None if it is damaged."""
    count = 1
    if head.shape == MULTIPOINT:
        count = int.from_bytes(data[head.length : head.length + 4], "little" if data[0] else "big")
        data = data[head.length + 4 :]
        if not count and not data:
            return np.empty((0, 2))
        if (inner := header(data)) is None or inner.shape != POINT:
            return None
        head = inner
    if len(data) != count * head.point_bytes:
        return None
    same, coords = alike(np.frombuffer(data, np.uint8).reshape(count, -1), head)
    return coords if same.all() else None
