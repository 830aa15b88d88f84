"""Where a row came from: tagging it before a shuffle, and putting the rows back in order afterwards."""

import os
import tempfile
from collections.abc import Iterable, Iterator, Sequence

import numpy as np
import pyarrow as pa

from gk_beam.errors import InputError
from gk_beam.files.audit import AuditSummary
from gk_beam.files.dataset import Dataset, Split
from gk_beam.files.formats import unpacking
from gk_beam.kernels.arrays import Ints
from gk_beam.tables.adapters import arrow
from gk_beam.tables.added_columns import ROW_POSITION
from gk_beam.tables.rows import Rows

KEY = "gk_beam.key"
FILE_AND_ROW = pa.struct([("file", pa.string()), ("row", pa.int64())])
_POINT = "gk_beam.point"  # orders the points of a row that holds several
_POSITION_BITS = 40  # a place is the split's number, then this: a trillion rows a split, and eight million splits
_RUN_ROWS = 1 << 20  # sorted in memory at a time


def id_schema(plan: Dataset, taken: Sequence[str] = ()) -> pa.Schema:
    """The id columns, each in its own type where every file agrees on one, and otherwise as text."""
    first = plan.bindings[0]
    fields = []
    for index, position in enumerate(first.ids):
        kinds = set()
        for binding in plan.bindings:
            with unpacking.naming(binding.source.name):
                kinds.add(binding.source.stored_type(binding.ids[index]))
        fields.append(
            (beside(first.source.columns[position].name, taken), kinds.pop() if len(kinds) == 1 else pa.string())
        )
    if len({name for name, _ in fields}) < len(fields):
        raise InputError("--id names one column twice")
    return pa.schema(fields)


def label_type(ids: pa.Schema) -> pa.DataType:
    """Of a column that names another row."""
    return ids.types[0] if len(ids) == 1 else pa.struct(ids) if ids else FILE_AND_ROW


def beside(name: str, taken: Sequence[str]) -> str:
    """The name of an input column, which must not be mistaken for one that the command adds."""
    return f"input_{name}" if name in taken else name


def places(split: Split, rows: Rows) -> Ints:
    return rows.positions() + (split.number << _POSITION_BITS)


def tagged(split: Split, rows: Rows, ids: pa.Schema) -> pa.Table:
    columns = {field.name: column.cast(field.type) for field, column in zip(ids, rows.ids, strict=True)}
    if rows.keys is not None:
        columns[KEY] = rows.keys
    if rows.owners is not None:
        columns[_POINT] = pa.array(np.arange(len(rows.coords)))
    return pa.table({ROW_POSITION: places(split, rows), **columns})


class Origins:
    """Workers know a row's position in its split. Only the whole account tells its number in its file."""

    def __init__(self, splits: Sequence[Split], summary: AuditSummary) -> None:
        self._files = pa.array([split.binding.source.name for split in splits])
        self._offsets, self._starts = np.array(summary.offsets), np.array(summary.starts)

    def of_places(self, column: pa.ChunkedArray) -> pa.StructArray:
        numbers, positions = np.divmod(column.fill_null(0).to_numpy(), 1 << _POSITION_BITS)
        return self._located(numbers, positions, column)

    def of_ordinals(self, column: pa.ChunkedArray) -> pa.StructArray:
        """An ordinal counts rows on from file to file."""
        ordinals = column.fill_null(0).to_numpy()
        numbers = np.searchsorted(self._starts, ordinals, "right") - 1
        return self._located(numbers, ordinals - self._starts[numbers], column)

    def _located(self, numbers: Ints, positions: Ints, column: pa.ChunkedArray) -> pa.StructArray:
        parts = [self._files.take(numbers), pa.array(self._offsets[numbers] + positions)]
        return pa.StructArray.from_arrays(parts, fields=list(FILE_AND_ROW), mask=column.is_null().combine_chunks())

    def in_order(self, frames: Iterable[bytes]) -> Iterator[pa.Table]:
        """Deals the rows into runs on disk by their place, then sorts one run at a time."""
        with tempfile.TemporaryDirectory(prefix="gk-beam-") as folder:
            for frame in frames:
                table = pa.ipc.open_stream(frame).read_all()
                numbers, positions = np.divmod(table[ROW_POSITION].to_numpy(), 1 << _POSITION_BITS)
                runs = (self._starts[numbers] + positions) // _RUN_ROWS
                for run in range(runs.min(), runs.max() + 1):
                    if (rows := runs == run).any():
                        with open(os.path.join(folder, str(run)), "ab") as file:
                            file.write(frame if rows.all() else arrow.encode(table.filter(rows)))
            for name in sorted(os.listdir(folder), key=int):
                with pa.OSFile(os.path.join(folder, name)) as stored:
                    parts = []
                    while stored.tell() < stored.size():
                        parts.append(pa.ipc.open_stream(stored).read_all())
                table = pa.concat_tables(parts, promote_options="default")
                yield table.sort_by(
                    [(name, "ascending") for name in (ROW_POSITION, _POINT) if name in table.column_names]
                )
