import re

import numpy as np
import pytest

import gk_beam as gk
from gk_beam.sketches import points
from gk_beam.sketches.settings import Settings
from tests.support import SMALL, assert_close, cloud, holds, sketch_of, truth


@pytest.mark.parametrize(
    "options",
    [
        *({"sigma": bad} for bad in (0, -1, np.nan, np.inf, "1", None, True, 1e-320)),
        *({"epsilon": bad} for bad in (0, 1, np.nan)),
        *({"delta": bad} for bad in (0, 1.5)),
        *({"seed": bad} for bad in (-1, 0.5, 2**64)),
        *({"moments": bad} for bad in ((1,), (2.5,), 2)),
        *({"scale": bad} for bad in ((0, 1), 3)),
        {"geo": True, "normalize": True},
    ],
)
def test_a_bad_setting_is_named(options):
    with pytest.raises(ValueError, match=next(iter(options)).rstrip("s")):
        gk.DensitySketch(**{"sigma": 1.0, **options})


@pytest.mark.parametrize(("dimension", "budget"), [(2, 1000), (1000, SMALL)])
def test_a_small_budget_is_refused_with_a_minimum_that_works(dimension, budget, rng):
    batch = rng.normal(size=(3000, dimension)) * 100
    with pytest.raises(ValueError, match="minimum") as refusal:
        sketch_of(batch, max_bytes=budget)
    minimum = int(re.search(r"minimum.* is (\d+)", str(refusal.value))[1])
    sketch = sketch_of(batch, max_bytes=minimum)
    assert len(sketch.to_bytes()) <= minimum
    assert holds(sketch.report().diversity_index, truth(batch)[-1])


@pytest.mark.parametrize(("count", "budget"), [(5, SMALL), (3000, 1 << 20), (3000, 16 << 10)])
@pytest.mark.parametrize(
    ("element", "weights", "cause"),
    [
        ([np.nan, 0.0], None, "NaN"),
        ((0.0, np.inf), None, "infinite"),
        (np.array([[0, 0], [0, np.nan]], np.float16), None, "point 1: .*NaN"),
        (np.vstack([np.zeros((300_000, 2)), [[0, np.nan]]]), None, "point 300000: .*NaN"),
        ([None, 1.0], None, "missing"),
        (np.ma.masked_equal([[1.0, 2.0]], 2), None, "masked"),
        ([1e14, 0.0], None, "too large"),
        ([10**400, 0], None, "must be numbers"),
        ([[0, 0], [1, 1]], [1, -1], "negative"),
        ([[0, 0]], [np.nan], "weight"),
        ([[0, 0]], [1e200], "weight"),
        ([[0, 0]], [1, 2], "weights have shape"),
        (gk.Points([[0, 0]], [1]), [1], "twice"),
        ([1.0, 2.0, 3.0], None, "dimension changed from 2 to 3"),
        (1.0, None, "dimension changed from 2 to 1"),
        ([[1, 2], [3]], None, "rows of one dimension"),
        (np.zeros((2, 2, 2)), None, "shape"),
        (["1", "2"], None, "real numbers"),
        ([1j, 2], None, "real numbers"),
        ({"x": 1, "y": 2}, None, "must be numbers"),
    ],
)
def test_bad_input_is_named_and_changes_nothing(count, budget, element, weights, cause):
    sketch = sketch_of(cloud(3000, 2, 20)[0][:count], max_bytes=budget)
    before = sketch.to_bytes()
    with pytest.raises(ValueError, match=cause):
        sketch.update(element, weights)
    assert sketch.to_bytes() == before


def test_a_bad_first_point_does_not_fix_the_dimension():
    sketch = gk.DensitySketch(1.0)
    with pytest.raises(ValueError, match="NaN"):
        sketch.update([np.nan] * 3)
    sketch.update([0.0, 0.0])
    assert sketch.dimension == 2


@pytest.mark.parametrize("form", [tuple, list, np.array, lambda row: row.tolist(), lambda row: gk.Points(row, 1)])
def test_single_points_equal_a_batch(form):
    batch, expected = cloud(5000, 2, 20)
    sketch = gk.DensitySketch(1.0)
    for row in batch:
        sketch.update(form(row))
    assert sketch.n == 5000
    assert_close(sketch.report(), expected, 1e-3)


def test_a_number_is_a_point_and_a_flat_sequence_is_one_point():
    sketch = gk.DensitySketch(1.0)
    for number in (0, 1.5, np.float32(2), np.int64(9)):
        sketch.update(number)
    assert_close(sketch.report(), truth([[0], [1.5], [2], [9]]), 1e-12)
    assert (gk.exact([1, 2, 3], 1.0).n, gk.exact([1, 2, 3], 1.0).dimension) == (1, 3)
    with pytest.raises(ValueError, match=r"shape \(n, 1\)"):
        gk.exact(np.zeros(100_000), 1.0)


@pytest.mark.parametrize("dimension", [2, 20])
def test_the_callers_arrays_are_not_kept(dimension, rng):
    batch, weights = rng.normal(size=(20, dimension)), np.ones(20)
    expected, sketch = truth(batch), sketch_of(batch, weights)
    batch[:], weights[:] = 0, 7
    assert_close(sketch.report(), expected, 1e-9)


def test_single_geographic_points_are_validated_too():
    sketch = sketch_of((10.0, 20.0), sigma=100.0, geo=True)
    for bad in ((91.0, 0.0), (0.0, -181.0), (0.0, 361.0)):
        with pytest.raises(ValueError, match="latitude"):
            sketch.update(bad)
    sketch.update((10.0, 20.0))
    assert sketch.report().m1.value == 4


def test_screen_gives_each_row_its_reason():
    rows = np.array([[1, 1], [0, 0], [np.nan, 1], [1, 1], [1, 1]])
    codes = points.find_invalid_rows(rows, np.array([1, 1, 1, -1, 0.0]), Settings(1.0, normalize=True))
    assert codes.tolist() == [0, points.ZERO_VECTOR, points.NOT_FINITE, points.BAD_WEIGHT, 0]


def test_rejected_rows_are_summed_through_merges_and_bytes():
    sketch = sketch_of(gk.Points([[0, 0]], rejected=2))
    sketch.merge(sketch_of(gk.Points([], rejected=3)))
    assert gk.DensitySketch.from_bytes(sketch.to_bytes()).report().rejected == 5
