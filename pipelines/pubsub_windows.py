"""Diversity per city and minute, from Pub/Sub messages such as {"city": "Oslo", "lat": 59.91, "lon": 10.75}.

    python pipelines/pubsub_windows.py --subscription projects/PROJECT/subscriptions/NAME

Any other option goes to Beam, so the same file runs on Dataflow and Flink: see docs/scale.md.
"""

import argparse
import signal

import apache_beam as beam
from apache_beam.options.pipeline_options import PipelineOptions

import gk_beam as gk


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__, allow_abbrev=False)
    parser.add_argument("--subscription", required=True)
    parser.add_argument("--output", default="-", help="-, a folder or a topic")
    parser.add_argument("--dead-letter", default="dead-letters", help="-, a folder or a topic")
    args, beam_args = parser.parse_known_args(argv)

    reader = gk.ReadMessages(args.subscription)
    options = PipelineOptions(beam_args, streaming=True, save_main_session=False)
    pipeline = beam.Pipeline(options=gk.ship_package(options))
    results, dead_letters = pipeline | reader | gk.StreamStats(sigma=200.0, window=60, geo=("lat", "lon"), key="city")
    results | "Results" >> gk.WriteLines(args.output)
    dead_letters | "DeadLetters" >> gk.WriteLines(args.dead_letter)

    if reader.can_drain:
        signal.signal(signal.SIGINT, lambda *_: reader.drain())  # so that Ctrl-C gives the open windows' results
    pipeline.run().wait_until_finish()


if __name__ == "__main__":
    main()
