"""The pipeline behind `stream`."""

import dataclasses
from collections.abc import Sequence

import apache_beam as beam

from gk_beam.errors import InputError
from gk_beam.runners import options
from gk_beam.runners.description import Runner
from gk_beam.streaming.local.reader import Reader
from gk_beam.streaming.outputs import WindowResult
from gk_beam.streaming.read_messages import ReadMessages
from gk_beam.streaming.sinks.lines import STDERR, STDOUT, WriteLines
from gk_beam.streaming.sinks.sketches import SaveSketches
from gk_beam.streaming.stream_stats import StreamStats


def build(
    beam_args: Sequence[str], reader: ReadMessages, stats: StreamStats, output: str, dead: str | None, save: str | None
) -> beam.Pipeline:
    pipeline = beam.Pipeline(options=options.pipeline_options(beam_args, streaming=True))
    if Runner.of(pipeline).in_containers and (output == STDOUT or not dead):
        raise InputError("with remote workers, give --output and --dead-letter each a topic or a folder such as gs://")
    results, dead_letters = pipeline | "Read" >> reader | "Stats" >> stats
    if reader._reader:
        results = results | beam.Map(_mark_drained, reader._reader)
    results | "Results" >> WriteLines(output)
    dead_letters | "DeadLetters" >> WriteLines(dead or STDERR)
    if save:
        results | "Sketches" >> SaveSketches(save)
    return pipeline


def _mark_drained(result: WindowResult, reader: Reader) -> WindowResult:
    """Beam calls the pane that a drain forces out on time, though its window was cut short."""
    assert result._label.window is not None
    stopped = reader.stopped_at
    cut_short = stopped is not None and result.timing != "early" and result._label.window[1] > stopped.micros
    return dataclasses.replace(result, timing="drained") if cut_short else result
