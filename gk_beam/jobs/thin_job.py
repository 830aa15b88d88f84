"""The pipeline behind `thin`: read the files | `Thin` | collect.

Only a row's point, weight, key, id and position are shuffled, and only a *decision* comes back: whether the row at
that position is kept, and what it duplicates. The rows themselves are then copied from the files.

A row's rank depends on its id. Where the user names no id columns, the id is the row's *ordinal*: its number in the
whole input, which unlike its position does not depend on how the files are split.
"""

import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import apache_beam as beam
import numpy as np
import pyarrow as pa
from apache_beam.transforms.combiners import ToList

from gk_beam.errors import InputError
from gk_beam.files.dataset import Dataset
from gk_beam.files.output import row_order
from gk_beam.files.output.thinned_files import KEPT, ThinnedFileWriter
from gk_beam.jobs import batch, row_jobs
from gk_beam.jobs.collect import Collect, read_collected
from gk_beam.sketches.points import Points
from gk_beam.sketches.settings import Settings
from gk_beam.tables.adapters import arrow
from gk_beam.tables.added_columns import DROPPED_COLUMNS, ROW_POSITION
from gk_beam.transforms.read_points import SplitReader
from gk_beam.transforms.rows.thin import Thin

_ORDINAL, _ZERO_WEIGHT = "gk_beam.ordinal", "gk_beam.zero_weight"  # columns


class ThinSummary(NamedTuple):
    """What the command tells of its work."""

    rows: int
    kept: int
    zero_weight: int  # rows of weight 0
    check: tuple[str, bool] | None  # a sentence on the check against brute force, and whether it is a warning


def _with_first_ordinals(splits: Any, reader: SplitReader, counted: int) -> Any:
    """Pairs each split with the ordinal of its first row. It reads the first `counted` splits to count their rows."""
    earlier = splits | "Earlier" >> beam.Filter(lambda split: split.number < counted)
    sizes = earlier | "Sizes" >> beam.Map(lambda split: (split.number, sum(rows.size for rows in reader.rows(split))))
    starts = beam.pvalue.AsSingleton(sizes | ToList() | "Starts" >> beam.Map(_running_totals))
    return splits | "Ordinals" >> beam.Map(lambda split, starts: (split, starts[min(split.number, counted)]), starts)


def _running_totals(sizes: list[tuple[int, int]]) -> list[int]:
    return list(itertools.accumulate((size for _, size in sorted(sizes)), initial=0))


def _read_pairs(item: Any, reader: SplitReader, ids: pa.Schema) -> Iterator[tuple[Points, pa.Table]]:
    """Reads a split as pairs for `Thin`. Each table marks the rows of weight 0, so that the command can count them."""
    split, first_ordinal = item
    for rows in reader.rows(split):
        if len(rows.coords) > rows.size - len(rows.rejects):
            name = split.binding.source.name
            raise InputError(f"{name} has MultiPoints, but thin keeps or drops whole rows; give each point a row")
        if len(rows.coords):
            has_zero_weight = np.zeros(len(rows.coords), bool) if rows.weights is None else rows.weights == 0
            table = row_order.identifying_table(split, rows, ids).append_column(_ZERO_WEIGHT, [has_zero_weight])
            if not ids:
                table = table.append_column(_ORDINAL, [first_ordinal + rows.row_indices()])
            yield Points(rows.coords, rows.weights), table


def _encode_decisions(table: pa.Table, kept: bool) -> bytes:
    """Encodes a table of kept rows, or of dropped ones, with only the columns that the writer needs."""
    names = [name for name in (ROW_POSITION, _ZERO_WEIGHT, *DROPPED_COLUMNS) if name in table.column_names]
    return arrow.to_ipc_stream(table.select(names).append_column(KEPT, [np.full(len(table), kept)]))


def run(
    dataset: Dataset,
    settings: Settings,
    threshold: dict[str, float],
    options: batch.JobOptions,
    kept_path: str,
    dropped_path: str | None,
) -> ThinSummary:
    """Thins the files. `threshold` is one of `Thin`'s sigma, within and cosine, and replaces the settings' sigma."""
    ids = row_order.id_schema(dataset, DROPPED_COLUMNS)
    writer = ThinnedFileWriter(dataset, settings, kept_path, dropped_path, ids)
    thin_options: dict[str, Any] = settings.options() | {"sigma": None} | threshold
    thin_options |= {"key": None if dataset.bindings[0].key is None else row_order.KEY, "id": ids.names or [_ORDINAL]}
    with batch.prepare_job(dataset, options) as job:
        read = beam.FlatMap(_read_pairs, SplitReader(settings, None, job.audit, job.threads), ids)
        check_sink = row_jobs.check_sink(job.scratch_folder)
        thin = Thin(read=read, explain=bool(dropped_path), check_sink=check_sink, **thin_options)
        with job.pipeline() as splits:
            counted = 0 if ids else len(job.splits) - 1  # ids need no ordinals, and no row follows the last split
            kept, dropped = _with_first_ordinals(splits, SplitReader(settings, threads=job.threads), counted) | thin
            kept = kept | "EncodeKept" >> beam.Map(_encode_decisions, kept=True)
            dropped = dropped | "EncodeDropped" >> beam.Map(_encode_decisions, kept=False)
            _ = (kept, dropped) | Collect(prefix := f"{job.scratch_folder}/decisions")
        read_summary, totals = job.report_rejected_rows(), np.zeros(3, np.int64)
        for frame in read_collected(prefix):
            table = pa.ipc.open_stream(frame).read_all()
            totals += np.array([len(table), np.count_nonzero(table[KEPT]), np.count_nonzero(table[_ZERO_WEIGHT])])
        rows, kept_rows, zero_weight = totals.tolist()
        if rows != sum(read_summary.points):
            raise RuntimeError(f"{rows:,} rows were decided, of {sum(read_summary.points):,} accepted")
        locator = row_order.RowLocator(job.splits, read_summary)
        writer.copy_rows(job.splits, locator, kept_rows, locator.sort_by_position(read_collected(prefix)))
        for warning in writer.warnings:
            options.warn(warning)
        return ThinSummary(rows, kept_rows, zero_weight, row_jobs.describe_check(job.scratch_folder, Thin.CHECK_PHRASE))
