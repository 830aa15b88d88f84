"""`gk.stats`: the diversity index and the moments, to epsilon."""

import functools
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from gk_beam.display.comparisons import render_with_options
from gk_beam.display.printing import printing_as_table
from gk_beam.display.sigma_advice import describe_doubt
from gk_beam.files.output import record_files
from gk_beam.files.report_options import ReportOptions
from gk_beam.files.sketch_set import SketchSource
from gk_beam.frames import counting
from gk_beam.frames.columns import NameOrValues, Names, Request
from gk_beam.frames.feedback import feedback_for
from gk_beam.frames.frame import Frame
from gk_beam.frames.keyed import ByKey, table_of, typed_keys
from gk_beam.refinement.reports import with_moments_for
from gk_beam.sketches.crowd import DECIDING_SHARE
from gk_beam.sketches.groups.group_sketches import crowd_share
from gk_beam.sketches.groups.many_reports import SmallGroupReports, are_small
from gk_beam.sketches.report import Report
from gk_beam.sketches.settings import DEFAULT_MAX_BYTES, Settings, diversity_orders
from gk_beam.tables.text_models import Model


def stats(
    data: Any,
    sigma: float | str,
    *,
    columns: Names = None,
    geo: bool | Names = False,
    text: str | None = None,
    model: Model | None = None,
    weight: NameOrValues = None,
    key: NameOrValues = None,
    baseline: SketchSource | None = None,
    hot_spots: int | None = None,
    orders: Iterable[float] = (),
    moments: tuple[int, ...] = (2,),
    one_pass: bool = False,
    epsilon: float = 0.02,
    delta: float = 0.05,
    max_bytes: int = DEFAULT_MAX_BYTES,
    seed: int = 0,
    normalize: bool = False,
    scale: tuple[float, ...] | None = None,
    strict: bool = False,
    progress: bool | None = None,
) -> Any:
    """Counts the really different points, as `gk-beam stats` and `MultiPassStats` do.

    It gives a `Report` or, with `key`, a `ByKey` of them.

    Args:
        data: An array, a pandas or Polars frame or column, a GeoDataFrame, an Arrow table or a Hugging Face dataset.
        sigma: The distance at which two points are 61% alike: a number in the points' units, or a length such as "2km".
        columns: The coordinates, or one column of vectors or geometry. The default is the only such column, or else
            every column of numbers.
        geo: The names of the latitude and the longitude, or True to find them. Distances are then in metres. A
            GeoDataFrame needs neither.
        text: One column of texts, to embed as unit vectors. Data that is just such a column needs no name.
        model: For texts: the name or folder of a sentence-transformers model, or a function from a list of texts to
            their vectors. The default is WordLlama.
        weight: A column of weights, or a weight for each row. A row of weight 3 counts as three rows.
        key: One column or a list of them, or a key for each row. Each key gets a report.
        baseline: What to compare with: a `DensitySketch`, its bytes, a dict of those by key, or a saved one's path.
        hot_spots: How many peaks of the density to give, in up to three dimensions.
        orders: The orders of diversity to print, and for which `Report.diversity` should have an answer.
        moments: The orders p >= 2 of the moments to report.
        one_pass: Answer from one sketch, even if its intervals are wider than epsilon.
        epsilon: The relative error to aim for.
        delta: The chance that an interval misses the truth.
        max_bytes: The size of a sketch. Points that do not fit in it take further passes.
        seed: Chooses the hashes and the samples.
        normalize: Scale each point to unit length.
        scale: A unit for each coordinate, to divide it by.
        strict: Whether an unusable row is an error. Otherwise it is skipped, with a warning.
        progress: Whether a long call draws a progress bar. By default it does in a terminal or a notebook.
    """
    with feedback_for(progress, strict) as feedback:
        request = Request(columns, geo, text, model, weight, key)
        frame = Frame(data, "the data", request)
        orders = diversity_orders(orders)
        settings = frame.settings(
            sigma,
            epsilon=epsilon,
            delta=delta,
            max_bytes=max_bytes,
            seed=seed,
            moments=moments,
            normalize=normalize,
            scale=scale,
        )
        settings, options = with_moments_for(orders, settings), ReportOptions.of(baseline, hot_spots)
        options = options.by_keys(frame.binding.key_names)
        options.check(settings, keyed=bool(frame.binding.keys))
        if options.baseline:
            frame.check_like(options.baseline)
        frame.read(settings, feedback)

        def report(key: str | None, batches: Sequence[Any]) -> Report:
            (result,) = counting.report_group(
                key, batches, [settings], feedback, orders=orders, one_pass=one_pass, options=options
            )
            return printing_as_table(result, settings, orders)

        result: Any
        if not frame.binding.keys:
            result = report(None, counting.all_points(frame))
            sketched, indices = [result], [result.diversity_index.value]
        else:
            groups = counting.points_by_key(frame)
            is_small = are_small(groups) & (not (options or orders))
            small, large = groups.take(np.flatnonzero(is_small)), groups.take(np.flatnonzero(~is_small))
            sketched = [report(key, [points]) for (key, _), points in feedback.track("counting", list(large))]
            reports = _Reports(SmallGroupReports(small, settings), sketched, settings)
            keys, table = typed_keys([key for key, _ in small.groups + large.groups], frame.key_schema), reports.table()
            result = ByKey(keys, reports, table, functools.partial(render_with_options, settings=settings))
            indices = table["diversity_index"].to_pylist()
        counting.warn_if_imprecise(sketched, settings, one_pass, feedback)
        crowded = sum(crowd_share(each) >= DECIDING_SHARE for each in sketched)
        if doubt := describe_doubt(indices, crowded, frame.size - len(frame.rejected), settings, "gk.profile"):
            feedback.warn(doubt)
        return result


class _Reports:
    """The reports of the small groups, and then those of the others."""

    def __init__(self, small: SmallGroupReports, large: list[Report], settings: Settings) -> None:
        self._small, self._large, self._settings = small, large, settings

    def __getitem__(self, index: int) -> Report:
        if index >= len(self._small):
            return self._large[index - len(self._small)]
        return printing_as_table(self._small[index], self._settings)

    def table(self) -> pa.Table:
        """Returns a row for each report, and makes no object for a small one."""
        tables = [table_of(self._large)] if self._large else []
        if count := len(self._small):
            tables.insert(0, record_files.table_of_columns(self._small.to_dict(), count))
        return pa.concat_tables(tables)
