"""Counts the boxes of about 1, 2 and 4 sigmas that all the points occupy, with one HyperLogLog for each size."""

import math

import numpy as np
from numpy.typing import NDArray

from gk_beam.kernels.arrays import Floats, Ints, Words
from gk_beam.kernels.hashing import HashPurpose, hash_cell, salt
from gk_beam.kernels.jit import Axes, float_bits, kernel
from gk_beam.sketches.stored import wire

LEVELS = 3  # boxes of 2 ** level coarse cells a side
RANK_BITS = 40  # the hash's top bits; the low ones choose the register, so that register arrays fold by halves
MAX_REGISTERS = 1 << 24
VECTOR_CELLS = 256  # cells whose hashes are computed together, in vector instructions
HLL_DEVIATION = 1.04  # over the root of the number of registers (Flajolet, Fusy, Gandouet and Meunier)


class BoxCounts:
    """One array of HyperLogLog registers for each size of box."""

    def __init__(self, seed: int, registers: int) -> None:
        self._salts = np.array([salt(seed, HashPurpose.BOXES, level) for level in range(LEVELS)])
        self._registers = np.zeros((LEVELS, registers), np.uint8)

    @property
    def registers(self) -> int:
        """The number of registers in each HyperLogLog."""
        return int(self._registers.shape[1])

    def add(self, fine_rows: Floats, axes: Axes) -> None:
        """Counts the boxes of some fine cells, which are given as rows of a cell table."""
        scratch = np.empty((3, VECTOR_CELLS), np.int64), np.empty(VECTOR_CELLS, np.uint64)
        _add_cells(fine_rows, axes, self._salts, *scratch, self._registers)

    def merge(self, other: "BoxCounts") -> None:
        """Takes the union, after folding the larger register arrays to the smaller size."""
        size = min(self.registers, other.registers)
        left, right = (x._registers.reshape(LEVELS, -1, size).max(axis=1) for x in (self, other))
        self._registers = np.maximum(left, right)

    def totals(self) -> tuple[Floats, Floats]:
        """Returns the counts, and their standard deviations.

        While there are registers to spare, the estimate is as good as linear counting.
        """
        counts = np.array([_estimate_cardinality(row) for row in self._registers])
        load = np.clip(counts / self.registers, 1e-9, 5.0)
        deviation = np.minimum(np.sqrt(np.expm1(load) - load) / load, HLL_DEVIATION)
        return counts, counts * deviation / math.sqrt(self.registers)

    def write(self, writer: wire.WireWriter) -> None:
        writer.pack("Q", self.registers)
        writer.array(self._registers)

    def read(self, reader: wire.WireReader) -> None:
        self._registers = reader.array("u1", LEVELS, reader.power_of_two(1, self.registers))
        wire.require(self._registers.max() <= RANK_BITS + 1 and self._registers.any(axis=1).all(), "bad box counts")


def _estimate_cardinality(registers: NDArray[np.uint8]) -> float:
    """Applies Otmar Ertl's improved estimator, which needs no table of corrections."""
    size, histogram = len(registers), np.bincount(registers, minlength=RANK_BITS + 2)
    empty = histogram[0] / size
    if empty == 1:
        return 0.0
    low_end = empty + sum(empty ** (2.0**k) * 2.0 ** (k - 1) for k in range(1, 64))
    harmonic = size * low_end + float(histogram[1:] @ 0.5 ** np.arange(1, len(histogram)))
    return float(size * size / (2 * math.log(2)) / harmonic)


@kernel
def _add_cells(rows: Floats, axes: Axes, salts: Words, keys: Ints, states: Words, registers: NDArray[np.uint8]) -> None:
    """Hashes each cell's box of each size into that size's registers."""
    d, mask = len(axes), np.uint64(registers.shape[1] - 1)
    for first in range(0, len(rows), VECTOR_CELLS):
        size = min(VECTOR_CELLS, len(rows) - first)
        for i in range(size):
            for axis in range(3):
                keys[axis, i] = np.int64(rows[np.uint64(first + i), axis]) if axis < d else 0
        for level in range(LEVELS):
            seed, bits, line = salts[level], level + 1, registers[level]
            for i in range(size):
                states[i] = hash_cell(seed, keys[0, i] >> bits, keys[1, i] >> bits, keys[2, i] >> bits)
            for i in range(size):
                # A float's exponent counts the leading zeros.
                top = np.float64(np.int64(states[i] >> np.uint64(64 - RANK_BITS)))
                rank = np.uint8(RANK_BITS + 1023 - np.int64(float_bits(top + 0.5) >> np.uint64(52)))
                line[states[i] & mask] = max(line[states[i] & mask], rank)
