"""One report or sketch for each window, or for each key and window, in any windowing."""

from typing import Any, TypeVar

import apache_beam as beam
from apache_beam.pvalue import AsList, PCollection

from gk_beam.files.report_options import ReportOptions, ReportSchema
from gk_beam.files.sketch_set import SketchSource
from gk_beam.sketches.report import Report
from gk_beam.sketches.settings import DEFAULT_MAX_BYTES, Settings
from gk_beam.sketches.sketch import DensitySketch
from gk_beam.transforms.combine.combine_fns import DensityStatsFn, SketchFn
from gk_beam.transforms.combine.fanout import CombineWithFanout, shard_count
from gk_beam.transforms.combine.many_keys import reports
from gk_beam.transforms.nested import NestedTransform
from gk_beam.transforms.upstream import check_points, key_names

_Key = TypeVar("_Key")


class _Combine(NestedTransform):
    """Combines points into sketches, or into reports if it is given report options."""

    def __init__(self, settings: Settings, fanout: int | None, options: ReportOptions | None, *, keyed: bool) -> None:
        super().__init__()
        self._settings, self._fanout, self._options = settings, shard_count(fanout), options or ReportOptions()
        self._options.check(settings, keyed=keyed)
        self._keeps_keys = keyed
        self._report_schema = ReportSchema(settings.moments, keyed, self._options)
        # A baseline and hot spots need the sketch, so then the report is made in a step of its own.
        self._fn = SketchFn(settings) if options is None or options else DensityStatsFn(**settings.options())

    def display_data(self) -> dict[str, Any]:
        return {**self._fn.display_data(), "fanout": self._fanout}

    def _globally(self, points: Any) -> Any:
        check_points(points, self._settings, self._options.baseline)
        # Only bounded input in the plain global window can be known to have no elements.
        with_default = points.windowing.is_default() and points.is_bounded
        if self._fanout == 1:
            return points | beam.CombineGlobally(self._fn).with_defaults(with_default)
        results = points | beam.WithKeys(None) | CombineWithFanout(self._fn, self._fanout) | beam.Values()
        if not with_default:
            return results
        return points.pipeline | beam.Create([None]) | beam.FlatMap(_or_empty, AsList(results), self._fn)


def _or_empty(_: None, results: list[Any], combine_fn: beam.CombineFn) -> list[Any]:
    return results or [combine_fn.extract_output(combine_fn.create_accumulator())]


class DensityStats:
    """Points in, a `Report` out, in one pass and in any windowing. Use `.Globally` or `.PerKey`.

    An element is a number, a flat sequence (one point), a 2-D array (a point in each row) or `Points`.
    """

    class Globally(_Combine):
        """One `Report` for each window. No points at all, in the global window, give a report of zeros.

        Args:
            sigma: The kernel's bandwidth: the distance at which two points are 61% alike, in the points' units.
            fanout: How many workers to spread the combine over. Unlike Beam's own fanout, it keeps late data.
            baseline: What to compare each report with: a `DensitySketch`, its bytes, or the path of saved sketches.
            hot_spots: How many peaks of the density to give, in up to three dimensions.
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
            fanout: int | None = None,
            baseline: SketchSource | None = None,
            hot_spots: int | None = None,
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
            super().__init__(settings, fanout, ReportOptions.of(baseline, hot_spots), keyed=False)

        def expand(self, points: PCollection[Any]) -> PCollection[Report]:
            results: PCollection[Any] = self._globally(points)
            return results | "Extras" >> beam.Map(self._options.report) if self._options else results

    class PerKey(_Combine):
        """(key, element) in; (key, `Report`) out, for each window.

        Bounded input in the global window, with no `fanout`, is handled many keys at a time and in bounded memory.

        Args:
            sigma: The kernel's bandwidth: the distance at which two points are 61% alike, in the points' units.
            fanout: How many workers to spread each key over. Unlike Beam's own fanout, it keeps late data.
            baseline: What to compare each report with: a `DensitySketch`, its bytes, a dict of those by key, or the
                path of saved sketches.
            hot_spots: How many peaks of the density to give, in up to three dimensions.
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
            fanout: int | None = None,
            baseline: SketchSource | None = None,
            hot_spots: int | None = None,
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
            super().__init__(settings, fanout, ReportOptions.of(baseline, hot_spots), keyed=True)

        def expand(self, points: PCollection[tuple[_Key, Any]]) -> PCollection[tuple[_Key, Report]]:
            check_points(points, self._settings, self._options.baseline)
            options = self._options.by_keys(key_names(points))
            if points.is_bounded and points.windowing.is_default() and self._fanout == 1:
                return reports.report_per_key(points, self._settings, options)
            results: PCollection[Any] = points | CombineWithFanout(self._fn, self._fanout)
            return results | "Extras" >> beam.Map(_keyed_report, options) if options else results


def _keyed_report(pair: tuple[_Key, DensitySketch], options: ReportOptions) -> tuple[_Key, Report]:
    key, sketch = pair
    return key, options.report(sketch, key)


class DensitySketches:
    """Points in, a `DensitySketch` out, to store with `to_bytes` and merge later. Use `.Globally` or `.PerKey`.

    Elements are as for `DensityStats`. A sketch holds some of the points themselves, so guard it as you do them.
    """

    class Globally(_Combine):
        """One `DensitySketch` for each window. No points at all, in the global window, give an empty one.

        Args:
            sigma: The kernel's bandwidth: the distance at which two points are 61% alike, in the points' units.
            fanout: How many workers to spread the combine over. Unlike Beam's own fanout, it keeps late data.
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
            fanout: int | None = None,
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
            super().__init__(settings, fanout, None, keyed=False)

        def expand(self, points: PCollection[Any]) -> PCollection[DensitySketch]:
            return self._globally(points)

    class PerKey(_Combine):
        """(key, element) in; (key, `DensitySketch`) out, for each window.

        Args:
            sigma: The kernel's bandwidth: the distance at which two points are 61% alike, in the points' units.
            fanout: How many workers to spread each key over. Unlike Beam's own fanout, it keeps late data.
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
            fanout: int | None = None,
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
            super().__init__(settings, fanout, None, keyed=True)

        def expand(self, points: PCollection[tuple[_Key, Any]]) -> PCollection[tuple[_Key, DensitySketch]]:
            check_points(points, self._settings, self._options.baseline)
            return points | CombineWithFanout(self._fn, self._fanout)
