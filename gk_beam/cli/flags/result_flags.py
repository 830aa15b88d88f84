"""The flags that say which results to give, and where."""

import argparse

from gk_beam.cli.flags import values


def add_arguments(parser: argparse.ArgumentParser, *, save: bool = True) -> argparse._ArgumentGroup:
    group = parser.add_argument_group("results")
    group.add_argument(
        "--orders", type=values.orders, default=(), metavar="Q,R", help="Leinster-Cobbold diversities, such as 0,1,2"
    )
    group.add_argument("--json", action="store_true", help="print one JSON object a line instead of a table")
    group.add_argument("--output", type=values.table_path, metavar="PATH", help="write to .jsonl, .csv or .parquet")
    if save:
        group.add_argument("--save", metavar="SKETCH", help="keep the sketches, for `gk-beam merge`")
    return group
