"""The first step of `StreamStats`: each bundle of messages becomes a few partial sketches, and dead letters."""

import io
import json
import logging
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import apache_beam as beam
import numpy as np
from apache_beam.io.gcp.pubsub import PubsubMessage
from apache_beam.transforms.window import GlobalWindows
from apache_beam.utils.timestamp import Timestamp

from gk_beam.runners.direct_engine import AckAwareFn
from gk_beam.runners.workers import limit_worker_threads
from gk_beam.sketches.points import Points
from gk_beam.sketches.settings import Settings
from gk_beam.sketches.sketch import DensitySketch
from gk_beam.streaming.decoding.batches import DecodedMessages, decode_messages
from gk_beam.streaming.decoding.message_formats import MessageError
from gk_beam.streaming.decoding.messages import MessageOptions, parse_event_times
from gk_beam.streaming.direct.pending_windows import PendingWindows
from gk_beam.streaming.outputs import DEAD_LETTERS, DeadLetterReason, increment_counter, make_dead_letter
from gk_beam.streaming.pubsub.pulling import PulledBatch
from gk_beam.streaming.schedule import SECOND, WindowSchedule
from gk_beam.streaming.state import PartialSketch, ReceivedMessage
from gk_beam.streaming.windows.partial_sketches import FLUSH_REQUEST
from gk_beam.tables import distortion
from gk_beam.tables.groups import iter_groups
from gk_beam.tables.labels import format_time
from gk_beam.tables.rows import ValidatedRows
from gk_beam.tables.values.keys import MERGED_KEYS, merged_keys_note
from gk_beam.tables.values.times import datetime_to_micros

_LOG = logging.getLogger(__name__)
# These are kept here because a runner makes many copies of a DoFn.
_warned: set[tuple[str, str]] = set()  # the run and the topic of each warning so far
_heights_by_run: dict[str, distortion.Ranges] = {}

MAX_TIME_AHEAD = 3600 * SECOND  # more than any clock drifts; a window further off would keep its points unreported
BUFFER_BYTES = 32 << 20  # of messages, and of points, buffered in one bundle; sketching more at once is no faster
MAX_WHOLE_COPIES = 8  # keys that get a whole message for dimension inference; thousands of copies would not fit
MAX_LISTED_ROWS = 100  # rejected rows named in one dead letter; enough to find the fault
_OVERHEAD_BYTES = 400  # what Python spends on buffering one message, or its rows for one key


@dataclass
class _PointBuffer:
    """The points that will become one partial sketch: those of one key, dimension and set of windows."""

    event_time: int  # of any one of the messages, since all are in the same windows
    arrival_time: int  # of the earliest message
    message_count: int = 0
    chunks: list[Points] = field(default_factory=list)
    originals: list[ReceivedMessage] = field(default_factory=list)


