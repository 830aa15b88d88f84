"""What a stream leaves in the runner's state and shuffle, and the versioned form in which it is stored.

A job that is updated, or restored from a savepoint, reads what an earlier release wrote. So each of these classes is
pickled as `gk_beam._stream_state(version, kind, *values)`, which names no module, class or field. The order of the
fields is the format: docs/format.md lists them, and says how to change it. Times are in microseconds.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from typing import Any, NamedTuple

import gk_beam

STATE_VERSION = 1


class ReceivedMessage(NamedTuple):
    """A message from any source."""

    data: bytes
    attributes: Mapping[str, str]
    message_id: str | None
    published: int
    arrival: int

    def __reduce__(self) -> tuple[Any, ...]:
        return gk_beam._stream_state, (STATE_VERSION, "message", self.data, dict(self.attributes), *self[2:])


@dataclass(frozen=True)
class PartialSketch:
    """The sketch of some of one key's messages in one window."""

    dimension: int  # 0 if every row was rejected, since such messages say nothing of the window's dimension
    sketch: bytes
    messages: int
    rows: int  # in the sketch
    rejected: int  # rows; kept beside the sketch until a result is due
    arrival: int  # of the earliest message
    seen: int  # the watermark when that was read, where the runner tells; or else its arrival
    originals: tuple[ReceivedMessage, ...] = ()  # for dead letters, in case the window settles on another dimension
    excerpts: bool = False  # whether the originals' data are only this key's points

    def __reduce__(self) -> tuple[Any, ...]:
        return _stored("partial sketch", self)


@dataclass
class WindowProgress:
    """Which results one key's window has given, and which are due."""

    run: str | None  # kept with the state, so that a job that takes it over goes on under the same name
    panes: int = 0
    news: bool = False  # whether there is data that no result has shown
    unsettled: bool = False  # whether there is data that only early results have shown
    owes_on_time: bool = False
    ended: bool = False  # whether a result has gone out since the window ended
    update_due: int | None = None
    merged_bytes: int = 0
    new_bytes: int = 0
    new_tallies: int = 0
    # For `dimension_inference`: the messages, rows and negated first arrival of each dimension.
    dimension_counts: dict[int, tuple[int, int, int]] = field(default_factory=dict)
    original_bytes: int = 0
    dimension_is_fixed: bool = False

    def __reduce__(self) -> tuple[Any, ...]:
        return _stored("window progress", self)


_KINDS: dict[str, Any] = {
    "message": ReceivedMessage,
    "partial sketch": PartialSketch,
    "window progress": WindowProgress,
}


def _stored(kind: str, value: PartialSketch | WindowProgress) -> tuple[Any, ...]:
    return gk_beam._stream_state, (STATE_VERSION, kind, *(getattr(value, each.name) for each in fields(value)))


def load(version: int, kind: str, *values: Any) -> Any:
    if version != STATE_VERSION:
        raise ValueError(f"the stream's state has version {version}, which needs a later release of gk-beam")
    return _KINDS[kind](*values)


class _Unversioned:
    """Before the state had a version it was pickled by class and field name; `released_names` leads those here.

    Pickle makes the object before it gives it its fields, so the object changes its class once they come.
    """

    def __setstate__(self, old: dict[str, Any]) -> None:
        migrated = self.migrate(old)
        vars(self).update(vars(migrated))
        self.__class__ = type(migrated)

    @staticmethod
    def migrate(old: dict[str, Any]) -> Any:
        raise NotImplementedError


class UnversionedPartialSketch(_Unversioned):
    @staticmethod
    def migrate(old: dict[str, Any]) -> PartialSketch:
        arrival = old["arrival"]
        originals = old.get("originals", ())
        if "message_ids" in old and old["dimension"]:  # the first release kept ids, and not the messages themselves
            originals = tuple(ReceivedMessage(b"", {}, each, -1, arrival) for each in old["message_ids"] or [None])
        same = (old[name] for name in ("dimension", "sketch", "messages", "rows", "rejected", "arrival"))
        return PartialSketch(*same, old.get("seen", arrival), originals, old.get("excerpts", False))  # type: ignore[call-arg]


class UnversionedProgress(_Unversioned):
    @staticmethod
    def migrate(old: dict[str, Any]) -> WindowProgress:
        """The first release named no runs, and counted dimensions only when it gave a result."""
        panes = old.get("run"), old["panes"], old["news"], old.get("unsettled", old["news"] or not old["ended"])
        same = ("owes_on_time", "ended", "update_due", "merged_bytes", "new_bytes", "new_tallies")
        counts = [getattr(old["vote"], name) for name in ("scores", "kept_bytes", "closed")] if "vote" in old else []
        return WindowProgress(*panes, *(old[name] for name in same), *counts)


class UnversionedVote:
    """Only holds its fields for `UnversionedProgress`."""
