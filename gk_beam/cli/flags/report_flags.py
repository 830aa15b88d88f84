"""The flags that add a comparison or hot spots to each report, and the `ReportOptions` that are built from them."""

from __future__ import annotations

import argparse
from typing import TYPE_CHECKING

from gk_beam.cli.display import figures
from gk_beam.cli.flags import values
from gk_beam.errors import InputError
from gk_beam.files.output import hot_spot_files

if TYPE_CHECKING:
    from gk_beam.files.report_options import ReportOptions
    from gk_beam.files.sketch_set import SketchSet

_DEFAULT_HOT_SPOTS = 5  # on a plot or in a .geojson file, when --hot-spots is not given


def add_arguments(parser: argparse.ArgumentParser, *, baseline: bool = True, plot: bool = False) -> None:
    """Adds --hot-spots and, as the options say, --baseline and --plot."""
    group = parser.add_argument_group("compare and locate")
    if baseline:
        group.add_argument("--baseline", metavar="SKETCH", help="say what is new or has drifted since this --save file")
    group.add_argument("--hot-spots", type=values.count, metavar="K", help="list the K densest places (up to 3-D)")
    if plot:
        group.add_argument("--plot", metavar="PATH", help="draw the density and its hot spots to .png, .svg or .pdf")


def report_options_from(args: argparse.Namespace) -> ReportOptions:
    """Returns the report options, and fills in the flags of `args` that the baseline decides."""
    from gk_beam.files.report_options import ReportOptions

    baseline, plot = getattr(args, "baseline", None), getattr(args, "plot", None)
    if plot:
        figures.validate_path(plot)
    writes_geojson = hot_spot_files.is_geojson(args.output)
    if writes_geojson and baseline and not args.json:
        raise InputError("a .geojson file holds only the hot spots; add --json to see the comparison too")
    options = ReportOptions.of(baseline, args.hot_spots or (_DEFAULT_HOT_SPOTS if plot or writes_geojson else None))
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
