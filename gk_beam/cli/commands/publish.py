"""Replay point files onto a Pub/Sub topic in packed batches. `stream` reads them with the same column flags."""

import argparse
import math

from gk_beam.cli.display import console
from gk_beam.cli.flags import input_flags
from gk_beam.errors import InputError
from gk_beam.streaming.pubsub import pubsub_client

BATCH_ROWS = 10_000  # a message's fixed cost is small beside this many points


def add_arguments(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("publishing")
    group.add_argument("--topic", required=True, metavar="T", help="projects/PROJECT/topics/NAME")
    group.add_argument("--rate", type=float, metavar="N", help="points a second (default: as fast as possible)")
    help_text = "points a message (default: %(default)s)"
    group.add_argument("--batch-size", type=int, default=BATCH_ROWS, metavar="N", help=help_text)
    input_flags.add_arguments(parser)


def run(args: argparse.Namespace, beam_args: list[str]) -> int:
    from gk_beam.jobs import publish_job
    from gk_beam.tables.selection import Selection

    if beam_args:
        raise InputError(f"publish runs no pipeline, so it takes none of Beam's options: {beam_args[0]}")
    if not pubsub_client.is_topic(args.topic):
        raise InputError(f"{args.topic} is not a topic")
    if args.batch_size < 1 or not (args.rate is None or 0 < args.rate < math.inf):
        raise InputError("--batch-size and --rate must be positive")
    dataset = input_flags.dataset_from(args)
    keys = args.key if len(args.key) == len(dataset.key_names) else dataset.key_names  # a name may have a comma
    selection = Selection((args.text,) if args.text else args.geo or args.columns, weight=args.weight, keys=keys)
    points, messages, rejected = publish_job.run(dataset, selection, args.topic, args.batch_size, args.rate)
    if rejected:
        console.warn(f"left out {rejected:,} unusable rows; `gk-beam stats` on the same files says why")
    if not points:
        raise InputError("no usable row")
    console.note(f"published {points:,} points in {messages:,} messages")
    if dataset.geo and not args.geo:
        console.note(f"read them with --geo {','.join(dataset.coordinates)}")
    return 0
