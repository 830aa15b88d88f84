"""Hashes of rows. They stand in for random numbers, so that a row gets the same on every runner and in any order."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from gk_beam.kernels import threads
from gk_beam.kernels.arrays import Coords, Floats, Ints, Words
from gk_beam.kernels.hashing import GOLDEN, mix
from gk_beam.kernels.jit import float_bits, kernel

_THREADED_VALUES = 1 << 20  # fewer are hashed in about the time that threads take to start


def hash_points(coords: Coords) -> Words:
    """Returns a hash of each point. Equal values have equal hashes, whatever their float type."""
    coords = np.require(coords, np.result_type(coords, np.float32), ["C", "W"])
    hashes = np.empty(len(coords), np.uint64)

    def hash_range(first: int, last: int) -> None:
        _hash_points(coords[first:last], hashes[first:last])

    least_rows = _THREADED_VALUES // max(coords.shape[1], 1)
    threads.parallel_for(hash_range, len(coords), ranges_per_thread=1, least=least_rows)
    return hashes


def hash_strings(data: NDArray[np.uint8], offsets: Ints) -> Words:
    """Returns a hash of each string `data[offsets[i] : offsets[i + 1]]`, which is how Arrow lays strings out."""
    hashes = np.empty(len(offsets) - 1, np.uint64)
    _hash_strings(np.array(data), np.array(offsets), hashes)
    return hashes


def combine(hashes: Words, values: Any) -> Words:
    """Returns a hash of each hash together with an integer: either one for all, or one for each."""
    combined = np.array(np.broadcast_to(np.asarray(values).astype(np.uint64), hashes.shape))
    _combine_into(hashes, combined)
    return combined


def to_uniform(hashes: Words) -> Floats:
    """Maps each hash to a number strictly between 0 and 1."""
    return ((hashes >> np.uint64(12)).astype(np.float64) + 0.5) / 2.0**52


@kernel
def _hash_points(coords: Coords, out: Words) -> None:
    for i in range(len(coords)):
        state = np.uint64(0)
        for axis in range(coords.shape[1]):
            state = (state + float_bits(np.float64(coords[i, axis]) + 0.0)) * GOLDEN  # adding 0.0 turns -0.0 into 0.0
            state ^= state >> np.uint64(32)
            state = (state + GOLDEN) * GOLDEN  # a short mantissa leaves the low bits empty after one round
            state ^= state >> np.uint64(29)
        out[i] = mix(state, 1)


@kernel
def _hash_strings(data: NDArray[np.uint8], offsets: Ints, out: Words) -> None:
    for i in range(len(out)):
        state = mix(GOLDEN, offsets[i + 1] - offsets[i])
        for j in range(offsets[i], offsets[i + 1]):
            state = mix(state, data[j])
        out[i] = state


@kernel
def _combine_into(hashes: Words, values: Words) -> None:
    for i in range(len(hashes)):
        values[i] = mix(hashes[i], values[i])
