"""Sketches in SQL, as functions of DuckDB. A sketch is a BLOB, and a NULL argument gives NULL."""

import functools
import json
import re
import threading
from collections import OrderedDict
from collections.abc import Callable
from typing import Any

import numpy as np
import pyarrow as pa

from gk_beam.errors import InputError, require
from gk_beam.files.output import record_files
from gk_beam.kernels.arrays import Floats, Mask, sort_into_runs
from gk_beam.sketches import merging
from gk_beam.sketches.accumulator import Accumulator, restore
from gk_beam.sketches.degree_names import find_lat_lon
from gk_beam.sketches.density import SketchDensity
from gk_beam.sketches.metadata import Metadata
from gk_beam.sketches.points import Points
from gk_beam.sketches.settings import Settings
from gk_beam.sketches.sketch import DensitySketch, unwrap
from gk_beam.tables.values import lengths, numbers

_SQL_TYPES = {str: "VARCHAR", int: "BIGINT", float: "DOUBLE"}
_OPEN_BYTES = 256 << 20  # of sketches that `gk_density` keeps open
_LEAST_OPEN_BYTES = 64 << 10  # what even a tiny one takes

# DuckDB would copy the sketch for each of the 2,048 rows of a batch. So a batch is first looked up by the sketch's
# hash, and only the rows of a sketch that is not yet open are given its bytes, one at a time.
_DENSITY_MACRO = """CREATE OR REPLACE TEMP MACRO gk_density(sketch, point) AS coalesce(
    _gk_density_if_open(hash(sketch), point), _gk_open_for_density(hash(sketch), sketch, point)
)"""


def register_duckdb(connection: Any) -> None:
    """Adds `gk_sketch`, `gk_merge`, `gk_count`, `gk_report`, `gk_compare` and `gk_density` to a DuckDB connection.

    It needs the `duckdb` extra. docs/sql.md describes the functions.

    Args:
        connection: What `duckdb.connect` gave. It may be read-only, and may have the functions already.
    """
    duckdb, empty, sketches = require("duckdb", "duckdb", "SQL"), DensitySketch(1.0), _OpenSketches()

    def struct_like(record: dict[str, Any]) -> Any:
        return duckdb.struct_type({name: _SQL_TYPES[kind] for name, kind in record_files.column_types(record).items()})

    functions: list[tuple[str, Callable[..., Any], list[str] | None, Any]] = [
        ("gk_sketch", _sketch_each, None, "BLOB"),
        ("gk_merge", _merge, ["BLOB[]"], "BLOB"),
        ("gk_count", _count, ["BLOB"], "DOUBLE"),
        ("gk_report", _report, ["BLOB"], struct_like(empty.report().to_dict())),
        ("gk_compare", _compare, ["BLOB", "BLOB"], struct_like(empty.compare(empty).to_dict())),
        ("_gk_density_if_open", sketches.densities_if_open, None, "DOUBLE"),
        ("_gk_open_for_density", sketches.open_for_density, None, "DOUBLE"),
    ]
    present = {name for (name,) in connection.execute("SELECT function_name FROM duckdb_functions()").fetchall()}
    for name, function, parameters, returns in functions:
        if name not in present:
            kind = "arrow" if name in ("gk_sketch", "_gk_density_if_open") else "native"  # a batch, or a row, at a time
            connection.create_function(name, function, parameters, returns, type=kind, null_handling="special")
    connection.execute(_DENSITY_MACRO)


def _to_places(values: pa.Array, *, geo: bool) -> tuple[Floats, Mask]:
    """Takes numbers, lists or structs. Returns the points that have every coordinate, and a mask of which those are."""
    is_present, present = np.array(values.is_valid()), values.drop_null()
    if not len(present):
        return np.empty((0, 0)), is_present
    if pa.types.is_struct(values.type):
        order = find_lat_lon(tuple(field.name for field in values.type)) if geo else None
        columns = present.flatten()
        coords = np.column_stack([_to_floats(columns[i]) for i in order or range(len(columns))])
    elif numbers.is_list(values.type):
        widths = np.array(present.value_lengths())
        if widths.min() != widths.max():
            raise InputError(f"the points have dimension {widths.min()} and also {widths.max()}")
        coords = _to_floats(present.flatten()).reshape(len(present), widths[0])
    else:
        coords = _to_floats(present)[:, None]
    is_present[is_present] = is_whole = ~np.isnan(coords).any(axis=1)
    return coords[is_whole], is_present


def _field_names(point_type: pa.DataType) -> tuple[str, ...]:
    """Returns the names of a struct's fields. DuckDB numbers those of `(x, y)`, which has none."""
    names = tuple(field.name for field in point_type) if pa.types.is_struct(point_type) else ()
    return () if any(re.fullmatch(r"(element|v)?\d*", name) for name in names) else names


def _to_floats(values: pa.Array) -> Floats:
    if not (numbers.is_number(values.type) or pa.types.is_null(values.type)):
        raise InputError(f"a point is a number, or a list or a struct of numbers such as [x, y], not of {values.type}")
    return numbers.to_numbers(values, ".")


