"""Refines a `Report`."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace

from gk_beam.kernels.arrays import Coords, Floats
from gk_beam.neighbours.cell_shards import CellPartitioner
from gk_beam.refinement.passes import Measurement, Refinement, could_improve
from gk_beam.sketches.accumulator import Accumulator
from gk_beam.sketches.estimate import Estimate, narrower
from gk_beam.sketches.grid.cells import MAX_GRID_DIMENSION
from gk_beam.sketches.report import DensityTotals, Report, build_report, diversity_fields, totals_by_order
from gk_beam.sketches.sampling.candidates import Candidates, CandidateSampler
from gk_beam.sketches.settings import Settings
from gk_beam.sketches.spectrum import Spectrum


def with_moments_for(orders: Sequence[float], settings: Settings) -> Settings:
    """Adds to the moments. A sampled sketch gets each whole order of diversity above 2 from that of one order less."""
    moments = tuple(int(order) - 1 for order in orders if order > 2 and order.is_integer())
    return replace(settings, moments=settings.moments + moments)


def needs_refinement(report: Report, epsilon: float, orders: Sequence[float], *, by_cells: bool = True) -> bool:
    """Whether to read the points again: to reach epsilon, or for an order of diversity that only the cells can give."""
    if not could_improve(report.diversity_index.method):
        return False
    _, refusals = diversity_fields(report, orders if by_cells and report.dimension <= MAX_GRID_DIMENSION else ())
    return not report.within(epsilon) or bool(refusals)


class ReportRefinement(Refinement):
    """Until it is given a plan, its result is the first report."""

    first: Report

    def plan(self, accumulator: Accumulator, *, by_cells: bool) -> None:
        """Uses the cells if the points have few dimensions and `by_cells` allows it, and candidates otherwise."""
        partitioner = CellPartitioner.for_sketch(accumulator) if by_cells else None
        self.plans[self.key] = partitioner or CandidateSampler(accumulator.sample(), self.settings)
        self.weights[self.key] = accumulator.n

    def _measurement(self, candidates: Mapping[Hashable, Candidates]) -> Measurement:
        return Measurement(_densities, list(candidates.values()))

    def _from_spectrum(self, spectrum: Spectrum) -> Report:
        first, answers = self.first, DensityTotals.of(spectrum, self.settings.orders)
        report = build_report(answers, self.settings, float(first.n), first.dimension, first.rejected)
        return replace(report, baseline=first.baseline, hot_spots=first.hot_spots)

    def _from_sums(self, candidates: Sequence[Candidates], sums: Mapping[Hashable, Floats]) -> Report:
        best = totals_by_order(self.first)
        for order, estimate in (
            candidates[0].estimate_totals(sums[self.key], self.settings, self.settings.orders).totals.items()
        ):
            best[order] = _better(best[order], estimate)
        moments = {order: best[order] for order in self.settings.moments}
        return replace(self.first, diversity_index=best[-1], m1=best[1], moments=moments, max_bytes_needed=None)


def _better(first: Estimate, by_candidates: Estimate) -> Estimate:
    """Chooses between the first pass's estimate and that of the further passes.

    The method "bracket" gives only bounds: its value is no estimate, however narrow they are. Codes may have a noisier
    value than candidates and yet a lower upper bound, since they see the clusters that a sample can miss.
    """
    margin = by_candidates.value - by_candidates.lower
    if first.method == "codes" and margin < first.value - first.lower:
        return replace(by_candidates, upper=min(by_candidates.upper, max(first.upper, by_candidates.value + margin)))
    return by_candidates if first.method == "bracket" else narrower(by_candidates, first)


def _densities(candidates: Sequence[Candidates], coords: Coords, weights: Floats) -> Floats:
    return candidates[0].density_from(coords, weights)
