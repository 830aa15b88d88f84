import pytest
from apache_beam.runners.direct.transform_evaluator import TransformEvaluatorRegistry

from gk_beam.cli.main import main
from tests.cli.running import failure
from tests.streams import DATAFLOW

SOURCE = ["--subscription", "projects/test-project/subscriptions/points"]
REMOTE = ["--output", "gs://test-bucket/results", "--dead-letter", "gs://test-bucket/dead"]
CHECKPOINTS = ["--", "--checkpointing_interval=1000", "--finish_bundle_before_checkpointing"]
CHECKPOINTS += ["--state_backend=filesystem", "--state_backend_storage_path=file:///checkpoints"]
CLUSTER = [*SOURCE, "--runner", "FlinkRunner", "--flink_master", "127.0.0.1:1"]


@pytest.mark.parametrize(
    ("flags", "complaint"),
    [
        (["--subscription", "points"], "projects/PROJECT/subscriptions/NAME"),
        (["--topic", SOURCE[1]], "is not a topic"),
        ([*SOURCE, "--sigma", "1,2"], "one sigma"),
        ([*SOURCE, "--max-bytes", "100MB"], "Dataflow's limit"),
        ([*SOURCE, "--window", "10s", "--slide", "1m"], "would be lost"),
        ([*SOURCE, "--time-attribute", "t", "--time-format", "iso"], "--time-format takes"),
        ([*SOURCE, "--output", SOURCE[1]], "output goes to a topic"),
        ([*SOURCE, "--runner", "FnApiRunner"], "cannot read a stream"),
        ([*SOURCE, "--json", "--runner", "FlinkRunner"], "--checkpointing_interval"),
        ([*SOURCE, "--runner", "FlinkRunner", "--", "--checkpointing_interval=1000"], "--finish_bundle_before"),
        ([*SOURCE, *DATAFLOW], "--output and --dead-letter"),
        ([*SOURCE, *DATAFLOW, *REMOTE, "--save", "sketches"], "would stay on a worker"),
        ([*CLUSTER, *CHECKPOINTS], "--output and --dead-letter"),
        (
            [*CLUSTER, "--dead-letter", "gs://test-bucket/dead", "--output", "results", *CHECKPOINTS],
            "would stay on a worker",
        ),
        ([*CLUSTER, *REMOTE, "--environment_type", "DOCKER", "--save", "s", *CHECKPOINTS], "would stay on a worker"),
        ([*CLUSTER, *REMOTE, *CHECKPOINTS, "--num_concurrent_checkpoints=2"], "too soon"),
    ],
)
def test_refuses_before_reading_anything(flags, complaint, capsys):
    sigma = [] if "--sigma" in flags else ["--sigma", "1"]
    assert main(["stream", *sigma, *flags]) == 1
    out, err = capsys.readouterr()
    assert (out, err.count("\n")) == ("", 1), err
    assert complaint in err


def test_a_beam_without_the_hook_is_one_line(monkeypatch):
    monkeypatch.delattr(TransformEvaluatorRegistry, "_test_evaluators_overrides")
    assert "lacks a hook that reading Pub/Sub needs; pip install" in failure("stream", *SOURCE, "--sigma", 1)
