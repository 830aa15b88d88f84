"""Many keys at once. The limits are shrunk, so that a few thousand points take every route."""

import pickle

import apache_beam as beam
import numpy as np
import pytest
from apache_beam.pvalue import TaggedOutput
from apache_beam.testing.util import assert_that, equal_to
from apache_beam.transforms.window import GlobalWindow

import gk_beam as gk
from gk_beam.sketches.groups.grouped_points import GroupedPoints
from gk_beam.sketches.settings import Settings
from gk_beam.transforms.combine.many_keys import after_shuffle, batching, before_shuffle
from tests.support import assert_close, pipeline, sketch_of, truth


@pytest.fixture
def shrunk(monkeypatch):
    for name, value in (
        ("BUFFER_BYTES", 20_000),
        ("SKETCH_BYTES", 30_000),
        ("LARGE_GROUP", 40),
        ("BUCKETS", 2),
        ("SHARDS", 16),
    ):
        monkeypatch.setattr(before_shuffle, name, value)
    monkeypatch.setattr(batching, "_BATCH_VALUES", 2000)


@pytest.mark.parametrize("small_limits", [False, True])
def test_every_key_gets_all_its_points_whatever_route_they_take(small_limits, request, rng):
    if small_limits:
        request.getfixturevalue("shrunk")
    sizes = {**dict.fromkeys(range(60), 5), "one": 1, ("mid", 1): 300, None: 1500, "large": 3000, b"large": 2500}
    points = {key: rng.normal(size=(size, 1 + (key != 7))) * 5 for key, size in sizes.items()}
    weights = {key: np.ones(size) for key, size in sizes.items()}
    elements = [("empty", gk.Points(np.empty((0, 2)), rejected=2)), ("weightless", gk.Points([[1, 2]], 0))]
    for key, own in points.items():
        for at, rows in enumerate(
            np.split(np.arange(len(own)), sorted(rng.integers(len(own) + 1, size=len(own) // 100 + 2)))
        ):
            if at % 3 == 0:
                elements += [(key, tuple(row)) for row in own[rows].tolist()]
            else:
                weights[key][rows] = rng.integers(0, 4, len(rows)) if at % 3 == 1 else 1
                elements.append((key, gk.Points(own[rows], weights[key][rows] if at % 3 == 1 else None, rejected=1)))
    rejected = {key: sum(getattr(e, "rejected", 0) for k, e in elements if k == key) for key, _ in elements}

    def check(found):
        assert {(key, report.rejected) for key, report, _ in found} == set(rejected.items())
        assert len(found) == len(rejected)
        for key, report, time in found:
            assert time.micros // 1000 == GlobalWindow().max_timestamp().micros // 1000
            assert report.n == (weights[key].sum() if key in weights else 0)
            if report.n:
                kept = weights[key] > 0
                expected = truth(points[key][kept], weights=weights[key][kept])
                assert_close(report, expected, 1e-9 if sizes[key] < 2048 else 1e-3)
                assert report.diversity(4).value == pytest.approx(
                    report.n / (expected[3] / report.n) ** (1 / 3), rel=1e-3
                )

    with pipeline() as p:
        keyed = p | beam.Create([elements[i] for i in rng.permutation(len(elements))], reshuffle=False)
        reports = keyed | gk.DensityStats.PerKey(1.0)
        assert_that(reports | beam.Map(lambda pair, time=beam.DoFn.TimestampParam: (*pair, time)), check)


def test_the_input_can_be_read_beside_its_own_reports():
    with pipeline() as p:
        keyed = p | beam.Create([("a", 0.0), ("a", 0.0), ("b", 0.0)])
        reports = keyed | gk.DensityStats.PerKey(1.0)
        assert reports.element_type == beam.typehints.Tuple[str, gk.Report]
        sizes = keyed | beam.Map(lambda pair, known: known[pair[0]].n, beam.pvalue.AsDict(reports))
        assert_that(sizes, equal_to([2, 2, 1]))


@pytest.mark.parametrize(
    ("second", "message"),
    [
        ((1.0, 2.0, 3.0), "dimension changed from"),
        (np.array([[0, 0], [0, np.nan]]), "point 1: a coordinate is missing"),
    ],
)
def test_bad_input_is_refused_as_by_a_sketch(second, message):
    with pytest.raises(Exception, match=message), pipeline() as p:
        p | beam.Create([("a", np.zeros((3, 2))), ("a", second)]) | gk.DensityStats.PerKey(1.0)


def routed(batches):
    """What a bundle sends on, and the most that it ever held."""
    fn, sent, most = before_shuffle.RouteGroupsFn([Settings(1.0)], keyed=True), [], 0
    fn.start_bundle()
    for batch in batches:
        sent += fn.process(batch)
        most = max(most, fn._buffer.nbytes + sum(held.memory_bytes for held in fn._sketches.values()))
    sent += fn._flush_all()
    return [(each.value if isinstance(each, TaggedOutput) else each)[1] for each in sent], most


def test_a_bundle_holds_no_more_for_more_keys(shrunk, rng):
    _, most = routed(GroupedPoints.of([(key, gk.Points(rng.random((50, 2))))]) for key in range(1000))
    assert most <= before_shuffle.BUFFER_BYTES + before_shuffle.SKETCH_BYTES


def test_points_travel_as_sketches_only_if_those_are_smaller(shrunk, rng):
    def chunks(side):
        rows = (gk.Points(rng.integers(side, size=(9000, 2)) * 5.0) for _ in range(8))
        return routed(GroupedPoints.of([(at % 2, points)]) for at, points in enumerate(rows))[0]

    dense = [chunk for chunk in chunks(3) if not isinstance(chunk, before_shuffle.LargeGroups)]
    assert [len(chunk.data) < 1000 for chunk in dense] == [True, True]
    assert sum(isinstance(chunk, GroupedPoints) for chunk in chunks(10**6)) >= 3


def test_a_shard_merges_every_bundles_sketch_with_the_points_that_came_unsketched(rng):
    """The local runner gives the first step one bundle, so the chunks of several are made by hand."""
    points = rng.normal(size=(600, 2)) * 5
    *sketched, unsketched = np.split(points, [50, 350, 500])
    values = [before_shuffle.StoredSketch("key", 0, sketch_of(part).to_bytes(), len(part)) for part in sketched]
    values.append(GroupedPoints.of([("key", gk.Points(unsketched))]))
    chunks = [(type(value).__name__, pickle.dumps(value), "", 0) for value in values]
    fn = after_shuffle._ShardFn([Settings(1.0)], lambda sketches: [sketches], False)
    fn.start_bundle()
    (merged,) = [*fn.process((0, chunks)), *(output.value for output in fn.finish_bundle())]
    assert (merged.rows, merged.accumulators[0].n) == (600, 600)
    assert_close(merged.accumulators[0].report(), truth(points), 1e-9)
