"""The flags that say which results to give, and where."""

import argparse

from gk_beam.cli.flags import values


def add_arguments(
    parser: argparse.ArgumentParser, *, orders: bool = True, sketches: bool = True
) -> argparse._ArgumentGroup:
    """`sketches` is for a command that can save its sketches, and map their hot spots."""
    group = parser.add_argument_group("results")
    if orders:
        shown = "Leinster-Cobbold diversities, such as 0,1,2"
        group.add_argument("--orders", type=values.orders, default=(), metavar="Q,R", help=shown)
    group.add_argument("--json", action="store_true", help="print one JSON object a line instead of a table")
    group.add_argument(
        "--output",
        type=values.table_or_map_path if sketches else values.table_path,
        metavar="PATH",
        help="write to .jsonl, .csv or .parquet" + "; or the hot spots to .geojson" * sketches,
    )
    if sketches:
        group.add_argument("--save", metavar="SKETCH", help="keep the sketches, for `merge`, `compare` and --baseline")
    return group
