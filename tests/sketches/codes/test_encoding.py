import numpy as np
import pytest

from gk_beam.sketches.codes.encoding import encode
from gk_beam.sketches.codes.near_table import near_table
from gk_beam.sketches.settings import Settings


def bits_apart(a, b):
    return np.unpackbits((a ^ b).view(np.uint8), axis=1).sum(axis=1)


@pytest.mark.parametrize(("dimension", "offset", "dtype"), [(9, 0, "f4"), (64, 3e3, "f4"), (384, 1e9, "f8")])
def test_the_table_gives_the_near_kernel_on_average_wherever_the_points_lie(rng, dimension, offset, dtype):
    settings, table = Settings(2.0, seed=4), np.pad(near_table(dimension), (0, 257))
    for sigmas in (0, 0.3, 1, 2, 3):
        points, steps = rng.normal(size=(2, 8000, dimension))
        steps *= 2.0 * sigmas / np.linalg.norm(steps, axis=1, keepdims=True)
        codes = (encode((20 * points + step + offset).astype(dtype), settings) for step in (0, steps))
        kernel = np.exp(-(sigmas**2) / 2)
        near = kernel - 0.005 * kernel * (1 - kernel) / (kernel + 0.005)
        assert table[bits_apart(*codes)].mean() == pytest.approx(near, abs=0.02 * kernel**0.7)


def test_a_code_does_not_depend_on_the_float_type_or_on_the_rest_of_its_batch(rng):
    points, settings = rng.normal(size=(3000, 40)).astype(np.float16), Settings(0.5)
    codes = encode(points.astype(np.float64), settings)
    beside_an_outlier = np.vstack([np.full((1, 40), 1e12), points]).astype(np.float32)
    for other in (encode(points, settings), encode(beside_an_outlier, settings)[1:]):
        assert bits_apart(codes, other).sum() <= 3
    assert bits_apart(codes, encode(points, Settings(0.5, seed=1))).min() > 80
