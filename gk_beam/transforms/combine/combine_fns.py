"""The sketches as CombineFns. One adapter does the work; each public class chooses what to keep and what to output.

Their elements are numbers, flat sequences (one point), 2-D arrays (a point in each row) or `Points`.
"""

from collections.abc import Iterable
from typing import Any

import apache_beam as beam
from apache_beam.typehints import with_input_types, with_output_types

from gk_beam.runners.workers import limit_worker_threads
from gk_beam.sketches.accumulator import Accumulator, restore
from gk_beam.sketches.estimate import Estimate
from gk_beam.sketches.report import Report
from gk_beam.sketches.settings import DEFAULT_MAX_BYTES, Settings, integer
from gk_beam.sketches.sketch import DensitySketch
from gk_beam.sketches.summary_spec import ALL_STATISTICS, EnvelopeSpec, SummarySpec


def display_data_of(settings: Settings) -> dict[str, Any]:
    options = {name: value for name, value in settings.options().items() if value is not None}
    # Display data has no lists, and its integers are signed.
    return {name: str(x) if isinstance(x, tuple) or "seed" in name else x for name, x in options.items()}


class AccumulatorCoder(beam.coders.Coder):
    """Encodes an accumulator in the stored format, which is bounded by `max_bytes` and stable across releases.

    A job that is being updated has an earlier release's coder pickled in its graph, so the attributes keep their names.
    """

    _sampling_seed = None  # the first release's coder had none

    def __init__(self, spec: SummarySpec, sampling_seed: int | None = None) -> None:
        self._plan = spec
        self._sampling_seed = sampling_seed

    def encode(self, value: Accumulator) -> bytes:
        return value.to_bytes()

    def decode(self, encoded: bytes) -> Accumulator:
        return restore(encoded, self._plan, self._sampling_seed)


class _SketchingFn(beam.CombineFn):
    def __init__(self, settings: Settings, spec: SummarySpec = ALL_STATISTICS) -> None:
        self.settings = settings
        self._spec = spec

    def setup(self) -> None:
        limit_worker_threads()

    def create_accumulator(self) -> Accumulator:
        return Accumulator(self.settings, self._spec)

    def add_input(self, accumulator: Accumulator, element: Any) -> Accumulator:
        if not accumulator.input_buffer.try_buffer(
            element
        ):  # `update` starts with this too; a single point saves a call
            accumulator.update(element)
        return accumulator

    def merge_accumulators(self, accumulators: Iterable[Accumulator]) -> Accumulator:
        rest = iter(accumulators)
        merged = next(rest, None) or self.create_accumulator()
        for accumulator in rest:
            merged.merge(accumulator)
        return merged

    def compact(self, accumulator: Accumulator) -> Accumulator:
        accumulator.compact()
        return accumulator

    def get_accumulator_coder(self) -> AccumulatorCoder:
        return AccumulatorCoder(self._spec, self.settings.sampling_seed)

    def display_data(self) -> dict[str, Any]:
        return display_data_of(self.settings)


@with_input_types(Any)
@with_output_types(Report)
class DensityStatsFn(_SketchingFn):
    """Every statistic at once, as a `Report`, with the accuracy of a `DensitySketch`.

    Args:
        sigma: The kernel's bandwidth: the distance at which two points are 61% alike, in the points' units.
        epsilon: The relative error to size the sketch for.
        delta: The chance that an interval misses the truth.
        max_bytes: A cap on a sketch's stored size. Where it keeps epsilon from being met, the intervals are wider.
        seed: Chooses the hashes. Only sketches with the same seed merge.
        moments: The orders p >= 2 of the moments to report.
        geo: Whether the points are (latitude, longitude) in degrees. Sigma is then in metres.
        normalize: Whether to scale each point to unit length.
        scale: A unit for each coordinate, to divide it by.
        sampling_seed: For tests: makes the sampling repeatable, as in `DensitySketch`.
    """

    def __init__(
        self,
        sigma: float,
        *,
        epsilon: float = 0.02,
        delta: float = 0.05,
        max_bytes: int = DEFAULT_MAX_BYTES,
        seed: int = 0,
        moments: tuple[int, ...] = (2,),
        geo: bool = False,
        normalize: bool = False,
        scale: tuple[float, ...] | None = None,
        sampling_seed: int | None = None,
    ) -> None:
        settings = Settings(sigma, epsilon, delta, max_bytes, seed, moments, geo, normalize, scale, sampling_seed)
        super().__init__(settings)

    def extract_output(self, accumulator: Accumulator) -> Report:
        return accumulator.report()


