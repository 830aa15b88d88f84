"""Refines a `Comparison`: candidates are sampled from both operands, and each is measured against both."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from gk_beam.kernels.arrays import Coords, Floats
from gk_beam.refinement.passes import Measurement, Refinement, could_improve
from gk_beam.sketches.comparing import by_points, results
from gk_beam.sketches.comparing.choice import compare, is_bracketed
from gk_beam.sketches.comparing.operand import Operand
from gk_beam.sketches.comparison import Comparison
from gk_beam.sketches.estimate import narrower
from gk_beam.sketches.sampling import candidates as sampling
from gk_beam.sketches.sampling.candidates import Candidates, CandidateSampler
from gk_beam.sketches.sampling.randomness import derive_settings
from gk_beam.sketches.settings import Settings


def compare_or_refine(
    key: Any, operands: Mapping[Hashable, Operand], readable: Sequence[Hashable], settings: Settings
) -> "Comparison | ComparisonRefinement":
    """Compares a and b, which are given by their groups, or plans further passes over those that are `readable`."""
    a, b = operands.values()
    can_refine = all(operand.exact_points or not operand.n or group in readable for group, operand in operands.items())
    if can_refine and is_bracketed(a, b):  # bounds alone are never within epsilon, so they are not worth computing
        return ComparisonRefinement(key, operands, settings, None)
    first = compare(a, b)
    if can_refine and could_improve(first.union.method) and not first.within(settings.epsilon):
        return ComparisonRefinement(key, operands, settings, first)
    return first


class ComparisonRefinement(Refinement):
    """An operand whose sketch holds all its points is sampled and measured from those, and is not read again."""

    def __init__(
        self, key: Any, operands: Mapping[Hashable, Operand], settings: Settings, first: Comparison | None
    ) -> None:
        super().__init__(key, settings, first)
        self._n = {group: operand.n for group, operand in operands.items()}
        self._points: dict[Hashable, tuple[Coords, Floats]] = {}
        self._candidates: dict[Hashable, Candidates] = {}
        for index, (group, operand) in enumerate(operands.items()):
            seeded = derive_settings(settings, index)
            if operand.exact_points:
                self._points[group] = operand.exact_points
                self._candidates[group] = sampling.choose_candidates(*operand.exact_points, seeded)
            elif operand.n:
                self.plans[group] = CandidateSampler(operand.accumulator.sample(), seeded)
                self.weights[group] = operand.n

    def _measurement(self, candidates: Mapping[Hashable, Candidates]) -> Measurement:
        both = {**self._candidates, **candidates}
        return Measurement(by_points.measure_candidates, [both[group] for group, n in self._n.items() if n])

    def _from_sums(self, candidates: Sequence[Candidates], sums: Mapping[Hashable, Floats]) -> Comparison:
        in_memory = {group: by_points.measure_candidates(candidates, *points) for group, points in self._points.items()}
        sums = {**sums, **in_memory}
        table = np.array([sums[group].reshape(2, -1) for group, n in self._n.items() if n])
        n_a, n_b = self._n.values()
        if n_a and n_b:
            estimates = by_points.compare_candidates(candidates, table, self.settings)
        else:
            totals = candidates[0].estimate_totals(table[0, 1], self.settings, (-1, 1))
            estimates = results.compare_with_empty(totals, n_a, n_b)
        second = results.build_comparison(*estimates, n_a, n_b, self.settings)
        return _narrowest(self.first, second) if self.first else second


def _narrowest(first: Comparison, second: Comparison) -> Comparison:
    """Takes each figure from the comparison where it is narrower, but all four counts from one, so that they add up."""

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
