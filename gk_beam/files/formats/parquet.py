"""Parquet, split by row group."""

import contextlib
import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from gk_beam.errors import InputError
from gk_beam.files import storage
from gk_beam.files.formats.source import BLOCK_BYTES, BLOCK_ROWS, Request, Source, Span
from gk_beam.files.formats.text import streams
from gk_beam.tables import numbers
from gk_beam.tables.adapters import arrow
from gk_beam.tables.table import SAMPLE_ROWS, Block

MAGIC = b"PAR1"
_BUFFER_BYTES = 1 << 20  # without a buffer Arrow loads a row group's whole column, which may be gigabytes
_VALUE_BYTES = 8


@dataclass(frozen=True, kw_only=True)
class Parquet(Source):
    def spans(self, target_bytes: int) -> list[Span]:
        if self.size <= target_bytes:
            return [Span()]
        with _open(self.path) as file:
            rows = np.cumsum([file.metadata.row_group(i).num_rows for i in range(file.num_row_groups)])
        parts = -(-self.size // target_bytes)
        stops = np.searchsorted(rows, rows[-1] * np.arange(1, parts) / parts) + 1 if len(rows) else []
        edges = sorted({0, *map(int, stops), len(rows)})
        return [Span(*pair) for pair in itertools.pairwise(edges)] or [Span()]

    def stored_type(self, position: int) -> pa.DataType:
        with _open(self.path) as file:
            kind = dict(arrow.leaves(file.schema_arrow))[self.columns[position].path]
        return pa.string() if numbers.is_text(kind) else kind

    def read(self, span: Span, request: Request) -> Iterator[Block]:
        positions = range(len(self.columns)) if request.whole_rows else request.kinds
        row_bytes = _VALUE_BYTES * sum(self.columns[i].width for i in positions)
        names = list(dict.fromkeys(self.columns[i].path[0] for i in positions))
        with _open(self.path) as file:
            groups = range(file.num_row_groups)[span.start : span.stop]
            rows = min(BLOCK_ROWS, max(BLOCK_BYTES // row_bytes, 1))
            for batch in file.iter_batches(rows, groups, names, use_threads=request.threads > 1) if groups else ():
                yield arrow.block(batch, self.columns, self.size * batch.num_rows // max(file.metadata.num_rows, 1))


@contextlib.contextmanager
def _open(path: str) -> Iterator[pq.ParquetFile]:
    with streams.open_plain(path) as (plain, stored), contextlib.ExitStack() as stack:
        # Arrow's own file needs neither the GIL nor a copy.
        native = plain is stored and storage.is_local(path)
        file = stack.enter_context(pa.OSFile(path)) if native else plain
        yield pq.ParquetFile(file, buffer_size=_BUFFER_BYTES, pre_buffer=False)


def inspect(path: str, name: str, size: int) -> Parquet:
    with _open(path) as file:
        schema = file.schema_arrow
        if len(set(schema.names)) < len(schema.names):
            raise InputError(f"{name} has two columns of the same name")

        def sample(column: str) -> Any:
            return file.iter_batches(SAMPLE_ROWS, columns=[column], use_threads=False)

        columns = arrow.describe(schema, sample) if file.metadata.num_rows else ()
    return Parquet(path=path, name=name, size=size, columns=columns)
