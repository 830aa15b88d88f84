"""What two sets of points share, what each adds to the other, and whether they are spread differently."""

from __future__ import annotations

import argparse
import functools
import json
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

from gk_beam.cli.display import comparisons, console, results
from gk_beam.cli.flags import input_flags, report_flags, result_flags, sketch_flags
from gk_beam.errors import InputError
from gk_beam.files import listing, storage
from gk_beam.files.output import sketch_files

if TYPE_CHECKING:
    from gk_beam.files.sketch_set import SketchSet
    from gk_beam.jobs.comparing import Found
    from gk_beam.sketches.settings import Settings

_Sides = dict[int, "SketchSet"]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("a", metavar="A", help="points, or sketches from --save: a path, a quoted glob or a folder")
    parser.add_argument("b", metavar="B", help="likewise; what is new in it is `only_b`")
    input_flags.add_arguments(parser, files=False)
    sketch_flags.add_sketch_arguments(parser, moments=False)
    sketch_flags.add_one_pass_argument(parser)
    input_flags.add_reject_arguments(parser)
    result_flags.add_arguments(parser, orders=False, sketches=False)


def run(args: argparse.Namespace, beam_args: list[str]) -> int:
    from gk_beam.files.sketch_set import SketchSet

    names = args.a, args.b
    paths = [[file.path for file in listing.match([name])] for name in names]
    if args.output:
        storage.check_writable(args.output)
    saved = {at: SketchSet.read(names[at]) for at in (0, 1) if any(map(sketch_files.holds_sketches, paths[at][:1]))}
    for each in saved.values():
        report_flags.adopt(args, each)
    found, settings = _of_sketches(saved, args) if len(saved) == 2 else _with_files(saved, args, beam_args)
    _warn_if_imprecise(found, settings, args, saved=bool(saved))
    found.sort(key=lambda pair: (pair[0].order(), pair[1].sigma))
    lines = [json.dumps(label.fields() | comparison.to_dict()) for label, comparison in found]
    results.show(lines, settings, args, functools.partial(comparisons.render, a=args.a, b=args.b))
    return 0


def _of_sketches(saved: _Sides, args: argparse.Namespace) -> tuple[list[Found], Settings]:
    from gk_beam.jobs import comparing

    if args.key and not (saved[0].keyed or saved[1].keyed):
        raise InputError("--key is for point files, and these sketches were saved without it")
    first = next(iter(saved[0].settings.values()))
    args.delta, args.epsilon = args.delta or first.delta, args.epsilon or first.epsilon
    args.geo, args.max_bytes = None, first.max_bytes
    settings = [replace(each, sampling_seed=0) for each in sketch_flags.settings_from(args, geo=first.geo)]
    for side in saved.values():
        for each in settings:
            side.check(each)
    saved[0].check_columns(saved[1].columns, args.b)
    return list(comparing.compared(saved[0], saved[1], settings)), settings[0]


def _with_files(saved: _Sides, args: argparse.Namespace, beam_args: list[str]) -> tuple[list[Found], Settings]:
    first, *second = [at for at in (0, 1) if at not in saved]
    args.files = [(args.a, args.b)[first]]
    plan = input_flags.dataset_from(args)
    plans = {first: plan} | {at: input_flags.reference_from(plan, [args.b], args) for at in second}
    settings = sketch_flags.settings_from(args, geo=plan.geo)
    for side in saved.values():
        side.check_columns(plan.dimension, args.files[0])
        for each in settings:
            side.check(each)

    from gk_beam.jobs import batch, compare_job

    for each_plan in plans.values():
        batch.check_outputs(each_plan, args.output, args.rejected)
    launch = input_flags.job_options_from(plan, args, beam_args)
    return compare_job.run(plans, saved, settings, launch, one_pass=args.one_pass), settings[0]


def _warn_if_imprecise(found: Sequence[Found], settings: Settings, args: argparse.Namespace, *, saved: bool) -> None:
    wide = [each for _, each in found if not each.within(settings.epsilon)]
    if not wide:
        return
    remedy = "leave out --one-pass, or raise --max-bytes" if args.one_pass else "raise --max-bytes"
    remedy = "compare the files themselves, or sketches with a larger --max-bytes" if saved else remedy
    if any(each.union.method == "bracket" for each in wide):
        remedy = f"one pass can only bracket the counts in this many dimensions; {remedy}"
    which = "an interval is" if len(found) == 1 else f"in {len(wide):,} of {len(found):,} results an interval is"
    console.warn(f"{which} wider than the {100 * settings.epsilon:g}% of the union aimed for: {remedy}")
