"""A comparison by candidates, where a side that its sketch does not hold whole can be read twice more."""

import functools
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from gk_beam.kernels.arrays import Coords, Floats
from gk_beam.sketches.comparing import by_points, findings
from gk_beam.sketches.comparing.operand import Operand
from gk_beam.sketches.comparison import Comparison
from gk_beam.sketches.estimate import narrower
from gk_beam.sketches.sampling import candidates
from gk_beam.sketches.sampling.candidates import Candidates, CandidateSample, CandidateSampler, check_weight
from gk_beam.sketches.sampling.randomness import reseeded
from gk_beam.sketches.settings import Settings


class CandidateComparison:
    """Each side in `pilots` owes a draw by its pilot, and then the sum of `measured` for all that was `drawn`."""

    def __init__(self, a: Operand, b: Operand, settings: Settings, first: Comparison | None) -> None:
        self.settings, self._first, self._n = settings, first, (a.n, b.n)
        self.pilots: dict[int, CandidateSampler] = {}
        self._wholes: dict[int, tuple[Coords, Floats]] = {}
        self._drawn: dict[int, Candidates] = {}
        self._measures: dict[int, Floats] = {}
        for at, side in enumerate((a, b)):
            own = reseeded(settings, at)
            if side.whole:
                self._wholes[at], self._drawn[at] = side.whole, candidates.drawn_from(*side.whole, own)
            elif sample := side.accumulator.sample():
                self.pilots[at] = CandidateSampler(sample, own)

    def add_draw(self, at: int, draw: CandidateSample) -> None:
        self._drawn[at] = draw.finish(self.pilots[at])
        check_weight(self._n[at], self._drawn[at].totals[0])

    @functools.cached_property
    def drawn(self) -> list[Candidates]:
        for at in self.pilots.keys() - self._drawn.keys():
            check_weight(self._n[at], 0.0)
        return [self._drawn[at] for at in sorted(self._drawn)]

    @staticmethod
    def measured(drawn: Sequence[Candidates], coords: Coords, weights: Floats) -> Floats:
        """The last entry is the weight, to check that this pass saw what the first did."""
        return np.append(by_points.measured(drawn, coords, weights), weights.sum())

    def add_measures(self, at: int, sums: Floats) -> None:
        check_weight(self._n[at], sums[-1])
        self._measures[at] = sums[:-1].reshape(2, -1)

    def comparison(self) -> Comparison:
        for at in self.pilots.keys() - self._measures.keys():
            check_weight(self._n[at], 0.0)
        measures = self._measures | {at: by_points.measured(self.drawn, *whole) for at, whole in self._wholes.items()}
        sums = np.array([measures[at] for at in sorted(measures)])
        if all(self._n):
            found = by_points.of_candidates(self.drawn, sums, self.settings)
        else:
            found = findings.with_nothing(self.drawn[0].answers(sums[0, 1], self.settings, (-1, 1)), *self._n)
        second = findings.comparison(*found, *self._n, self.settings)
        return _best(self._first, second) if self._first else second


def _best(first: Comparison, second: Comparison) -> Comparison:
    """The counts go together, so that they still add up."""

    def width(each: Comparison) -> float:
        return max(count.upper - count.lower for count in (each.union, each.shared, each.only_a, each.only_b))

    by_mmd = min(first, second, key=lambda each: each.mmd.upper - each.mmd.lower)
    return replace(
        min(first, second, key=width),
        pairs=narrower(first.pairs, second.pairs),
        similarity=narrower(first.similarity, second.similarity),
        mmd=by_mmd.mmd,
        mmd_by_chance=by_mmd.mmd_by_chance,
    )
