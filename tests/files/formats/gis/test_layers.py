import datetime as dt
import gzip
import sqlite3
from contextlib import closing

import pyarrow as pa
import pyogrio
import pytest

from gk_beam.errors import InputError
from gk_beam.files import reader
from gk_beam.tables.adapters import geoarrow
from tests.files.reading import read, wkb_point, write, zipped
from tests.files.stores import Store

PLACES = [[60, 10], [61, 11]]
POINTS = [wkb_point(lon, lat) for lat, lon in PLACES]
LINE = "<Placemark><LineString><coordinates>1,2 3,4</coordinates></LineString></Placemark>"
PINS = "".join(f"<Placemark><Point><coordinates>{lon},{lat}</coordinates></Point></Placemark>" for lat, lon in PLACES)

pytestmark = pytest.mark.filterwarnings("ignore:'crs' was not provided")


def save(path, crs="EPSG:4326", **options):
    table = pa.table({"id": [7, 9], "name": ["é", None], "geometry": POINTS})
    pyogrio.write_arrow(table, path, geometry_name="geometry", geometry_type="Point", crs=crs, **options)
    return path


def kml(body):
    return f'<kml xmlns="http://www.opengis.net/kml/2.2"><Document>{body}</Document></kml>'


def gpx(body):
    return f'<?xml version="1.0"?>\n<gpx version="1.1" xmlns="http://www.topografix.com/GPX/1/1">{body}</gpx>'


def gpx_points(tag, inside=""):
    return "".join(f'<{tag} lat="{lat}" lon="{lon}">{inside}</{tag}>' for lat, lon in PLACES)


@pytest.mark.parametrize("suffix", ["gpkg", "shp"])
@pytest.mark.parametrize("crs", ["EPSG:4326", "EPSG:32632", None])
def test_rows_keep_their_types_and_their_system(tmp_path, suffix, crs):
    (folder := tmp_path / "in").mkdir()
    save(folder / f"a.{suffix}", crs)
    result = read(folder.rename(tmp_path / "a.zip!b") / f"a.{suffix}")  # pyogrio would take that for an archive
    assert result.dataset.geo == (crs == "EPSG:4326")
    assert result.points == (PLACES if result.dataset.geo else [place[::-1] for place in PLACES])
    table = result.blocks[0].block.table()
    primary_key = {"fid": [1, 2]} if suffix == "gpkg" else {}
    assert table.to_pydict() == primary_key | {"id": [7, 9], "name": ["é", None], "geometry": POINTS}
    declared = geoarrow.read_metadata(table.schema)["geometry"].crs
    assert (declared and declared.identifier()) == crs


def test_a_shapefile_is_one_input_however_it_is_named(tmp_path, monkeypatch):
    (folder := tmp_path / "in").mkdir()
    save(folder / "a.shp")
    write(folder, "a.shp.xml", "<metadata/>")
    files = {path.name: path.read_bytes() for path in folder.iterdir()}
    monkeypatch.setattr(Store, "objects", {f"memory://b/in/{name.upper()}": data for name, data in files.items()})
    archive = write(tmp_path, "a.zip", zipped({f"in/{name}": data for name, data in files.items()}))
    for paths in ([folder], [folder / "a.*"], list(folder.iterdir()), [archive], ["memory://b/in"]):
        result = read(*paths, key="id")
        assert (result.points, result.keys) == (PLACES, ["7", "9"])


def test_a_shapefiles_sidecars_are_checked(tmp_path):
    dataset = read(path := save(tmp_path / "a.shp", encoding="cp1252")).dataset
    (tmp_path / "a.cpg").unlink()
    with pytest.raises(InputError, match=r"a\.cpg was changed"):
        list(reader.read_dataset(dataset))
    with pytest.raises(InputError, match="--encoding"):
        read(path)
    assert read(path, key="name", options={"encoding": "cp1252"}).keys == ["é", None]
    write(tmp_path, "a.dbf", (tmp_path / "a.dbf").read_bytes()[:-20])
    with pytest.raises(InputError, match="dbf file is truncated"):
        read(path)
    write(tmp_path, "a.shp", path.read_bytes()[:-8])
    with pytest.raises(InputError, match="shp file is truncated"):
        read(path)
    (tmp_path / "a.shx").unlink()
    with pytest.raises(InputError, match=r"needs its \.shx"):
        read(path)


