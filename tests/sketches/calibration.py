"""What many runs of one estimator must show, whichever it is."""

import numpy as np
from scipy import stats

from tests.support import holds


def assert_calibrated(found, expected, bias):
    """The mean is within `bias` of the truth, and the intervals hold as often as 95% ones would 9,999 times in 10,000.

    That is 85 runs in 100, or 177 in 200. Intervals of half the right width hold about two times in three.
    """
    assert abs(np.mean([estimate.value for estimate in found]) / expected - 1) < bias
    assert sum(holds(estimate, expected) for estimate in found) >= stats.binom.ppf(1e-4, len(found), 0.95)
