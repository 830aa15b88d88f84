import numpy as np
import pytest

from gk_beam.kernels.arrays import group_indices


@pytest.mark.parametrize("largest", [1, 2**16 - 1, 2**16, 2**32, 2**63 - 1])
def test_runs_ascend_and_keep_their_rows_in_order(largest, rng):
    values = rng.choice(np.append(rng.integers(largest, size=40), [0, largest]), 1000)
    expected = [(value, np.flatnonzero(values == value).tolist()) for value in sorted(set(values.tolist()))]
    assert [(value, rows.tolist()) for value, rows in group_indices(values)] == expected
