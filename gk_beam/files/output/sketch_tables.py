"""Sketches as a table, with a row for each: its key's columns, its window, its sigma, and its bytes as `sketch`.

Other programs write such tables too. So in reading, only `sketch` is needed, and any plain column is part of the key.
"""

import itertools
import json
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, BinaryIO

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from gk_beam.errors import InputError
from gk_beam.files import listing
from gk_beam.files.output import record_files, table_files
from gk_beam.sketches.column_names import fold_name, format_names, has_names
from gk_beam.sketches.stored import frame
from gk_beam.tables.labels import UNNAMED_KEY, WINDOW_FIELDS, Label
from gk_beam.tables.table import TableSchema
from gk_beam.tables.values import keys, layouts, numbers, times

SKETCH = "sketch"
FIRST_ROWS = 8  # that show whether a table holds sketches, though some may be null
_BATCH_BYTES = 32 << 20  # of sketches that are in memory at a time
_WRITTEN_COLUMNS = b"gk_beam.columns"  # in a file's metadata, to tell whether another program has partitioned it
_RENAMED = {f"key_{name}": name for name in (SKETCH, "sigma", *WINDOW_FIELDS)}  # by `key_column_names`
_ROW_INDEX = "__index_level_"  # how pandas names the index of a frame that was filtered


def to_tables(entries: Iterable[tuple[Label, bytes]]) -> Iterator[pa.Table]:
    """Yields the rows of labelled sketches, a batch at a time. The labels must all have the same fields."""
    entries = iter(entries)
    while True:
        batch, size = [], 0
        for entry in entries:
            batch.append(entry)
            if (size := size + len(entry[1])) >= _BATCH_BYTES:
                break
        if not batch:
            return
        labels, sketches = zip(*batch, strict=True)
        sigmas = [frame.sigma_of(stored) for stored in sketches]
        table, first = pa.table({"sigma": sigmas, SKETCH: pa.array(sketches, pa.binary())}), labels[0]
        windows = [label.window for label in labels] if first.window else None
        yield record_files.with_labels(
            table, [label.key for label in labels] if first.keyed else None, first.key_names, windows
        )


def write(path: str, entries: Iterable[tuple[Label, bytes]]) -> None:
    """Writes one or more labelled sketches to a Parquet file."""
    tables = to_tables(entries)
    first = next(tables)
    schema = first.schema.with_metadata({_WRITTEN_COLUMNS: json.dumps(first.column_names)})
    with table_files.open_writer(path, schema) as write_columns:
        for table in itertools.chain([first], tables):
            write_columns(table.columns)


def is_sketch_table(first_rows: pa.Table | pa.RecordBatch) -> bool:
    """Tells a table of sketches from one of points, which may have a column of that name too."""
    by_name = dict(zip(map(fold_name, first_rows.schema.names), first_rows.columns, strict=True))
    if SKETCH not in by_name or not numbers.is_binary(layouts.plain_type(by_name[SKETCH].type)):
        return False
    others = (column.type for name, column in by_name.items() if name != "sigma")
    has_points = any(pa.types.is_floating(each) or numbers.is_list(each) for each in others)
    return not has_points or any((value or b"").startswith(frame.MAGIC) for value in by_name[SKETCH].to_pylist())


def holds_sketches(file: BinaryIO) -> bool:
    """Takes a Parquet file. If it is damaged, whoever reads it will say so."""
    try:
        parquet = pq.ParquetFile(file)
        has_column = has_names(parquet.schema_arrow.names, [SKETCH])
        return has_column and is_sketch_table(
            next(parquet.iter_batches(FIRST_ROWS), parquet.schema_arrow.empty_table())
        )
    except (pa.ArrowException, OSError):
        return False


def name_row(name: str, row: int) -> str:
    return f"row {row} of {name} (counting from 0)"


def read_file(path: str, file: BinaryIO) -> Iterator[tuple[Label, bytes | None]]:
    """Yields the label and the sketch of each row of a Parquet file.

    Folders such as city=Oslo add columns, unless the file still has just the columns that `write` gave it.
    """
    try:
        parquet, row = pq.ParquetFile(file), 0
        schema = parquet.schema_arrow
        is_whole = (schema.metadata or {}).get(_WRITTEN_COLUMNS) == json.dumps(schema.names).encode()
        constants = {} if is_whole else listing.partition_values(path)
        for group in range(parquet.num_row_groups):
            sizes = parquet.metadata.row_group(group)
            batch_rows = max(sizes.num_rows * _BATCH_BYTES // max(sizes.total_byte_size, _BATCH_BYTES), 1)
            for batch in parquet.iter_batches(batch_rows, [group]):
                yield from read_batch(batch, path, row, constants)
                row += len(batch)
    except (pa.ArrowException, OSError) as error:
        raise InputError(f"{path} is damaged: {error}") from None


def read_batch(
    batch: pa.RecordBatch, name: str, first_row: int, constants: Mapping[str, str | None]
) -> Iterator[tuple[Label, Any]]:
    """Returns the label of each row, with whatever its `sketch` holds. `constants` are further columns."""
    columns = {column: pa.repeat(pa.scalar(value, pa.string()), len(batch)) for column, value in constants.items()}
    columns |= {field.name: layouts.to_plain(column) for field, column in zip(batch.schema, batch.columns, strict=True)}
    by_folded_name = {fold_name(column): column for column in columns}

    def take(wanted: str) -> pa.Array | None:
        return columns.pop(by_folded_name.get(fold_name(wanted), wanted), None)

    if (sketches := take(SKETCH)) is None:
        listed = format_names(batch.schema.names)
        raise InputError(f"{name} is not a sketch file: it has no column {SKETCH!r}, but only {listed}")
    take("sigma")  # each sketch has its own
    windows: Iterable[Any] = itertools.repeat(None)
    if all(fold_name(field) in by_folded_name for field in WINDOW_FIELDS):
        starts, ends = (times.to_micros(take(field)) for field in WINDOW_FIELDS)
        if len(wrong := np.flatnonzero((starts == times.NO_TIME) | (ends <= starts))):
            raise InputError(f"{name_row(name, first_row + wrong[0])}: its window needs a start, and a later end")
        windows = zip(starts.tolist(), ends.tolist(), strict=True)
    if (key := columns.get(UNNAMED_KEY)) is not None and pa.types.is_struct(key.type):  # as the JSON of a result has it
        columns |= zip((field.name for field in key.type), key.flatten(), strict=True)
    key_names = tuple(column for column, values in columns.items() if _is_key(column, values.type))
    parts = [keys.to_keys(columns[column], TableSchema(name=name, columns=()))[0] for column in key_names]
    key_names = tuple(_RENAMED.get(column, column) for column in key_names)
    texts = keys.join_keys(parts).to_numpy(zero_copy_only=False) if parts else [None] * len(batch)
    labels = (Label(bool(parts), key, window, key_names) for key, window in zip(texts, windows, strict=False))
    return zip(labels, sketches.to_pylist(), strict=True)


def _is_key(name: str, arrow_type: pa.DataType) -> bool:
    return not (name.startswith(_ROW_INDEX) or pa.types.is_nested(arrow_type))
