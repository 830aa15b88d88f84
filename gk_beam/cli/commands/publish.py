"""Replay point files onto a Pub/Sub topic in packed batches. `stream` reads them with the same column flags."""

from __future__ import annotations

import argparse
import math
import time
from collections import deque
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

from gk_beam.cli.display import console
from gk_beam.cli.flags import input_flags
from gk_beam.errors import InputError
from gk_beam.streaming.pubsub import pubsub_client

if TYPE_CHECKING:
    import pyarrow as pa

    from gk_beam.files.dataset import Plan
    from gk_beam.files.reader import Rows

BATCH_ROWS = 10_000  # a message's fixed cost is small beside this many points
MESSAGE_BYTES = 3 << 20  # below a stream's limit, and below the 4 MiB that gRPC proxies allow by default
IN_FLIGHT = 16  # messages sent and not yet confirmed; bounds memory
MESSAGES_A_SECOND = 10  # the least under --rate, so that a slow replay is still smooth
_SEPARATE_COLUMNS = 16  # more unnamed coordinates than this are sent as one column of vectors


def add_arguments(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("publishing")
    group.add_argument("--topic", required=True, metavar="T", help="projects/PROJECT/topics/NAME")
    group.add_argument("--rate", type=float, metavar="N", help="points a second (default: as fast as possible)")
    group.add_argument(
        "--batch-size", type=int, default=BATCH_ROWS, metavar="N", help="points a message (default: %(default)s)"
    )
    input_flags.add_arguments(parser)


def run(args: argparse.Namespace, beam_args: list[str]) -> int:
    from gk_beam.files.reader import read_plan
    from gk_beam.streaming.messages import pack

    if beam_args:
        raise InputError(f"publish runs no pipeline, so it takes none of Beam's options: {beam_args[0]}")
    if not pubsub_client.is_topic(args.topic):
        raise InputError(f"{args.topic} is not a topic")
    if args.batch_size < 1 or not (args.rate is None or 0 < args.rate < math.inf):
        raise InputError("--batch-size and --rate must be positive")
    plan = input_flags.plan_from(args)
    pubsub_client.check_topic(args.topic)
    step = min(args.batch_size, math.ceil(args.rate / MESSAGES_A_SECOND)) if args.rate else args.batch_size
    pending: deque[Any] = deque()
    points = messages = skipped = 0
    started = time.monotonic()
    for rows in read_plan(plan):
        skipped += len(rows.rejects)
        for batch in _batches(_table(rows, plan, args), step):
            if args.rate:
                time.sleep(max(started + points / args.rate - time.monotonic(), 0))
            for data in pack(batch, MESSAGE_BYTES):
                pending.append(pubsub_client.publisher().publish(args.topic, data))
                messages += 1
                if len(pending) > IN_FLIGHT:
                    pending.popleft().result()
            points += batch.num_rows
    for sent in pending:
        sent.result()
    if skipped:
        console.warn(f"left out {skipped:,} unusable rows; `gk-beam stats` on the same files says why")
    if not points:
        raise InputError("no usable row")
    console.note(f"published {points:,} points in {messages:,} messages")
    if plan.geo and not args.geo:
        console.note(f"read them with --geo {','.join(plan.coordinates)}")
    return 0


def _batches(table: pa.Table, step: int) -> Iterator[pa.Table]:
    return (table.slice(start, step) for start in range(0, table.num_rows, step))


def _table(rows: Rows, plan: Plan, args: argparse.Namespace) -> pa.Table:
    """Columns are named as the user named them, numbers included, so that the same flags find them again."""
    import numpy as np
    import pyarrow as pa

    asked = args.geo or args.columns
    names = asked or plan.coordinates
    unnamed = not asked and not plan.bindings[0].source.named
    if len(names) < plan.dimension or (unnamed and plan.dimension > _SEPARATE_COLUMNS):
        vectors = pa.FixedSizeListArray.from_arrays(rows.coords.ravel(), plan.dimension)
        columns = {names[0] if len(names) == 1 else "vector": vectors}
    else:
        columns = dict(zip(names, np.ascontiguousarray(rows.coords.T), strict=True))
        if len(columns) < len(names):
            raise InputError("two of the columns have the same name; choose the coordinates by number with --columns")
    for name, values in ((args.weight, rows.weights), (args.key, rows.keys)):
        if name is not None:
            columns.setdefault(name, values)
    return pa.table(columns)
