"""The rule for merging sketches whose limits differ, so that the result does not depend on their order.

The result has the largest budget, the smallest epsilon and delta, and every moment of any of them. A merge within a
small budget loses detail for good, so a caller that can see all the sketches finds those limits before it merges any.
"""

from collections.abc import Iterable, Sequence
from dataclasses import replace

from gk_beam.sketches.accumulator import Accumulator
from gk_beam.sketches.sampling.randomness import derive_settings
from gk_beam.sketches.settings import Settings


def covering_settings(settings: Iterable[Settings]) -> Settings:
    """Returns the first settings, with the most generous of each limit among them all."""
    distinct = list(dict.fromkeys(settings))
    if len(distinct) == 1:
        return distinct[0]
    epsilon, delta = min(limits.epsilon for limits in distinct), min(limits.delta for limits in distinct)
    max_bytes = max(limits.max_bytes for limits in distinct)
    moments = tuple(order for limits in distinct for order in limits.moments)
    return replace(distinct[0], epsilon=epsilon, delta=delta, max_bytes=max_bytes, moments=moments)


def merge_all(accumulators: Sequence[Accumulator]) -> Accumulator:
    """Returns a new sketch of all the points of one or more sketches, within the limits that cover theirs."""
    for other in accumulators[1:]:
        accumulators[0].check_compatible(other)
    merged = Accumulator(derive_settings(covering_settings(each.settings for each in accumulators), "merged"))
    for accumulator in accumulators:
        merged.merge(accumulator)
    return merged


def with_settings(accumulator: Accumulator, settings: Settings) -> Accumulator:
    """Returns a sketch of the same points within other limits, or this very one if it has those already."""
    if accumulator.settings == settings:
        return accumulator
    resized = Accumulator(derive_settings(settings, "resized"))
    resized.merge(accumulator)
    return resized


def raise_limits(accumulator: Accumulator, limits: Settings) -> Accumulator:
    """Returns a sketch of the same points whose limits cover both its own and these."""
    if accumulator.settings == limits:  # the usual case, which is quicker to test than to derive
        return accumulator
    return with_settings(accumulator, covering_settings([accumulator.settings, limits]))
