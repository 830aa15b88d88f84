"""What every file format provides."""

from __future__ import annotations

import abc
import enum
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from gk_beam.errors import InputError

FORMATS = ("parquet", "npy", "csv", "xyz", "jsonl", "json")
BLOCK_ROWS = 1 << 19  # enough that Beam's cost for an element vanishes
BLOCK_BYTES = 16 << 20  # keeps blocks of wide vectors small beside a worker's memory
SAMPLE_ROWS = 1000  # enough to tell what a column holds

_T = TypeVar("_T")
_U = TypeVar("_U")


class Kind(enum.Enum):
    """What a column holds, or what a reader wants from it."""

    NUMBER = enum.auto()
    VECTOR = enum.auto()
    OTHER = enum.auto()


@dataclass(frozen=True)
class Column:
    name: str
    kind: Kind
    width: int = 1  # the numbers in a vector
    decimal: str | None = "."  # the decimal mark of numbers held as text; None where the file does not show it
    problem: str | None = None  # why it cannot be read as numbers without being told more


@dataclass(frozen=True)
class FormatOptions:
    """What the user has said about the files. Whatever is None is found from each file."""

    format: str | None = None
    encoding: str | None = None
    separator: str | None = None
    decimal: str | None = None
    header: bool | None = None
    skip_lines: int = 0

    def __post_init__(self) -> None:
        if self.format not in (None, *FORMATS):
            raise InputError(f"the format must be one of {', '.join(FORMATS)}, not {self.format!r}")
        mark = self.separator
        if mark is not None and (len(mark) != 1 or not mark.isascii() or mark in '"\r\n'):
            raise InputError(f"the separator must be one ASCII character other than a quote, not {mark!r}")
        if self.decimal not in (None, ".", ","):
            raise InputError(f"the decimal mark must be a point or a comma, not {self.decimal!r}")
        if self.skip_lines < 0:
            raise InputError("the number of lines to skip must not be negative")


@dataclass(frozen=True)
class Span:
    """Part of a file, in the format's own unit: bytes, rows or row groups. No stop means to the end."""

    start: int = 0
    stop: int | None = None


@dataclass(frozen=True)
class Request:
    kinds: Mapping[int, Kind]  # by the column's position. A format may answer with text whatever is asked.
    whole_rows: bool = False  # whether `Block.rows` will be called
    threads: int = 1


@dataclass
class Block:
    """Consecutive rows of a file."""

    size: int
    column: Callable[[int], pa.Array]
    rows: Callable[[NDArray[np.intp]], list[Any]]  # the given rows in full, as Python values
    stored_bytes: int  # about how much of the file this was, for the progress bar
    matrix: NDArray[Any] | None = None  # every column at once, where the file is laid out so
    faults: dict[int, str] = field(default_factory=dict)  # rows that could not be parsed, and why
    notes: list[str] = field(default_factory=list)


@dataclass(frozen=True, kw_only=True)
class Source(abc.ABC):
    """A file whose format and columns are known. It is small, and travels to the workers."""

    path: str
    name: str  # the path as the user gave it
    size: int
    columns: tuple[Column, ...]  # none if the file is empty
    named: bool = True  # False where the columns are known by position alone
    default_columns: tuple[int, ...] | None = None  # where the format itself says which the coordinates are
    default_geo: bool = False
    notes: tuple[str, ...] = ()  # whatever was guessed, for the user to check

    def spans(self, target_bytes: int) -> list[Span]:
        """Parts of about `target_bytes` that can be read independently."""
        return [Span()]

    def stored_type(self, position: int) -> pa.DataType:
        """The type in which a column is best copied. Text keeps the zeros of an id such as 007."""
        return pa.string()

    @abc.abstractmethod
    def read(self, span: Span, request: Request) -> Iterator[Block]: ...


def numbered(count: int) -> list[str]:
    """Names for columns that have none. They count from 1, as `cut` and `awk` do."""
    return [str(position + 1) for position in range(count)]


def commonest(values: Sequence[_T]) -> _T:
    return max(dict.fromkeys(values), key=values.count)


def map_ahead(function: Callable[[_T], _U], items: Iterable[_T], threads: int) -> Iterator[_U]:
    """`map`, working on up to `threads` items ahead of the consumer."""
    if threads <= 1:
        yield from map(function, items)
        return
    with ThreadPoolExecutor(threads) as pool:
        pending: deque[Future[_U]] = deque()
        for item in items:
            pending.append(pool.submit(function, item))
            if len(pending) > threads:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()


def read_ahead(items: Iterator[_T]) -> Iterator[_T]:
    """Makes each item in another thread while the consumer works on the one before."""
    with ThreadPoolExecutor(1) as pool:
        coming = pool.submit(next, items, None)
        while (item := coming.result()) is not None:
            coming = pool.submit(next, items, None)
            yield item
