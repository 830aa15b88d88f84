"""What two sets of points share, what each adds to the other, and whether they are spread differently."""

from __future__ import annotations

import argparse
import functools
import json
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

from gk_beam.cli.display import console, results
from gk_beam.cli.flags import input_flags, report_flags, result_flags, sketch_flags
from gk_beam.display import comparisons
from gk_beam.errors import InputError
from gk_beam.files import listing
from gk_beam.files.output import overwriting, sketch_files

if TYPE_CHECKING:
    from gk_beam.files.sketch_set import SketchSet
    from gk_beam.jobs.compare_job import LabelledComparison
    from gk_beam.sketches.settings import Settings


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("a", metavar="A", help="points, or sketches from --save: a path, a quoted glob or a folder")
    parser.add_argument("b", metavar="B", help="likewise; what is new in it is `only_b`")
    input_flags.add_arguments(parser, files=False)
    sketch_flags.add_sketch_arguments(parser, moments=False, one_pass=True)
    input_flags.add_reject_arguments(parser)
    result_flags.add_arguments(parser, orders=False, sketches=False)


def run(args: argparse.Namespace, beam_args: list[str]) -> int:
    from gk_beam.files.sketch_set import SketchSet

    patterns = {"a": args.a, "b": args.b}
    first_files = {name: listing.match([pattern])[:1] for name, pattern in patterns.items()}
    overwriting.validate_output_paths(patterns.values(), args.output, args.rejected)
    sketched = [name for name, files in first_files.items() if files and sketch_files.holds_sketches(files[0].path)]
    saved = {name: SketchSet.of(patterns[name]) for name in sketched}
    for sketches in saved.values():
        report_flags.fill_in_from_sketches(args, sketches)
    compared, settings = _compare_saved(saved, args) if len(saved) == 2 else _compare_files(saved, args, beam_args)
    _warn_if_imprecise(compared, settings, args, saved=bool(saved))
    compared.sort(key=lambda pair: (pair[0].sort_key(), pair[1].sigma))
    lines = [json.dumps(label.fields() | comparison.to_dict()) for label, comparison in compared]
    results.show_records(lines, settings, args, functools.partial(comparisons.render, a=args.a, b=args.b))
    return 0


def _compare_saved(saved: dict[str, SketchSet], args: argparse.Namespace) -> tuple[list[LabelledComparison], Settings]:
    if args.key and not (saved["a"].keyed or saved["b"].keyed):
        raise InputError("--key is for point files, and these sketches were saved without it")
    first = next(iter(saved["a"].settings.values()))
    args.delta, args.epsilon = args.delta or first.delta, args.epsilon or first.epsilon
    args.geo, args.max_bytes = None, first.max_bytes
    crs = saved["a"].crs or saved["b"].crs
    settings = [replace(each, sampling_seed=0) for each in sketch_flags.settings_from(args, geo=first.geo, crs=crs)]
    for sketches in saved.values():
        for sigma_settings in settings:
            sketches.check(sigma_settings)
    saved["a"].check_columns(saved["b"].columns, args.b)
    return saved["a"].compare(saved["b"], settings), settings[0]


def _compare_files(
    saved: dict[str, SketchSet], args: argparse.Namespace, beam_args: list[str]
) -> tuple[list[LabelledComparison], Settings]:
    from gk_beam.cli.flags import saved_columns

    first, *second = [name for name in ("a", "b") if name not in saved]
    args.files = [getattr(args, first)]
    sketches = next(iter(saved.values()), None)
    dataset = saved_columns.dataset_like(sketches, args)
    datasets = {first: dataset} | {name: input_flags.reference_from(dataset, [args.b], args) for name in second}
    settings = sketch_flags.settings_from(
        args, geo=dataset.geo, crs=dataset.crs or (sketches.crs if sketches else None)
    )
    if sketches:
        sketches.check_columns(dataset.dimension, args.files[0])
        for sigma_settings in settings:
            sketches.check(sigma_settings)

    from gk_beam.jobs import compare_job

    job_options = input_flags.job_options_from(dataset, args, beam_args)
    return compare_job.run(datasets, saved, settings, job_options, one_pass=args.one_pass), settings[0]


def _warn_if_imprecise(
    compared: Sequence[LabelledComparison], settings: Settings, args: argparse.Namespace, *, saved: bool
) -> None:
    wide = [comparison for _, comparison in compared if not comparison.within(settings.epsilon)]
    if not wide:
        return
    remedy = "leave out --one-pass, or raise --max-bytes" if args.one_pass else "raise --max-bytes"
    remedy = "compare the files themselves, or sketches with a larger --max-bytes" if saved else remedy
    if any(comparison.union.method == "bracket" for comparison in wide):
        remedy = f"one pass can only bracket the counts of these points; {remedy}"
    which = "an interval is" if len(compared) == 1 else f"in {len(wide):,} of {len(compared):,} results an interval is"
    console.warn(f"{which} wider than the {100 * settings.epsilon:g}% of the union aimed for: {remedy}")
