"""Weighted codes within a budget: all of them while they fit, and a priority sample of them after that."""

import numpy as np

from gk_beam.kernels.arrays import Floats, Words, concatenate
from gk_beam.kernels.pairs.hamming import WORDS
from gk_beam.sketches import distinct
from gk_beam.sketches.codes.encoding import CODE_BYTES
from gk_beam.sketches.sampling.priority_sample import OVERFILL
from gk_beam.sketches.sampling.randomness import RandomStream
from gk_beam.sketches.stored import wire

WEIGHTED_CODE_BYTES = CODE_BYTES + 8  # a weight of 1 is not stored
_FEW_CODES = 4096  # not worth compacting before it is needed


class CodeSample:
    """Each code is kept with probability min(1, weight / threshold), and the threshold is 0 while they all fit.

    Equal codes that are kept for certain become one, with the sum of their weights. Arrays are never changed in place.
    """

    def __init__(self, max_bytes: int, stream: RandomStream) -> None:
        self.threshold = 0.0
        self._max_bytes = max_bytes
        self._stream = stream
        self._codes: list[Words] = [np.empty((0, WORDS), np.uint64)]
        self._weights: list[Floats] = [np.empty(0)]
        self._count = self._compacted = self._bytes = 0

    @property
    def memory_bytes(self) -> int:
        """The approximate size in memory."""
        return self._count * WEIGHTED_CODE_BYTES

    @property
    def stored_bytes(self) -> int:
        """The most that the codes and weights would take in what `write` writes."""
        return min(self._bytes, self._max_bytes)

    def add(self, codes: Words, weights: Floats, threshold: float = 0.0) -> None:
        """Takes ownership of these codes, which may themselves be a sample with some threshold."""
        if threshold > self.threshold:
            self._replace(*self._thin(*self.items(), self.threshold, threshold))
            self.threshold = threshold
        if threshold < self.threshold:
            codes, weights = self._thin(*_merge_equal(codes, weights, threshold), threshold, self.threshold)
        self._codes.append(codes)
        self._weights.append(weights)
        self._count += len(codes)
        self._bytes += int(item_bytes(weights).sum())
        if self._count > OVERFILL * max(self._compacted, _FEW_CODES):
            self.compact()

    def items(self) -> tuple[Words, Floats]:
        """Compacts the sample, and returns the codes and their own weights."""
        self.compact()
        return self._codes[0], self._weights[0]

    def compact(self) -> None:
        """Merges equal codes, and then raises the threshold until the codes fit."""
        if self._count == self._compacted:
            return
        codes, weights = _merge_equal(concatenate(self._codes), concatenate(self._weights), self.threshold)
        sizes = item_bytes(weights)
        if sizes.sum() > self._max_bytes:
            priorities = self._priorities(codes, weights, self.threshold)
            order = np.argsort(-priorities)
            first_dropped = order[np.searchsorted(np.cumsum(sizes[order]), self._max_bytes, side="right")]
            self.threshold = float(priorities[first_dropped])
            codes, weights = codes[priorities > self.threshold], weights[priorities > self.threshold]
        self._replace(codes, weights)

    def _replace(self, codes: Words, weights: Floats) -> None:
        self._codes, self._weights = [codes], [weights]
        self._count = self._compacted = len(codes)
        self._bytes = int(item_bytes(weights).sum())

    def _priorities(self, codes: Words, weights: Floats, threshold: float) -> Floats:
        """Draws the priorities of codes that a sample with this threshold has kept. See `priority_sample`."""
        uniforms = self._stream.next_generator(codes, self.threshold, self._count).random(len(codes))
        return np.maximum(weights, threshold) / (1 - uniforms)

    def _thin(self, codes: Words, weights: Floats, before: float, after: float) -> tuple[Words, Floats]:
        is_kept = self._priorities(codes, weights, before) > after
        return codes[is_kept], weights[is_kept]

    def write(self, writer: wire.WireWriter) -> None:
        codes, weights = self.items()
        is_unit = weights == 1
        writer.pack("dQQ", self.threshold, int(is_unit.sum()), int((~is_unit).sum()))
        for part in (codes[is_unit], codes[~is_unit], weights[~is_unit]):
            writer.array(part)

    def read(self, reader: wire.WireReader) -> None:
        self.threshold, units, others = reader.unpack("dQQ")
        wire.require(0 <= self.threshold <= wire.MAX_TOTAL_WEIGHT, "the codes' threshold is out of range")
        codes, weights = reader.array("u8", units + others, WORDS), reader.array("f8", others)
        wire.require_weights(weights)
        self._replace(codes, np.concatenate([np.ones(units), weights]))


def item_bytes(weights: Floats) -> Floats:
    """Returns the stored size of a code of each weight."""
    return np.where(weights == 1, CODE_BYTES, WEIGHTED_CODE_BYTES)


def _merge_equal(codes: Words, weights: Floats, threshold: float) -> tuple[Words, Floats]:
    """Merges equal codes that a sample with this threshold keeps for certain.

    The others stay apart, because the estimates need to know how many draws there were.
    """
    is_certain = weights >= threshold
    if is_certain.all():
        return distinct.deduplicate(codes, weights)
    certain_codes, certain_weights = distinct.deduplicate(codes[is_certain], weights[is_certain])
    return np.concatenate([certain_codes, codes[~is_certain]]), np.concatenate([certain_weights, weights[~is_certain]])
