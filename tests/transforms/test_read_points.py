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
    assert ReadPoints(path, geo=True).display_data()["geo"]


@pytest.mark.parametrize("options", [{"geo": ("lat", "lon")}, {"geo": True, "columns": ["lat", "lon"]}])
def test_both_ways_to_name_degrees_read_the_same_points(tmp_path, options):
    path = write(tmp_path, "a.csv", "lon,lat\n10,59.5N\n10,91\n")
    with beam.Pipeline("FnApiRunner") as pipeline:
        batches = pipeline | ReadPoints(path, **options) | beam.Map(lambda p: (p.coords.tolist(), p.rejected))
        assert_that(batches, equal_to([([[59.5, 10]], 1)]))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"geo": True}, r'geo=\("lat", "lon"\), from a, b'),
        ({"geo": "false"}, "not the text 'false'"),
        ({"key": 3}, "key takes the names of columns"),
        ({"columns": [1]}, "columns takes the names"),
        ({"scale": (1, 2, 3)}, "scale has 3 units"),
    ],
)
def test_mistaken_options_are_refused(tmp_path, options, message):
    with pytest.raises(ValueError, match=message):
        ReadPoints(write(tmp_path, "a.csv", "a,b\n1,2\n"), **options)


def test_rows_are_judged_in_scaled_units_and_come_out_unscaled(tmp_path):
    path = write(tmp_path, "a.csv", "x\n1e30\n1e300\n")
    with beam.Pipeline("FnApiRunner") as pipeline:
        batches = pipeline | ReadPoints(path, sigma=1, scale=(1e30,))
        assert_that(batches | beam.Map(lambda p: (p.coords.tolist(), p.rejected)), equal_to([([[1e30]], 1)]))
