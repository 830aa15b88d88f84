"""Compares two sketches by the best method that both allow."""

from gk_beam.kernels import threads
from gk_beam.sketches.comparing import by_cells, by_codes, by_counters, by_points, by_samples, by_tiles
from gk_beam.sketches.comparing.operand import Operand
from gk_beam.sketches.comparing.results import PairStatistics, build_comparison, compare_with_empty
from gk_beam.sketches.comparison import Comparison
from gk_beam.sketches.estimate import Estimate
from gk_beam.sketches.grid.cells import MAX_GRID_DIMENSION


def compare(a: Operand, b: Operand) -> Comparison:
    """Returns the comparison of two sketches, or raises ValueError if they could not be merged."""
    a.accumulator.check_compatible(b.accumulator, "compare")
    return build_comparison(*_run_best_method(a, b), a.n, b.n, a.settings)


def is_bracketed(a: Operand, b: Operand) -> bool:
    """Returns whether the counts can only be bracketed, because an operand has only a reservoir."""
    sampled = (operand for operand in (a, b) if not operand.exact_points and not operand.coded_points)
    return any(operand.accumulator.dimension > MAX_GRID_DIMENSION for operand in sampled)


def _run_best_method(a: Operand, b: Operand) -> tuple[list[Estimate], PairStatistics]:
    if not a.n or not b.n:
        return compare_with_empty((a if a.n else b).totals, a.n, b.n)
    if a.exact_points and b.exact_points:
        return by_points.compare_points(a.exact_points, b.exact_points, a.settings)
    if is_bracketed(a, b):
        return by_samples.compare(a, b)
    if a.coded_points or b.coded_points:
        return by_codes.compare(a, b)
    if a.tiles or b.tiles:
        return by_tiles.compare(a, b)
    use_float64 = by_cells.needs_float64(a.fine_cells.weights, b.fine_cells.weights)
    await_density_a = threads.run_in_background(lambda: a.cell_density(use_float64))
    density_b = b.cell_density(use_float64)
    counts, pair_stats = by_cells.compare(await_density_a(), density_b, "cells")
    return counts, by_counters.refine_mmd(pair_stats, a, b)
