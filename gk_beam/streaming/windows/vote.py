"""Choosing a window's dimension where none is stated: that of most of its messages.

A message that loses must become a dead letter, so the window keeps them all for as long as the vote is open.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import apache_beam as beam

from gk_beam.streaming.message_formats import WRONG_DIMENSION
from gk_beam.streaming.messages import Received
from gk_beam.streaming.outputs import DEAD_LETTERS, count, dead_letter
from gk_beam.streaming.windows.tally import Tally
from gk_beam.tables.labels import Label

KEPT_BYTES = 256 << 10  # of messages close the vote: about a thousand lone points, and less than most sketches
QUORUM = 5  # messages at least, so that two large bad ones cannot win
_MESSAGE_BYTES = 200  # what keeping a message costs beside its data


@dataclass
class Vote:
    """`kept` is the window's bag of state, which this fills and empties."""

    scores: dict[int, tuple[int, int, int]] = field(default_factory=dict)  # messages, rows and earliness, by dimension
    kept_bytes: int = 0
    closed: bool = False

    def leader(self) -> int | None:
        return max(self.scores, key=self.scores.__getitem__, default=None)

    def cast(self, tally: Tally, kept: Any, label: Label) -> Iterator[Any]:
        ballot = tally.dimension, tally.originals, tally.excerpts
        if self.closed:
            yield from self._outvoted(*ballot, label)
            return
        messages, rows, earliness = self.scores.get(tally.dimension, (0, 0, -tally.arrival))
        self.scores[tally.dimension] = messages + tally.messages, rows + tally.rows, max(earliness, -tally.arrival)
        self.kept_bytes += sum(len(message.data) + _MESSAGE_BYTES for message in tally.originals)
        kept.add(ballot)
        if self.kept_bytes > KEPT_BYTES and sum(score[0] for score in self.scores.values()) >= QUORUM:
            yield from self.close(kept, label)

    def close(self, kept: Any, label: Label) -> Iterator[Any]:
        if self.closed or not self.scores:
            return
        self.closed = True
        for dimension, originals, excerpts in kept.read() if len(self.scores) > 1 else ():
            yield from self._outvoted(dimension, originals, excerpts, label)
        kept.clear()

    def _outvoted(self, dimension: int, originals: tuple[Received, ...], excerpts: bool, label: Label) -> Iterator[Any]:
        if dimension == self.leader():
            return
        count("messages_outvoted", len(originals))
        detail = f"the points have dimension {dimension}, and most of this window's messages have {self.leader()}"
        if excerpts:
            detail += "; the message has many keys, so data is this key's points as .npy, with any weights last"
        for message in originals:
            ids = [message.message_id] if message.message_id else []
            letter = dead_letter(message, WRONG_DIMENSION, detail, **label.fields(), messages=1, message_ids=ids)
            yield beam.pvalue.TaggedOutput(DEAD_LETTERS, letter)
