"""The state behind every sketch and CombineFn: the distinct points while they fit, and a summary after that."""

import math
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gk_beam.kernels.arrays import Coords, Floats
from gk_beam.sketches import report
from gk_beam.sketches.distinct import DistinctPoints
from gk_beam.sketches.estimate import consistent
from gk_beam.sketches.grid import cells
from gk_beam.sketches.grid.summary import GridSummary
from gk_beam.sketches.input_buffer import Batch, Intake
from gk_beam.sketches.report import Answers, Report
from gk_beam.sketches.sampling import whole_set
from gk_beam.sketches.sampling.reservoir import Reservoir
from gk_beam.sketches.sampling.weighted_sample import Sample
from gk_beam.sketches.settings import Settings
from gk_beam.sketches.stored import frame, wire
from gk_beam.sketches.summary_spec import ALL_STATISTICS, Summary, SummarySpec

EMPTY, EXACT, SUMMARISED = range(3)  # the stored states


class Accumulator:
    """Keeps the distinct points until they outgrow the budget, and then the summary that `spec` chooses.

    Which state it is in depends on the set of points alone, and not on their order or partition.

    Attributes:
        intake: Validates each element, buffers single points, and knows the dimension and the count of rejected rows.
        least_weight: The smallest weight of any point so far. Error bounds rest on it.
    """

    __slots__ = ("_n", "_state", "intake", "least_weight", "settings", "spec")

    def __init__(self, settings: Settings, spec: SummarySpec = ALL_STATISTICS) -> None:
        self.settings = settings
        self.spec = spec
        self.intake = Intake(settings)
        self._n = 0.0
        self.least_weight = math.inf
        self._state: DistinctPoints | Summary | None = None

    @property
    def n(self) -> float:
        """The total weight so far."""
        self._add(self.intake.release())
        return self._n

    @property
    def dimension(self) -> int:
        """That of the space where distances are taken: 0 until the first point, and 3 for geographic points."""
        return 3 if self.settings.geo and self.intake.columns else self.intake.columns

    @property
    def held_bytes(self) -> int:
        """About how much memory it takes."""
        return 0 if self._state is None else self._state.held_bytes

    def update(self, element: Any, weights: ArrayLike | None = None) -> None:
        if weights is not None or not self.intake.hold(element):
            self._add(self.intake.accept(element, weights))

    def _add(self, batches: Iterable[Batch]) -> None:
        for coords, weights in batches:
            self._n += len(coords) if weights is None else float(weights.sum())
            self.least_weight = min(self.least_weight, 1.0 if weights is None else float(weights.min()))
            self._store(coords, weights)

    def _store(self, coords: Coords, weights: Floats | None) -> None:
        if self._state is None:
            self._state = DistinctPoints(self.spec.exact_points(self.dimension), self.settings.body_bytes)
        if not isinstance(self._state, DistinctPoints):
            self._state.add(coords, weights)
        elif not self._state.add(coords.copy(), np.ones(len(coords)) if weights is None else weights.copy()):
            self._to_summary()

    def _to_summary(self) -> Summary:
        """Moves the distinct points into a summary, if that has not happened yet, and returns it."""
        state = self._state
        if state is None or isinstance(state, DistinctPoints):
            summary = self.spec.summary(self.settings, self.dimension)
            if state is not None:
                summary.add(*state.points())
            state = self._state = summary
        return state

    def merge(self, other: "Accumulator") -> None:
        """Adds the points of `other`, which is untouched, within this accumulator's own limits."""
        self.check_alike(other)
        n = other.n
        self.intake.columns = self.intake.columns or other.intake.columns
        self.intake.rejected += other.intake.rejected
        self._n += n
        self.least_weight = min(self.least_weight, other.least_weight)
        if isinstance(other._state, DistinctPoints):
            self._store(*other._state.points())
        elif other._state is not None:
            self._to_summary().merge(other._state)

    def check_alike(self, other: "Accumulator", verb: str = "merge") -> None:
        """Raises ValueError unless the two can be merged or compared. `verb` says which, in the message."""
        mine, theirs = self.settings, other.settings
        if mine.sigma != theirs.sigma:
            raise ValueError(f"cannot {verb} sketches of different sigma: {mine.sigma} and {theirs.sigma}")
        if mine is not theirs:
            mine.check_same_space(theirs, verb)
        if other.dimension and not self.dimension:
            mine.check_dimension(other.intake.columns)
        elif other.dimension not in (0, self.dimension):
            raise ValueError(f"cannot {verb} sketches of different dimension: {self.dimension} and {other.dimension}")

    def compact(self) -> None:
        """Brings what is held in memory within the budget."""
        self._add(self.intake.release())
        if isinstance(self._state, DistinctPoints):
            if not self._state.compact():
                self._to_summary().compact()
        elif self._state is not None:
            self._state.compact()

    def answers(self) -> Answers:
        """Computes the statistics that `spec` asks for."""
        self.compact()
        orders = self.spec.orders(self.settings)
        if self._state is None:
            return Answers.empty(orders)
        if isinstance(self._state, DistinctPoints):
            return whole_set.answers(*self._state.points(), self.settings, orders)
        answers = self._state.answers()
        return answers._replace(totals=consistent(answers.totals, self._n, self.least_weight))

    def report(self, answers: Answers | None = None) -> Report:
        """Returns the report. Pass `answers` if the statistics were computed some other way."""
        return report.build(answers or self.answers(), self.settings, self._n, self.dimension, self.intake.rejected)

    def whole(self) -> tuple[Coords, Floats] | None:
        """Returns the distinct points and their weights, if it has any and they all fit."""
        self.compact()
        return self._state.points() if isinstance(self._state, DistinctPoints) else None

    def grid(self) -> GridSummary | None:
        """Returns the grid summary, or None if the points are all still kept or have too many dimensions."""
        self.compact()
        return self._state if isinstance(self._state, GridSummary) else None

    def sample(self) -> Sample:
        """Returns the points or a sample of them; while it has only cells, a few points that stand for each cell."""
        self.compact()
        state = self._state
        if isinstance(state, DistinctPoints):
            return Sample.whole(*state.points())
        if isinstance(state, GridSummary) and (table := state.whole_cells) is not None:
            return replace(Sample.whole(*cells.stand_ins(table.rows, table.grid)), lightest=self.least_weight)
        reservoir = state.reservoir if isinstance(state, GridSummary) else state
        assert isinstance(reservoir, Reservoir), "it has no points, or was made for one statistic"
        return reservoir.sample()

    def to_bytes(self) -> bytes:
        self.compact()
        state, writer = self._state, wire.Writer()
        kind = EMPTY if state is None else EXACT if isinstance(state, DistinctPoints) else SUMMARISED
        writer.pack("ddQIB", self._n, self.least_weight, self.intake.rejected, self.intake.columns, kind)
        if isinstance(state, DistinctPoints):
            writer.points(*state.points())
        elif state is not None:
            state.write(writer)
        return frame.seal(self.settings, writer)

    def __reduce__(self) -> tuple[Any, ...]:
        # Fanout and some runners pickle accumulators, whatever coder is offered.
        seed = self.settings.sampling_seed
        return restore, (self.to_bytes(), *(() if self.spec == ALL_STATISTICS and seed is None else (self.spec, seed)))


