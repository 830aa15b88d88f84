"""The flags that say which results to give, and where."""

import argparse

from gk_beam.cli.flags import values


def add_arguments(
    parser: argparse.ArgumentParser, *, orders: bool = True, sketches: bool = True
) -> argparse._ArgumentGroup:
    """Adds --json and --output, and returns their group for a command to add to.

    `orders` adds --orders. `sketches` is for a command that can save its sketches and map their hot spots.
    """
    group = parser.add_argument_group("results")
    if orders:
        help_text = "also report the Leinster-Cobbold diversities of these orders, such as 0,1,2"
        group.add_argument("--orders", type=values.orders, default=(), metavar="Q,R", help=help_text)
    group.add_argument("--json", action="store_true", help="print one JSON object a line instead of a table")
    help_text = "write to .jsonl, .csv or .parquet" + (", or write the hot spots to .geojson" if sketches else "")
    path_type = values.table_or_geojson_path if sketches else values.table_path
    group.add_argument("--output", type=path_type, metavar="PATH", help=help_text)
    if sketches:
        help_text = "save the sketches, for `merge`, `compare`, --baseline and --against; as a table if it is .parquet"
        group.add_argument("--save", metavar="SKETCH", help=help_text)
    return group
