"""The transforms take tables of any Arrow type, and find degrees and vectors whatever the columns' order or form."""

import collections
import json
import math
import pickle

import apache_beam as beam
import pandas as pd
import pyarrow as pa
import pytest
from apache_beam.testing.util import assert_that, equal_to

import gk_beam as gk
from gk_beam.sketches.degree_names import find_lat_lon
from gk_beam.sketches.points import as_points
from gk_beam.sketches.settings import Settings
from gk_beam.streaming.decoding.messages import MessageOptions, decode_message
from gk_beam.tables.adapters import arrow
from gk_beam.testing import offline_pipeline
from tests.files.reading import wkb_point
from tests.tables.test_take_rows import ARRAYS

pytestmark = pytest.mark.slow

# The places are 0.0004 degrees of latitude apart, which is one sigma.
SIGMA, DENSITY = 44.478, round(1 + math.exp(-0.5), 3)
PLACES = [{"id": "a", "lng": 80.0, "lat": 60.0}, {"id": "b", "lng": 80.0, "lat": 60.0004}]
DEGREES = [[60, 80], [60.0004, 80]]
Place = collections.namedtuple("Place", ["id", "lng", "lat"])


@pytest.mark.parametrize(
    ("names", "positions"),
    [
        ("id Longitude Latitude", (2, 1)),
        ("pickup_lat pickup_long long_name", (0, 1)),
        ("decimalLongitude decimalLatitude population", (1, 0)),
        ("x y lon lat", (3, 2)),
        ("X Y Z", (1, 0)),
        ("POINT_X POINT_Y", (1, 0)),
        ("lon breite", (1, 0)),
        ("price_x price_y id", None),
        ("start_lat start_lon end_lat end_lon", None),
        ("long_side plate id", None),
        ("a b", None),
    ],
)
def test_names_tell_the_latitude_and_the_longitude(names, positions):
    assert find_lat_lon(tuple(names.split())) == positions


ELEMENTS = {
    "frame": pd.DataFrame(PLACES),
    "table": pa.Table.from_pylist(PLACES),
    "named tuples": [Place(**place) for place in PLACES],
    "Points": pickle.loads(pickle.dumps(gk.Points(pd.DataFrame(PLACES)[["lng", "lat"]]))),
    "unnamed": pd.DataFrame(DEGREES),
}


@pytest.mark.parametrize("element", ELEMENTS.values(), ids=ELEMENTS)
def test_an_element_of_a_sketch_is_read_by_name(element):
    assert as_points(element, geo=True).coords.tolist() == DEGREES


def test_a_sketch_measures_a_frame_on_the_globe():
    sketch = gk.DensitySketch(SIGMA, geo=True)
    sketch.update(ELEMENTS["frame"])
    for report in (sketch.report(), gk.exact(ELEMENTS["frame"], SIGMA, geo=True)):
        assert round(report.m1.value / 2, 3) == DENSITY


def test_messages_are_read_by_name():
    for data in (json.dumps(PLACES).encode(), arrow.to_ipc_stream(ELEMENTS["table"])):
        assert decode_message(data, {}, MessageOptions(), Settings(1, geo=True)).coords.tolist() == DEGREES


def test_the_transforms_read_degrees_by_name():
    shapes = pa.table(
        {"n": [1, 2], "at": ["0101000000" + pa.array(p[::-1], "f8").buffers()[1].hex().decode() for p in DEGREES]}
    )
    inputs = {"frame": [ELEMENTS["frame"]], "dicts": PLACES, "rows": [beam.Row(**p) for p in PLACES], "wkb": [shapes]}
    with offline_pipeline() as p:
        inputs = {name: p | name >> beam.Create(elements) for name, elements in inputs.items()}
        outputs = {name: rows | f"Read {name}" >> gk.ToPoints(geo=True) for name, rows in inputs.items()}
        outputs["columns"] = inputs["frame"] | gk.ToPoints(columns=["lng", "lat"], geo=True)
        for name, (points, _) in outputs.items():
            assert_that(
                points | f"List {name}" >> beam.FlatMap(lambda b: b.coords.tolist()), equal_to(DEGREES), name + "?"
            )
        densities = inputs["frame"] | gk.Score(SIGMA, geo=True) | beam.Map(lambda row: round(row["density"], 3))
        assert_that(densities, equal_to([DENSITY] * 2))


