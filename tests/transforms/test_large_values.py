import numpy as np
import pyarrow as pa
import pytest

from gk_beam.transforms.large_values import LargeValueCoder


def test_the_estimated_size_is_that_of_the_encoding():
    coder, value = LargeValueCoder(), (np.ones((1000, 50)), np.ones((50, 1000)).T, pa.table({"a": range(50_000)}))
    assert coder.estimate_size(value) == pytest.approx(len(coder.encode(value)), rel=0.001)
    assert coder.decode(coder.encode(value))[2] == value[2]
