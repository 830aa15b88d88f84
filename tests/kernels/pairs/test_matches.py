import numpy as np
import pytest
from scipy.spatial.distance import cdist

from gk_beam.kernels.pairs.matches import NO_MATCH, Matcher, Matches, MatchRule
from tests.support import clumps


@pytest.mark.parametrize("rule", [MatchRule(), MatchRule(1.0, 9.0), MatchRule(0.0, 1.0)])
@pytest.mark.parametrize(("dimension", "spread"), [(1, 300), (3, 10), (8, 2), (40, 0.3), (40, 2), (40, 1e5)])
def test_the_match_has_the_least_cost_within_the_cutoff_and_then_the_least_id(rule, dimension, spread, rng):
    queries, references = np.split(clumps(rng, 2600, dimension, spread) + 1e6, [1100])
    bias, ids = rng.integers(3, size=1500) * 1.5, rng.permutation(1500)
    best = Matches.none(1100)
    Matcher(references, bias, ids, 0.5, rule).update_matches(queries, best)

    gaps = cdist(queries, references, "sqeuclidean") / 0.25
    costs = np.where(gaps <= rule.radius2, rule.slope * gaps - bias, np.inf)
    least = costs.min(axis=1, keepdims=True)
    assert best.costs == pytest.approx(least.ravel(), rel=1e-9, abs=1e-9)
    assert (best.ids == np.where((costs == least) & np.isfinite(least), ids, NO_MATCH).min(axis=1)).all()
