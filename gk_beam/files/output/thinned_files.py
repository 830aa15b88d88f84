"""Copying each input row, whole and in order, to the file of kept rows or to that of dropped ones."""

import contextlib
from collections.abc import Iterator, Sequence

import numpy as np
import pyarrow as pa

from gk_beam.errors import InputError
from gk_beam.files import reader
from gk_beam.files.dataset import Dataset, Split
from gk_beam.files.output import row_order, table_files
from gk_beam.files.output.row_order import FILE_AND_ROW, Origins
from gk_beam.kernels.arrays import Ints
from gk_beam.sketches.settings import Settings
from gk_beam.tables import copies, names
from gk_beam.tables.added_columns import DROPPED_COLUMNS, ROW_POSITION
from gk_beam.tables.rows import Rows
from gk_beam.tables.values import numbers

KEPT = "kept"


class _Cursor:
    """Hands out the rows of some tables, which are in order of place."""

    def __init__(self, tables: Iterator[pa.Table]) -> None:
        self._tables = tables
        self._held: list[pa.Table] = []

    def take(self, places: Ints) -> pa.Table:
        while sum(map(len, self._held)) < len(places) and (more := next(self._tables, None)) is not None:
            self._held.append(more)
        table = pa.concat_tables(self._held or [pa.table({ROW_POSITION: places[:0]})], promote_options="default")
        self._held, table = [table[len(places) :]], table[: len(places)]
        if not np.array_equal(table[ROW_POSITION].to_numpy(), places):
            raise InputError("a file changed while it was being thinned")
        return table

    def finish(self) -> None:
        if any(map(len, self._held)) or next(self._tables, None) is not None:
            raise InputError("a file changed while it was being thinned")


class Copier:
    """Settles the columns of both files when it is made, so that a refusal comes before the work."""

    def __init__(self, plan: Dataset, settings: Settings, kept: str, dropped: str | None, ids: pa.Schema) -> None:
        self._plan = plan
        self._settings = settings
        self._paths = kept, dropped
        self._ids = ids
        wanted = {table_files.verbatim(path) for path in self._paths if path}
        self._schemas = {how: copies.common_schema(self._telling_tables(), how) for how in wanted}
        kinds = self._schema(kept).types
        if table_files.is_array(kept) and (
            plan.bindings[0].source.named or len(set(kinds)) != 1 or not numbers.is_number(kinds[0])
        ):
            shown = names.format_names(self._schema(kept).names)
            raise InputError(f"{kept} cannot hold the columns {shown}; write .parquet, .jsonl, .csv or .tsv")

    def copy(
        self,
        splits: Sequence[Split],
        origins: Origins,
        count: int,
        fates: Iterator[pa.Table],
        reasons: Iterator[pa.Table] | None = None,
    ) -> None:
        """`count` rows are kept. `fates` has every accepted row, and `reasons` every dropped one."""
        (kept_path, dropped_path), all_fates, all_reasons = self._paths, _Cursor(fates), _Cursor(reasons or iter(()))
        with contextlib.ExitStack() as stack:
            keep = stack.enter_context(table_files.writer(kept_path, self._schema(kept_path), count))
            if dropped_path:
                drop = stack.enter_context(table_files.writer(dropped_path, self._dropped_schema(dropped_path), 0))
            for split in splits:
                for rows in reader.read_split(split, self._settings, whole_rows=True):
                    if not len(places := row_order.places(split, rows)):
                        continue
                    table, kept = _usable(rows), np.asarray(all_fates.take(places)[KEPT])
                    if kept.any():
                        keep(copies.conformed(table.filter(kept), self._schema(kept_path)))
                    if dropped_path and not kept.all():
                        columns = copies.conformed(table.filter(~kept), self._schema(dropped_path))
                        drop(columns + self._explained(all_reasons.take(places[~kept]), origins))
            all_fates.finish()

    def _schema(self, path: str) -> pa.Schema:
        return self._schemas[table_files.verbatim(path)]

    @property
    def _added(self) -> list[tuple[str, pa.DataType]]:
        own = [] if self._ids else [(field.name, field.type) for field in FILE_AND_ROW]
        return [*own, *zip(DROPPED_COLUMNS, (row_order.label_type(self._ids), pa.float64()), strict=True)]

    def _dropped_schema(self, path: str) -> pa.Schema:
        schema, taken = self._schema(path), [name for name, _ in self._added]
        fields = [field.with_name(row_order.beside(field.name, taken)) for field in schema]
        return pa.schema(fields + self._added, schema.metadata)

    def _explained(self, reasons: pa.Table, origins: Origins) -> list[pa.Array]:
        duplicate_of, likeness = (reasons[name] for name in DROPPED_COLUMNS)
        if self._ids:
            return [duplicate_of.cast(row_order.label_type(self._ids)), likeness]
        own = origins.of_places(reasons[ROW_POSITION]).flatten()
        return [*own, origins.of_ordinals(duplicate_of.cast(pa.int64())), likeness]

    def _telling_tables(self) -> Iterator[pa.Table]:
        """A typed file shows its columns in its first rows. Text and JSON must be read to the end."""
        for split in self._plan.splits(self._plan.size + 1):
            with contextlib.closing(reader.read_split(split, self._settings, whole_rows=True)) as blocks:
                for table in map(_usable, blocks):
                    yield table
                    if table.num_columns and not any(map(copies.spelling, table.schema)):
                        break


def _usable(rows: Rows) -> pa.Table:
    table = rows.table()
    return table if rows.owners is None or not table.num_columns else table.take(rows.owners)
