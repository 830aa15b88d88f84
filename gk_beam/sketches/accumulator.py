"""The state behind every sketch and CombineFn: the distinct points while they fit, and a summary after that."""

import functools
import logging
import math
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gk_beam.kernels.arrays import Coords, Floats
from gk_beam.sketches.codes.densities import CodedPoints
from gk_beam.sketches.codes.summary import CodedReservoir
from gk_beam.sketches.distinct import DistinctPoints
from gk_beam.sketches.estimate import tighten
from gk_beam.sketches.grid import cells
from gk_beam.sketches.grid.summary import GridSummary
from gk_beam.sketches.input_buffer import EmbeddedBatch, InputBuffer
from gk_beam.sketches.metadata import NO_METADATA, Metadata, combine_metadata
from gk_beam.sketches.points import Points
from gk_beam.sketches.report import DensityTotals, Report, build_report
from gk_beam.sketches.sampling import all_points
from gk_beam.sketches.sampling.randomness import derive_seed
from gk_beam.sketches.sampling.reservoir import Reservoir
from gk_beam.sketches.sampling.weighted_sample import WeightedSample
from gk_beam.sketches.settings import SPARE_FRAMING_BYTES, ReducedSettings, Settings
from gk_beam.sketches.stored import frame, wire
from gk_beam.sketches.summary_spec import ALL_STATISTICS, BoundedSummary, SummarySpec

EMPTY, EXACT, SUMMARISED, CODED = range(4)  # the stored states


