"""Chooses the schema and the writer's options for rows that go to Parquet or Arrow, after those of the input."""

import io
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import pyarrow as pa
import pyarrow.parquet as pq

from gk_beam.files.formats.binary.arrow_ipc import ArrowIpc
from gk_beam.files.formats.binary.parquet import Parquet
from gk_beam.files.formats.source import FileSource
from gk_beam.files.output import schema_metadata
from gk_beam.tables.common_schema import CommonSchema
from gk_beam.tables.names import format_names
from gk_beam.tables.values import layouts, numbers

_DICTIONARY_OF_RECORDS = re.compile(r"dictionary<values=(extension|struct|\w*list)")  # as `pandas.cut` gives


class FilePlan(NamedTuple):
    """How rows are to be stored."""

    schema: pa.Schema  # as the file can hold it, with metadata that is true of it
    options: dict[str, Any]  # for `open_writer`: those of the first input, if it has the file's format
    losses: list[str]


def plan_file(schema: pa.Schema, common: CommonSchema, sources: Sequence[FileSource], file_format: str) -> FilePlan:
    """Fits `schema`, which is the common one with any added columns, to a Parquet or Arrow file."""
    first, is_parquet = sources[0], file_format == "parquet"
    is_own_format = all(isinstance(source, Parquet if is_parquet else ArrowIpc) for source in sources)
    schema, losses = _fit_to_parquet(schema) if is_parquet else (schema, [])
    options: dict[str, Any] = {}
    if isinstance(first, Parquet):
        encoding = first.describe_encoding()
        options["parquet_options"] = encoding.writer_options if is_own_format else None
        losses += [
            f"the field {name!r} keeps its values, but not Parquet's type {annotation}, which Arrow lacks"
            for name, annotation in encoding.unwritable.items()
        ]
    elif isinstance(first, ArrowIpc):
        options["arrow_stream"] = is_own_format and first.batches is None and file_format == "arrow"
    if varying := common.varying_metadata - {schema_metadata.GEO, schema_metadata.PANDAS}:
        keys = format_names(sorted(key.decode(errors="replace") for key in varying))
        losses.append(f"the metadata {keys} is the first file's, though the files differ in it")
    schema = schema_metadata.forget_changed_columns(schema, common.first)
    if schema_metadata.GEO in common.varying_metadata:
        schema = schema_metadata.forget_bounds(schema)
    return FilePlan(schema if is_own_format else schema_metadata.with_geoparquet(schema), options, losses)


def _fit_to_parquet(schema: pa.Schema) -> tuple[pa.Schema, list[str]]:
    """Gives each column that Parquet cannot hold the nearest type that it can, and says which those are."""
    fields, losses = list(map(_without_nested_views, schema)), []
    for i, field in enumerate([] if _fits_parquet(*fields) else fields):
        if not _fits_parquet(field):
            plain = pa.field(field.name, layouts.plain_type(field.type, field))
            fields[i] = plain if _fits_parquet(plain) else pa.field(field.name, pa.string())
            losses.append(f"column {field.name!r} is {fields[i].type}, since Parquet has no {field.type}")
    return pa.schema(fields, schema.metadata), losses


def _fits_parquet(*fields: pa.Field) -> bool:
    """Returns whether Arrow can write these fields. A dictionary of records would fail only at the first row."""
    try:
        pq.ParquetWriter(io.BytesIO(), pa.schema(fields)).close()
    except pa.ArrowNotImplementedError:
        return False
    return not any(_DICTIONARY_OF_RECORDS.search(str(field.type)) for field in fields)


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
