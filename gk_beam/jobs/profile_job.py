"""The pipelines behind `profile`: one that samples the rows, if that is needed, and then that of `stats`."""

import pickle
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import apache_beam as beam
import pyarrow as pa
from apache_beam.transforms.window import GlobalWindows

from gk_beam.display.thinning_summary import RowName
from gk_beam.files.dataset import Dataset, Split
from gk_beam.files.output import row_order
from gk_beam.jobs import batch, stats_job
from gk_beam.jobs.collect import Collect, read_collected
from gk_beam.jobs.formatted_report import Reports
from gk_beam.jobs.thin_summary import name_rows, reported_ids
from gk_beam.profiling.advice import Advice, Count, advise
from gk_beam.profiling.row_sample import RowSample
from gk_beam.profiling.sigmas import choose_sigmas
from gk_beam.sketches import crowd
from gk_beam.sketches.points import Points
from gk_beam.sketches.settings import Settings, strictest_of
from gk_beam.tables.added_columns import ROW_POSITION, TEXT
from gk_beam.transforms.read_points import SplitReader


class _SampleFn(beam.DoFn):
    """Samples the splits of a bundle, and gives the sample pickled."""

    def __init__(self, reader: SplitReader, ids: pa.Schema) -> None:
        self._reader, self._ids = reader, ids

    def start_bundle(self) -> None:
        self._sample: RowSample | None = None

    def process(self, split: Split) -> None:
        for rows in self._reader.rows(split):
            if len(rows.coords):
                table = row_order.identifying_table(split, rows, self._ids)
                table = table.select(
                    [name for name in (ROW_POSITION, TEXT, *self._ids.names) if name in table.column_names]
                )
                sample = RowSample.of(Points(rows.coords, rows.weights), table, self._reader.settings)
                self._sample = self._sample.merged(sample) if self._sample else sample

    def finish_bundle(self) -> Iterator[Any]:
        if self._sample:
            yield GlobalWindows.windowed_value(pickle.dumps(self._sample, pickle.HIGHEST_PROTOCOL))


def run(
    dataset: Dataset,
    settings: Sequence[Settings],
    options: batch.JobOptions,
    *,
    steps: int | None,
    orders: Sequence[float],
    one_pass: bool,
) -> tuple[Reports, Advice]:
    """Counts at the sigmas of `settings` or, given `steps`, at that many which suit the data."""
    strictest, ids = strictest_of(settings), row_order.id_schema(dataset)
    sample: RowSample | None = None
    strictest.check_dimension(dataset.dimension)
    with batch.prepare_job(dataset, options) as job:
        if steps or dataset.dimension >= crowd.MIN_DIMENSION:
            sample_splits = beam.ParDo(_SampleFn(SplitReader(strictest, None, job.audit, job.threads), ids))
            with job.pipeline() as splits:
                _ = splits | sample_splits | Collect(f"{job.scratch_folder}/samples")
            for part in map(pickle.loads, read_collected(f"{job.scratch_folder}/samples")):
                sample = sample.merged(part) if sample else part
            if sample is None:
                job.report_rejected_rows()  # which fails, and says why no row is usable
        if steps:
            settings = [replace(strictest, sigma=sigma) for sigma in choose_sigmas(sample, steps)]
        reports, _ = stats_job.run(job, dataset, settings, orders=orders, one_pass=one_pass)
        locator = row_order.RowLocator(job.splits, job.audit.summary(job.splits))

    def name_sampled_rows(table: pa.Table) -> list[RowName]:
        return name_rows(pa.chunked_array([reported_ids(table, ids)]), [False] * len(table), locator)

    counts = [Count(report.sigma, report.diversity, report.crowd_share) for report in reports.singles]
    return reports, advise(counts, sample, name_sampled_rows)
