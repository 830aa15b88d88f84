"""The flags that add a comparison or hot spots to each report, and the `ReportOptions` that are built from them."""

from __future__ import annotations

import argparse
from typing import TYPE_CHECKING

from gk_beam.cli.flags import values
from gk_beam.errors import InputError
from gk_beam.files.output import hot_spot_files

if TYPE_CHECKING:
    from gk_beam.files.report_options import ReportOptions
    from gk_beam.files.sketch_set import SketchSet

_DEFAULT_HOT_SPOTS = 5  # on a plot or in a .geojson file, when --hot-spots is not given


def add_arguments(parser: argparse.ArgumentParser, *, baseline: bool = True) -> argparse._ArgumentGroup:
    """Adds --hot-spots and, unless `baseline` is false, --baseline. Returns their group, for a command to add to."""
    group = parser.add_argument_group("compare and locate")
    if baseline:
        group.add_argument("--baseline", metavar="SKETCH", help="say what is new or has drifted since this --save file")
    group.add_argument("--hot-spots", type=values.count, metavar="K", help="list the K densest places (up to 3-D)")
    return group


def report_options_from(args: argparse.Namespace, *, mapped: bool = False) -> ReportOptions:
    """Returns the report options, and fills in the flags of `args` that the baseline decides.

    `mapped` says that the density will be plotted, which needs hot spots even if none were asked for.
    """
    from gk_beam.files.report_options import ReportOptions

    baseline = getattr(args, "baseline", None)
    writes_geojson = hot_spot_files.is_geojson(args.output)
    if writes_geojson and baseline and not args.json:
        raise InputError("a .geojson file holds only the hot spots; add --json to see the comparison too")
    options = ReportOptions.of(baseline, args.hot_spots or (_DEFAULT_HOT_SPOTS if mapped or writes_geojson else None))
    if options.baseline is not None:
        fill_in_from_sketches(args, options.baseline)
    return options


def fill_in_from_sketches(args: argparse.Namespace, saved: SketchSet) -> None:
    """Takes from saved sketches each flag that must agree with them and was not given, so it need not be retyped."""
    settings = next(iter(saved.settings.values()))
    args.sigma = args.sigma or tuple(values.Distance(sigma, has_unit=False) for sigma in sorted(saved.settings))
    args.seed = settings.seed if args.seed is None else args.seed
    args.scale = args.scale or settings.scale
    args.normalize = args.normalize or settings.normalize
    if saved.metadata.model and saved.metadata.columns and not (args.text or args.columns or args.geo):
        args.text = saved.metadata.columns[0]
