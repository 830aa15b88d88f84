"""The flags that group results into windows of time, and the `WindowSpec` that is built from them."""

from __future__ import annotations

import argparse
from typing import TYPE_CHECKING

from gk_beam.cli.flags import values
from gk_beam.errors import InputError

if TYPE_CHECKING:
    from gk_beam.tables.groups import WindowSpec


def add_arguments(parser: argparse.ArgumentParser, time_column_help: str) -> None:
    """Adds --time-column, --window, --slide and --time-format."""
    group = parser.add_argument_group("windows")
    group.add_argument("--time-column", metavar="T", help=time_column_help)
    group.add_argument("--window", type=values.positive_duration, metavar="1d", help="one answer for each such span")
    group.add_argument("--slide", type=values.positive_duration, metavar="6h", help="start a window this often")
    help_text = "seconds, ms, us, ns, days, year, excel, yyyymmdd, or a pattern such as %%d/%%m/%%Y"
    group.add_argument("--time-format", metavar="F", help=help_text)


def windows_from(args: argparse.Namespace) -> WindowSpec | None:
    from gk_beam.tables.groups import WindowSpec
    from gk_beam.tables.values.times import MICROS, check_format

    if args.time_format and not args.time_column:
        raise InputError("--time-format needs --window and --time-column")
    if not args.window:
        if args.slide or args.time_column:
            raise InputError("--slide and --time-column need --window")
        return None
    check_format(args.time_format)
    return WindowSpec(round(args.window * MICROS["s"]), round((args.slide or args.window) * MICROS["s"]))
