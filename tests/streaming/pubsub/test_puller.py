from gk_beam.streaming.pubsub.puller import Puller
from tests.streaming.stand_in import PULL, SUBSCRIPTION, Subscription


def test_slow_pulls_full_of_redeliveries_do_not_look_like_an_idle_subscription(monkeypatch):
    subscription = Subscription(monkeypatch, now=1000)
    monkeypatch.setattr(Puller, "_keep_pulling", lambda _: None)
    for _ in range(PULL):
        subscription.add(1000, [0])
    puller = Puller(SUBSCRIPTION, unread=True)
    received = puller._pull()
    for _ in range(20):
        puller._take(received)
        puller.poll()
        subscription.now += 2
        puller.poll()
    subscription.close()
    assert puller.watermark.value == 1000
