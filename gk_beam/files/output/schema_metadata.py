"""Keeps the metadata of pandas, GeoParquet and Spark true of the rows and columns that are written."""

import contextlib
import json
from typing import Any, NamedTuple

import pyarrow as pa

from gk_beam.files.output.geometry_columns import is_default_crs
from gk_beam.kernels.arrays import Ints
from gk_beam.tables.adapters import geoarrow

PANDAS, GEO = b"pandas", b"geo"
UNNAMED_INDEX = "__index_level_0__"
# Each lists the columns once more, and its reader believes it over the file's own schema.
_COPIES_OF_SCHEMA = (b"org.apache.spark.sql.parquet.row.metadata", b"parquet.avro.schema", b"avro.schema")


class RangeIndex(NamedTuple):
    """A pandas index that is stored only as metadata. Once rows are missing, it has to be a column."""

    name: Any
    values: range

    @classmethod
    def of(cls, schema: pa.Schema) -> "RangeIndex | None":
        """Returns a schema's range index, or None if it has none."""
        with contextlib.suppress(TypeError, LookupError, ValueError):
            (index,) = _parse(schema, PANDAS)["index_columns"]
            return cls(index["name"], range(index["start"], index["stop"], index["step"]))
        return None

    def append_to(self, table: pa.Table, row_numbers: Ints) -> pa.Table:
        """Returns the table with this index as a last column, for the rows of these numbers."""
        pandas = _parse(table.schema, PANDAS)
        name = UNNAMED_INDEX if self.name is None or str(self.name) in table.column_names else str(self.name)
        column = {
            "name": self.name,
            "field_name": name,
            "pandas_type": "int64",
            "numpy_type": "int64",
            "metadata": None,
        }
        pandas |= {"index_columns": [name], "columns": [*pandas.get("columns", ()), column]}
        table = table.append_column(name, [self.values.start + self.values.step * row_numbers])
        return table.replace_schema_metadata(_replace(table.schema, PANDAS, pandas).metadata)


def forget_changed_columns(schema: pa.Schema, original: pa.Schema) -> pa.Schema:
    """Removes what the metadata says of columns that no longer have the name and type that they had in `original`."""
    types = dict(zip(original.names, original.types, strict=True))
    unchanged = {field.name for field in schema if field.name in types and field.type == types[field.name]}
    if len(unchanged) == len(schema):
        return schema
    with contextlib.suppress(TypeError, LookupError, ValueError):
        pandas = _parse(schema, PANDAS)
        described = unchanged | {name for name in pandas["index_columns"] if name in schema.names}
        pandas["columns"] = [column for column in pandas["columns"] if column["field_name"] in described]
        schema = _replace(schema, PANDAS, pandas)
    metadata = schema.metadata or {}
    return schema.with_metadata({key: value for key, value in metadata.items() if key not in _COPIES_OF_SCHEMA})


def forget_bounds(schema: pa.Schema) -> pa.Schema:
    """Removes the bounds and the list of shapes from GeoParquet metadata, which describe only one of several files."""
    geo = _parse(schema, GEO)
    for column in geo["columns"].values():
        column.pop("bbox", None)
        column["geometry_types"] = []
    return _replace(schema, GEO, geo)


def with_geoparquet(schema: pa.Schema) -> pa.Schema:
    """Describes the schema's geometry as GeoParquet does, if only GeoArrow's field metadata declares it."""
    columns: dict[str, dict[str, Any]] = {}
    for name, declared in geoarrow.read_metadata(schema).items():
        if declared.encoding != "wkt":  # which GeoParquet does not allow
            columns[name] = {"encoding": declared.encoding.replace("wkb", "WKB"), "geometry_types": []}
            if declared.crs is None or not is_default_crs(declared.crs):  # absent means WGS 84; null means unknown
                columns[name]["crs"] = declared.crs and declared.crs.to_projjson()
    if not columns or GEO in (schema.metadata or {}):
        return schema
    return _replace(schema, GEO, {"version": "1.1.0", "primary_column": next(iter(columns)), "columns": columns})


def _replace(schema: pa.Schema, key: bytes, value: dict[str, Any]) -> pa.Schema:
    return schema.with_metadata((schema.metadata or {}) | {key: json.dumps(value).encode()})


def _parse(schema: pa.Schema, key: bytes) -> dict[str, Any]:
    return dict(json.loads(schema.metadata[key]))
