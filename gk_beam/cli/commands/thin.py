"""A soft SELECT DISTINCT: keeps about one of each group of rows that are alike, whole and in input order."""

import argparse

from gk_beam.cli.display import console
from gk_beam.cli.flags import input_flags, sketch_flags, values
from gk_beam.errors import InputError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    input_flags.add_arguments(parser)
    group = sketch_flags.add_sketch_arguments(parser, by_row=True)
    help_text = "in place of --sigma: keep no two rows this near"
    group.add_argument("--within", type=values.distance, metavar="DISTANCE", help=help_text)
    help_text = "or keep no two with this cosine or more, such as 0.95"
    group.add_argument("--cosine", type=float, metavar="C", help=help_text)
    input_flags.add_reject_arguments(parser)
    group = parser.add_argument_group("results")
    help_text = "the input's own format, or .parquet, .arrow, .jsonl, .geojson, .csv or .tsv"
    group.add_argument("--output", required=True, metavar="KEPT", help=help_text)
    help_text = "the other rows, with the kept row most like each"
    group.add_argument("--dropped", type=values.table_or_geojson_path, metavar="PATH", help=help_text)
    help_text = "what names a row (default: the file and row number)"
    group.add_argument("--id", type=values.names, default=(), metavar="A,B", help=help_text)


def run(args: argparse.Namespace, beam_args: list[str]) -> int:
    """Runs the command. Whichever threshold is given also becomes the sigma by which rows are validated."""
    if sum(value is not None for value in (args.sigma, args.within, args.cosine)) != 1:
        raise InputError("give one of --sigma, --within and --cosine; `gk-beam profile FILE` helps to choose a sigma")
    if args.sigma and len(args.sigma) > 1:
        raise InputError("thin takes one sigma")

    from gk_beam.files.output import overwriting
    from gk_beam.jobs import thin_job
    from gk_beam.neighbours.race import cosine_to_distance

    if args.cosine is not None:
        args.sigma, args.normalize = [values.Distance(cosine_to_distance(args.cosine), False)], True
    elif args.within:
        args.sigma = [args.within]
    overwriting.validate_output_paths(args.files, args.output, args.dropped, args.rejected)
    dataset = input_flags.dataset_from(args, ids=args.id)
    if dataset.geo and args.cosine is not None:
        raise InputError("--cosine is for vectors; for places, give --within 50m")
    (settings,) = sketch_flags.settings_from(args, geo=dataset.geo, crs=dataset.crs)
    settings.check_dimension(dataset.dimension)
    distance = {"within" if args.within else "sigma": settings.sigma}
    threshold = distance if args.cosine is None else {"cosine": args.cosine}
    options = input_flags.job_options_from(dataset, args, beam_args)
    rows, kept, weightless, check = thin_job.run(dataset, settings, threshold, options, args.output, args.dropped)
    console.print_job_message(check)
    if weightless:
        console.warn(f"rows of weight 0 count as absent, and are dropped: {weightless:,}")
    others = f"; the others are in {args.dropped}" if args.dropped else ""
    console.note(f"kept {kept:,} of {rows:,} rows ({kept / rows:.1%}) in {args.output}{others}")
    return 0
