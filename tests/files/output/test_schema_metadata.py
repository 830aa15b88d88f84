"""Parquet keeps what pandas, Spark and GIS programs stored beside the values, and geometry becomes GeoParquet."""

import datetime
import json
import struct

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from gk_beam.errors import InputError
from gk_beam.files.formats.binary.parquet import NativeGeometry
from tests.cli.running import run
from tests.files.output.copying import copied, objects, thinned
from tests.files.output.test_copied_rows import save_tile
from tests.files.reading import read, write


def point(*axes):
    return struct.pack(f"<BI{len(axes)}d", 1, 1001 if len(axes) == 3 else 1, *axes)


def geo_columns(path):
    return json.loads(pq.read_schema(path).metadata[b"geo"])["columns"]


@pytest.mark.parametrize("index", [(10, 22, 3, "ticket"), (0, 4, 1, "x"), (100, 104, 1, None)])
@pytest.mark.parametrize("suffix", ["parquet", "feather"])
def test_a_range_index_stays_with_its_rows(tmp_path, index, suffix):
    pd = pytest.importorskip("pandas")
    frame = pd.DataFrame({"x": [1.0, None, 3, 4], "kind": pd.Categorical([*"abab"], [*"cba"], ordered=True)})
    frame.index = pd.RangeIndex(*index[:3], name=index[3])
    frame.to_parquet(path := tmp_path / "a.parquet", row_group_size=2)
    kept = copied(tmp_path, f"k.{suffix}", path, rows=[0, 2], split_bytes=100)
    pd.testing.assert_frame_equal(getattr(pd, f"read_{suffix}")(kept), frame.iloc[[0, 3]])
    assert read(kept).points == [[1], [4]]


def test_a_range_that_is_the_default_or_is_stale_adds_no_column(tmp_path):
    pd = pytest.importorskip("pandas")
    frame = pd.DataFrame({"x": [1.0, 2, 3]})
    for table in pa.table(frame), pa.table(frame.rename_axis("ticket"))[:2]:
        pq.write_table(table, path := tmp_path / "a.parquet")
        assert pq.read_schema(copied(tmp_path, "k.parquet", path, rows=[1])).equals(pq.read_schema(path), True)


def test_added_columns_are_not_hidden_or_retyped_by_the_inputs_metadata(tmp_path):
    pd = pytest.importorskip("pandas")
    table = pa.table(pd.DataFrame({"x": [1.0, 1.0], "likeness": pd.array([7, 7], "Int8"), "input_likeness": "a"}))
    spark = b"org.apache.spark.sql.parquet.row.metadata"
    pq.write_table(
        table.replace_schema_metadata(table.schema.metadata | {spark: b"{}"}), path := tmp_path / "a.parquet"
    )
    kept, dropped = tmp_path / "k.parquet", tmp_path / "d.parquet"
    assert run("thin", path, "--columns", "x", "--sigma", 1, "--output", kept, "--dropped", dropped).status == 0
    assert (spark in pq.read_schema(kept).metadata, spark in pq.read_schema(dropped).metadata) == (True, False)
    frame = pd.read_parquet(dropped)
    assert frame[["input_input_likeness", "input_likeness", "likeness"]].values.tolist() == [[7, "a", 1.0]]
    assert frame.likeness.dtype == float


@pytest.mark.parametrize(
    ("value", "unit"), [(datetime.datetime(9999, 12, 31), "us"), (1_700_000_000_123_456_789, "ns")]
)
def test_sparks_timestamps_and_codec_are_kept(tmp_path, value, unit):
    table = pa.table({"x": [1.0] * 2000, "until": pa.array([None] * 1999 + [value], pa.timestamp(unit))})
    options = {"use_deprecated_int96_timestamps": True, "store_schema": False, "compression": "zstd"}
    pq.write_table(table, path := tmp_path / "a.parquet", **options)
    kept = pq.ParquetFile(copied(tmp_path, "k.parquet", path), coerce_int96_timestamp_unit=unit)
    chunk = kept.metadata.row_group(0).column(1)
    assert (kept.read(), chunk.physical_type, chunk.compression) == (table, "INT96", "ZSTD")


