"""Comparing two sketches by the best method that both allow."""

from gk_beam.kernels import threads
from gk_beam.sketches.comparing import by_cells, by_counters, by_points, by_samples, by_tiles, findings
from gk_beam.sketches.comparing.findings import Likeness
from gk_beam.sketches.comparing.operand import Operand
from gk_beam.sketches.comparison import Comparison
from gk_beam.sketches.estimate import Estimate
from gk_beam.sketches.grid.cells import MAX_GRID_DIMENSION


def compare(a: Operand, b: Operand) -> Comparison:
    a.accumulator.check_alike(b.accumulator, "compare")
    return findings.comparison(*_found(a, b), a.n, b.n, a.settings)


def is_bracketed(a: Operand, b: Operand) -> bool:
    return any(side.accumulator.dimension > MAX_GRID_DIMENSION and not side.whole for side in (a, b))


def _found(a: Operand, b: Operand) -> tuple[list[Estimate], Likeness]:
    if not a.n or not b.n:
        return findings.with_nothing((a if a.n else b).answers, a.n, b.n)
    if a.whole and b.whole:
        return by_points.of_wholes(a.whole, b.whole, a.settings)
    if is_bracketed(a, b):
        return by_samples.compare(a, b)
    if a.tiles or b.tiles:
        return by_tiles.compare(a, b)
    weights = a.fine.weights, b.fine.weights
    wide = by_cells.needs_wide(*weights)
    waiting = threads.start(lambda: a.field(wide))
    field_b = b.field(wide)
    counts, likeness = by_cells.compare(waiting(), field_b, "cells")
    return counts, by_counters.sharpened(likeness, a, b)
