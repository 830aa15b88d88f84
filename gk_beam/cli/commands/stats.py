"""How many really different points the files hold, and how crowded they are, each with an interval."""

from __future__ import annotations

import argparse
import functools
from collections.abc import Sequence
from typing import TYPE_CHECKING

from gk_beam.cli.display import console, figures, results
from gk_beam.cli.flags import input_flags, report_flags, result_flags, sketch_flags, values
from gk_beam.display import sigma_advice
from gk_beam.errors import InputError
from gk_beam.files.output import hot_spot_files, overwriting, sketch_files

if TYPE_CHECKING:
    from gk_beam.jobs.formatted_report import FormattedReport
    from gk_beam.sketches.settings import Settings
    from gk_beam.tables.groups import WindowSpec


def add_arguments(parser: argparse.ArgumentParser) -> None:
    input_flags.add_arguments(parser)
    sketch_flags.add_sketch_arguments(parser, one_pass=True)
    group = parser.add_argument_group("windows")
    group.add_argument("--time-column", metavar="T", help="a column of times; those with no zone are UTC")
    group.add_argument("--window", type=values.positive_duration, metavar="1d", help="one answer for each such span")
    group.add_argument("--slide", type=values.positive_duration, metavar="6h", help="start a window this often")
    help_text = "seconds, ms, us, ns, days, year, excel, yyyymmdd, or a pattern such as %%d/%%m/%%Y"
    group.add_argument("--time-format", metavar="F", help=help_text)
    group = report_flags.add_arguments(parser)
    group.add_argument("--plot", metavar="PATH", help="draw the density and its hot spots to .png, .svg or .pdf")
    input_flags.add_reject_arguments(parser)
    result_flags.add_arguments(parser)


def run(args: argparse.Namespace, beam_args: list[str]) -> int:
    from gk_beam.cli.flags import saved_columns
    from gk_beam.files.saved_sketches import describe_dataset

    overwriting.validate_output_paths([*args.files, args.baseline], args.output, args.rejected, args.save, args.plot)
    if args.plot:
        figures.validate_path(args.plot)
    report_options = report_flags.report_options_from(args, mapped=bool(args.plot))
    if not args.sigma:
        raise InputError(f"--sigma is required; `gk-beam profile {args.files[0]}` helps to choose one")
    windows = _windows_from(args)
    dataset = saved_columns.dataset_like(report_options.baseline, args, time=args.time_column)
    settings = sketch_flags.settings_from(args, geo=dataset.geo, crs=dataset.crs or report_options.crs)
    for sigma_settings in settings:
        sigma_settings.check_dimension(dataset.dimension)
        report_options.check(sigma_settings, keyed=bool(args.key), columns=dataset.dimension)
    hot_spot_files.check_columns(args.output, dataset.dimension)

    from gk_beam.jobs import batch, stats_job

    sketch_sinks: list[stats_job.SketchSink] = []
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
        figures.save(plot.draw(reports, dataset), args.plot)
    return status


def _windows_from(args: argparse.Namespace) -> WindowSpec | None:
    from gk_beam.tables.groups import WindowSpec
    from gk_beam.tables.values.times import MICROS, check_format

    if bool(args.window) != bool(args.time_column):
        raise InputError("--window and --time-column go together, as in --time-column time --window 1d")
    if not args.window:
        if args.slide or args.time_format:
            raise InputError("--slide and --time-format need --window and --time-column")
        return None
    check_format(args.time_format)
    return WindowSpec(round(args.window * MICROS["s"]), round((args.slide or args.window) * MICROS["s"]))


def _warn_if_degenerate(reports: Sequence[FormattedReport], settings: Settings, rows: float) -> None:
    from gk_beam.sketches.crowd import DECIDING_SHARE

    results = [result for result in reports if result.sigma == settings.sigma]
    indices, crowded = [each.diversity for each in results], sum(each.crowd_share >= DECIDING_SHARE for each in results)
    if doubt := sigma_advice.describe_doubt(indices, crowded, rows, settings, "`gk-beam profile`"):
        console.warn(doubt)
