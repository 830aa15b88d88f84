"""The table writer: batches of columns in; CSV, TSV, JSON Lines, Parquet or Arrow out, as the file's name says."""

import contextlib
import os
import tempfile
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, BinaryIO

import pyarrow as pa
import pyarrow.parquet as pq

from gk_beam.files.output import text_formats
from gk_beam.files.output.paths import SEPARATORS, TYPED_FORMATS, format_of, open_output
from gk_beam.tables import text_columns
from gk_beam.tables.values import numbers

_ROW_GROUP_BYTES = 64 << 20

_WriteTable = Callable[[pa.Table], None]


@contextlib.contextmanager
def open_writer(
    path: str,
    schema: pa.Schema,
    *,
    python_values: bool = False,
    guard: bool = True,
    header: bool = True,
    arrow_stream: bool = False,
    parquet_options: Mapping[str, Any] | None = None,
) -> Iterator[Callable[[Iterable[Any]], None]]:
    """Opens a table file, and yields a function that appends one batch of rows, given as columns.

    Args:
        path: The file, which appears only once it is complete.
        schema: The columns.
        python_values: If False, columns are Arrow arrays. If True, they are lists of Python values, as in results and
            rejected rows, and the lines of CSV end in CRLF.
        guard: Whether CSV and TSV put an apostrophe before text that a spreadsheet would run as a formula.
        header: Whether CSV and TSV start with the names. Names that are only numbers would be read back as a row.
        arrow_stream: Whether Arrow has the stream format, whatever the suffix.
        parquet_options: Keyword arguments for `ParquetWriter`.
    """
    file_format = format_of(path)
    with open_output(path) as file, contextlib.ExitStack() as stack:
        write: _WriteTable
        if file_format == "parquet":
            write = stack.enter_context(_parquet_writer(file, schema, parquet_options or {}))
        elif file_format in TYPED_FORMATS:
            write = stack.enter_context(_arrow_writer(file, schema, file_format == "arrows" or arrow_stream))
        elif file_format in SEPARATORS:
            line_end = "\r\n" if python_values else "\n"

            def write(table: pa.Table) -> None:
                file.writelines(text_formats.delimited_lines(table, SEPARATORS[file_format], line_end, guard=guard))

            if header:
                write(_to_text_table([[name] for name in schema.names], schema.names))
        else:

            def write(table: pa.Table) -> None:
                file.writelines(b"\n".join([*objects, b""]) for objects in text_formats.json_objects(table))

        def write_columns(columns: Iterable[Any]) -> None:
            if python_values and file_format in SEPARATORS:
                write(_to_text_table(columns, schema.names))
            else:
                arrays = map(_to_arrow, columns, schema.types) if python_values else columns
                write(pa.Table.from_arrays(list(arrays), schema=schema))

        yield write_columns


def _to_arrow(values: list[Any], arrow_type: pa.DataType) -> pa.Array:
    """Converts Python values to an Arrow type. Arrow alone would refuse an integer that a float has to round."""
    if arrow_type == pa.float64():
        values = [value if value is None else float(value) for value in values]
    return pa.array(values).cast(arrow_type)


def _to_text_table(columns: Iterable[list[Any]], names: list[str]) -> pa.Table:
    """Formats values as Python prints them."""
    texts = ([None if value is None else text_columns.escape_surrogates(str(value)) for value in c] for c in columns)
    fields = [text_columns.text_field(name, text_columns.CSV) for name in names]
    return pa.Table.from_arrays([pa.array(text, pa.string()) for text in texts], schema=pa.schema(fields))


@contextlib.contextmanager
def _parquet_writer(file: BinaryIO, schema: pa.Schema, options: Mapping[str, Any]) -> Iterator[_WriteTable]:
    """Yields a function that buffers tables, however small, into row groups of a useful size."""
    buffer: list[pa.Table] = []
    size = 0
    # Floats and row numbers seldom repeat, and trying a dictionary on them takes most of the time.
    repeating = [field.name for field in schema if numbers.is_text(field.type) or pa.types.is_dictionary(field.type)]
    with pq.ParquetWriter(file, schema, use_dictionary=repeating, **options) as parquet:

        def write(table: pa.Table) -> None:
            nonlocal size
            buffer.append(table)
            if (size := size + table.get_total_buffer_size()) >= _ROW_GROUP_BYTES:
                parquet.write_table(pa.concat_tables(buffer))
                buffer.clear()
                size = 0

        yield write
        if buffer:
            parquet.write_table(pa.concat_tables(buffer))


@contextlib.contextmanager
def _arrow_writer(file: BinaryIO, schema: pa.Schema, as_stream: bool) -> Iterator[_WriteTable]:
    """Yields a function that writes tables as Arrow IPC.

    The file format allows a column only one dictionary, so tables that have dictionaries are spilled until all have
    been seen.
    """
    if as_stream or "dictionary<" not in str(schema.types):
        with (pa.ipc.new_stream if as_stream else pa.ipc.new_file)(file, schema) as writer:
            yield writer.write_table
        return
    with tempfile.TemporaryDirectory(prefix="gk-beam-") as folder:
        with pa.ipc.new_stream(spill := os.path.join(folder, "rows"), schema) as writer:
            yield writer.write_table
        options = pa.ipc.IpcWriteOptions(unify_dictionaries=True)
        with pa.memory_map(spill) as spilled:
            table = pa.ipc.open_stream(spilled).read_all()
            with pa.ipc.new_file(file, table.schema, options=options) as writer:
                writer.write_table(table)
