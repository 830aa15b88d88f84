"""How many really different points the files hold, and how crowded they are, each with an interval."""

from __future__ import annotations

import argparse
import functools
from typing import TYPE_CHECKING

from gk_beam.cli.display import console, figures, results
from gk_beam.cli.flags import input_flags, report_flags, result_flags, sketch_flags, window_flags
from gk_beam.display import sigma_advice
from gk_beam.errors import InputError
from gk_beam.files.output import hot_spot_files, overwriting, sketch_files

if TYPE_CHECKING:
    from gk_beam.jobs.formatted_report import Reports, SketchSink
    from gk_beam.sketches.settings import Settings


def add_arguments(parser: argparse.ArgumentParser) -> None:
    input_flags.add_arguments(parser)
    sketch_flags.add_sketch_arguments(parser, one_pass=True)
    window_flags.add_arguments(parser, "a column of times; those with no zone are UTC")
    report_flags.add_arguments(parser, plot=True)
    input_flags.add_reject_arguments(parser)
    result_flags.add_arguments(parser)


def run(args: argparse.Namespace, beam_args: list[str]) -> int:
    from gk_beam.cli.flags import saved_columns
    from gk_beam.files.saved_sketches import describe_dataset

    overwriting.validate_output_paths([*args.files, args.baseline], args.output, args.rejected, args.save, args.plot)
    report_options = report_flags.report_options_from(args)
    if not args.sigma:
        raise InputError(f"--sigma is required; `gk-beam profile {args.files[0]}` helps to choose one")
    if bool(args.window) != bool(args.time_column):
        raise InputError("--window and --time-column go together, as in --time-column time --window 1d")
    windows = window_flags.windows_from(args)
    dataset = saved_columns.dataset_like(report_options.baseline, args, time=args.time_column)
    report_options = report_options.by_keys(dataset.key_names)
    settings = sketch_flags.settings_from(args, geo=dataset.geo, crs=dataset.crs or report_options.crs)
    for sigma_settings in settings:
        sigma_settings.check_dimension(dataset.dimension)
        report_options.check(sigma_settings, keyed=bool(args.key), columns=dataset.dimension)
    hot_spot_files.check_columns(args.output, dataset.dimension)

    from gk_beam.jobs import batch, stats_job

    sketch_sinks: list[SketchSink] = []
    if args.save:
        sketch_sinks.append(functools.partial(sketch_files.write_sketches, args.save))
    if args.plot:
        from gk_beam.cli.display.density_panels import DensityPlot

        sketch_sinks.append(plot := DensityPlot())
    with batch.prepare_job(dataset, input_flags.job_options_from(dataset, args, beam_args)) as job:
        reports, rows = stats_job.run(
            job,
            dataset,
            settings,
            orders=args.orders,
            one_pass=args.one_pass,
            windows=windows,
            report_options=report_options,
            sketch_sinks=sketch_sinks,
            metadata=describe_dataset(dataset, chosen=bool(args.columns or args.geo)),
        )
    for sigma_settings in settings:
        _warn_if_degenerate(reports, sigma_settings, rows * (windows.overlap if windows else 1))
    status = results.show_reports(reports, settings[0], args)
    if args.plot:
        figures.save(plot.draw(reports, figures.dataset_title(dataset)), args.plot)
    return status


def _warn_if_degenerate(reports: Reports, settings: Settings, rows: float) -> None:
    from gk_beam.sketches.crowd import DECIDING_SHARE

    indices = reports.diversities[reports.sigmas == settings.sigma].tolist()
    crowded = sum(each.crowd_share >= DECIDING_SHARE for each in reports.singles if each.sigma == settings.sigma)
    if doubt := sigma_advice.describe_doubt(indices, crowded, rows, settings, "`gk-beam profile`"):
        console.warn(doubt)
