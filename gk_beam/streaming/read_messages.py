"""One Pub/Sub source for every runner."""

import uuid
from typing import Any

import apache_beam as beam
from apache_beam.io.gcp.pubsub import PubsubMessage, ReadFromPubSub
from apache_beam.options.pipeline_options import GoogleCloudOptions
from apache_beam.runners.direct.direct_runner import BundleBasedDirectRunner

from gk_beam.runners.description import Runner
from gk_beam.streaming import runner_checks
from gk_beam.streaming.local import engine
from gk_beam.streaming.local.ledger import open_ledger
from gk_beam.streaming.local.reader import LocalRead, Reader
from gk_beam.streaming.pubsub import pubsub_client
from gk_beam.streaming.pubsub.once import OnceFn
from gk_beam.streaming.pubsub.portable_reader import PullFn


class ReadMessages(beam.PTransform):  # type: ignore[type-arg]
    """Reads `PubsubMessage`s, each once, with timestamps and a watermark that follow their publish time.

    On the DirectRunner a message is acknowledged once every later step is done with it: `StreamStats` when its
    results have been through all that follows them, and a `WindowInto` when the watermark has passed its windows.

    Args:
        source: projects/PROJECT/subscriptions/NAME, or projects/PROJECT/topics/NAME to read what is published from
            now on through a temporary subscription, which a later run cannot resume.

    Attributes:
        can_drain: Whether this has been applied on the DirectRunner, where `drain` works.
    """

    def __init__(self, source: str) -> None:
        super().__init__()
        self._is_topic = pubsub_client.is_topic(source)
        self._source = source
        self._reader: Reader | None = None
        self._draining = False
        self.can_drain = False

    def drain(self) -> None:
        """On the DirectRunner, stops reading: every open window gives its result, and the pipeline ends."""
        self._draining = True
        if self._reader:
            self._reader.draining = True

    def display_data(self) -> dict[str, Any]:
        return {"source": self._source}

    def expand(self, begin: Any) -> Any:
        pipeline = begin.pipeline
        runner_checks.check_can_read(pipeline)
        if Runner.of(pipeline).name == "dataflow":
            kind = "topic" if self._is_topic else "subscription"
            return begin | ReadFromPubSub(**{kind: self._source}, with_attributes=True)
        pubsub_client.library()
        if Runner.of(pipeline).streams_in_process:
            return self._read_locally(begin)
        subscription = self._subscription(pipeline)
        return (
            begin
            | beam.Impulse()
            | "Subscription" >> beam.Map(lambda _: subscription)
            | "Pull" >> beam.ParDo(PullFn(uuid.uuid4().hex, self._is_topic)).with_output_types(tuple[int, Any])
            | "Once" >> beam.ParDo(OnceFn()).with_input_types(tuple[int, Any]).with_output_types(PubsubMessage)  # type: ignore[no-untyped-call]
        )

    def _read_locally(self, begin: Any) -> Any:
        engine.install()
        # Under its own name the DirectRunner would try Prism and the batch engine, and neither knows LocalRead.
        begin.pipeline.runner = BundleBasedDirectRunner()
        subscription, ledger = self._subscription(begin.pipeline), open_ledger(begin.pipeline)
        ledger.subscriptions.append(subscription)
        self._reader = Reader(subscription, self._is_topic, ledger)
        self._reader.draining, self.can_drain = self._draining, True
        return begin | "Pull" >> LocalRead(self._reader)

    def _subscription(self, pipeline: beam.Pipeline) -> str:
        if not self._is_topic:
            return self._source
        return pubsub_client.subscribe(self._source, pipeline.options.view_as(GoogleCloudOptions).project)
