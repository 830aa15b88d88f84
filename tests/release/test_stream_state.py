"""A job of any release can be updated to this code, and carries its open windows on.

Each pickle in `state/` is what that release left in Beam's state, by the state's name, after three messages
in the window from 0 to 10 s: [[0, 0], [0.5, 0]], [[3, 1]], and [[1, 2, 3]], which has the wrong dimension.
`second-pulled.bin` is one element on its way from the second release's `PullFn`, as a checkpoint would hold it.
"""

import pickle
import pickletools
from pathlib import Path
from typing import Any
from unittest import mock

import apache_beam as beam
import pytest
from apache_beam.coders import PickleCoder, registry
from apache_beam.options.pipeline_options import PipelineOptions
from apache_beam.pvalue import TaggedOutput
from apache_beam.transforms import userstate
from apache_beam.transforms.window import IntervalWindow

import gk_beam as gk
from gk_beam import released_names
from gk_beam.files.report_options import ReportOptions
from gk_beam.streaming.direct import journal
from gk_beam.streaming.pubsub import portable_reader, pubsub_client
from gk_beam.streaming.pubsub.pulling import PulledMessage
from gk_beam.streaming.schedule import SECOND, WindowSchedule
from gk_beam.streaming.state import PartialSketch, ReceivedMessage, WindowProgress
from gk_beam.streaming.windows.window_results import PanesFn
from tests.streams import DATAFLOW
from tests.support import assert_close, sketch_of, truth

POINTS = [[0, 0], [0.5, 0], [3, 1]]
WINDOW = IntervalWindow(0, 10)
SUBSCRIPTION = "projects/test-project/subscriptions/points"


class State:
    """Stands for a bag, a single value or a timer. As in a runner, values are kept encoded."""

    def __init__(self, values=(), *, single=False):
        self._encoded, self._single = [PickleCoder().encode(value) for value in values], single

    def read(self):
        values = [PickleCoder().decode(encoded) for encoded in self._encoded]
        return values[-1] if self._single else values

    def add(self, value):
        self._encoded.append(PickleCoder().encode(value))

    write = set = add

    def clear(self):
        self._encoded.clear()


def stored_by(release):
    return pickle.loads((Path(__file__).parent / "state" / f"{release}.pickle").read_bytes())


@pytest.mark.parametrize("new_points", [[], [[40, 40]]])
@pytest.mark.parametrize(("release", "run"), [("first", "new"), ("second", "old")])
def test_an_updated_job_finishes_the_window(release, run, new_points):
    stored = stored_by(release)
    state = State(stored["tallies"]), State(stored.get("originals", ())), State([stored["progress"]], single=True)
    fn = PanesFn(WindowSchedule(10 * SECOND, 10 * SECOND, 0, None), (), "new", ReportOptions())
    if new_points:
        message = ReceivedMessage(b"[[40, 40]]", {}, "4", 4 * SECOND, 4 * SECOND)
        partial = PartialSketch(2, sketch_of(new_points).to_bytes(), 1, 1, 0, 4 * SECOND, 4 * SECOND, (message,))
        assert not list(fn.process(("null", partial), WINDOW, *state, State(), State(), State()))
    letter, result = fn.on_end("null", WINDOW, *state)
    assert isinstance(letter, TaggedOutput)
    assert (letter.value.reason, letter.value.context["message_ids"]) == ("wrong_dimension", ["3"])
    assert (result.timing, result.pane, result.run, result.report.rejected) == ("on_time", 0, run, 1)
    assert_close(result.report, truth(POINTS + new_points), 1e-9)


def test_the_state_and_timers_keep_their_names_and_coder():
    states, timers = userstate.get_dofn_specs(PanesFn(WindowSchedule(1, 1, 0, None), (), "new", ReportOptions()))
    assert {spec.name: type(spec.coder) for spec in states} == dict.fromkeys(stored_by("second"), PickleCoder)
    assert {spec.name for spec in timers} == {"ts-end", "ts-update", "ts-expiry"}


