"""Point files as Beam sources."""

import os
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import apache_beam as beam
from apache_beam.metrics.metric import Metrics

from gk_beam.errors import InputError
from gk_beam.files import reader
from gk_beam.files.audit import Audit
from gk_beam.files.dataset import Split, open_dataset
from gk_beam.files.formats.source import FormatOptions
from gk_beam.sketches.groups.grouped_points import GroupedPoints
from gk_beam.sketches.points import Points
from gk_beam.sketches.settings import Settings
from gk_beam.tables import groups
from gk_beam.tables.groups import Group, Windows
from gk_beam.tables.names import as_names
from gk_beam.tables.rows import Rows
from gk_beam.tables.selection import Selection

# Told how many stored bytes were just read in this process. Only a progress bar may depend on it.
listeners: list[Callable[[int], None]] = []


@dataclass(frozen=True)
class SplitReader:
    """How to read a split. Its methods are what a FlatMap over splits calls."""

    settings: Settings  # decides which rows are usable
    windows: Windows | None = None
    audit: Audit | None = None
    threads: int = 1

    def rows(self, split: Split) -> Iterator[Rows]:
        whole_rows = self.audit is not None and self.audit.keep_rows
        blocks = reader.read_split(split, self.settings, whole_rows=whole_rows, threads=self.threads)
        for rows in self.audit.watch(split, blocks) if self.audit else blocks:
            Metrics.counter("gk_beam", "rows_read").inc(rows.size)
            Metrics.counter("gk_beam", "rows_rejected").inc(len(rows.rejects))
            yield rows
            for listener in listeners:
                listener(rows.stored_bytes)

    def batches(self, split: Split) -> Iterator[GroupedPoints]:
        for rows in self.rows(split):
            yield from groups.batches(rows, self.windows)

    def groups(self, split: Split) -> Iterator[tuple[Group, Points]]:
        for batch in self.batches(split):
            yield from batch


def create(splits: list[Split]) -> Any:
    return beam.Create(splits, reshuffle=len(splits) > 1).with_output_types(Split)


class ReadPoints(beam.PTransform):  # type: ignore[type-arg]
    """Reads point files as batches: `Points`, or `(key, Points)` if `key` is given.

    The formats are those of `gk-beam stats`. Files are listed and their columns checked when the transform is made.
    An unusable row is left out and counted in `Points.rejected`, and in the Beam counter `rows_rejected`.

    Args:
        files: A path, glob or folder, or several, on any of Beam's filesystems.
        columns: The coordinates, or one column of vectors. The default is every numeric column.
        geo: Latitude and longitude, or one column with both, in place of `columns`. Give the statistics `geo=True`.
        weight: A column of weights.
        key: A column to group by. Keys come out as text, or None.
        sigma: If given, rows too far out for this bandwidth are rejected here rather than failing the combine.
        normalize: Reject zero vectors, which statistics with `normalize=True` cannot take.
        format, encoding, separator, decimal, header, skip_lines, sheet, orient: As the flags of those names.
    """

    def __init__(
        self,
        files: str | os.PathLike[str] | Iterable[str | os.PathLike[str]],
        *,
        columns: Iterable[str] | None = None,
        geo: Iterable[str] | None = None,
        weight: str | None = None,
        key: str | None = None,
        sigma: float | None = None,
        normalize: bool = False,
        format: str | None = None,
        encoding: str | None = None,
        separator: str | None = None,
        decimal: str | None = None,
        header: bool | None = None,
        skip_lines: int = 0,
        sheet: str | None = None,
        orient: str | None = None,
    ) -> None:
        super().__init__()
        patterns = [os.fspath(file) for file in ([files] if isinstance(files, str | os.PathLike) else files)]
        options = FormatOptions(format, encoding, separator, decimal, header, skip_lines, sheet, orient)
        self._plan = open_dataset(patterns, Selection(as_names(columns), as_names(geo), weight, key), options)
        if self._plan.geo and geo is None:
            # Degrees in a planar sketch would give a wrong answer without a word.
            raise InputError(
                f"the files are in degrees: pass geo={self._plan.coordinates}, and geo=True to the statistics"
            )
        self._keyed, self._gives_degrees = key is not None, self._plan.geo
        self._settings = reader.lenient_settings(geo=self._plan.geo, normalize=normalize)
        if sigma is not None:
            self._settings = Settings(sigma, geo=self._plan.geo, normalize=normalize)
        self._settings.check_dimension(self._plan.dimension)

    def expand(self, begin: Any) -> Any:
        splits = begin | "Splits" >> create(self._plan.splits())
        batches = splits | "Read" >> beam.FlatMap(SplitReader(self._settings).groups)
        return batches | (beam.MapTuple(_keyed) if self._keyed else beam.Values())

    def display_data(self) -> dict[str, Any]:
        return {"files": len(self._plan.bindings), "dimension": self._plan.dimension, "geo": self._plan.geo}


def _keyed(group: Group, points: Points) -> tuple[str | None, Points]:
    return group[0], points
