import numpy as np
import pytest

from gk_beam.sketches.locating import density_map
from gk_beam.sketches.sketch import unwrap
from tests.support import sketch_of


def map_of(points, spots=(), **options):
    return density_map.make_map(unwrap(sketch_of(points, **options)), np.array(spots), 100)


def test_each_pixel_has_the_density_at_its_centre(rng):
    points = rng.normal(size=(300, 2)) * [30, 2]
    found = map_of(points, scale=(5, 1))
    rows, columns = np.nonzero(found.values > 1)
    centres = found.low + (np.column_stack([columns, rows]) + 0.5) / found.values.shape[::-1] * (found.high - found.low)
    expected = np.exp(-(((centres[:, None] - points) / [5, 1]) ** 2).sum(axis=2) / 2).sum(axis=1)
    assert len(rows) > 500
    assert found.values[rows, columns] == pytest.approx(expected, rel=0.01)


@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_a_peak_narrower_than_a_pixel_is_not_lost(rng, dimension):
    points = np.vstack([rng.uniform(0, 1e6, (200, dimension)), np.full((50, dimension), 5e5)])
    assert np.nanmax(map_of(points).values) == pytest.approx(50)


def test_the_frame_leaves_out_strays_and_may_cross_the_date_line(rng):
    city = rng.normal(size=(980, 2)) * 0.05 + [-17, 180]
    found = map_of(np.vstack([city, [[40, 100]] * 20]), [[-17, -179.9]], sigma=500.0, geo=True)
    assert found.outside == pytest.approx(0.02)
    assert np.all(found.low < found.spots) and np.all(found.spots < found.high) and np.all(found.high - found.low < 1)
