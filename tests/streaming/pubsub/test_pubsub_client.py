import pytest

from gk_beam.streaming.pubsub.pubsub_client import Watermark, is_topic


def test_the_watermark_waits_for_a_first_message():
    watermark = Watermark()
    for now in range(100):
        watermark.observe([], now)
    assert watermark.value is None


def test_the_watermark_follows_a_backlog_two_seconds_of_pulls_behind():
    watermark, seen = Watermark(), []
    for now, published in enumerate([[100, 150], [200], [90_000], [300], [400], [500], [50]]):
        watermark.observe(published, now)
        seen.append(watermark.value)
    assert seen == [100, 100, 100, 200, 300, 300, 300]


def test_an_idle_watermark_runs_at_the_pace_of_the_clock():
    watermark = Watermark()
    watermark.observe([100], 5000)
    for now in range(5001, 5031):
        watermark.observe([], now)
    assert watermark.value == 128


def test_a_resumed_watermark_needs_no_message():
    watermark = Watermark()
    watermark.resume(100, 0)
    for now in range(11):
        watermark.observe([], now)
    assert watermark.value == 108


def test_paths():
    assert is_topic("projects/p/topics/t")
    assert not is_topic("projects/p/subscriptions/s")
    with pytest.raises(ValueError, match="projects/PROJECT"):
        is_topic("points")
