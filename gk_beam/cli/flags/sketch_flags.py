"""The flags that several commands share, and the Settings that they stand for."""

from __future__ import annotations

import argparse
from typing import TYPE_CHECKING, Any

from gk_beam.cli.flags import values
from gk_beam.errors import InputError

if TYPE_CHECKING:
    from gk_beam.sketches.settings import Settings


def add_column_arguments(parser: argparse.ArgumentParser, *, key: bool = True) -> None:
    """Adds --columns, --geo, --weight and --key."""
    group = parser.add_argument_group("columns")
    coordinates = group.add_mutually_exclusive_group()
    coordinates.add_argument(
        "--columns", type=values.names, metavar="A,B", help="the coordinates, or one column of vectors"
    )
    coordinates.add_argument(
        "--geo",
        type=values.geo_names,
        metavar="LAT,LON",
        help="degrees, or one column of pairs or geometry",
    )
    group.add_argument("--weight", metavar="W", help="a column of weights: a row of weight 3 counts as three rows")
    if key:
        group.add_argument("--key", metavar="K", help="a column to group by: one answer for each of its values")


def add_sketch_arguments(parser: argparse.ArgumentParser, *, by_row: bool = False, moments: bool = True) -> Any:
    """Adds --sigma, --scale, --normalize, --moments, --epsilon, --delta, --max-bytes and --seed.

    `by_row` is for a command that answers for each row, and keeps no sketch. It returns the group of --sigma.
    """
    similarity = group = parser.add_argument_group("similarity")
    group.add_argument(
        "--sigma",
        type=values.sigmas,
        metavar="S",
        help="the distance within which points count as alike: 25, or with --geo 500m or 2km",
    )
    group.add_argument("--scale", type=values.numbers, metavar="U,V", help="divide each coordinate by its own unit")
    group.add_argument("--normalize", action="store_true", help="scale each vector to unit length")
    if moments and not by_row:
        group.add_argument("--moments", type=values.integers, metavar="P,Q", help="moments to report (default: 2)")
    group = parser.add_argument_group("accuracy")
    group.add_argument("--epsilon", type=float, metavar="E", help="the relative error to aim for (default: 0.02)")
    group.add_argument("--delta", type=float, metavar="D", help="the chance that an interval misses (default: 0.05)")
    size = "vectors are compared exactly while they fit this" if by_row else "the most that one sketch may take"
    group.add_argument(
        "--max-bytes",
        type=values.size,
        default="256MiB" if by_row else "32MiB",
        metavar="SIZE",
        help=f"{size} (default: %(default)s)",
    )
    seed = "the same seed gives the same rows" if by_row else "sketches merge only if their seeds agree"
    group.add_argument("--seed", type=int, metavar="N", help=f"{seed} (default: 0)")
    return similarity


def add_one_pass_argument(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--one-pass", action="store_true", help="never read the files again to narrow an interval")


def sketch_options(args: argparse.Namespace, *, geo: bool | None = None) -> dict[str, Any]:
    """The keyword fields of Settings. `geo` is for input that says by itself that it is in degrees."""
    names = ("epsilon", "delta", "max_bytes", "seed", "moments", "normalize", "scale")
    options = {name: value for name in names if (value := getattr(args, name, None)) is not None}
    return {**options, "geo": bool(args.geo) if geo is None else geo}


def settings_from(args: argparse.Namespace, *, geo: bool | None = None) -> list[Settings]:
    """One Settings for each sigma."""
    from gk_beam.sketches.settings import Settings

    if not args.sigma:
        raise InputError("--sigma is required; `gk-beam profile FILE` helps to choose one")
    options = sketch_options(args, geo=geo)
    if not options["geo"] and any(sigma.has_unit for sigma in args.sigma):
        raise InputError("a length in m or km needs --geo LAT,LON; otherwise give a plain number in the columns' unit")
    found = [Settings(sigma.value, **options) for sigma in args.sigma]
    if args.geo:
        found[0].check_dimension(2)
    return found
