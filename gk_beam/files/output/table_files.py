"""The table writer: batches of columns in; CSV, TSV, Parquet, JSON Lines or .npy out, as the file's name says."""

import contextlib
import functools
import json
import re
from collections.abc import Callable, Iterable, Iterator
from typing import Any, BinaryIO

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from gk_beam.files.output.paths import format_of, open_output
from gk_beam.tables import text_columns
from gk_beam.tables.table import numbered_names
from gk_beam.tables.values import numbers

_SEPARATORS = {"csv": ",", "tsv": "\t"}
_TEXT_BATCH_BYTES = 8 << 20  # of Arrow data, formatted as text at a time
_ROW_GROUP_BYTES = 64 << 20
_FORMULA = re.compile(r"\s*[=+\-@]|[\t\r]")
_NUMBER = re.compile(r"-?\d+(\.\d+)?")


def is_npy(path: str) -> bool:
    """Returns whether the path names a .npy file."""
    return path.lower().endswith(".npy")


def verbatim_format(path: str) -> bytes | None:
    """Returns the text format in which a column can be copied into this file unchanged; None if the file is typed."""
    if (file_format := format_of(path)) in (None, "parquet"):
        return None
    return text_columns.CSV if file_format in _SEPARATORS else text_columns.JSON


@contextlib.contextmanager
def open_writer(
    path: str, schema: pa.Schema, rows: int = 0, *, python_values: bool = False
) -> Iterator[Callable[[Iterable[Any]], None]]:
    """Opens a table file, and yields a function that appends one batch of rows, given as columns.

    Args:
        path: The file, which appears only once it is complete.
        schema: The columns. For .npy they are all numbers of one type.
        rows: How many rows will come. Only .npy needs it, for its header.
        python_values: If False, columns are Arrow arrays, whose values are written unaltered. If True, they are lists
            of Python values, as in results and rejected rows. CSV is then meant for a spreadsheet: lines end in CRLF,
            and text that starts like a formula is guarded. In Parquet each batch is then one row group.
    """
    file_format = format_of(path)
    with open_output(path) as file, contextlib.ExitStack() as stack:
        write: Callable[[pa.Table], None]
        if is_npy(path):
            dtype = pa.array([], schema.types[0]).to_numpy(zero_copy_only=False).dtype
            header = {"descr": dtype.str, "fortran_order": False, "shape": (rows, len(schema))}
            np.lib.format.write_array_header_2_0(file, header)
            write = functools.partial(_write_npy, file)
        elif file_format == "parquet" and python_values:
            write = stack.enter_context(pq.ParquetWriter(file, schema)).write_table
        elif file_format == "parquet":
            write = stack.enter_context(_buffered_parquet_writer(file, schema))
        elif file_format in _SEPARATORS:
            separator, line_end = _SEPARATORS[file_format], "\r\n" if python_values else "\n"
            write = functools.partial(_write_delimited, file, separator, line_end)
            if python_values or schema.names != numbered_names(len(schema)):  # a header of 1,2,3 would be read as a row
                names = _quote(pa.array(schema.names, pa.string()), separator).to_pylist()
                file.write((separator.join(names) + line_end).encode())
        else:
            write = functools.partial(_write_json_lines, file)

        def write_columns(columns: Iterable[Any]) -> None:
            if python_values and file_format in _SEPARATORS:
                write(pa.table([*map(_to_spreadsheet_text, columns)], schema.names))
            else:
                arrays = map(_to_arrow, columns, schema.types) if python_values else columns
                write(pa.Table.from_arrays(list(arrays), schema=schema))

        yield write_columns


def _to_arrow(values: list[Any], arrow_type: pa.DataType) -> pa.Array:
    """Converts Python values to an Arrow type. Arrow alone would refuse an integer that a float has to round."""
    if arrow_type == pa.float64():
        values = [value if value is None else float(value) for value in values]
    return pa.array(values).cast(arrow_type)


