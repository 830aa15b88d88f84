"""Randomness for sampling, which unlike the hashes must differ between accumulators."""

import numpy as np


def fresh() -> np.random.Generator:
    """A generator seeded by the operating system. None is ever stored, so no clone or fork can repeat a draw."""
    return np.random.default_rng()
