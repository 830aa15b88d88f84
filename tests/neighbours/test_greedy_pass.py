import numpy as np
import pytest

from gk_beam.neighbours.greedy_pass import thin_partitions
from gk_beam.neighbours.search_rows import SearchRows
from tests.support import clumps, greedy


@pytest.mark.parametrize(("dimension", "spread"), [(1, 100), (3, 3), (40, 0.12)])
def test_partitions_of_every_size_are_thinned_in_rank_order(dimension, spread, rng):
    points, ranks = clumps(rng, 2000, dimension, spread), rng.permutation(2000)
    partitions = rng.choice(np.arange(4, dtype=np.uint64), 2000, p=[0.7, 0.2, 0.095, 0.005])
    rows = SearchRows(points, np.ones(2000), biases=-ranks.astype(float), search_ids=np.arange(2000))
    assert (thin_partitions(rows, partitions, 0.5, 4.0) == greedy(points, np.argsort(ranks), 1, keys=partitions)).all()
