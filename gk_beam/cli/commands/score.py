"""Each row's density (how many rows are like it) and weight (its share of the diversity index)."""

import argparse

from gk_beam.cli.display import console
from gk_beam.cli.flags import input_flags, sketch_flags, values
from gk_beam.display.table import pluralize
from gk_beam.errors import InputError
from gk_beam.files.output import overwriting


def add_arguments(parser: argparse.ArgumentParser) -> None:
    input_flags.add_arguments(parser)
    group = sketch_flags.add_sketch_arguments(parser, by_row=True)
    help_text = "take densities among these files' rows, and name the nearest"
    group.add_argument("--against", nargs="+", metavar="FILE", help=help_text)
    input_flags.add_reject_arguments(parser)
    group = parser.add_argument_group("results")
    help_text = ".parquet, .arrow, .jsonl, .csv or .tsv, in input order"
    group.add_argument("--output", required=True, type=values.table_path, metavar="PATH", help=help_text)
    help_text = "columns to copy (default: the file and row number)"
    group.add_argument("--id", type=values.names, default=(), metavar="A,B", help=help_text)


def run(args: argparse.Namespace, beam_args: list[str]) -> int:
    overwriting.validate_output_paths([*args.files, *(args.against or ())], args.output, args.rejected)
    dataset = input_flags.dataset_from(args, ids=args.id)
    reference = input_flags.reference_from(dataset, args.against, args, args.id) if args.against else None
    settings, *further_sigmas = sketch_flags.settings_from(args, geo=dataset.geo, crs=dataset.crs)
    if further_sigmas:
        raise InputError("score takes one sigma")
    settings.check_dimension(dataset.dimension)

    from gk_beam.jobs import score_job

    options = input_flags.job_options_from(dataset, args, beam_args)
    summary = score_job.run(dataset, reference, settings, options, args.output)
    if sampled := summary.sampled_rows:
        console.note(f"the points exceed --max-bytes, so {sampled:,} densities are in part estimates from a sample")
    console.print_job_message(summary.check)
    total = "" if reference else f"; their weights sum to {summary.total_weight:,.6g}"
    console.note(f"wrote {summary.rows:,} {pluralize('row', summary.rows)} to {args.output}{total}")
    return 0
