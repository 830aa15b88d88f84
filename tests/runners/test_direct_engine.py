"""What `direct_engine` relies on in the private parts of Beam's DirectRunner."""

import apache_beam as beam
import pytest
from apache_beam.options.pipeline_options import PipelineOptions
from apache_beam.transforms.window import FixedWindows
from apache_beam.utils.timestamp import MAX_TIMESTAMP, Timestamp

from gk_beam.runners import direct_engine

events = []  # global, since the engine runs pickled copies of readers and DoFns
script = []  # the (elements, watermark) of each bundle that is still to be read


class ScriptedReader:
    """Each element is its own timestamp."""

    def finalize_bundle(self, watermark):
        record("finalized", watermark)

    def read_bundle(self, window_fns, as_batch):
        record("read", window_fns, as_batch)
        elements, watermark = script.pop(0)
        return [(element, Timestamp(element)) for element in elements], Timestamp.of(watermark)

    def __reduce__(self):
        return type(self), ()


class AckAwareIdentityFn(direct_engine.AckAwareFn):
    def process(self, element):
        yield element


def record(*event):
    events.append(event)


def run(build, *bundles):
    events.clear()
    script[:] = [*bundles, ([], MAX_TIMESTAMP)]
    pipeline = beam.Pipeline("BundleBasedDirectRunner", PipelineOptions(["--streaming"]))
    direct_engine.install(pipeline)
    build(pipeline | direct_engine.DirectRunnerSource(ScriptedReader(), int))
    pipeline.run().wait_until_finish()


def test_a_bundle_is_finalized_after_its_elements_and_the_windows_that_its_watermark_closes():
    def build(numbers):
        numbers | "Elements" >> beam.Map(lambda number: record("element", number))
        sums = numbers | beam.WindowInto(FixedWindows(10)) | beam.CombineGlobally(sum).without_defaults()
        sums | "Sums" >> beam.Map(lambda total: record("sum", total))

    run(build, ([1, 2], 5), ([11], 12), ([], 25))
    after_first_read = events[[event[0] for event in events].index("read") :]
    assert [event for event in after_first_read if event[0] != "read"] == [
        ("element", 1),
        ("element", 2),
        ("finalized", 5),
        ("element", 11),
        ("sum", 3),
        ("finalized", 12),
        ("sum", 11),
        ("finalized", 25),
    ]


def test_a_bundle_that_fails_is_never_finalized():
    with pytest.raises(ZeroDivisionError):
        run(lambda numbers: numbers | beam.Map(lambda number: 1 / (number - 7)), ([1], 5), ([7], 8), *[([], 9)] * 100)
    assert max(event[1] for event in events if event[0] == "finalized") == 5


def ack_aware_then_windowed(numbers):
    numbers | beam.ParDo(AckAwareIdentityFn()) | beam.WindowInto(FixedWindows(10))


def also_windowed_after_a_tagged_output(numbers):
    ack_aware_then_windowed(numbers)
    outputs = numbers | beam.Map(lambda number: number).with_outputs("other", main="main")
    outputs.other | "Other" >> beam.WindowInto(FixedWindows(20))


def also_a_side_input(numbers):
    numbers | beam.ParDo(AckAwareIdentityFn())
    numbers.pipeline | beam.Create([0]) | beam.Map(lambda *_: None, beam.pvalue.AsList(numbers))


@pytest.mark.parametrize(
    ("build", "window_fns", "as_batch"),
    [
        (ack_aware_then_windowed, set(), True),
        (also_windowed_after_a_tagged_output, {FixedWindows(20)}, False),
        (also_a_side_input, set(), False),
    ],
)
def test_the_reader_is_told_what_follows_it(build, window_fns, as_batch):
    run(build, ([1], 5))
    assert {(frozenset(event[1]), event[2]) for event in events if event[0] == "read"} == {
        (frozenset(window_fns), as_batch)
    }


def test_a_collection_has_only_the_readers_that_it_comes_from():
    pipeline = beam.Pipeline("BundleBasedDirectRunner", PipelineOptions(["--streaming"]))
    readers = [ScriptedReader() for _ in range(3)]
    sources = [pipeline | f"{i}" >> direct_engine.DirectRunnerSource(reader, int) for i, reader in enumerate(readers)]
    merged = sources[:2] | beam.Flatten() | beam.Map(abs)
    assert list(direct_engine.upstream_readers(merged)) == readers[:2]
