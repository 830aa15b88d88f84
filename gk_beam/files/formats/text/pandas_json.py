"""Reads a JSON object that is a whole table, as pandas' `to_json` writes one: by column, by row, or as lists."""

import re
from collections.abc import Iterator
from typing import Any

from gk_beam.errors import InputError
from gk_beam.files.formats.source import ColumnHints
from gk_beam.tables import names
from gk_beam.tables.adapters import records
from gk_beam.tables.values import geometry

INDEX = "index"  # the column that takes the rows' labels
_LABEL = re.compile(r"-?\d+(\.\d+)?|\d{4}-\d\d-\d\d.*|\(.*\)")  # a number, a time or a tuple
_LONGER = 4  # a side with this many times the other's labels is the rows, if nothing else tells
_FEW_NAMES = 30  # more labels in words than this may well be rows
_FEW_AXES = 3
_SAMPLE_SIZE = 100  # labels or values to look at


def detect_orient(frame: dict[str, Any], name: str, hints: ColumnHints, stated: str | None) -> str | None:
    """Returns how an object holds a table: "columns", "index", "lists" or "series"; or None if it is a single row.

    For an object of objects, the evidence is taken in this order: the user's `stated` orient; the side on which the
    user's column names are; mixed types, which a row may have and a column may not; and which side looks like row
    labels, or is much longer. If none of these decides, it raises InputError.
    """
    values = list(frame.values())
    if not values or records.is_feature(frame) or geometry.is_geojson(frame):
        return None
    lengths = [len(value) for value in values if isinstance(value, list)]
    if frame.keys() == {"name", "index", "data"} and isinstance(frame["data"], list):  # pandas' "split" orient
        return "series"
    if len(lengths) > 1 and len(set(lengths)) == 1 and not any(isinstance(value, dict) for value in values):
        return "index" if stated == "index" or (not stated and _are_rows(frame)) else "lists"
    if not all(isinstance(value, dict) for value in values):
        return "index" if stated == "index" or (len(values) > 1 and _are_labels(list(frame))) else None
    if stated:
        return stated
    outer, inner = list(frame), list(values[0])
    hinted = {names.fold_name(hint) for hint in hints.names if not hint.isdecimal()}
    if any("." in hint and hint.partition(".")[0] in frame for hint in hints.names):
        return None
    by_name = [bool(hinted & set(map(names.fold_name, side))) for side in (outer, inner)]
    if by_name[0] != by_name[1]:
        return "columns" if by_name[0] else "index"
    if not all(value.keys() == values[0].keys() for value in values[:_SAMPLE_SIZE]):
        return "index" if len(values) > len(inner) else None
    mixed = [_is_mixed(list(values[0].values())), bool(inner) and _is_mixed([row.get(inner[0]) for row in values])]
    if mixed[0] != mixed[1]:
        return "index" if mixed[0] else "columns"
    are_labels = [_are_labels(side) for side in (outer, inner)]
    if are_labels[0] != are_labels[1]:
        labels, words = (outer, inner) if are_labels[0] else (inner, outer)
        if len(words) <= max(len(labels), _FEW_NAMES):
            return "index" if are_labels[0] else "columns"
    elif len(inner) >= _LONGER * len(outer):
        return "columns"
    elif len(outer) >= _LONGER * len(inner) and (not are_labels[0] or len(inner) <= _FEW_AXES):
        return "index"
    raise InputError(
        f"{name} has {len(outer):,} objects ({outer[0]!r}, ...) of {len(inner):,} fields; either could be the rows, "
        "so give --orient columns or --orient index"
    )


def iter_rows(frame: dict[str, Any], orientation: str) -> Iterator[dict[str, Any]]:
    """Yields the rows of an object whose orient is known."""
    if orientation == "series":
        return ({str(frame["name"] or records.VALUE_COLUMN): value} for value in frame["data"])
    if orientation == "index":
        return (_add_index(row, label) for label, row in frame.items())
    if orientation == "lists":
        columns = {name: values for name, values in frame.items() if isinstance(values, list)}
        return (dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True))
    labels = dict.fromkeys(label for column in frame.values() for label in column)
    return (_add_index({name: column.get(label) for name, column in frame.items()}, label) for label in labels)


def index_fields(header: dict[str, Any], orientation: str | None) -> list[str]:
    """Returns the fields that label the rows. `header` is the rest of the object that holds an array of rows."""
    match header:
        case {"schema": {"primaryKey": list(fields)}}:
            return fields
    return [INDEX] if orientation else []


def _add_index(value: Any, label: str) -> dict[str, Any]:
    """Adds a row's label as its INDEX field, unless it has one or is a GeoJSON feature."""
    row = value if isinstance(value, dict) else {records.VALUE_COLUMN: value}
    return row if INDEX in row or records.is_feature(row) else {**row, INDEX: label}


def _are_rows(frame: dict[str, Any]) -> bool:
    """Returns whether an object's lists are vectors under their ids, and not columns under their names."""
    return len(frame) > _FEW_NAMES or (len(frame) > _FEW_AXES and _are_labels(list(frame)))


def _are_labels(keys: list[str]) -> bool:
    """Returns whether keys look like a row index, and not like column names."""
    return all(map(_LABEL.fullmatch, keys[:_SAMPLE_SIZE]))


def _is_mixed(values: list[Any]) -> bool:
    """Returns whether values have several types. Integers and floats count as one."""
    types = {float if type(value) is int else type(value) for value in values[:_SAMPLE_SIZE] if value is not None}
    return len(types) > 1
