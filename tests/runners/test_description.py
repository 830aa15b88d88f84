import apache_beam as beam
import pytest
from apache_beam.options.pipeline_options import PipelineOptions
from apache_beam.runners.portability.fn_api_runner import FnApiRunner

from gk_beam.runners.description import Runner


@pytest.mark.parametrize(
    ("flags", "in_containers", "shares_local_files"),
    [
        ("--runner=FnApiRunner", False, True),
        ("--runner=FnApiRunner --environment_type=DOCKER", False, True),
        ("--runner=DirectRunner", False, True),
        ("--runner=PrismRunner", False, True),
        ("--runner=PrismRunner --environment_type=DOCKER", True, False),
        ("--runner=FlinkRunner", False, True),
        ("--runner=FlinkRunner --flink_master=127.0.0.1:1", True, False),
        ("--runner=PortableRunner --environment_type=LOOPBACK", False, True),
        ("--runner=PortableRunner --environment_type=EXTERNAL", False, False),
        ("--runner=apache_beam.runners.DataflowRunner --environment_type=LOOPBACK", True, False),
    ],
)
def test_where_the_workers_are(flags, in_containers, shares_local_files):
    runner = Runner.from_options(PipelineOptions(flags.split()))
    assert (runner.in_containers, runner.shares_local_files) == (in_containers, shares_local_files)


def test_a_runner_given_as_an_object_of_a_subclass():
    class Mine(FnApiRunner):
        pass

    runner = Runner.of(beam.Pipeline(Mine(), PipelineOptions(["--direct_num_workers=3"])))
    assert (runner.name, runner.local_workers, runner.shuffles_in_memory) == ("fnapi", 3, True)
