"""A pipeline's own rows and tables as batches of points."""

import functools
import logging
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import apache_beam as beam
import numpy as np
from apache_beam.metrics.metric import Metrics
from apache_beam.pvalue import Row, TaggedOutput
from apache_beam.transforms.window import FixedWindows, GlobalWindows, Sessions, TimestampCombiner
from apache_beam.utils.timestamp import Timestamp
from apache_beam.utils.windowed_value import WindowedValue

from gk_beam.kernels.arrays import Ints
from gk_beam.sketches import mistakes
from gk_beam.sketches.points import Points
from gk_beam.sketches.settings import MAX_SIGMA, Settings, integer
from gk_beam.tables import elements, groups, names
from gk_beam.tables.elements import RowValidator, ValidatedElements
from gk_beam.tables.selection import Selection
from gk_beam.transforms.rows import schemas

BATCH_ROWS = 8192
_BATCH_VALUES = 1 << 19  # coordinates; as Python's floats they take 16 MB
FIRST_ROWS = 256  # until the dimension is known
REJECTED = "rejected"  # the output's tag


@dataclass(frozen=True)
class RejectedRow:
    """A row that gave no point.

    Attributes:
        element: The row as it came, or as a dict if it was in a table.
        reason: What is wrong with it.
    """

    __module__ = "gk_beam"

    element: Any
    reason: str


class PointOutputs(NamedTuple):
    points: Any
    rejected: Any


@dataclass(frozen=True)
class Reading:
    """Where a row keeps its point, and which points are usable."""

    selection: Selection
    settings: Settings
    dimension: int | None

    @classmethod
    def of(
        cls, columns: Any, geo: Any, weight: str | None, key: str | None, settings: Settings, dimension: int | None
    ) -> "Reading":
        selection = Selection(names.as_names(columns), names.as_names(geo), weight, key)
        if dimension is not None:
            settings.check_dimension(dimension := integer("dimension", dimension, 1, 2**63))
        return cls(selection, settings, dimension or (len(settings.scale) if settings.scale else None))

    def checked(self, pcoll: Any) -> "Reading":
        """A schema shows a mistyped name before the job starts, and which fields are numbers."""
        fields, selection = schemas.fields_of(pcoll), self.selection
        if fields is not None:
            asked = [*(selection.columns or selection.geo or ()), *selection.besides]
            names.find_columns(
                [name if name in fields else name.partition(".")[0] for name in asked], [*fields], "the input"
            )
            if not (selection.columns or selection.geo) and all(map(schemas.is_scalar, fields.values())):
                taken = set(map(names.fold, selection.besides))
                free = [
                    name for name, kind in fields.items() if schemas.is_number(kind) and names.fold(name) not in taken
                ]
                if name := next(filter(mistakes.ID_NAME.fullmatch, free), None):
                    _warn(f"the field {name!r} counts as a coordinate; columns=... chooses them")
                selection = replace(selection, columns=tuple(free) or None)
        several = len(selection.columns) if selection.columns and selection.columns[1:] else None
        return replace(self, selection=selection, dimension=self.dimension or (2 if selection.geo else several))

    def screener(self) -> RowValidator:
        return RowValidator(self.selection, self.settings, self.dimension)


class ToPoints(beam.PTransform):  # type: ignore[type-arg]
    """Rows or tables in, `(points, rejected)` out, in any windowing. No row can fail the pipeline.

    An element is a `beam.Row`, NamedTuple, dataclass or dict, or a DataFrame, Arrow table or batch. `points` has
    batches of `Points`, or `(key, Points)`, and `rejected` has a `RejectedRow` for each row that is not among them.
    Single rows share a batch if they share a window, and in the global window a timestamp.

    Args:
        columns: The coordinates, or one column of vectors or geometry. By default that column, or else every number
            in a table or a schema.
        geo: Latitude and longitude, or one column with both, in place of `columns`. Give the statistics `geo=True`.
        weight: A column of weights.
        key: A column to group by. Keys come out as text, or None.
        dimension: The length of a vector. Without it, a worker keeps to the length that it has seen most.
        sigma, normalize, scale: Those of the statistics, so that rows which they cannot take are rejected here.
    """

    def __init__(
        self,
        *,
        columns: Iterable[str] | None = None,
        geo: Iterable[str] | None = None,
        weight: str | None = None,
        key: str | None = None,
        dimension: int | None = None,
        sigma: float | None = None,
        normalize: bool = False,
        scale: tuple[float, ...] | None = None,
    ) -> None:
        super().__init__()
        if isinstance(geo, bool):
            raise ValueError('geo names the columns, as in geo=("lat", "lon")')
        settings = Settings(MAX_SIGMA if sigma is None else sigma, geo=bool(geo), normalize=normalize, scale=scale)
        self._reading = Reading.of(columns, geo, weight, key, settings, dimension)
        self._gives_degrees = settings.geo

    def display_data(self) -> dict[str, Any]:
        return {name: str(value) for name, value in vars(self._reading.selection).items() if value}

    def expand(self, rows: Any) -> Any:
        one_window = type(rows.windowing.windowfn) in (GlobalWindows, FixedWindows, Sessions)
        fn = (_ToPointsFn if one_window else _EachWindowFn)(self._reading.checked(rows), rows.windowing)
        outputs = rows | "Screen" >> beam.ParDo(fn).with_outputs(REJECTED, main="points")
        keyed = self._reading.selection.key is not None
        outputs.points.element_type = beam.typehints.Tuple[beam.typehints.Optional[str], Points] if keyed else Points
        outputs[REJECTED].element_type = RejectedRow
        return PointOutputs(outputs.points, outputs[REJECTED])


