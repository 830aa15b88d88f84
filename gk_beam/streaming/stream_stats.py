"""Statistics per window and key of a stream of messages."""

import logging
import uuid
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import apache_beam as beam
from apache_beam.transforms import trigger
from apache_beam.transforms.window import GlobalWindows
from apache_beam.utils.timestamp import Duration

from gk_beam.files.sketch_set import SketchSource
from gk_beam.runners.description import Runner
from gk_beam.sketches.settings import Settings, integer
from gk_beam.streaming.decoding.messages import MAX_MESSAGE_BYTES, Layout
from gk_beam.streaming.local.account import Account
from gk_beam.streaming.local.journal import Journal
from gk_beam.streaming.local.ledger import ledger_of
from gk_beam.streaming.outputs import DEAD_LETTERS, DeadLetter, WindowResult
from gk_beam.streaming.schedule import DEFAULT_LATENESS, SECOND, Schedule, to_micros
from gk_beam.streaming.state import PartialSketch
from gk_beam.streaming.windows.intake import IntakeFn, keep_open
from gk_beam.streaming.windows.partial_sketches import MergePartialSketchesFn
from gk_beam.streaming.windows.window_results import GRACE, PanesFn, window_into_key
from gk_beam.tables.names import as_names
from gk_beam.tables.values.times import check_format
from gk_beam.transforms.combine.fanout import ShardFn, shard_count
from gk_beam.transforms.combine.report_options import ReportOptions, ReportSchema

_LOG = logging.getLogger(__name__)

# Dataflow's Streaming Engine takes 80 MB in an element or a value of state, and one holds a sketch and little else.
MAX_STREAM_BYTES = 64 << 20
_RUN_LETTERS = 8  # hexadecimal; two runs in one window get the same name once in 2^32


class StreamOutputs(NamedTuple):
    results: Any  # a PCollection of WindowResult, in the global window
    dead_letters: Any  # a PCollection of DeadLetter, likewise