def _without_decimals(value: Any) -> Any:
    """Returns a number, a list or a struct with floats in place of decimals, such as SQL's 0.05."""
    return json.loads(json.dumps(value, default=float))


def _sketch_each(*arguments: pa.ChunkedArray) -> pa.Array:
    """Takes columns of lists of points, of sigmas and perhaps of options, which are those of `DensitySketch`."""
    if len(arguments) not in (2, 3) or not (numbers.is_list(arguments[0].type) or pa.types.is_null(arguments[0].type)):
        raise InputError("gk_sketch takes a list of points and a sigma, as in gk_sketch(list([x, y]), 25)")
    lists, sigmas, *options = arguments
    return pa.array(map(_sketch, lists, sigmas.to_pylist(), *(each.to_pylist() for each in options)), pa.large_binary())


def _sketch(points: pa.ListScalar, sigma: Any, options: Any = None) -> bytes | None:
    if not points.is_valid or sigma is None:
        return None
    if not isinstance(options, dict | None):
        raise InputError(f"the options of gk_sketch are a struct, such as {{'normalize': true}}, not {options!r}")
    options = _without_decimals(options or {})
    if unknown := options.keys() - Settings.__dataclass_fields__.keys():
        raise InputError(f"gk_sketch has no option {min(unknown)!r}")
    if isinstance(sigma, str):
        sigma, options = lengths.parse(sigma), options | {"geo": True}
    sketch = DensitySketch(_without_decimals(sigma), **options)
    coords, _ = _to_places(points.values, geo=sketch.settings.geo)
    sketch.update(Points(coords, rejected=len(points) - points.values.null_count - len(coords)))
    if not sketch.settings.geo:
        unwrap(sketch).metadata = Metadata(_field_names(points.values.type))
    return sketch.to_bytes()


def _merge(stored: list[bytes | None] | None) -> bytes | None:
    sketches: list[Accumulator] = []
    for position, data in enumerate(stored or (), start=1):
        try:
            if data is not None:
                sketches.append(restore(data))
                sketches[0].check_compatible(sketches[-1])
        except ValueError as error:
            raise InputError(f"sketch {position} of the list (counting from 1): {error}") from None
    return merging.merge_all(sketches).to_bytes() if sketches else None


def _count(stored: bytes | None) -> float | None:
    return None if stored is None else restore(stored).report().diversity_index.value


def _report(stored: bytes | None) -> dict[str, Any] | None:
    """A struct's fields are fixed, so it has M2 and no higher moment."""
    if stored is None:
        return None
    row = record_files.flatten(restore(stored).report().to_dict())
    return {name: row.get(name) for name in _report_fields()}


@functools.cache
def _report_fields() -> list[str]:
    return list(record_files.flatten(DensitySketch(1.0).report().to_dict()))


def _compare(a: bytes | None, b: bytes | None) -> dict[str, Any] | None:
    if a is None or b is None:
        return None
    return record_files.flatten(DensitySketch.from_bytes(a).compare(DensitySketch.from_bytes(b)).to_dict())


class _OpenSketches:
    """The density functions of the sketches that were last opened, by their hashes. DuckDB's threads share it."""

    def __init__(self) -> None:
        self._open: OrderedDict[int, tuple[SketchDensity, int]] = OrderedDict()  # with the bytes that each counts for
        self._bytes, self._lock = 0, threading.Lock()

    def densities_if_open(self, hashes: Any, points: Any) -> pa.Array:
        """Takes two columns, and gives null where the sketch is not open."""
        densities = np.full(len(points), np.nan)
        order, distinct, bounds = sort_into_runs(hashes.to_numpy().view(np.int64))
        for sketch_hash, rows in zip(distinct.view(np.uint64).tolist(), np.split(order, bounds[1:-1]), strict=True):
            if entry := self._open.get(sketch_hash):
                densities[rows] = _densities(entry[0], points.take(rows).combine_chunks())
        return pa.array(densities, from_pandas=True)

    def open_for_density(self, sketch_hash: Any, stored: Any, point: Any) -> float | None:
        if stored is None or point is None:
            return None
        with self._lock:
            if (entry := self._open.get(sketch_hash)) is None:
                entry = self._open[sketch_hash] = SketchDensity(restore(stored)), max(len(stored), _LEAST_OPEN_BYTES)
                self._bytes += entry[1]
                while self._bytes > _OPEN_BYTES and len(self._open) > 1:
                    self._bytes -= self._open.popitem(last=False)[1][1]
        (density,) = _densities(entry[0], pa.array([_without_decimals(point)]))
        return None if np.isnan(density) else float(density)


def _densities(density: SketchDensity, points: pa.Array) -> Floats:
    """Returns NaN for a point that lacks a coordinate."""
    values, (places, is_present) = np.full(len(points), np.nan), _to_places(points, geo=density.settings.geo)
    density.check_names(_field_names(points.type))
    values[is_present] = density.at(places).value
    return values
