"""Infers from a sample of a column's values whether it holds geometry or vectors."""

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from gk_beam.tables import names
from gk_beam.tables.table import Column, ColumnKind, most_common
from gk_beam.tables.values import degrees, geometry, numbers, unreadable_vectors, vectors
from gk_beam.tables.values.unreadable_vectors import MIN_WIDTH

SAMPLE_VALUES = 50  # of a column; enough to outweigh a few bad ones, and quick for wide vectors
# A column of such a name is the geometry even if it cannot be read, so that no other column stands in for it.
_GEOMETRY_NAMES = ("geometry", "geom", "thegeom", "wkt", "wkb", "wkbgeometry")
_FIRST_WORD = re.compile(r"[^\W\d][\w-]{0,30}(?:[,.:]? |$)")
_MIN_RAGGED_VALUES = 10  # in a smaller sample, a few bad rows could leave the true length without a majority
_MIN_WRAPPED_SHARE = 0.75  # of lists with one length; among tags, of which there are only a few, half may have it
_FRACTIONS = re.compile(r"\d\.\d[^.]*\.\d")  # two, since an amount or a time may end with one, as 12,34,567.50 does
NO_VECTORS = "no vector in its first rows, so their length is unknown; leave out the rows that have none"


def looks_like_data(text: str) -> bool:
    """Returns whether text could be a point or one of its coordinates, and so is not a column's name."""
    if numbers.decimal_marks(text) or vectors.text_width(text) or geometry.sniff(text) or degrees.is_angle(text):
        return True
    return len(text) >= unreadable_vectors.MIN_ENCODED and bool(unreadable_vectors.describe_encoded(text))


def infer_point_column(
    name: str, values: Sequence[Any], path: tuple[str, ...] = (), decimal: str | None = None
) -> Column | None:
    """Describes a column if most of these values are geometry or vectors, readable or not, and otherwise returns None.

    The text (12,40) is a pair, unless the column holds numbers or the user gave a comma as `decimal`: then it is minus
    12.40, as accountants write it.
    """
    values = first_values(values)
    geometries = [info for value in values if (info := geometry.sniff(value))]
    if 2 * len(geometries) > len(values):
        has_z, crs = most_common(geometries)
        return Column(name, ColumnKind.GEOMETRY, 3 if has_z else 2, path=path, crs=crs)
    texts = [value.strip() for value in values if isinstance(value, str)]
    number_marks = {text: marks for text in texts if (marks := numbers.decimal_marks(text))}
    has_numbers = any(not text.startswith("(") for text in number_marks)
    negatives = {text for text, marks in number_marks.items() if has_numbers or (decimal and decimal in marks)}
    are_numbers = 2 * sum(text in negatives for text in texts) > len(values)
    if not are_numbers and (column := _infer_vector_column(name, values, negatives)):
        return replace(column, path=path)
    if values and names.fold_name(name) in _GEOMETRY_NAMES and not has_numbers and isinstance(values[0], str | bytes):
        return Column(name, ColumnKind.GEOMETRY, 2, path=path)
    return None


def refused_column(name: str, holds: str) -> Column:
    """Returns a column that looks like vectors but cannot be read. `holds` says what it has, and the way out."""
    problem = f"holds {holds}; or choose other --columns"
    return Column(name, ColumnKind.OTHER, decimal=None, problem=problem, unreadable_vectors=True)


def vector_column(name: str, widths: Sequence[int], *, plain: bool, has_fractions: bool) -> Column:
    """Describes a column of lists, from the lengths of some that are not empty.

    Lists may also be tags or ids. The signs of vectors are fractions, many items, and one length. To be the default
    coordinates, `plain` lists of numbers need one sign, and those that are wrapped or made of text need two.
    """
    width, problem = most_common(widths), None
    share = widths.count(width) / len(widths)
    if share < 0.5 and len(widths) >= _MIN_RAGGED_VALUES:
        lengths = f"{min(widths)} to {max(widths)}"
        problem = f"holds ragged lists of {lengths} numbers; pad or pool them to one length, or choose other --columns"
    signs = [has_fractions, sum(widths) >= MIN_WIDTH * len(widths), share >= (0.5 if plain else _MIN_WRAPPED_SHARE)]
    is_default = sum(signs) >= (1 if plain else 2) or unreadable_vectors.is_vector_name(name)
    return Column(name, ColumnKind.VECTOR, width, problem=problem, auto_select=is_default)


def first_values(values: Sequence[Any]) -> list[Any]:
    """Returns the values to judge a column by: its first, or if those are all missing the first that are not."""
    if not all(map(_is_missing, values[:SAMPLE_VALUES])):
        return list(values[:SAMPLE_VALUES])
    return [value for value in values if not _is_missing(value)][:SAMPLE_VALUES] or list(values[:SAMPLE_VALUES])


def _is_missing(value: Any) -> bool:
    """Returns whether a value is one of the ways to write that a row has no vector."""
    if isinstance(value, str):
        return len(value) < MIN_WIDTH and value.strip("[]{} ").lower() in numbers.NULL_VALUES
    return value is None or value != value or (isinstance(value, list | dict | bytes) and not value)


def _is_prose(value: Any) -> bool:
    """Returns whether a value is text that starts with a word, and is not one long token such as base64."""
    return isinstance(value, str) and _FIRST_WORD.match(value) is not None


def _infer_vector_column(name: str, values: Sequence[Any], negatives: set[str]) -> Column | None:
    """Describes a column if most of the values that it has are vectors."""
    if not unreadable_vectors.is_vector_name(name) and all(map(_is_prose, values)):  # spares most text the work below
        return None
    present = [value for value in values if not _is_missing(value)]
    if not present:
        return refused_column(name, NO_VECTORS) if unreadable_vectors.is_vector_name(name) else None
    widths = [width for value in present if (width := _vector_width(value, negatives))]
    if not (plain := 2 * len(widths) > len(values)):
        cells = [v for v in present if isinstance(v, list) or (isinstance(v, str) and v.strip() not in negatives)]
        widths = [width for value in cells if (width := vectors.wrapped_width(value)) > 1]
    if 2 * len(widths) <= len(present):
        holds = unreadable_vectors.describe(name, present)
        return refused_column(name, holds) if holds else None
    has_fractions = any(_FRACTIONS.search(str(value)) for value in present)
    column = vector_column(name, widths, plain=plain, has_fractions=has_fractions)
    if shortened := next((text for text in present if isinstance(text, str) and vectors.ELLIPSIS in text), None):
        example = names.format_value(shortened)
        problem = f"has vectors that were shortened in printing, as in {example}; save them as Parquet"
        return replace(column, problem=problem)
    return column if plain or column.auto_select or not isinstance(present[0], str) else None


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