def _to_spreadsheet_text(values: list[Any]) -> pa.Array:
    """Formats values as Python prints them, and guards text against being run as a formula."""
    guard = functools.cache(_guard_formula)  # most text, such as a method or a window's start, repeats
    texts = [guard(value) if isinstance(value, str) else "" if value is None else str(value) for value in values]
    return pa.array(texts, pa.string())


def _guard_formula(text: str) -> str:
    """Puts an apostrophe before text that starts like a formula, which a spreadsheet would otherwise run."""
    return text_columns.escape_surrogates(f"'{text}" if _FORMULA.match(text) and not _NUMBER.fullmatch(text) else text)


@contextlib.contextmanager
def _buffered_parquet_writer(file: BinaryIO, schema: pa.Schema) -> Iterator[Callable[[pa.Table], None]]:
    """Yields a function that buffers tables, however small, into row groups of a useful size."""
    buffer: list[pa.Table] = []
    # Floats and row numbers seldom repeat, and trying a dictionary on them takes most of the time.
    repeating = [field.name for field in schema if numbers.is_text(field.type) or pa.types.is_dictionary(field.type)]
    with pq.ParquetWriter(file, schema, use_dictionary=repeating) as parquet:

        def write(table: pa.Table) -> None:
            buffer.append(table)
            if sum(buffered.nbytes for buffered in buffer) >= _ROW_GROUP_BYTES:
                parquet.write_table(pa.concat_tables(buffer))
                buffer.clear()

        yield write
        if buffer:
            parquet.write_table(pa.concat_tables(buffer))


def _write_npy(file: BinaryIO, table: pa.Table) -> None:
    file.write(np.array([column.to_numpy() for column in table.columns]).T.tobytes())


def _small_batches(table: pa.Table) -> Iterator[pa.RecordBatch]:
    """Cuts a table into batches that are not empty, and whose text is small enough to hold."""
    rows = max(int(len(table) * min(_TEXT_BATCH_BYTES / max(table.nbytes, 1), 1)), 1)
    return filter(len, table.to_batches(rows))


def _join(text: pa.Array, separator: str) -> bytes:
    """Returns all the values, of which none is null, as one run of UTF-8."""
    return bytes(pc.binary_join(pa.ListArray.from_arrays([0, len(text)], text), separator)[0].as_buffer())


def _quote(text: pa.Array, separator: str) -> pa.Array:
    """Quotes the values that hold a separator, a quote or a line end."""
    data = _join(text, "")  # far quicker to search than each value, and most columns need no quotes
    if not any(special in data for special in f'{separator}"\r\n'.encode()):
        return text
    needs_quotes = pc.match_substring_regex(text, f'[{separator}"\r\n]')
    quoted = pc.binary_join_element_wise('"', pc.replace_substring(text, '"', '""'), '"', "")
    return pc.if_else(needs_quotes, quoted, text)


def _write_delimited(file: BinaryIO, separator: str, line_end: str, table: pa.Table) -> None:
    for batch in _small_batches(table):
        fields = [_quote(text_columns.to_text(column).fill_null(""), separator) for column in batch.columns]
        file.write(_join(pc.binary_join_element_wise(*fields, separator), line_end) + line_end.encode())


def _write_json_lines(file: BinaryIO, table: pa.Table) -> None:
    """Writes one object a row. In a column that is JSON text already, a null is a member that the object lacked."""
    for batch in _small_batches(table):
        members = []
        for field, column in zip(batch.schema, batch.columns, strict=True):
            values = numbers.to_python(numbers.unwrap(column))
            if text_columns.text_format(field) != text_columns.JSON:
                values = [json.dumps(text_columns.to_jsonable(value)) for value in values]
            name = json.dumps(field.name)
            members.append([f"{name}: {value}" if value else None for value in values])
        file.write("".join(f"{{{', '.join(filter(None, row))}}}\n" for row in zip(*members, strict=True)).encode())
