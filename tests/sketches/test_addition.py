import numpy as np
import pytest

from tests.support import SMALL, assert_close, sketch_of, truth

POINTS = np.random.default_rng(0).normal(size=(90, 2))


def test_sums_are_new_sketches_with_the_largest_limits():
    a, b, c = sketch_of(POINTS[:10], max_bytes=SMALL), sketch_of(POINTS[10:50], moments=(3,)), sketch_of(POINTS[50:])
    for total in (a + b + c, c + (b + a), sum([a, b, c])):
        assert (total.settings.max_bytes, total.settings.moments) == (32 << 20, (2, 3))
        assert_close(total.report(), truth(POINTS), 1e-9)
    sum([a]).update([0, 0])
    assert (a.n, b.n, (a + a).n) == (10, 40, 20)


def test_merge_takes_bytes():
    sketch = sketch_of(POINTS[:10])
    sketch.merge(sketch_of(POINTS[10:]).to_bytes())
    assert_close(sketch.report(), truth(POINTS), 1e-9)
    with pytest.raises(ValueError, match="not a gk_beam sketch"):
        sketch.merge(b"points")


def test_only_sketches_that_merge_can_be_added():
    with pytest.raises(ValueError, match="different sigma"):
        sketch_of(POINTS) + sketch_of(POINTS, sigma=2)
    with pytest.raises(TypeError):
        1 + sketch_of(POINTS)