@functools.lru_cache(maxsize=16)
def _warn(text: str) -> None:
    """Once a worker, as nobody may be reading the rejected rows."""
    logging.getLogger("gk_beam").warning(text)


def counted(found: ValidatedElements) -> list[tuple[int, str]]:
    """The rejected rows, which Beam's counters now know of."""
    rejects = list(found.rejects())
    Metrics.counter("gk_beam", "rows_read").inc(len(found.places))
    Metrics.counter("gk_beam", "rows_rejected").inc(len(rejects))
    if rejects:
        _warn(f"some rows are rejected: {rejects[0][1]}")
    return rejects


def batch_rows(found: ValidatedElements) -> int:
    """How many rows like these to hold at once."""
    return FIRST_ROWS if isinstance(found.rows, str) else min(BATCH_ROWS, _BATCH_VALUES // found.rows.coords.shape[1])


class _ToPointsFn(beam.DoFn):
    """Rows of every window are screened together, and parted afterwards."""

    def __init__(self, reading: Reading, windowing: Any) -> None:
        self._reading = reading
        # There, windows may yet be assigned, and by each row's own time.
        self._by_time = isinstance(windowing.windowfn, GlobalWindows)
        self._latest = windowing.timestamp_combiner == TimestampCombiner.OUTPUT_AT_LATEST

    def setup(self) -> None:
        self._screener, self._limit = self._reading.screener(), FIRST_ROWS
        self._single: set[type] = set()

    def start_bundle(self) -> None:
        # Held objects keep the garbage collector busy. So no tuple joins these, and a Row is held as its fields.
        self._rows: list[Any] = []
        self._kinds: list[type] = []
        self._micros: list[int] = []
        self._windows: list[Any] = []

    # Beam takes longer to pass each such parameter than this takes over the row, so there is only one.
    def process(self, element: Any, whole: Any = beam.DoFn.WindowedValueParam) -> Any:
        kind = type(element)
        if kind not in self._single:
            if elements.is_table(element):
                return self._table(element)
            self._single.add(kind)
        # A copy, since a source may fill one dict again and again.
        self._rows.append(element.__dict__ if kind is Row else element.copy() if kind is dict else element)
        self._kinds.append(kind)
        self._micros.append(whole.timestamp_micros)
        self._windows.append(whole.windows[0])
        return self._flush() if len(self._rows) >= self._limit else None

    def finish_bundle(self) -> Iterable[Any]:
        return self._flush() if self._rows else ()

    def _table(self, table: Any) -> Iterator[Any]:
        for found in self._screener.table(table):
            rejects = counted(found)
            for row, (_, reason) in zip(elements.rows_of(table, [place for place, _ in rejects]), rejects, strict=True):
                yield TaggedOutput(REJECTED, RejectedRow(row, reason))
            yield from (output for _, output in self._batches(found, None))

    def _flush(self) -> Iterator[Any]:
        rows, kinds, micros, windows = self._rows, self._kinds, self._micros, self._windows
        self.start_bundle()

        def beside(at: int, output: Any) -> WindowedValue:
            return WindowedValue(output, Timestamp(micros=micros[at]), (windows[at],))

        codes, leaders = self._homes(np.array(micros), windows)
        for found in self._screener.rows(rows):
            self._limit = batch_rows(found)
            for at, reason in counted(found):
                row = Row(**rows[at]) if kinds[at] is Row else rows[at]
                yield TaggedOutput(REJECTED, beside(at, RejectedRow(row, reason)))
            for code, output in self._batches(found, None if len(leaders) == 1 else codes[found.places]):
                yield beside(leaders[code], output)

    def _homes(self, micros: Ints, windows: Sequence[Any]) -> tuple[Ints, Ints]:
        """A number for each row, and for each number the row whose timestamp and window go with it."""
        if self._by_time:
            _, leaders, codes = np.unique(micros, return_index=True, return_inverse=True)
            return codes, leaders
        numbers: dict[Any, int] = {}
        codes = np.array([numbers.setdefault(window, len(numbers)) for window in windows])
        order = np.lexsort((-micros if self._latest else micros, codes))
        return codes, order[np.searchsorted(codes[order], np.arange(len(numbers)))]

    def _batches(self, found: ValidatedElements, codes: Any) -> Iterator[tuple[int, Any]]:
        """`codes` has each row's home, unless they all have the first."""
        rows, keyed = found.rows, self._reading.selection.key is not None
        if isinstance(rows, str):
            counts = np.bincount(np.zeros(len(found.places), int) if codes is None else codes)
            for code in [] if keyed else np.flatnonzero(counts).tolist():  # with no key known, they are in no group
                yield code, Points(np.empty((0, 0)), rejected=int(counts[code]))
            return
        if codes is not None:  # they stand in for times, in windows of one
            rejects = replace(rows.rejects, times=codes[rows.rejects.positions])
            rows = replace(rows, times=codes[rows.positions()], rejects=rejects)
        for (key, home), points in groups.grouped(rows, None if codes is None else groups.Windows(1, 1)):
            yield home or 0, (key, points) if keyed else points


class _EachWindowFn(_ToPointsFn):
    """Beam repeats a batch for each window of the row that filled it, unless the DoFn asks for the window."""

    def process(self, element: Any, whole: Any = beam.DoFn.WindowedValueParam, _: Any = beam.DoFn.WindowParam) -> Any:
        return super().process(element, whole)
