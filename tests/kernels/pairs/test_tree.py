import numpy as np
import pytest

import gk_beam as gk
from gk_beam.kernels.pairs import tree
from tests.support import assert_close, truth


@pytest.mark.parametrize("dimension", [1, 2, 5])
def test_sparse_points_get_narrow_leaves_and_few_nodes(dimension, rng):
    points = rng.random((4000, dimension)) * 1e8
    kd_tree = tree.build(points, 1.0)
    assert np.array_equal(kd_tree.points, points[kd_tree.order])
    assert (kd_tree.leaves[0], kd_tree.leaves[-1]) == (0, len(points))
    assert (
        max(np.ptp(leaf, axis=0).max() for leaf in np.split(kd_tree.points, kd_tree.leaves[1:-1])) <= tree.LEAF_SIGMAS
    )
    assert len(kd_tree.links) < len(points) / 8


@pytest.mark.parametrize("dimension", [1, 2, 5])
def test_each_pair_counts_once_where_leaves_share_a_node(dimension, rng):
    """Clumps at even steps along a line, so that halving a wide leaf cuts through one."""
    points = (np.arange(513)[:, None, None] * 1000.0 + rng.normal(size=(513, 4, dimension))).reshape(-1, dimension)
    assert_close(gk.exact(points, 1.0, moments=(2, 3)), truth(points), 1e-9)
