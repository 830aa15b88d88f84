"""What the commands do with the coordinate system that a file declares."""

import json
import math
import struct
import sys

import laspy
import numpy as np
import pyarrow as pa
import pyproj
import pytest
from laspy.vlrs import known
from laspy.vlrs.vlrlist import VLRList

from gk_beam.errors import InputError
from gk_beam.files.formats.binary import las
from gk_beam.tables import distortion
from gk_beam.tables.values import crs, geometry
from gk_beam.tables.values.crs import Crs
from tests.cli.running import assert_true_to, failure, run, run_json
from tests.files.reading import read, wkb_point, write

US_FOOT = 1200 / 3937  # metres
POINTS = np.random.default_rng(0).integers(0, 900, (20, 2)) + 1e6


def geojson(folder, points, system=None):
    features = [{"type": "Feature", "geometry": {"type": "Point", "coordinates": list(point)}} for point in points]
    member = {"crs": {"type": "name", "properties": {"name": system}}} if system else {}
    return write(folder, "a.geojson", json.dumps({"type": "FeatureCollection", **member, "features": features}))


def cloud(path, extended=(), heights=(0, 0), keys=None):
    header = laspy.LasHeader(point_format=1, version="1.4")
    header.add_extra_dim(laspy.ExtraBytesParams("normal", "3f8"))
    if keys:
        header.vlrs.append(directory := known.GeoKeyDirectoryVlr())
        directory.geo_keys = [known.GeoKeyEntryStruct(key, 0, 1, value) for key, value in keys.items()]
        directory.geo_keys_header.number_of_keys = len(keys)
    data = laspy.LasData(header)
    data.x, data.y, data.z = np.array([[10.0, 11], [60, 61], heights])
    data.normal, data.evlrs = np.arange(6.0).reshape(2, 3), VLRList(extended)
    data.write(path)
    return path


def warnings_about(path, **options):
    ranges = {}
    for rows in read(path, **options).blocks:
        ranges = distortion.merge(ranges, rows.ranges)
    return " ".join(distortion.describe(ranges))


@pytest.mark.parametrize(("system", "metres"), [("srid:32632", 1), ("EPSG:2263", US_FOOT)])
def test_a_length_is_converted_to_the_systems_unit(tmp_path, system, metres):
    (record,), _ = run_json("stats", geojson(tmp_path, POINTS, system), "--sigma", "0.2km")
    assert_true_to(record, POINTS, record["sigma"])
    assert record["sigma"] == pytest.approx(200 / metres)


@pytest.mark.parametrize(
    ("system", "flags", "message"),
    [
        ("EPSG:32632", ["--scale", "2,2"], "after --scale or --normalize"),
        ("EPSG:32632", ["--normalize"], "after --scale or --normalize"),
        ("EPSG:4326", ["--columns", "geometry"], "needs --geo"),
        ("EPSG:4807", [], "needs --geo"),  # in grads
    ],
)
def test_a_length_is_refused_where_distances_are_no_lengths(tmp_path, system, flags, message):
    assert message in failure("stats", geojson(tmp_path, [[1, 2]], system), "--sigma", "200m", *flags)


def test_the_units_known_without_proj_agree_with_it(monkeypatch):
    for code in (*crs._METRIC_GRIDS, *crs._WORLD_MERCATOR):
        assert pyproj.CRS(code).axis_info[0].unit_name == "metre"
    utm, feet = pyproj.CRS(6339), pyproj.CRS(2263)
    for form in (feet.to_wkt(), feet.to_json_dict()):
        assert Crs.of(form).unit_lengths() == pytest.approx((US_FOOT, US_FOOT))
    assert Crs(pyproj.CRS("EPSG:6339+6360").to_wkt("WKT1_GDAL")).unit_lengths() == pytest.approx((1, US_FOOT))
    forms = [Crs.of(form) for form in (utm.to_wkt(), utm.to_wkt("WKT1_ESRI"), utm.to_json_dict(), "32733")]
    in_feet = Crs(feet.to_wkt("WKT1_GDAL"))
    monkeypatch.setitem(sys.modules, "pyproj", None)
    assert {form.unit_lengths() for form in forms} == {(1, 1)}
    assert in_feet.unit_lengths() == pytest.approx((US_FOOT, US_FOOT))


def test_heights_in_another_unit_get_a_warning(tmp_path):
    result = run("stats", geojson(tmp_path, [[5e5, 0, 9]], "EPSG:32632+6360"), "--sigma", "1m")
    assert f"--scale 1,1,{1 / US_FOOT:.6g} converts them" in result.err


@pytest.mark.parametrize("system", ["EPSG:3857", "EPSG:900913", "ESRI:102100", "EPSG:3395", "EPSG:3832", "EPSG:4087"])
def test_a_projection_that_doubles_distances_gets_a_warning(tmp_path, system):
    to_map = pyproj.Transformer.from_crs(4326, system, always_xy=True).transform
    assert f"{1 / math.cos(math.radians(60)):.1f}" in warnings_about(geojson(tmp_path, [to_map(10, 60.1)], system))
    assert not warnings_about(geojson(tmp_path, [to_map(10, 1)], system))