def test_version_1_is_these_values_in_this_order_and_names_no_module():
    message = ReceivedMessage(data=b"d", attributes={"a": "b"}, message_id="id", publish_time=1, arrival_time=2)
    partial = PartialSketch(
        dimension=1,
        sketch=b"s",
        message_count=2,
        row_count=3,
        rejected_count=4,
        arrival_time=5,
        watermark_at_read=6,
        originals=(message,),
        originals_are_excerpts=True,
    )
    progress = WindowProgress(
        run="r",
        next_pane=1,
        changed_since_timer=2,
        changed_since_non_early=3,
        on_time_is_pending=4,
        ended=5,
        next_pane_due=6,
        merged_bytes=7,
        unmerged_bytes=8,
        unmerged_count=9,
        dimension_counts={2: (1, 1, 0)},
        original_bytes=10,
        dimension_is_fixed=11,
    )
    for value, stored in (
        (message, ("message", b"d", {"a": "b"}, "id", 1, 2)),
        (partial, ("partial sketch", 1, b"s", 2, 3, 4, 5, 6, (message,), True)),
        (progress, ("window progress", "r", *range(1, 10), {2: (1, 1, 0)}, 10, 11)),
    ):
        assert value.__reduce__() == (gk._stream_state, (1, *stored))
        pickled = pickle.dumps(value)
        assert pickle.loads(pickled) == value
        texts = {argument for _, argument, _ in pickletools.genops(pickled) if isinstance(argument, str)}
        assert {text for text in texts if "gk_beam" in text} == {"gk_beam"}


def test_state_of_a_later_release_is_refused():
    with pytest.raises(ValueError, match="needs a later release"):
        gk._stream_state(2, "message")


@pytest.mark.parametrize("module", released_names.MOVED)
def test_an_old_module_hides_no_real_one_and_has_its_classes(module):
    path = Path(gk.__file__).parent.joinpath(*module.split("."))
    assert not (path.with_suffix(".py").exists() or (path / "__init__.py").exists())
    for name in released_names.MOVED[module]:
        assert isinstance(pickle.loads(f"cgk_beam.{module}\n{name}\n.".encode()), type)


def test_the_step_that_drops_redeliveries_keeps_its_state_and_reads_the_second_releases_elements():
    fn = portable_reader.DropRedeliveriesFn()
    states, timers = userstate.get_dofn_specs(fn)
    assert {spec.name: type(spec.coder) for spec in states} == {"ids": PickleCoder}
    assert {spec.name for spec in timers} == {"ts-expiry"}
    element = registry.get_coder(tuple[int, Any]).decode(
        (Path(__file__).parent / "state/second-pulled.bin").read_bytes()
    )
    ids = State([["earlier"]])
    (output,) = fn.process(element, ids, mock.Mock())
    assert (output.value.data, output.value.attributes, output.timestamp) == (b"[1]", {"k": "v"}, 60)
    assert ids.read() == [["earlier"], ["a"]]
    assert not list(fn.process(element, ids, mock.Mock()))


def test_the_portable_readers_elements_and_restriction_name_nothing_of_ours(monkeypatch):
    puller = mock.Mock(**{"watermark.timestamp": beam.utils.timestamp.MIN_TIMESTAMP})
    puller.poll.return_value = [
        PulledMessage(message_id="a", publish_time=60 * SECOND, data=b"[1]", attributes={"k": "v"}, ordering_key="")
    ]
    monkeypatch.setattr(portable_reader, "BackgroundPuller", lambda *_, **__: puller)
    monkeypatch.setattr(portable_reader, "_ackers", {})
    provider = portable_reader._PollRestrictionProvider()
    restriction = provider.initial_restriction(SUBSCRIPTION)
    tracker = mock.Mock(current_restriction=lambda: restriction)
    estimator = mock.Mock(current_watermark=lambda: None)
    (output,) = portable_reader.PullFn("id", False).process(SUBSCRIPTION, mock.Mock(), tracker, estimator)
    assert output.value[1][0] == [("a", 60 * SECOND, b"[1]", {"k": "v"}, "")]
    assert b"gk_beam" not in registry.get_coder(tuple[int, Any]).encode(output.value)
    assert b"gk_beam" not in provider.restriction_coder().encode(restriction)


