import apache_beam as beam
import pytest
from apache_beam.options.pipeline_options import PipelineOptions
from apache_beam.testing.test_stream import TestStream as Stream
from apache_beam.testing.util import assert_that, equal_to
from apache_beam.transforms import trigger, window

from gk_beam.transforms.combine.fanout import CombineWithFanout

ACCUMULATING, DISCARDING = trigger.AccumulationMode.ACCUMULATING, trigger.AccumulationMode.DISCARDING


def pane(keyed, window=beam.DoFn.WindowParam):
    return keyed[0], int(window.start), sorted(keyed[1])


def at(*times):
    return [window.TimestampedValue(("k", time), time) for time in times]


def check_stream(stream, windows, expected):
    with beam.Pipeline("BundleBasedDirectRunner", PipelineOptions(["--streaming"])) as pipeline:
        lists = pipeline | stream | windows | CombineWithFanout(beam.combiners.ToListCombineFn(), 4)
        assert lists.windowing.allowed_lateness == windows.windowing.allowed_lateness
        assert lists.windowing.accumulation_mode == windows.windowing.accumulation_mode
        assert_that(lists | beam.Map(pane), equal_to(expected))


@pytest.mark.parametrize("fanout", [None, 1, 5])
@pytest.mark.parametrize("runner", ["FnApiRunner", "BundleBasedDirectRunner"])
def test_equals_a_plain_combine(runner, fanout):
    with beam.Pipeline(runner, PipelineOptions([])) as pipeline:
        keyed = pipeline | beam.Create([(None if i % 2 else "even", i) for i in range(100)])
        means = keyed | CombineWithFanout(beam.combiners.MeanCombineFn(), fanout)
        assert_that(means, equal_to([("even", 49.0), (None, 50.0)]))


@pytest.mark.parametrize(
    ("mode", "panes"), [(ACCUMULATING, [[1, 2], [1, 2, 3], [1, 2, 3, 4]]), (DISCARDING, [[1, 2], [3], [4]])]
)
def test_late_data_is_kept_and_counted_once(mode, panes):
    stream = Stream().add_elements(at(1)).add_elements(at(2)).advance_watermark_to(20)
    stream.add_elements(at(3)).advance_watermark_to(30).add_elements(at(4))
    stream.advance_watermark_to(200).add_elements(at(5)).advance_watermark_to_infinity()
    late = trigger.AfterWatermark(late=trigger.AfterCount(1))
    windows = beam.WindowInto(window.FixedWindows(10), late, mode, allowed_lateness=100)
    check_stream(stream, windows, [("k", 0, values) for values in panes])


def test_sliding_windows_are_not_assigned_twice():
    stream = Stream().add_elements(at(12)).add_elements(at(17)).advance_watermark_to(40)
    stream.add_elements(at(13)).advance_watermark_to_infinity()
    late = trigger.AfterWatermark(late=trigger.AfterCount(1))
    windows = beam.WindowInto(window.SlidingWindows(10, 5), late, ACCUMULATING, allowed_lateness=100)
    on_time = [("k", 5, [12]), ("k", 10, [12, 17]), ("k", 15, [17])]
    check_stream(stream, windows, [*on_time, ("k", 5, [12, 13]), ("k", 10, [12, 13, 17])])


def test_a_session_stays_whole_as_the_watermark_moves():
    stream, times = Stream(), list(range(0, 80, 4))
    for time in (*times, 200):
        stream.advance_watermark_to(time).add_elements(at(time))
    stream.advance_watermark_to_infinity()
    check_stream(stream, beam.WindowInto(window.Sessions(5)), [("k", 0, times), ("k", 200, [200])])


@pytest.mark.parametrize(
    "counting", [trigger.Repeatedly(trigger.AfterCount(6)), trigger.AfterWatermark(early=trigger.AfterCount(6))]
)
def test_a_trigger_counts_all_of_a_keys_elements(counting):
    stream = Stream()
    for time in range(18):
        stream.add_elements(at(time))
    with beam.Pipeline("BundleBasedDirectRunner", PipelineOptions(["--streaming"])) as pipeline:
        windows = beam.WindowInto(window.FixedWindows(100), counting, DISCARDING)
        keyed = pipeline | stream.advance_watermark_to_infinity() | windows
        lists = keyed | CombineWithFanout(beam.combiners.ToListCombineFn(), 4) | beam.Values() | beam.Filter(bool)
        assert_that(lists | beam.Map(sorted), equal_to([list(range(start, start + 6)) for start in (0, 6, 12)]))


@pytest.mark.parametrize(
    "windows",
    [
        beam.WindowInto(window.SlidingWindows(10, 5)),
        beam.WindowInto(window.GlobalWindows(), trigger.Repeatedly(trigger.AfterProcessingTime(1)), DISCARDING),
        beam.WindowInto(window.FixedWindows(10), trigger.AfterWatermark(late=trigger.AfterCount(1)), ACCUMULATING),
    ],
)
def test_the_usual_windows_are_sharded(windows):
    pipeline = beam.Pipeline("BundleBasedDirectRunner", PipelineOptions(["--streaming"]))
    pipeline | beam.Create([("k", 1)]) | windows | "Fan" >> CombineWithFanout(beam.combiners.MeanCombineFn(), 4)
    assert "Fan/CombineShards" in pipeline.applied_labels


@pytest.mark.parametrize("fanout", [0, -1, 2.5, True, "4"])
def test_refuses_a_bad_fanout(fanout):
    with pytest.raises(ValueError, match="fanout"):
        CombineWithFanout(beam.combiners.MeanCombineFn(), fanout)