@with_input_types(Any)
@with_output_types(DensitySketch)
class SketchFn(_SketchingFn):
    """Outputs the sketch itself, to store or to merge later."""

    def extract_output(self, accumulator: Accumulator) -> DensitySketch:
        # A copy: the runner may go on adding to the accumulator.
        return DensitySketch.from_bytes(accumulator.to_bytes())


@with_input_types(Any)
@with_output_types(Estimate)
class _OneStatisticFn(_SketchingFn):
    def extract_output(self, accumulator: Accumulator) -> Estimate:
        (estimate,) = accumulator.estimate_totals().totals.values()
        return estimate

    def display_data(self) -> dict[str, Any]:
        return {name: value for name, value in super().display_data().items() if name != "moments"}


class DiversityIndexFn(_OneStatisticFn):
    """The diversity index, the sum of 1 / D, as an `Estimate`.

    It errs by about 0.01% while the grid cells fit in `max_bytes`, and by about 1% from a sample of tiles after that.
    The answer does not depend on the points' order or partition. Above three dimensions it is exact while the distinct
    points fit, and after that gives only a lower and an upper bound.

    Args:
        sigma: The kernel's bandwidth: the distance at which two points are 61% alike, in the points' units.
        epsilon: The relative error to size the sketch for.
        delta: The chance that an interval misses the truth.
        max_bytes: A cap on a sketch's stored size. Where it keeps epsilon from being met, the intervals are wider.
        seed: Chooses the hashes. Only sketches with the same seed merge.
        moments: The orders p >= 2 of the moments to report.
        geo: Whether the points are (latitude, longitude) in degrees. Sigma is then in metres.
        normalize: Whether to scale each point to unit length.
        scale: A unit for each coordinate, to divide it by.
        sampling_seed: For tests: makes the sampling repeatable, as in `DensitySketch`.
    """

    def __init__(
        self,
        sigma: float,
        *,
        epsilon: float = 0.02,
        delta: float = 0.05,
        max_bytes: int = DEFAULT_MAX_BYTES,
        seed: int = 0,
        moments: tuple[int, ...] = (2,),
        geo: bool = False,
        normalize: bool = False,
        scale: tuple[float, ...] | None = None,
        sampling_seed: int | None = None,
    ) -> None:
        settings = Settings(sigma, epsilon, delta, max_bytes, seed, moments, geo, normalize, scale, sampling_seed)
        super().__init__(settings, SummarySpec(-1))


class FirstMomentFn(_OneStatisticFn):
    """M1, the sum of D, as an `Estimate` within epsilon.

    It keeps AMS counters (768 KiB at the defaults), or above three dimensions a reservoir. See Algorithm 4 of
    Qin Zhang, "Streaming Algorithms for Gaussian Kernel Density Statistics".

    Args:
        sigma: The kernel's bandwidth: the distance at which two points are 61% alike, in the points' units.
        epsilon: The relative error to size the sketch for.
        delta: The chance that an interval misses the truth.
        max_bytes: A cap on a sketch's stored size. Where it keeps epsilon from being met, the intervals are wider.
        seed: Chooses the hashes. Only sketches with the same seed merge.
        moments: The orders p >= 2 of the moments to report.
        geo: Whether the points are (latitude, longitude) in degrees. Sigma is then in metres.
        normalize: Whether to scale each point to unit length.
        scale: A unit for each coordinate, to divide it by.
        sampling_seed: For tests: makes the sampling repeatable, as in `DensitySketch`.
    """

    def __init__(
        self,
        sigma: float,
        *,
        epsilon: float = 0.02,
        delta: float = 0.05,
        max_bytes: int = DEFAULT_MAX_BYTES,
        seed: int = 0,
        moments: tuple[int, ...] = (2,),
        geo: bool = False,
        normalize: bool = False,
        scale: tuple[float, ...] | None = None,
        sampling_seed: int | None = None,
    ) -> None:
        settings = Settings(sigma, epsilon, delta, max_bytes, seed, moments, geo, normalize, scale, sampling_seed)
        super().__init__(settings, SummarySpec(1))


