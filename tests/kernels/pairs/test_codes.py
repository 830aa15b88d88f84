import numpy as np
import pytest
from scipy.spatial.distance import cdist

from gk_beam.kernels.pairs import hamming, split_sums
from gk_beam.kernels.pairs.split_sums import Part


def random_codes(rng, count):
    """Codes that differ from one another in 0 to about 90 bits."""
    return np.packbits(rng.random((count, 256)) < rng.uniform(-0.05, 0.25, (count, 1)), axis=1).view(np.uint64)


def distances(a, b):
    return np.rint(256 * cdist(*(np.unpackbits(x.view(np.uint8), axis=1) for x in (a, b)), "hamming")).astype(int)


@pytest.mark.parametrize("count", [0, 1, 17, 1024, 2100])
def test_histograms_add_each_mass_at_its_distance(rng, count):
    queries, references, masses = random_codes(rng, 300), random_codes(rng, count), rng.random(count)
    expected = [np.bincount(row, masses, 257)[:60] for row in distances(queries, references)]
    assert np.allclose(hamming.histograms(queries, references, masses, 60), expected, rtol=1e-12, atol=0)


@pytest.mark.parametrize("apart", [0, 1e5])
def test_split_sums_follow_their_definitions(rng, apart):
    """Points far from the others' centre need their differences, since the products cancel."""
    points = rng.normal(size=(1400, 12)) * 1.2 + apart * rng.integers(2, size=(1400, 1))
    codes, table, factors = random_codes(rng, 1400), np.linspace(1, 0, 50), rng.random(1100)
    bits = distances(codes[:300], codes[300:])
    kernel = np.where(bits == 0, 1, np.exp(-cdist(points[:300], points[300:], "sqeuclidean") / (2 * 1.5**2)))
    far, uncoded = 0.005 * kernel * (1 - kernel) / (kernel + 0.005), kernel - np.pad(table, (0, 207))[bits]
    expected = {
        Part.KERNEL: kernel,
        Part.FAR: far,
        Part.FAR_SQUARED: far**2,
        Part.CODE_ERROR: uncoded - far,
        Part.CODE_ERROR_SQUARED: (uncoded - far) ** 2,
        Part.UNCODED: uncoded,
    }
    terms = [(part, factors) for part in expected]
    found = split_sums.sums((points[:300], codes[:300]), (points[300:], codes[300:]), 1.5, table, terms)
    for row, values in zip(found, expected.values(), strict=True):
        assert np.all(np.abs(row - values @ factors) <= 1e-4 * np.abs(values) @ factors)
