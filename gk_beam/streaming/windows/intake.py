"""The first stage of a stream: each bundle of messages becomes a few sketches, and dead letters."""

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

from gk_beam.runners.workers import limit_worker_threads
from gk_beam.sketches.points import Points
from gk_beam.sketches.settings import Settings
from gk_beam.sketches.sketch import DensitySketch
from gk_beam.streaming.decoding import batches
from gk_beam.streaming.decoding.message_formats import MessageError
from gk_beam.streaming.decoding.messages import BAD_TIME, Layout, event_times
from gk_beam.streaming.local.account import Account
from gk_beam.streaming.local.ledger import Claimant
from gk_beam.streaming.outputs import DEAD_LETTERS, LISTED, count, dead_letter
from gk_beam.streaming.pubsub.puller import Pull
from gk_beam.streaming.schedule import SECOND, Schedule
from gk_beam.streaming.state import PartialSketch, ReceivedMessage
from gk_beam.streaming.windows.partial_sketches import FLUSH
from gk_beam.tables.groups import grouped
from gk_beam.tables.labels import format_time
from gk_beam.tables.rows import Rows
from gk_beam.tables.values.keys import JOINED, joined_note
from gk_beam.tables.values.times import micros_of

_LOG = logging.getLogger(__name__)
_told: set[str] = set()  # the runs that have told of joined keys; a runner makes many copies of a DoFn

TOO_LATE = "too_late"
BAD_ROWS = "bad_rows"
MAX_AHEAD = 3600 * SECOND  # more than any clock drifts; a window further off would hold its points unseen
BUFFER_BYTES = 32 << 20  # of messages, and of points, held for one bundle; sketching more at once is no faster
WHOLE_COPIES = 8  # keys that get a message whole while it may be outvoted; a copy for each of thousands would not fit
_PIECE_BYTES = 400  # what Python spends on holding one message, or its rows for one key


@dataclass
class _Group:
    """One bundle's rows for one key, dimension and set of windows."""

    time: int
    arrival: int
    messages: int = 0
    pieces: list[Points] = field(default_factory=list)
    originals: list[ReceivedMessage] = field(default_factory=list)


