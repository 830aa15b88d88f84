"""Why rows cannot be used: the reason, the offending value, and the flag that would help."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gk_beam.sketches import points
from gk_beam.tables import names
from gk_beam.tables.coordinates import Coordinates
from gk_beam.tables.selection import Binding
from gk_beam.tables.table import Block, Column, Kind
from gk_beam.tables.values import degrees, geometry, numbers, vectors

OTHER_COLUMNS = "--columns or --geo chooses other columns"  # where nothing more telling can be said
_NO_TIME = "the time is missing or unreadable (see --time-format)"
_ADVICE = {
    points.OFF_GLOBE: "--geo takes degrees, latitude first; other coordinates go in --columns",
    points.TOO_LARGE: "raise --sigma, or give the columns a --scale",
    points.ZERO_VECTOR: "leave out --normalize to count it",
    points.BAD_WEIGHT: "--weight chooses the column",
    points.EXTREME_WEIGHT: "--weight chooses the column",
}
_SCALED_DEGREES = 1e6  # a whole latitude beyond this is more likely scaled than projected


class Fault(NamedTuple):
    reason: str
    rows: NDArray[np.intp]  # of the block
    columns: tuple[int, ...]  # that hold the offending values; none means the whole row
    advice: str
    placed: bool = True  # whether the rows' keys and times are known, so that they can be counted in a group


class Detail(NamedTuple):
    found: str
    advice: str


def of_points(codes: NDArray[np.uint8], coords: Coordinates, block: Block, binding: Binding[Any]) -> Iterator[Fault]:
    """`codes` are from `points.screen`. Here and below, a later fault overrides an earlier one in the same row."""
    for code in np.unique(codes[codes > 0]).tolist():
        bad = np.flatnonzero(codes == code)
        rows = bad if coords.owners is None else coords.owners[bad]
        if code in (points.BAD_WEIGHT, points.EXTREME_WEIGHT):
            assert binding.weight is not None
            yield Fault(points.REASONS[code], rows, (binding.weight,), _ADVICE[code])
        elif code != points.NOT_FINITE or block.matrix is not None:
            yield Fault(points.REASONS[code], rows, binding.coordinates, _ADVICE.get(code, OTHER_COLUMNS))
        else:
            columns = binding.source.columns
            widths = [2 // len(binding.coordinates) if binding.geo else columns[i].width for i in binding.coordinates]
            culprits = np.repeat(binding.coordinates, widths)[np.isfinite(coords.values[bad]).argmin(axis=1)]
            for i in np.unique(culprits).tolist():
                yield Fault(_unreadable(columns[i], binding), rows[culprits == i], (i,), OTHER_COLUMNS)
    for position, faults in coords.faults.items():
        column = binding.source.columns[position]
        name = column.name if column.axis is None else ".".join(column.path[:-1])
        for code in np.unique(faults[faults > 0]).tolist():
            shown = (position,) if column.axis is None else ()
            yield Fault(f"{name} {geometry.REASONS[code]}", np.flatnonzero(faults == code), shown, OTHER_COLUMNS)


def of_times(rows: NDArray[np.intp], position: int) -> Fault:
    return Fault(_NO_TIME, rows, (position,), "--time-format takes a unit such as ms, or a pattern", placed=False)


def of_parsing(block: Block, *, keyed: bool) -> Iterator[Fault]:
    for fault in dict.fromkeys(block.faults.values()):
        rows = np.array([row for row, each in block.faults.items() if each == fault])
        advice = "check --separator and --header" if "fields" in fault else "--format chooses how a file is read"
        yield Fault(f"the row {fault}", rows, (), advice, placed=not keyed)


def _unreadable(column: Column, binding: Binding[Any]) -> str:
    if column.kind is Kind.GEOMETRY:
        return f"{column.name} lacks a coordinate"
    if binding.geo and len(binding.coordinates) == 1:
        return f"{column.name} is not a latitude and a longitude"
    if column.kind is Kind.VECTOR:
        return f"{column.name} is not a vector of {column.width} finite numbers"
    return f"{column.name} is missing or not a finite number"


def details(fault: Fault, rows: NDArray[np.intp], block: Block, binding: Binding[Any]) -> list[Detail]:
    if not fault.columns or (len(fault.columns) > 2 and block.matrix is not None):
        return [Detail(names.format_value(row), fault.advice) for row in block.rows(rows)]
    cells = zip(*(numbers.to_python(numbers.plain(block.column(i)).take(rows)) for i in fault.columns[:3]), strict=True)
    return [
        Detail(", ".join(names.format_value(geometry.plain(cell)) for cell in row), _advice(fault, row[0], binding))
        for row in cells
    ]


def _advice(fault: Fault, value: Any, binding: Binding[Any]) -> str:
    name = binding.source.columns[fault.columns[0]].name
    if fault.advice == _ADVICE[points.OFF_GLOBE] and isinstance(value, int | float) and abs(value) > _SCALED_DEGREES:
        return f"{fault.advice}; degrees times 10,000,000 are read from names that end in E7"
    if (
        fault.advice != OTHER_COLUMNS
        or not isinstance(value, str)
        or "geometry" in fault.reason
        or "polygon" in fault.reason
    ):
        return fault.advice
    if degrees.looks_like(value):
        return "--geo takes latitude first" if binding.geo else "--geo reads degrees, minutes and seconds"
    if "," in value and numbers.marks(value.strip()):
        return "--decimal says what the comma means"
    if len(binding.coordinates) > 1 and (vectors.text_width(value) or geometry.probe(value)):
        return f"give that column alone: --columns {name}, or --geo {name}"
    return fault.advice
