"""Per-row scores: tagging rows before a shuffle, and writing them afterwards to one Parquet file in input order."""

import os
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from gk_beam.errors import InputError
from gk_beam.files import storage
from gk_beam.files.audit import Summary
from gk_beam.files.dataset import Plan, Split
from gk_beam.files.formats import unpacking
from gk_beam.tables.adapters import arrow
from gk_beam.tables.rows import Rows

_SCORES = ("density", "weight", "method")
_PLACE = "gk_beam.place"  # the split's number and the position within it, in one integer that sorts in input order
_POINT = "gk_beam.point"  # orders the points of a row that holds several
_POSITION_BITS = 40  # a trillion rows a split, and eight million splits
_RUN_ROWS = 1 << 21  # sorted in memory at a time


@dataclass
class Written:
    rows: int = 0
    weight: float = 0.0
    sampled: int = 0


def id_schema(plan: Plan) -> pa.Schema:
    """The id columns, each in its own type where every file agrees on one, and otherwise as text."""
    first = plan.bindings[0]
    fields = []
    for index, position in enumerate(first.ids):
        name = first.source.columns[position].name
        # With its own name, the input's column could not be told from the score.
        name = f"input_{name}" if name in _SCORES else name
        kinds = set()
        for binding in plan.bindings:
            with unpacking.naming(binding.source.name):
                kinds.add(binding.source.stored_type(binding.ids[index]))
        fields.append((name, kinds.pop() if len(kinds) == 1 else pa.string()))
    if len({name for name, _ in fields}) < len(fields):
        raise InputError("--id names one column twice")
    return pa.schema(fields)


def identify(split: Split, rows: Rows, ids: pa.Schema) -> pa.Table:
    columns = {field.name: column.cast(field.type) for field, column in zip(ids, rows.ids, strict=True)}
    if rows.owners is not None:
        columns[_POINT] = pa.array(np.arange(len(rows.coords)))
    return pa.table({_PLACE: rows.positions() + (split.number << _POSITION_BITS), **columns})


def write(path: str, frames: Iterable[bytes], splits: Sequence[Split], summary: Summary, ids: pa.Schema) -> Written:
    written = Written()
    files = pa.array([split.binding.source.name for split in splits])
    places = ids if len(ids) else [("file", pa.string()), ("row", pa.int64())]
    schema = pa.schema([*places, *zip(_SCORES, (pa.float64(), pa.float64(), pa.string()), strict=True)])
    with storage.atomic_write(path) as file, pq.ParquetWriter(file, schema) as writer:
        for table in _in_order(frames, summary.starts):
            if not len(ids):
                numbers, positions = np.divmod(table[_PLACE].to_numpy(), 1 << _POSITION_BITS)
                table = table.append_column("file", files.take(numbers))
                table = table.append_column("row", pa.array(np.array(summary.offsets)[numbers] + positions))
            writer.write_table(table.select(schema.names).cast(schema))
            written.rows += table.num_rows
            written.weight += pc.sum(table["weight"]).as_py()
            written.sampled += pc.sum(pc.equal(table["method"].cast(pa.string()), "sampled")).as_py()
        if written.rows != summary.points:
            raise RuntimeError(f"{written.rows:,} rows were scored, of {summary.points:,} accepted")
    return written


def _in_order(frames: Iterable[bytes], starts: Sequence[int]) -> Iterator[pa.Table]:
    """Deals the rows into runs on disk by their place, then sorts one run at a time."""
    first_rows = np.array(starts)
    with tempfile.TemporaryDirectory(prefix="gk-beam-") as folder:
        for frame in frames:
            table = pa.ipc.open_stream(frame).read_all()
            numbers, positions = np.divmod(table[_PLACE].to_numpy(), 1 << _POSITION_BITS)
            runs = (first_rows[numbers] + positions) // _RUN_ROWS
            for run in np.unique(runs):
                with open(os.path.join(folder, str(run)), "ab") as file:
                    file.write(arrow.encode(table.filter(runs == run)))
        for name in sorted(os.listdir(folder), key=int):
            with pa.OSFile(os.path.join(folder, name)) as stored:
                parts = []
                while stored.tell() < stored.size():
                    parts.append(pa.ipc.open_stream(stored).read_all())
            table = pa.concat_tables(parts, promote_options="default")
            yield table.sort_by([(name, "ascending") for name in (_PLACE, _POINT) if name in table.column_names])
