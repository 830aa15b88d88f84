"""Infers from a sample of a column's values whether it holds geometry or vectors."""

from collections.abc import Sequence
from typing import Any

from gk_beam.tables import names
from gk_beam.tables.table import Column, ColumnKind, most_common
from gk_beam.tables.values import degrees, geometry, numbers, vectors

SAMPLE_VALUES = 50  # of a column; enough to outweigh a few bad ones, and quick for wide vectors
# A column of such a name is the geometry even if it cannot be read, so that no other column stands in for it.
_GEOMETRY_NAMES = ("geometry", "geom", "thegeom", "wkt", "wkb", "wkbgeometry")


def looks_like_data(text: str) -> bool:
    """Returns whether text could be a point or one of its coordinates, and so is not a column's name."""
    return bool(
        numbers.decimal_marks(text) or vectors.text_width(text) or geometry.sniff(text) or degrees.is_angle(text)
    )


def infer_point_column(
    name: str, values: Sequence[Any], path: tuple[str, ...] = (), decimal: str | None = None
) -> Column | None:
    """Describes a column if most of these values are geometry or vectors, and otherwise returns None.

    The text (12,40) is a pair, unless the column holds numbers or the user gave a comma as `decimal`: then it is minus
    12.40, as accountants write it.
    """
    values = values[:SAMPLE_VALUES]
    geometries = [info for value in values if (info := geometry.sniff(value))]
    if 2 * len(geometries) > len(values):
        has_z, crs = most_common(geometries)
        return Column(name, ColumnKind.GEOMETRY, 3 if has_z else 2, path=path, crs=crs)
    texts = [value.strip() for value in values if isinstance(value, str)]
    number_marks = {text: marks for text in texts if (marks := numbers.decimal_marks(text))}
    has_numbers = any(not text.startswith("(") for text in number_marks)
    negatives = {text for text, marks in number_marks.items() if has_numbers or (decimal and decimal in marks)}
    widths = [width for value in values if (width := _vector_width(value, negatives))]
    if 2 * len(widths) > len(values):
        problem = None
        if shortened := next((text for text in texts if vectors.ELLIPSIS in text), None):
            example = names.format_value(shortened)
            problem = f"has vectors that were shortened in printing, as in {example}; save them as Parquet"
        return Column(name, ColumnKind.VECTOR, most_common(widths), problem=problem, path=path)
    if values and names.fold_name(name) in _GEOMETRY_NAMES and not has_numbers and isinstance(values[0], str | bytes):
        return Column(name, ColumnKind.GEOMETRY, 2, path=path)
    return None


def _vector_width(value: Any, negatives: set[str]) -> int:
    """Returns the length of a vector held as text, a list or Spark's dict; 0 if the value is not a vector."""
    match value:
        case str():
            return 0 if value.strip() in negatives else vectors.text_width(value)
        case {"size": int(size), "indices": list(), "values": list()}:
            return size
        case {"type": 1, "values": list(items)} | list(items):
            return len(items) if any(type(item) in (int, float) for item in items) else 0
    return 0
