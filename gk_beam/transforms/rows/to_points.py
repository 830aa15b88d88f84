"""Turns a pipeline's own rows and tables into batches of points."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import apache_beam as beam
import numpy as np
from apache_beam.transforms.window import FixedWindows, GlobalWindows, Sessions, TimestampCombiner

from gk_beam.kernels.arrays import Ints
from gk_beam.sketches.metadata import NO_METADATA
from gk_beam.sketches.points import Points, with_metadata
from gk_beam.sketches.settings import MAX_SIGMA, Settings
from gk_beam.tables import elements, groups
from gk_beam.tables.elements import ValidatedElements
from gk_beam.tables.labels import public_key
from gk_beam.tables.selection import Selection
from gk_beam.tables.text_models import Model
from gk_beam.transforms.rows.row_batcher import PointSpec, RejectedRow, RowBatcherFn, RowBuffer
from gk_beam.transforms.rows.schemas import key_hint


class PointOutputs(NamedTuple):
    """The two collections that `ToPoints` gives."""

    points: beam.pvalue.PCollection[Any]
    rejected: beam.pvalue.PCollection[RejectedRow]


class ToPoints(beam.PTransform[beam.pvalue.PCollection[Any], PointOutputs]):
    """Takes rows or tables, in any windowing, and gives `(points, rejected)`.

    An element is a `beam.Row`, named tuple, dataclass or dict, or a DataFrame, Arrow table or batch. `points` has
    batches of `Points`, or `(key, Points)`, and `rejected` has a `RejectedRow` for each row that is not among them.
    Single rows share a batch if they share a window, and in the global window a timestamp.

    A bad row never fails the job, but a mistake in the arguments does, such as a name that a schema or a table lacks.
    Where rows have no schema, a field that one of them lacks is null. Bounded input then fails only if no row at all
    has the field, or if the coordinates can be found in none. For unbounded input that is a warning in the log.

    Args:
        columns: The coordinates, or one column of vectors or geometry. The default is the only such column, or else
            every number in a table or a schema.
        geo: The names of the latitude and the longitude, in place of `columns`; or True, to take the `columns` for
            those. True alone finds geometry, or names such as "lat" and "lon". Give the statistics `geo=True` too.
        text: One column of texts to embed, in place of `columns`. Give the statistics `normalize=True`.
        model: For `text`: the name or folder of a sentence-transformers model, or a function from a list of texts to
            their vectors. The default is WordLlama.
        weight: A column of weights.
        key: The column to group by, or several. A key comes out as text or None, or as a tuple of those.
        dimension: The length of a vector. Without it, a worker keeps to the length that it has seen most.
        sigma: That of the statistics, so that points too far from zero for it are rejected here.
        normalize: That of the statistics, so that zero vectors are rejected here.
        scale: That of the statistics, so that points which they cannot take once scaled are rejected here.
    """

    def __init__(
        self,
        *,
        columns: str | Iterable[str] | None = None,
        geo: bool | str | Iterable[str] | None = False,
        text: str | None = None,
        model: Model | None = None,
        weight: str | None = None,
        key: str | Iterable[str] | None = None,
        dimension: int | None = None,
        sigma: float | None = None,
        normalize: bool = False,
        scale: tuple[float, ...] | None = None,
    ) -> None:
        super().__init__()
        selection = Selection.of(columns, geo, weight, key, text, model)
        self._key_names = selection.keys
        self._gives_degrees = degrees = selection.degrees
        settings = Settings(MAX_SIGMA if sigma is None else sigma, geo=degrees, normalize=normalize, scale=scale)
        self._spec = PointSpec.of(selection, settings, dimension)

    def display_data(self) -> dict[str, Any]:
        return {name: str(value) for name, value in vars(self._spec.selection).items() if value}

    def expand(self, rows: beam.pvalue.PCollection[Any]) -> Any:
        one_window_each = type(rows.windowing.windowfn) in (GlobalWindows, FixedWindows, Sessions)
        batcher = (_ToPointsFn if one_window_each else _ToPointsPerWindowFn)(self._spec, rows)
        points, rejected = batcher.apply_to(rows, "Screen")  # a running stream is updated by the names of its steps
        points.element_type = beam.typehints.Tuple[key_hint(self._key_names), Points] if self._key_names else Points
        return PointOutputs(points, rejected)


class _ToPointsFn(RowBatcherFn):
    """Emits a batch of points for each key in each window.

    In the global window, each timestamp has its own batch instead, since the pipeline may yet assign windows.
    """

    def __init__(self, spec: PointSpec, rows: Any) -> None:
        super().__init__(spec, rows)
        self._by_timestamp = isinstance(rows.windowing.windowfn, GlobalWindows)
        self._at_latest = rows.windowing.timestamp_combiner == TimestampCombiner.OUTPUT_AT_LATEST

    def setup(self) -> None:
        super().setup()
        selection = self._spec.selection
        self._metadata = selection.model.metadata if selection.model else NO_METADATA

    def _process_table(self, table: Any, windowed: Any) -> Iterator[Any]:
        for validated in self._validator.validate_table(table):
            rejects = self._count_rejects(validated)
            for row, (_, reason) in zip(elements.rows_of(table, [index for index, _ in rejects]), rejects, strict=True):
                yield self._reject(windowed.with_value(RejectedRow(row, reason)))
            yield from (batch for _, batch in self._batches(validated, None))
        yield from self._report_mistakes(windowed)

    def _emit(self, validated: ValidatedElements, buffer: RowBuffer) -> Iterator[Any]:
        numbers, representatives = self._number_windows(buffer)
        for number, batch in self._batches(validated, numbers[validated.indices] if len(representatives) > 1 else None):
            yield buffer.windowed(representatives[number], batch)

    def _number_windows(self, buffer: RowBuffer) -> tuple[Ints, Ints]:
        """Returns the number of each row's window or timestamp, and for each number the row that stamps its batch."""
        micros = np.array(buffer.micros)
        if self._by_timestamp:
            _, representatives, numbers = np.unique(micros, return_index=True, return_inverse=True)
            return numbers, representatives
        windows: dict[Any, int] = {}
        numbers = np.array([windows.setdefault(window, len(windows)) for window in buffer.windows])
        order = np.lexsort((-micros if self._at_latest else micros, numbers))
        return numbers, order[np.searchsorted(numbers[order], np.arange(len(windows)))]

    def _batches(self, validated: ValidatedElements, numbers: Ints | None) -> Iterator[tuple[int, Any]]:
        """Yields each batch with its window's number. `numbers` has that of each row, or is None if all are 0."""
        rows, key_names = validated.rows, self._spec.selection.keys
        if isinstance(rows, str):
            counts = np.bincount(np.zeros(len(validated.indices), int) if numbers is None else numbers)
            for number in [] if key_names else np.flatnonzero(counts).tolist():  # rows of unknown key are in no batch
                yield number, Points(np.empty((0, 0)), rejected=int(counts[number]))
            return
        if numbers is not None:  # group by them as if they were times, in windows of length one
            rejects = replace(rows.rejects, times=numbers[rows.rejects.positions])
            rows = replace(rows, times=numbers[rows.row_indices()], rejects=rejects)
        for (key, start), points in groups.iter_groups(rows, None if numbers is None else groups.WindowSpec(1, 1)):
            points = with_metadata(points, self._metadata)
            yield start or 0, (public_key(key, key_names), points) if key_names else points


class _ToPointsPerWindowFn(_ToPointsFn):
    """For a row that may be in several windows. Asking for the window makes Beam call `process` once for each."""

    def process(
        self, element: Any, windowed: Any = beam.DoFn.WindowedValueParam, _: Any = beam.DoFn.WindowParam
    ) -> Any:
        return super().process(element, windowed)
