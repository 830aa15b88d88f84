"""The pipeline behind `score`, and the file that it makes."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import apache_beam as beam
import pyarrow as pa
import pyarrow.compute as pc

from gk_beam.errors import InputError
from gk_beam.files.dataset import Dataset, Split
from gk_beam.files.output import row_order, table_files
from gk_beam.files.output.row_order import FILE_AND_ROW, KEY, Origins
from gk_beam.jobs import batch, row_jobs
from gk_beam.jobs.collect import collected
from gk_beam.sketches.points import Points
from gk_beam.sketches.settings import Settings
from gk_beam.tables.added_columns import ROW_POSITION
from gk_beam.transforms.read_points import SplitReader
from gk_beam.transforms.rows.row_transform import verdict
from gk_beam.transforms.rows.score import AGAINST_COLUMNS, COLUMNS, Score


@dataclass
class Written:
    rows: int = 0
    weight: float = 0.0
    sampled: int = 0
    verdict: tuple[str, bool] | None = None


class _Score(row_jobs.ShowsItsCheck, Score):
    pass


def _read(split: Split, reader: SplitReader, ids: list[pa.Schema]) -> Iterator[tuple[Points, pa.Table]]:
    for rows in reader.rows(split):
        if len(rows.coords):
            yield Points(rows.coords, rows.weights), row_order.tagged(split, rows, ids[split.number])


def run(plan: Dataset, reference: Dataset | None, settings: Settings, launch: batch.JobOptions, output: str) -> Written:
    keyed = plan.bindings[0].key is not None
    ids = row_order.id_schema(plan, COLUMNS + AGAINST_COLUMNS * bool(reference) + ("key",) * keyed)
    other_ids = row_order.id_schema(reference or plan)
    both = replace(plan, bindings=plan.bindings + reference.bindings) if reference else plan
    with batch.prepare(both, launch) as job:
        scored = set(map(id, plan.bindings))
        count = sum(id(split.binding) in scored for split in job.splits)  # those of the reference follow
        schemas = [ids] * count + [other_ids] * (len(job.splits) - count)
        with job.pipeline() as splits:
            against = None
            if reference:
                against = splits | "Reference" >> beam.Filter(lambda split: split.number >= count)
                splits = splits | "Scored" >> beam.Filter(lambda split: split.number < count)
            read = beam.FlatMap(_read, SplitReader(settings, None, job.audit, job.threads), schemas)
            names = other_ids.names or [ROW_POSITION]
            score = _Score(read=read, against=against, key=KEY if keyed else None, id=names, **settings.options())
            score.folder = job.folder
            row_jobs.collect_tables(splits | "Score" >> score, f"{job.folder}/scores", "Scores")
        summary = job.account()
        if not (accepted := sum(summary.points[:count])) or (reference and not sum(summary.points[count:])):
            raise InputError(f"no usable row in {'the files of --against' if accepted else 'the files to score'}")
        fields = [*(ids or FILE_AND_ROW), *[("key", pa.string())] * keyed]
        fields += zip(COLUMNS, (pa.float64(), pa.float64(), pa.string()), strict=True)
        if reference:
            fields += zip(AGAINST_COLUMNS, (row_order.label_type(other_ids), pa.float64()), strict=True)
        schema, written, origins = pa.schema(fields), Written(), Origins(job.splits, summary)
        with table_files.writer(output, schema, accepted) as write:
            for table in origins.in_order(collected(f"{job.folder}/scores")):
                columns = dict(zip(table.column_names, table.columns, strict=True))
                if not ids:
                    columns["file"], columns["row"] = origins.of_places(table[ROW_POSITION]).flatten()
                    if reference:
                        columns["nearest"] = origins.of_places(table["nearest"].cast(pa.int64()))
                columns |= {"key": table[KEY]} if keyed else {}
                write([columns[field.name].cast(field.type) for field in schema])
                written.rows += table.num_rows
                written.weight += pc.sum(table["weight"]).as_py()
                written.sampled += pc.sum(pc.equal(table["method"], "sampled")).as_py()
            if written.rows != accepted:
                raise RuntimeError(f"{written.rows:,} rows were scored, of {accepted:,} accepted")
        written.verdict = verdict(row_jobs.check_of(job.folder), Score.RIGHT)
        return written