def shapes_in(crs):
    metadata = {"ARROW:extension:name": "geoarrow.wkb", "ARROW:extension:metadata": json.dumps({"crs": crs})}
    field = pa.field("at", pa.binary(), metadata=metadata)
    return pa.table([[wkb_point(lon, lat) for lat, lon in DEGREES]], schema=pa.schema([field]))


def test_score_reads_a_table_in_its_own_system():
    with offline_pipeline() as p:
        for crs, score in {"EPSG:32632": gk.Score(0.0004), "EPSG:999999": gk.Score(SIGMA, geo=True)}.items():
            scored = p | f"Create {crs}" >> beam.Create([shapes_in(crs)]) | crs >> score
            densities = scored | f"Round {crs}" >> beam.Map(lambda row: round(row["density"], 3))
            assert_that(densities, equal_to([DENSITY] * 2), f"Check {crs}")


@pytest.mark.parametrize(("crs", "geo", "message"), [(32632, True, "not in degrees"), (4326, False, "in degrees")])
def test_thin_refuses_a_table_in_another_kind_of_system(crs, geo, message):
    with pytest.raises(Exception, match=message), offline_pipeline() as p:
        _ = p | beam.Create([shapes_in(crs)]) | gk.Thin(within=1, geo=geo)


def test_names_given_as_geo_keep_their_order_with_a_warning():
    with pytest.warns(UserWarning, match="'lng' is read as the latitude"):
        gk.ToPoints(geo=("lng", "lat"))


def test_a_schema_does_not_pass_over_vectors_held_as_text():
    with pytest.raises(Exception, match="'v' looks like vectors"), offline_pipeline() as p:
        _ = p | beam.Create([beam.Row(n=1, v=str([0.5] * 8))]) | gk.ToPoints()


def test_a_weight_does_not_hide_a_field_of_a_like_name():
    with offline_pipeline() as p:
        points, _ = p | beam.Create([beam.Row(w=1.0, h=2.0, W=3.0)]) | gk.ToPoints(weight="W")
        assert_that(points | beam.FlatMap(lambda batch: batch.coords.tolist()), equal_to([[1, 2]]))


def test_thin_gives_back_columns_of_every_type():
    """Rows i and i + 6 are at one place, and have one key."""
    arrays = {name: array for name, array in ARRAYS.items() if name != "extension"}  # a test's class cannot be pickled
    ids = pa.array([f"the id of row number {i}" for i in range(12)], pa.string_view())
    keys = pa.DictionaryArray.from_arrays([0, 1] * 6, ids[:2])
    table = pa.table({**arrays, "id": ids, "key": keys})
    rows, points = table.to_pylist(), [[i % 6] for i in range(12)]

    def check(tables):
        found = {row["id"]: row for part in tables for row in part.to_pylist()}
        matches = {i: found[row["id"]].pop("duplicate_of", None) for i, row in enumerate(rows)}
        assert [{name: found[row["id"]][name] for name in row} for row in rows] == rows
        assert all({matches[i], matches[i + 6]} in ({None, rows[i]["id"]}, {None, rows[i + 6]["id"]}) for i in range(6))

    with offline_pipeline() as p:
        pairs = p | beam.Create([0]) | beam.FlatMap(lambda _: [(points[:5], table[:5]), (points[5:], table[5:])])
        assert_that(tuple(pairs | gk.Thin(within=0.1, id="id", key="key")) | beam.Flatten(), check)
