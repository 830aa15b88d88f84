"""Results as rows with a Beam schema."""

import functools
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
from gk_beam.tables.labels import WINDOW_FIELDS, Label, join_key
from gk_beam.tables.names import as_names, format_names
from gk_beam.tables.values.keys import key_text
from gk_beam.transforms import upstream
from gk_beam.transforms.combine.combine_fns import DensityStatsFn
from gk_beam.transforms.rows import schemas

_BIGQUERY = {str: "STRING", float: "FLOAT", int: "INTEGER", bool: "BOOLEAN", bytes: "BYTES"}
_UNKNOWN = (Any, typehints.Any, None)  # the type hints that say nothing


class ToRows(beam.PTransform[Any, Any]):
    """A `Report`, a (key, `Report`) or a `WindowResult` in, and a row with the flat columns of `--output` out.

    A keyed result has `key`, or a field for each column of its key. Outside the global window a row has `window_start`
    and `window_end`, as RFC 3339 text, and a stream's also has `timing`, `pane` and `run`. A baseline adds columns that
    start with `baseline_`, and `hot_spots` is JSON text.

    A `DensitySketch`, or a key and one, gives a row of `--save x.parquet`: the same labels, `sigma`, and `sketch`.

    Args:
        orders: Leinster-Cobbold diversities to add, as with `--orders`. One that a report cannot give is null. A
            field's name can have no dot, so that of order 0.5 is `diversity_0_5`.
        moments: Which moments the reports have. By default, those of the statistics transforms upstream.
        keyed: Whether the results have keys. By default they do if their type is a pair, or if they were made by key
            and no step since is known to have dropped the keys.
        key: Names for the parts of a key that is a tuple. By default, the `key` with which the points were read, if
            no step of your own has come between.
    """

    def __init__(
        self,
        *,
        orders: Iterable[float] = (),
        moments: Iterable[int] | None = None,
        keyed: bool | None = None,
        key: Iterable[str] | None = None,
    ) -> None:
        super().__init__()
        self._orders, self._keyed, self._names = diversity_orders(orders), keyed, as_names(key, "key")
        self._moments = None if moments is None else tuple(moments)

    def expand(self, results: PCollection[Any]) -> PCollection[Any]:
        element_type, schema = results.element_type, _upstream_schema(results)
        is_stream = element_type is WindowResult or (schema.is_stream and element_type in _UNKNOWN)
        is_pair = isinstance(element_type, typehints.TupleConstraint)
        key_type, value_type = element_type.tuple_types if is_pair else (Any, element_type)  # type: ignore[union-attr]
        keyed = (is_pair or schema.keyed or bool(self._names)) if self._keyed is None else self._keyed
        names = schema.key_names if is_stream else self._names or upstream.key_names(results)
        windowed = not isinstance(results.windowing.windowfn, GlobalWindows)

        # The fields are those of an example result.
        report = Accumulator(Settings(1.0, moments=schema.moments if self._moments is None else self._moments)).report()
        report = replace(report, hot_spots=[] if schema.options.hot_spots else None)
        if schema.options.baseline is not None:
            report = replace(report, baseline=DensitySketch(1.0).compare(DensitySketch(1.0)))
        value, key = DensitySketch(1.0) if value_type is DensitySketch else report, (None,) * len(names)
        label = Label(keyed, join_key(key), (0, 0) if windowed or is_stream else None, names)
        example = WindowResult(label, report, b"", "", 0) if is_stream else (key, value) if keyed else value
        fields = record_files.column_types(_to_record(example, label.window, self._orders, names))
        if keyed and is_pair and len(names) < 2:
            fields["key"] = kind if (kind := schemas.without_none(key_type)) in _BIGQUERY else str
        fields = {_field_name(name): kind for name, kind in fields.items()}

        rows: PCollection[Any] = results | "Flatten" >> beam.Map(_to_row, fields, self._orders, names, windowed)
        rows.element_type = schemas.row_type((name, schemas.optional(kind)) for name, kind in fields.items())
        return rows

    @staticmethod
    def bigquery_schema(rows: PCollection[Any]) -> str:
        """Returns the schema for `WriteToBigQuery` of a collection that this transform gave."""
        kinds = {name: _BIGQUERY[schemas.without_none(kind)] for name, kind in (schemas.fields_of(rows) or {}).items()}
        return ",".join(f"{n}:{'TIMESTAMP' if n in WINDOW_FIELDS else kind}" for n, kind in kinds.items())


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


def _to_record(
    result: Any, window: tuple[int, int] | None, orders: tuple[float, ...], key_names: tuple[str, ...]
) -> dict[str, Any]:
    if isinstance(result, WindowResult):
        return result.to_dict() | diversity_fields(result.report, orders)[0]
    key, value = result if isinstance(result, tuple) and len(result) == 2 else (None, result)
    record = Label(value is not result, None, window).fields()
    if value is not result and len(key_names) > 1:
        if not (isinstance(key, tuple) and len(key) == len(key_names)):
            raise ValueError(f"the key {key!r} is no tuple of {format_names(key_names)}; give ToRows its names as key")
        record["key"] = dict(zip(key_names, map(objects.key_to_text, key), strict=True))
    if isinstance(value, DensitySketch):
        return record | {"sigma": value.settings.sigma, "sketch": value.to_bytes()}
    if not isinstance(value, Report):
        kinds = "a Report or a DensitySketch, a key and one of those, or a WindowResult"
        raise ValueError(f"ToRows takes {kinds}, not {type(value).__name__}")
    return record | value.to_dict() | diversity_fields(value, orders)[0]


def _to_row(
    result: Any,
    fields: dict[str, type],
    orders: tuple[float, ...],
    key_names: tuple[str, ...],
    windowed: bool,
    window: Any = beam.DoFn.WindowParam,
) -> Any:
    record = _to_record(result, (window.start.micros, window.end.micros) if windowed else None, orders, key_names)
    flat = {_field_name(name): value for name, value in record_files.flatten(record).items()}
    if mismatched := flat.keys() ^ fields.keys():
        advice = (
            "give their step the output type DensitySketch"
            if "sketch" in flat
            else "give ToRows their moments, and keyed"
        )
        raise ValueError(f"the results and their schema differ in {min(mismatched)}; {advice}")
    if isinstance(result, tuple) and len(key_names) < 2:
        flat["key"] = key_text(objects.to_json_value(result[0])) if fields["key"] is str else result[0]
    return schemas.Row(**{name: None if flat[name] is None else kind(flat[name]) for name, kind in fields.items()})


@functools.lru_cache(maxsize=1024)
def _field_name(column: str) -> str:
    return re.sub(r"\W", "_", column)
