"""Points that are held, or can be read again. Every figure is a sum over the distinct points of both sets.

Where all the pairs would take too long, the sum is estimated from each set's candidates. A point that both sets have
is one term, so it cancels whether or not it was drawn.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np

from gk_beam.kernels.arrays import Coords, Floats, Ints
from gk_beam.kernels.pairs import kernel_sums
from gk_beam.kernels.pairs.near_sums import Sources
from gk_beam.sketches import distinct
from gk_beam.sketches.comparing.findings import COUNTS, Likeness
from gk_beam.sketches.estimate import Estimate, around
from gk_beam.sketches.sampling import candidates, regression, whole_set
from gk_beam.sketches.sampling.candidates import Candidates
from gk_beam.sketches.sampling.weighted_sample import hidden_cluster
from gk_beam.sketches.settings import Settings

_Whole = tuple[Coords, Floats]
_Sum = Callable[[Floats], tuple[float, float]]  # from a term for each point, their total and its margin


def of_wholes(a: _Whole, b: _Whole, settings: Settings) -> tuple[list[Estimate], Likeness]:
    if any(whole_set.too_slow(*side, settings) for side in (a, b)):
        drawn = [candidates.drawn_from(*side, settings) for side in (a, b)]
        return of_candidates(drawn, np.array([measured(drawn, *side) for side in (a, b)]), settings)
    coords, places = stacked(a[0], b[0])
    weights = np.array([np.bincount(at, side[1], len(coords)) for at, side in zip(places, (a, b), strict=True)], float)
    densities = weights + others(coords, weights, np.where(weights > 0, weights, np.inf).min(axis=0), settings.sigma)
    n = weights.sum(axis=1)
    return _found(weights, densities, n, lambda terms: (float(terms.sum()), 0.0), coords.shape[1], "exact")


def stacked(a: Coords, b: Coords) -> tuple[Coords, list[Ints]]:
    """The distinct points of both, and where each one's rows are among them."""
    both = np.concatenate([a, b])
    firsts, places = distinct.grouping(both, None)
    return both[firsts], np.split(places, [len(a)])


def others(coords: Coords, weights: Floats, floor: Floats, sigma: float, **options: float) -> Floats:
    """At each point, the density from all the other points, for each set's row of weights."""
    terms, skip = np.vstack([weights.sum(axis=0), weights]), np.arange(len(coords))
    return kernel_sums.sums(coords, Sources(coords, sigma), terms, floor, skip=skip, **options)[1:]  # type: ignore[arg-type]


def measured(drawn: Sequence[Candidates], coords: Coords, weights: Floats) -> Floats:
    """For the candidates of both sets: the weight that some points have at each, and the density that they give it."""
    chosen = np.concatenate([each.coords for each in drawn])
    found = np.zeros((2, len(chosen)))
    for batch in candidates.batches(coords, weights):
        points, (theirs, own) = stacked(chosen, batch[0])
        found[0] += np.bincount(own, batch[1], len(points))[theirs]
        found[1] += np.concatenate([each.density_from(*batch) for each in drawn])
    return found


def of_candidates(drawn: Sequence[Candidates], found: Floats, settings: Settings) -> tuple[list[Estimate], Likeness]:
    """`found` has the sum of `measured` over each set."""
    weights, n = found[:, 0], np.array([each.totals[0] for each in drawn])
    # A point's term is shared out among its rows, in either set, by their share of that set.
    rows = np.concatenate([each.weights / total for each, total in zip(drawn, n, strict=True)]) / (1 / n @ weights)

    def total(terms: Floats) -> tuple[float, float]:
        parts = [
            regression.total(own, each.predictors, each.chances, each.totals)
            for each, own in zip(drawn, np.split(terms * rows, [len(drawn[0].weights)]), strict=True)
        ]
        return sum(part.value for part in parts), math.hypot(*(part.margin(settings.delta) for part in parts))

    densities = np.maximum(found[:, 1], weights)
    counts, likeness = _found(weights, densities, n, total, drawn[0].coords.shape[1], "candidates")
    # No candidate need have come from a few lone points, or from a small cluster.
    stray = hidden_cluster(0, settings.delta)
    lone, (in_a, in_b) = stray * max(each.unseen_diversity for each in drawn), (stray * e.missable for e in drawn)
    return [_widened(count, lone) for count in counts], likeness._replace(
        pairs=_widened(likeness.pairs, in_a * in_b),
        squared_mmd=_widened(likeness.squared_mmd, max(in_a / n[0], in_b / n[1]) ** 2),
    )


def _widened(found: Estimate, unseen: float) -> Estimate:
    return around(found.value, math.hypot(found.upper - found.value, unseen), found.method)


def _found(
    weights: Floats, densities: Floats, n: Floats, total: _Sum, dimension: int, method: str
) -> tuple[list[Estimate], Likeness]:
    def estimate(terms: Floats, sizes: Floats) -> Estimate:
        value, margin = total(terms)
        return around(value, margin + kernel_sums.rounding(dimension) * total(sizes)[0], method)

    own = np.divide(weights, densities, out=np.zeros(weights.shape), where=weights > 0)
    shares = np.vstack([own, weights.sum(axis=0) / densities.sum(axis=0)])
    counts = [estimate(signs @ shares, np.abs(signs) @ shares) for signs in COUNTS]

    weights, densities, smaller = weights / n[:, None], densities / n[:, None], int(n[1] < n[0])
    squares, pairs = weights * densities, weights[smaller] * densities[1 - smaller]
    m1_a, m1_b = (max(total(terms)[0], float(terms.max())) for terms in squares)
    norm, joined = math.sqrt(m1_a * m1_b), total(pairs)[0]
    # The similarity errs as this sum does, to first order.
    sway = estimate(
        (pairs - joined * (squares[0] / m1_a + squares[1] / m1_b) / 2) / norm, 2 * squares.sum(axis=0) / (m1_a + m1_b)
    )
    gaps = weights[0] - weights[1]
    return counts, Likeness(
        estimate(pairs * n.prod(), squares.sum(axis=0) / (m1_a + m1_b) * norm * n.prod()),
        around(joined / norm, sway.upper - sway.value, method),
        estimate(gaps * (densities[0] - densities[1]), np.abs(gaps) * densities.sum(axis=0)),
        float(m1_a * n[0] ** 2 + m1_b * n[1] ** 2 + 2 * joined * n.prod()),
    )
