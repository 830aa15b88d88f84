"""Past the budget: size, accuracy and coverage. benchmarks/accuracy.py is the full study."""

import numpy as np
import pytest

import gk_beam as gk
from benchmarks import families
from gk_beam.sketches.grid.box_counts import BoxCounts
from gk_beam.sketches.grid.cells import CellTable, Grid
from tests.support import SMALL, cloud, estimates, holds, run, sites, sketch_of, truth

SEEDS = 40
# An interval that holds 95% of the time holds fewer than 33 times in 40 with chance 0.0007.
LEAST_HELD = 33


@pytest.mark.parametrize("family", [name for name in families.FAMILIES if name != "heavy_tails"])
@pytest.mark.slow
def test_intervals_hold_the_truth(family):
    points = families.make(family, 20_000, 2)
    expected = truth(points)
    # Room for a few full tiles; a budget under that has its own test.
    reports = [sketch_of(points, max_bytes=2 * SMALL, seed=seed).report() for seed in range(SEEDS)]
    assert [estimate.method for estimate in estimates(reports[0]).values()] == ["tiles", "ams", "reservoir"]
    for order in (-1, 1, 2):
        found = [estimates(report)[order] for report in reports]
        assert sum(holds(estimate, expected[order]) for estimate in found) >= LEAST_HELD, order
        if order < 2:  # unbiased, and the interval is not a way to pass
            errors = np.array([estimate.value / expected[order] - 1 for estimate in found])
            assert abs(errors.mean()) < 4 * errors.std() / SEEDS**0.5 + 0.003, order
            assert np.median([estimate.relative_error for estimate in found]) < 0.16, order


def test_the_counters_and_tiles_tighten_m2_on_sparse_points(rng):
    """The sample alone could have missed a cluster that adds 400 times the truth."""
    points = rng.random((60_000, 2)) * 1100
    expected, sketches = truth(points)[2], [sketch_of(points, max_bytes=SMALL, seed=seed) for seed in range(30)]
    found = [sketch.report().moments[2] for sketch in sketches]
    assert sum(holds(estimate, expected) for estimate in found) >= 26
    assert np.median([estimate.upper for estimate in found]) < 30 * expected
    alone = [sketch._accumulator._state.reservoir.estimate_totals().totals[2] for sketch in sketches]
    with_tiles, without = (np.mean([(e.value - expected) ** 2 for e in each]) for each in (found, alone))
    assert with_tiles < without / 2


@pytest.mark.parametrize(("size", "spread"), [(60, 0.0), (150, 0.0), (150, 0.5)])
@pytest.mark.slow
def test_a_cluster_that_the_sample_misses_stays_inside_the_bound(size, spread, rng):
    """The sample takes one point in 70 or so. A cluster's own points come far apart, so that no cell gathers them."""
    background, cluster = sites(60_000, 2), rng.normal(size=(size, 2)) * spread - 100
    expected, covered = 60_000 + truth(cluster)[2], 0
    for seed in range(20):
        sketch = sketch_of(background, max_bytes=SMALL, seed=seed)
        for point in cluster:
            sketch.update(point)
            sketch._accumulator.compact()
        covered += holds(sketch.report().moments[2], expected)
    assert covered >= 17


@pytest.mark.parametrize("dimension", [1, 2, 3, 4, 50])
@pytest.mark.parametrize("budget", [16 << 10, 100_001])
def test_the_budget_holds_at_every_step(dimension, budget, rng):
    sketch = gk.DensitySketch(1.0, max_bytes=budget, moments=(2, 3))
    for count in (1, 40, 300, 1000, 3000, 30_000):
        sketch.update(rng.normal(size=(count, dimension)) * 1000 ** (1 / dimension), rng.random(count))
        assert len(sketch.to_bytes()) <= budget


@pytest.mark.parametrize("weight", [1.0, 0.25])
def test_no_answer_is_impossible(weight):
    """Isolated points have the most diversity and the least moments that there can be."""
    for seed in range(10):
        report = sketch_of(sites(5000, 2), weight, max_bytes=SMALL, seed=seed).report()
        assert report.diversity_index.upper <= 5000
        assert report.m1.lower >= 5000 * weight**2
        assert report.moments[2].lower >= 5000 * weight**3


@pytest.mark.parametrize(("dimension", "spread"), [(2, 25), (8, 0.5)])
@pytest.mark.parametrize("weight", [1e-100, 1e100])
def test_extreme_weights_only_scale_the_answers(dimension, spread, weight):
    points, expected = cloud(6000, dimension, spread)
    report = sketch_of(points, weight, max_bytes=SMALL, moments=(2, 3), delta=0.001).report()
    for order, estimate in estimates(report).items():
        with np.errstate(over="ignore"):
            assert holds(estimate, expected[order] * np.float64(weight) ** (order + 1)), order


def test_ten_points_stay_small(rng):
    assert len(sketch_of(rng.normal(size=(10, 2))).to_bytes()) < 400


@pytest.mark.parametrize("budget", [32 << 20, 256 << 10, SMALL])
def test_isolated_points_beside_a_huge_duplicate(budget, rng):
    points = rng.permutation(np.vstack([sites(10_000, 2), np.full((90_000, 2), -100.0)]))
    estimate = run(gk.DiversityIndexFn(1.0, max_bytes=budget), points)
    assert holds(estimate, 10_001)
    assert estimate.relative_error < 0.03


def test_heavy_cells_beyond_the_halo_do_not_bias_the_tiles(rng):
    """Every light point is drowned by a heavy one five sigmas off, which its tile often cannot see."""
    heavy = sites(6000, 1, 30.0)
    points, weights = np.vstack([heavy, heavy + 5]), np.repeat([1e8, 1.0], 6000)
    expected = 6000 * truth([[0], [5]], weights=[1e8, 1])[-1]
    found = [
        run(gk.DiversityIndexFn(1.0, max_bytes=SMALL, seed=seed), gk.Points(points, weights)) for seed in range(20)
    ]
    assert np.mean([estimate.value for estimate in found]) == pytest.approx(expected, rel=0.01)
    assert all(holds(estimate, expected) for estimate in found)


def test_a_budget_under_one_tile_gives_a_bracket(rng):
    points = rng.random((4000, 3)) * 14
    assert all(
        holds(sketch_of(points, max_bytes=16 << 10, seed=seed).report().diversity_index, truth(points)[-1])
        for seed in range(3)
    )


@pytest.mark.parametrize("count", [10, 3000, 200_000])
def test_box_counts(count):
    table, boxes = CellTable(Grid.of(1.0, 0, 2)), BoxCounts(0, 4096)
    table.add_points(sites(count, 2), None)
    boxes.add(table.rows, table.grid.axes)
    counts, deviations = boxes.totals()
    assert (np.abs(counts - count) < 4 * deviations).all()
    assert (deviations < 0.02 * count).all()


@pytest.mark.parametrize(("dimension", "spread"), [(1, 1000), (2, 25), (3, 8)])
def test_ams_counters_meet_epsilon_in_under_a_mebibyte(dimension, spread):
    points, expected = cloud(6000, dimension, spread)
    for seed in range(10):
        combine_fn = gk.FirstMomentFn(1.0, seed=seed)
        accumulator = combine_fn.add_input(combine_fn.create_accumulator(), points)
        estimate = combine_fn.extract_output(accumulator)
        assert estimate.method == "ams"
        assert estimate.value == pytest.approx(expected[1], rel=0.02)
        assert estimate.relative_error < 0.02
    assert len(accumulator.to_bytes()) <= 1 << 20
