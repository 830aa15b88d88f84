import pytest

from gk_beam.cli.main import main
from tests.streams import DATAFLOW

SOURCE = ["--subscription", "projects/test-project/subscriptions/points"]
REMOTE = ["--output", "gs://test-bucket/results", "--dead-letter", "gs://test-bucket/dead"]


@pytest.mark.parametrize(
    ("flags", "complaint"),
    [
        (["--subscription", "points"], "projects/PROJECT/subscriptions/NAME"),
        (["--topic", SOURCE[1]], "is not a topic"),
        ([*SOURCE, "--sigma", "1,2"], "one sigma"),
        ([*SOURCE, "--max-bytes", "100MB"], "Dataflow's limit"),
        ([*SOURCE, "--window", "10s", "--slide", "1m"], "would be lost"),
        ([*SOURCE, "--output", SOURCE[1]], "output goes to a topic"),
        ([*SOURCE, "--runner", "FnApiRunner"], "cannot read a stream"),
        ([*SOURCE, "--runner", "FlinkRunner"], "--checkpointing_interval"),
        ([*SOURCE, *DATAFLOW], "--output and --dead-letter"),
        ([*SOURCE, *DATAFLOW, *REMOTE, "--save", "sketches"], "would stay on a worker"),
    ],
)
def test_refuses_before_reading_anything(flags, complaint, capsys):
    assert main(["stream", "--sigma", "1", *flags]) == 1
    out, err = capsys.readouterr()
    assert (out, err.count("\n")) == ("", 1)
    assert complaint in err
