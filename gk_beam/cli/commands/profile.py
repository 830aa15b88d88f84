"""The statistics over a range of sigmas picked from the data, in one read. It shows which sigma suits a question."""

import argparse
from dataclasses import replace

from gk_beam.cli.display import console, figures, results, table
from gk_beam.cli.flags import input_flags, result_flags, sketch_flags
from gk_beam.errors import InputError

_STEPS = 16  # about a doubling a step for most data
_STEP_LIMITS = (2, 100)  # each sigma is a sketch in memory


def add_arguments(parser: argparse.ArgumentParser) -> None:
    input_flags.add_arguments(parser, key=False)
    sketch_flags.add_sketch_arguments(parser, one_pass=True)
    help_text = "sigmas to try, if --sigma lists none (default: %(default)s)"
    parser.add_argument("--steps", type=int, default=_STEPS, metavar="N", help=help_text)
    input_flags.add_reject_arguments(parser)
    group = result_flags.add_arguments(parser, sketches=False)
    group.add_argument("--plot", metavar="PATH", help="draw the curves to .png, .svg or .pdf")


def run(args: argparse.Namespace, beam_args: list[str]) -> int:
    if not _STEP_LIMITS[0] <= args.steps <= _STEP_LIMITS[1]:
        raise InputError(f"--steps must be from {_STEP_LIMITS[0]} to {_STEP_LIMITS[1]}")
    if args.plot:
        figures.validate_path(args.plot)
        from gk_beam.cli.display import profile_plot

    from gk_beam.files.output import overwriting
    from gk_beam.jobs import sigma_range, stats_job
    from gk_beam.sketches.settings import MAX_SIGMA, Settings

    overwriting.validate_output_paths(args.files, args.output, args.rejected, args.plot)
    dataset = input_flags.dataset_from(args)
    if args.sigma:
        settings = sketch_flags.settings_from(args, geo=dataset.geo, crs=dataset.crs)
    else:
        lenient = Settings(MAX_SIGMA, **sketch_flags.sketch_options(args, geo=dataset.geo))
        lenient.check_dimension(dataset.dimension)
        settings = [replace(lenient, sigma=sigma) for sigma in sigma_range.choose_sigmas(dataset, lenient, args.steps)]
    job_options = input_flags.job_options_from(dataset, args, beam_args)
    reports, _ = stats_job.run(dataset, settings, job_options, orders=args.orders, one_pass=args.one_pass)
    status = results.show_reports(reports, settings[0], args)

    records = sorted((result.record() for result in reports), key=lambda record: record["sigma"])
    plateau = sigma_range.find_plateau([r["sigma"] for r in records], [r["diversity_index"]["value"] for r in records])
    if plateau:
        sigma, clusters = plateau
        cosine = f" (cosine {table.format_half_alike_cosine(sigma)})" if args.normalize else ""
        near = table.format_sigma(sigma, geo=dataset.geo) + cosine
        console.note(f"the diversity levels off near sigma {near}: the data has about {clusters:,.0f} natural clusters")
    else:
        console.note("no plateau stands out, so choose the distance within which you would call two points alike")
    if args.plot:
        if not records[0]["n"]:
            raise InputError("every weight is 0, so there is nothing to plot")
        unit = "" if dataset.geo else " (after scaling)" if args.scale or args.normalize else " (in the data's units)"
        figures.save(profile_plot.draw(records, settings[0], figures.dataset_title(dataset), unit, plateau), args.plot)
    return status
