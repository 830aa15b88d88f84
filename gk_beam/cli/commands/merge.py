"""Add up saved sketches without the points: by key or in total, and over all times or in longer windows."""

from __future__ import annotations

import argparse
import functools
from typing import TYPE_CHECKING

from gk_beam.cli.display import figures, results
from gk_beam.cli.flags import report_flags, result_flags, sketch_flags, window_flags
from gk_beam.files.output import overwriting, sketch_files

if TYPE_CHECKING:
    from gk_beam.jobs.formatted_report import SketchSink


def add_arguments(parser: argparse.ArgumentParser) -> None:
    help_text = "files from --save, or Parquet tables of sketches: paths, globs or folders"
    parser.add_argument("sketches", nargs="+", metavar="SKETCH", help=help_text)
    group = parser.add_argument_group("keys (by default, each saved key gets an answer)").add_mutually_exclusive_group()
    sketch_flags.add_key_argument(group, "keep only these columns of the key, and merge over the others")
    group.add_argument("--total", action="store_true", help="merge all the keys")
    window_flags.add_arguments(parser, "a column of the key that has times, for sketches that have no windows")
    report_flags.add_arguments(parser, baseline=False, plot=True)
    result_flags.add_arguments(parser)


def run(args: argparse.Namespace, beam_args: list[str]) -> int:
    from gk_beam.files.rollup import Rollup
    from gk_beam.files.saved_sketches import SketchFile
    from gk_beam.jobs import merge_job

    files, report_options = SketchFile.matching(args.sketches), report_flags.report_options_from(args)
    overwriting.validate_output_paths(args.sketches, args.save, args.output, args.plot)
    key_names = () if args.total else args.key or None
    rollup = Rollup(key_names, window_flags.windows_from(args), args.time_column, args.time_format)
    sinks: list[SketchSink] = [functools.partial(sketch_files.write_sketches, args.save)] if args.save else []
    if args.plot:
        from gk_beam.cli.display.density_panels import DensityPlot

        sinks.append(plot := DensityPlot())
    reporter = merge_job.MergeReporter(report_options, args.orders, args.output)
    if beam_args:
        from gk_beam.jobs import merge_pipeline

        reports, settings = merge_pipeline.run(files, rollup, reporter, sinks, beam_args)
    else:
        reports, settings = merge_job.run(files, rollup, reporter, sinks)
    status = results.show_reports(reports, settings, args)
    if args.plot:
        figures.save(plot.draw(reports, figures.files_title([file.name for file in files])), args.plot)
    return status
