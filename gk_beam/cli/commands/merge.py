"""Combine saved sketches, per key and sigma, without the points. Windows roll up into one, or into longer ones."""

import argparse

from gk_beam.cli.display import results
from gk_beam.cli.flags import report_flags, result_flags, values
from gk_beam.errors import InputError
from gk_beam.files import listing
from gk_beam.files.output import hot_spot_files, overwriting, sketch_files

_MICROS = 10**6


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("sketches", nargs="+", metavar="SKETCH", help="files from --save: paths, globs or folders")
    help_text = "roll up into windows of this length, not into one"
    parser.add_argument("--window", type=values.positive_duration, metavar="1w", help=help_text)
    report_flags.add_arguments(parser, baseline=False)
    result_flags.add_arguments(parser)


def run(args: argparse.Namespace, beam_args: list[str]) -> int:
    from gk_beam.files import saved_sketches
    from gk_beam.jobs.formatted_report import FormattedReport

    paths, report_options = [file.path for file in listing.match(args.sketches)], report_flags.report_options_from(args)
    overwriting.validate_output_paths(args.sketches, args.save, args.output)
    merged = saved_sketches.merge_files(paths, round(args.window * _MICROS) if args.window else None)
    if not merged:
        raise InputError("the files hold no sketch")
    reports = []
    for (label, _), sketch in merged.items():
        hot_spot_files.check_columns(args.output, sketch.dimension)
        reports.append(FormattedReport.of(label, report_options.report(sketch), sketch.settings.epsilon, args.orders))
    if args.save:
        sketch_files.write_sketches(args.save, ((label, sketch.to_bytes()) for (label, _), sketch in merged.items()))
    return results.show_reports(reports, next(iter(merged.values())).settings, args)