class SketchMessagesFn(AckAwareFn):
    """Turns messages into (key as JSON, (start of the first open window, `PartialSketch`)), at their event time.

    Messages that are in the same sliding windows share a partial sketch, so a point is sketched once however many
    windows contain it. On the DirectRunner this step also holds each message in `pending_windows`, so that it is not
    acknowledged before its results are written, and flushes the windows when too many messages are held.
    """

    def __init__(
        self,
        settings: Settings,
        options: MessageOptions,
        schedule: WindowSchedule,
        run: str,
        pending_windows: PendingWindows | None,
    ) -> None:
        self._settings = settings
        self._options = options
        self._schedule = schedule
        self._run = run
        self._pending_windows = pending_windows

    def default_label(self) -> str:
        """Returns the released name. Beam puts it in the step's label, by which an updated job is matched."""
        return "IntakeFn"

    def setup(self) -> None:
        limit_worker_threads()

    def start_bundle(self) -> None:
        self._messages: list[ReceivedMessage] = []
        self._point_buffers: dict[tuple[str | None, int, range, bool], _PointBuffer] = {}
        self._message_bytes = self._point_bytes = 0

    def process(self, element: Any, timestamp: Any = beam.DoFn.TimestampParam) -> Iterator[Any] | None:
        messages = _to_received_messages(element, timestamp.micros)
        self._messages += messages
        self._message_bytes += sum(len(message.data) + _OVERHEAD_BYTES for message in messages)
        return self._sketch_buffered_messages() if self._message_bytes > BUFFER_BYTES else None

    def finish_bundle(self) -> Iterator[Any]:
        yield from self._sketch_buffered_messages()
        if self._pending_windows and self._pending_windows.tracker.is_full:
            for key, first_start, event_time in self._pending_windows.flush():
                yield _with_timestamp((json.dumps(key), (first_start, FLUSH_REQUEST)), event_time)

    def _sketch_buffered_messages(self) -> Iterator[Any]:
        messages, self._messages = self._messages, []
        self._message_bytes = 0
        increment_counter("messages", len(messages))
        by_windows: dict[tuple[range, int], list[ReceivedMessage]] = defaultdict(list)
        event_times: dict[tuple[range, int], int] = {}
        for message, event_time in zip(messages, self._event_times(messages), strict=True):
            try:
                if isinstance(event_time, MessageError):
                    raise event_time
                windows = self._assign_windows(message, event_time)
            except MessageError as error:
                yield _reject_message(message, error)
                continue
            by_windows[windows].append(message)
            event_times[windows] = event_time
        for (starts, missed_count), group in by_windows.items():
            if not starts:  # an earlier run wrote all their windows, and crashed before it acknowledged them
                increment_counter("messages_repeated", len(group))
                continue
            for decoded in decode_messages(group, self._options, self._settings):
                yield from self._add_decoded(decoded, starts, missed_count, event_times[starts, missed_count])
                if self._point_bytes > BUFFER_BYTES:
                    yield from self._emit_partial_sketches()
        yield from self._emit_partial_sketches()

    def _event_times(self, messages: Sequence[ReceivedMessage]) -> Sequence[int | MessageError]:
        if self._options.time_attribute is None:
            return [message.publish_time for message in messages]
        attributes = [message.attributes for message in messages]
        return parse_event_times(attributes, self._options.time_attribute, self._options.time_format)

    def _assign_windows(self, message: ReceivedMessage, event_time: int) -> tuple[range, int]:
        """Returns the starts of the windows that should count the message, and how many more it is too late for."""
        if message.publish_time < 0:
            raise MessageError("bad_time", "the message has no publish time or timestamp")
        if event_time > message.publish_time + MAX_TIME_AHEAD:
            raise MessageError("bad_time", f"event time {format_time(event_time)} is over an hour in the future")
        starts = self._schedule.starts(event_time)
        if self._pending_windows:
            starts = self._pending_windows.journal.unwritten_starts(message.message_id, message.publish_time, starts)
        lateness = self._schedule.lateness
        if not starts or message.arrival_time - lateness < starts[0] + self._schedule.size:
            return starts, 0
        accepting_starts = self._schedule.accepting_starts(event_time, message.arrival_time)
        if not accepting_starts:
            late = f"event time {format_time(event_time)} arrived at {format_time(message.arrival_time)}"
            raise MessageError("too_late", f"{late}, past the allowed lateness of {lateness / SECOND:g} s")
        return accepting_starts, len(starts) - len(accepting_starts)

    def _add_decoded(
        self, decoded: DecodedMessages, starts: range, missed_count: int, event_time: int
    ) -> Iterator[Any]:
        """Buffers the messages' points by key, holds the messages until those are written, and yields dead letters."""
        messages, rows, _ = decoded
        if isinstance(rows, MessageError):
            yield _reject_message(messages[0], rows)
            return
        if missed_count:
            increment_counter("messages_partly_late", len(messages))
            detail = f"it is too late for the earliest {missed_count} of its windows, and the others count it"
            yield from (_dead_letter(message, "too_late", detail, windows_missed=missed_count) for message in messages)
        if rejects := rows.rejects:
            detail = "; ".join(f"{n} of {rows.size} rows: {reason}" for reason, n in Counter(rejects.reasons).items())
            yield _dead_letter(messages[0], "bad_rows", detail, rows=rejects.positions[:MAX_LISTED_ROWS].tolist())
        self._report_merged_keys(rows)
        if rows.ranges:
            self._report_distortion(rows.ranges)
        by_key, keys = _messages_by_key(rows, decoded), []
        for (key, _), points in iter_groups(rows, None):
            keys.append(key)
            is_excerpt = by_key is None and len(keys) > MAX_WHOLE_COPIES
            key_messages = messages if by_key is None else by_key[key]
            self._buffer_points(key, points, key_messages, starts, event_time, is_excerpt)
        if self._pending_windows:
            message_ids = [message.message_id for message in messages]
            newest_publish_time = max(message.publish_time for message in messages)
            self._pending_windows.hold_messages(message_ids, newest_publish_time, event_time, starts, keys)

    def _report_merged_keys(self, rows: ValidatedRows) -> None:
        """Counts the rows whose key was merged with one that looks the same, and warns of that once in a run."""
        for kind, row_count, example in rows.warnings:
            if kind == MERGED_KEYS:
                increment_counter("keys_joined", row_count)
                self._warn_once(MERGED_KEYS, merged_keys_note(row_count, example))

    def _report_distortion(self, ranges: distortion.Ranges) -> None:
        """Warns once in a run of ignored heights that differ, and once of a projection that distorts distances."""
        heights = {topic: bounds for topic, bounds in ranges.items() if topic == distortion.HEIGHTS}
        heights = _heights_by_run[self._run] = distortion.merge(_heights_by_run.get(self._run, {}), heights)
        for topic, bounds in (ranges | heights).items():
            for warning in distortion.describe({topic: bounds}):
                self._warn_once(topic if topic == distortion.HEIGHTS else "projection", warning)

    def _warn_once(self, topic: str, warning: str) -> None:
        if (self._run, topic) not in _warned:
            _warned.add((self._run, topic))
            _LOG.warning("%s; this is said only once", warning)

    def _buffer_points(
        self,
        key: str | None,
        points: Points,
        messages: Sequence[ReceivedMessage],
        starts: range,
        event_time: int,
        is_excerpt: bool,
    ) -> None:
        """Buffers one key's points. Dimension inference also gets their messages, or just the points as an excerpt."""
        dimension = points.coords.shape[1] if len(points) else 0
        keeps_originals = dimension > 0 and self._options.dimension is None
        arrival_time = min(message.arrival_time for message in messages)
        buffer_key = key, dimension, starts, keeps_originals and is_excerpt
        buffer = self._point_buffers.setdefault(buffer_key, _PointBuffer(event_time, arrival_time))
        buffer.arrival_time = min(buffer.arrival_time, arrival_time)
        buffer.message_count += len(messages)
        buffer.chunks.append(points)
        if keeps_originals:
            buffer.originals += [messages[0]._replace(data=_to_npy(points))] if is_excerpt else messages
        self._point_bytes += points.coords.nbytes + 8 * len(points) + _OVERHEAD_BYTES  # 8 for each weight

    def _emit_partial_sketches(self) -> Iterator[Any]:
        buffers, self._point_buffers = self._point_buffers, {}
        self._point_bytes = 0
        for (key, dimension, starts, is_excerpt), buffer in buffers.items():
            sketch = DensitySketch(**self._settings.options())
            if dimension:
                weights = [chunk.weights for chunk in buffer.chunks if chunk.weights is not None]
                coords = np.concatenate([chunk.coords for chunk in buffer.chunks])
                sketch.update(coords, np.concatenate(weights) if weights else None)
            row_count = sum(map(len, buffer.chunks))
            rejected_count = sum(chunk.rejected for chunk in buffer.chunks)
            increment_counter("rows", row_count)
            increment_counter("rows_rejected", rejected_count)
            counts = buffer.message_count, row_count, rejected_count
            watermark = self._pending_windows.tracker.watermark if self._pending_windows else buffer.arrival_time
            times = buffer.arrival_time, watermark
            partial = PartialSketch(dimension, sketch.to_bytes(), *counts, *times, tuple(buffer.originals), is_excerpt)
            yield _with_timestamp((json.dumps(key), (starts[0], partial)), buffer.event_time)


