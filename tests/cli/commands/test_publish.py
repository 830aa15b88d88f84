from concurrent.futures import Future

import numpy as np
import pytest

from gk_beam.cli.main import main
from gk_beam.sketches.settings import Settings
from gk_beam.streaming.messages import Layout, decode
from gk_beam.streaming.pubsub import pubsub_client
from gk_beam.tables.groups import grouped

TOPIC = "projects/p/topics/t"


@pytest.fixture
def sent(monkeypatch):
    class Publisher(list):
        def publish(self, topic, data):
            self.append(data)
            done = Future()
            done.set_result("id")
            return done

    publisher = Publisher()
    monkeypatch.setattr(pubsub_client, "publisher", lambda: publisher)
    monkeypatch.setattr(pubsub_client, "check_topic", lambda topic: None)
    return publisher


@pytest.mark.parametrize(("columns", "weight", "key"), [("x,y", "w", "k"), ("4,3", "2", "1")])
def test_the_same_flags_read_what_was_published(columns, weight, key, sent, tmp_path, capsys):
    (file := tmp_path / "points.csv").write_text("k,w,y,x\na,1,2,3\nb,4,5,6\na,1,oops,0\na,7,8,9\n")
    flags = ["--columns", columns, "--weight", weight, "--key", key, "--batch-size", "2"]
    assert main(["publish", str(file), "--topic", TOPIC, *flags]) == 0
    layout = Layout(tuple(columns.split(",")), weight=weight, key=key)
    rows = [
        (name, points.coords.tolist(), points.weights.tolist())
        for data in sent
        for (name, _), points in grouped(decode(data, {}, layout, Settings(1.0)), None)
    ]
    assert rows == [("a", [[3, 2]], [1]), ("b", [[6, 5]], [4]), ("a", [[9, 8]], [7])]
    assert "left out 1 unusable" in capsys.readouterr().err


def test_wide_vectors_are_split_to_fit_a_message(sent, tmp_path):
    vectors = np.random.default_rng(0).normal(size=(600, 4096)).astype(np.float16)
    np.save(tmp_path / "vectors.npy", vectors)
    assert main(["publish", str(tmp_path / "vectors.npy"), "--topic", TOPIC]) == 0
    assert len(sent) == 2
    np.testing.assert_array_equal(
        np.vstack([decode(data, {}, Layout(), Settings(1.0)).coords for data in sent]), vectors, strict=True
    )


@pytest.mark.parametrize("flags", [["--topic", "t"], ["--topic", TOPIC, "--rate", "0"]])
def test_refuses(flags, sent, tmp_path):
    np.save(tmp_path / "points.npy", np.ones((3, 2)))
    assert main(["publish", str(tmp_path / "points.npy"), *flags]) == 1
    assert not sent
