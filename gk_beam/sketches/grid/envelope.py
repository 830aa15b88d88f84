"""Algorithms 1 to 3 of Qin Zhang's "Streaming Algorithms for Gaussian Kernel Density Statistics".

Each point draws an exponential rank E. At a cell's centre z, the least E / K(z, point) is exponential with mean
1 / D(z), so the cells' counts times these lower envelopes sum to the diversity index on average. Envelopes are
truncated at T, which makes updates local; each repetition keeps a hash sample of the cells; and the answer is a median
of means. Counts add and envelopes take the minimum, so sketches merge.

A cell's hash picks the first repetition that samples it, and at level l it belongs to that one and the next, up to
repetitions / 2 ** l. So the levels nest, and only the lowest that fits is kept.
"""

import math

import numpy as np
from numpy.typing import NDArray

from gk_beam.kernels.arrays import Coords, Floats, Ints, as_float64
from gk_beam.kernels.hashing import HashPurpose, hash_cell, mix, salt
from gk_beam.kernels.jit import kernel
from gk_beam.sketches import distinct
from gk_beam.sketches.estimate import Estimate
from gk_beam.sketches.grid.cells import Grid
from gk_beam.sketches.report import DensityTotals
from gk_beam.sketches.sampling.randomness import RandomStream
from gk_beam.sketches.settings import Settings
from gk_beam.sketches.stored import wire

MEDIAN_DEVIATION = math.sqrt(math.pi / 2)  # of a median of normals, over that of their mean
RANKS_AT_A_TIME = 1 << 20
FIRST_CAPACITY = 1024
Envelopes = NDArray[np.float32]