class DensityMomentFn(_OneStatisticFn):
    """The sum of D ** p, as an `Estimate`, from a reservoir that grows like n ** (p / (p + 1)) up to `max_bytes`.

    The upper bound allows for a cluster that the sample missed, so it is wide for a thin sample of sparse points.

    Args:
        sigma: The kernel's bandwidth: the distance at which two points are 61% alike, in the points' units.
        p: The order of the moment: an integer of at least 2.
        epsilon: The relative error to size the sketch for.
        delta: The chance that an interval misses the truth.
        max_bytes: A cap on a sketch's stored size. Where it keeps epsilon from being met, the intervals are wider.
        seed: Chooses the hashes. Only sketches with the same seed merge.
        moments: The orders p >= 2 of the moments to report.
        geo: Whether the points are (latitude, longitude) in degrees. Sigma is then in metres.
        normalize: Whether to scale each point to unit length.
        scale: A unit for each coordinate, to divide it by.
        sampling_seed: For tests: makes the sampling repeatable, as in `DensitySketch`.
    """

    def __init__(
        self,
        sigma: float,
        p: int = 2,
        *,
        epsilon: float = 0.02,
        delta: float = 0.05,
        max_bytes: int = DEFAULT_MAX_BYTES,
        seed: int = 0,
        moments: tuple[int, ...] = (2,),
        geo: bool = False,
        normalize: bool = False,
        scale: tuple[float, ...] | None = None,
        sampling_seed: int | None = None,
    ) -> None:
        self.p = integer("p", p, 2, 2**32)
        settings = Settings(sigma, epsilon, delta, max_bytes, seed, moments, geo, normalize, scale, sampling_seed)
        super().__init__(settings, SummarySpec(self.p))

    def display_data(self) -> dict[str, Any]:
        return {**super().display_data(), "p": self.p}


class EnvelopeDiversityFn(_OneStatisticFn):
    """The diversity index by Algorithms 1 to 3 of the paper, as an `Estimate`.

    The paper is Qin Zhang's "Streaming Algorithms for Gaussian Kernel Density Statistics". This is here for comparison:
    `DiversityIndexFn` is faster and more accurate in the same memory. Above three dimensions the two are the same.

    Args:
        sigma: The kernel's bandwidth: the distance at which two points are 61% alike, in the points' units.
        cell_side: The grid's side in sigmas (the paper's Delta / sigma).
        truncation: Where envelopes are cut off (T). If weights are below 1, use 8 over the least of them.
        repetitions: Rounded up to a power of two. By default, enough for epsilon, up to 4,096.
        blocks: How many means the median is taken of (kappa).
        epsilon: The relative error to size the sketch for.
        delta: The chance that an interval misses the truth.
        max_bytes: A cap on a sketch's stored size. Where it keeps epsilon from being met, the intervals are wider.
        seed: Chooses the hashes. Only sketches with the same seed merge.
        moments: The orders p >= 2 of the moments to report.
        geo: Whether the points are (latitude, longitude) in degrees. Sigma is then in metres.
        normalize: Whether to scale each point to unit length.
        scale: A unit for each coordinate, to divide it by.
        sampling_seed: For tests: makes the sampling repeatable, as in `DensitySketch`.
    """

    def __init__(
        self,
        sigma: float,
        *,
        cell_side: float = 0.25,
        truncation: float = 8.0,
        repetitions: int | None = None,
        blocks: int = 16,
        epsilon: float = 0.02,
        delta: float = 0.05,
        max_bytes: int = DEFAULT_MAX_BYTES,
        seed: int = 0,
        moments: tuple[int, ...] = (2,),
        geo: bool = False,
        normalize: bool = False,
        scale: tuple[float, ...] | None = None,
        sampling_seed: int | None = None,
    ) -> None:
        settings = Settings(sigma, epsilon, delta, max_bytes, seed, moments, geo, normalize, scale, sampling_seed)
        super().__init__(settings, EnvelopeSpec.of(settings, cell_side, truncation, repetitions, blocks))

    def display_data(self) -> dict[str, Any]:
        return {**super().display_data(), **{name: x for name, x in vars(self._spec).items() if name != "order"}}
