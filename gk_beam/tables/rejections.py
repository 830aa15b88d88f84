"""Explains rejected rows: the reason, the offending value, and the flag that would help.

Where a row has several rejections, the one yielded last is the one reported.
"""

import re
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gk_beam.sketches import points
from gk_beam.tables import names
from gk_beam.tables.coordinates import Coordinates
from gk_beam.tables.selection import Binding
from gk_beam.tables.table import Block, Column, ColumnKind
from gk_beam.tables.text_models import is_blank
from gk_beam.tables.values import degrees, geometry, layouts, numbers, vectors

DEFAULT_ADVICE = "--columns or --geo chooses other columns"  # the advice where there is none more specific
_NO_TIME = "the time is missing or unreadable (see --time-format)"
_ADVICE = {
    points.OFF_GLOBE: "--geo takes degrees, latitude first; other coordinates go in --columns",
    points.TOO_LARGE: "raise --sigma, or give the columns a --scale",
    points.ZERO_VECTOR: "leave out --normalize to count it",
    points.BAD_WEIGHT: "--weight chooses the column",
    points.EXTREME_WEIGHT: "--weight chooses the column",
}
_WORD = re.compile(r"[^\W\d_]{2}")
_SCALED_DEGREES = 1e6  # a latitude beyond this is more likely scaled than projected


class Rejection(NamedTuple):
    """Some rows of a block that are rejected for the same reason."""

    reason: str
    rows: NDArray[np.intp]  # within the block
    columns: tuple[int, ...]  # the columns that hold the offending values; none means the whole row
    advice: str = DEFAULT_ADVICE
    has_group: bool = True  # whether the rows' keys and times are known, so that they can be counted in a group


class RejectionDetail(NamedTuple):
    """The offending value of one rejected row, formatted for a message, and the advice for it."""

    value: str
    advice: str


def point_rejections(
    codes: NDArray[np.uint8] | None, coords: Coordinates, block: Block, binding: Binding[Any]
) -> Iterator[Rejection]:
    """Yields the rejections for coordinates and weights. `codes` has `points.find_invalid_rows` of each point."""
    for code in () if codes is None else np.unique(codes[codes > 0]).tolist():
        bad_points = np.flatnonzero(codes == code)
        rows = bad_points if coords.parent_rows is None else coords.parent_rows[bad_points]
        if code in (points.BAD_WEIGHT, points.EXTREME_WEIGHT):
            assert binding.weight is not None
            yield Rejection(points.REASONS[code], rows, (binding.weight,), _ADVICE[code])
        elif coords.texts is not None and code == points.NOT_FINITE:
            name, advice, blank = binding.names[0], "--text chooses the column", is_blank(coords.texts)[rows]
            yield Rejection(f"{name} is empty", rows[blank], binding.coordinates, advice)
            yield Rejection(f"the model gives {name} no usable vector", rows[~blank], binding.coordinates, advice)
        elif code != points.NOT_FINITE or block.matrix is not None:
            yield Rejection(points.REASONS[code], rows, binding.coordinates, _ADVICE.get(code, DEFAULT_ADVICE))
        else:
            columns = binding.source.columns
            widths = [2 // len(binding.coordinates) if binding.geo else columns[i].width for i in binding.coordinates]
            culprits = np.repeat(binding.coordinates, widths)[np.isfinite(coords.values[bad_points]).argmin(axis=1)]
            for position in np.unique(culprits).tolist():
                yield Rejection(_unreadable_reason(columns[position], binding), rows[culprits == position], (position,))
    for position, errors in coords.error_codes.items():
        column = binding.source.columns[position]
        name = column.name if column.axis is None else ".".join(column.path[:-1])
        for code in np.unique(errors[errors > 0]).tolist():
            offending = (position,) if column.axis is None else ()
            yield Rejection(f"{name} {geometry.REASONS[code]}", np.flatnonzero(errors == code), offending)


def time_rejection(rows: NDArray[np.intp], position: int) -> Rejection:
    """Returns the rejection of rows whose time, in the column at `position`, cannot be read."""
    advice = "--time-format takes a unit such as ms, or a pattern"
    return Rejection(_NO_TIME, rows, (position,), advice, has_group=False)


def parse_rejections(block: Block, *, keyed: bool) -> Iterator[Rejection]:
    """Yields the rejections of rows that the file's parser could not read. Their keys cannot be trusted."""
    for error in dict.fromkeys(block.parse_errors.values()):
        rows = np.array([row for row, row_error in block.parse_errors.items() if row_error == error])
        advice = "check --separator and --header" if "fields" in error else "--format chooses how a file is read"
        yield Rejection(f"the row {error}", rows, (), advice, has_group=not keyed)


def _unreadable_reason(column: Column, binding: Binding[Any]) -> str:
    """Returns the reason to report when a column gives a coordinate that is not finite."""
    if column.kind is ColumnKind.GEOMETRY:
        return f"{column.name} lacks a coordinate"
    if binding.geo and len(binding.coordinates) == 1:
        return f"{column.name} is not a latitude and a longitude"
    if column.kind is ColumnKind.VECTOR:
        return f"{column.name} is not a vector of {column.width} finite numbers"
    return f"{column.name} is missing or not a finite number"


def explain(rejection: Rejection, rows: NDArray[np.intp], block: Block, binding: Binding[Any]) -> list[RejectionDetail]:
    """Returns the offending value and the advice for each of `rows`. At most three columns are shown."""
    if not rejection.columns or (len(rejection.columns) > 2 and block.matrix is not None):
        return [RejectionDetail(names.format_value(row), rejection.advice) for row in block.rows(rows)]
    columns = [numbers.to_python(layouts.to_plain(layouts.take(block.column(i), rows))) for i in rejection.columns[:3]]
    details = []
    for values in zip(*columns, strict=True):
        text = ", ".join(names.format_value(geometry.unwrap_geojson(value)) for value in values)
        details.append(RejectionDetail(text, _best_advice(rejection, values[0], binding)))
    return details


def _best_advice(rejection: Rejection, value: Any, binding: Binding[Any]) -> str:
    """Returns the rejection's advice, or better advice if the value shows what the user meant."""
    name = binding.source.columns[rejection.columns[0]].name
    is_huge = isinstance(value, int | float) and abs(value) > _SCALED_DEGREES
    if is_huge and rejection.advice == _ADVICE[points.OFF_GLOBE]:
        return f"{rejection.advice}; degrees times 10,000,000 are read from names that end in E7"
    is_bad_geometry = "geometry" in rejection.reason or "polygon" in rejection.reason
    if rejection.advice != DEFAULT_ADVICE or not isinstance(value, str) or is_bad_geometry:
        return rejection.advice
    if degrees.is_angle(value):
        return "--geo takes latitude first" if binding.geo else "--geo reads degrees, minutes and seconds"
    if "," in value and numbers.decimal_marks(value.strip()):
        return "--decimal says what the comma means"
    if len(binding.coordinates) > 1 and (vectors.text_width(value) or geometry.sniff(value)):
        return f"give that column alone: --columns {name}, or --geo {name}"
    if (
        len(binding.coordinates) == 1
        and not binding.geo
        and _WORD.search(value)
        and value.lower() not in numbers.NULL_VALUES
    ):
        return f"--text {name} embeds a column of text"
    return rejection.advice
