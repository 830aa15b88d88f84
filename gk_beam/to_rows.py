"""Results as rows with a Beam schema."""

from collections import deque
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import apache_beam as beam
from apache_beam.transforms.window import GlobalWindows
from apache_beam.typehints import typehints

from gk_beam.files.output import record_files
from gk_beam.sketches import report
from gk_beam.sketches.accumulator import Accumulator
from gk_beam.sketches.report import Report
from gk_beam.sketches.settings import Settings
from gk_beam.sketches.sketch import DensitySketch
from gk_beam.streaming.outputs import WindowResult
from gk_beam.tables.adapters import objects
from gk_beam.tables.labels import Label
from gk_beam.transforms import upstream
from gk_beam.transforms.combine.combine_fns import DensityStatsFn, SketchFn
from gk_beam.transforms.combine.report_options import ReportOptions, ReportSchema
from gk_beam.transforms.combine.stats import DensityStats
from gk_beam.transforms.multipass.stats import MultiPassStats
from gk_beam.transforms.rows import schemas

_PER_KEY = (DensityStats.PerKey, MultiPassStats.PerKey, beam.CombinePerKey)
_BIGQUERY = {str: "STRING", float: "FLOAT", int: "INTEGER", bool: "BOOLEAN", bytes: "BYTES"}


class ToRows(beam.PTransform):  # type: ignore[type-arg]
    """A `Report`, a (key, `Report`) or a `WindowResult` in, and a row with the flat columns of `--output` out.

    A keyed result has `key`. Outside the global window a row has `window_start` and `window_end`, as RFC 3339 text, and
    a stream's also has `timing`, `pane` and `run`. A baseline adds columns that start with `baseline_`, and
    `hot_spots` is JSON text.

    Args:
        orders: Leinster-Cobbold diversities to add, as with `--orders`. One that a report cannot give is null.
        moments, keyed: Which moments the reports have, and whether they have keys. By default these are taken from the
            nearest statistics transform upstream.
    """

    def __init__(
        self, *, orders: Iterable[float] = (), moments: Iterable[int] | None = None, keyed: bool | None = None
    ) -> None:
        super().__init__()
        self._orders, self._keyed = tuple(orders), keyed
        self._moments = None if moments is None else tuple(moments)

    def expand(self, results: Any) -> Any:
        kind, schema = results.element_type, _upstream_schema(results)
        is_stream = kind is WindowResult or (schema.is_stream and kind in (Any, typehints.Any, None))
        pair = kind.tuple_types if isinstance(kind, typehints.TupleConstraint) else None
        keyed = bool(pair) or (schema.keyed and kind is not Report) if self._keyed is None else self._keyed
        windowed = not isinstance(results.windowing.windowfn, GlobalWindows)
        key_type = schemas.required(pair[0]) if pair else str

        empty = Accumulator(Settings(1.0, moments=schema.moments if self._moments is None else self._moments)).blank()
        empty = replace(empty, hot_spots=[] if schema.options.hot_spots else None)
        if schema.options.baseline is not None:
            empty = replace(empty, baseline=DensitySketch(1.0).compare(DensitySketch(1.0)))
        label = Label(keyed, None, (0, 0) if windowed or is_stream else None)
        example = WindowResult(label, empty, b"", "", 0) if is_stream else (None, empty) if keyed else empty
        fields = {name: record_files.column_type(name) for name in _flat(example, label.window, self._orders)}
        if keyed and key_type in _BIGQUERY:
            fields["key"] = key_type
        rows = results | "Flatten" >> beam.Map(_row, fields, self._orders, windowed)
        rows.element_type = schemas.row_type((name, schemas.optional(kind)) for name, kind in fields.items())
        return rows

    @staticmethod
    def bigquery_schema(rows: Any) -> str:
        """For `WriteToBigQuery`, of a collection that this transform gave."""
        kinds = {name: _BIGQUERY[schemas.required(kind)] for name, kind in (schemas.fields_of(rows) or {}).items()}
        return ",".join(f"{n}:{'TIMESTAMP' if n in record_files.TIME_FIELDS else kind}" for n, kind in kinds.items())


def _upstream_schema(results: Any) -> ReportSchema:
    """That of the nearest transform upstream that makes reports or sketches."""
    waiting, seen = deque([results]), set()
    while waiting:
        if (step := waiting.popleft().producer) is None or step in seen:
            continue
        seen.add(step)
        for maker in reversed([*upstream.enclosing(step)]):
            if hasattr(maker, "_report_schema"):
                return maker._report_schema  # type: ignore[no-any-return]
            fn = getattr(maker, "_fn", None) or getattr(maker, "fn", None)
            if isinstance(fn, DensityStatsFn | SketchFn):
                return ReportSchema(
                    fn.settings.moments, isinstance(maker, _PER_KEY), getattr(maker, "_extras", ReportOptions())
                )
        waiting.extend(step.inputs)
    return ReportSchema((2,), False, ReportOptions())


def _flat(result: Any, window: tuple[int, int] | None, orders: tuple[float, ...]) -> dict[str, Any]:
    if isinstance(result, WindowResult):
        return record_files.flat(result.to_dict() | report.diversities(result.report, orders)[0])
    key, found = result if isinstance(result, tuple) and len(result) == 2 else (None, result)
    if not isinstance(found, Report):
        raise ValueError(f"ToRows takes a Report, a key and a Report, or a WindowResult, not {type(found).__name__}")
    flat = record_files.flat(found.to_dict() | report.diversities(found, orders)[0])
    return Label(found is not result, key, window).fields() | flat


def _row(
    result: Any, fields: dict[str, type], orders: tuple[float, ...], windowed: bool, window: Any = beam.DoFn.WindowParam
) -> Any:
    flat = _flat(result, (window.start.micros, window.end.micros) if windowed else None, orders)
    if odd := flat.keys() ^ fields.keys():
        raise ValueError(f"the results and their schema differ in {min(odd)}; give ToRows their moments, and keyed")
    if fields.get("key") is str:
        flat["key"] = objects.key_of(flat["key"])
    return schemas.Row(**{name: None if flat[name] is None else kind(flat[name]) for name, kind in fields.items()})
