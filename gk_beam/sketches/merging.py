"""The rule for merging sketches whose limits differ, so that the result does not depend on their order.

The result has the largest budget, the smallest epsilon and delta, and every moment of any of them. A merge within a
small budget loses detail for good, so a caller that can see all the sketches finds those limits before it merges any.
"""

import functools
from collections.abc import Iterable
from dataclasses import replace

from gk_beam.sketches.accumulator import Accumulator
from gk_beam.sketches.sampling.randomness import derive_settings
from gk_beam.sketches.settings import Settings


def covering_settings(settings: Iterable[Settings]) -> Settings:
    """Returns the first settings, with the most generous of each limit among them all."""
    return functools.reduce(_cover, settings)


def _cover(one: Settings, other: Settings) -> Settings:
    if one == other:
        return one
    return replace(
        one,
        epsilon=min(one.epsilon, other.epsilon),
        delta=min(one.delta, other.delta),
        max_bytes=max(one.max_bytes, other.max_bytes),
        moments=one.moments + other.moments,
    )


def with_settings(accumulator: Accumulator, settings: Settings) -> Accumulator:
    """Returns a sketch of the same points within other limits, or this very one if it has those already."""
    if accumulator.settings == settings:
        return accumulator
    resized = Accumulator(derive_settings(settings, "resized"))
    resized.merge(accumulator)
    return resized


def raise_limits(accumulator: Accumulator, limits: Settings) -> Accumulator:
    """Returns a sketch of the same points whose limits cover both its own and these."""
    return with_settings(accumulator, _cover(accumulator.settings, limits))
