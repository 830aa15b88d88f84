"""Writes input rows as a table: to Parquet or Arrow, to another format than their own, or with further columns."""

import contextlib
import io
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from gk_beam.files.formats.binary.arrow_ipc import ArrowIpc
from gk_beam.files.formats.binary.parquet import Parquet
from gk_beam.files.output import (
    geometry_columns,
    json_files,
    paths,
    row_order,
    schema_metadata,
    table_files,
    text_formats,
)
from gk_beam.files.output.input_tables import DELIMITED, GEOJSON, TYPED, InputTables
from gk_beam.files.output.row_batches import RowBatch, stored_source
from gk_beam.tables import text_columns
from gk_beam.tables.names import format_names
from gk_beam.tables.values import layouts, numbers


class RowConverter:
    """A `RowWriter` that writes rows column by column, and names in its warnings what the format cannot hold.

    Args:
        tables: The input, for the family of the file's format.
        path: The file.
        added: Columns to put after the input's own. With any, the file is a report and not the user's rows, so CSV is
            guarded against formulas.
    """

    def __init__(self, tables: InputTables, path: str, added: Sequence[pa.Field] = ()) -> None:
        self._tables, self._path, self._is_report = tables, path, bool(added)
        self.warnings = dict.fromkeys(f"in {path}, {warning}" for warning in tables.common.warnings)
        self._options: dict[str, Any] = {}
        schema = tables.common.schema
        names = row_order.avoid_clashes(schema.names, [field.name for field in added])
        self._schema = pa.schema([*map(pa.Field.with_name, schema, names), *added], schema.metadata)
        if tables.family == TYPED:
            self._prepare_typed_file()
        elif tables.family != GEOJSON and (crs := tables.dataset.crs) and not self._keeps_features():
            self._warn(f"the coordinate system, {crs}, is not recorded")

    @contextlib.contextmanager
    def open(self, count: int) -> Iterator[Callable[..., None]]:
        """Yields a function that takes a batch, and then the arrays of any added columns."""
        with self._open_table() as write:

            def write_batch(batch: RowBatch, *added: pa.Array) -> None:
                columns = [*self._tables.columns(batch), *added]
                if self._tables.family == TYPED:
                    columns = [
                        text_columns.convert(column, field.with_type(column.type), field)
                        for column, field in zip(columns, self._schema, strict=True)
                    ]
                else:
                    for field, column in zip(self._schema, columns[: len(columns) - len(added)], strict=False):
                        self._check_text(field, numbers.unwrap(column, field))
                write(columns)

            yield write_batch

    def _warn(self, loss: str) -> None:
        self.warnings[f"in {self._path}, {loss}"] = None

    def _keeps_features(self) -> bool:
        """Returns whether the rows are GeoJSON features that are written as JSON, and so name their own system."""
        return self._tables.family != DELIMITED and geometry_columns.holds_features(
            self._tables.dataset.bindings[0].source
        )

    def _prepare_typed_file(self) -> None:
        """Chooses the metadata and the writer's options for Parquet or Arrow, after those of the input."""
        common, is_parquet = self._tables.common, paths.format_of(self._path) == "parquet"
        sources: list[Any] = [stored_source(binding.source) for binding in self._tables.dataset.bindings]
        if is_parquet:
            self._schema = pa.schema(map(_without_nested_views, self._schema), self._schema.metadata)
        if is_parquet and not _fits_parquet(self._schema):
            self._schema = pa.schema(map(self._fit_to_parquet, self._schema), self._schema.metadata)
        self._schema = schema_metadata.forget_changed_columns(self._schema, common.first)
        if schema_metadata.GEO in common.varying_metadata:
            self._schema = schema_metadata.forget_bounds(self._schema)
        if varying := common.varying_metadata - {schema_metadata.GEO, schema_metadata.PANDAS}:
            keys = format_names(sorted(key.decode(errors="replace") for key in varying))
            self._warn(f"the files differ in the metadata {keys}, and only the first file's is kept")
        encoding = sources[0].describe_encoding() if isinstance(sources[0], Parquet) else None
        for name, annotation in encoding.unwritable.items() if encoding else ():
            self._warn(f"the field {name!r} keeps its values, but not Parquet's type {annotation}, which Arrow lacks")
        if not all(isinstance(source, Parquet if is_parquet else ArrowIpc) for source in sources):
            self._schema = schema_metadata.with_geoparquet(self._schema)
        elif encoding:
            self._options = encoding.writer_options
        elif sources[0].batches is None and paths.format_of(self._path) == "arrow":
            self._options = {"stream": True}

    def _fit_to_parquet(self, field: pa.Field) -> pa.Field:
        """Returns the field, or the nearest one that Parquet can hold."""
        if _fits_parquet(pa.schema([field])):
            return field
        plain = pa.field(field.name, layouts.plain_type(field.type, field))
        if not _fits_parquet(pa.schema([plain])):
            plain = pa.field(field.name, pa.string())
        self._warn(f"column {field.name!r} is {plain.type}, since Parquet has no {field.type}")
        return plain

    def _check_text(self, field: pa.Field, column: pa.Array) -> None:
        """Warns if a text format cannot give a column back as it was."""
        is_delimited, where = self._tables.family == DELIMITED, f"column {field.name!r}"
        if "binary" in str(column.type):
            self._warn(f"the bytes of {where} are written as hexadecimal text")
        elif is_delimited and pa.types.is_nested(column.type):
            self._warn(f"the lists or records of {where} are written as JSON text")
        elif "duration" in str(column.type) or (not is_delimited and "decimal" in str(column.type)):
            self._warn(f"{where}, of type {column.type}, is written as text")
        if (pa.types.is_nested(column.type) or not is_delimited) and _has_non_finite(column):
            self._warn(f"NaN and infinity in {where} are written as null, since JSON has neither")
        is_unguarded = is_delimited and not self._is_report and not text_columns.text_format(field)
        if is_unguarded and numbers.is_text(column.type) and text_formats.find_formulas(column).true_count:
            self._warn(f"{where} has text that a spreadsheet would run as a formula; it is written unchanged")

    @contextlib.contextmanager
    def _open_table(self) -> Iterator[Callable[[list[pa.Array]], None]]:
        if self._tables.family != GEOJSON:
            with table_files.open_writer(
                self._path, self._schema, guard=self._is_report, options=self._options
            ) as write:
                yield write
            return

        def write_features(columns: list[pa.Array]) -> None:
            table = pa.Table.from_arrays(columns, schema=self._schema)
            points = iter(table[geometry_columns.POINT].cast(pa.binary()).to_pylist())
            properties = table.drop_columns(geometry_columns.POINT)
            for objects in text_formats.json_objects(properties) if properties.num_columns else [[b"{}"] * len(table)]:
                write_rows(
                    [
                        b'{"type": "Feature", "properties": %b, "geometry": %b}' % (each, next(points))
                        for each in objects
                    ]
                )

        with json_files.open_rows(self._path, json_files.feature_collection(self._tables.dataset.crs)) as write_rows:
            yield write_features


