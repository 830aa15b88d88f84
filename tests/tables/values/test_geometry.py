import struct

import numpy as np
import pyarrow as pa
import pyproj
import pytest
import shapely

from gk_beam.errors import InputError
from gk_beam.tables.values import crs, geometry
from gk_beam.tables.values.crs import Crs
from tests.files.reading import read, wkb_point, write

TEXTS = [
    "POINT (1 2)",
    "LINESTRING (0 0, 1 1)",
    "MULTIPOINT (3 4, 5 6)",
    "POINT Z (7 8 9)",
    "POLYGON ((0 0, 1 0, 1 1, 0 0))",
    "MULTIPOINT EMPTY",
    "POINT (9 10)",
]
SHAPES = shapely.from_wkt(TEXTS)
ENCODED = {
    "WKT": TEXTS,
    "lower case": [text.lower().replace(" (", "(") for text in TEXTS],
    "WKB": shapely.to_wkb(SHAPES, flavor="iso"),
    "big-endian": shapely.to_wkb(SHAPES, byte_order=0),
    "hex": shapely.to_wkb(SHAPES, hex=True),
    "bytea": ["\\x" + data.hex() for data in shapely.to_wkb(SHAPES)],
    "Python's bytes": [repr(data) for data in shapely.to_wkb(SHAPES)],
    "GeoJSON": shapely.to_geojson(SHAPES),
}


@pytest.mark.parametrize("encoding", ENCODED)
def test_every_encoding_gives_the_same_points(encoding):
    values = [*ENCODED[encoding], None, ENCODED[encoding][0][:-2]]
    assert geometry.sniff(values[0]).has_z is False and geometry.sniff(values[3]).has_z
    parsed = geometry.to_points(pa.array([values[2], *values])[1:], 2, None)
    usable = parsed.error_codes[parsed.parent_rows] == 0
    assert parsed.coords[usable].tolist() == [[1, 2], [3, 4], [5, 6], [7, 8], [9, 10]]
    assert parsed.parent_rows[usable].tolist() == [0, 2, 2, 3, 6]
    assert np.flatnonzero(parsed.error_codes == geometry.NOT_POINTS).tolist() == [1, 4]
    assert np.flatnonzero(parsed.error_codes == geometry.UNREADABLE).tolist() == [5, 7, 8]


def test_a_measure_is_not_a_height():
    measured = struct.pack("<BIddd", 1, 2001, 1, 2, 3)
    assert not geometry.sniff(measured).has_z and not geometry.sniff("POINT M (1 2 3)").has_z
    parsed = geometry.to_points(pa.array([wkb_point(1, 2, 3), measured]), 3, None)
    np.testing.assert_array_equal(parsed.coords, [[1, 2, 3], [1, 2, np.nan]])


def test_deep_nesting_is_a_bad_row():
    nested = struct.pack("<BII", 1, 4, 1) * 300_000
    assert geometry.to_points(pa.array([nested]), 2, None).error_codes.tolist() == [geometry.UNREADABLE]
    assert geometry.to_points(pa.array(["MULTIPOINT " + "(" * 300_000]), 2, None).error_codes.tolist() == [
        geometry.UNREADABLE
    ]


def extended(srid, as_hex):
    point = shapely.set_srid(shapely.Point(10, 60), srid)
    return shapely.to_wkb(point, hex=True, include_srid=True) if as_hex else f"SRID={srid};{point.wkt}"


@pytest.mark.parametrize("as_hex", [True, False])
@pytest.mark.parametrize(("srid", "point"), [(4326, [60, 10]), (3857, [10, 60])])
def test_an_srid_is_believed_and_another_is_a_bad_row(tmp_path, as_hex, srid, point):
    text = "floors,at\n" + "".join(f"3,{extended(each, as_hex)}\n" for each in (srid, 27700, srid))
    result = read(write(tmp_path, "a.csv", text))
    assert (result.dataset.geo, result.points, result.rejected) == (srid == 4326, [point] * 2, [1])
    assert "another coordinate system" in result.reasons[0]


@pytest.mark.parametrize("line", ["{}", "3,{}", "3\t{}", '3;"{}"'])
def test_wkt_is_the_coordinates_and_is_degrees_if_the_user_says_so(tmp_path, line):
    path = write(
        tmp_path, "a.csv", "\n".join([line.replace("3", "floors").format("at"), *[line.format("POINT (10 60)")] * 2])
    )
    assert (read(path).points, read(path, geo=("at",)).points) == ([[10, 60]] * 2, [[60, 10]] * 2)


def test_lines_are_bad_rows_with_that_reason(tmp_path):
    result = read(write(tmp_path, "a.csv", 'length,at\n3,"LINESTRING (0 0, 1 1)"\n'))
    assert result.reasons == ["at is a line, a polygon or a collection, not a point"]


def test_the_codes_known_without_proj_agree_with_it():
    for info in pyproj.database.query_crs_info("EPSG", allow_deprecated=True):
        if int(info.code) in crs._GEOGRAPHIC or any(int(info.code) in codes for codes in crs._PROJECTED):
            assert Crs(info.code).in_degrees() == ("GEOGRAPHIC" in info.type.name), info


@pytest.mark.parametrize(
    ("code", "in_degrees"), [(4167, True), (4326, True), (4807, False), (4978, False), (6933, False), (9518, True)]
)
def test_a_system_means_the_same_in_every_form(code, in_degrees):
    system = pyproj.CRS.from_epsg(code)
    for form in (f"urn:ogc:def:crs:EPSG::{code}", system.to_wkt(), system.to_wkt("WKT1_GDAL"), system.to_json_dict()):
        assert Crs.of(form).in_degrees() == in_degrees, form


def test_an_unknown_system_is_refused():
    with pytest.raises(InputError, match="EPSG:999999 is unknown"):
        Crs("EPSG:999999").in_degrees()
