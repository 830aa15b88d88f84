"""Telling from a few of a column's values whether it holds geometry or vectors."""

from collections.abc import Sequence
from typing import Any

from gk_beam.tables import names
from gk_beam.tables.table import Column, Kind, commonest
from gk_beam.tables.values import degrees, geometry, numbers, vectors

JUDGED_VALUES = 50  # of a column; enough to outvote a few bad ones, and quick for wide vectors
# Under these names, what cannot be read is still the geometry, and no other column may stand in for it.
_GEOMETRY_NAMES = ("geometry", "geom", "thegeom", "wkt", "wkb", "wkbgeometry")


def is_datum(text: str) -> bool:
    """Whether the text could be a point or one of its coordinates, and so is no column's name."""
    return bool(numbers.marks(text) or vectors.text_width(text) or geometry.probe(text) or degrees.looks_like(text))


def compound(name: str, values: Sequence[Any], path: tuple[str, ...] = (), decimal: str | None = None) -> Column | None:
    """The column, if most of these values are geometry or vectors. `decimal` is a mark that the user stated."""
    values = values[:JUDGED_VALUES]
    probes = [found for value in values if (found := geometry.probe(value))]
    if 2 * len(probes) > len(values):
        has_z, crs = commonest(probes)
        return Column(name, Kind.GEOMETRY, 2 + has_z, path=path, crs=crs)
    texts = [value.strip() for value in values if isinstance(value, str)]
    # (12,40) is a pair, unless the column is of numbers, where accounts mean minus 12.40 by it.
    of_numbers = any(numbers.marks(text) and not text.startswith("(") for text in texts)
    negatives = {text for text in texts if (marks := numbers.marks(text)) and (of_numbers or (decimal or "?") in marks)}
    widths = [width for value in values if (width := _width(value, negatives))]
    if 2 * len(widths) > len(values):
        problem = None
        if cut := next((text for text in texts if vectors.SHORTENED in text), None):
            problem = (
                f"has vectors that were shortened in printing, as in {names.format_value(cut)}; save them as Parquet"
            )
        return Column(name, Kind.VECTOR, commonest(widths), problem=problem, path=path)
    if values and names.fold(name) in _GEOMETRY_NAMES and not of_numbers and isinstance(values[0], str | bytes):
        return Column(name, Kind.GEOMETRY, 2, path=path)
    return None


def _width(value: Any, negatives: set[str]) -> int:
    match value:
        case str():
            return 0 if value.strip() in negatives else vectors.text_width(value)
        case {"size": int(size), "indices": list(), "values": list()}:
            return size
        case {"type": 1, "values": list(items)} | list(items):
            return len(items) if any(type(item) in (int, float) for item in items) else 0
    return 0
