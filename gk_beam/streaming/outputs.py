"""The outputs of `StreamStats`: results, dead letters and counters."""

import base64
from collections import Counter
from collections.abc import Mapping
from dataclasses import astuple, dataclass, field
from typing import Any, Literal

from apache_beam.metrics.metric import Metrics

from gk_beam.sketches.report import Report
from gk_beam.streaming.state import ReceivedMessage
from gk_beam.tables.labels import Key, Label, format_time, public_key

DEAD_LETTERS = "dead_letters"  # the output's tag

DeadLetterReason = Literal["malformed", "wrong_dimension", "too_large", "bad_time", "too_late", "bad_rows"]

counter_totals: Counter[str] = Counter()


def increment_counter(name: str, amount: int = 1) -> None:
    """Adds to a Beam counter, and to this process's copy of it in `counter_totals`.

    The copy is for the DirectRunner's streaming engine, whose counters include only each step's first bundle.
    """
    Metrics.counter("gk_beam", name).inc(amount)
    counter_totals[name] += amount


@dataclass(frozen=True)
class WindowResult:
    """The statistics so far of one key in one window. It supersedes earlier ones of the same run.

    Attributes:
        report: The statistics.
        sketch: The sketch that they came from, for `DensitySketch.from_bytes`.
        timing: "early", "on_time" or "late", as in Beam; "partial" if the DirectRunner flushed the window to
            acknowledge its messages; or "drained" if `ReadMessages.drain` cut the window short.
        pane: The number of this result among those of its key and window, from 0.
        run: The name of the run that opened the window. A result replaces only those of the same run.
    """

    __module__ = "gk_beam"

    _label: Label
    report: Report
    sketch: bytes = field(repr=False)
    timing: str
    pane: int
    run: str | None = None

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_label": astuple(self._label)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Takes the label as a tuple, or as the `Label` that release 0.1.0 pickled."""
        label = state["_label"]
        vars(self).update(state, _label=Label(*label) if isinstance(label, tuple) else label)

    @property
    def key(self) -> Key:
        """The key, which is a tuple if it has several columns. It is None for the null key, and without keys."""
        return public_key(self._label.key, self._label.key_names)

    def to_dict(self) -> dict[str, Any]:
        """Returns the fields of the result's JSON line."""
        position = {"timing": self.timing, "pane": self.pane, "run": self.run}
        return {**self._label.fields(), **self.report.to_dict(), **position}


@dataclass(frozen=True)
class DeadLetter:
    """A message, or some of its rows, that a result could not count, and why.

    Attributes:
        reason: A short code to filter on: malformed, wrong_dimension, too_large, bad_time, too_late or bad_rows.
        detail: The reason as a sentence.
        data: The whole message, even where a result counts part of it.
        attributes: The message's attributes.
        context: Other fields that help to find the message again, such as its id.
    """

    __module__ = "gk_beam"

    reason: str
    detail: str
    data: bytes | None = field(default=None, repr=False)
    attributes: Mapping[str, str] = field(default_factory=dict)
    context: Mapping[str, Any] = field(default_factory=dict)

    def to_dict(self, max_data_bytes: int | None = None) -> dict[str, Any]:
        """Returns the fields of the JSON line, with `data` in base64 and its full length as `size`.

        Args:
            max_data_bytes: Cut `data` short at this many bytes.
        """
        fields: dict[str, Any] = {"reason": self.reason, "detail": self.detail, **self.context}
        if self.attributes:
            fields["attributes"] = dict(self.attributes)
        if self.data is not None:
            fields["size"] = len(self.data)
            fields["data"] = base64.b64encode(self.data[:max_data_bytes]).decode()
        return fields


def make_dead_letter(message: ReceivedMessage, reason: DeadLetterReason, detail: str, **context: Any) -> DeadLetter:
    """Returns a message's dead letter. A source without timestamps gives MIN_TIMESTAMP, which is shown as None."""
    publish_time = format_time(message.publish_time) if message.publish_time >= 0 else None
    context = {"message_id": message.message_id, "publish_time": publish_time, **context}
    return DeadLetter(reason, detail, message.data, message.attributes, context)