def restore(data: bytes, spec: SummarySpec = ALL_STATISTICS, sampling_seed: int | None = None) -> Accumulator:
    """Decodes a stored sketch, and raises ValueError if it is damaged. Released pickles name this function."""
    settings, reader = frame.unseal(data)
    settings = settings if sampling_seed is None else replace(settings, sampling_seed=sampling_seed)
    wire.require(len(data) <= settings.max_bytes, "it is larger than its own budget")
    accumulator = Accumulator(settings, spec)
    n, least_weight, accumulator.intake.rejected, columns, kind = reader.unpack("ddQIB")
    wire.require(kind <= SUMMARISED and (kind == EMPTY) == (columns == 0) == (n == 0), "its state is inconsistent")
    wire.require(0 <= n <= wire.MAX_TOTAL_WEIGHT, "its weight is out of range")
    if kind != EMPTY:
        settings.check_dimension(columns)
        wire.require(wire.LEAST_STORED_WEIGHT <= least_weight <= n, "its least weight is out of range")
        accumulator._n, accumulator.least_weight, accumulator.intake.columns = n, least_weight, columns
    if kind == EXACT:
        coords, weights = reader.points(accumulator.dimension, settings.coordinate_limit)
        wire.require(len(coords), "it has no points")
        accumulator._store(coords, weights)
    elif kind == SUMMARISED:
        accumulator._to_summary().read(reader)
    wire.require(reader.finished, "bytes are left over")
    return accumulator