def _to_received_messages(element: Any, timestamp: int) -> list[ReceivedMessage]:
    """Converts an input element: a batch from the DirectRunner's reader, a `PubsubMessage`, bytes or text."""
    if isinstance(element, PulledBatch):
        arrivals = zip(element.messages, element.arrival_times(), strict=True)
        return [ReceivedMessage(m.data, m.attributes, m.message_id, m.publish_time, arrival) for m, arrival in arrivals]
    if not isinstance(element, PubsubMessage):
        data = element.encode() if isinstance(element, str) else bytes(element)
        return [ReceivedMessage(data, {}, None, timestamp, timestamp)]
    publish_time = 0 if element.publish_time is None else datetime_to_micros(element.publish_time)
    publish_time = publish_time if publish_time > 0 else timestamp
    return [ReceivedMessage(element.data or b"", element.attributes or {}, element.message_id, publish_time, timestamp)]


def _messages_by_key(
    rows: ValidatedRows, decoded: DecodedMessages
) -> Mapping[str | None, Sequence[ReceivedMessage]] | None:
    """Returns the messages that have points of each key, or None if there is only one message or no key."""
    if rows.keys is None or decoded.message_indices is None:
        return None
    by_key: dict[str | None, list[ReceivedMessage]] = defaultdict(list)
    for key, index in dict.fromkeys(zip(rows.keys.to_pylist(), decoded.message_indices.tolist(), strict=True)):
        by_key[key].append(decoded.messages[index])
    return by_key


def _to_npy(points: Points) -> bytes:
    file = io.BytesIO()
    np.save(file, points.coords if points.weights is None else np.column_stack([points.coords, points.weights]))
    return file.getvalue()


def _with_timestamp(value: Any, micros: int) -> Any:
    return GlobalWindows.windowed_value(value, Timestamp(micros=micros))


def _dead_letter(message: ReceivedMessage, reason: DeadLetterReason, detail: str, **context: Any) -> Any:
    letter = make_dead_letter(message, reason, detail, **context)
    return beam.pvalue.TaggedOutput(DEAD_LETTERS, _with_timestamp(letter, message.arrival_time))


def _reject_message(message: ReceivedMessage, error: MessageError) -> Any:
    """Counts a message of which nothing can be used, and returns its dead letter."""
    increment_counter(f"messages_{error.reason}")
    return _dead_letter(message, error.reason, str(error))


def drop_closed_windows(
    element: tuple[str, tuple[int, PartialSketch]], window: Any = beam.DoFn.WindowParam
) -> list[tuple[str, PartialSketch]]:
    """Keeps a partial sketch out of the sliding windows that it is too late for, or that an earlier run wrote it in."""
    key, (first_open_start, partial) = element
    return [(key, partial)] if window.start.micros >= first_open_start else []
