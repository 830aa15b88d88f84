"""What a report has only when it is asked for: a comparison with a baseline, and hot spots."""

import functools
import logging
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from gk_beam.errors import InputError
from gk_beam.files.sketch_set import SketchSet, SketchSource
from gk_beam.sketches.accumulator import Accumulator
from gk_beam.sketches.comparing.choice import compare
from gk_beam.sketches.comparing.operand import Operand
from gk_beam.sketches.grid.cells import MAX_GRID_DIMENSION
from gk_beam.sketches.locating import hot_spots
from gk_beam.sketches.report import Report
from gk_beam.sketches.settings import Settings
from gk_beam.sketches.sketch import DensitySketch, unwrap
from gk_beam.tables.values.crs import Crs


@dataclass(frozen=True)
class ReportOptions:
    """It is true if it adds anything to a report."""

    baseline: SketchSet | None = None
    hot_spots: int | None = None
    lenient: bool = False  # a stream must not fail on points that have too many dimensions for hot spots

    @classmethod
    def of(cls, baseline: SketchSource | None, hot_spot_count: int | None) -> "ReportOptions":
        """Checks a transform's arguments, and reads the baseline."""
        count = None if hot_spot_count is None else hot_spots.validate_count(hot_spot_count)
        return cls(None if baseline is None else SketchSet.of(baseline), count)

    def by_keys(self, names: tuple[str, ...]) -> "ReportOptions":
        """Returns the options for input whose key has these columns."""
        return replace(self, baseline=self.baseline and self.baseline.by_keys(names))

    def __bool__(self) -> bool:
        return self.baseline is not None or self.hot_spots is not None

    @property
    def crs(self) -> Crs | None:
        """The baseline's coordinate reference system, if it has one."""
        return None if self.baseline is None else self.baseline.crs

    def check(self, settings: Settings, *, keyed: bool, columns: int | None = None) -> None:
        """Refuses, before the job starts, input that these options cannot be applied to."""
        if self.baseline is not None:
            self.baseline.check(settings)
            self.baseline.check_columns(columns or 0)
            columns = columns or self.baseline.columns
            if self.baseline.keyed and not keyed:
                raise InputError(f"{self.baseline.name} has a sketch for each key, but the input is not grouped by key")
        if self.hot_spots:
            hot_spots.check_dimension(columns or 0)

    def add_to(self, report: Report, accumulator: Accumulator, key: Any) -> Report:
        """Returns the accumulator's report with whatever was asked for. `key` chooses among a baseline's sketches."""
        if self.baseline is not None:
            self.baseline.check_model(accumulator.metadata)
            key = self.baseline.key_for(key) if self.baseline.keyed else None
            with (baseline := self.baseline.operand(key, accumulator.settings)).lock:
                report = replace(report, baseline=compare(baseline, Operand(accumulator)))
        if not self.hot_spots:
            return report
        if self.lenient and accumulator.dimension > MAX_GRID_DIMENSION:
            _warn_of_no_hot_spots(accumulator.dimension)
            return replace(report, hot_spots=[])
        return replace(report, hot_spots=hot_spots.find_hot_spots(accumulator, self.hot_spots))

    def report(self, sketch: DensitySketch, key: Any = None) -> Report:
        return self.add_to(unwrap(sketch).report(), unwrap(sketch), key)


class ReportSchema(NamedTuple):
    """Which fields a transform's results have. It keeps this as `_report_schema`, where `ToRows` looks for it."""

    moments: tuple[int, ...]
    keyed: bool
    options: ReportOptions
    is_stream: bool = False
    key_names: tuple[str, ...] = ()  # of a stream


@functools.lru_cache(maxsize=16)
def _warn_of_no_hot_spots(dimension: int) -> None:
    logging.getLogger("gk_beam").warning("points of %d dimensions get no hot spots, which need at most 3", dimension)
