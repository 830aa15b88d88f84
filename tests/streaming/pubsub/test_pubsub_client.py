import pytest

from gk_beam.streaming.pubsub.pubsub_client import is_topic


def test_paths():
    assert is_topic("projects/p/topics/t")
    assert not is_topic("projects/p/subscriptions/s")
    with pytest.raises(ValueError, match="projects/PROJECT"):
        is_topic("points")
