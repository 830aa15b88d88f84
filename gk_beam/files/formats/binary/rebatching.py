"""Resizes record batches to blocks, by rows and by bytes."""

from collections.abc import Iterable, Iterator

import pyarrow as pa

from gk_beam.files.formats.source import BLOCK_BYTES


def rebatch(batches: Iterable[pa.RecordBatch], max_rows: int) -> Iterator[pa.RecordBatch]:
    """Joins small batches and cuts large ones, so that each has up to `max_rows` rows and about BLOCK_BYTES.

    Writers often cut a thousand rows to a batch, and at that size Beam's cost for an element would show.
    """
    buffer, rows, size = [], 0, 0
    for batch in batches:
        buffer.append(batch)
        rows, size = rows + len(batch), size + _row_bytes(batch)
        if rows >= max_rows // 2 or size >= BLOCK_BYTES:
            yield from _join(buffer, max_rows, size)
            buffer, rows, size = [], 0, 0
    if rows:
        yield from _join(buffer, max_rows, size)


def _join(batches: list[pa.RecordBatch], max_rows: int, size: int) -> list[pa.RecordBatch]:
    table = pa.Table.from_batches(batches)
    parts = max(size // BLOCK_BYTES, 1)
    return list(table.combine_chunks().to_batches(max(min(-(-len(table) // parts), max_rows), 1)))


def _row_bytes(batch: pa.RecordBatch) -> int:
    """Returns a batch's size without its dictionaries, which do not shrink when it is cut."""
    values = (column.indices if pa.types.is_dictionary(column.type) else column for column in batch.columns)
    return sum(column.get_total_buffer_size() for column in values)
