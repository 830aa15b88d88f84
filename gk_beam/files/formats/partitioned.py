"""A file of any format, with the columns that its folders' names stand for."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, fields, replace
from typing import Any

import pyarrow as pa

from gk_beam.files.formats.source import Request, Source, Span
from gk_beam.tables import names
from gk_beam.tables.table import Block, Column, Kind


@dataclass(frozen=True, kw_only=True)
class Partitioned(Source):
    inner: Source
    constants: Mapping[int, str | None]  # by position

    def spans(self, target_bytes: int) -> list[Span]:
        return self.inner.spans(target_bytes)

    def stored_type(self, position: int) -> pa.DataType:
        return pa.string() if position in self.constants else self.inner.stored_type(position)

    def read(self, span: Span, request: Request) -> Iterator[Block]:
        kinds = {i: kind for i, kind in request.kinds.items() if i not in self.constants}
        # Some column has to be read, to count the rows.
        return map(self._widened, self.inner.read(span, replace(request, kinds=kinds or {0: Kind.OTHER})))

    def _widened(self, block: Block) -> Block:
        def column(position: int) -> pa.Array:
            if position in self.constants:
                return pa.repeat(pa.scalar(self.constants[position], pa.string()), block.size)
            return block.column(position)

        def table() -> pa.Table:
            found = block.table()
            for position in self.constants:
                found = found.append_column(self.columns[position].name, column(position))
            return found

        return replace(block, column=column, table=table)


def with_partitions(source: Source, values: Mapping[str, str | None]) -> Source:
    own = set(map(names.fold, source.names)) if values else set()
    values = {name: value for name, value in values.items() if names.fold(name) not in own}
    if not values or not source.columns:
        return source
    columns = (*source.columns, *(Column(name, Kind.OTHER, unasked=False) for name in values))
    common: dict[str, Any] = {field.name: getattr(source, field.name) for field in fields(Source)} | {
        "columns": columns
    }
    return Partitioned(**common, inner=source, constants=dict(enumerate(values.values(), len(source.columns))))
