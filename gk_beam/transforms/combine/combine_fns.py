"""The sketches as CombineFns. One adapter does the work; each public class picks a plan and an output."""

from collections.abc import Iterable
from typing import Any

import apache_beam as beam
from apache_beam.typehints import with_input_types, with_output_types
from typing_extensions import Unpack

from gk_beam.runners.workers import limit_worker_threads
from gk_beam.sketches import sketch
from gk_beam.sketches.accumulator import Accumulator, restore
from gk_beam.sketches.estimate import Estimate
from gk_beam.sketches.report import Report
from gk_beam.sketches.settings import Options, Settings, integer
from gk_beam.sketches.sketch import DensitySketch
from gk_beam.sketches.summary_spec import ALL_STATISTICS, EnvelopeSpec, SummarySpec


def display_data_of(settings: Settings) -> dict[str, Any]:
    shown = {name: value for name, value in settings.options().items() if value is not None}
    # Display data has no lists, and its integers are signed.
    return {name: str(value) if isinstance(value, tuple) or "seed" in name else value for name, value in shown.items()}


class AccumulatorCoder(beam.coders.Coder):
    """The stored format itself: bounded by `max_bytes`, and stable across an update of a running job."""

    _sampling_seed = None  # a job that is being updated has the release's coder in its graph

    def __init__(self, plan: SummarySpec, sampling_seed: int | None = None) -> None:
        self._plan = plan
        self._sampling_seed = sampling_seed

    def encode(self, value: Accumulator) -> bytes:
        return value.to_bytes()

    def decode(self, encoded: bytes) -> Accumulator:
        return restore(encoded, self._plan, self._sampling_seed)


class _SketchingFn(beam.CombineFn):
    """An element is a number, a flat sequence, a 2-D array or `Points`."""

    def __init__(self, settings: Settings, plan: SummarySpec) -> None:
        self.settings = settings
        self._plan = plan

    def setup(self) -> None:
        limit_worker_threads()

    def create_accumulator(self) -> Accumulator:
        return Accumulator(self.settings, self._plan)

    def add_input(self, accumulator: Accumulator, element: Any) -> Accumulator:
        if not accumulator.intake.hold(element):  # as `update` would, one call sooner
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
        return AccumulatorCoder(self._plan, self.settings.sampling_seed)

    def display_data(self) -> dict[str, Any]:
        return display_data_of(self.settings)


@with_input_types(Any)
@with_output_types(Report)
class DensityStatsFn(_SketchingFn):
    """Every statistic at once, as a `Report`. It takes `DensitySketch`'s options, and has its accuracy."""

    def __init__(self, sigma: float, **options: Unpack[Options]) -> None:
        super().__init__(Settings(sigma, **options), ALL_STATISTICS)

    def extract_output(self, accumulator: Accumulator) -> Report:
        return accumulator.report()


@with_input_types(Any)
@with_output_types(DensitySketch)
class SketchFn(_SketchingFn):
    """The sketch itself, to store or to merge later."""

    def __init__(self, sigma: float, **options: Unpack[Options]) -> None:
        super().__init__(Settings(sigma, **options), ALL_STATISTICS)

    def extract_output(self, accumulator: Accumulator) -> DensitySketch:
        # A copy: the runner may go on adding to the accumulator.
        return DensitySketch.from_bytes(accumulator.to_bytes())


@with_input_types(Any)
@with_output_types(Estimate)
class _OneStatisticFn(_SketchingFn):
    def extract_output(self, accumulator: Accumulator) -> Estimate:
        (estimate,) = accumulator.answers().totals.values()
        return estimate

    def display_data(self) -> dict[str, Any]:
        return {name: value for name, value in super().display_data().items() if name != "moments"}


class DiversityIndexFn(_OneStatisticFn):
    """The sum of 1 / D, from the cell dictionary.

    Within about 0.01% while the cells fit in `max_bytes`, and about 1% from a sample of tiles after that. The answer
    does not depend on the points' order or partition. Above three dimensions it is exact while the distinct points fit,
    and then only a bracket.
    """

    def __init__(self, sigma: float, **options: Unpack[Options]) -> None:
        super().__init__(Settings(sigma, **options), SummarySpec(-1))


