"""Seeded hash functions. Stored sketches depend on them, so they can never change."""

import enum
import functools
import hashlib

import numpy as np

from gk_beam.kernels.arrays import Floats
from gk_beam.kernels.jit import Index, inline_kernel

GOLDEN = np.uint64(0x9E3779B97F4A7C15)  # 2^64 over the golden ratio, whose multiples are the most evenly spread
AXIS_STEPS = (GOLDEN, np.uint64(0xC2B2AE3D27D4EB4F), np.uint64(0x165667B19E3779F9))  # odd, and unrelated


class HashPurpose(enum.IntEnum):
    """What a hash is used for. Each use of the seed gets hashes that are independent of the others."""

    GRID_SHIFT = 1
    TILES = 2
    BOXES = 3
    LATTICE_SHIFT = 4
    COUNTERS = 5
    ENVELOPE = 6
    RANKS = 7
    TRAINING_SAMPLE = 8
    CODES = 9


@functools.lru_cache(maxsize=1024)
def salt(seed: int, purpose: HashPurpose, index: int = 0) -> np.uint64:
    """Returns the starting state of one hash function. `index` tells apart several that have one purpose."""
    digest = hashlib.sha256(seed.to_bytes(8, "little") + bytes([purpose, index])).digest()
    return np.uint64(int.from_bytes(digest[:8], "little"))


def grid_offsets(seed: int, purpose: HashPurpose, dimension: int) -> Floats:
    """Returns a number in [0, 1) for each axis, which keeps a grid from lining up with round coordinates."""
    return np.array([(int(salt(seed, purpose, axis)) >> 11) / 2**53 for axis in range(dimension)])


@inline_kernel
def mix(state: np.uint64, value: Index) -> np.uint64:
    """Folds an integer into a hash, with the finaliser of Steele, Lea and Flood's SplitMix64."""
    x = state + np.uint64(value) * GOLDEN
    x = (x ^ (x >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    x = (x ^ (x >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return x ^ (x >> np.uint64(31))


@inline_kernel
def combine_axes(x: Index, y: Index, z: Index) -> np.uint64:
    """Combines a cell's integer coordinates into one word, not yet mixed. The axes that a grid lacks are 0."""
    return np.uint64(x) * AXIS_STEPS[0] + np.uint64(y) * AXIS_STEPS[1] + np.uint64(z) * AXIS_STEPS[2]


@inline_kernel
def hash_cell(state: np.uint64, x: Index, y: Index, z: Index) -> np.uint64:
    """Hashes the integer coordinates of a grid cell, tile or lattice node."""
    return mix(state + combine_axes(x, y, z), 0)