@pytest.mark.skipif(not hasattr(pq.ColumnChunkMetaData, "geo_statistics"), reason="this Arrow has no GEOMETRY type")
@pytest.mark.parametrize("metadata", [{"crs": "OGC:CRS84", "edges": "spherical"}, {"crs": "srid:32632"}])
def test_parquets_own_geometry_type_is_kept(tmp_path, metadata):
    shapes = pa.array([point(1, 2), point(3, 4)]).cast(NativeGeometry(pa.binary(), json.dumps(metadata).encode()))
    paths = [tmp_path / "a.parquet", tmp_path / "b.parquet"]
    for path in paths:
        pq.write_table(pa.table({"place": shapes}), path, store_schema=False)
    before, after = pq.ParquetFile(path), pq.ParquetFile(copied(tmp_path, "k.parquet", *paths, rows=[1]))
    assert str(after.schema.column(0).logical_type) == str(before.schema.column(0).logical_type) != "None"
    assert after.read()["place"].to_pylist() == [point(3, 4)]


def test_the_bounds_of_one_file_are_not_claimed_for_several(tmp_path):
    for x in (1, 50):
        column = {"encoding": "WKB", "geometry_types": ["Point"], "bbox": [x, 2, x, 2]}
        geo = json.dumps({"version": "1.0.0", "primary_column": "g", "columns": {"g": column}})
        pq.write_table(pa.table({"g": [point(x, 2)]}, metadata={"geo": geo}), tmp_path / f"{x}.parquet")
    assert geo_columns(copied(tmp_path, "k.parquet", tmp_path / "50.parquet")) == {"g": column}
    both = copied(tmp_path, "k.parquet", tmp_path / "1.parquet", tmp_path / "50.parquet")
    assert geo_columns(both) == {"g": {"encoding": "WKB", "geometry_types": []}}


@pytest.mark.parametrize("code", [None, 32632])
def test_geojson_becomes_geoparquet_and_comes_back(tmp_path, code):
    pytest.importorskip("pyproj")
    geometries = [{"type": "Point", "coordinates": position} for position in ([10.5, 20.0, 7.0], [11.0, 21.0, 8.0])]
    features = [
        {"type": "Feature", "id": f"f{i}", "properties": {"id": i}, "geometry": g} for i, g in enumerate(geometries)
    ]
    crs = {"crs": {"type": "name", "properties": {"name": f"EPSG:{code}"}}} if code else {}
    path = write(tmp_path, "a.geojson", json.dumps({"type": "FeatureCollection", **crs, "features": features}))
    result = thinned(tmp_path / "k.parquet", path)
    expected = {"id": [0, 1], "feature.id": ["f0", "f1"], "geometry": [point(10.5, 20, 7), point(11, 21, 8)]}
    assert (pq.read_table(result.path).to_pydict(), result.warnings) == (expected, "")
    column = geo_columns(result.path)["geometry"]
    assert (column["encoding"], column["crs"]["id"]["code"] if "crs" in column else None) == ("WKB", code)
    back = json.loads(copied(tmp_path, "k.geojson", result.path).read_text())
    assert (back.get("crs"), [feature["geometry"] for feature in back["features"]]) == (crs.get("crs"), geometries)
    assert back["features"][1]["properties"] == {"id": 1, "feature.id": "f1"}
    assert "coordinate system" in thinned(tmp_path / "k.csv", path).warnings


def test_polygons_beside_the_points_become_geoparquet_too(tmp_path):
    shapely = pytest.importorskip("shapely")
    shapes = [shapely.box(0, 0, 1, 2), None]
    features = [{"type": "Feature", "properties": {"x": 1}, "geometry": s and s.__geo_interface__} for s in shapes]
    kept = copied(
        tmp_path, "k.parquet", write(tmp_path, "a.geojson", json.dumps({"features": features})), columns=("x",)
    )
    assert list(shapely.from_wkb(pq.read_table(kept)["geometry"].to_pylist())) == shapes


