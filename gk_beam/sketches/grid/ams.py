"""M1 from AMS counters: Algorithm 4 of Qin Zhang's "Streaming Algorithms for Gaussian Kernel Density Statistics".

Each point spreads a Gaussian over the nodes of a lattice, such that two points' inner product is their Gaussian kernel.
M1 is then the squared length of the summed vector. Each node is hashed to one signed counter in each row, so sketches
merge by adding counters. A run of RUN nodes along the last axis shares one hash, which gives each node its own sign and
puts their counters side by side, where one vector instruction updates them.
"""

import math
from collections.abc import Callable, Iterable
from itertools import starmap

import numpy as np
from numpy.typing import NDArray

from gk_beam.kernels import threads
from gk_beam.kernels.arrays import Coords, Floats, as_float64
from gk_beam.kernels.hashing import HashPurpose, grid_offsets, hash_cell, salt
from gk_beam.kernels.jit import Axes, exp_negative, kernel, vector_kernel
from gk_beam.kernels.numba_internals import add_eight
from gk_beam.sketches.estimate import Estimate
from gk_beam.sketches.grid import cells
from gk_beam.sketches.settings import Settings
from gk_beam.sketches.stored import wire

ROWS = 3  # the median of three is robust to one collision of heavy nodes
SPACING = 0.8  # between nodes, in sigmas
NODES = 7  # on each axis: the Gaussian has then fallen to exp(-2.8 ** 2), and a line fits a vector of eight
CORNER_CUTOFF2 = 9.0  # a line of nodes this many squared sigmas away holds too little to be worth adding
LATTICE_ERROR = 2 * math.exp(-(math.pi**2) / (2 * SPACING**2)) + 2 * math.erfc(NODES * SPACING / 2)  # for each axis
RUN_BITS = 5
RUN = 1 << RUN_BITS
MEDIAN_DEVIATION = 0.67  # of three standard normals
HEAVY_TAILS = 1.1  # collisions have heavier tails than a normal variable
RUN_CLUMPING = 2.0  # a point's heavy nodes share runs, which collide together and so this much less often
HEADROOM = 1.6  # counters are sized to be within epsilon well over 1 - delta of the time
MIN_WIDTH = 2 * RUN
MAX_WIDTH = 1 << 30  # the hash has 32 bits for the position, and 32 for the signs
BATCH = 1 << 17  # points whose terms are added up in float32, which then errs by about 1e-6
VECTOR_POINTS = 128  # points whose Gaussians are worked out together, in vector instructions
_SIGNS = (1 - 2 * ((np.arange(1 << NODES)[:, None] >> np.arange(NODES + 1)) & 1)).astype(np.float32)