def _without_nested_views(field: pa.Field, is_nested: bool = False) -> pa.Field:
    """Replaces the views inside dictionaries, lists and structs, as Polars writes them.

    Arrow's Parquet writer fails on those halfway through a file. The Parquet type is the same either way.
    """
    arrow_type = field.type
    if "_view" not in str(arrow_type):
        return field
    children = [_without_nested_views(arrow_type.field(i), True) for i in range(arrow_type.num_fields)]
    if pa.types.is_dictionary(arrow_type):
        values = layouts.plain_type(arrow_type.value_type)
        return field.with_type(pa.dictionary(arrow_type.index_type, values, arrow_type.ordered))
    if pa.types.is_struct(arrow_type):
        return field.with_type(pa.struct(children))
    if pa.types.is_large_list(arrow_type):
        return field.with_type(pa.large_list(*children))
    if numbers.is_list(arrow_type):
        return field.with_type(pa.list_(*children, getattr(arrow_type, "list_size", -1)))
    return field.with_type(layouts.plain_type(arrow_type)) if is_nested else field


def _fits_parquet(schema: pa.Schema) -> bool:
    try:
        pq.ParquetWriter(io.BytesIO(), schema).close()
    except pa.ArrowNotImplementedError:
        return False
    return True


def _has_non_finite(array: pa.Array) -> bool:
    """Returns whether an array has NaN or an infinity, at any depth of lists and structs."""
    if pa.types.is_floating(array.type):
        return bool(pc.is_finite(array.cast(pa.float64())).false_count)
    if pa.types.is_struct(array.type):
        return any(map(_has_non_finite, array.flatten()))
    return numbers.is_list(array.type) and _has_non_finite(array.flatten())