class Envelope:
    """The paper's sketch of the diversity index, as a hash table of records.

    A record is a cell's key, its count, and its envelope divided by T in each repetition that samples it.
    """

    def __init__(
        self, settings: Settings, dimension: int, cell_side: float, truncation: float, repetitions: int, blocks: int
    ) -> None:
        self._settings = settings
        self._truncation, self._repetitions, self._blocks = truncation, repetitions, blocks
        self._dimension = dimension
        self._grid = Grid.of(settings.sigma, settings.seed, dimension, cell_side)
        self._salt = salt(settings.seed, HashPurpose.ENVELOPE)
        self._stream = RandomStream(settings.sampling_seed)
        self._level = 0
        self._rebuild(np.empty((0, 3), np.int64), np.empty(0), np.empty((0, repetitions), np.float32))

    @property
    def _width(self) -> int:
        """The number of repetitions that sample a kept cell, at the current level."""
        return max(1, self._repetitions >> self._level)

    @property
    def _cell_rate(self) -> float:
        """The probability that any repetition samples a cell, at the current level."""
        return min(1.0, self._repetitions / 2**self._level)

    @property
    def _capacity(self) -> int:
        """The number of records that fit the budget, at the current level."""
        return self._settings.body_bytes // (8 * self._dimension + 8 + 4 * self._width)

    @property
    def memory_bytes(self) -> int:
        return sum(array.nbytes for array in self._table)

    def _records(self) -> tuple[Ints, Floats, Envelopes]:
        """Returns views of the keys, counts and envelopes that are in use."""
        keys, counts, envelopes, _, (used,) = self._table
        return keys[:used], counts[:used], envelopes[:used]

    def _rebuild(self, keys: Ints, counts: Floats, envelopes: Envelopes, spare: int = 0) -> None:
        """Makes a new table of these records at the current level, with space for as many again and `spare` more."""
        rows = max(2 * len(keys), FIRST_CAPACITY) + spare
        records = np.empty((rows, 3), np.int64), np.empty(rows), np.empty((rows, self._width), np.float32)
        self._table: _Table = *records, np.zeros(2 << rows.bit_length(), np.int32), np.zeros(1, np.int64)
        _add_records(keys, counts, envelopes, self._salt, self._cell_rate, self._table)

    def add(self, coords: Coords, weights: Floats | None) -> None:
        """Gives each point its ranks, and lowers the envelopes of the cells within its cut-off.

        The cut-off is the radius at which the point's least rank reaches T. It is computed in logs, since a weight can
        be beyond the range of float32.
        """
        coords, weights = distinct.deduplicate(coords, np.ones(len(coords)) if weights is None else weights)
        positions = np.zeros((len(coords), 3))
        positions[:, : self._dimension] = as_float64(coords) * self._grid.per_unit + self._grid.shift
        rng = self._stream.next_generator(coords, float(self._records()[1][:1024].sum()))
        grid = self._dimension, self._grid.side, self._salt
        step = max(1, RANKS_AT_A_TIME // self._repetitions)
        for start in range(0, len(positions), step):
            masses, done = as_float64(weights[start : start + step]), 0
            ranks = rng.standard_exponential((len(masses), self._repetitions)).astype(np.float32)
            ranks = np.hstack([ranks, ranks])  # so that a cell's run of repetitions never wraps round
            log_scales = np.log(masses * self._truncation)
            cutoff2 = 2 * (log_scales - np.log(np.maximum(ranks.min(axis=1), 1e-30), dtype=np.float64))
            batch = positions[start : start + step], masses, ranks, log_scales, cutoff2
            while (done := _add_points(*batch, done, *grid, self._cell_rate, self._table)) < len(masses):
                self.compact()
                self._rebuild(*self._records())

    def merge(self, other: "Envelope") -> None:
        other_records = other._records()
        self._level = max(self._level, other._level)
        self._rebuild(*self._records(), spare=len(other_records[0]))
        _add_records(*other_records, self._salt, self._cell_rate, self._table)
        self.compact()

    def compact(self) -> None:
        """Raises the level until the records fit the budget."""
        while len(self._records()[0]) > self._capacity:
            self._level += 1
            self._rebuild(*self._records())

    def estimate_totals(self) -> DensityTotals:
        """Estimates the diversity index as the median of the blocks' means.

        Beside the sampling error, the interval allows for three biases. A cell's centre is off a point by up to half
        the diagonal. A truncated envelope has lost 1 / D on average, which times the count is at most about 1. And
        small samples are skewed, so that their median falls short of their mean.
        """
        from scipy import special  # slow to import, and most runs never get here

        self.compact()
        delta = self._settings.delta
        keys, counts, envelopes = self._records()
        keys, counts, envelopes = keys[counts > 0], counts[counts > 0], envelopes[counts > 0]
        firsts = np.empty(len(keys), np.int64)
        _first_repetitions(keys, self._salt, self._repetitions, firsts)
        blocks = (firsts[:, None] + np.arange(self._width)) % self._repetitions % self._blocks
        per_block = np.bincount(np.arange(self._repetitions) % self._blocks)
        scale = 2.0**self._level
        terms = counts[:, None] * self._truncation * envelopes
        means = scale * np.bincount(blocks.ravel(), terms.ravel(), self._blocks) / per_block
        value = float(np.median(means))
        deviation = MEDIAN_DEVIATION * means.std(ddof=1) / self._blocks**0.5
        margin = -special.stdtrit(self._blocks - 1, delta / 2) * deviation
        off_centre = math.exp(self._dimension * self._grid.side**2 / 8)
        truncated = scale * np.count_nonzero(envelopes >= 1) / self._repetitions
        missed = -math.log(delta / 2) * (1 / self._cell_rate - 1)
        upper = (max(value, float(means.mean())) + math.hypot(margin, missed) + truncated) * off_centre
        return DensityTotals({-1: Estimate(value, (value - margin) / off_centre, upper, "envelope")})

    def write(self, writer: wire.WireWriter) -> None:
        self.compact()
        keys, counts, envelopes = self._records()
        writer.pack("BQ", self._level, len(keys))
        for part in (keys[:, : self._dimension], counts, envelopes):
            writer.array(part)

    def read(self, reader: wire.WireReader) -> None:
        self._level, used = reader.unpack("BQ")
        keys = np.pad(reader.array("i8", used, self._dimension), ((0, 0), (0, 3 - self._dimension)))
        self._rebuild(keys, reader.array("f8", used), reader.array("f4", used, self._width))


_Table = tuple[Ints, Floats, Envelopes, NDArray[np.int32], Ints]  # keys, counts, envelopes, index, rows in use


@kernel
def _is_sampled(state: np.uint64, cell_rate: float) -> bool:
    """Returns whether the cell with this hash is in the sample."""
    return bool(np.int64(state >> np.uint64(11)) * 2.0**-53 < cell_rate)


@kernel
def _find_or_add_record(x: int, y: int, z: int, state: np.uint64, table: _Table) -> int:
    """Returns the row of a cell's record, which it makes if need be, or -1 if the table is full."""
    keys, counts, envelopes, slots, used = table
    mask = np.uint64(len(slots) - 1)
    slot = mix(state, 0) & mask
    while slots[slot]:
        row = slots[slot] - 1
        if keys[row, 0] == x and keys[row, 1] == y and keys[row, 2] == z:
            return int(row)
        slot = (slot + np.uint64(1)) & mask
    row = used[0]
    if row == len(keys):
        return -1
    keys[row, 0], keys[row, 1], keys[row, 2], counts[row] = x, y, z, 0.0
    for k in range(envelopes.shape[1]):
        envelopes[row, k] = 1.0
    slots[slot] = used[0] = row + 1
    return int(row)


@kernel
def _add_points(
    positions: Floats,
    weights: Floats,
    ranks: Envelopes,
    log_scales: Floats,
    cutoff2: Floats,
    first: int,
    d: int,
    side: float,
    seed: np.uint64,
    cell_rate: float,
    table: _Table,
) -> int:
    """Runs Algorithm 2 on the points from `first` on, and returns where it stopped.

    It stops at a point that finds the table full. A point's count goes in last, so that point can simply be done again.
    """
    counts, envelopes = table[1], table[2]
    repetitions, width = ranks.shape[1] // 2, np.uint64(envelopes.shape[1])
    for i in range(first, len(positions)):
        px, py, pz = positions[i, 0], positions[i, 1], positions[i, 2]
        own_x, own_y, own_z = math.floor(px), math.floor(py), math.floor(pz)
        limit = cutoff2[i] / side**2
        span = int(math.sqrt(max(limit, 0.0))) + 1
        span_y, span_z = span if d > 1 else 0, span if d > 2 else 0
        for x in range(own_x - span, own_x + span + 1):
            for y in range(own_y - span_y, own_y + span_y + 1):
                across = (x + 0.5 - px) ** 2 + ((y + 0.5 - py) ** 2 if d > 1 else 0.0)
                if across >= limit:
                    continue
                for z in range(own_z - span_z, own_z + span_z + 1):
                    r2 = across + ((z + 0.5 - pz) ** 2 if d > 2 else 0.0)
                    state = hash_cell(seed, x, y, z)
                    if r2 < limit and _is_sampled(state, cell_rate):
                        row = _find_or_add_record(x, y, z, state, table)
                        if row < 0:
                            return i
                        factor = np.float32(math.exp(r2 * side**2 / 2 - log_scales[i]))
                        start = state & np.uint64(repetitions - 1)
                        for k in range(width):
                            candidate = ranks[i, start + k] * factor
                            envelopes[row, k] = candidate if candidate < envelopes[row, k] else envelopes[row, k]
        state = hash_cell(seed, own_x, own_y, own_z)
        if _is_sampled(state, cell_rate):
            row = _find_or_add_record(own_x, own_y, own_z, state, table)
            if row < 0:
                return i
            counts[row] += weights[i]
    return len(positions)


@kernel
def _add_records(
    keys: Ints, counts: Floats, envelopes: Envelopes, seed: np.uint64, cell_rate: float, table: _Table
) -> None:
    """Merges in records of this level or a lower one. The table must have space for them."""
    for i in range(len(keys)):
        state = hash_cell(seed, keys[i, 0], keys[i, 1], keys[i, 2])
        if _is_sampled(state, cell_rate):
            row = _find_or_add_record(keys[i, 0], keys[i, 1], keys[i, 2], state, table)
            table[1][row] += counts[i]
            for k in range(table[2].shape[1]):
                table[2][row, k] = min(table[2][row, k], envelopes[i, k])


@kernel
def _first_repetitions(keys: Ints, seed: np.uint64, repetitions: int, out: Ints) -> None:
    """Writes the first repetition that samples each cell."""
    for i in range(len(keys)):
        out[i] = hash_cell(seed, keys[i, 0], keys[i, 1], keys[i, 2]) & np.uint64(repetitions - 1)
