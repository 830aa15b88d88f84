"""Adds Hive partition columns, from folder names such as city=Oslo, to a file of any format."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

import pyarrow as pa

from gk_beam.files.formats.source import FileSource, OffsetRange, ScanOptions
from gk_beam.tables import names
from gk_beam.tables.table import Block, Column, ColumnKind


@dataclass(frozen=True, kw_only=True)
class HivePartitioned(FileSource):
    """Another source, with constant columns after its own."""

    inner: FileSource
    constants: Mapping[int, str | None]  # the value of each partition column, by position

    def split_ranges(self, target_bytes: int) -> list[OffsetRange]:
        return self.inner.split_ranges(target_bytes)

    def stored_type(self, position: int) -> pa.DataType:
        return pa.string() if position in self.constants else self.inner.stored_type(position)

    def read(self, offsets: OffsetRange, scan: ScanOptions) -> Iterator[Block]:
        """Reads the inner source. If only partition columns are wanted it still reads one column, to count the rows."""
        kinds = {i: kind for i, kind in scan.kinds.items() if i not in self.constants}
        blocks = self.inner.read(offsets, replace(scan, kinds=kinds or {0: ColumnKind.OTHER}))
        return map(self._append_constants, blocks)

    def _append_constants(self, block: Block) -> Block:
        def column(position: int) -> pa.Array:
            if position in self.constants:
                return pa.repeat(pa.scalar(self.constants[position], pa.string()), block.size)
            return block.column(position)

        def table() -> pa.Table:
            extended = block.table()
            for position in self.constants:
                extended = extended.append_column(self.columns[position].name, column(position))
            return extended

        return replace(block, column=column, table=table)


def add_partition_columns(source: FileSource, values: Mapping[str, str | None]) -> FileSource:
    """Returns the source with a column for each partition value, except where it has a column of that name."""
    existing = set(map(names.fold_name, source.names)) if values else set()
    values = {name: value for name, value in values.items() if names.fold_name(name) not in existing}
    if not values or not source.columns:
        return source
    columns = (*source.columns, *(Column(name, ColumnKind.OTHER, auto_select=False) for name in values))
    constants = dict(enumerate(values.values(), len(source.columns)))
    return HivePartitioned(**source.common_fields(columns=columns), inner=source, constants=constants)
