"""Each test fails if the private part of Beam that it covers changes its behaviour."""

import importlib.util
import io
from pathlib import Path
from types import SimpleNamespace

import apache_beam as beam
import pytest
from apache_beam.io.filesystems import FileSystems
from apache_beam.options.pipeline_options import PipelineOptions, StandardOptions
from apache_beam.options.value_provider import RuntimeValueProvider
from apache_beam.transforms import trigger, window
from apache_beam.typehints.row_type import RowTypeConstraint

from gk_beam.runners import beam_internals


def test_workers_are_started_from_the_module_that_we_look_for():
    assert importlib.util.find_spec(beam_internals.WORKER_MODULE)
    runner = Path(importlib.util.find_spec("apache_beam.runners.portability.fn_api_runner.fn_runner").origin)
    assert f"-m {beam_internals.WORKER_MODULE}" in runner.read_text()
    assert not beam_internals.is_worker_process()


def test_the_parser_knows_the_options_of_every_runner():
    flags = ["--direct_num_workers=3", "--streaming", "--flink_master=here", "--region=there", "--unheard_of"]
    known, unknown = beam_internals.option_parser().parse_known_args(flags)
    assert (known.direct_num_workers, known.streaming, known.flink_master, known.region) == (3, True, "here", "there")
    assert unknown == ["--unheard_of"]
    assert beam_internals.option_flags().items() >= {"--streaming": False, "--runner": True}.items()


def test_a_cached_view_shares_its_values_with_the_options():
    options = beam_internals.OptionsWithCachedViews(["--runner=FnApiRunner"])
    view = options.view_as(StandardOptions)
    view.streaming = True
    view.view_as(StandardOptions).runner = "Other"
    assert (options.view_as(StandardOptions).runner, options.get_all_options()["streaming"]) == ("Other", True)


def test_the_accumulation_mode_reaches_the_graph_and_nothing_else_changes():
    modes = trigger.AccumulationMode
    windows = beam.WindowInto(window.SlidingWindows(4, 2), trigger.Always(), modes.ACCUMULATING, allowed_lateness=7)
    pcoll = beam.Pipeline("FnApiRunner") | beam.Create([1]) | windows | beam.Map(str)
    beam_internals.set_accumulation_mode(pcoll, modes.DISCARDING)
    after = (pcoll | beam.Map(len)).windowing
    assert (after.accumulation_mode, after.allowed_lateness) == (modes.DISCARDING, 7)
    assert (after.windowfn, after.triggerfn) == (window.SlidingWindows(4, 2), trigger.Always())
    strategies = pcoll.pipeline.to_runner_api().components.windowing_strategies.values()
    assert {each.accumulation_mode for each in strategies if each.allowed_lateness} == {
        modes.ACCUMULATING,
        modes.DISCARDING,
    }


def test_a_schema_lists_its_fields_in_order():
    fields = [("b", str), ("a", float)]
    assert list(beam_internals.schema_fields(RowTypeConstraint.from_fields(fields)).items()) == fields


def test_whether_the_filesystems_have_options(monkeypatch):
    monkeypatch.setattr(FileSystems, "_pipeline_options", None)
    monkeypatch.setattr(RuntimeValueProvider, "runtime_options", None)
    assert not beam_internals.filesystems_have_options()
    FileSystems.set_options(PipelineOptions([]))
    assert beam_internals.filesystems_have_options()


def test_the_cloud_storage_reader_fetches_only_what_is_asked():
    gcsio, ranges = pytest.importorskip("apache_beam.io.gcp.gcsio"), []

    def download(start, end, **_):
        ranges.append((start, end))
        return bytes(end - start + 1)

    blob = SimpleNamespace(size=1 << 30, chunk_size=None, download_as_bytes=download)
    file = gcsio.BeamBlobReader(blob)
    beam_internals.disable_read_ahead(file)
    file.seek(1000, io.SEEK_SET)
    assert len(file.read(10)) == 10
    assert ranges == [(1000, 1010)]