def test_heights_get_a_warning_if_they_differ_anywhere(tmp_path):
    for name, height in (("a.csv", 5), ("b.csv", 80)):
        write(tmp_path, name, "at\n" + f"POINT Z (10 60 {height})\n" * 2)
    assert "are ignored" not in run("stats", tmp_path / "a.csv", "--geo", "at", "--sigma", "9m").err
    assert "heights, from 5 to 80, are ignored" in run("stats", tmp_path, "--geo", "at", "--sigma", "9m").err
    assert "from 0 to 7" in warnings_about(geojson(tmp_path, [[1, 2], [1, 2, 0], [1, 2, 7]]))
    assert not warnings_about(geojson(tmp_path, [[1, 2, 0], [1, 2, 7]], "EPSG:32632"))
    assert "from 3 to 9" in warnings_about(cloud(tmp_path / "a.las", heights=(3, 9), keys={1024: 2}))


def test_a_measure_is_no_height():
    def heights(array):
        return [z for part in geometry.to_points(array, 2, None).ignored_heights for z in part if not np.isnan(z)]

    for axes, expected in (("xyz", [3]), ("xym", [])):
        assert heights(pa.array([[1, 2, 3]], pa.list_(pa.field(axes, pa.float64()), 3))) == expected
        assert heights(pa.array([dict(zip(axes, [1.0, 2.0, 3.0], strict=True))])) == expected
        assert heights(pa.array([f"POINT {axes[2]} (1 2 3)"])) == expected
    assert heights(pa.array([wkb_point(1, 2, 3), struct.pack("<BI3d", 1, 2001, 1, 2, 4)])) == [3]


@pytest.mark.parametrize(
    "member",
    [
        {"type": "EPSG", "properties": {"code": "3857"}},
        {"type": "OGC", "properties": {"urn": "urn:ogc:def:crs:EPSG::3857"}},
        {"type": "link", "properties": {"href": "http://spatialreference.org/ref/epsg/3857/proj4/"}},
        pyproj.CRS(3857).to_json_dict(),
        3857,
    ],
)
def test_geojson_names_its_system_in_many_ways(member):
    assert geometry.geojson_crs({"crs": member}).identifier() == "EPSG:3857"


def test_a_row_is_in_its_columns_system_however_that_is_spelled():
    rows = pa.array([f"SRID={srid};POINT (1 2)" for srid in (32632, 32633)])
    assert geometry.to_points(rows, 2, Crs("urn:ogc:def:crs:EPSG::32632")).error_codes.tolist() == [0, 3]


@pytest.mark.parametrize("name", ["a.las", "a.laz"])
def test_a_clouds_system_may_follow_its_points_and_a_large_record(tmp_path, monkeypatch, name):
    monkeypatch.setattr(las, "_MAX_BYTES", 4000)
    wkt = known.WktCoordinateSystemVlr(pyproj.CRS("EPSG:4326+5773").to_wkt("WKT1_GDAL"))
    path = cloud(tmp_path / name, [laspy.VLR("waves", 1, "", bytes(5000)), wkt])
    assert read(path).points == [[60, 10], [61, 11]]
    assert read(path, columns=("x", "y")).dataset.crs == Crs(wkt.string)
    assert read(path).blocks[0].block.table()["normal"].to_pylist() == [[0, 1, 2], [3, 4, 5]]
    with las.open_las(str(path)) as reader:
        assert [record.string for record in reader.header.evlrs] == [wkt.string]


@pytest.mark.parametrize("damage", ["count", "length", "cut"])
def test_damaged_extended_records_are_refused_unless_columns_are_named(tmp_path, damage):
    data = bytearray(cloud(tmp_path / "a.las", [laspy.VLR("other", 1, "", bytes(40))]).read_bytes())
    start, stop = {"count": (243, 247), "length": (-80, -73), "cut": (-1, None)}[damage]
    data[start:stop] = b"\xff" * (stop - start) if stop else b""
    with pytest.raises(InputError, match="extended records are truncated or damaged"):
        read(write(tmp_path, "a.las", data))
    assert len(read(tmp_path / "a.las", columns=("x", "y", "z")).points) == 2


@pytest.mark.parametrize(
    ("keys", "metres"),
    [
        ({1024: 1, 3072: 32632, 3076: 9001}, 1),
        ({1024: 1, 2048: 4269, 3072: 2263}, US_FOOT),
        ({1024: 1, 3072: 26915, 3076: 9002}, 0.3048),
        ({1024: 1, 2048: 4269, 3072: 32767, 3076: 9003}, US_FOOT),
    ],
)
def test_geotiff_keys_give_a_cloud_its_unit(tmp_path, keys, metres):
    system = read(cloud(tmp_path / "a.las", keys=keys)).dataset.crs
    assert Crs(system.identifier()).unit_lengths() == pytest.approx((metres, metres))


def test_geotiff_keys_need_no_pyproj(tmp_path, monkeypatch):
    paths = [cloud(tmp_path / f"{i}.las", keys=keys) for i, keys in enumerate([{3072: 6339}, {1024: 2, 2048: 4167}])]
    monkeypatch.setitem(sys.modules, "pyproj", None)
    assert [read(path).dataset.geo for path in paths] == [False, True]
