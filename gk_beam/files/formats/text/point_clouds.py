"""Tells the coordinates of a point cloud saved as text from the intensity, colour and normals beside them."""

import re
from dataclasses import replace

from gk_beam.files.formats.text.dialect import Dialect
from gk_beam.tables.names import fold_name
from gk_beam.tables.table import Column, ColumnKind

_XYZ = ("x", "y", "z")
_ATTRIBUTE = re.compile(
    r"[irgb]|[rgb]f|red|green|blue|rgba?|n[xyz]|normal[xyz]|(scalar)?(intensity|reflectance|classification)"
)
_COUNT_LINE = re.compile(rb"\s*\d+[ \t]*[\r\n]+")  # Leica's .pts starts with the number of points
_WIDTHS = (4, 6, 7)  # with intensity, with colour, and with both
_MAX_COLOUR = 255


def find_axes(dialect: Dialect, head: bytes, *, certain: bool) -> tuple[tuple[Column, ...], tuple[int, ...] | None]:
    """Returns the columns, and the positions of x, y and z if this is a point cloud, or else None.

    `certain` says that the file's name or --format already marks it as one.
    """
    columns = dialect.columns
    if dialect.named:
        folded = [fold_name(column.name) for column in columns]
        if set(_XYZ) <= set(folded) and (certain or any(map(_ATTRIBUTE.fullmatch, folded))):
            return columns, tuple(map(folded.index, _XYZ))
    elif len(columns) in _WIDTHS and all(column.kind is ColumnKind.NUMBER for column in columns):
        certain = certain or bool(_COUNT_LINE.fullmatch(head, 0, dialect.start)) or _ends_in_colour(dialect.sample)
    if not certain:
        return columns, None
    default = tuple(i for i, column in enumerate(columns) if column.kind is ColumnKind.NUMBER)[: len(_XYZ)]
    renamed = {} if dialect.named else dict(zip(default, _XYZ, strict=False))
    return tuple(replace(column, name=renamed.get(i, column.name)) for i, column in enumerate(columns)), default


def _ends_in_colour(rows: tuple[tuple[str, ...], ...]) -> bool:
    """Returns whether three numbers with fractions come first, and three whole ones from 0 to 255 follow."""
    fractions = all(any(not row[axis].lstrip("-").isdecimal() for row in rows) for axis in range(len(_XYZ)))
    is_colour = [all(map(_is_colour_value, column)) for column in zip(*rows, strict=True)]
    return fractions and any(all(is_colour[start : start + 3]) for start in range(len(_XYZ), len(is_colour) - 2))


def _is_colour_value(text: str) -> bool:
    return text.isdecimal() and len(text) <= 3 and int(text) <= _MAX_COLOUR