STATS_STEPS = {
    "Intake/ParDo(IntakeFn)",
    "Window",
    "KeepOpen",
    "Shard",
    "MergeShards/GroupByKey",
    "MergeShards/Combine/ParDo(CombineValuesDoFn)",
    "Unshard",
    "Panes/ParDo(PanesFn)",
    "UnwindowOutvoted",
    "UnwindowResults",
    "DeadLetters",
}


@pytest.mark.parametrize(
    ("flags", "read_steps", "stats_steps", "topic_step"),
    [
        (DATAFLOW, {"ReadFromPubSub"}, STATS_STEPS, "WriteToPubSub"),
        (
            ["--runner=PortableRunner"],
            {"Impulse", "Subscription", "Pull", "Once"},
            STATS_STEPS | {"WindowIntoKey", "UnwindowTallies"},
            "Publish",
        ),
    ],
    ids=["Dataflow", "portable"],
)
def test_the_steps_keep_the_labels_of_the_second_release(flags, read_steps, stats_steps, topic_step, monkeypatch):
    """The pipeline is only built. Beam derives some labels from the name of a DoFn's class."""
    monkeypatch.setattr(pubsub_client, "check_topic", lambda topic: None)
    pipeline = beam.Pipeline(options=PipelineOptions([*flags, "--streaming"]))
    results, letters = pipeline | gk.ReadMessages(SUBSCRIPTION) | gk.StreamStats(1.0, window=10, dimension=2, fanout=2)
    results | "Folder" >> gk.WriteLines("gs://test-bucket/results")
    results | gk.SaveSketches("gs://test-bucket/sketches")
    letters | "Topic" >> gk.WriteLines("projects/test-project/topics/dead")
    steps = {step.unique_name: step for step in pipeline.to_runner_api().components.transforms.values()}
    expected = {f"ReadMessages/{label}" for label in read_steps} | {f"StreamStats/{label}" for label in stats_steps}
    expected |= {"Folder/Format", "Folder/Write", "SaveSketches/Save", "Topic/Format", f"Topic/{topic_step}"}
    leaves = {label for label, step in steps.items() if not (step.subtransforms or "PubSub/" in label)}
    assert leaves <= expected <= steps.keys()


@pytest.mark.parametrize(
    ("options", "digests"),
    [
        ({"sigma": 1.0, "window": 30, "slide": 10}, ["51176dd25d42904c", "07bc7e9cdaf6d6c5"]),
        *(
            (
                {"sigma": 200, "window": 60, "weight": "w", "key": "it's", "max_message_bytes": 1000}
                | {"time_attribute": "t", "time_format": "ms", **coordinates},
                ["4232cc73daf4bb84", "adb9bf803e8a1188"],
            )
            for coordinates in ({"columns": ("lat", "l\u00f6n"), "geo": True}, {"geo": ("lat", "l\u00f6n")})
        ),
        (
            {"sigma": 1e-7, "window": 0.5, "epsilon": 0.1, "delta": 0.01, "max_bytes": 1 << 20, "seed": 3}
            | {"moments": (3, 2), "normalize": True, "scale": (2, 4), "sampling_seed": 5},
            ["3e475a0c3c5f1018", "9a55027a83ea7f6f"],
        ),
    ],
)
def test_journals_and_early_sketches_keep_the_file_names_of_the_second_release(options, digests, monkeypatch, tmp_path):
    """That release gave these digests to a pipeline's first and second `StreamStats`, and to `SaveSketches`."""
    computed, digest = [], journal.digest
    monkeypatch.setattr(journal, "digest", lambda text: computed.append(digest(text)))
    pipeline = beam.Pipeline("BundleBasedDirectRunner", PipelineOptions(["--streaming"]))
    messages = pipeline | gk.ReadMessages(SUBSCRIPTION)
    messages | "First" >> gk.StreamStats(**options)
    (messages | "Second" >> gk.StreamStats(**options)).results | gk.SaveSketches(str(tmp_path))
    assert computed == [*digests, "a5cd28698cfe6961"]