class Accumulator:
    """Keeps the distinct points until they outgrow the budget, and then the summary that `spec` chooses.

    Which state it is in depends on the set of points alone, and not on their order or partition, unless it has
    merged a reservoir from an earlier version.

    Attributes:
        input_buffer: Validates elements, buffers single points, and knows the dimension and the rejected count.
        metadata: The points' column names, coordinate system and text model, where those are known.
        min_weight: The smallest weight of any point so far. Error bounds rest on it.
    """

    __slots__ = ("_n", "_state", "input_buffer", "metadata", "min_weight", "settings", "spec")

    def __init__(self, settings: Settings, spec: SummarySpec = ALL_STATISTICS) -> None:
        self.settings = settings
        self.spec = spec
        self.input_buffer = InputBuffer(settings)
        self.metadata = NO_METADATA
        self._n = 0.0
        self.min_weight = math.inf
        self._state: DistinctPoints | BoundedSummary | None = None

    @property
    def n(self) -> float:
        """The total weight so far."""
        self._add(self.input_buffer.flush())
        return self._n

    @property
    def dimension(self) -> int:
        """The dimension in which distances are taken: 0 until the first point, and 3 for geographic points."""
        return 3 if self.settings.geo and self.input_buffer.columns else self.input_buffer.columns

    @property
    def memory_bytes(self) -> int:
        """The approximate size in memory."""
        return 0 if self._state is None else self._state.memory_bytes

    def update(self, element: Any, weights: ArrayLike | None = None) -> None:
        """Adds a point or a batch of points. If it raises ValueError, nothing has changed."""
        if weights is not None or not self.input_buffer.try_buffer(element):
            metadata = self.metadata
            if isinstance(element, Points) and element._metadata.model:
                metadata = combine_metadata(metadata, element._metadata)
            self._add(self.input_buffer.validate_and_split(element, weights))
            self.metadata = metadata

    def _add(self, batches: Iterable[EmbeddedBatch]) -> None:
        for coords, weights in batches:
            self._n += len(coords) if weights is None else float(weights.sum())
            self.min_weight = min(self.min_weight, 1.0 if weights is None else float(weights.min()))
            self._store(coords, weights)

    def _store(self, coords: Coords, weights: Floats | None) -> None:
        if self._state is None:
            self._state = DistinctPoints(self.spec.max_exact_points(self.dimension), self.settings.body_bytes)
        if not isinstance(self._state, DistinctPoints):
            self._state.add(coords, weights)
        elif not self._state.add(coords.copy(), np.ones(len(coords)) if weights is None else weights.copy()):
            self._to_summary()

    def _to_summary(self, *, codes: bool = True) -> BoundedSummary:
        """Moves the distinct points into a summary, if that has not happened yet, and returns it."""
        if self._state is None or isinstance(self._state, DistinctPoints):
            summary = self.spec.summary(self.settings, self.dimension, codes=codes)
            if self._state is not None:
                summary.add(*self._state.points())
            self._state = summary
        return self._state

    def merge(self, other: "Accumulator") -> None:
        """Adds the points of `other`, which is untouched, within this accumulator's own limits."""
        self.check_compatible(other)
        self.metadata = combine_metadata(self.metadata, other.metadata)
        n = other.n
        self.input_buffer.columns = self.input_buffer.columns or other.input_buffer.columns
        self.input_buffer.rejected += other.input_buffer.rejected
        self._n += n
        self.min_weight = min(self.min_weight, other.min_weight)
        if isinstance(other._state, DistinctPoints):
            self._store(*other._state.points())
        elif other._state is not None:
            self._merge_summary(other._state)

    def _merge_summary(self, other: BoundedSummary) -> None:
        """Earlier versions kept a reservoir without codes. One stays so until it is merged with a sketch with codes."""
        has_codes = isinstance(other, CodedReservoir)
        own = self._to_summary(codes=has_codes)
        if has_codes and not isinstance(own, CodedReservoir):
            self._state = None
            self._to_summary().merge(own)
        self._to_summary().merge(other)

    def check_compatible(self, other: "Accumulator", verb: str = "merge") -> None:
        """Raises ValueError unless the two can be merged or compared. `verb` says which, in the message."""
        settings = self.settings
        combine_metadata(self.metadata, other.metadata, verb)
        if settings.sigma != other.settings.sigma:
            raise ValueError(f"cannot {verb} sketches of different sigma: {settings.sigma} and {other.settings.sigma}")
        if settings is not other.settings:
            settings.check_same_space(other.settings, verb)
        if other.dimension and not self.dimension:
            settings.check_dimension(other.input_buffer.columns)
        elif other.dimension not in (0, self.dimension):
            raise ValueError(f"cannot {verb} sketches of different dimension: {self.dimension} and {other.dimension}")

    def compact(self) -> None:
        """Brings what is in memory within the budget."""
        self._add(self.input_buffer.flush())
        points_fit = isinstance(self._state, DistinctPoints) and self._state.compact()
        if self._state is not None and not points_fit:
            self._to_summary().compact()

    def estimate_totals(self) -> DensityTotals:
        """Computes the statistics that `spec` asks for."""
        self.compact()
        orders = self.spec.orders(self.settings)
        if self._state is None:
            return DensityTotals.empty(orders)
        if isinstance(self._state, DistinctPoints):
            return all_points.estimate_totals(*self._state.points(), self.settings, orders)
        estimates = self._state.estimate_totals()
        return estimates._replace(totals=tighten(estimates.totals, self._n, self.min_weight))

    def report(self, totals: DensityTotals | None = None) -> Report:
        """Returns the report. Pass `totals` if the statistics were computed some other way."""
        totals = totals or self.estimate_totals()
        return build_report(totals, self.settings, self._n, self.dimension, self.input_buffer.rejected)

    def exact_points(self) -> tuple[Coords, Floats] | None:
        """Returns the distinct points and their weights, if it has any and they all fit."""
        self.compact()
        return self._state.points() if isinstance(self._state, DistinctPoints) else None

    def grid(self) -> GridSummary | None:
        """Returns the grid summary, or None if the points are all still kept or have too many dimensions."""
        self.compact()
        return self._state if isinstance(self._state, GridSummary) else None

    def coded_points(self) -> CodedPoints | None:
        """Returns the real vectors and the codes, if it has both."""
        self.compact()
        points = self._state.coded_points() if isinstance(self._state, CodedReservoir) else None
        return points if points and len(points.vectors.weights) else None

    def sample(self) -> WeightedSample:
        """Returns the points or a sample of them; while it has only cells, a few points that stand for each cell."""
        self.compact()
        state = self._state
        if isinstance(state, DistinctPoints):
            return WeightedSample.of_all_points(*state.points())
        if isinstance(state, GridSummary) and (table := state.complete_cells) is not None:
            sample = WeightedSample.of_all_points(*cells.cubature_points(table.rows, table.grid))
            return replace(sample, min_weight=self.min_weight)
        reservoir = state.reservoir if isinstance(state, GridSummary) else state
        assert isinstance(reservoir, Reservoir), "it has no points, or was made for one statistic"
        return reservoir.sample()

    def to_bytes(self) -> bytes:
        """Returns the stored form, which `restore` decodes."""
        stored = self._write(self.settings, self.metadata)
        if len(stored) <= self.settings.max_bytes:
            return stored
        return self._to_bytes_with_smaller_state(derive_seed(0, stored[-4:]))  # the checksum, so the bytes repeat

    def _to_bytes_with_smaller_state(self, sampling_seed: int) -> bytes:
        """Stores a full sketch whose metadata is too long for the frame's spare bytes, by shrinking a copy of it.

        The room is made only now, so that a sketch's own results do not depend on the length of its columns' names.
        """
        reserved = len(frame.pack_metadata(self.metadata)) - SPARE_FRAMING_BYTES
        options: dict[str, Any] = self.settings.options() | {"sampling_seed": sampling_seed}
        try:
            smaller = Accumulator(ReducedSettings(**options, reserved_bytes=reserved), self.spec)
            smaller.merge(self)
        except ValueError:  # what is left is under the least budget for this dimension
            _warn_of_lost_metadata(self.settings.max_bytes)
            return self._write(self.settings, NO_METADATA)
        return smaller._write(self.settings, self.metadata)

    def _write(self, settings: Settings, metadata: Metadata) -> bytes:
        self.compact()
        state, writer = self._state, wire.WireWriter()
        kind = EMPTY if state is None else EXACT if isinstance(state, DistinctPoints) else SUMMARISED
        kind = CODED if isinstance(state, CodedReservoir) else kind
        writer.pack("ddQIB", self._n, self.min_weight, self.input_buffer.rejected, self.input_buffer.columns, kind)
        if isinstance(state, DistinctPoints):
            writer.points(*state.points())
        elif state is not None:
            state.write(writer)
        return frame.write_frame(settings, metadata, writer, has_codes=kind == CODED)

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickles the stored form. Fanout and some runners pickle accumulators, whatever coder is offered."""
        seed = self.settings.sampling_seed
        return restore, (self.to_bytes(), *(() if self.spec == ALL_STATISTICS and seed is None else (self.spec, seed)))


@functools.lru_cache(maxsize=16)
def _warn_of_lost_metadata(max_bytes: int) -> None:
    message = "warning: max_bytes is %d, which has no room for the columns' names and crs, so they are not saved"
    logging.getLogger("gk_beam").warning(message, max_bytes)


@functools.lru_cache(maxsize=64)  # validating settings takes as long as decoding a small sketch
def _with_sampling_seed(settings: Settings, sampling_seed: int) -> Settings:
    return replace(settings, sampling_seed=sampling_seed)


def restore(data: bytes, spec: SummarySpec = ALL_STATISTICS, sampling_seed: int | None = None) -> Accumulator:
    """Decodes a stored sketch, and raises ValueError if it is damaged. Released pickles name this function."""
    settings, metadata, reader = frame.read_frame(data)
    settings = settings if sampling_seed is None else _with_sampling_seed(settings, sampling_seed)
    wire.require(len(data) <= settings.max_bytes, "it is larger than its own budget")
    accumulator = Accumulator(settings, spec)
    accumulator.metadata = metadata
    n, min_weight, accumulator.input_buffer.rejected, columns, kind = reader.unpack("ddQIB")
    wire.require(kind <= CODED and (kind == EMPTY) == (columns == 0) == (n == 0), "its state is inconsistent")
    wire.require(0 <= n <= wire.MAX_TOTAL_WEIGHT, "its weight is out of range")
    if kind != EMPTY:
        settings.check_dimension(columns)
        wire.require(wire.LEAST_STORED_WEIGHT <= min_weight <= n, "its least weight is out of range")
        accumulator._n, accumulator.min_weight, accumulator.input_buffer.columns = n, min_weight, columns
    if kind == EXACT:
        coords, weights = reader.points(accumulator.dimension, settings.coordinate_limit)
        wire.require(len(coords), "it has no points")
        accumulator._store(coords, weights)
    elif kind != EMPTY:
        summary = accumulator._to_summary(codes=kind == CODED)
        wire.require(isinstance(summary, CodedReservoir) == (kind == CODED), "its state is inconsistent")
        summary.read(reader)
    wire.require(not reader.unread, "bytes are left over")
    return accumulator
