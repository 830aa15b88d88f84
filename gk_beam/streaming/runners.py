"""Which runner a stream is on, where its workers are, and the options that it must have there."""

import logging

import apache_beam as beam
from apache_beam.options.pipeline_options import FlinkRunnerOptions, PipelineOptions, PortableOptions, StandardOptions
from apache_beam.runners.direct.direct_runner import BundleBasedDirectRunner, SwitchingDirectRunner

from gk_beam.errors import InputError

_LOG = logging.getLogger(__name__)

# Messages are acknowledged two checkpoints on, and until then a worker holds their leases in memory.
MAX_CHECKPOINT_SECONDS = 150
_DIRECT_RUNNERS = ("fnapi", "direct", "switchingdirect", "bundlebaseddirect", "testdirect")
_EMBEDDED_FLINK = ("[auto]", "[local]")


def is_direct(pipeline: beam.Pipeline) -> bool:
    return isinstance(pipeline.runner, BundleBasedDirectRunner | SwitchingDirectRunner)


def is_dataflow(pipeline: beam.Pipeline) -> bool:
    return "Dataflow" in type(pipeline.runner).__name__


def environment(options: PipelineOptions, runner: str | None = None) -> str:
    """Beam's name for where the workers run, as it will default: LOOPBACK is this machine, and DOCKER a container."""
    runner = runner or options.view_as(StandardOptions).runner or "direct"
    name = runner.rpartition(".")[2].lower().removesuffix("runner")
    if name in _DIRECT_RUNNERS:
        return "LOOPBACK"
    if "dataflow" in name:
        return "DOCKER"
    embedded = name == "flink" and options.view_as(FlinkRunnerOptions).flink_master in _EMBEDDED_FLINK
    default = "LOOPBACK" if embedded or name == "prism" else "DOCKER"
    return options.view_as(PortableOptions).environment_type or default


def in_containers(pipeline: beam.Pipeline) -> bool:
    """Whether what a worker prints, or writes to its own disk, is out of the user's reach."""
    return environment(pipeline.options, type(pipeline.runner).__name__) == "DOCKER"


def check_can_read(pipeline: beam.Pipeline) -> None:
    runner = type(pipeline.runner).__name__
    if runner == "FnApiRunner":
        raise InputError("FnApiRunner cannot read a stream; use DirectRunner")
    if not pipeline.options.view_as(StandardOptions).streaming:
        raise InputError("reading Pub/Sub needs the option --streaming")
    if runner == "FlinkRunner":
        options = pipeline.options.get_all_options(retain_unknown_options=True)
        if not 0 < int(options.get("checkpointing_interval") or 0) <= MAX_CHECKPOINT_SECONDS * 1000:
            raise InputError(
                "on Flink, messages are acknowledged at checkpoints; "
                f"set --checkpointing_interval to at most {MAX_CHECKPOINT_SECONDS * 1000} (ms)"
            )
        if not options.get("finish_bundle_before_checkpointing"):
            raise InputError("on Flink, set --finish_bundle_before_checkpointing, or reading may never start")
        if int(options.get("num_concurrent_checkpoints") or 1) > 1:
            raise InputError("on Flink, --num_concurrent_checkpoints over 1 could acknowledge messages too soon")
        if not options.get("state_backend_storage_path"):
            _LOG.warning(
                "unless the cluster sets state.checkpoints.dir, Flink fails once the state passes 5 MiB; "
                "--state_backend=filesystem --state_backend_storage_path=URL does the same for this job"
            )
