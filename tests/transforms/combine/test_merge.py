"""One rule for merging sketches whose limits differ: in the transform, in the command, and in any order."""

import tempfile

import apache_beam as beam
import numpy as np
import pytest
from apache_beam.testing.util import assert_that, equal_to
from apache_beam.transforms import window

import gk_beam as gk
from gk_beam.transforms.combine.merge import MergeFn
from tests.cli.running import run_json
from tests.support import pipeline, sketch_of, truth

POINTS = np.random.default_rng(0).random((6000, 2)) * 300
EXPECTED = truth(POINTS)


@pytest.fixture(scope="module")
def parts():
    """Each is exact, but together they are far past the small budget. No one has all the most generous limits."""
    large, *small = np.split(POINTS, 20)
    small = [sketch_of(points, max_bytes=16 << 10, epsilon=0.01, moments=(3,)) for points in small]
    return [sketch_of(large, max_bytes=32 << 20, delta=0.01), *small]


def assert_nothing_lost(sketch):
    settings, report = sketch.settings, sketch.report()
    assert (settings.max_bytes, settings.epsilon, settings.delta, settings.moments) == (32 << 20, 0.01, 0.01, (2, 3))
    assert report.diversity_index.method == "cells"
    assert report.diversity_index.value == pytest.approx(EXPECTED[-1], rel=1e-3)
    assert report.moments[3].value == pytest.approx(EXPECTED[3], rel=2e-3)


def test_the_transform_loses_nothing_in_either_order_and_keeps_keys_apart(parts):
    def check(pairs):
        merged = dict(pairs)
        assert merged.pop("small").settings == parts[1].settings
        assert merged.keys() == {"first", "last"}
        for sketch in merged.values():
            assert_nothing_lost(sketch)

    elements = [("first", each) for each in parts] + [("last", each.to_bytes()) for each in parts[::-1]]
    elements += [("small", each) for each in parts[1:]]
    with pipeline() as p:
        assert_that(p | beam.Create(elements, reshuffle=False) | gk.MergeSketches.PerKey(), check)
        whole = p | "LargeLast" >> beam.Create(parts[::-1], reshuffle=False) | gk.MergeSketches.Globally()
        assert_that(whole, lambda sketches: assert_nothing_lost(*sketches), "Globally")


@pytest.mark.parametrize("step", [1, -1])
def test_the_command_loses_nothing_in_either_order(parts, step, tmp_path):
    paths = [tmp_path / f"{number:02}.gks" for number in range(len(parts))]
    for path, sketch in zip(paths, parts[::step], strict=True):
        path.write_bytes(sketch.to_bytes())
    run_json("merge", *paths, "--save", tmp_path / "all.gks")
    assert_nothing_lost(gk.DensitySketch.from_bytes((tmp_path / "all.gks").read_bytes()))


def test_a_stream_cannot_look_ahead_but_its_order_does_not_matter(parts):
    fn = MergeFn()
    first, last = (fn.extract_output(fn.add_inputs(fn.create_accumulator(), parts[::step])) for step in (1, -1))
    assert first.settings == last.settings
    assert (first.settings.max_bytes, first.settings.epsilon, first.settings.moments) == (32 << 20, 0.01, (2, 3))
    one, other = first.report().diversity_index, last.report().diversity_index
    assert (one.value, one.upper) == pytest.approx((other.value, other.upper), rel=1e-9)
    assert one.lower <= EXPECTED[-1] <= one.upper


def test_windows_are_merged_apart_and_the_spilled_sketches_are_deleted(parts, tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    with pipeline() as p:
        stamped = p | beam.Create(enumerate(parts)) | beam.MapTuple(lambda at, x: window.TimestampedValue(x, at))
        merged = stamped | beam.WindowInto(window.FixedWindows(15)) | gk.MergeSketches.Globally()
        assert_that(merged | beam.Map(lambda sketch: sketch.n), equal_to([15 * 300, 5 * 300]))
    assert [list(folder.iterdir()) for folder in tmp_path.glob("gk-beam-*")] == [[]]


def test_workers_that_each_saw_several_limits_lose_none_of_their_sketches(parts):
    fn = MergeFn()
    workers = [fn.add_inputs(fn.create_accumulator(), some) for some in (parts[1:3], parts[3::-3], [], parts[4:5])]
    assert [len(worker) for worker in workers] == [1, 2, 0, 1]
    report = fn.extract_output(fn.merge_accumulators(workers)).report()
    assert report.n == 5 * 300
    assert report.diversity_index.lower <= truth(POINTS[: 5 * 300])[-1] <= report.diversity_index.upper
