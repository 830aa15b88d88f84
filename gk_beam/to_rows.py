"""Results as rows with a Beam schema."""

import re
from collections import deque
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import apache_beam as beam
from apache_beam.pvalue import PCollection
from apache_beam.transforms.window import GlobalWindows
from apache_beam.typehints import typehints

from gk_beam.files.output import record_files
from gk_beam.files.report_options import ReportOptions, ReportSchema
from gk_beam.sketches.accumulator import Accumulator
from gk_beam.sketches.report import Report, diversity_fields
from gk_beam.sketches.settings import Settings, diversity_orders
from gk_beam.sketches.sketch import DensitySketch
from gk_beam.streaming.outputs import WindowResult
from gk_beam.tables.adapters import objects
from gk_beam.tables.labels import Label
from gk_beam.transforms import upstream
from gk_beam.transforms.combine.combine_fns import DensityStatsFn
from gk_beam.transforms.rows import schemas

_BIGQUERY = {str: "STRING", float: "FLOAT", int: "INTEGER", bool: "BOOLEAN", bytes: "BYTES"}


class ToRows(beam.PTransform[Any, Any]):
    """A `Report`, a (key, `Report`) or a `WindowResult` in, and a row with the flat columns of `--output` out.

    A keyed result has `key`. Outside the global window a row has `window_start` and `window_end`, as RFC 3339 text, and
    a stream's also has `timing`, `pane` and `run`. A baseline adds columns that start with `baseline_`, and
    `hot_spots` is JSON text.

    Args:
        orders: Leinster-Cobbold diversities to add, as with `--orders`. One that a report cannot give is null. A
            field's name can have no dot, so that of order 0.5 is `diversity_0_5`.
        moments: Which moments the reports have. By default, those of the statistics transforms upstream.
        keyed: Whether the results have keys. By default they do if their type is a pair, or if they were made by key
            and no step since is known to have dropped the keys.
    """

    def __init__(
        self, *, orders: Iterable[float] = (), moments: Iterable[int] | None = None, keyed: bool | None = None
    ) -> None:
        super().__init__()
        self._orders, self._keyed = diversity_orders(orders), keyed
        self._moments = None if moments is None else tuple(moments)

    def expand(self, results: PCollection[Any]) -> PCollection[Any]:
        element_type, schema = results.element_type, _upstream_schema(results)
        is_stream = element_type is WindowResult or (schema.is_stream and element_type in (Any, typehints.Any, None))
        is_pair = isinstance(element_type, typehints.TupleConstraint)
        keyed = (is_pair or schema.keyed) if self._keyed is None else self._keyed
        windowed = not isinstance(results.windowing.windowfn, GlobalWindows)

        # The fields are those of an example result.
        report = Accumulator(Settings(1.0, moments=schema.moments if self._moments is None else self._moments)).report()
        report = replace(report, hot_spots=[] if schema.options.hot_spots else None)
        if schema.options.baseline is not None:
            report = replace(report, baseline=DensitySketch(1.0).compare(DensitySketch(1.0)))
        label = Label(keyed, None, (0, 0) if windowed or is_stream else None)
        example = WindowResult(label, report, b"", "", 0) if is_stream else (None, report) if keyed else report
        fields = {name: record_files.column_type(name) for name in _flatten(example, label.window, self._orders)}
        if keyed and isinstance(element_type, typehints.TupleConstraint):
            key_type = schemas.without_none(element_type.tuple_types[0])
            fields["key"] = key_type if key_type in _BIGQUERY else str

        rows: PCollection[Any] = results | "Flatten" >> beam.Map(_to_row, fields, self._orders, windowed)
        rows.element_type = schemas.row_type((name, schemas.optional(kind)) for name, kind in fields.items())
        return rows

    @staticmethod
    def bigquery_schema(rows: PCollection[Any]) -> str:
        """Returns the schema for `WriteToBigQuery` of a collection that this transform gave."""
        kinds = {name: _BIGQUERY[schemas.without_none(kind)] for name, kind in (schemas.fields_of(rows) or {}).items()}
        return ",".join(f"{n}:{'TIMESTAMP' if n in record_files.TIME_FIELDS else kind}" for n, kind in kinds.items())


def _upstream_schema(results: Any) -> ReportSchema:
    """Searches upstream, nearest first, for the transforms that made the reports or the sketches behind them."""
    queue, visited, makers, keys_dropped = deque([results]), set(), [], False
    while queue:
        pcoll = queue.popleft()
        keys_dropped |= pcoll.element_type in (Report, DensitySketch)
        if (step := pcoll.producer) is None or step in visited:
            continue
        visited.add(step)
        found = [schema for transform in upstream.enclosing_transforms(step) if (schema := _schema_of(transform))]
        makers += found[-1:]  # the outermost
        queue.extend(() if found else step.inputs)
    if not makers:
        return ReportSchema((2,), False, ReportOptions())
    moments = tuple(order for maker in makers for order in maker.moments)  # merged sketches have them all
    return makers[0]._replace(moments=moments, keyed=makers[0].keyed and not keys_dropped)


def _schema_of(transform: Any) -> ReportSchema | None:
    if isinstance(fn := getattr(transform, "fn", None), DensityStatsFn):  # in one of Beam's own combines
        return ReportSchema(fn.settings.moments, isinstance(transform, beam.CombinePerKey), ReportOptions())
    return getattr(transform, "_report_schema", None)


def _flatten(result: Any, window: tuple[int, int] | None, orders: tuple[float, ...]) -> dict[str, Any]:
    if isinstance(result, WindowResult):
        report, record = result.report, result.to_dict()
    else:
        key, report = result if isinstance(result, tuple) and len(result) == 2 else (None, result)
        if not isinstance(report, Report):
            kinds = "a Report, a key and a Report, or a WindowResult"
            raise ValueError(f"ToRows takes {kinds}, not {type(report).__name__}")
        record = Label(report is not result, None, window).fields() | report.to_dict()
    by_order = diversity_fields(report, orders)[0].get("diversity", {})
    flat = record_files.flatten(record | {"diversity": {re.sub(r"\W", "_", q): x for q, x in by_order.items()}})
    return flat | {"key": key} if isinstance(result, tuple) else flat


def _to_row(
    result: Any, fields: dict[str, type], orders: tuple[float, ...], windowed: bool, window: Any = beam.DoFn.WindowParam
) -> Any:
    flat = _flatten(result, (window.start.micros, window.end.micros) if windowed else None, orders)
    if mismatched := flat.keys() ^ fields.keys():
        advice = "give ToRows their moments, and keyed"
        raise ValueError(f"the results and their schema differ in {min(mismatched)}; {advice}")
    if fields.get("key") is str:
        flat["key"] = objects.key_to_text(flat["key"])
    return schemas.Row(**{name: None if flat[name] is None else kind(flat[name]) for name, kind in fields.items()})