def test_latitude_and_longitude_become_features(tmp_path):
    kept = copied(tmp_path, "k.geojson", write(tmp_path, "a.csv", "lat,lon,zip\n60.5,10,007\n"), geo=("lat", "lon"))
    properties, geometry = {"lat": 60.5, "lon": 10, "zip": "007"}, {"type": "Point", "coordinates": [10, 60.5]}
    feature = {"type": "Feature", "properties": properties, "geometry": geometry}
    assert json.loads(kept.read_text()) == {"type": "FeatureCollection", "features": [feature]}


def test_a_scan_takes_its_system_into_parquet(tmp_path):
    path = save_tile(tmp_path / "a.las", 1000, pytest.importorskip("pyproj").CRS(32632))
    kept = copied(tmp_path, "k.parquet", path, columns=("y", "x"))
    assert geo_columns(kept)["geometry"]["crs"]["id"]["code"] == 32632
    assert read(kept).points == [[1001.25, 2.5, 3]]


@pytest.mark.parametrize("position", [[1.0, 2.0], [1.0, 2.0, 3.0, 4.0]])
def test_bare_geometries_become_features_or_geoparquet(tmp_path, position):
    path = write(tmp_path, "a.jsonl", f"{json.dumps({'type': 'Point', 'coordinates': position})}\n" * 2)
    feature, _ = json.loads(copied(tmp_path, "k.geojson", path).read_text())["features"]
    assert (feature["type"], feature["geometry"]["coordinates"]) == ("Feature", position[:3])
    shape, _ = pq.read_table(copied(tmp_path, "k.parquet", path))["geometry"].to_pylist()
    assert list(struct.unpack_from(f"<{len(position)}d", shape, 5)) == position


def test_geometry_in_two_systems_is_not_relabelled(tmp_path):
    feature = {"type": "Feature", "properties": {"x": 1}, "geometry": {"type": "Point", "coordinates": [5e5, 6e6]}}
    documents = {
        code: {"crs": {"properties": {"name": f"EPSG:{code}"}}, "features": [feature]} for code in (32632, 32633)
    }
    paths = [write(tmp_path, f"{code}.geojson", json.dumps(document)) for code, document in documents.items()]
    for name in ("k.parquet", "k.geojson"):
        with pytest.raises(InputError, match="one file cannot declare both"):
            thinned(tmp_path / name, *paths, columns=("x",))
    rows = objects(copied(tmp_path, "k.jsonl", *paths, columns=("x",)))
    assert [row["crs"]["properties"]["name"] for row in rows] == ["EPSG:32632", "EPSG:32633"]


def test_an_index_that_is_a_column_in_one_file_and_a_range_in_another(tmp_path):
    frame = pytest.importorskip("pandas").DataFrame({"x": [1.0, 2, 3, 4, 5, 6]})
    frame.iloc[[0, 1, 3]].to_parquet(tmp_path / "a.parquet")
    frame.iloc[4:].to_parquet(tmp_path / "b.parquet")
    kept = copied(tmp_path, "k.parquet", tmp_path / "a.parquet", tmp_path / "b.parquet")
    assert list(pq.read_table(kept).to_pandas().index) == [0, 1, 3, 4, 5]


def test_categories_that_are_records_become_plain_in_parquet(tmp_path):
    bins = [{"left": 0, "right": 5}, {"left": 5, "right": 10}]
    table = pa.table({"x": [1.0, 7], "bin": pa.DictionaryArray.from_arrays([0, 1], bins)})
    with pa.ipc.new_file(str(path := tmp_path / "a.arrow"), table.schema) as writer:
        writer.write_table(table)
    result = thinned(tmp_path / "k.parquet", path, columns=("x",))
    assert (pq.read_table(result.path)["bin"].to_pylist(), "'bin'" in result.warnings) == (bins, True)
