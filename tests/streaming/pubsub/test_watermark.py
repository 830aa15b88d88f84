import pytest

from gk_beam.streaming.pubsub.watermark import Watermark

PATIENCE = 17


def test_the_watermark_waits_for_a_first_message():
    watermark = Watermark(PATIENCE)
    for now in range(100):
        watermark.observe([], now)
    assert watermark.value is None


def test_the_watermark_follows_live_messages_two_seconds_of_pulls_behind():
    watermark, seen = Watermark(PATIENCE), []
    for now, published in enumerate([[100, 101], [102], [110], [103], [104], [105], [99]]):
        watermark.observe(published, now)
        seen.append(watermark.value)
    assert seen == [100, 100, 100, 102, 103, 103, 103]


BACKLOGS = {
    "newer part first": [[80_000 + 60 * i] for i in range(100)] + [[60 * i] for i in range(100)],
    "newer part first, in small steps": [[80_000 + 5 * i] for i in range(100)] + [[0]],
    "between live messages": [[90_000 + i] if i % 10 else [90_000 + i, 100 - i] for i in range(100)],
    "with pauses": [[] if i % 12 else [1000 * (i * 7 % 100)] for i in range(100)],
}


@pytest.mark.parametrize("pulls", BACKLOGS.values(), ids=BACKLOGS)
def test_the_watermark_stands_still_until_a_backlog_is_over(pulls):
    watermark = Watermark(PATIENCE)
    watermark.hold(PATIENCE)
    for now, published in enumerate(pulls):
        watermark.observe(published, now)
    assert watermark.value is None
    for now in range(len(pulls), len(pulls) + PATIENCE + 1):
        watermark.observe([], now)
    assert watermark.value >= max(max(published) for published in pulls if published)


def test_an_idle_watermark_runs_at_the_pace_of_the_clock():
    watermark = Watermark(PATIENCE)
    watermark.observe([100], 5000)
    for now in range(5001, 5031):
        watermark.observe([], now)
    assert watermark.value == 128


def test_a_resumed_watermark_needs_no_message():
    watermark = Watermark(PATIENCE)
    watermark.resume(100, 0)
    for now in range(11):
        watermark.observe([], now)
    assert watermark.value == 108
