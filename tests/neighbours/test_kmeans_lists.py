import numpy as np
import pytest
from scipy.spatial.distance import cdist

from gk_beam.neighbours.kmeans_lists import Centroids, ListPartitioner
from gk_beam.neighbours.search_rows import SearchRows


def test_with_every_row_as_its_sample_the_far_density_is_all_that_a_row_does_not_probe(rng):
    rows = SearchRows(rng.normal(size=(1500, 24)) * 0.3, rng.uniform(1, 2, 1500))
    lists = ListPartitioner(Centroids(rows.coords, rows.coords[:40], 1.0), 4, 3, rows, 1.0)
    (references, queries), far = lists.assign(rows, np.ones(1500, bool), 1.0)
    probed = (queries.partitions.reshape(1500, 4, 1) == references.partitions).any(axis=1)
    assert (probed.diagonal().all(), probed.mean() < 0.5) == (True, True)
    likeness = np.exp(-cdist(rows.coords, rows.coords, "sqeuclidean") / 2)
    assert far == pytest.approx((likeness * ~probed) @ rows.weights, rel=1e-4)
