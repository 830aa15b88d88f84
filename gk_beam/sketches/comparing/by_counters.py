"""Sums over pairs, from AMS counters. These are linear, so two sets' counters subtract to those of their difference."""

import math

import numpy as np

from gk_beam.kernels.arrays import Floats
from gk_beam.sketches.comparing.operand import Operand
from gk_beam.sketches.comparing.results import PairStatistics
from gk_beam.sketches.estimate import Estimate, narrower, with_margin
from gk_beam.sketches.grid.ams import LATTICE_ERROR, ROWS, SPACING, AmsCounters, choose_width
from gk_beam.sketches.grid.summary import CUBATURE_ERROR

DETAIL = (math.pi / SPACING) ** 2  # times the lattice's usual error; see `_squared_mmd`
ALIGNED = 0.25  # the greatest cosine between a difference and the many cells' errors in it
ROUNDING = 1e-6  # of a set's counters, which are added up in float32
_COUNTER_BYTES = 64 << 20  # for counters that are made only to be compared


def pair_statistics(a: Operand, b: Operand) -> PairStatistics:
    """Estimates the pair statistics, where at least one operand has stored counters."""
    width = min(operand.stored_counters.values.shape[1] for operand in (a, b) if operand.stored_counters)
    counters = a.counters(width), b.counters(width)
    x, y = counters[0].values / a.n, counters[1].values / b.n
    m1_a, m1_b, pairs = (np.sum(one * other, axis=1) for one, other in ((x, x), (y, y), (x, y)))
    norm, usual = math.sqrt(np.median(m1_a) * np.median(m1_b)), counters[0].row_error / math.sqrt(2)
    systematic = a.accumulator.dimension * LATTICE_ERROR + 2 * CUBATURE_ERROR
    cosines = pairs / np.maximum(np.sqrt(m1_a * m1_b), 1e-300)
    cosine, scale = float(np.median(cosines)), a.n * b.n
    return PairStatistics(
        _median_estimate(pairs * scale, usual * math.hypot(norm, np.median(pairs)) * scale, systematic * norm * scale),
        _median_estimate(cosines, usual * (1 - cosine**2), systematic * math.sqrt(max(1 - cosine**2, 0.0)) + ROUNDING),
        _squared_mmd(a, b, *counters),
        float(np.median(m1_a * a.n**2 + m1_b * b.n**2 + 2 * pairs * scale)),
    )


def refine_mmd(pair_stats: PairStatistics, a: Operand, b: Operand) -> PairStatistics:
    """Takes the squared `mmd` from counters instead, if that is more precise.

    A small `mmd` is lost in the errors of the three sums that it is the difference of.
    """
    width = choose_width(a.settings, _COUNTER_BYTES)
    if pair_stats.squared_mmd.relative_error <= math.hypot(a.settings.epsilon / 2, DETAIL * LATTICE_ERROR):
        return pair_stats
    from_counters = _squared_mmd(a, b, a.counters(width), b.counters(width))
    return pair_stats._replace(squared_mmd=narrower(pair_stats.squared_mmd, from_counters))


def _median_estimate(rows: Floats, usual: float, systematic: float) -> Estimate:
    return with_margin(float(np.median(rows)), math.hypot(usual, systematic), "ams")


def _squared_mmd(a: Operand, b: Operand, counters_a: AmsCounters, counters_b: AmsCounters) -> Estimate:
    """Estimates the squared `mmd` as the M1 of the difference of the two distributions.

    A point less its slightly moved copy has finer detail than a point, so the lattice errs DETAIL times more in it.
    """
    m1 = counters_a.scaled_difference(counters_b, a.n, b.n).estimate(DETAIL * LATTICE_ERROR)
    norms = float(sum(np.sum(x**2) / ROWS for x in (counters_a.values / a.n, counters_b.values / b.n)))
    noise = a.counter_error2 + b.counter_error2 + ROUNDING**2 * norms
    slack = noise + 2 * ALIGNED * math.sqrt(noise * m1.value)
    below, above = math.hypot(m1.value - m1.lower, slack), math.hypot(m1.upper - m1.value, slack)
    return Estimate(m1.value, m1.value - below, m1.value + above, "ams")
