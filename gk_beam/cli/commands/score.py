"""Each row's density (how many rows are like it) and weight (its share of the diversity index)."""

import argparse

from gk_beam.cli.display import console
from gk_beam.cli.flags import input_flags, sketch_flags, values
from gk_beam.errors import InputError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    input_flags.add_arguments(parser)
    sketch_flags.add_sketch_arguments(parser, by_row=True).add_argument(
        "--against", nargs="+", metavar="FILE", help="take densities among these files' rows, and name the nearest"
    )
    input_flags.add_reject_arguments(parser)
    group = parser.add_argument_group("results")
    group.add_argument(
        "--output",
        required=True,
        type=values.table_path,
        metavar="PATH",
        help=".parquet, .jsonl, .csv or .tsv, in input order",
    )
    group.add_argument(
        "--id", type=values.names, default=(), metavar="A,B", help="columns to copy (default: the file and row number)"
    )


def run(args: argparse.Namespace, beam_args: list[str]) -> int:
    plan = input_flags.dataset_from(args, ids=args.id)
    reference = input_flags.reference_from(plan, args.against, args, args.id) if args.against else None
    settings, *others = sketch_flags.settings_from(args, geo=plan.geo)
    if others:
        raise InputError("score takes one sigma")
    settings.check_dimension(plan.dimension)

    from gk_beam.jobs import batch, score_job

    for each in filter(None, (plan, reference)):
        batch.check_outputs(each, args.output, args.rejected)
    written = score_job.run(plan, reference, settings, input_flags.job_options_from(plan, args, beam_args), args.output)
    if written.sampled:
        console.note(
            f"the points exceed --max-bytes, so {written.sampled:,} densities are in part estimates from a sample"
        )
    console.tell(written.verdict)
    total = "" if reference else f"; their weights sum to {written.weight:,.6g}"
    console.note(f"wrote {written.rows:,} row{'s' * (written.rows != 1)} to {args.output}{total}")
    return 0
