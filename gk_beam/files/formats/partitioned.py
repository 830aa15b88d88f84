"""Adds Hive partition columns, from folder names such as city=Oslo, to a file of any format."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, fields, replace

import pyarrow as pa

from gk_beam.files.formats.source import Request, Source, Span
from gk_beam.tables import names
from gk_beam.tables.table import Block, Column, Kind


@dataclass(frozen=True, kw_only=True)
class Partitioned(Source):
    """Another source, with constant columns after its own."""

    inner: Source
    constants: Mapping[int, str | None]  # the value of each partition column, by position

    def spans(self, target_bytes: int) -> list[Span]:
        return self.inner.spans(target_bytes)

    def stored_type(self, position: int) -> pa.DataType:
        return pa.string() if position in self.constants else self.inner.stored_type(position)

    def read(self, offsets: Span, scan: Request) -> Iterator[Block]:
        """Reads the inner source. If only partition columns are wanted it still reads one column, to count the rows."""
        kinds = {i: kind for i, kind in scan.kinds.items() if i not in self.constants}
        return map(self._append_constants, self.inner.read(offsets, replace(scan, kinds=kinds or {0: Kind.OTHER})))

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


def with_partitions(source: Source, values: Mapping[str, str | None]) -> Source:
    """Returns the source with a column for each partition value, except where it has a column of that name."""
    existing = set(map(names.fold, source.names)) if values else set()
    values = {name: value for name, value in values.items() if names.fold(name) not in existing}
    if not values or not source.columns:
        return source
    columns = (*source.columns, *(Column(name, Kind.OTHER, unasked=False) for name in values))
    source_fields = {field.name: getattr(source, field.name) for field in fields(Source)}
    source_fields["columns"] = columns
    return Partitioned(**source_fields, inner=source, constants=dict(enumerate(values.values(), len(source.columns))))
