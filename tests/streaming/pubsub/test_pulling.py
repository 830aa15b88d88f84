from gk_beam.streaming.pubsub.pulling import BackgroundPuller
from tests.streaming.fake_subscription import PULL, SUBSCRIPTION, FakeSubscription


def test_slow_pulls_full_of_redeliveries_do_not_look_like_an_idle_subscription(monkeypatch):
    subscription = FakeSubscription(monkeypatch, now=1000)
    monkeypatch.setattr(BackgroundPuller, "_pull_until_closed", lambda *_: None)
    for _ in range(PULL):
        subscription.add(1000, [0])
    puller = BackgroundPuller(SUBSCRIPTION, is_new=True)
    deliveries = puller._pull()
    for _ in range(20):
        puller._add_to_buffer(deliveries)
        puller.poll()
        subscription.now += 2
        puller.poll()
    subscription.close()
    assert puller.watermark.seconds == 1000
