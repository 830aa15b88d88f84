"""What a stream leaves in the runner's state and shuffle, and the versioned form in which it is stored.

A job that is updated, or restored from a savepoint, reads what an earlier release wrote. So each of these classes is
pickled as `gk_beam._stream_state(version, kind, *values)`, which names no module, class or field. The order of the
fields is the format: they may be renamed freely, but to add, remove or reorder one, raise `STATE_VERSION` and make
`load` convert the older values. Times are in microseconds.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from typing import Any, NamedTuple

import gk_beam

STATE_VERSION = 1


class ReceivedMessage(NamedTuple):
    """A message from any source.

    `arrival_time` is its Beam timestamp, by which its lateness is judged: its publish time, or the watermark if that
    had already passed it.
    """

    data: bytes
    attributes: Mapping[str, str]
    message_id: str | None
    publish_time: int
    arrival_time: int

    def __reduce__(self) -> tuple[Any, ...]:
        return gk_beam._stream_state, (STATE_VERSION, "message", self.data, dict(self.attributes), *self[2:])


@dataclass(frozen=True)
class PartialSketch:
    """The sketch of some of one key's messages in one window.

    Attributes:
        dimension: That of the points, or 0 if every row was rejected, which says nothing of the window's dimension.
        sketch: A `DensitySketch`, as bytes.
        message_count: How many messages it is of.
        row_count: How many rows are in the sketch.
        rejected_count: How many rows were rejected. The count joins the sketch only when a result is emitted.
        arrival_time: That of the earliest message.
        watermark_at_read: The time from which a late result is scheduled. On the DirectRunner it is the watermark when
            that message was read; other runners do not tell that, so there it is the arrival time.
        originals: The messages themselves, if the dimension is being inferred and they may yet become dead letters.
        originals_are_excerpts: Whether the data of `originals` has been cut down to this key's points.
    """

    dimension: int
    sketch: bytes
    message_count: int
    row_count: int
    rejected_count: int
    arrival_time: int
    watermark_at_read: int
    originals: tuple[ReceivedMessage, ...] = ()
    originals_are_excerpts: bool = False

    def __reduce__(self) -> tuple[Any, ...]:
        return _reduce_to_values("partial sketch", self)


@dataclass
class WindowProgress:
    """Which results one key's window has emitted, and which are due.

    Attributes:
        run: The name of the run that opened the window. An updated job goes on with the window under that name.
        next_pane: The number of the next result.
        changed_since_timer: Whether data has come since the last result that a timer emitted: any but a flushed one.
        changed_since_non_early: Whether data has come since the last result that was not early.
        on_time_is_pending: Whether the timer for the window's end is set, and its result is still to come.
        ended: Whether a result has been emitted since the window ended.
        next_pane_due: The watermark that the timer for the next early or late result is set to.
        merged_bytes: The size of the window's sketches when they were last merged.
        unmerged_bytes: The size of the partial sketches that have come since.
        unmerged_count: How many those are.
        dimension_counts: For each dimension, its (messages, rows, negated first arrival time). The greatest is chosen.
        original_bytes: The size of the messages that are kept until the dimension is fixed.
        dimension_is_fixed: Whether dimension inference has ended.
    """

    run: str | None
    next_pane: int = 0
    changed_since_timer: bool = False
    changed_since_non_early: bool = False
    on_time_is_pending: bool = False
    ended: bool = False
    next_pane_due: int | None = None
    merged_bytes: int = 0
    unmerged_bytes: int = 0
    unmerged_count: int = 0
    dimension_counts: dict[int, tuple[int, int, int]] = field(default_factory=dict)
    original_bytes: int = 0
    dimension_is_fixed: bool = False

    def __reduce__(self) -> tuple[Any, ...]:
        return _reduce_to_values("window progress", self)


def _reduce_to_values(kind: str, state: PartialSketch | WindowProgress) -> tuple[Any, ...]:
    return gk_beam._stream_state, (STATE_VERSION, kind, *(getattr(state, spec.name) for spec in fields(state)))


def load(version: int, kind: str, *values: Any) -> Any:
    """Rebuilds an object from its stored values. Unpickling calls this, through `gk_beam._stream_state`."""
    if version != STATE_VERSION:
        raise ValueError(f"the stream's state has version {version}, which needs a later release of gk-beam")
    classes = {"message": ReceivedMessage, "partial sketch": PartialSketch, "window progress": WindowProgress}
    return classes[kind](*values)


def _become(unpickled: object, migrated: object) -> None:
    """Turns an object into a copy of another, in place: pickle has already made it, and takes no replacement."""
    vars(unpickled).update(vars(migrated))
    unpickled.__class__ = type(migrated)


class UnversionedPartialSketch:
    """Unpickles a partial sketch of the two releases numbered 0.1.0, which pickled it by class and field name.

    `released_names` maps the old class to this one. The second release had today's fields, in today's order, under the
    names in `OLD_NAMES`. The first lacked the last three. It kept the ids of a few messages and not the messages
    themselves, so those become originals with no data and no publish time.
    """

    OLD_NAMES = ("dimension", "sketch", "messages", "rows", "rejected", "arrival", "seen", "originals", "excerpts")

    def __setstate__(self, old: dict[str, Any]) -> None:
        if "message_ids" in old:  # the first release
            message_ids = (old["message_ids"] or [None]) if old["dimension"] else []
            originals = tuple(ReceivedMessage(b"", {}, message_id, -1, old["arrival"]) for message_id in message_ids)
            old.update(seen=old["arrival"], originals=originals, excerpts=False)
        _become(self, PartialSketch(*(old[name] for name in self.OLD_NAMES)))


class UnversionedProgress:
    """Unpickles a window's progress of the first two releases, likewise.

    The second release had today's fields in today's order, but kept the last three in an object of their own, under
    the name "vote". The first had no runs, no running count of dimensions, and no `changed_since_non_early`
    ("unsettled"). `PanesFn` recognises its windows by `run` being None, and counts their dimensions then.
    """

    OLD_PANE_NAMES = ("run", "panes", "news", "unsettled", "owes_on_time", "ended", "update_due")
    OLD_MERGE_NAMES = ("merged_bytes", "new_bytes", "new_tallies")
    OLD_DIMENSION_NAMES = ("scores", "kept_bytes", "closed")

    def __setstate__(self, old: dict[str, Any]) -> None:
        if "vote" in old:  # the second release
            dimension_values = [getattr(old["vote"], name) for name in self.OLD_DIMENSION_NAMES]
        else:
            dimension_values = []
            old.update(run=None, unsettled=old["news"] or not old["ended"])
        values = [old[name] for name in self.OLD_PANE_NAMES + self.OLD_MERGE_NAMES]
        _become(self, WindowProgress(*values, *dimension_values))


class UnversionedDimensionCounts:
    """Unpickles the second release's state of dimension inference, whose fields `UnversionedProgress` then reads."""
