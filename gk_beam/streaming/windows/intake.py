"""The first stage of a stream: each bundle of messages becomes a few sketches, and dead letters."""

import json
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import apache_beam as beam
import numpy as np
from apache_beam.io.gcp.pubsub import PubsubMessage
from apache_beam.transforms.window import GlobalWindows
from apache_beam.utils.timestamp import Timestamp

from gk_beam.sketches.points import Points
from gk_beam.sketches.settings import Settings
from gk_beam.sketches.sketch import DensitySketch
from gk_beam.streaming import messages
from gk_beam.streaming.message_formats import MessageError
from gk_beam.streaming.outputs import DEAD_LETTERS, LISTED, DeadLetter, count, message_context
from gk_beam.streaming.windows.schedule import SECOND, Schedule
from gk_beam.streaming.windows.tally import Tally
from gk_beam.tables.groups import grouped
from gk_beam.tables.labels import format_time
from gk_beam.tables.values.times import micros_of

TOO_LATE = "too_late"
BAD_ROWS = "bad_rows"
MAX_AHEAD = 3600 * SECOND  # more than any clock drifts; a window further off would hold its points unseen
BUFFER_BYTES = 32 << 20  # of points held for one bundle; sketching more at once is no faster
_PIECE_BYTES = 400  # what Python spends on holding one message's rows for one key


@dataclass
class _Group:
    """One bundle's rows for one key, dimension and set of windows."""

    time: int
    arrival: int
    pieces: list[Points] = field(default_factory=list)
    message_ids: list[str] = field(default_factory=list)


class IntakeFn(beam.DoFn):
    """Messages in; out, (key as JSON, (start of the first open window, Tally)) at the messages' event time."""

    def __init__(
        self, settings: Settings, layout: messages.Layout, schedule: Schedule, time_attribute: str | None
    ) -> None:
        self._settings = settings
        self._layout = layout
        self._schedule = schedule
        self._time_attribute = time_attribute

    def start_bundle(self) -> None:
        self._groups: dict[tuple[str | None, int, int, int], _Group] = {}
        self._held = 0

    def process(self, element: Any, timestamp: Any = beam.DoFn.TimestampParam) -> Iterator[Any]:
        if isinstance(element, PubsubMessage):
            message = element
        else:
            message = PubsubMessage(element.encode() if isinstance(element, str) else bytes(element), {})
        data, attributes = message.data or b"", message.attributes or {}
        arrival = published = timestamp.micros
        if message.publish_time is not None and message.publish_time.timestamp() > 0:
            published = micros_of(message.publish_time)

        def dead(reason: str, detail: str, *, whole: bool, **context: Any) -> Any:
            context = {**message_context(message.message_id, published), **context}
            letter = DeadLetter(reason, detail, data if whole else None, attributes, context)
            return beam.pvalue.TaggedOutput(DEAD_LETTERS, letter)

        count("messages")
        try:
            time = self._event_time(attributes, published)
            starts = self._open_windows(time, arrival)
            rows = messages.decode(data, attributes, self._layout, self._settings)
        except MessageError as error:
            count(f"messages_{error.reason}")
            yield dead(error.reason, str(error), whole=True)
            return
        if missed := len(self._schedule.starts(time)) - len(starts):
            count("messages_partly_late")
            detail = f"event time {format_time(time)} is too late for the earliest {missed} of its windows"
            yield dead(TOO_LATE, detail, whole=False)
        if rejects := rows.rejects:
            detail = "; ".join(f"{n} of {rows.size} rows: {reason}" for reason, n in Counter(rejects.reasons).items())
            yield dead(BAD_ROWS, detail, whole=len(rejects) == rows.size, rows=rejects.positions[:LISTED].tolist())
        for (key, _), points in grouped(rows, None):
            self._hold(key, points, starts, time, arrival, message.message_id)
        if self._held > BUFFER_BYTES:
            yield from self._flush()

    def finish_bundle(self) -> Iterator[Any]:
        yield from self._flush()

    def _event_time(self, attributes: dict[str, str], published: int) -> int:
        if published < 0:
            raise MessageError(messages.BAD_TIME, "the message has no publish time or timestamp")
        if self._time_attribute is None:
            return published
        time = messages.event_micros(attributes, self._time_attribute)
        if time > published + MAX_AHEAD:
            raise MessageError(messages.BAD_TIME, f"event time {format_time(time)} is over an hour in the future")
        return time

    def _open_windows(self, time: int, arrival: int) -> range:
        starts = self._schedule.open_starts(time, arrival)
        if not starts:
            raise MessageError(
                TOO_LATE,
                f"event time {format_time(time)} arrived at {format_time(arrival)}, "
                f"past the allowed lateness of {self._schedule.lateness / SECOND:g} s",
            )
        return starts

    def _hold(
        self, key: str | None, points: Points, starts: range, time: int, arrival: int, message_id: str | None
    ) -> None:
        # Sliding windows share the group, so that a point is sketched once however many windows hold it.
        identity = (key, points.coords.shape[1] if len(points) else 0, starts[0], starts[-1])
        group = self._groups.setdefault(identity, _Group(time, arrival))
        group.arrival = min(group.arrival, arrival)
        group.pieces.append(points)
        if message_id and len(group.message_ids) < LISTED:
            group.message_ids.append(message_id)
        self._held += points.coords.nbytes + 8 * len(points) + _PIECE_BYTES

    def _flush(self) -> Iterator[Any]:
        groups = self._groups
        self.start_bundle()
        for (key, dimension, first, _), group in groups.items():
            sketch = DensitySketch(**self._settings.options())
            if dimension:
                weights = [piece.weights for piece in group.pieces if piece.weights is not None]
                coords = np.concatenate([piece.coords for piece in group.pieces])
                sketch.update(coords, np.concatenate(weights) if weights else None)
            rows, rejected = sum(map(len, group.pieces)), sum(piece.rejected for piece in group.pieces)
            count("rows", rows)
            count("rows_rejected", rejected)
            ids = tuple(group.message_ids)
            tally = Tally(dimension, sketch.to_bytes(), len(group.pieces), rows, rejected, ids, group.arrival)
            yield GlobalWindows.windowed_value((json.dumps(key), (first, tally)), Timestamp(micros=group.time))


def keep_open(element: tuple[str, tuple[int, Tally]], window: Any = beam.DoFn.WindowParam) -> list[tuple[str, Tally]]:
    """Leaves a tally out of the sliding windows that it came too late for."""
    key, (first, tally) = element
    return [(key, tally)] if window.start.micros >= first else []
