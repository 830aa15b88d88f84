"""Random numbers for sampling, which unlike the hashes must differ between accumulators."""

import hashlib
from dataclasses import replace
from typing import Any

import numpy as np

from gk_beam.sketches.settings import Settings

HASHED_ROWS = 64  # of an array that go into a seed: enough to tell two batches apart


def fresh_generator() -> np.random.Generator:
    """Returns a generator seeded by the operating system. None is ever stored, so no clone or fork can repeat one."""
    return np.random.default_rng()


def derive_seed(seed: int, *parts: Any) -> int:
    """Returns a new seed, unrelated to any other derived seed unless the parts (text, numbers or arrays) are equal."""
    digest = hashlib.blake2b(seed.to_bytes(8, "little"), digest_size=8)
    for part in parts:
        is_array = isinstance(part, np.ndarray)
        digest.update(part[:: len(part) // HASHED_ROWS + 1].tobytes() if is_array else ascii(part).encode())
    return int.from_bytes(digest.digest(), "little")


def derive_settings(settings: Settings, *parts: Any) -> Settings:
    """Returns the settings with a sampling seed of their own for these parts, if they have a sampling seed at all."""
    seed = settings.sampling_seed
    return settings if seed is None else replace(settings, sampling_seed=derive_seed(seed, *parts))


class RandomStream:
    """A source of random generators: fresh ones or, with a seed, ones that follow from it and from each context so far.

    So accumulators with one seed still sample independently, unless they are given the very same batches.
    """

    def __init__(self, seed: int | None) -> None:
        self._seed = seed

    def next_generator(self, *context: Any) -> np.random.Generator:
        """Returns a generator. With a seed, it first mixes the context, such as the batch in hand, into that seed."""
        if self._seed is None:
            return fresh_generator()
        self._seed = derive_seed(self._seed, *context)
        return np.random.default_rng(self._seed)

    def spawn(self) -> "RandomStream":
        """Returns an independent stream, and advances this one."""
        if self._seed is None:
            return self
        self._seed = derive_seed(self._seed)
        return RandomStream(derive_seed(self._seed, "another"))
