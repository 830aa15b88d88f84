import apache_beam as beam
import numpy as np
import pytest
from apache_beam.testing.util import assert_that, equal_to
from apache_beam.transforms import window

import gk_beam as gk
from tests.support import SMALL, assert_close, cloud, pipeline, sketch_of, truth


def matches(expected, tolerance=1e-3):
    """A matcher for (key, Report) pairs, given each key's statistics."""

    def check(pairs):
        assert sorted(key for key, _ in pairs) == sorted(expected)
        for key, report in pairs:
            assert_close(report, expected[key], tolerance)

    return check


@pytest.mark.parametrize("fanout", [None, 3])
def test_globally_and_per_key(fanout):
    points, expected = cloud(3000, 2, 5)
    with pipeline() as p:
        mixed = p | beam.Create([points[:2900], *map(tuple, points[2900:].tolist())])
        assert_that(mixed | gk.DensityStats.Globally(1.0, fanout=fanout) | beam.WithKeys(0), matches({0: expected}))
        keyed = p | "Keyed" >> beam.Create([("a", points[:50]), ("b", 1.5), ("a", points[50]), ("b", 2)])
        per_key = matches({"a": truth(points[:51]), "b": truth([[1.5], [2]])})
        assert_that(keyed | gk.DensityStats.PerKey(1.0, moments=(2, 3), fanout=fanout), per_key, label="PerKey")


@pytest.mark.parametrize("fanout", [None, 3])
def test_no_input_gives_zeros(fanout):
    with pipeline() as p:
        reports = p | beam.Create([]) | gk.DensityStats.Globally(1.0, fanout=fanout)
        assert_that(reports | beam.Map(lambda report: (report.n, report.m1.value)), equal_to([(0, 0)]))


@pytest.mark.parametrize(
    ("windows", "spans"),
    [
        (window.FixedWindows(10), {0: (0, 2), 10: (2, 3), 30: (3, 4)}),
        (window.SlidingWindows(20, 10), {-10: (0, 2), 0: (0, 3), 10: (2, 3), 20: (3, 4), 30: (3, 4)}),
        (window.Sessions(8), {1: (0, 3), 35: (3, 4)}),
    ],
)
def test_any_windowing(windows, spans, rng):
    batches = rng.normal(size=(4, 20, 2))
    with pipeline() as p:
        reports = (
            p
            | beam.Create(list(zip(batches, (1, 6, 12, 35), strict=True)))
            | beam.MapTuple(window.TimestampedValue)
            | beam.WindowInto(windows)
            | gk.DensityStats.Globally(1.0)
            | beam.Map(lambda report, w=beam.DoFn.WindowParam: (int(w.start), report))
        )
        assert_that(reports, matches({start: truth(np.vstack(batches[a:b])) for start, (a, b) in spans.items()}))


def test_the_combine_fns_in_a_pipeline():
    points, expected = cloud(3000, 2, 5)
    fns = [
        gk.DiversityIndexFn(1.0),
        gk.FirstMomentFn(1.0),
        gk.DensityMomentFn(1.0),
        gk.EnvelopeDiversityFn(1.0, epsilon=0.2),
    ]
    with pipeline() as p:
        batches = p | beam.Create(np.array_split(points, 5))
        for at, (fn, order) in enumerate(zip(fns, (-1, 1, 2, -1), strict=True)):
            values = batches | f"Combine{at}" >> beam.CombineGlobally(fn) | f"Value{at}" >> beam.Map(float)
            assert_that(values, equal_to([pytest.approx(expected[order], rel=0.03)]), label=f"Check{at}")


def test_daily_sketches_roll_up_without_the_points():
    points, expected = cloud(3000, 2, 5)
    days = [((key, day), part) for day, part in enumerate(np.array_split(points, 4)) for key in "ab"[: 1 + (day == 0)]]
    with pipeline() as p:
        stored = (
            p
            | beam.Create(days)
            | gk.DensitySketches.PerKey(1.0)
            | beam.MapTuple(lambda label, sketch: (label[0], sketch.to_bytes()))
        )
        months = stored | gk.MergeSketches.PerKey() | beam.MapTuple(lambda key, sketch: (key, sketch.report()))
        assert_that(months, matches({"a": expected, "b": truth(points[:750])}))
        whole = stored | beam.Values() | gk.MergeSketches.Globally() | beam.Map(lambda sketch: (0, sketch.report()))
        assert_that(whole, matches({0: truth(np.vstack([points, points[:750]]))}), label="Whole")


@pytest.mark.parametrize("step", [1, -1])
def test_merging_keeps_the_largest_budget_in_either_order(step):
    sketches = [sketch_of([0, 0], max_bytes=SMALL), sketch_of([0, 0], max_bytes=2 * SMALL)][::step]
    with pipeline() as p:
        merged = p | beam.Create(sketches, reshuffle=False) | gk.MergeSketches.Globally()
        assert_that(merged | beam.Map(lambda sketch: (sketch.n, sketch.settings.max_bytes)), equal_to([(2, 2 * SMALL)]))