def test_edits_in_a_write_ahead_log_count_and_the_file_is_left_alone(tmp_path):
    with closing(sqlite3.connect(path := save(tmp_path / "a.gpkg"))) as database:
        database.executescript("PRAGMA journal_mode=WAL; DELETE FROM a WHERE id = 9;")
        before = path.read_bytes()
        assert (read(tmp_path).points, path.read_bytes()) == (PLACES[:1], before)
    assert (read(tmp_path).points, list(tmp_path.iterdir())) == (PLACES[:1], [path])


def test_a_geopackage_with_a_damaged_page_is_refused(tmp_path):
    table, options = pa.table({"g": POINTS * 5000}), {"crs": "EPSG:4326", "layer_options": {"SPATIAL_INDEX": "NO"}}
    pyogrio.write_arrow(table, path := tmp_path / "a.gpkg", geometry_name="g", geometry_type="Point", **options)
    data = bytearray(path.read_bytes())
    data[-10 * 4096 : -9 * 4096] = bytes(4096)
    with pytest.raises(InputError, match="of its 10,000 features"):
        read(write(tmp_path, "a.gpkg", bytes(data)))


def test_a_primary_key_is_no_default_coordinate(tmp_path):
    pyogrio.write_arrow(pa.table({"x": [0.5, 1.5]}), path := tmp_path / "a.gpkg")
    assert read(path).points == [[0.5], [1.5]]


def test_one_of_several_layers_has_to_be_chosen(tmp_path):
    save(save(path := tmp_path / "a.gpkg", layer="old"), "EPSG:32632", layer="new", layer_options={"FID": "id"})
    with pytest.raises(InputError, match="--layer from old, new"):
        read(path)
    assert read(path, options={"layer": "1"}).points == PLACES
    assert read(path, options={"layer": "new"}, key="id").keys == ["7", "9"]
    with pytest.raises(InputError, match="no single layer 'x'"):
        read(path, options={"layer": "x"})


@pytest.mark.parametrize(
    ("tag", "parent"), [("wpt", "{}"), ("trkpt", "<trk><trkseg>{}</trkseg></trk>"), ("rtept", "<rte>{}</rte>")]
)
def test_gpx_points_keep_their_times_zones(tmp_path, tag, parent):
    text = gpx(parent.format(gpx_points(tag, "<time>1970-01-01T03:00:00+02:00</time>")))
    result = read(write(tmp_path, "a.gz", gzip.compress(text.encode())), time="time")
    assert (result.points, result.times) == (PLACES, [3600e6] * 2)
    assert result.blocks[0].block.table()["time"][0].as_py() == dt.datetime(1970, 1, 1, 1, tzinfo=dt.timezone.utc)


def test_kml_is_read_from_its_one_folder_of_points(tmp_path):
    text = kml(f"<Folder><name>roads</name>{LINE}</Folder><Folder><name>pins</name>{PINS}{LINE}</Folder>")
    for path in (write(tmp_path, "a.kml", text), write(tmp_path, "a.kmz", zipped({"doc.kml": text, "a.png": "?"}))):
        result = read(path)
        assert (result.points, result.rejected) == (PLACES, [2])
        assert "layer 'pins'" in result.dataset.bindings[0].source.notes[0]


def test_a_table_beside_a_map_in_an_archive_is_named(tmp_path):
    result = read(write(tmp_path, "a.zip", zipped({"a.kml": kml(PINS), "b.csv": "x\n1\n"})))
    assert "also holds b.csv" in result.dataset.bindings[0].source.notes[0]


def test_a_link_is_not_followed(tmp_path):
    other = write(tmp_path, "other.kml", kml(PINS))
    link = f"<NetworkLink><Link><href>{other}</href></Link></NetworkLink>"
    result = read(write(tmp_path, "a.kml", kml(link + PINS)))
    assert result.points == PLACES
    assert "not followed" in result.dataset.bindings[0].source.notes[0]


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("a.kml", "<OGRVRTDataSource/>", "could follow links"),
        ("a.gpx", gpx("<!-- <OGRVRTDataSource> -->"), "could follow links"),
        ("a.kml", "<html/>", "root <html>"),
        ("a.gpx", gpx(gpx_points("wpt"))[:-9], "damaged"),
        ("a.gpx", gpx('<wpt lon="1"/>'), "position ',1'"),
        ("a.gpx", gpx('<wpt lat="59,9" lon="1"/>'), "position '59,9,1'"),
        ("a.kml", kml(PINS.replace("10,", "ten,")), "position 'ten,60'"),
    ],
)
def test_what_gdal_would_misread_is_refused(tmp_path, name, text, message):
    with pytest.raises(InputError, match=message):
        read(write(tmp_path, name, text))
