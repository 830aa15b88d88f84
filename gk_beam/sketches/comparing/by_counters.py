"""Sums over pairs from AMS counters. Counters are linear, so those of a difference are the difference of two sets'."""

import math

import numpy as np

from gk_beam.kernels.arrays import Floats
from gk_beam.sketches.comparing.findings import Likeness
from gk_beam.sketches.comparing.operand import Operand
from gk_beam.sketches.estimate import Estimate, around, narrower
from gk_beam.sketches.grid import ams
from gk_beam.sketches.grid.ams import LATTICE_ERROR, AmsCounters
from gk_beam.sketches.grid.summary import STAND_IN_ERROR

# A point less its slightly moved copy has finer detail than a point, and the lattice errs this many times more in it.
DETAIL = (math.pi / ams.SPACING) ** 2
ALIGNED = 0.25  # the cosine, at most, between a difference and the many cells' errors in it
ROUNDING = 1e-6  # of a set's counters, which are added up in float32
_ROOM = 64 << 20  # for counters that are made only to be compared


def likeness(a: Operand, b: Operand) -> Likeness:
    width = min(side.stored_counters.values.shape[1] for side in (a, b) if side.stored_counters)
    counters = a.counters(width), b.counters(width)
    x, y = counters[0].values / a.n, counters[1].values / b.n
    m1_a, m1_b, pairs = (np.sum(one * other, axis=1) for one, other in ((x, x), (y, y), (x, y)))
    norm, usual = math.sqrt(np.median(m1_a) * np.median(m1_b)), counters[0].row_error / math.sqrt(2)
    systematic = a.accumulator.dimension * LATTICE_ERROR + 2 * STAND_IN_ERROR
    cosines = pairs / np.maximum(np.sqrt(m1_a * m1_b), 1e-300)
    cosine, scale = float(np.median(cosines)), a.n * b.n
    return Likeness(
        _of_rows(pairs * scale, usual * math.hypot(norm, np.median(pairs)) * scale, systematic * norm * scale),
        _of_rows(cosines, usual * (1 - cosine**2), systematic * math.sqrt(max(1 - cosine**2, 0.0)) + ROUNDING),
        _squared_mmd(a, b, *counters),
        float(np.median(m1_a * a.n**2 + m1_b * b.n**2 + 2 * pairs * scale)),
    )


def sharpened(found: Likeness, a: Operand, b: Operand) -> Likeness:
    """A small `mmd` is lost in the errors of the sums that it is the difference of."""
    width = ams.width_for(a.settings, _ROOM)
    if found.squared_mmd.relative_error <= math.hypot(a.settings.epsilon / 2, DETAIL * LATTICE_ERROR):
        return found
    counted = _squared_mmd(a, b, a.counters(width), b.counters(width))
    return found._replace(squared_mmd=narrower(found.squared_mmd, counted))


def _of_rows(rows: Floats, usual: float, systematic: float) -> Estimate:
    return around(float(np.median(rows)), math.hypot(usual, systematic), "ams")


def _squared_mmd(a: Operand, b: Operand, mine: AmsCounters, theirs: AmsCounters) -> Estimate:
    found = mine.apart(theirs, a.n, b.n).estimate(DETAIL * LATTICE_ERROR)
    norms = sum(float(np.sum((each.values / side.n) ** 2)) / ams.ROWS for each, side in ((mine, a), (theirs, b)))
    noise = a.roughness + b.roughness + ROUNDING**2 * norms
    slack = noise + 2 * ALIGNED * math.sqrt(noise * found.value)
    below, above = math.hypot(found.value - found.lower, slack), math.hypot(found.upper - found.value, slack)
    return Estimate(found.value, found.value - below, found.value + above, "ams")
