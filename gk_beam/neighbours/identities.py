"""Randomness that belongs to a row, and so is the same on every runner and in any order."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from gk_beam.kernels.arrays import Coords, Floats, Ints, Words
from gk_beam.kernels.hashing import GOLDEN, Purpose, mix, salt
from gk_beam.kernels.jit import float_bits, kernel


def of_points(coords: Coords) -> Words:
    """The same for equal values in any float type."""
    out = np.empty(len(coords), np.uint64)
    _of_points(np.require(coords, np.result_type(coords, np.float32), ["C", "W"]), out)
    return out


def of_texts(data: NDArray[np.uint8], offsets: Ints) -> Words:
    """Of each data[offsets[i] : offsets[i + 1]]."""
    out = np.empty(len(offsets) - 1, np.uint64)
    _of_texts(np.array(data), np.array(offsets), out)
    return out


def mixed(words: Words, values: Any) -> Words:
    """Folds an integer, or one for each, into some hashes."""
    out = np.array(np.broadcast_to(np.asarray(values).astype(np.uint64), words.shape))
    _mix(words, out)
    return out


def uniform(words: Words) -> Floats:
    """Strictly between 0 and 1."""
    return ((words >> np.uint64(12)).astype(np.float64) + 0.5) / 2.0**52


def race_bonus(identities: Words, weights: Floats, seed: int) -> Floats:
    """Minus twice the log of each row's rank E / w, with E exponential.

    So the rank over the kernel is least where distance² - bonus is, and a weightless row never wins.
    """
    draws = -np.log(uniform(mixed(identities, salt(seed, Purpose.RANKS))))
    with np.errstate(divide="ignore"):
        bonus: Floats = 2 * np.log(weights / draws)
    return bonus


@kernel
def _of_points(coords: Coords, out: Words) -> None:
    for i in range(len(coords)):
        state = np.uint64(0)
        for axis in range(coords.shape[1]):
            state = (state + float_bits(np.float64(coords[i, axis]) + 0.0)) * GOLDEN
            state ^= state >> np.uint64(32)
            state = (state + GOLDEN) * GOLDEN  # a short mantissa leaves the low bits empty after one round
            state ^= state >> np.uint64(29)
        out[i] = mix(state, 1)


@kernel
def _of_texts(data: NDArray[np.uint8], offsets: Ints, out: Words) -> None:
    for i in range(len(out)):
        state = mix(GOLDEN, offsets[i + 1] - offsets[i])
        for j in range(offsets[i], offsets[i + 1]):
            state = mix(state, data[j])
        out[i] = state


@kernel
def _mix(words: Words, values: Words) -> None:
    for i in range(len(words)):
        values[i] = mix(words[i], values[i])
