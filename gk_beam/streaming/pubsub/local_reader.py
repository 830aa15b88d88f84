"""Reading a subscription on the DirectRunner's streaming engine.

Beam's reader there pulls ten messages at a time, blocks the whole pipeline for up to 30 s when idle, takes the wall
clock for its watermark, and cannot be stopped without losing the open windows. The engine also ignores a splittable
DoFn's watermark, so this is an evaluator of its own: the one place that leans on the engine's internals.
"""

import logging
from collections import OrderedDict
from typing import Any

import apache_beam as beam
from apache_beam.io.gcp.pubsub import PubsubMessage
from apache_beam.runners.direct.transform_evaluator import TransformEvaluatorRegistry, _TransformEvaluator
from apache_beam.runners.direct.util import TransformResult
from apache_beam.transforms.window import GlobalWindows
from apache_beam.utils.timestamp import MAX_TIMESTAMP, MIN_TIMESTAMP, Timestamp

from gk_beam.streaming.pubsub.pubsub_client import Puller

_LOG = logging.getLogger(__name__)

REMEMBERED_IDS = 100_000  # for dropping redeliveries; about 15 MB

# The engine runs copies of transforms and DoFns, so what their owner must share with them lives here.
draining: set[str] = set()  # the tokens of readers that have been told to stop
stopped_at: Timestamp | None = None  # the watermark at which the latest reader stopped
failure: Exception | None = None  # why it stopped, unless it was told to


def stamp(received: Any, watermark: float | None) -> tuple[PubsubMessage, Timestamp]:
    """A pulled message and its arrival time: when it was published, or the watermark if that had moved on."""
    message = PubsubMessage._from_message(received.message)
    published = received.message.publish_time.timestamp()
    return message, Timestamp(published if watermark is None else max(published, watermark))


class LocalRead(beam.PTransform):  # type: ignore[type-arg]
    def __init__(self, subscription: str, temporary: bool, token: str) -> None:
        super().__init__()
        self.subscription = subscription
        self._temporary = temporary
        self._token = token
        self._puller: Puller | None = None
        self._seen: OrderedDict[str, None] = OrderedDict()

    def get_windowing(self, inputs: Any) -> beam.Windowing:
        return beam.Windowing(GlobalWindows())

    def expand(self, begin: Any) -> Any:
        return beam.pvalue.PCollection(begin.pipeline, element_type=PubsubMessage, is_bounded=False)

    def read(self) -> tuple[list[tuple[PubsubMessage, Timestamp]], Timestamp]:
        """The next messages, and the watermark after them. The end of time means that there are no more."""
        global stopped_at, failure
        stopped_at = failure = None
        puller = self._puller = self._puller or Puller(self.subscription)
        before = puller.watermark.value
        try:
            received = None if self._token in draining else puller.poll()
        except Exception as error:
            if before is None:
                raise
            # Failing now would lose the open windows, whose messages are acknowledged already.
            _LOG.error("reading has failed; finishing the open windows: %s", error)
            received, failure = None, error
        if received is None:
            stopped_at = MIN_TIMESTAMP if before is None else Timestamp(before)
            puller.close(delete=self._temporary)
            return [], MAX_TIMESTAMP
        # The engine keeps its state in memory, so there is no later point at which they would be safe.
        puller.acknowledge([each.ack_id for each in received])
        fresh = [stamp(each, before) for each in received if self._is_new(each.message.message_id)]
        after = puller.watermark.value
        return fresh, MIN_TIMESTAMP if after is None else Timestamp(after)

    def _is_new(self, message_id: str) -> bool:
        if message_id in self._seen:
            return False
        self._seen[message_id] = None
        if len(self._seen) > REMEMBERED_IDS:
            self._seen.popitem(last=False)
        return True


class _Evaluator(_TransformEvaluator):
    def process_element(self, element: Any) -> None:
        """The input only asks for another pull."""

    def finish_bundle(self) -> TransformResult:
        source = self._applied_ptransform.transform
        assert isinstance(source, LocalRead)
        messages, watermark = source.read()
        (output,) = self._outputs
        bundles, again = [], []
        if messages:
            bundles.append(self._evaluation_context.create_bundle(output))
            for message, arrival in messages:
                bundles[0].output(GlobalWindows.windowed_value(message, timestamp=arrival))
        if watermark < MAX_TIMESTAMP:
            again.append(self._evaluation_context.create_bundle(beam.pvalue.PBegin(output.pipeline)))
        return TransformResult(self, bundles, again, None, {None: watermark})


TransformEvaluatorRegistry._test_evaluators_overrides[LocalRead] = _Evaluator
