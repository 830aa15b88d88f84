"""The pipeline behind `thin`. It decides each row's fate; the rows themselves are then copied from the files."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import apache_beam as beam
import numpy as np
import pyarrow as pa
from apache_beam.pvalue import AsSingleton
from apache_beam.transforms.combiners import ToList

from gk_beam.errors import InputError
from gk_beam.files.dataset import Dataset, Split
from gk_beam.files.output import row_order, thinned_files
from gk_beam.files.output.row_order import KEY, Origins
from gk_beam.files.output.thinned_files import KEPT
from gk_beam.jobs import batch, row_jobs
from gk_beam.jobs.collect import collected
from gk_beam.sketches.points import Points
from gk_beam.sketches.settings import Settings
from gk_beam.tables.added_columns import DROPPED_COLUMNS, ROW_POSITION
from gk_beam.transforms.read_points import SplitReader
from gk_beam.transforms.rows import thin
from gk_beam.transforms.rows.neighbourhood import Answered
from gk_beam.transforms.rows.row_transform import verdict

_ORDINAL = "gk_beam.ordinal"  # a row's id if it has none: its number in the whole input, however that is split


@dataclass(frozen=True)
class Thinned:
    rows: int
    kept: int
    weightless: int
    verdict: tuple[str, bool] | None


class _Thin(row_jobs.ShowsItsCheck, thin.Thin):
    """Gives every row's fate. It searches for what each dropped row duplicates only if that is wanted."""

    explains: bool

    def expand(self, sources: Any) -> Any:
        survey, raced = self._raced(sources, self._roles, keep_coords=self.explains)
        row_jobs.collect_tables(raced | "Fates" >> beam.Map(_fates), f"{self.folder}/fates", "Fates")
        if self.explains:
            reasons = self._explained(survey, raced, self._roles) | "Reasons" >> beam.Map(
                lambda t: t.select([ROW_POSITION, *DROPPED_COLUMNS])
            )
            row_jobs.collect_tables(reasons, f"{self.folder}/reasons", "Reasons")
        return beam.pvalue.PDone(sources.pipeline)


def _fates(raced: Answered) -> pa.Table:
    return pa.table(
        {
            ROW_POSITION: raced.batch.table[ROW_POSITION],
            KEPT: thin.won(raced),
            "absent": raced.batch.members.weights == 0,
        }
    )


def _size(split: Split, reader: SplitReader) -> tuple[int, int]:
    return split.number, sum(rows.size for rows in reader.rows(split))


def _starts(sizes: list[tuple[int, int]]) -> list[int]:
    return list(itertools.accumulate((size for _, size in sorted(sizes)), initial=0))


def _with_start(split: Split, starts: list[int]) -> tuple[Split, int]:
    return split, starts[min(split.number, len(starts) - 1)]  # none were counted if the rows have ids


def _read(source: tuple[Split, int], reader: SplitReader, ids: pa.Schema) -> Iterator[tuple[Points, pa.Table]]:
    split, start = source
    for rows in reader.rows(split):
        if len(rows.coords) > rows.size - len(rows.rejects):
            raise InputError(
                f"{split.binding.source.name} has MultiPoints, but thin keeps or drops whole rows; "
                "give each point a row"
            )
        if len(rows.coords):
            table = row_order.tagged(split, rows, ids)
            yield (
                Points(rows.coords, rows.weights),
                table if ids else table.append_column(_ORDINAL, [start + rows.positions()]),
            )


def run(
    plan: Dataset,
    settings: Settings,
    edge: dict[str, float],
    launch: batch.JobOptions,
    output: str,
    dropped: str | None,
) -> Thinned:
    """`edge` is one of `Thin`'s sigma, within and cosine."""
    ids = row_order.id_schema(plan, DROPPED_COLUMNS)
    copier = thinned_files.Copier(plan, settings, output, dropped, ids)
    with batch.prepare(plan, launch) as job:
        reader, last = SplitReader(settings, None, job.audit, job.threads), len(job.splits) - 1
        with job.pipeline() as splits:
            earlier = splits | "Earlier" >> beam.Filter(lambda split: not ids and split.number < last)
            sizes = earlier | "Sizes" >> beam.Map(_size, SplitReader(settings, threads=job.threads))
            starts = AsSingleton(sizes | ToList() | "AddUp" >> beam.Map(_starts))
            options: dict[str, Any] = {
                name: value for name, value in settings.options().items() if name != "sigma"
            } | edge
            key = None if plan.bindings[0].key is None else KEY
            step = _Thin(read=beam.FlatMap(_read, reader, ids), key=key, id=ids.names or [_ORDINAL], **options)
            step.folder, step.explains = job.folder, dropped is not None
            _ = splits | "Starts" >> beam.Map(_with_start, starts).with_output_types(Any) | "Thin" >> step
        summary = job.account()
        counts = np.zeros(3, np.int64)
        for frame in collected(f"{job.folder}/fates"):
            fates = pa.ipc.open_stream(frame).read_all()
            counts += np.array([len(fates), np.count_nonzero(fates[KEPT]), np.count_nonzero(fates["absent"])])
        rows, kept, weightless = counts.tolist()
        if rows != sum(summary.points):
            raise RuntimeError(f"{rows:,} rows were decided, of {sum(summary.points):,} accepted")
        origins = Origins(job.splits, summary)
        decided = (
            origins.in_order(collected(f"{job.folder}/{name}")) for name in ("fates", "reasons")[: 1 + step.explains]
        )
        copier.copy(job.splits, origins, kept, *decided)
        return Thinned(rows, kept, weightless, verdict(row_jobs.check_of(job.folder), thin.Thin.RIGHT))