class IntakeFn(Claimant):
    """Messages in; out, (key as JSON, (start of the first open window, Tally)) at the messages' event time."""

    def __init__(
        self, settings: Settings, layout: Layout, schedule: Schedule, run: str, account: Account | None
    ) -> None:
        self._settings = settings
        self._layout = layout
        self._schedule = schedule
        self._run = run
        self._account = account

    def setup(self) -> None:
        limit_worker_threads()

    def start_bundle(self) -> None:
        self._waiting: list[ReceivedMessage] = []
        self._groups: dict[tuple[str | None, int, range, bool], _Group] = {}
        self._waiting_bytes = self._held_bytes = 0

    def process(self, element: Any, timestamp: Any = beam.DoFn.TimestampParam) -> Iterator[Any] | None:
        if isinstance(element, Pull):
            arrived = zip(element.messages, element.arrivals(), strict=True)
            received = [ReceivedMessage(m.data, m.attributes, m.message_id, m.published, at) for m, at in arrived]
        else:
            received = [_received(element, timestamp.micros)]
        self._waiting += received
        self._waiting_bytes += sum(len(message.data) + _PIECE_BYTES for message in received)
        return self._read_waiting() if self._waiting_bytes > BUFFER_BYTES else None

    def finish_bundle(self) -> Iterator[Any]:
        yield from self._read_waiting()
        if self._account and self._account.ledger.is_full:
            for key, first, time in self._account.call_in():
                yield _at(time, (json.dumps(key), (first, FLUSH)))

    def _read_waiting(self) -> Iterator[Any]:
        waiting, self._waiting, self._waiting_bytes = self._waiting, [], 0
        count("messages", len(waiting))
        # Sliding windows share a group, so that a point is sketched once however many windows hold it.
        by_windows: dict[tuple[range, int], list[ReceivedMessage]] = defaultdict(list)
        times: dict[tuple[range, int], int] = {}
        for message, time in zip(waiting, self._event_times(waiting), strict=True):
            try:
                if isinstance(time, MessageError):
                    raise time
                windows = self._windows(message, time)
            except MessageError as error:
                yield _refusal(message, error)
                continue
            by_windows[windows].append(message)
            times[windows] = time
        for (starts, missed), members in by_windows.items():
            if not starts:
                count("messages_repeated", len(members))
                continue
            for decoded in batches.decode(members, self._layout, self._settings):
                yield from self._take(decoded, starts, missed, times[starts, missed])
                if self._held_bytes > BUFFER_BYTES:
                    yield from self._flush()
        yield from self._flush()

    def _event_times(self, waiting: Sequence[ReceivedMessage]) -> Sequence[int | MessageError]:
        if self._layout.time is None:
            return [message.published for message in waiting]
        return event_times([message.attributes for message in waiting], self._layout.time, self._layout.time_format)

    def _windows(self, message: ReceivedMessage, time: int) -> tuple[range, int]:
        """The starts of the windows that are still to get the message, and how many more it is too late for."""
        if message.published < 0:
            raise MessageError(BAD_TIME, "the message has no publish time or timestamp")
        if time > message.published + MAX_AHEAD:
            raise MessageError(BAD_TIME, f"event time {format_time(time)} is over an hour in the future")
        starts = self._schedule.starts(time)
        if self._account:
            starts = self._account.journal.unwritten(message.message_id, message.published, starts)
        if not starts or message.arrival - self._schedule.lateness < starts[0] + self._schedule.size:
            return starts, 0
        still_open = self._schedule.open_starts(time, message.arrival)
        if not still_open:
            raise MessageError(
                TOO_LATE,
                f"event time {format_time(time)} arrived at {format_time(message.arrival)}, "
                f"past the allowed lateness of {self._schedule.lateness / SECOND:g} s",
            )
        return still_open, len(starts) - len(still_open)

    def _take(self, decoded: batches.Decoded, starts: range, missed: int, time: int) -> Iterator[Any]:
        members, rows, _ = decoded
        if isinstance(rows, MessageError):
            yield _refusal(members[0], rows)
            return
        if missed:
            count("messages_partly_late", len(members))
            detail = f"it is too late for the earliest {missed} of its windows, and the others count it"
            yield from (_dead(message, TOO_LATE, detail, windows_missed=missed) for message in members)
        if rejects := rows.rejects:
            detail = "; ".join(f"{n} of {rows.size} rows: {reason}" for reason, n in Counter(rejects.reasons).items())
            yield _dead(members[0], BAD_ROWS, detail, rows=rejects.positions[:LISTED].tolist())
        for topic, number, example in rows.remarks:
            if topic == JOINED:
                self._tell_of_joined_keys(number, example)
        senders, keys = _senders(rows, decoded), []
        for (key, _), points in grouped(rows, None):
            keys.append(key)
            excerpt = senders is None and len(keys) > WHOLE_COPIES
            self._hold(key, points, members if senders is None else senders[key], starts, time, excerpt)
        if self._account:
            newest = max(message.published for message in members)
            self._account.owe([message.message_id for message in members], newest, time, starts, keys)

    def _tell_of_joined_keys(self, rows: int, example: str) -> None:
        count("keys_joined", rows)
        if self._run not in _told:
            _told.add(self._run)
            _LOG.warning("%s; this is said only once", joined_note(rows, example))

    def _hold(
        self,
        key: str | None,
        points: Points,
        senders: Sequence[ReceivedMessage],
        starts: range,
        time: int,
        excerpt: bool,
    ) -> None:
        dimension = points.coords.shape[1] if len(points) else 0
        votes = bool(dimension) and self._layout.dimension is None
        arrival = min(message.arrival for message in senders)
        group = self._groups.setdefault((key, dimension, starts, votes and excerpt), _Group(time, arrival))
        group.arrival = min(group.arrival, arrival)
        group.messages += len(senders)
        group.pieces.append(points)
        if votes:
            group.originals += [senders[0]._replace(data=_as_npy(points))] if excerpt else senders
        self._held_bytes += points.coords.nbytes + 8 * len(points) + _PIECE_BYTES

    def _flush(self) -> Iterator[Any]:
        groups, self._groups, self._held_bytes = self._groups, {}, 0
        for (key, dimension, starts, excerpts), group in groups.items():
            sketch = DensitySketch(**self._settings.options())
            if dimension:
                weights = [piece.weights for piece in group.pieces if piece.weights is not None]
                coords = np.concatenate([piece.coords for piece in group.pieces])
                sketch.update(coords, np.concatenate(weights) if weights else None)
            rows, rejected = sum(map(len, group.pieces)), sum(piece.rejected for piece in group.pieces)
            count("rows", rows)
            count("rows_rejected", rejected)
            seen = self._account.ledger.watermark if self._account else group.arrival
            counts, originals = (group.messages, rows, rejected), tuple(group.originals)
            tally = PartialSketch(dimension, sketch.to_bytes(), *counts, group.arrival, seen, originals, excerpts)
            yield _at(group.time, (json.dumps(key), (starts[0], tally)))


def _received(element: Any, arrival: int) -> ReceivedMessage:
    if not isinstance(element, PubsubMessage):
        return ReceivedMessage(
            element.encode() if isinstance(element, str) else bytes(element), {}, None, arrival, arrival
        )
    published = 0 if element.publish_time is None else micros_of(element.publish_time)
    published = published if published > 0 else arrival
    return ReceivedMessage(element.data or b"", element.attributes or {}, element.message_id, published, arrival)


def _senders(rows: Rows, decoded: batches.Decoded) -> Mapping[str | None, Sequence[ReceivedMessage]] | None:
    """The messages with points of each key. None where that is all of them."""
    if rows.keys is None or decoded.owners is None:
        return None
    found: dict[str | None, list[ReceivedMessage]] = defaultdict(list)
    for key, owner in dict.fromkeys(zip(rows.keys.to_pylist(), decoded.owners.tolist(), strict=True)):
        found[key].append(decoded.messages[owner])
    return found


def _as_npy(points: Points) -> bytes:
    file = io.BytesIO()
    np.save(file, points.coords if points.weights is None else np.column_stack([points.coords, points.weights]))
    return file.getvalue()


def _at(time: int, value: Any) -> Any:
    return GlobalWindows.windowed_value(value, Timestamp(micros=time))


def _dead(message: ReceivedMessage, reason: str, detail: str, **context: Any) -> Any:
    return beam.pvalue.TaggedOutput(DEAD_LETTERS, _at(message.arrival, dead_letter(message, reason, detail, **context)))


def _refusal(message: ReceivedMessage, error: MessageError) -> Any:
    count(f"messages_{error.reason}")
    return _dead(message, error.reason, str(error))


def keep_open(
    element: tuple[str, tuple[int, PartialSketch]], window: Any = beam.DoFn.WindowParam
) -> list[tuple[str, PartialSketch]]:
    """Leaves a tally out of the sliding windows that it came too late for, or that an earlier run wrote it in."""
    key, (first, tally) = element
    return [(key, tally)] if window.start.micros >= first else []