def choose_width(settings: Settings, max_bytes: int) -> int:
    """Returns the counters in a row. It is a power of two, so that a wider sketch folds into a narrower one."""
    wanted = settings.sample_size(math.sqrt(2) * MEDIAN_DEVIATION * HEADROOM)
    fitting = 1 << (max_bytes // (8 * ROWS)).bit_length() >> 1
    return max(MIN_WIDTH, min(MAX_WIDTH, 1 << (wanted - 1).bit_length(), fitting))


class AmsCounters:
    """ROWS rows of signed counters, each of whose sums of squares estimates M1.

    The latest batch is added on another thread, beside the caller's other work. `_await_counters()` waits for it and
    returns the counters.
    """

    def __init__(self, settings: Settings, dimension: int, width: int) -> None:
        self._settings = settings
        self._shift = grid_offsets(settings.seed, HashPurpose.LATTICE_SHIFT, dimension)
        self._salts = np.array([salt(settings.seed, HashPurpose.COUNTERS, k) | np.uint64(1) for k in range(1 + ROWS)])
        self._width = width
        self._await_counters: Callable[[], Floats] = lambda: np.zeros((ROWS, width))

    def add(self, batches: Iterable[tuple[Coords, Floats]]) -> None:
        """Starts adding batches of weighted points. The arrays must not be changed afterwards."""
        before = self.values
        self._await_counters = threads.run_in_background(lambda: sum(starmap(self._compute_counters, batches), before))

    def add_cells(self, rows: Floats, grid: cells.Grid) -> None:
        """Starts adding the rows of a cell table, as their cubature points."""
        self.add(cells.cubature_points(rows[start : start + BATCH], grid) for start in range(0, len(rows), BATCH))

    def _compute_counters(self, coords: Coords, weights: Floats) -> Floats:
        """Returns the counters of these points alone."""
        profiles = np.zeros((3, VECTOR_POINTS, 2 * NODES + 2), np.float32)
        profiles[:, :, 0] = 1  # the axes that are missing have one node
        first_nodes, lines = np.zeros((3, VECTOR_POINTS), np.int64), np.zeros((3, VECTOR_POINTS))
        scratch = profiles, first_nodes, lines, np.zeros(NODES + 1, np.float32)
        sigma, axes, width = self._settings.sigma, (0,) * len(self._shift), self._width
        total = np.zeros((ROWS, width))
        for start in range(0, len(coords), BATCH):
            points, masses = as_float64(coords[start : start + BATCH]), weights[start : start + BATCH]
            sums = np.zeros((ROWS, width + MIN_WIDTH), np.float32)  # a run may overhang the end, and wraps round
            unit = masses.max()
            _add_points(points, masses / unit, sigma, self._shift, axes, self._salts, _SIGNS, width, scratch, sums)
            sums[:, :MIN_WIDTH] += sums[:, width:]
            total += unit * sums[:, :width].astype(np.float64)
        return total

    def merge(self, other: "AmsCounters") -> None:
        """Adds the other's counters, after folding the wider of the two to the narrower width."""
        width = min(self._width, other._width)
        left, right = (x.values.reshape(ROWS, -1, width).sum(axis=1) for x in (self, other))
        self._set_counters(left + right)

    def _set_counters(self, counters: Floats) -> None:
        self._width, self._await_counters = counters.shape[1], lambda: counters

    @property
    def values(self) -> Floats:
        """The counters, with every batch added."""
        return self._await_counters()

    def scaled_difference(self, other: "AmsCounters", divisor: float, other_divisor: float) -> "AmsCounters":
        """Returns the counters self / divisor - other / other_divisor. The two must have the same width."""
        difference = AmsCounters(self._settings, len(self._shift), self._width)
        difference._set_counters(self.values / divisor - other.values / other_divisor)
        return difference

    @property
    def row_error(self) -> float:
        """The greatest relative error that collisions plausibly give the median of the rows' sums of squares."""
        return HEAVY_TAILS * self._settings.z * MEDIAN_DEVIATION * math.sqrt(2 / self._width)

    def estimate(self, cell_error: float) -> Estimate:
        """Estimates M1. `cell_error` is a relative error that the input had already, and widens the interval.

        The variance comes from collisions between nodes. The heaviest nodes are so few that they collide with each
        other in two rows with probability under delta, so their part is left out, and a few heavy points get a narrow
        interval. When they do collide in two rows, the third row shows it: so each end of the interval extends to the
        farthest row, by at most `row_error`.
        """
        squares = np.sort(self.values**2, axis=1)
        sums = squares.sum(axis=1)
        value = float(np.median(sums))
        heaviest = int(math.sqrt(2 * self._width * math.sqrt(self._settings.delta / ROWS) * RUN_CLUMPING))
        heavy_fraction = float(np.median(squares[:, self._width - heaviest :].sum(axis=1) / np.maximum(sums, 1e-300)))
        widest = self.row_error
        usual = widest * math.sqrt(max(1 - heavy_fraction**2, 0))
        below, above = (
            math.hypot(max(usual, min(gap / max(value, 1e-300), widest)), len(self._shift) * LATTICE_ERROR, cell_error)
            for gap in (value - sums.min(), sums.max() - value)
        )
        return Estimate(value, value / (1 + below), value / (1 - above) if above < 1 else math.inf, "ams")

    def write(self, writer: wire.WireWriter) -> None:
        writer.pack("Q", self._width)
        writer.array(self.values)

    def read(self, reader: wire.WireReader) -> None:
        counters = reader.array("f8", ROWS, reader.power_of_two(MIN_WIDTH, self._width))
        wire.require(np.abs(counters).max() <= wire.MAX_TOTAL_WEIGHT, "a counter is out of range")
        self._set_counters(counters)


@vector_kernel
def _axis_profiles(gaps: Floats, values: Floats, ratios: Floats, size: int, out: NDArray[np.float32]) -> None:
    """Writes each point's Gaussian at the NODES nodes of one axis, the first of which is `gaps` sigmas from it."""
    for i in range(size):
        values[i] = exp_negative(-gaps[i] * gaps[i])
        ratios[i] = 1 / exp_negative(SPACING * (2 * gaps[i] + SPACING))
    decay = math.exp(-2 * SPACING**2)
    for i in range(size):
        value, ratio = values[i], ratios[i]
        for k in range(NODES):
            out[i, k] = value
            value *= ratio
            ratio *= decay


@kernel
def _add_points(
    points: Floats,
    weights: Floats,
    sigma: float,
    shift: Floats,
    axes: Axes,
    salts: NDArray[np.uint64],
    signs: NDArray[np.float32],
    width: int,
    scratch: tuple[NDArray[np.float32], NDArray[np.int64], Floats, NDArray[np.float32]],
    counters: NDArray[np.float32],
) -> None:
    """Adds each point's Gaussian, a product of one profile for each axis, to the counters of its lattice nodes."""
    d, (profiles, firsts, lines, line) = len(axes), scratch
    per_unit, mask = 1 / sigma / SPACING, np.uint64(width - 1)
    norm, negligible = (SPACING * math.sqrt(2 / math.pi)) ** (d / 2), math.exp(-CORNER_CUTOFF2)
    seed, factors, stride = salts[0], (salts[1], salts[2], salts[3]), counters.shape[1]
    for begin in range(0, len(points), VECTOR_POINTS):
        size = min(VECTOR_POINTS, len(points) - begin)
        for axis in range(d):
            for i in range(size):
                position = points[np.uint64(begin + i), axis] * per_unit + shift[axis]
                start = np.floor(position + 0.5) - NODES // 2
                firsts[3 - d + axis, i], lines[0, i] = np.int64(start), (start - position) * SPACING
            _axis_profiles(lines[0], lines[1], lines[2], size, profiles[3 - d + axis])
        for i in range(size):
            x, y, run, lane = firsts[0, i], firsts[1, i], firsts[2, i] >> RUN_BITS, firsts[2, i] & (RUN - 1)
            weight, in_run = np.float32(weights[np.uint64(begin + i)] * norm), RUN - lane
            for part in range(2 if in_run < NODES else 1):  # the nodes in this run, then any in the next
                skipped, most = np.uint64(in_run if part else 0), NODES if part else in_run
                for k in range(NODES + 1):  # a profile ends in zeros
                    line[k] = profiles[2, i, skipped + np.uint64(k)] * (weight if k < most else np.float32(0))
                offset = np.uint64(0 if part else lane)
                for a in range(NODES if d > 2 else 1):
                    for b in range(NODES if d > 1 else 1):
                        across = profiles[0, i, a] * profiles[1, i, b]
                        if d < 3 or across > negligible:
                            run_hash = hash_cell(seed, y + b, x + a, run + part)
                            for row in range(ROWS):
                                bits = run_hash * factors[row]
                                bits ^= bits >> np.uint64(32)
                                pattern = (bits >> (np.uint64(32) + offset)) & np.uint64((1 << NODES) - 1)
                                counter = np.uint64(row * stride) + (bits & mask) + offset
                                add_eight(counters, counter, across, line, signs, pattern << np.uint64(3))
