"""Writing Arrow tables, one after another, in the format that a file's name says. Their values are not altered."""

import contextlib
import functools
import json
from collections.abc import Callable, Iterator, Sequence
from typing import Any, BinaryIO

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from gk_beam.files.output import record_files
from gk_beam.tables import copies
from gk_beam.tables.table import numbered
from gk_beam.tables.values import numbers

Write = Callable[[Sequence[Any]], None]  # takes the columns of some rows
_TEXT_VALUES = 1 << 20  # are made into text at a time
_GROUP_BYTES = 64 << 20  # of a Parquet row group


def is_array(path: str) -> bool:
    return path.lower().endswith(".npy")


def verbatim(path: str) -> bytes | None:
    """The spelling in which a column can be copied into this file as it is."""
    kind = record_files.format_of(path)
    return None if kind in (None, "parquet") else copies.POINT if kind in ("csv", "tsv") else copies.JSON


@contextlib.contextmanager
def writer(path: str, schema: pa.Schema, rows: int) -> Iterator[Write]:
    """A .npy file has to say first how many `rows` will come. Its columns are numbers of one type."""
    kind = record_files.format_of(path)
    with record_files.created(path) as file, contextlib.ExitStack() as stack:
        write: Callable[[pa.Table], None]
        if is_array(path):
            dtype = pa.array([], schema.types[0]).to_numpy(zero_copy_only=False).dtype
            header = {"descr": dtype.str, "fortran_order": False, "shape": (rows, len(schema))}
            np.lib.format.write_array_header_2_0(file, header)
            write = functools.partial(_write_array, file)
        elif kind == "parquet":
            write = stack.enter_context(_parquet(file, schema))
        elif kind in ("csv", "tsv"):
            write = functools.partial(
                _in_parts, functools.partial(_write_delimited, file, "," if kind == "csv" else "\t")
            )
            if schema.names != numbered(len(schema)):  # as a header, those would be read as a row
                write(pa.table([[name] for name in schema.names], schema.names))
        else:
            write = functools.partial(_in_parts, functools.partial(_write_objects, file))
        yield lambda columns: write(pa.Table.from_arrays(list(columns), schema=schema))


@contextlib.contextmanager
def _parquet(file: BinaryIO, schema: pa.Schema) -> Iterator[Callable[[pa.Table], None]]:
    held: list[pa.Table] = []
    # Floats and row numbers seldom repeat, and trying a dictionary on them takes most of the time.
    repeating = [field.name for field in schema if numbers.is_text(field.type) or pa.types.is_dictionary(field.type)]
    with pq.ParquetWriter(file, schema, use_dictionary=repeating) as parquet:

        def write(table: pa.Table | None) -> None:
            held.extend([] if table is None else [table])
            if held and (table is None or sum(each.nbytes for each in held) >= _GROUP_BYTES):
                parquet.write_table(pa.concat_tables(held))
                held.clear()

        yield write
        write(None)


def _write_array(file: BinaryIO, table: pa.Table) -> None:
    file.write(np.array([column.to_numpy() for column in table.columns]).T.tobytes())


def _in_parts(write: Callable[[pa.RecordBatch], None], table: pa.Table) -> None:
    rows = max(int(len(table) * min(8 * _TEXT_VALUES / max(table.nbytes, 1), 1)), 1)
    for batch in table.to_batches(rows):
        if len(batch):
            write(batch)


def _write_delimited(file: BinaryIO, separator: str, batch: pa.RecordBatch) -> None:
    cells = []
    for column in batch.columns:
        text = copies.as_text(column).fill_null("")
        if (
            not numbers.is_number(column.type)
            and pc.any(special := pc.match_substring_regex(text, f'[{separator}"\r\n]')).as_py()
        ):
            text = pc.if_else(
                special, pc.binary_join_element_wise('"', pc.replace_substring(text, '"', '""'), '"', ""), text
            )
        cells.append(text)
    lines = pc.binary_join_element_wise(*cells, separator)
    whole = pc.binary_join(pa.ListArray.from_arrays([0, len(lines)], lines), "\n")
    file.write(whole[0].as_buffer().to_pybytes() + b"\n")


def _write_objects(file: BinaryIO, batch: pa.RecordBatch) -> None:
    members = []
    for field, column in zip(batch.schema, batch.columns, strict=True):
        values = numbers.to_python(numbers.plain(column))
        if copies.spelling(field) != copies.JSON:
            values = [json.dumps(copies.jsonable(value)) for value in values]
        name = json.dumps(field.name)
        members.append([value and f"{name}: {value}" for value in values])
    file.write("".join(f"{{{', '.join(filter(None, row))}}}\n" for row in zip(*members, strict=True)).encode())
