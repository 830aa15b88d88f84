"""In their own format, kept rows are copied as the file has them."""

import json

import numpy as np
import pytest

from gk_beam.errors import InputError
from gk_beam.files.formats.text import decoding
from tests.files.output.copying import copied, objects, thinned
from tests.files.reading import write

# Each is a file's name, what stands above its rows, its usable rows, and what stands between them.
LINES = [
    (
        "a.csv",
        b"\xef\xbb\xbfsep=;\r\nPlots of 2024\r\n\r\nx;code\r\n",
        [b"1,50;1.100\r\n", b'2,0; "a" \r\n'],
        b";\r\n\r\n",
    ),
    ("a.csv", b"x,t\r", [b"1.0,Z\xfcrich\r", b'2,5" disk\r'], b"oops,1,2,3\r"),
    ("a.csv", b"x,t,u\n", [b'1,"stray,a\n', b"2,short\n", b'3,b",c\n'], b""),
    ("a.xyz", b"// x y z\n", [b"  1.0\t2.00   3 \n", b" 4  5  6\n"], b"# a comment\n \n"),
    ("a.txt", b"", [b"1|2\n", b"3|4\n"], b"\n"),
]


@pytest.mark.parametrize("chunk_bytes", [7, 1 << 20])
@pytest.mark.parametrize(("name", "head", "rows", "between"), LINES)
def test_lines_keep_their_dialect(tmp_path, monkeypatch, name, head, rows, between, chunk_bytes):
    monkeypatch.setattr(decoding, "CHUNK_BYTES", chunk_bytes)
    (path := tmp_path / name).write_bytes(head + between.join(rows * 20))
    assert copied(tmp_path, f"k{name}", path, columns=("1",)).read_bytes() == head + b"".join(rows * 20)
    assert copied(tmp_path, f"k{name}", path, columns=("1",), rows=[1]).read_bytes() == head + rows[1]


def test_a_last_line_gets_the_line_end_that_it_lacks(tmp_path):
    paths = [write(tmp_path, name, "x,y\r\n1,2") for name in ("a.csv", "b.csv")]
    assert copied(tmp_path, "k.csv", *paths).read_bytes() == b"x,y\r\n1,2\r\n1,2\r\n"


def test_the_count_above_a_scan_is_that_of_the_kept_points(tmp_path):
    path = write(tmp_path, "a.pts", "3\n1.5 2 3 9\n4.5 5 6 9\n7.5 8 9 9\n")
    assert copied(tmp_path, "k.pts", path, rows=[0, 2]).read_text() == "2\n1.5 2 3 9\n7.5 8 9 9\n"


def test_json_keeps_digits_that_a_float_would_lose(tmp_path):
    row = '{"x":1.10,"exact":0.12345678901234567890123,"t":"é"}'
    for name, text in ("a.jsonl", f"{row}\n{row}"), ("a.json", f"[{row},{row}]"):
        assert (
            copied(tmp_path, "k.jsonl", write(tmp_path, name, text), columns=("x",)).read_text("utf-8")
            == f"{row}\n" * 2
        )


def test_a_list_beside_the_rows_is_left_out_rather_than_misaligned(tmp_path):
    document = {"model": "m", "ids": ["a", "b", "c"], "embeddings": [[1, 2], [3, 4], [5, 6]]}
    result = thinned(tmp_path / "k.json", write(tmp_path, "a.json", json.dumps(document)), rows=[2])
    assert json.loads(result.path.read_text()) == {"model": "m", "embeddings": [[5, 6]]}
    assert "'ids' is left out" in result.warnings


def test_features_go_between_lines_and_a_collection(tmp_path):
    features = [
        {"type": "Feature", "properties": None, "geometry": {"type": "Point", "coordinates": [i, 2]}} for i in (0, 1)
    ]
    collection = copied(tmp_path, "k.geojson", write(tmp_path, "a.jsonl", "\n".join(map(json.dumps, features))))
    assert json.loads(collection.read_text()) == {"type": "FeatureCollection", "features": features}
    assert objects(copied(tmp_path, "k.geojsonl", collection)) == features
    assert json.loads(copied(tmp_path, "none.geojson", collection, rows=[]).read_text())["features"] == []


@pytest.mark.parametrize("shape", [(4,), (4, 1, 3)])
def test_an_array_keeps_its_axes(tmp_path, shape):
    np.save(path := tmp_path / "a.npy", array := np.arange(np.prod(shape), dtype="f4").reshape(shape))
    assert np.array_equal(np.load(copied(tmp_path, "k.npy", path, rows=[1, 3])), array[[1, 3]])


def save_tile(path, offset, crs=None):
    laspy = pytest.importorskip("laspy")
    cloud = laspy.create(point_format=6, file_version="1.4")
    cloud.header.scales, cloud.header.offsets = [0.01] * 3, [offset, 0, 0]
    cloud.x, cloud.y, cloud.z = np.array([[offset + 1.25], [2.5], [3.0]])
    if crs:
        cloud.evlrs = laspy.vlrs.vlrlist.VLRList([laspy.vlrs.known.WktCoordinateSystemVlr(crs.to_wkt())])
    cloud.write(path)
    return path


def test_tiles_join_only_if_no_point_would_move(tmp_path):
    laspy, crs = pytest.importorskip("laspy"), pytest.importorskip("pyproj").CRS(32632)
    a, b, c = (save_tile(tmp_path / f"{offset}.las", offset, crs) for offset in (0, 1000, 0.005))
    joined = laspy.read(copied(tmp_path, "k.laz", a, b))
    assert (list(joined.x), joined.header.maxs[0], joined.header.parse_crs()) == ([1.25, 1001.25], 1001.25, crs)
    with pytest.raises(InputError, match="differ in point format, scale or offset"):
        thinned(tmp_path / "k.las", a, c)


def test_files_in_different_encodings_become_utf8(tmp_path):
    paths = [write(tmp_path, f"{encoding}.csv", "x,t\n1,é\n".encode(encoding)) for encoding in ("cp1252", "utf-8")]
    assert copied(tmp_path, "k.csv", *paths).read_bytes() == "x,t\n1,é\n1,é\n".encode()


def test_a_member_on_which_documents_differ_is_left_out(tmp_path):
    paths = [
        write(tmp_path, f"{unit}.json", json.dumps({"v": 1, "unit": unit, "data": [{"x": 1}]})) for unit in ("m", "ft")
    ]
    result = thinned(tmp_path / "k.json", *paths)
    assert (json.loads(result.path.read_text()), "unit" in result.warnings) == ({"v": 1, "data": [{"x": 1}] * 2}, True)


def test_a_table_from_pandas_becomes_records(tmp_path):
    path = write(tmp_path, "a.json", json.dumps({"columns": ["x"], "index": ["p", "q"], "data": [[1], [2]]}))
    result = thinned(tmp_path / "k.json", path, rows=[1])
    assert (json.loads(result.path.read_text()), "index" in result.warnings) == ([{"x": 2}], True)
