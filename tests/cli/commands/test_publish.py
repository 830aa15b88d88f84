import json
from concurrent.futures import Future

import numpy as np
import pytest

from gk_beam.cli.main import main
from gk_beam.sketches.settings import Settings
from gk_beam.sketches.sketch import DensitySketch
from gk_beam.streaming.decoding.messages import MessageOptions, decode_message
from gk_beam.streaming.pubsub import pubsub_client
from gk_beam.tables.groups import iter_groups
from gk_beam.tables.text_models import TextModel
from tests.cli.running import run, run_json
from tests.support import count_triples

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
    options = MessageOptions(tuple(columns.split(",")), weight=weight, keys=(key,))
    rows = [
        (name, points.coords.tolist(), points.weights.tolist())
        for data in sent
        for (name, _), points in iter_groups(decode_message(data, {}, options, Settings(1.0)), None)
    ]
    assert rows == [("a", [[3, 2]], [1]), ("b", [[6, 5]], [4]), ("a", [[9, 8]], [7])]
    assert "left out 1 unusable" in capsys.readouterr().err


def test_texts_are_published_as_they_are(sent, tmp_path):
    (file := tmp_path / "a.csv").write_text("body,k\nhello there,a\n,b\nbye,c\n")
    assert main(["publish", str(file), "--topic", TOPIC, "--text", "body", "--key", "k"]) == 0
    options = MessageOptions(("body",), keys=("k",), model=TextModel(count_triples))
    rows = decode_message(sent[0], {}, options, Settings(1.0))
    assert (rows.texts.to_pylist(), rows.keys.to_pylist()) == (["hello there", "bye"], ["a", "c"])


def feature(lat, lon):
    return {"type": "Feature", "geometry": {"type": "Point", "coordinates": [lon, lat]}, "properties": {}}


@pytest.mark.parametrize(
    ("row", "geo"),
    [
        (lambda lat, lon: {"at": f"POINT ({lon} {lat})"}, "at"),
        (lambda lat, lon: {"at": f"{lat}N {-lon}W"}, "at"),
        (lambda lat, lon: {"id": 7, "at": [lat, lon]}, "2"),
        (lambda lat, lon: {"latE7": round(lat * 1e7), "lonE7": round(lon * 1e7)}, "latE7,lonE7"),
        (lambda lat, lon: {"latE7": round(lat * 1e7), "lonE7": round(lon * 1e7)}, "1,2"),
        (feature, "geometry"),
        (feature, None),
    ],
)
def test_a_stream_of_a_files_degrees_gives_what_stats_gives(row, geo, sent, tmp_path):
    degrees = (np.random.default_rng(0).normal(size=(50, 2)) / 100 + [60, -10]).round(6)
    (file := tmp_path / "places.jsonl").write_text("\n".join(json.dumps(row(*place)) for place in degrees.tolist()))
    flags = ["--geo", geo] if geo else []
    (from_file,), _ = run_json("stats", file, "--sigma", "500m", *flags)
    advice = run("publish", file, "--topic", TOPIC, *flags).err.partition("read them with --geo ")[2].strip()
    settings = Settings(500.0, geo=True)
    (coords,) = (
        decode_message(data, {}, MessageOptions(tuple((geo or advice).split(","))), settings).coords for data in sent
    )
    np.testing.assert_allclose(coords, degrees, rtol=1e-14)
    streamed = DensitySketch(**settings.options())
    streamed.update(coords)
    assert streamed.report().to_dict()["m1"] == pytest.approx(from_file["m1"])


def test_wide_vectors_are_split_to_fit_a_message(sent, tmp_path):
    vectors = np.random.default_rng(0).normal(size=(600, 4096)).astype(np.float16)
    np.save(tmp_path / "vectors.npy", vectors)
    assert main(["publish", str(tmp_path / "vectors.npy"), "--topic", TOPIC]) == 0
    assert len(sent) == 2
    np.testing.assert_array_equal(
        np.vstack([decode_message(data, {}, MessageOptions(), Settings(1.0)).coords for data in sent]),
        vectors,
        strict=True,
    )


@pytest.mark.parametrize("flags", [["--topic", "t"], ["--topic", TOPIC, "--rate", "0"]])
def test_refuses(flags, sent, tmp_path):
    np.save(tmp_path / "points.npy", np.ones((3, 2)))
    assert main(["publish", str(tmp_path / "points.npy"), *flags]) == 1
    assert not sent
