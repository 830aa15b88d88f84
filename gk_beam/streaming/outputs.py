"""What a stream's statistics put out: results, and dead letters."""

import base64
from collections import Counter
from collections.abc import Mapping
from dataclasses import astuple, dataclass, field
from typing import Any

from apache_beam.metrics.metric import Metrics

from gk_beam.sketches.report import Report
from gk_beam.streaming.state import ReceivedMessage
from gk_beam.tables.labels import Label, format_time

NAMESPACE = "gk_beam"  # of the Beam counters
DEAD_LETTERS = "dead_letters"  # the output's tag
LISTED = 100  # rows in one dead letter; enough to find the fault

# This process's own counts: the DirectRunner's streaming engine reports only each step's first bundle to Beam's.
totals: Counter[str] = Counter()


def count(name: str, amount: int = 1) -> None:
    Metrics.counter(NAMESPACE, name).inc(amount)
    totals[name] += amount


@dataclass(frozen=True)
class WindowResult:
    """All that is known so far of one key in one window. It replaces any result of theirs with a lower `pane`.

    Attributes:
        report: The statistics.
        sketch: What they came from, for `DensitySketch.from_bytes`.
        timing: "early", "partial", "on_time" or "late".
        pane: Counts this key's results in this window, from 0.
        run: Names the run that opened the window. A result replaces only those of the same run.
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
        """Release 0.1.0 pickled the label itself."""
        label = state["_label"]
        vars(self).update(state, _label=Label(*label) if isinstance(label, tuple) else label)

    @property
    def key(self) -> str | None:
        return self._label.key

    def to_dict(self) -> dict[str, Any]:
        position = {"timing": self.timing, "pane": self.pane, "run": self.run}
        return {**self._label.fields(), **self.report.to_dict(), **position}


@dataclass(frozen=True)
class DeadLetter:
    """Input that no result counts in `n`, and why.

    Attributes:
        reason: A short code: malformed, wrong_dimension, too_large, bad_time, too_late or bad_rows.
        detail: The same for people.
        data: The whole message, even where a result counts part of it.
        attributes: The message's attributes.
        context: Whatever else finds the input again, such as its message id.
    """

    __module__ = "gk_beam"

    reason: str
    detail: str
    data: bytes | None = field(default=None, repr=False)
    attributes: Mapping[str, str] = field(default_factory=dict)
    context: Mapping[str, Any] = field(default_factory=dict)

    def to_dict(self, max_data_bytes: int | None = None) -> dict[str, Any]:
        """`data` is in base64, and `size` is its full length even where `max_data_bytes` cuts it short."""
        fields: dict[str, Any] = {"reason": self.reason, "detail": self.detail, **self.context}
        if self.attributes:
            fields["attributes"] = dict(self.attributes)
        if self.data is not None:
            fields["size"] = len(self.data)
            fields["data"] = base64.b64encode(self.data[:max_data_bytes]).decode()
        return fields


def dead_letter(message: ReceivedMessage, reason: str, detail: str, **context: Any) -> DeadLetter:
    # A source without time stamps its elements with the beginning of time, which no calendar reaches.
    published = format_time(message.published) if message.published >= 0 else None
    context = {"message_id": message.message_id, "publish_time": published, **context}
    return DeadLetter(reason, detail, message.data, message.attributes, context)
