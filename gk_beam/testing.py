"""For the unit tests of pipelines that use gk_beam."""

import functools
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

from apache_beam.options.pipeline_options import PipelineOptions
from apache_beam.testing.test_pipeline import TestPipeline
from apache_beam.testing.util import BeamAssertException, TestWindowedValue
from apache_beam.transforms.window import IntervalWindow
from apache_beam.utils.timestamp import Timestamp

from gk_beam.runners.options import BATCH_RUNNER, STREAMING_RUNNER
from gk_beam.sketches.report import Report, totals_by_order
from gk_beam.sketches.settings import DEFAULT_MAX_BYTES, positive
from gk_beam.sketches.sketch import exact
from gk_beam.streaming.outputs import WindowResult

__all__ = ["matches_exact", "offline_pipeline"]

_Group = tuple[IntervalWindow | None, tuple[Any, ...]]  # the key is in a tuple, which is empty if there is none
_SAME_WEIGHT = 1e-9


def offline_pipeline(*, streaming: bool = False) -> TestPipeline:
    """Returns a `TestPipeline` that downloads nothing and reads no command line.

    Args:
        streaming: Whether to use the DirectRunner's streaming engine, which `TestStream` needs.
    """
    runner = STREAMING_RUNNER if streaming else BATCH_RUNNER
    return TestPipeline(runner=runner, options=PipelineOptions([], streaming=streaming))


def matches_exact(
    points: Any,
    sigma: float,
    *,
    tolerance: float = 0.02,
    epsilon: float = 0.02,
    delta: float = 0.05,
    max_bytes: int = DEFAULT_MAX_BYTES,
    seed: int = 0,
    moments: tuple[int, ...] = (2,),
    geo: bool = False,
    normalize: bool = False,
    scale: tuple[float, ...] | None = None,
    sampling_seed: int | None = None,
) -> Callable[[Iterable[Any]], None]:
    """A matcher for `assert_that`: there is a report for each set of points and no other, and each is about right.

    It takes a `Report`, a (key, `Report`) or a `WindowResult`. Of a window's panes, the one with most points counts.

    Args:
        points: An array or `Points`; or a dict of those by key; or a dict of either by `IntervalWindow`, for which
            plain reports need `assert_that(..., reify_windows=True)`.
        sigma: The kernel's bandwidth: the distance at which two points are 61% alike, in the points' units.
        tolerance: How far each statistic may be from the exact one, as a share of it. `n` must be equal.
        epsilon: Has no effect. It is taken, like the next four, so that a transform's options can be passed on.
        delta: Has no effect.
        max_bytes: Has no effect.
        seed: Has no effect.
        moments: Has no effect: whichever moments a report has are checked.
        geo: Whether the points are (latitude, longitude) in degrees. Sigma is then in metres.
        normalize: Whether to scale each point to unit length.
        scale: A unit for each coordinate, to divide it by.
        sampling_seed: Has no effect.
    """
    positive("tolerance", tolerance)
    exact_report = functools.partial(exact, sigma=sigma, geo=geo, normalize=normalize, scale=scale)
    expected = dict(_expected_groups(points))
    by_window = any(window is not None for window, _ in expected)

    def check(results: Iterable[Any]) -> None:
        labelled = sorted(map(_with_group, results), key=lambda pair: pair[1].n)
        if by_window and any(window is None for (window, _), _ in labelled):
            raise BeamAssertException("the reports have no windows; give assert_that reify_windows=True")
        found, counts = dict(labelled), Counter(group for group, _ in labelled)
        faults = [f"{_describe(group)}there is no report" for group in expected if group not in found]
        faults += [f"{_describe(group)}there are {n} reports" for group, n in counts.items() if n > 1 and not group[0]]
        for group, report in found.items():
            truth = exact_report(expected[group], moments=tuple(report.moments)) if group in expected else None
            wrong = _differences(report, truth, tolerance) if truth else ["not expected"]
            faults += [_describe(group) + fault for fault in wrong]
        if faults:
            raise BeamAssertException("\n".join(faults))

    return check


def _expected_groups(points: Any, window: IntervalWindow | None = None) -> Iterator[tuple[_Group, Any]]:
    if not isinstance(points, Mapping):
        yield (window, ()), points
        return
    for name, inner in points.items():
        yield from _expected_groups(inner, name) if isinstance(name, IntervalWindow) else [((window, (name,)), inner)]


def _with_group(result: Any) -> tuple[_Group, Report]:
    window = None
    if isinstance(result, TestWindowedValue):
        result, window = result.value, next((w for w in result.windows if isinstance(w, IntervalWindow)), None)
    if isinstance(result, WindowResult):
        label = result._label
        window = IntervalWindow(*(Timestamp(micros=bound) for bound in label.window)) if label.window else None
        return (window, (result.key,) * label.keyed), result.report
    key, report = (result[:1], result[1]) if isinstance(result, tuple) and len(result) == 2 else ((), result)
    if not isinstance(report, Report):
        raise BeamAssertException(f"expected a Report, a key and a Report, or a WindowResult, not {result!r:.200}")
    return (window, key), report


def _describe(group: _Group) -> str:
    window, key = group
    return (f"window {window}: " if window else "") + (f"key {key[0]!r}: " if key else "")


def _differences(report: Report, truth: Report, tolerance: float) -> Iterator[str]:
    if report.sigma != truth.sigma:
        yield f"sigma is {report.sigma:g}, not {truth.sigma:g}"
    if not abs(report.n - truth.n) <= _SAME_WEIGHT * truth.n:
        yield f"n is {report.n:.10g}, not {truth.n:.10g}"
    for order, estimate in totals_by_order(report).items():
        value, right = estimate.value, totals_by_order(truth)[order].value
        if value != right and not abs(value - right) <= tolerance * right:
            name, off = "diversity_index" if order < 0 else f"m{order}", f"{value / right - 1:+.2%}" if right else "all"
            yield f"{name} is {value:.6g} by {estimate.method}, not {right:.6g}: {off} off, over {100 * tolerance:g}%"
