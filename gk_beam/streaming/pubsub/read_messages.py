"""One Pub/Sub source for every runner."""

import uuid
from typing import Any

import apache_beam as beam
from apache_beam.io.gcp.pubsub import PubsubMessage, ReadFromPubSub
from apache_beam.options.pipeline_options import GoogleCloudOptions, StandardOptions
from apache_beam.runners.direct.direct_runner import BundleBasedDirectRunner, SwitchingDirectRunner

from gk_beam.errors import InputError
from gk_beam.streaming.pubsub import local_reader, pubsub_client
from gk_beam.streaming.pubsub.portable_reader import PullFn


def is_local(pipeline: beam.Pipeline) -> bool:
    return isinstance(pipeline.runner, BundleBasedDirectRunner | SwitchingDirectRunner)


def is_dataflow(pipeline: beam.Pipeline) -> bool:
    return "Dataflow" in type(pipeline.runner).__name__


class ReadMessages(beam.PTransform):  # type: ignore[type-arg]
    """Reads `PubsubMessage`s, with timestamps and a watermark that follow their publish time.

    Args:
        source: projects/PROJECT/subscriptions/NAME, or projects/PROJECT/topics/NAME to read what is published from
            now on through a temporary subscription.

    Attributes:
        can_drain: Whether this has been applied on the DirectRunner, where `drain` works.
    """

    def __init__(self, source: str) -> None:
        super().__init__()
        self._is_topic = pubsub_client.is_topic(source)
        self._source = source
        self._token = uuid.uuid4().hex
        self.can_drain = False

    def drain(self) -> None:
        """On the DirectRunner, stops reading: every open window gives its result, and the pipeline ends."""
        local_reader.draining.add(self._token)

    def display_data(self) -> dict[str, Any]:
        return {"source": self._source}

    def expand(self, begin: Any) -> Any:
        pipeline = begin.pipeline
        _check_runner(pipeline)
        if is_dataflow(pipeline):
            kind = "topic" if self._is_topic else "subscription"
            return begin | ReadFromPubSub(**{kind: self._source}, with_attributes=True)
        pubsub_client.library()
        subscription = self._source
        if self._is_topic:
            subscription = pubsub_client.subscribe(self._source, pipeline.options.view_as(GoogleCloudOptions).project)
        if is_local(pipeline):
            # Under its own name the DirectRunner would try Prism and the batch engine, and neither knows LocalRead.
            pipeline.runner = BundleBasedDirectRunner()
            self.can_drain = True
            return begin | "Pull" >> local_reader.LocalRead(subscription, self._is_topic, self._token)
        paths = begin | beam.Impulse() | "Subscription" >> beam.Map(lambda _: subscription)
        return paths | "Pull" >> beam.ParDo(PullFn()).with_output_types(PubsubMessage)  # type: ignore[no-untyped-call]


def _check_runner(pipeline: beam.Pipeline) -> None:
    runner = type(pipeline.runner).__name__
    if runner == "FnApiRunner":
        raise InputError("FnApiRunner cannot read a stream; use DirectRunner")
    if not pipeline.options.view_as(StandardOptions).streaming:
        raise InputError("reading Pub/Sub needs the option --streaming")
    if runner == "FlinkRunner":
        options = pipeline.options.get_all_options(retain_unknown_options=True)
        if not 0 < int(options.get("checkpointing_interval") or 0) <= pubsub_client.LEASE_SECONDS * 1000 // 2:
            raise InputError(
                "on Flink, messages are acknowledged at checkpoints and would otherwise be counted again; "
                f"set --checkpointing_interval to at most {pubsub_client.LEASE_SECONDS * 1000 // 2} (ms)"
            )
        if not options.get("finish_bundle_before_checkpointing"):
            raise InputError("on Flink, set --finish_bundle_before_checkpointing, or reading may never start")
