"""--baseline and --hot-spots."""

from __future__ import annotations

import argparse
from typing import TYPE_CHECKING

from gk_beam.cli.flags import values
from gk_beam.errors import InputError
from gk_beam.files.output import hot_spot_files

if TYPE_CHECKING:
    from gk_beam.files.sketch_set import SketchSet
    from gk_beam.transforms.combine.report_options import ReportOptions

MAPPED_SPOTS = 5  # unless --hot-spots says


def add_arguments(parser: argparse.ArgumentParser, *, baseline: bool = True) -> argparse._ArgumentGroup:
    group = parser.add_argument_group("compare and locate")
    if baseline:
        group.add_argument(
            "--baseline", metavar="SKETCH", help="a file from --save: say what is new since, and what has drifted"
        )
    group.add_argument(
        "--hot-spots", type=values.count, metavar="K", help="the K highest peaks of the density, in up to 3 dimensions"
    )
    return group


def report_options_from(args: argparse.Namespace, *, mapped: bool = False) -> ReportOptions:
    """Fills in the flags that the baseline decides."""
    from gk_beam.transforms.combine.report_options import ReportOptions

    as_map = hot_spot_files.is_map(args.output)
    if as_map and getattr(args, "baseline", None) and not args.json:
        raise InputError("a .geojson file holds only the hot spots; add --json to see the comparison too")
    count = args.hot_spots or (MAPPED_SPOTS if mapped or as_map else None)
    extras = ReportOptions.of(getattr(args, "baseline", None), count)
    if extras.baseline is not None:
        adopt(args, extras.baseline)
    return extras


def adopt(args: argparse.Namespace, saved: SketchSet) -> None:
    """What must agree with a saved sketch need not be typed again."""
    settings = next(iter(saved.settings.values()))
    args.sigma = args.sigma or tuple(values.Sigma(sigma, False) for sigma in sorted(saved.settings))
    args.seed = settings.seed if args.seed is None else args.seed
    args.scale, args.normalize = args.scale or settings.scale, args.normalize or settings.normalize
