"""Turns a point into a binary code of 32 bytes. The code is part of the stored format, so it can never change.

A code is 128 random Fourier phases, w.x + u, each cut to its quarter of the circle. The quarters are Gray-coded, so the
Hamming distance between two codes is the sum of their phases' distances, in quarters. Its distribution depends only on
the distance between the two points, wherever they lie, so the code needs no training and no centre.
"""

import functools
import hashlib
import math

import numpy as np

from gk_beam.kernels.arrays import Coords, Floats, Words
from gk_beam.kernels.hashing import HashPurpose, salt
from gk_beam.kernels.jit import kernel
from gk_beam.kernels.pairs.hamming import WORDS
from gk_beam.sketches.settings import Settings

PHASES = 32 * WORDS
CODE_BYTES = 8 * WORDS
PHASE_VARIANCE = 1 / 8  # of the difference in one phase, in radians, between points that are one sigma apart
_MAX_FLOAT32_PHASE = 100.0  # in quarters; under this, rounding changes fewer than one phase in 10,000
_BATCH_VALUES = 1 << 18  # coordinates at a time, so that their float64 copy stays small


def encode(coords: Coords, settings: Settings) -> Words:
    """Returns the points' codes, one in each row. It works in float32 unless they lie too far from the origin."""
    directions, offsets = _projection(settings.seed, coords.shape[1])
    codes, step = np.empty((len(coords), WORDS), np.uint64), _BATCH_VALUES // max(coords.shape[1], PHASES)
    may_use_float32 = coords.itemsize <= 4 and 1e-30 < settings.sigma < 1e30
    narrow_directions = directions.astype(np.float32) if may_use_float32 else None
    for start in range(0, len(coords), step):
        batch, out = coords[start : start + step], codes[start : start + step]
        if narrow_directions is not None:
            with np.errstate(all="ignore"):
                products = batch.astype(np.float32, copy=False) @ narrow_directions
            if not max(products.max(), -products.min()) < _MAX_FLOAT32_PHASE * settings.sigma:
                narrow_directions = None
        if narrow_directions is None:
            products = batch.astype(np.float64, copy=False) @ directions
        _pack_quarters(products, 1 / settings.sigma, offsets, out)
    return codes


@functools.lru_cache(maxsize=4)
def _projection(seed: int, dimension: int) -> tuple[Floats, Floats]:
    """Returns a direction for each phase as a column, in quarters per sigma, and each phase's offset in quarters.

    The directions are orthogonal or, in fewer dimensions than phases, a tight frame. The random numbers come from
    SHAKE-256, because NumPy does not promise that its generators' distributions stay the same.
    """
    long, short = max(dimension, PHASES), min(dimension, PHASES)
    stream = hashlib.shake_256(int(salt(seed, HashPurpose.CODES)).to_bytes(8, "little"))
    uniforms = (np.frombuffer(stream.digest(8 * (PHASES + 2 * long * short)), "<u8") >> np.uint64(11)) / 2.0**53
    radii, angles = uniforms[PHASES:].reshape(2, long, short)
    basis, triangle = np.linalg.qr(np.sqrt(-2 * np.log1p(-radii)) * np.cos(2 * math.pi * angles))  # Box and Muller
    basis *= np.sign(np.diag(triangle))  # which makes the factorisation unique
    length = math.sqrt(PHASE_VARIANCE * long) / (math.pi / 2)
    return np.ascontiguousarray(length * (basis if dimension >= PHASES else basis.T)), 4 * uniforms[:PHASES]


@kernel
def _pack_quarters(products: Coords, per_sigma: float, offsets: Floats, codes: Words) -> None:
    """Writes each phase's quarter as two bits of a Gray code. The first phase has the lowest bits of the first word."""
    for i in range(len(codes)):
        for word in range(WORDS):
            bits = np.uint64(0)
            for k in range(np.uint64(32)):
                phase = np.uint64(32 * word) + k
                quarter = np.uint64(np.int64(np.floor(products[i, phase] * per_sigma + offsets[phase])) & 3)
                bits |= (quarter ^ (quarter >> np.uint64(1))) << (k + k)
            codes[i, word] = bits
