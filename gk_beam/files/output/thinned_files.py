"""Copies each input row, whole and in order, to the file of kept rows or to that of dropped ones."""

import contextlib
from collections.abc import Iterator, Sequence

import numpy as np
import pyarrow as pa

from gk_beam.errors import InputError
from gk_beam.files import reader
from gk_beam.files.dataset import Dataset, Split
from gk_beam.files.output import row_order, table_files
from gk_beam.files.output.row_order import FILE_AND_ROW, RowLocator
from gk_beam.kernels.arrays import Ints
from gk_beam.sketches.settings import Settings
from gk_beam.tables import names, text_columns
from gk_beam.tables.added_columns import DROPPED_COLUMNS, ROW_POSITION
from gk_beam.tables.rows import ValidatedRows
from gk_beam.tables.values import numbers

KEPT = "kept"  # the column of a table of decisions that says whether the row is kept


class _DecisionCursor:
    """Steps through tables of decisions, which are sorted by position, alongside the rows of the files."""

    def __init__(self, tables: Iterator[pa.Table]) -> None:
        self._tables = tables
        self._buffer: list[pa.Table] = []

    def take(self, positions: Ints) -> pa.Table:
        """Returns the next decisions, which must be those of exactly these rows."""
        while sum(map(len, self._buffer)) < len(positions) and (table := next(self._tables, None)) is not None:
            self._buffer.append(table)
        table = pa.concat_tables(self._buffer or [pa.table({ROW_POSITION: positions[:0]})], promote_options="default")
        self._buffer, decisions = [table[len(positions) :]], table[: len(positions)]
        if not np.array_equal(decisions[ROW_POSITION].to_numpy(), positions):
            raise InputError("a file changed while it was being thinned")
        return decisions

    def require_end(self) -> None:
        if any(map(len, self._buffer)) or next(self._tables, None) is not None:
            raise InputError("a file changed while it was being thinned")


class ThinnedFileWriter:
    """Writes the outputs of `thin`. It chooses their columns when it is made, so that a refusal comes before the work.

    Args:
        dataset: The input.
        settings: They decide which rows are usable, as they did for the pipeline.
        kept: The path for the kept rows.
        dropped: The path for the dropped rows, if they are wanted.
        ids: The id columns. Without any, a dropped row and its `duplicate_of` are named by file and row number.
    """

    def __init__(self, dataset: Dataset, settings: Settings, kept: str, dropped: str | None, ids: pa.Schema) -> None:
        self._dataset, self._settings, self._ids = dataset, settings, ids
        self._kept_path, self._dropped_path = kept, dropped
        text_formats = {table_files.verbatim_format(path) for path in (kept, dropped) if path}
        self._schemas = {name: text_columns.common_schema(self._sample_tables(), name) for name in text_formats}
        types = self._schema(kept).types
        is_matrix = not dataset.bindings[0].source.named and len(set(types)) == 1 and numbers.is_number(types[0])
        if table_files.is_npy(kept) and not is_matrix:
            columns = names.format_names(self._schema(kept).names)
            raise InputError(f"{kept} cannot hold the columns {columns}; write .parquet, .jsonl, .csv or .tsv")

    def copy_rows(self, splits: Sequence[Split], locator: RowLocator, kept: int, decisions: Iterator[pa.Table]) -> None:
        """Reads the files again, and writes each usable row where its decision says. `kept` rows are kept.

        `decisions` has each usable row's position and `KEPT`, in order; and for dropped rows, if those are wanted,
        `duplicate_of` and `likeness`.
        """
        kept_path, dropped_path, cursor = self._kept_path, self._dropped_path, _DecisionCursor(decisions)
        with contextlib.ExitStack() as stack:
            keep = stack.enter_context(table_files.open_writer(kept_path, self._schema(kept_path), kept))
            if dropped_path:
                drop = stack.enter_context(table_files.open_writer(dropped_path, self._dropped_schema(dropped_path)))
            for split in splits:
                for rows in reader.read_split(split, self._settings, whole_rows=True):
                    if not len(positions := row_order.row_positions(split, rows)):
                        continue
                    table, block_decisions = _usable_rows(rows), cursor.take(positions)
                    if (is_kept := np.asarray(block_decisions[KEPT])).any():
                        keep(text_columns.cast_to_schema(table.filter(is_kept), self._schema(kept_path)))
                    if dropped_path and not is_kept.all():
                        columns = text_columns.cast_to_schema(table.filter(~is_kept), self._schema(dropped_path))
                        drop(columns + self._added_columns(block_decisions.filter(~is_kept), locator))
            cursor.require_end()

    def _schema(self, path: str) -> pa.Schema:
        """Returns the input's columns as a file of this format will hold them."""
        return self._schemas[table_files.verbatim_format(path)]

    def _dropped_schema(self, path: str) -> pa.Schema:
        added = [] if self._ids else list(FILE_AND_ROW)
        added += map(pa.field, DROPPED_COLUMNS, (row_order.id_type(self._ids), pa.float64()))
        schema, added_names = self._schema(path), [field.name for field in added]
        fields = [field.with_name(row_order.avoid_clash(field.name, added_names)) for field in schema]
        return pa.schema(fields + added, schema.metadata)

    def _added_columns(self, decisions: pa.Table, locator: RowLocator) -> list[pa.Array]:
        """Returns the columns that `_dropped_schema` adds, for some dropped rows."""
        duplicate_of, likeness = (decisions[name] for name in DROPPED_COLUMNS)
        if self._ids:
            return [duplicate_of.cast(row_order.id_type(self._ids)), likeness]
        file_and_row = locator.locate_positions(decisions[ROW_POSITION]).flatten()
        return [*file_and_row, locator.locate_ordinals(duplicate_of.cast(pa.int64())), likeness]

    def _sample_tables(self) -> Iterator[pa.Table]:
        """Yields enough of each file to show its columns' types: the first rows if it is typed, and all of any text."""
        for split in self._dataset.splits(self._dataset.size + 1):
            with contextlib.closing(reader.read_split(split, self._settings, whole_rows=True)) as blocks:
                for table in map(_usable_rows, blocks):
                    yield table
                    if table.num_columns and not any(map(text_columns.text_format, table.schema)):
                        break


def _usable_rows(rows: ValidatedRows) -> pa.Table:
    table = rows.block.table()
    return table if rows.parent_rows is None or not table.num_columns else table.take(rows.parent_rows)
