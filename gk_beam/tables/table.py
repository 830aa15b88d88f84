"""The form that every input takes: a schema, and blocks of rows held as columns."""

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


class ColumnKind(enum.Enum):
    """What a column holds, or what a reader is to parse it as."""

    NUMBER = enum.auto()
    VECTOR = enum.auto()
    GEOMETRY = enum.auto()
    OTHER = enum.auto()


@dataclass(frozen=True)
class Column:
    """What is known of one column from the table's metadata or first rows."""

    name: str
    kind: ColumnKind
    width: int = 1  # the numbers in a vector, or the axes of geometry
    decimal: str | None = "."  # the decimal mark of numbers held as text; None where the table does not show it
    problem: str | None = None  # why it cannot be read as numbers; an error only if the column is selected
    path: tuple[str, ...] = ()  # the field names that lead to it, in a format with nested records
    auto_select: bool = True  # whether it may be chosen as a coordinate when the user names none
    crs: Crs | None = None  # the coordinate reference system that the table declares
    axis: int | None = None  # set if the column stands for only the x (0) or y (1) of some geometry
    unreadable_vectors: bool = False  # whether it looks like vectors, so that no other column is chosen in its place

    @property
    def has_vectors(self) -> bool:
        """Whether it holds vectors, readable or not."""
        return self.kind is ColumnKind.VECTOR or self.unreadable_vectors


@dataclass(frozen=True, kw_only=True)
class TableSchema:
    """A table's columns, and what its format says about them."""

    name: str  # for messages to the user
    columns: tuple[Column, ...]  # none if there are no rows
    named: bool = True  # False where the columns are known by position alone
    default_columns: tuple[int, ...] | None = None  # where the format itself says which the coordinates are
    blank_is_null: bool = False  # True where the format has no other way to write a null

    @property
    def names(self) -> list[str]:
        return [column.name for column in self.columns]


@dataclass
class Block:
    """Consecutive rows of a table. Columns are fetched by position, so that only the selected ones are converted."""

    size: int
    column: Callable[[int], pa.Array]
    rows: Callable[[NDArray[np.intp]], list[Any]]  # returns the given rows in full, as Python values
    stored_bytes: int = 0  # about how much of a file this was, for the progress bar
    table: Callable[[], pa.Table] = lambda: pa.table({})  # returns every column, for copying rows to another file
    matrix: NDArray[Any] | None = None  # every column at once, where that spares a copy
    parse_errors: dict[int, str] = field(default_factory=dict)  # rows that could not be parsed, and why
    notes: list[str] = field(default_factory=list)
    stored: Callable[[], Any] = list  # returns the rows as the file holds them, in a format that can be copied

    def slice(self, start: int, stop: int) -> "Block":
        """Returns the rows from `start` up to `stop` as a block of their own."""
        return Block(
            stop - start,
            lambda position: self.column(position)[start:stop],
            lambda indices: self.rows(indices + start),
            self.stored_bytes * (stop - start) // self.size,
            lambda: self.table()[start:stop],
            None if self.matrix is None else self.matrix[start:stop],
            {row - start: error for row, error in self.parse_errors.items() if start <= row < stop},
            self.notes,
            lambda: self.stored()[start:stop],
        )


class RowWarning(NamedTuple):
    """A doubt about some usable rows. They are counted by topic, and reported once the whole input has been read."""

    topic: str
    rows: int
    example: str = ""


def check_width(name: str, count: int) -> None:
    """Raises InputError if the table called `name` has too many columns."""
    if count > MAX_COLUMNS:
        raise InputError(f"{name} has {count:,} columns, and the limit is {MAX_COLUMNS:,}; it needs one row a point")


def numbered_names(count: int) -> list[str]:
    """Returns names for columns that have none. They count from 1, as `cut` and `awk` do."""
    return [str(position + 1) for position in range(count)]


def most_common(values: Sequence[_T]) -> _T:
    """Returns the most common value; in a tie, the first."""
    return Counter(values).most_common(1)[0][0]
