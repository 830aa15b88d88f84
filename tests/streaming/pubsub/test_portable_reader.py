import time
from unittest import mock

import apache_beam as beam
from apache_beam.options.pipeline_options import PipelineOptions
from apache_beam.testing.test_stream import TestStream as Stream
from apache_beam.testing.util import assert_that, equal_to
from apache_beam.utils.timestamp import Timestamp

from gk_beam.streaming.pubsub import portable_reader
from gk_beam.streaming.pubsub.portable_reader import CheckpointAcker, DropRedeliveriesFn, PullFn


def test_a_poll_is_acknowledged_only_by_the_checkpoint_after_the_one_that_finalized_it():
    acknowledged = []
    acker = CheckpointAcker(mock.Mock(**{"leases.acknowledge": acknowledged.extend}), 0)

    def checkpoint(finished, begun):
        acker.next_poll = begun
        for poll in finished:
            acker.on_bundle_finalized(poll, [poll])
        return list(acknowledged)

    assert checkpoint([0, 1, 2], begun=4) == []
    assert checkpoint([3], begun=4) == [], "poll 3 had begun before, so it may belong to the same checkpoint"
    assert checkpoint([4, 5], begun=6) == [0, 1, 2, 3]


def test_going_back_to_a_checkpoint_closes_the_old_puller(monkeypatch):
    monkeypatch.setattr(portable_reader, "BackgroundPuller", lambda *_, is_new: mock.Mock(is_new=is_new))
    monkeypatch.setattr(portable_reader, "_ackers", {})
    reader = PullFn("name", is_temporary=True)
    first = reader._acker_for("s", 0, Timestamp(5))
    first.next_poll = 9
    assert reader._acker_for("s", 9, Timestamp(5)) is first
    second = reader._acker_for("s", 7, Timestamp(5))
    first.puller.close.assert_called_once_with()
    assert (first.puller.is_new, second.puller.is_new, second.next_poll) == (True, False, 7)


def test_redeliveries_are_dropped_though_the_watermark_has_leapt():
    def pull(*names):
        return [(60, ([(name, 60_000_000, b"[1]", {}, "") for name in names], 0))]

    stream = Stream().add_elements(pull("a", "b")).advance_watermark_to(int(time.time())).add_elements(pull("b", "c"))
    with beam.Pipeline("BundleBasedDirectRunner", PipelineOptions(["--streaming"])) as pipeline:
        messages = pipeline | stream.advance_watermark_to_infinity() | beam.ParDo(DropRedeliveriesFn())
        assert_that(messages | beam.Map(lambda message: message.message_id), equal_to(["a", "b", "c"]))
