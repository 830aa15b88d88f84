"""The pipeline behind `score`: read the files | `Score` | collect. The scores are then written in input order."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import apache_beam as beam
import pyarrow as pa
import pyarrow.compute as pc

from gk_beam.errors import InputError
from gk_beam.files.dataset import Dataset, Split
from gk_beam.files.output import row_order, table_files
from gk_beam.files.output.row_order import FILE_AND_ROW, RowLocator
from gk_beam.files.sketch_set import SketchSet
from gk_beam.jobs import batch, row_jobs
from gk_beam.jobs.collect import Collect, read_collected
from gk_beam.sketches.points import Points
from gk_beam.sketches.settings import Settings
from gk_beam.tables.adapters import arrow
from gk_beam.tables.added_columns import AGAINST_COLUMNS, BOUND_COLUMNS, KEY, ROW_POSITION, SCORE_COLUMNS
from gk_beam.tables.labels import key_column_names
from gk_beam.tables.values.keys import split_keys
from gk_beam.transforms.read_points import SplitReader
from gk_beam.transforms.rows.score import Score

_SAMPLED_METHODS = ("sampled", "codes", "reservoir")


@dataclass
class ScoreSummary:
    """What the command tells of the scores that it wrote."""

    check: tuple[str, bool] | None  # a sentence on the exact check, and whether it is a warning
    rows: int = 0
    total_weight: float = 0.0
    sampled_rows: int = 0


def _read_pairs(split: Split, reader: SplitReader, ids: list[pa.Schema]) -> Iterator[tuple[Points, pa.Table]]:
    for rows in reader.rows(split):
        if len(rows.coords):
            yield Points(rows.coords, rows.weights), row_order.identifying_table(split, rows, ids[split.number])


def run(
    dataset: Dataset, against: Dataset | SketchSet | None, settings: Settings, options: batch.JobOptions, output: str
) -> ScoreSummary:
    """Scores the rows of `dataset`, among themselves or `against` others, and writes the scores to `output`.

    Without id columns a row's id is its position, which is written as its file and row number.
    """
    reference, saved = (None, against) if isinstance(against, SketchSet) else (against, None)
    key, taken = KEY if dataset.key_names else None, ("file", "row", *SCORE_COLUMNS, *AGAINST_COLUMNS, *BOUND_COLUMNS)
    key_columns = key_column_names(dataset.key_names, taken) if key else []
    added = [(name, pa.string()) for name in key_columns]
    added += zip(SCORE_COLUMNS, (pa.float64(), pa.float64(), pa.string()), strict=True)
    added += [(name, pa.float64()) for name in BOUND_COLUMNS] if saved else []
    reference_ids = row_order.id_schema(reference or dataset)
    if reference:
        added += zip(AGAINST_COLUMNS, (row_order.id_type(reference_ids), pa.float64()), strict=True)
    ids = row_order.id_schema(dataset, [name for name, _ in added])
    with batch.prepare_job(row_jobs.join_datasets(dataset, reference), options) as job:
        boundary = row_jobs.count_input_splits(job.splits, dataset)
        split_ids = [ids if split.number < boundary else reference_ids for split in job.splits]
        with job.pipeline() as splits:
            others: Any = saved and saved.share(f"{job.scratch_folder}/against")
            splits, others = row_jobs.separate_splits(splits, boundary) if reference else (splits, others)
            read = beam.FlatMap(_read_pairs, SplitReader(settings, None, job.audit, job.threads), split_ids)
            id_names, sink = reference_ids.names or [ROW_POSITION], row_jobs.check_sink(job.scratch_folder)
            score = Score(read=read, against=others, key=key, id=id_names, check_sink=sink, **settings.options())
            _ = splits | score | "Encode" >> beam.Map(arrow.to_ipc_stream) | Collect(f"{job.scratch_folder}/scores")
        audit = job.report_rejected_rows()
        if not (accepted := sum(audit.points[:boundary])) or (reference and not sum(audit.points[boundary:])):
            raise InputError(f"no usable row in {'the files of --against' if accepted else 'the files to score'}")
        schema, locator = pa.schema([*(ids or FILE_AND_ROW), *added]), RowLocator(job.splits, audit)
        summary = ScoreSummary(row_jobs.describe_check(job.scratch_folder, Score.CHECK_PHRASE))
        with table_files.open_writer(output, schema) as write:
            for table in locator.sort_by_position(read_collected(f"{job.scratch_folder}/scores")):
                columns = dict(zip(table.column_names, table.columns, strict=True))
                if not ids:
                    columns["file"], columns["row"] = locator.locate_positions(table[ROW_POSITION]).flatten()
                    if reference:
                        columns["nearest"] = locator.locate_positions(table["nearest"].cast(pa.int64()))
                if key:
                    columns.update(
                        zip(key_columns, split_keys(table[KEY].combine_chunks(), len(key_columns)), strict=True)
                    )
                write([columns[field.name].cast(field.type) for field in schema])
                summary.rows += table.num_rows
                summary.total_weight += pc.sum(table["weight"]).as_py()
                summary.sampled_rows += pc.sum(pc.is_in(table["method"], pa.array(_SAMPLED_METHODS))).as_py()
            if summary.rows != accepted:
                raise RuntimeError(f"{summary.rows:,} rows were scored, of {accepted:,} accepted")
        return summary
