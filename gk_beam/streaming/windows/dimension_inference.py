"""Chooses a window's dimension where none is stated: that of most of its messages.

A message of any other dimension must become a dead letter, so the window keeps its original messages until the
dimension is fixed. That happens with its first result that is not early, or once it has kept enough of them.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import apache_beam as beam

from gk_beam.streaming.outputs import DEAD_LETTERS, increment_counter, make_dead_letter
from gk_beam.streaming.state import PartialSketch, ReceivedMessage, WindowProgress
from gk_beam.tables.labels import Label

MAX_ORIGINAL_BYTES = 256 << 10  # keeping more than this fixes the dimension; it is about a thousand single points
MIN_MESSAGES = 5  # before their size fixes the dimension, so that two large bad ones cannot decide it
_MESSAGE_OVERHEAD_BYTES = 200  # what keeping a message costs beside its data


@dataclass(frozen=True)
class DimensionInference:
    """Infers the dimension of one key's window, in that window's state. Its methods yield dead letters."""

    progress: WindowProgress
    originals: Any  # Beam's bag state of (dimension, messages, whether they are excerpts)
    label: Label

    @property
    def dimension(self) -> int | None:
        """The dimension with the most messages so far. Ties go to the most rows, and then to the first to arrive."""
        counts = self.progress.dimension_counts
        return max(counts, key=counts.__getitem__, default=None)

    def add(self, partial: PartialSketch) -> Iterator[Any]:
        """Counts and keeps a partial sketch's messages, or checks them if the dimension is already fixed."""
        if not partial.originals:
            return
        progress, counts = self.progress, self.progress.dimension_counts
        entry = partial.dimension, partial.originals, partial.originals_are_excerpts
        if progress.dimension_is_fixed:
            yield from self._reject_if_different(*entry)
            return
        messages, rows, negated_arrival = counts.get(partial.dimension, (0, 0, -partial.arrival_time))
        negated_arrival = max(negated_arrival, -partial.arrival_time)
        counts[partial.dimension] = messages + partial.message_count, rows + partial.row_count, negated_arrival
        progress.original_bytes += sum(len(message.data) + _MESSAGE_OVERHEAD_BYTES for message in partial.originals)
        self.originals.add(entry)
        if progress.original_bytes > MAX_ORIGINAL_BYTES and sum(n for n, _, _ in counts.values()) >= MIN_MESSAGES:
            yield from self.fix_dimension()

    def fix_dimension(self) -> Iterator[Any]:
        """Makes the present choice final, and rejects the kept messages of any other dimension."""
        if self.progress.dimension_is_fixed or not self.progress.dimension_counts:
            return
        self.progress.dimension_is_fixed = True
        if len(self.progress.dimension_counts) > 1:
            for entry in self.originals.read():
                yield from self._reject_if_different(*entry)
        self.originals.clear()

    def _reject_if_different(
        self, dimension: int, messages: tuple[ReceivedMessage, ...], are_excerpts: bool
    ) -> Iterator[Any]:
        if dimension == self.dimension:
            return
        increment_counter("messages_outvoted", len(messages))  # the released name for an inferred wrong dimension
        detail = f"the points have dimension {dimension}, and most of this window's messages have {self.dimension}"
        if are_excerpts:
            detail += "; the message has many keys, so data is this key's points as .npy, with any weights last"
        label = self.label.fields()
        for message in messages:
            ids = [message.message_id] if message.message_id else []
            letter = make_dead_letter(message, "wrong_dimension", detail, **label, messages=1, message_ids=ids)
            yield beam.pvalue.TaggedOutput(DEAD_LETTERS, letter)
