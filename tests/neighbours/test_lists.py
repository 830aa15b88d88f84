import numpy as np
import pytest
from scipy.spatial.distance import cdist

from gk_beam.neighbours.lists import Centroids, Lists
from gk_beam.neighbours.members import Members


def test_with_every_row_as_its_sample_the_far_part_is_all_that_a_row_does_not_visit(rng):
    members = Members(rng.normal(size=(1500, 24)) * 0.3, rng.uniform(1, 2, 1500))
    lists = Lists(Centroids(members.coords, 40, 1.0), 4, 3, members, 1.0)
    (sources, targets), far = lists.route(members, np.ones(1500, bool), 1.0)
    visited = (targets.rooms.reshape(1500, 4, 1) == sources.rooms).any(axis=1)
    assert (visited.diagonal().all(), visited.mean() < 0.5) == (True, True)
    likeness = np.exp(-cdist(members.coords, members.coords, "sqeuclidean") / 2)
    assert far == pytest.approx((likeness * ~visited) @ members.weights, rel=1e-4)
