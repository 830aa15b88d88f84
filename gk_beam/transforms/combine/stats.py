"""One result per window, or per key and window, in any windowing."""

from typing import Any, TypeVar

import apache_beam as beam
from typing_extensions import Unpack

from gk_beam.files.sketch_set import SketchSource
from gk_beam.sketches.report import Report
from gk_beam.sketches.settings import Options
from gk_beam.sketches.sketch import DensitySketch
from gk_beam.transforms.combine.combine_fns import DensityStatsFn, MergeFn, SketchFn
from gk_beam.transforms.combine.fanout import CombineWithFanout, shard_count
from gk_beam.transforms.combine.many_keys import per_key
from gk_beam.transforms.combine.report_options import ReportOptions
from gk_beam.transforms.upstream import check_points

_Key = TypeVar("_Key")


class _Combine(beam.PTransform):  # type: ignore[type-arg]
    def __init__(self, combine_fn: beam.CombineFn, fanout: int | None) -> None:
        super().__init__()
        self._fn = combine_fn
        self._fanout = shard_count(fanout)

    def default_label(self) -> str:
        return type(self).__qualname__

    def display_data(self) -> dict[str, Any]:
        return {**self._fn.display_data(), "fanout": self._fanout}

    def _per_key(self, keyed: Any) -> Any:
        return keyed | CombineWithFanout(self._fn, self._fanout)

    def _globally(self, elements: Any, with_default: bool) -> Any:
        # Only a bounded input in the plain global window has a "whole" that can turn out empty.
        with_default = with_default and elements.windowing.is_default() and elements.is_bounded
        if self._fanout == 1:
            return elements | beam.CombineGlobally(self._fn).with_defaults(with_default)
        results = self._per_key(elements | beam.WithKeys(None)) | beam.Values()
        if not with_default:
            return results
        once = elements.pipeline | beam.Create([None])
        return once | beam.FlatMap(_or_empty, beam.pvalue.AsList(results), self._fn)


def _or_empty(_: None, results: list[Any], combine_fn: beam.CombineFn) -> list[Any]:
    return results or [combine_fn.extract_output(combine_fn.create_accumulator())]


class _Sketching(_Combine):
    _gives_sketches = False

    def __init__(
        self,
        sigma: float,
        *,
        fanout: int | None = None,
        baseline: SketchSource | None = None,
        hot_spots: int | None = None,
        **options: Unpack[Options],
    ) -> None:
        self._extras = ReportOptions.of(baseline, hot_spots)
        if self._extras and self._gives_sketches:
            raise ValueError("baseline and hot_spots are for DensityStats; a sketch has compare() and hot_spots()")
        fn = (SketchFn if self._extras or self._gives_sketches else DensityStatsFn)(sigma, **options)
        self._settings = fn.settings
        self._extras.check(fn.settings, keyed=isinstance(self, DensityStats.PerKey))
        super().__init__(fn, fanout)


class DensityStats:
    """Points in, a `Report` out.

    Both transforms take `DensitySketch`'s options, and `fanout`: over how many workers to spread a hot key. Unlike
    Beam's own fanout, it keeps late data.

    With `baseline`, each report is compared with that: a `DensitySketch`, its bytes, a dict of those by key, or the
    path of saved ones. With `hot_spots`, each has up to so many peaks.
    """

    class Globally(_Sketching):
        """One `Report` per window. No points at all, in the global window, give one of zeros."""

        def expand(self, points: Any) -> Any:
            check_points(points, self._settings)
            found = self._globally(points, with_default=True)
            return found | "ReportOptions" >> beam.Map(self._extras.report) if self._extras else found

    class PerKey(_Sketching):
        """(key, element) in, (key, `Report`) out.

        Bounded input in the global window, with no `fanout`, is handled many keys at a time and in bounded memory.
        """

        def expand(self, keyed: Any) -> Any:
            check_points(keyed, self._settings)
            whole = keyed.is_bounded and keyed.windowing.is_default()
            if whole and self._fanout == 1 and not self._gives_sketches:
                return per_key.reports(keyed, self._settings, self._extras)
            found = self._per_key(keyed)
            return found | "ReportOptions" >> beam.Map(_reported, self._extras) if self._extras else found


def _reported(pair: tuple[_Key, DensitySketch], extras: ReportOptions) -> tuple[_Key, Report]:
    return pair[0], extras.report(pair[1], pair[0])


class DensitySketches:
    """As `DensityStats`, but the output is the `DensitySketch`, to store with `to_bytes` and merge later."""

    class Globally(DensityStats.Globally):
        """One `DensitySketch` per window."""

        _gives_sketches = True

    class PerKey(DensityStats.PerKey):
        """(key, element) in, (key, `DensitySketch`) out."""

        _gives_sketches = True


class _Merging(_Combine):
    def __init__(self) -> None:
        super().__init__(MergeFn(), None)  # type: ignore[no-untyped-call]


class MergeSketches:
    """Sketches or their stored bytes in, one `DensitySketch` out. Where budgets differ, the largest is kept."""

    class Globally(_Merging):
        """One `DensitySketch` per window that has any."""

        def expand(self, sketches: Any) -> Any:
            merged = self._globally(sketches, with_default=False)
            return merged | beam.Filter(_is_sketch).with_output_types(DensitySketch)

    class PerKey(_Merging):
        """(key, sketch or bytes) in, (key, `DensitySketch`) out."""

        def expand(self, keyed: Any) -> Any:
            return self._per_key(keyed) | beam.Filter(lambda pair: _is_sketch(pair[1]))


def _is_sketch(merged: Any) -> bool:
    """A trigger can fire an empty pane, which has no sketch."""
    return merged is not None
