"""Every statistic to epsilon, for bounded input."""

from typing import Any

import apache_beam as beam
from typing_extensions import Unpack

from gk_beam.files.sketch_set import SketchSource
from gk_beam.sketches.settings import Options
from gk_beam.transforms.combine.combine_fns import SketchFn, display_data_of
from gk_beam.transforms.combine.report_options import ReportOptions
from gk_beam.transforms.multipass.refine import Refine
from gk_beam.transforms.multipass.rereading import read_first, require_batch
from gk_beam.transforms.upstream import check_points


class _MultiPass(beam.PTransform):  # type: ignore[type-arg]
    def __init__(
        self,
        sigma: float,
        *,
        read: Any = None,
        baseline: SketchSource | None = None,
        hot_spots: int | None = None,
        **options: Unpack[Options],
    ) -> None:
        super().__init__()
        self._fn, self._extras = SketchFn(sigma, **options), ReportOptions.of(baseline, hot_spots)
        self._extras.check(self._fn.settings, keyed=isinstance(self, MultiPassStats.PerKey))
        self._read = read

    def _first(self, sources: Any) -> Any:
        points = read_first(sources, self._read)
        check_points(points, self._fn.settings)
        require_batch(sources, "MultiPassStats")
        return points

    def _refine(self, sources: Any, read: Any) -> Refine:
        return Refine(sources, read, self._fn.settings.sampling_seed, self._extras.added)

    def default_label(self) -> str:
        return type(self).__qualname__

    def display_data(self) -> dict[str, Any]:
        return display_data_of(self._fn.settings)


class MultiPassStats:
    """Every statistic to epsilon in any dimension, for bounded input in the global window.

    The first pass makes a `DensitySketch`. Only if that misses epsilon is the input read again: in up to three
    dimensions once, to shuffle its cells by tile, and in more twice. Both transforms take `DensitySketch`'s options,
    and `read`: a transform from their input, such as file names, to elements. It is applied anew in each pass, and must
    give the same points each time. Without it the input is the elements, which the runner then holds between passes.
    `baseline` and `hot_spots` are as for `DensityStats`, and are answered from the first pass.
    """

    class Globally(_MultiPass):
        """One `Report`."""

        def expand(self, sources: Any) -> Any:
            sketches = self._first(sources) | beam.CombineGlobally(self._fn) | beam.WithKeys(None)
            return sketches | self._refine(sources, _Unkeyed(self._read)) | beam.Values()

    class PerKey(_MultiPass):
        """(key, element) in, (key, `Report`) out."""

        def expand(self, sources: Any) -> Any:
            sketches = self._first(sources) | beam.CombinePerKey(self._fn)
            return sketches | self._refine(sources, self._read)


class _Unkeyed(beam.PTransform):  # type: ignore[type-arg]
    def __init__(self, read: Any) -> None:
        super().__init__()
        self._read = read

    def expand(self, sources: Any) -> Any:
        return read_first(sources, self._read) | beam.WithKeys(None)
