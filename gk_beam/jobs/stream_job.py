"""The pipeline behind `stream`."""

import dataclasses
from collections.abc import Sequence

import apache_beam as beam

from gk_beam.errors import InputError
from gk_beam.jobs import runner
from gk_beam.streaming.outputs import WindowResult
from gk_beam.streaming.pubsub import local_reader
from gk_beam.streaming.pubsub.read_messages import ReadMessages, is_dataflow
from gk_beam.streaming.sinks import STDERR, SaveSketches, WriteLines
from gk_beam.streaming.stream_stats import StreamStats


def build(
    beam_args: Sequence[str], reader: ReadMessages, stats: StreamStats, output: str, dead: str | None, save: str | None
) -> beam.Pipeline:
    pipeline = beam.Pipeline(options=runner.pipeline_options(beam_args, streaming=True))
    if is_dataflow(pipeline) and (output == "-" or not dead):
        raise InputError("on Dataflow, give --output and --dead-letter each a topic or a gs:// folder")
    results, dead_letters = pipeline | "Read" >> reader | "Stats" >> stats
    if reader.can_drain:
        results = results | beam.Map(_mark_drained)
    results | "Results" >> WriteLines(output)
    dead_letters | "DeadLetters" >> WriteLines(dead or STDERR)
    if save:
        results | "Sketches" >> SaveSketches(save)
    return pipeline


def _mark_drained(result: WindowResult) -> WindowResult:
    """Beam calls the pane that a drain forces out on time, though its window was cut short."""
    assert result._label.window is not None
    stopped = local_reader.stopped_at
    cut_short = stopped is not None and result.timing != "early" and result._label.window[1] > stopped.micros
    return dataclasses.replace(result, timing="drained") if cut_short else result
