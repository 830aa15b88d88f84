"""The options that a runner needs before it can read a stream."""

import logging

import apache_beam as beam
from apache_beam.options.pipeline_options import StandardOptions

from gk_beam.errors import InputError
from gk_beam.runners.description import Runner

_LOG = logging.getLogger(__name__)

# Messages are acknowledged two checkpoints on, and until then a worker holds their leases in memory.
MAX_CHECKPOINT_SECONDS = 150


def check_can_read(pipeline: beam.Pipeline) -> None:
    runner = Runner.of(pipeline).name
    if runner == "fnapi":
        raise InputError("FnApiRunner cannot read a stream; use DirectRunner")
    if not pipeline.options.view_as(StandardOptions).streaming:
        raise InputError("reading Pub/Sub needs the option --streaming")
    if runner == "flink":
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
