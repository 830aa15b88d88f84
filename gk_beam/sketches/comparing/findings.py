"""What every method finds, and the `Comparison` that follows."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gk_beam.sketches.comparison import Comparison
from gk_beam.sketches.estimate import ZERO, Estimate, clipped, narrower
from gk_beam.sketches.report import Answers, as_count
from gk_beam.sketches.settings import Settings

# The union, shared, only_a and only_b, from the diversity indices of a, of b and of the two together.
COUNTS = np.array([[0.0, 0, 1], [1, 1, -1], [0, -1, 1], [-1, 0, 1]])
MOST_MMD = math.sqrt(2)


class Likeness(NamedTuple):
    """What follows from sums over pairs."""

    pairs: Estimate
    similarity: Estimate
    squared_mmd: Estimate
    union_m1: float

    def or_narrower(self, other: "Likeness") -> "Likeness":
        pairs, similarity, squared_mmd = map(narrower, self[:3], other[:3])
        return Likeness(pairs, similarity, squared_mmd, self.union_m1)


def comparison(
    counts: Sequence[Estimate], likeness: Likeness, n_a: float, n_b: float, settings: Settings
) -> Comparison:
    squared = clipped(likeness.squared_mmd, 0.0, MOST_MMD**2)
    mmd = Estimate(math.sqrt(squared.value), math.sqrt(squared.lower), math.sqrt(squared.upper), squared.method)
    level = _by_chance(n_a, n_b, likeness.union_m1, settings.z)
    # A sketch's own error must not raise an alarm either.
    level += (mmd.value - mmd.lower) * (level / mmd.value if mmd.value > level else 1.0)
    union, shared, only_a, only_b = with_shared(counts, max(counts[1].value, 0.0))
    return Comparison(
        clipped(union, 0.0),
        clipped(shared, 0.0),
        only_a,
        only_b,
        clipped(likeness.pairs, 0.0, n_a * n_b),
        clipped(likeness.similarity, 0.0, 1.0),
        mmd,
        min(level, MOST_MMD),
        as_count(n_a),
        as_count(n_b),
        settings.sigma,
    )


def with_nothing(answers: Answers, n_a: float, n_b: float) -> tuple[list[Estimate], Likeness]:
    """Where one set has no points. It is put at the origin of the kernel's space, so `mmd` stays a distance."""
    count, m1, scale = answers.totals[-1], answers.totals[1], (n_a + n_b) ** 2 or 1.0
    squared = Estimate(m1.value / scale, m1.lower / scale, m1.upper / scale, m1.method)
    return [count, ZERO, count if n_a else ZERO, count if n_b else ZERO], Likeness(ZERO, ZERO, squared, m1.value)


def with_shared(counts: Sequence[Estimate], shared: float) -> list[Estimate]:
    """Moves that one value, and the other three so that they still add up. The intervals only grow to hold them."""
    change = shared - counts[1].value
    values = [shared if at == 1 else each.value - change for at, each in enumerate(counts)]
    return [Estimate(v, min(e.lower, v), max(e.upper, v), e.method) for v, e in zip(values, counts, strict=True)]


def _by_chance(n_a: float, n_b: float, union_m1: float, z: float) -> float:
    """Between two samples of one source, mmd ** 2 / (1 / n_a + 1 / n_b) is a weighted sum of chi-squares.

    With k the mean likeness of two different points, the weights add up to 1 - k, and their squares to at most
    k (1 - k). The tail is longest where one weight has all of that.
    """
    if not n_a or not n_b:
        return MOST_MMD
    n = n_a + n_b
    k = min(max((union_m1 / n - 1) / (n - 1), 0.0), 1.0) if n > 1 else 0.0
    largest = min(math.sqrt(k * (1 - k)), 1 - k)
    return math.sqrt((1 / n_a + 1 / n_b) * (1 - k + largest * max(z * z - 1, 0.0)))
