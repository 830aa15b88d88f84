"""Validates a block of rows: columns come in, and usable points and rejected rows with their reasons go out."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from gk_beam.errors import InputError
from gk_beam.sketches.points import find_invalid_rows
from gk_beam.sketches.settings import Settings
from gk_beam.tables import coordinates, distortion, rejections
from gk_beam.tables.rejections import Rejection, RejectionDetail
from gk_beam.tables.selection import Binding
from gk_beam.tables.table import Block, RowWarning
from gk_beam.tables.values import keys as key_values
from gk_beam.tables.values import layouts, numbers, preferences, times

AT_ORIGIN = "points at 0,0"  # the topic of a `RowWarning`


@dataclass(frozen=True)
class RejectedRows:
    """The rejected rows of a block. Their values and details are computed only on demand."""

    positions: NDArray[np.intp]  # within the split
    reasons: list[str]
    has_group: NDArray[np.bool_]  # whether the row's key and time are known, so that it can be counted in a group
    keys: pa.Array | None
    times: NDArray[np.int64] | None
    rows: Callable[[], list[Any]]  # returns the rows in full
    details: Callable[[list[int]], list[RejectionDetail]]  # takes indices into `positions`

    def __len__(self) -> int:
        return len(self.positions)


@dataclass(frozen=True)
class ValidatedRows:
    """A validated block: its usable points and its rejected rows.

    A row that holds a MultiPoint gives several points, each with the row's weight, key, time and ids.
    """

    coords: NDArray[Any]
    weights: NDArray[np.float64] | None
    keys: pa.Array | None  # text
    times: NDArray[np.int64] | None  # microseconds since the epoch
    ids: list[pa.Array]
    parent_rows: NDArray[np.intp] | None  # the block's row of each point; None if point i is row i
    rejects: RejectedRows
    first_position: int  # the position within the split of the block's first row
    block: Block
    warnings: list[RowWarning]
    ranges: distortion.Ranges
    texts: pa.Array | None = None  # those of the points, if they were embedded

    @property
    def size(self) -> int:
        """The number of rows, usable or not."""
        return self.block.size

    def with_keys(self, columns: Sequence[pa.Array]) -> "ValidatedRows":
        """Returns these rows with other keys, given as columns of text with a value for each row of the block."""
        texts, warnings = zip(*map(key_values.normalize_keys, columns), strict=True)
        keys = key_values.join_keys(texts)
        rejects = replace(self.rejects, keys=keys.take(self.rejects.positions - self.first_position))
        keys = keys if self.parent_rows is None else keys.take(self.parent_rows)
        return replace(self, keys=keys, rejects=rejects, warnings=[*self.warnings, *filter(None, warnings)])

    def row_indices(self) -> NDArray[np.intp]:
        """Returns the index within the split of each point's row."""
        return self.first_position + (np.arange(self.size) if self.parent_rows is None else self.parent_rows)


def validate_rows(block: Block, binding: Binding[Any], settings: Settings, first: int = 0) -> ValidatedRows:
    """Parses the bound columns of a block, and separates usable points from rejected rows.

    Args:
        block: The rows.
        binding: Which columns are the coordinates, weight, key, time and ids.
        settings: The sketch's settings, which decide what coordinates are usable.
        first: The position within the split of the block's first row.
    """
    parsed = coordinates.parse_coordinates(block, binding)
    coords, parent_rows = parsed.values, parsed.parent_rows
    weights = keys = micros = None
    warnings: list[RowWarning] = []
    if binding.weight is not None:
        decimal = binding.source.columns[binding.weight].decimal
        weights = numbers.to_numbers(block.column(binding.weight), decimal).astype(np.float64)
    if binding.keys:
        parts = [key_values.to_keys(block.column(position), binding.source) for position in binding.keys]
        keys = key_values.join_keys([part for part, _ in parts])
        warnings += [warning for _, warning in parts if warning]
    if binding.time is not None:
        micros = times.to_micros(block.column(binding.time), binding.time_format)
        warnings += [] if binding.time_format else times.unit_warnings(block.column(binding.time))
    ids, texts = [layouts.to_plain(block.column(i)) for i in binding.ids], parsed.texts

    causes = []
    if binding.time is not None and len(untimed := np.flatnonzero(micros == times.NO_TIME)):
        causes.append(rejections.time_rejection(untimed, binding.time))
    point_weights = weights if weights is None or parent_rows is None else weights[parent_rows]
    causes += rejections.point_rejections(find_invalid_rows(coords, point_weights, settings), parsed, block, binding)
    causes += rejections.parse_rejections(block, keyed=keys is not None)

    rejects = _collect_rejections(causes, block, binding, keys, micros, first)
    if rejects:
        parent_rows = np.arange(block.size) if parent_rows is None else parent_rows
        usable = np.flatnonzero(~np.isin(parent_rows, rejects.positions - first, kind="table"))
        coords, parent_rows = coords.take(usable, axis=0), parent_rows[usable]
    if parent_rows is not None:
        ids = [column.take(parent_rows) for column in ids]
        weights = None if weights is None else weights[parent_rows]
        keys = None if keys is None else keys.take(parent_rows)
        texts = None if texts is None else texts.take(parent_rows)
        micros = None if micros is None else micros[parent_rows]
    if settings.geo and (zeros := np.count_nonzero(coords[coords[:, 0] == 0, 1] == 0)):
        warnings.append(RowWarning(AT_ORIGIN, int(zeros)))
    ranges = distortion.measure(coords, parsed.ignored_heights, binding)
    return ValidatedRows(
        coords, weights, keys, micros, ids, parent_rows, rejects, first, block, warnings, ranges, texts
    )


def parse_preferences(rows: ValidatedRows, binding: Binding[Any]) -> pa.Array:
    """Returns the preferred column of the usable rows, as a column that must be named `preferences.PARSED`."""
    assert binding.prefer is not None
    column, values = binding.source.columns[binding.prefer], layouts.to_plain(rows.block.column(binding.prefer))
    values = values if rows.parent_rows is None else values.take(rows.parent_rows)
    try:
        return preferences.to_column(preferences.parse(values, column.name, column.decimal, binding.time_format))
    except InputError as error:
        raise InputError(f"in {binding.source.name}, {error}") from None


def _collect_rejections(
    causes: list[Rejection], block: Block, binding: Binding[Any], keys: Any, micros: Any, first: int
) -> RejectedRows:
    """Merges a block's rejections into one entry for each row. A row's last rejection gives its reason."""
    bad_rows = np.unique(np.concatenate([np.zeros(0, np.intp), *(cause.rows for cause in causes)]))
    cause_of, has_group = np.zeros(len(bad_rows), np.intp), np.ones(len(bad_rows), bool)
    for index, cause in enumerate(causes):
        indices = np.searchsorted(bad_rows, cause.rows)
        cause_of[indices] = index
        has_group[indices] &= cause.has_group

    def details(indices: list[int]) -> list[RejectionDetail]:
        requested, details_by_index = np.array(indices, np.intp), dict[int, RejectionDetail]()
        for index in np.unique(cause_of[requested]):
            subset = requested[cause_of[requested] == index]
            explained = rejections.explain(causes[index], bad_rows[subset], block, binding)
            details_by_index.update(zip(subset.tolist(), explained, strict=True))
        return [details_by_index[i] for i in indices]

    reasons = np.array([cause.reason for cause in causes], object)[cause_of].tolist()
    keys = None if keys is None else keys.take(bad_rows)
    micros = None if micros is None else micros[bad_rows]
    return RejectedRows(bad_rows + first, reasons, has_group, keys, micros, lambda: block.rows(bad_rows), details)