class StreamStats(beam.PTransform):  # type: ignore[type-arg]
    """Messages in, `(results, dead_letters)` out. No message can fail or stall the pipeline.

    An element is a `PubsubMessage`, or a message's bytes. Its timestamp is when it arrived, as from `ReadMessages`.
    Durations are in seconds.

    Args:
        sigma: The kernel's bandwidth.
        window: The length of a window.
        slide: Start a window this often, so that they slide. By default they do not overlap.
        time_attribute: The attribute that holds a message's event time. By default that is its publish time.
        time_format: How that attribute is written, as for `--time-format`. By default, epoch milliseconds or RFC 3339.
        allowed_lateness: How long after its end a window takes messages, and corrects its result.
        early: Also give a result this long after new data reaches a window that has not ended.
        columns: The names of the coordinates, or of one column of vectors, geometry or pairs of degrees.
        weight: The name of a column of weights.
        key: The name of the column, or else of the attribute, to group by.
        dimension: The points' dimension, where `columns`, `geo` and `scale` leave it open. Without it, each window
            takes the dimension that most of its messages have.
        max_message_bytes: Larger messages become dead letters.
        fanout: Merge each key's sketches in this many shards first, for keys too hot for one worker. It needs the
            dimension to be known.
        baseline: As for `DensityStats`: what to compare each result with. It states the dimension too.
        hot_spots: How many peaks to give. A window whose points have more than three dimensions has none.
        **options: As for `DensitySketch`.
    """

    def __init__(
        self,
        sigma: float,
        *,
        window: float,
        slide: float | None = None,
        time_attribute: str | None = None,
        time_format: str | None = None,
        allowed_lateness: float = DEFAULT_LATENESS,
        early: float | None = None,
        columns: Sequence[str] | None = None,
        weight: str | None = None,
        key: str | None = None,
        dimension: int | None = None,
        max_message_bytes: int = MAX_MESSAGE_BYTES,
        fanout: int | None = None,
        baseline: SketchSource | None = None,
        hot_spots: int | None = None,
        **options: Any,
    ) -> None:
        super().__init__()
        self._settings = Settings(sigma, **options)
        if self._settings.max_bytes > MAX_STREAM_BYTES:
            raise ValueError("max_bytes may be at most 64 MiB in a stream, to stay below Dataflow's limit of 80 MB")
        self._schedule = Schedule(
            to_micros("window", window),
            to_micros("slide", window if slide is None else slide),
            to_micros("allowed_lateness", allowed_lateness, 0),
            None if early is None else to_micros("early", early),
        )
        names = as_names(columns) or ()
        limit = integer("max_message_bytes", max_message_bytes, 1, MAX_STREAM_BYTES + 1)
        dimension = _dimension(dimension, names, self._settings)
        self._extras = replace(ReportOptions.of(baseline, hot_spots), lenient=True)
        self._extras.check(self._settings, keyed=key is not None, columns=dimension)
        if dimension is None and self._extras.baseline is not None:
            dimension = self._extras.baseline.columns or None
        if time_format and not time_attribute:
            raise ValueError("a time format needs a time attribute")
        check_format(time_format)
        self._layout = Layout(
            names or None,
            weight=weight,
            key=key,
            time=time_attribute,
            time_format=time_format,
            dimension=dimension,
            max_message_bytes=limit,
        )
        self._fanout = shard_count(fanout)
        self._report_schema = ReportSchema(self._settings.moments, key is not None, self._extras, is_stream=True)

    @property
    def _keyed(self) -> bool:
        return self._layout.key is not None

    def display_data(self) -> dict[str, Any]:
        times = {name: micros / SECOND for name, micros in vars(self._schedule).items() if micros is not None}
        return {"sigma": self._settings.sigma, "epsilon": self._settings.epsilon, "fanout": self._fanout, **times}

    def expand(self, messages: Any) -> Any:
        account, run = self._account(messages.pipeline), uuid.uuid4().hex[:_RUN_LETTERS]
        if self._fanout > 1 and self._layout.dimension is None:
            _LOG.warning("fanout has no effect unless the dimension is stated, since one worker counts the votes")
        # The DirectRunner has one thread, and shards would keep their data from a result that is called in.
        sharded = self._fanout > 1 and self._layout.dimension is not None and account is None
        if not messages.windowing.is_default():
            messages = messages | "Unwindow" >> beam.WindowInto(GlobalWindows())
        intake_fn = IntakeFn(self._settings, self._layout, self._schedule, run, account)
        intake = messages | "Intake" >> beam.ParDo(intake_fn).with_outputs(DEAD_LETTERS, main="tallies")
        tallies = intake.tallies | "Window" >> self._windows(sharded) | "KeepOpen" >> beam.FlatMap(keep_open)
        if sharded:
            tallies = (
                tallies
                | "Shard" >> beam.ParDo(ShardFn(self._fanout)).with_output_types(tuple[tuple[str, int], PartialSketch])
                | "MergeShards" >> beam.CombinePerKey(MergePartialSketchesFn(self._settings.max_bytes))
                | "Unshard" >> beam.FlatMapTuple(_unshard)
            )
        # Prism (2.78) frees a window's state when the window ends, whatever the allowed lateness. Elsewhere the windows
        # stay: the DirectRunner's streaming engine never forgets a key, and would slow down with one for each window.
        if Runner.of(messages.pipeline).may_be_prism:
            tallies = (
                tallies
                | "WindowIntoKey" >> beam.Map(window_into_key)
                | "UnwindowTallies" >> beam.WindowInto(GlobalWindows())
            )
        panes_fn = PanesFn(self._schedule, self._keyed, run, self._extras)
        panes = tallies | "Panes" >> beam.ParDo(panes_fn).with_outputs(DEAD_LETTERS, main="results")
        panes.results.element_type = WindowResult
        intake[DEAD_LETTERS].element_type = panes[DEAD_LETTERS].element_type = DeadLetter
        outvoted = panes[DEAD_LETTERS] | "UnwindowOutvoted" >> beam.WindowInto(GlobalWindows())
        results = panes.results | "UnwindowResults" >> beam.WindowInto(GlobalWindows())
        return StreamOutputs(results, (intake[DEAD_LETTERS], outvoted) | "DeadLetters" >> beam.Flatten())

    def _account(self, pipeline: beam.Pipeline) -> Account | None:
        ledger = ledger_of(pipeline)
        if ledger is None:
            return None
        windows = self._schedule.size, self._schedule.slide
        journal = Journal(ledger.subscriptions, len(ledger.on_turn), windows, self._layout, self._settings)
        return Account(ledger, self._schedule, journal)

    def _windows(self, sharded: bool) -> beam.WindowInto:
        # The intake has judged lateness already; the runner's own limit lies beyond, so that it drops nothing.
        lateness = Duration(micros=self._schedule.lateness + 2 * GRACE)
        if not sharded:
            return beam.WindowInto(self._schedule.window_fn(), allowed_lateness=lateness)
        early = self._schedule.early
        soon = None if early is None else trigger.AfterProcessingTime(max(early // SECOND, 1))
        return beam.WindowInto(
            self._schedule.window_fn(),
            trigger.AfterWatermark(early=soon, late=trigger.AfterCount(1)),
            trigger.AccumulationMode.DISCARDING,
            allowed_lateness=lateness,
        )


def _unshard(sharded: tuple[str, int], tally: PartialSketch | None) -> list[tuple[str, PartialSketch]]:
    return [] if tally is None else [(sharded[0], tally)]


def _dimension(stated: int | None, columns: Sequence[str], settings: Settings) -> int | None:
    if stated is not None:
        found = integer("dimension", stated, 1, 2**63)
        if len(columns) > found:
            raise ValueError(f"dimension is {found}, but {len(columns)} columns are named")
    elif len(columns) > 1:
        found = len(columns)
    elif settings.geo or settings.scale:
        found = len(settings.scale) if settings.scale else 2
    else:
        return None
    settings.check_dimension(found)
    return found
