import numpy as np
import pytest
from scipy.spatial.distance import cdist

from gk_beam.kernels.pairs.matches import NO_MATCH, Contest, Matcher, Matches
from tests.support import clumps


@pytest.mark.parametrize("contest", [Contest(), Contest(1.0, 9.0), Contest(0.0, 1.0)])
@pytest.mark.parametrize(("dimension", "spread"), [(1, 300), (3, 10), (8, 2), (40, 0.3), (40, 1e5)])
def test_the_match_is_the_least_cost_in_reach_and_then_the_least_order(contest, dimension, spread, rng):
    targets, sources = np.split(clumps(rng, 2600, dimension, spread) + 1e6, [1100])
    bonus, order = rng.integers(3, size=1500) * 1.5, rng.permutation(1500)
    best = Matches(np.full(1100, np.inf), np.full(1100, NO_MATCH))
    Matcher(sources, bonus, order, 0.5, contest).improve(targets, best)

    gaps = cdist(targets, sources, "sqeuclidean") / 0.25
    costs = np.where(gaps <= contest.reach2, contest.slope * gaps - bonus, np.inf)
    least = costs.min(axis=1, keepdims=True)
    assert best.costs == pytest.approx(least.ravel(), rel=1e-9, abs=1e-9)
    assert (best.winners == np.where((costs == least) & np.isfinite(least), order, NO_MATCH).min(axis=1)).all()
