"""For the unit tests of pipelines that use gk_beam."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

from apache_beam.options.pipeline_options import PipelineOptions
from apache_beam.testing.test_pipeline import TestPipeline
from apache_beam.testing.util import BeamAssertException, TestWindowedValue
from apache_beam.transforms.window import IntervalWindow
from apache_beam.utils.timestamp import Timestamp
from typing_extensions import Unpack

from gk_beam.runners.options import BATCH_RUNNER, STREAMING_RUNNER
from gk_beam.sketches.report import Report, totals_of
from gk_beam.sketches.settings import Options, positive
from gk_beam.sketches.sketch import exact
from gk_beam.streaming.outputs import WindowResult

__all__ = ["matches_exact", "offline_pipeline"]

_Group = tuple[IntervalWindow | None, tuple[Any, ...]]  # the key is in a tuple, which is empty if there is none
_SAME_WEIGHT = 1e-9


def offline_pipeline(*, streaming: bool = False) -> TestPipeline:
    """A `TestPipeline` that downloads nothing and reads no command line. `TestStream` needs `streaming`."""
    runner = STREAMING_RUNNER if streaming else BATCH_RUNNER
    return TestPipeline(runner=runner, options=PipelineOptions([], streaming=streaming))


def matches_exact(
    points: Any, sigma: float, *, tolerance: float = 0.02, **options: Unpack[Options]
) -> Callable[[Iterable[Any]], None]:
    """A matcher for `assert_that`: there is a report for each set of points and no other, and each is about right.

    It takes a `Report`, a (key, `Report`) or a `WindowResult`. Of a window's panes, the one with most points counts.

    Args:
        points: An array or `Points`; or a dict of those by key; or a dict of either by `IntervalWindow`, for which
            plain reports need `assert_that(..., reify_windows=True)`.
        tolerance: How far each statistic may be from the exact one, as a share of it. `n` must be equal.
        options: Those that say what a point is: `geo`, `normalize` and `scale`.
    """
    positive("tolerance", tolerance)
    expected = dict(_groups(points))
    by_window = any(window is not None for window, _ in expected)

    def check(results: Iterable[Any]) -> None:
        labelled = sorted(map(_labelled, results), key=lambda pair: pair[1].n)
        if by_window and any(window is None for (window, _), _ in labelled):
            raise BeamAssertException("the reports have no windows; give assert_that reify_windows=True")
        found, counts = dict(labelled), Counter(group for group, _ in labelled)
        faults = [f"{_named(group)}there is no report" for group in expected if group not in found]
        faults += [f"{_named(group)}there are {n} reports" for group, n in counts.items() if n > 1 and not group[0]]
        for group, report in found.items():
            wrong = (
                _faults(report, expected[group], sigma, tolerance, options) if group in expected else ["not expected"]
            )
            faults += [_named(group) + fault for fault in wrong]
        if faults:
            raise BeamAssertException("\n".join(faults))

    return check


def _groups(points: Any, window: IntervalWindow | None = None) -> Iterator[tuple[_Group, Any]]:
    if not isinstance(points, Mapping):
        yield (window, ()), points
        return
    for name, inner in points.items():
        yield from _groups(inner, name) if isinstance(name, IntervalWindow) else [((window, (name,)), inner)]


def _labelled(result: Any) -> tuple[_Group, Report]:
    window = None
    if isinstance(result, TestWindowedValue):
        result, window = result.value, next((w for w in result.windows if isinstance(w, IntervalWindow)), None)
    if isinstance(result, WindowResult):
        label = result._label
        window = IntervalWindow(*(Timestamp(micros=bound) for bound in label.window)) if label.window else None
        return (window, (label.key,) * label.keyed), result.report
    key, report = (result[:1], result[1]) if isinstance(result, tuple) and len(result) == 2 else ((), result)
    if not isinstance(report, Report):
        raise BeamAssertException(
            f"expected a Report, a key and a Report, or a WindowResult, but found {result!r:.200}"
        )
    return (window, key), report


def _named(group: _Group) -> str:
    window, key = group
    return "".join([f"window {window}: "] * (window is not None) + [f"key {each!r}: " for each in key])


def _faults(report: Report, points: Any, sigma: float, tolerance: float, options: Options) -> Iterator[str]:
    options = {**options, "moments": tuple(report.moments)}
    truth = exact(points, sigma, **options)
    if report.sigma != truth.sigma:
        yield f"sigma is {report.sigma:g}, not {truth.sigma:g}"
    if not abs(report.n - truth.n) <= _SAME_WEIGHT * truth.n:
        yield f"n is {report.n:.10g}, not {truth.n:.10g}"
    for order, estimate in totals_of(report).items():
        value, right = estimate.value, totals_of(truth)[order].value
        if value != right and not abs(value - right) <= tolerance * right:
            name, off = "diversity_index" if order < 0 else f"m{order}", f"{value / right - 1:+.2%}" if right else "all"
            yield f"{name} is {value:.6g} by {estimate.method}, not {right:.6g}: {off} off, over {100 * tolerance:g}%"
