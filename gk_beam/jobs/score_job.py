"""The pipeline behind `score`."""

from collections.abc import Iterator

import apache_beam as beam
import pyarrow as pa

from gk_beam.files.dataset import Plan, Split
from gk_beam.files.output import score_files
from gk_beam.files.read_points import SplitReader
from gk_beam.jobs import batch
from gk_beam.jobs.collect import Collect, collected
from gk_beam.sketches.points import Points
from gk_beam.sketches.settings import Settings
from gk_beam.tables.adapters import arrow
from gk_beam.transforms.score import Score


def _read(split: Split, reader: SplitReader, ids: pa.Schema) -> Iterator[tuple[Points, pa.Table]]:
    for rows in reader.rows(split):
        if len(rows.coords):
            yield Points(rows.coords, rows.weights), score_files.identify(split, rows, ids)


def run(plan: Plan, settings: Settings, launch: batch.Launch, output: str) -> score_files.Written:
    ids = score_files.id_schema(plan)
    with batch.prepare(plan, launch) as job:
        prefix = f"{job.folder}/scores"
        with job.pipeline() as splits:
            read = beam.FlatMap(_read, SplitReader(settings, None, job.audit, job.threads), ids)
            _ = (
                splits
                | "Score" >> Score(read=read, **settings.options())
                | "Encode" >> beam.Map(arrow.encode)
                | "Collect" >> Collect(prefix)
            )
        summary = job.account()
        return score_files.write(output, collected(prefix), job.splits, summary, ids)
