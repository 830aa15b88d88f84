"""Each row's density (how many rows are like it) and weight (its share of the diversity index), to Parquet."""

import argparse

from gk_beam.cli.display import console
from gk_beam.cli.flags import input_flags, sketch_flags, values
from gk_beam.errors import InputError
from gk_beam.files.output import record_files

_MAX_BYTES = "256MiB"  # scores in many dimensions are exact while the points fit


def add_arguments(parser: argparse.ArgumentParser) -> None:
    input_flags.add_arguments(parser, key=False)
    sketch_flags.add_sketch_arguments(parser, max_bytes=_MAX_BYTES, moments=False)
    input_flags.add_reject_arguments(parser)
    group = parser.add_argument_group("results")
    group.add_argument("--output", required=True, metavar="PATH", help="the .parquet file to write, in input order")
    group.add_argument(
        "--id", type=values.names, default=(), metavar="A,B", help="columns to copy (default: the file and row number)"
    )


def run(args: argparse.Namespace, beam_args: list[str]) -> int:
    if record_files.format_of(args.output) != "parquet":
        raise InputError(f"scores are written as Parquet, so end the name {args.output} in .parquet")
    plan = input_flags.plan_from(args, ids=args.id)
    settings, *others = sketch_flags.settings_from(args, geo=plan.geo)
    if others:
        raise InputError("score takes one sigma")
    settings.check_dimension(plan.dimension)

    from gk_beam.jobs import batch, score_job

    batch.check_outputs(plan, args.output, args.rejected)
    written = score_job.run(plan, settings, input_flags.launch_from(plan, args, beam_args), args.output)
    if written.sampled:
        console.warn(
            f"the points do not fit in --max-bytes, so {written.sampled:,} densities are estimates from a sample, and "
            "a rare point's weight may be far off; raise --max-bytes for exact scores"
        )
    console.note(f"wrote {written.rows:,} rows to {args.output}; their weights sum to {written.weight:,.6g}")
    return 0
