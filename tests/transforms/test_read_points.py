import json

import apache_beam as beam
import pytest
from apache_beam.testing.util import assert_that, equal_to

from gk_beam.transforms.read_points import ReadPoints
from tests.files.reading import write


def test_keyed_batches_carry_their_weights_and_rejects(tmp_path):
    write(tmp_path, "a.csv", "k,x,w\na,1,2\nb,3,4\na,1e300,1\n")
    write(tmp_path, "b.csv", "w,x,k\n6,5,\n")
    with beam.Pipeline("FnApiRunner") as pipeline:
        batches = pipeline | ReadPoints(tmp_path / "*.csv", key="k", weight="w", sigma=1)
        plain = batches | beam.MapTuple(lambda key, p: (key, p.coords.tolist(), p.weights.tolist(), p.rejected))
        assert_that(plain, equal_to([("a", [[1]], [2], 1), ("b", [[3]], [4], 0), (None, [[5]], [6], 0)]))


def test_geojson_must_be_asked_for_as_geographic(tmp_path):
    path = write(tmp_path, "a.geojson", json.dumps({"type": "Point", "coordinates": [1, 2]}))
    with pytest.raises(ValueError, match="geo=True"):
        ReadPoints(path)
    assert ReadPoints(path, geo=("geometry.latitude", "geometry.longitude")).display_data()["geo"]
