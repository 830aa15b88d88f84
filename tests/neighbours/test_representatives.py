import numpy as np
import pytest
from scipy.spatial.distance import cdist

from gk_beam.neighbours.representatives import Amount, choose, measure_gaps
from tests.support import clumps, sites


@pytest.mark.parametrize(
    ("keep", "rows", "expected"),
    [(5, 100, 5), ("500", 100, 100), ("10%", 9167, 917), ("29%", 100, 29), (".5 %", 300, 2), ("1%", 3, 1), (1, 0, 0)],
)
def test_a_share_is_rounded_to_the_nearest_row(keep, rows, expected):
    assert Amount.parse(keep).of(rows) == expected


@pytest.mark.parametrize(("dimension", "unit"), [(2, 1e-100), (30, 1), (30, 1e100)])
def test_a_gap_is_the_distance_to_the_nearest_earlier_point(dimension, unit, rng):
    points = clumps(rng, 1100, dimension, 3)
    expected = np.where(np.tri(1100, k=-1, dtype=bool), cdist(points, points), np.inf).min(axis=1)
    assert measure_gaps(points * unit) / unit == pytest.approx(expected, abs=1e-12)


def chosen(points, count):
    return choose(points, measure_gaps(points), count)[0]


@pytest.mark.parametrize("count", [0, 1, 4, 5, 6, 49, 50])
def test_copies_are_chosen_only_to_make_up_the_number(count, rng):
    points = rng.permutation(np.repeat(np.eye(5), 10, axis=0))
    is_chosen = chosen(points, count)
    assert (is_chosen.sum(), len(np.unique(points[is_chosen], axis=0))) == (count, min(count, 5))


@pytest.mark.parametrize("dimension", [2, 20])
def test_the_choice_stands_better_for_the_rest_than_a_random_one_and_copies_do_not_draw_it(dimension, rng):
    """Groups of unequal size, and then as many near-copies of one point."""
    shares = 1 / np.arange(5, 105)
    points = rng.normal(size=(100, dimension))[rng.choice(100, 1500, p=shares / shares.sum())]
    points += rng.normal(size=points.shape) * 0.15
    redundant = rng.permutation(np.r_[points, points[0] + rng.normal(size=points.shape) * 0.001])

    def mean_distance(kept):
        return cdist(points, kept).min(axis=1).mean()

    best_random = min(mean_distance(rng.choice(points, 100, replace=False)) for _ in range(10))
    assert mean_distance(points[chosen(points, 100)]) < best_random
    assert mean_distance(kept := redundant[chosen(redundant, 100)]) < best_random
    assert np.sum(np.linalg.norm(kept - points[0], axis=1) < 0.02) <= 1


@pytest.mark.parametrize(("dimension", "count"), [(2, 30), (20, 30), (20, 35)])
def test_every_separate_group_gets_a_row_however_small_it_is(dimension, count, rng):
    groups = rng.permutation(np.r_[np.arange(30), rng.integers(3, size=3000)])
    points = sites(30, dimension)[groups] + rng.normal(size=(3030, dimension)) * 0.5
    assert set(groups[chosen(points, count)]) == set(range(30))
