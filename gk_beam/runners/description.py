"""The one description of a runner."""

import os
from dataclasses import dataclass

import apache_beam as beam
from apache_beam.options.pipeline_options import (
    DirectOptions,
    FlinkRunnerOptions,
    PipelineOptions,
    PortableOptions,
    StandardOptions,
    WorkerOptions,
)

_ALIASES = {"switchingdirect": "direct", "testdirect": "direct", "testdataflow": "dataflow"}
_IN_PROCESS = ("fnapi", "bundlebaseddirect")  # the DirectRunner's batch and streaming engines
_ON_THIS_MACHINE = (*_IN_PROCESS, "direct", "prism")
_EMBEDDED_FLINK = ("[auto]", "[local]")


@dataclass(frozen=True)
class Runner:
    """A runner with its options.

    Attributes:
        name: In lower case and without "Runner". "direct" is the DirectRunner, which picks Prism or one of its engines.
        environment: Beam's name for where the workers run: LOOPBACK is this process, and DOCKER a container.
        local_workers: How many workers the DirectRunner's batch engine will use; None for any other runner.
        has_own_image: Whether the user chose the workers' image, which may hold anything.
        flink_tasks: Flink's `--parallelism`, or 1 if that is left to the cluster; None for any other runner.
    """

    name: str
    environment: str
    local_workers: int | None
    has_own_image: bool
    flink_tasks: int | None = None

    @classmethod
    def from_options(cls, options: PipelineOptions, name: str | None = None) -> "Runner":
        name = name or options.view_as(StandardOptions).runner or "direct"
        name = name.rpartition(".")[2].lower().removesuffix("runner")
        name = _ALIASES.get(name, name)
        embedded = name == "flink" and options.view_as(FlinkRunnerOptions).flink_master in _EMBEDDED_FLINK
        environment = "LOOPBACK" if embedded or name in _ON_THIS_MACHINE else "DOCKER"
        portable = options.view_as(PortableOptions)
        if name not in (*_IN_PROCESS, "dataflow"):  # which ignore --environment_type
            environment = portable.environment_type or environment
        workers = int(options.view_as(DirectOptions).direct_num_workers or os.cpu_count() or 1)
        image = options.view_as(WorkerOptions).sdk_container_image or portable.environment_config
        image = image or portable.lookup_environment_option("docker_container_image")
        tasks = max(options.view_as(FlinkRunnerOptions).parallelism, 1) if name == "flink" else None
        return cls(name, environment, workers if name == "fnapi" else None, bool(image), tasks)

    @classmethod
    def of(cls, pipeline: beam.Pipeline) -> "Runner":
        """A pipeline may have been given its runner as an object, even of a subclass, and not in its options."""
        beams_own = next(kind for kind in type(pipeline.runner).__mro__ if kind.__module__.startswith("apache_beam."))
        return cls.from_options(pipeline.options, beams_own.__name__)

    @property
    def in_containers(self) -> bool:
        """Whether the workers lack this package, and what they print or write to disk is out of the user's reach."""
        return self.environment == "DOCKER"

    @property
    def shares_local_files(self) -> bool:
        """Whether the workers are sure to see this machine's files."""
        return self.environment == "LOOPBACK" or (self.name in _ON_THIS_MACHINE and not self.in_containers)

    @property
    def wraps_another(self) -> bool:
        """Whether it hands the pipeline to a runner that the options do not name, and which is mostly local."""
        return self.name == "interactive"

    @property
    def shuffles_in_memory(self) -> bool:
        return self.name in _ON_THIS_MACHINE

    @property
    def streams_in_process(self) -> bool:
        """Whether a Pub/Sub pipeline runs on the DirectRunner's streaming engine."""
        return self.name in ("direct", "bundlebaseddirect")

    @property
    def may_be_prism(self) -> bool:
        return self.name in ("prism", "portable", "direct")
