import numpy as np
import pytest
from scipy import stats
from scipy.spatial.distance import cdist

from gk_beam.neighbours.query_kinds import QueryKind
from gk_beam.neighbours.race import HARD_RACE, SOFT_RACE, draw_biases, kept_mask
from gk_beam.neighbours.row_hashes import combine, hash_points
from gk_beam.neighbours.search_rows import SearchRows
from gk_beam.neighbours.shard_index import search_exactly

POINTS = np.array([0, 0, 0, 0.5, 1, 2, 2.9, 3.2, 6, 6.9, 30.0])[:, None]
WEIGHTS = np.array([1, 1, 2, 1, 5, 1, 1, 0.2, 1, 3, 1.0])
SEEDS = 4000


@pytest.mark.parametrize("rule", [SOFT_RACE, HARD_RACE])
def test_a_row_is_kept_with_its_weight_over_the_density_in_reach(rule):
    search_ids = np.arange(len(POINTS))
    hashes = combine(hash_points(POINTS), search_ids)
    kept = np.zeros(len(POINTS))
    for seed in range(SEEDS):
        rows = SearchRows(POINTS, WEIGHTS, None, draw_biases(hashes, WEIGHTS, seed), search_ids)
        kept += kept_mask(rows, search_exactly(rows, rows, QueryKind(1.0, match_rule=rule, is_race=True), 0.2))
    distances = cdist(POINTS, POINTS)
    likeness = np.exp(-(distances**2) / 2) if rule is SOFT_RACE else 1.0 * (distances <= 1)
    least, most = stats.binom.interval(1 - 1e-4, SEEDS, WEIGHTS / ((likeness * (likeness >= 0.01)) @ WEIGHTS))
    assert ((least <= kept) & (kept <= most)).all()
    assert kept[-1] == SEEDS


def test_points_on_a_lattice_get_unrelated_ranks():
    lattice = np.stack(np.unravel_index(np.arange(40_000), (200, 200)), axis=1) - 100.0
    hashes = hash_points(lattice)
    assert (hashes == hash_points(lattice.astype(np.float16))).all()
    assert len(set(hashes.tolist())) == len(lattice)
    ranks = np.exp(-draw_biases(hashes, np.ones(len(hashes)), 0) / 2)
    assert stats.kstest(ranks, "expon").pvalue > 1e-4
    assert abs(np.corrcoef(ranks[1:], ranks[:-1])[0, 1]) < 4 / 200