class FirstMomentFn(_OneStatisticFn):
    """The sum of D, within epsilon, from AMS counters (768 KiB at the defaults), or above three dimensions a reservoir.

    See Algorithm 4 of Qin Zhang, "Streaming Algorithms for Gaussian Kernel Density Statistics".
    """

    def __init__(self, sigma: float, **options: Unpack[Options]) -> None:
        super().__init__(Settings(sigma, **options), SummarySpec(1))


class DensityMomentFn(_OneStatisticFn):
    """The sum of D ** p for an integer p >= 2, from a reservoir that grows like n ** (p / (p + 1)) up to `max_bytes`.

    The upper bound allows for a cluster that the sample missed, so it is wide for a thin sample of sparse points.
    """

    def __init__(self, sigma: float, p: int = 2, **options: Unpack[Options]) -> None:
        self.p = integer("p", p, 2, 2**32)
        super().__init__(Settings(sigma, **options), SummarySpec(self.p))

    def display_data(self) -> dict[str, Any]:
        return {**super().display_data(), "p": self.p}


class EnvelopeDiversityFn(_OneStatisticFn):
    """The sum of 1 / D by Algorithms 1 to 3 of the paper.

    That is Qin Zhang's "Streaming Algorithms for Gaussian Kernel Density Statistics". This is here for comparison:
    `DiversityIndexFn` is faster and more accurate in the same memory. Above three dimensions the two are the same.

    Args:
        cell_side: The grid's side in sigmas (the paper's Delta / sigma).
        truncation: Where envelopes are cut off (T). If weights are below 1, use 8 over the least of them.
        repetitions: Rounded up to a power of two. By default, enough for epsilon, up to 4,096.
        blocks: How many means the median is taken of (kappa).
    """

    def __init__(
        self,
        sigma: float,
        *,
        cell_side: float = 0.25,
        truncation: float = 8.0,
        repetitions: int | None = None,
        blocks: int = 16,
        **options: Unpack[Options],
    ) -> None:
        settings = Settings(sigma, **options)
        super().__init__(settings, EnvelopeSpec.of(settings, cell_side, truncation, repetitions, blocks))

    def display_data(self) -> dict[str, Any]:
        return {**super().display_data(), **{name: x for name, x in vars(self._plan).items() if name != "order"}}


@with_input_types(Any)
@with_output_types(Any)
class MergeFn(beam.CombineFn):
    """Merges sketches or their stored bytes. Having no settings of its own, it gives None for no input."""

    def create_accumulator(self) -> list[Accumulator]:
        return []

    def add_input(self, accumulator: list[Accumulator], element: DensitySketch | bytes) -> list[Accumulator]:
        other = sketch.unwrap(element) if isinstance(element, DensitySketch) else restore(element)
        if not accumulator:
            accumulator.append(Accumulator(other.settings))
        elif _generosity(other.settings) > _generosity(accumulator[0].settings):
            # The same settings must win whatever the order.
            earlier, accumulator[0] = accumulator[0], Accumulator(other.settings)
            accumulator[0].merge(earlier)
        accumulator[0].merge(other)
        return accumulator

    def merge_accumulators(self, accumulators: Iterable[list[Accumulator]]) -> list[Accumulator]:
        rest = iter(accumulators)
        merged = next(rest, [])
        for accumulator in rest:
            for part in accumulator:
                self.add_input(merged, sketch.wrap(part))
        return merged

    def extract_output(self, accumulator: list[Accumulator]) -> DensitySketch | None:
        return DensitySketch.from_bytes(accumulator[0].to_bytes()) if accumulator else None


def _generosity(settings: Settings) -> tuple[Any, ...]:
    return settings.max_bytes, -settings.epsilon, -settings.delta, len(settings.moments), settings.moments
