"""What every format provides: a schema, and blocks of rows in columns."""

import enum
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from gk_beam.errors import InputError
from gk_beam.tables.values.crs import Crs

MAX_COLUMNS = 50_000  # three times the widest point; describing many more would take minutes
SAMPLE_ROWS = 1000  # enough to tell what a column holds

_T = TypeVar("_T")


class Kind(enum.Enum):
    """What a column holds, or what a reader wants from it."""

    NUMBER = enum.auto()
    VECTOR = enum.auto()
    GEOMETRY = enum.auto()
    OTHER = enum.auto()


@dataclass(frozen=True)
class Column:
    name: str
    kind: Kind
    width: int = 1  # the numbers in a vector, or the axes of geometry
    decimal: str | None = "."  # the decimal mark of numbers held as text; None where the table does not show it
    problem: str | None = None  # why it cannot be read as numbers without being told more
    path: tuple[str, ...] = ()  # through nested records, in a format that has them
    unasked: bool = True  # whether it may be taken for a coordinate without being named
    crs: Crs | None = None  # what the table says of these coordinates
    axis: int | None = None  # where the column stands for x (0) or y (1) alone of some geometry


@dataclass(frozen=True, kw_only=True)
class Schema:
    name: str  # for messages to the user
    columns: tuple[Column, ...]  # none if there are no rows
    named: bool = True  # False where the columns are known by position alone
    default_columns: tuple[int, ...] | None = None  # where the format itself says which the coordinates are
    blank_is_null: bool = False  # where the format has no other way to write a null

    @property
    def names(self) -> list[str]:
        return [column.name for column in self.columns]


@dataclass
class Block:
    """Consecutive rows of a table."""

    size: int
    column: Callable[[int], pa.Array]
    rows: Callable[[NDArray[np.intp]], list[Any]]  # the given rows in full, as Python values
    stored_bytes: int = 0  # about how much of a file this was, for the progress bar
    matrix: NDArray[Any] | None = None  # every column at once, where that spares a copy
    faults: dict[int, str] = field(default_factory=dict)  # rows that could not be parsed, and why
    notes: list[str] = field(default_factory=list)
    table: Callable[[], pa.Table] = lambda: pa.table({})  # every column, for `copies`

    def part(self, start: int, stop: int) -> "Block":
        return Block(
            stop - start,
            lambda position: self.column(position)[start:stop],
            lambda indices: self.rows(indices + start),
            self.stored_bytes * (stop - start) // self.size,
            None if self.matrix is None else self.matrix[start:stop],
            {row - start: fault for row, fault in self.faults.items() if start <= row < stop},
            self.notes,
            lambda: self.table()[start:stop],
        )


class Remark(NamedTuple):
    """Something about usable rows that the user should hear of, once the whole input is counted."""

    topic: str
    rows: int
    example: str = ""


def check_width(name: str, count: int) -> None:
    if count > MAX_COLUMNS:
        raise InputError(f"{name} has {count:,} columns, and the limit is {MAX_COLUMNS:,}; it needs one row a point")


def numbered(count: int) -> list[str]:
    """Names for columns that have none. They count from 1, as `cut` and `awk` do."""
    return [str(position + 1) for position in range(count)]


def commonest(values: Sequence[_T]) -> _T:
    return Counter(values).most_common(1)[0][0]
