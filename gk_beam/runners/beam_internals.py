"""The parts of Beam that have no public interface. tests/runners/test_beam_internals.py fails if one changes."""

import argparse
import functools
import sys
from typing import Any

from apache_beam.io.filesystems import FileSystems
from apache_beam.options.pipeline_options import PipelineOptions, _BeamArgumentParser
from apache_beam.options.value_provider import RuntimeValueProvider
from apache_beam.pvalue import PCollection
from apache_beam.transforms.core import Windowing
from apache_beam.typehints.row_type import RowTypeConstraint

WORKER_MODULE = "apache_beam.runners.worker.sdk_worker_main"


def is_worker_process() -> bool:
    """Whether a runner started this process as one of its workers."""
    return getattr(getattr(sys.modules.get("__main__"), "__spec__", None), "name", None) == WORKER_MODULE


def option_parser() -> argparse.ArgumentParser:
    """Returns a parser of every pipeline option that Beam knows."""
    parser = _BeamArgumentParser(allow_abbrev=False, add_help=False, conflict_handler="resolve")
    for group in PipelineOptions.__subclasses__():
        group._add_argparse_args(parser)
    return parser


def option_flags() -> dict[str, bool]:
    """Returns each of Beam's flags, with whether it takes a value."""
    return {flag: action.nargs != 0 for flag, action in option_parser()._option_string_actions.items()}


class OptionsWithCachedViews(PipelineOptions):
    """Beam builds a parser for each view, and asks for several at each step: a third of a small job's time.

    A view has no values of its own, but shares those of the options, so one view of each kind is enough.
    """

    @functools.lru_cache(maxsize=64)  # noqa: B019 (a command makes only a few options)
    def view_as(self, cls: Any) -> Any:  # type: ignore[override]
        return super().view_as(cls)


def set_accumulation_mode(pcoll: PCollection[Any], mode: Any) -> None:
    """Changes the windowing strategy in place, as Beam's own fanout does for sliding windows.

    `WindowInto` would assign windows again, and so copy each element into the windows that overlap its own.
    """
    old: Any = pcoll.windowing
    pcoll._windowing = Windowing(
        old.windowfn, old.triggerfn, mode, old.timestamp_combiner, old.allowed_lateness, old.environment_id
    )


def schema_fields(row_type: RowTypeConstraint) -> dict[str, Any]:
    """Returns each field's type, by its name."""
    return dict(row_type._fields)


def filesystems_have_options() -> bool:
    return bool(FileSystems._pipeline_options or RuntimeValueProvider.runtime_options)


def disable_read_ahead(file: Any) -> None:
    """Google Cloud Storage's reader fetches 16 MiB after every seek, and `FileSystems.open` cannot ask for less."""
    if hasattr(file, "_chunk_size"):
        file._chunk_size = 1
