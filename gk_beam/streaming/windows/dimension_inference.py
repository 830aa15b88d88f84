"""Chooses a window's dimension where none is stated: that of most of its messages.

A message of any other dimension must become a dead letter, so the window keeps its original messages until the
dimension is fixed. That happens with its first result that is not early, or once it has kept enough of them.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import apache_beam as beam

from gk_beam.streaming.decoding.message_formats import WRONG_DIMENSION
from gk_beam.streaming.outputs import DEAD_LETTERS, count, dead_letter
from gk_beam.streaming.state import PartialSketch, ReceivedMessage, WindowProgress
from gk_beam.tables.labels import Label

KEPT_BYTES = 256 << 10  # of messages fix the dimension: about a thousand lone points, and less than most sketches
QUORUM = 5  # messages at least, so that two large bad ones cannot decide
_MESSAGE_BYTES = 200  # what keeping a message costs beside its data


@dataclass(frozen=True)
class DimensionInference:
    """A view of one window's state. Its methods yield the dead letters."""

    progress: WindowProgress
    originals: Any  # Beam's bag of (dimension, messages, whether they are excerpts)
    label: Label

    def dimension(self) -> int | None:
        counts = self.progress.dimension_counts
        return max(counts, key=counts.__getitem__, default=None)

    def add(self, partial: PartialSketch) -> Iterator[Any]:
        progress, counts = self.progress, self.progress.dimension_counts
        entry = partial.dimension, partial.originals, partial.excerpts
        if progress.dimension_is_fixed:
            yield from self._reject_if_different(*entry)
            return
        messages, rows, earliness = counts.get(partial.dimension, (0, 0, -partial.arrival))
        counts[partial.dimension] = messages + partial.messages, rows + partial.rows, max(earliness, -partial.arrival)
        progress.original_bytes += sum(len(message.data) + _MESSAGE_BYTES for message in partial.originals)
        self.originals.add(entry)
        if progress.original_bytes > KEPT_BYTES and sum(each[0] for each in counts.values()) >= QUORUM:
            yield from self.fix()

    def fix(self) -> Iterator[Any]:
        if self.progress.dimension_is_fixed or not self.progress.dimension_counts:
            return
        self.progress.dimension_is_fixed = True
        for entry in self.originals.read() if len(self.progress.dimension_counts) > 1 else ():
            yield from self._reject_if_different(*entry)
        self.originals.clear()

    def _reject_if_different(
        self, dimension: int, originals: tuple[ReceivedMessage, ...], excerpts: bool
    ) -> Iterator[Any]:
        if dimension == self.dimension():
            return
        count("messages_outvoted", len(originals))
        detail = f"the points have dimension {dimension}, and most of this window's messages have {self.dimension()}"
        if excerpts:
            detail += "; the message has many keys, so data is this key's points as .npy, with any weights last"
        for message in originals:
            ids = [message.message_id] if message.message_id else []
            letter = dead_letter(message, WRONG_DIMENSION, detail, **self.label.fields(), messages=1, message_ids=ids)
            yield beam.pvalue.TaggedOutput(DEAD_LETTERS, letter)
