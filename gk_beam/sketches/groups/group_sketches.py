"""One group's sketches, at each of several sigmas, and their reports."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from gk_beam.sketches import crowd
from gk_beam.sketches.accumulator import Accumulator
from gk_beam.sketches.points import Points
from gk_beam.sketches.report import Report
from gk_beam.sketches.sampling.randomness import derive_settings
from gk_beam.sketches.settings import Settings


class StoredSketch(NamedTuple):
    """A sketch of some or all of a group's points, at one of the sigmas."""

    group: Any
    sigma_index: int
    data: bytes
    rows: int


class GroupSketches:
    """One group's sketch at each sigma. `seed_parts` set its samples apart from those of other sketches."""

    def __init__(self, settings: Sequence[Settings], group: Any, *seed_parts: Any) -> None:
        self.group = group
        self.accumulators = [Accumulator(derive_settings(each, group, *seed_parts)) for each in settings]
        self.rows = self.input_bytes = self.memory_bytes = 0

    def add(self, points: Points) -> None:
        for accumulator in self.accumulators:
            accumulator.update(points)
        self.rows += len(points.coords)
        self.input_bytes += points.coords.nbytes + (0 if points.weights is None else points.weights.nbytes)
        self.memory_bytes = sum(accumulator.memory_bytes for accumulator in self.accumulators)

    def drain(self) -> Iterator[StoredSketch]:
        """Encodes the sketches, and frees each as it goes."""
        for index in range(len(self.accumulators)):
            yield StoredSketch(self.group, index, self.accumulators.pop(0).to_bytes(), self.rows)


def with_crowd(report: Report, accumulator: Accumulator) -> Report:
    """Returns the accumulator's report with what `crowd_share` needs, if the points have many dimensions."""
    if report.dimension < crowd.MIN_DIMENSION:
        return report
    sample = accumulator.sample()
    estimate = crowd.CrowdSample(sample.coords, sample.weights, sample.masses).estimate(report.sigma)
    return replace(report, _crowd=tuple(estimate))


def crowd_share(report: Report) -> float:
    """Returns the crowd share, or 0 if it was not measured. Of a wide diversity index it takes the cautious end."""
    return crowd.CrowdEstimate(*report._crowd).share_given(report.diversity_index.lower) if report._crowd else 0.0
