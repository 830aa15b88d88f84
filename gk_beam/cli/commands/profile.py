"""The statistics over a range of sigmas picked from the data. It shows which sigma suits a question."""

import argparse

from gk_beam.cli.display import console, figures, results
from gk_beam.cli.flags import input_flags, result_flags, sketch_flags, values
from gk_beam.display import sigma_advice


def add_arguments(parser: argparse.ArgumentParser) -> None:
    input_flags.add_arguments(parser, key=False)
    sketch_flags.add_sketch_arguments(parser, one_pass=True)
    help_text = "sigmas to try, if --sigma lists none (default: %(default)s)"
    parser.add_argument("--steps", type=int, default=16, metavar="N", help=help_text)
    help_text = "what names the rows that are shown as examples (default: the text, or the file and row number)"
    parser.add_argument("--id", type=values.names, default=(), metavar="A,B", help=help_text)
    input_flags.add_reject_arguments(parser)
    group = result_flags.add_arguments(parser, sketches=False)
    group.add_argument("--plot", metavar="PATH", help="draw the curves to .png, .svg or .pdf")


def run(args: argparse.Namespace, beam_args: list[str]) -> int:
    from gk_beam.files.output import overwriting
    from gk_beam.profiling.sigmas import check_steps
    from gk_beam.sketches.settings import MAX_SIGMA, Settings

    check_steps(args.steps)
    if args.plot:
        figures.validate_path(args.plot)
    overwriting.validate_output_paths(args.files, args.output, args.rejected, args.plot)
    dataset = input_flags.dataset_from(args, ids=args.id)
    if args.sigma:
        settings = sketch_flags.settings_from(args, geo=dataset.geo, crs=dataset.crs)
    else:
        settings = [Settings(MAX_SIGMA, **sketch_flags.sketch_options(args, geo=dataset.geo))]

    from gk_beam.jobs import profile_job

    options, steps = input_flags.job_options_from(dataset, args, beam_args), None if args.sigma else args.steps
    reports, advice = profile_job.run(
        dataset, settings, options, steps=steps, orders=args.orders, one_pass=args.one_pass
    )
    status = results.show_reports(reports, settings[0], args)
    if pairs := sigma_advice.render_pairs(advice, input_flags.row_heading(args)):
        print(f"\n{pairs}\n", file=console.stderr(), flush=True)
    for sentence in sigma_advice.list_conclusions(advice, settings[0]):
        console.note(sentence)
    if args.plot:
        from gk_beam.display import profile_plot

        records = [result.record() for result in reports.singles]
        figures.save(profile_plot.draw(records, settings[0], figures.dataset_title(dataset), advice.plateau), args.plot)
    return status
