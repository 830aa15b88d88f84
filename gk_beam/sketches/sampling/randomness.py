"""Randomness for sampling, which unlike the hashes must differ between accumulators."""

import hashlib
from dataclasses import replace
from typing import Any

import numpy as np

from gk_beam.sketches.settings import Settings

GLANCED_ROWS = 64  # of an array: enough to tell two batches apart


def fresh() -> np.random.Generator:
    """A generator seeded by the operating system. None is ever stored, so no clone or fork can repeat a draw."""
    return np.random.default_rng()


def derive_seed(seed: int, *parts: Any) -> int:
    """A seed that is unrelated to this one unless all the parts, which are text, numbers or arrays, are equal."""
    digest = hashlib.blake2b(seed.to_bytes(8, "little"), digest_size=8)
    for part in parts:
        is_array = isinstance(part, np.ndarray)
        digest.update(part[:: len(part) // GLANCED_ROWS + 1].tobytes() if is_array else ascii(part).encode())
    return int.from_bytes(digest.digest(), "little")


def reseeded(settings: Settings, *parts: Any) -> Settings:
    """With a sampling seed of their own for these parts, if they have one at all."""
    seed = settings.sampling_seed
    return settings if seed is None else replace(settings, sampling_seed=derive_seed(seed, *parts))


class Dice:
    """Fresh draws; or, with a seed, draws that follow from it and from all that they have been rolled for.

    So accumulators with one seed still sample independently, unless they are given the very same batches.
    """

    def __init__(self, seed: int | None) -> None:
        self._seed = seed

    def roll(self, *occasion: Any) -> np.random.Generator:
        if self._seed is None:
            return fresh()
        self._seed = derive_seed(self._seed, *occasion)
        return np.random.default_rng(self._seed)

    def another(self) -> "Dice":
        if self._seed is None:
            return self
        self._seed = derive_seed(self._seed)
        return Dice(derive_seed(self._seed, "another"))
