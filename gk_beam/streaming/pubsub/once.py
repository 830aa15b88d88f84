"""Dropping redeliveries on a portable runner, by ids that its checkpoints keep together with the sketches."""

import time
from collections.abc import Iterator
from typing import Any

import apache_beam as beam
from apache_beam.coders import PickleCoder
from apache_beam.transforms.timeutil import TimeDomain
from apache_beam.transforms.userstate import BagStateSpec, TimerSpec, on_timer
from apache_beam.transforms.window import TimestampedValue
from apache_beam.utils.timestamp import Timestamp

from gk_beam.streaming.pubsub.puller import Pull
from gk_beam.streaming.runner_checks import MAX_CHECKPOINT_SECONDS

# An acknowledgement takes up to three checkpoints, and this leaves one more. After a failure the watermark stands still
# until the messages have come again, so the ids last through an outage of any length.
REMEMBER_SECONDS = 4 * MAX_CHECKPOINT_SECONDS

_IDS = BagStateSpec("ids", PickleCoder())
_EXPIRY = TimerSpec("expiry", TimeDomain.WATERMARK)
_IDS_PARAM, _EXPIRY_PARAM = beam.DoFn.StateParam(_IDS), beam.DoFn.TimerParam(_EXPIRY)


class OnceFn(beam.DoFn):
    """`PullFn`'s batches in, and each `PubsubMessage` out once. A redelivery has the same publish time, and so key."""

    def process(self, element: tuple[int, Pull], ids: Any = _IDS_PARAM, expiry: Any = _EXPIRY_PARAM) -> Iterator[Any]:
        second, pull = element
        known = set().union(*ids.read())
        fresh = [each for each in pull.messages if each.message_id not in known]
        ids.add([each.message_id for each in fresh])
        # From now, and not from publishing: the watermark leaps once a backlog has been read.
        expiry.set(Timestamp(max(second, int(time.time())) + REMEMBER_SECONDS))
        for message, arrival in Pull(fresh, pull.watermark).elements():
            yield TimestampedValue(message, arrival)

    @on_timer(_EXPIRY)
    def forget(self, ids: Any = _IDS_PARAM) -> None:
        ids.clear()
