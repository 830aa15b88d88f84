"""The two ends of the tile sample: every tile kept, and none. test_summary.py has what lies between."""

import numpy as np
import pytest

import gk_beam as gk
from gk_beam.sketches.grid.box_counts import LEVELS
from gk_beam.sketches.grid.cells import CellTable, Grid
from gk_beam.sketches.grid.tile_estimate import TileEstimator
from gk_beam.sketches.grid.tiles import COARSE_SIDE, TileSample
from gk_beam.sketches.settings import Settings
from tests.support import cloud, holds, run, sites, truth


def tiled(points, weights, seed, cell_bytes):
    """A sample whose cells may take so many bytes, and its estimate."""
    settings, dimension = Settings(1.0, seed=seed), points.shape[1]
    fine = CellTable(Grid.of(1.0, seed, dimension))
    fine.add_points(points, weights)
    sample = TileSample(settings, dimension, cell_bytes + LEVELS * 4096, 4096)
    sample.add(fine.rows)
    sample.compact()
    return sample, TileEstimator(sample, settings).diversity()


def test_when_only_the_coarse_cells_fit_nothing_is_sampled():
    points, expected = cloud(3000, 2, 5)
    estimate = run(gk.DiversityIndexFn(1.0, max_bytes=56 << 10), points)
    assert estimate.method == "tiles"
    assert holds(estimate, expected[-1])
    assert estimate.value == pytest.approx(expected[-1], rel=0.005)


@pytest.mark.parametrize("seed", range(3))
def test_with_no_tile_the_answer_is_what_the_boxes_imply(seed, rng):
    """Such a bracket is far too wide for the truth to test it, so this counts the boxes itself."""
    points = rng.random((4000, 3)) * 14
    sample, estimate = tiled(points, None, seed, 0)
    assert not len(sample.core_rows())
    places = points / COARSE_SIDE + Grid.of(1.0, seed, 3, COARSE_SIDE).shift
    boxes = np.array([len(np.unique(places // side, axis=0)) for side in (1, 2, 4)])
    most = min(boxes * np.array([1.245, 1.762, 2.56]) ** 3)  # the most diversity that a box of each size can hold
    assert estimate.value == pytest.approx(boxes @ [0, 0.5, 0.4], rel=0.03)  # the counts deviate by 1%
    assert estimate.lower == 1
    assert most <= estimate.upper <= 1.1 * most


@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_with_every_tile_the_interval_allows_for_coarse_cells(dimension):
    """Isolated pairs are what such cells fit worst. They use under half the interval, so this also checks its floor."""
    lone = sites(2000, dimension)
    for gap in (0.3, 0.45, 0.6, 0.75):
        pair = np.outer([0, gap], np.ones(dimension))
        sample, estimate = tiled((lone[:, None] + pair).reshape(-1, dimension), None, 0, 1 << 20)
        assert sample.threshold == 1
        assert holds(estimate, 2000 * truth(pair)[-1]), gap
    _, estimate = tiled(lone, None, 0, 1 << 20)
    assert (estimate.lower, estimate.value, estimate.upper) == pytest.approx((1998, 2000, 2002))
