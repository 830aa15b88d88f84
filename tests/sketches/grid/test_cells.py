import numpy as np
import pytest

from gk_beam.sketches import summary_spec
from gk_beam.sketches.grid import cell_densities
from gk_beam.sketches.grid.cells import CellTable, Grid, cubature_points
from tests.support import holds, sites, sketch_of, truth


def table_of(points, weights=None, seed=0):
    table = CellTable(Grid.of(1.0, seed, points.shape[1]))
    table.add_points(points, weights)
    return table


def lopsided(rng, dimension):
    """A few small clumps of very unequal weights, which is what a cell Gaussian fits worst."""
    clumps, size = rng.integers(1, 4), rng.integers(2, 5)
    centres = rng.random((clumps, 1, dimension)) * rng.choice([1, 3, 6])
    points = centres + rng.random((clumps, size, dimension)) * rng.choice([0.1, 0.3, 0.5])
    logs = rng.random((clumps, 1)) * rng.choice([0, 2, 8]) + rng.random((clumps, size)) * rng.choice([0, 1, 2])
    return points.reshape(-1, dimension), 10 ** logs.ravel()


@pytest.mark.parametrize("dimension", [1, 2, 3])
@pytest.mark.parametrize(("copies", "cases"), [(1, 400), (200, 40)])
def test_intervals_hold_on_lopsided_cells_alone_and_on_a_lattice(dimension, copies, cases, rng):
    for seed in range(cases):
        points, weights = lopsided(rng, dimension)
        repeated = (sites(copies, dimension, 30.0)[:, None] + points).reshape(-1, dimension)
        spectrum = cell_densities.compute_spectrum(table_of(repeated, np.tile(weights, copies), seed))
        for order, value in truth(points, weights=weights).items():
            assert holds(spectrum.total(order), copies * value), (seed, order)
            assert holds(spectrum.mean(order), (value / weights.sum()) ** (1 / order)), (seed, order)


@pytest.mark.parametrize("dimension", [2, 3])
def test_points_on_a_slanted_line_need_the_full_covariance(dimension, rng):
    points = rng.random((3000, 1)) * 40 * np.ones(dimension)
    spectrum = cell_densities.compute_spectrum(table_of(points))
    for order, value in truth(points).items():
        assert spectrum.total(order).value == pytest.approx(value, rel=1e-3)
        assert spectrum.total(order).relative_error < 0.02


@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_cubature_points_keep_weight_mean_and_covariance(dimension, rng):
    points, weights = rng.normal(size=(2000, dimension)) * 2, rng.random(2000)
    table = table_of(points, weights)
    coords, masses = cubature_points(table.rows, table.grid)
    assert masses.sum() == pytest.approx(weights.sum())
    assert masses @ coords == pytest.approx(weights @ points)
    assert (coords.T * masses) @ coords == pytest.approx((points.T * weights) @ points)


def test_the_cut_off_does_not_depend_on_the_thread_count(monkeypatch, rng):
    monkeypatch.setattr(summary_spec, "GRID_EXACT_POINTS", 0)
    sketch, values = sketch_of(rng.normal(size=(20_000, 2)) * 30), []
    for count in ("1", "3"):
        monkeypatch.setenv("GK_BEAM_THREADS", count)
        values.append(sketch.report().diversity_index.value)
    assert values[0] == pytest.approx(values[1], rel=1e-12)


@pytest.mark.parametrize("watched", [False, True])
def test_draining_gives_every_row_once_and_spares_a_view(watched, rng):
    table = table_of(rng.random((5000, 2)) * 40)
    expected, view = table.rows.copy(), table.rows if watched else None
    assert np.array_equal(np.concatenate(list(table.drain(700))[::-1]), expected)
    assert not watched or np.array_equal(view, expected)


def test_the_cells_that_were_kept_are_found_again(rng):
    points = sites(3000, 2, 30.0)
    table, kept = table_of(points), rng.random(3000) < 0.4
    table.keep(kept)
    table.add_points(points, None)
    assert np.array_equal(table.weights, np.repeat([2, 1], [kept.sum(), (~kept).sum()]))
