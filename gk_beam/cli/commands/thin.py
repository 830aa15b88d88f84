"""A soft SELECT DISTINCT: keeps about one of each group of rows that are alike, whole and in input order."""

import argparse

from gk_beam.cli.display import console
from gk_beam.cli.flags import input_flags, sketch_flags, values
from gk_beam.errors import InputError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    input_flags.add_arguments(parser)
    group = sketch_flags.add_sketch_arguments(parser, by_row=True)
    group.add_argument(
        "--within", type=values.distance, metavar="DISTANCE", help="in place of --sigma: keep no two rows this near"
    )
    group.add_argument(
        "--cosine", type=float, metavar="C", help="or keep no two with this cosine or more, such as 0.95"
    )
    input_flags.add_reject_arguments(parser)
    group = parser.add_argument_group("results")
    group.add_argument(
        "--output",
        required=True,
        type=_kept_path,
        metavar="KEPT",
        help=".parquet, .jsonl, .csv or .tsv; or .npy from .npy",
    )
    group.add_argument(
        "--dropped", type=values.table_path, metavar="PATH", help="the other rows, with the kept row most like each"
    )
    group.add_argument(
        "--id", type=values.names, default=(), metavar="A,B", help="what names a row (default: the file and row number)"
    )


def _kept_path(text: str) -> str:
    return text if text.lower().endswith(".npy") else values.table_path(text)


def run(args: argparse.Namespace, beam_args: list[str]) -> int:
    if sum(value is not None for value in (args.sigma, args.within, args.cosine)) != 1:
        raise InputError("give one of --sigma, --within and --cosine; `gk-beam profile FILE` helps to choose a sigma")
    if args.sigma and args.sigma[1:]:
        raise InputError("thin takes one sigma")

    from gk_beam.jobs import batch, thin_job
    from gk_beam.transforms.rows.thin import distance_of

    if args.cosine is not None:
        edge, args.sigma, args.normalize = (
            {"cosine": args.cosine},
            [values.Sigma(distance_of(args.cosine), False)],
            True,
        )
    elif args.within:
        edge, args.sigma = {"within": args.within.value}, [args.within]
    else:
        edge = {"sigma": args.sigma[0].value}
    plan = input_flags.dataset_from(args, ids=args.id)
    if plan.geo and args.cosine is not None:
        raise InputError("--cosine is for vectors; for places, give --within 50m")
    (settings,) = sketch_flags.settings_from(args, geo=plan.geo)
    settings.check_dimension(plan.dimension)
    batch.check_outputs(plan, args.output, args.dropped, args.rejected)
    done = thin_job.run(
        plan, settings, edge, input_flags.job_options_from(plan, args, beam_args), args.output, args.dropped
    )
    console.tell(done.verdict)
    if done.weightless:
        console.warn(f"rows of weight 0 count as absent, and are dropped: {done.weightless:,}")
    others = f"; the others are in {args.dropped}" if args.dropped else ""
    console.note(f"kept {done.kept:,} of {done.rows:,} rows ({done.kept / done.rows:.1%}) in {args.output}{others}")
    return 0
