import gzip
import json

import pytest

from gk_beam.errors import InputError
from gk_beam.files.formats.text import decoding, json_document
from tests.files.reading import read, write

ROWS = [{"k": "Zoë", "x": 1.5, "y": 2}, {"k": None, "x": -3, "y": 4.25}, {"k": "NA", "x": 5, "y": 6}]
LINES = "".join(json.dumps(row, ensure_ascii=False) + "\n" for row in ROWS)
SAVED = {
    "lines": LINES,
    "byte-order mark": LINES.encode("utf-8-sig"),
    "utf-16": LINES.encode("utf-16"),
    "code page": LINES.encode("cp1252"),
    "crlf and blanks": LINES.replace("\n", "\r\n \r\n"),
    "cr": LINES.replace("\n", "\r"),
    "comment": "// exported today\n" + LINES,
    "numbers as text": LINES.replace("1.5", '"1.5"'),
    "a name in capitals": LINES.replace('"x": 5', '"X": 5'),
    "a stray field": LINES.replace('"x": 5', '"x": 5, "extra": 1'),
    "commas after lines": LINES.replace("\n", ",\n"),
    "gzip": gzip.compress(LINES.encode(), mtime=0),
    "array": json.dumps(ROWS),
    "indented array": json.dumps(ROWS, indent=2),
    "array with a last comma": json.dumps(ROWS)[:-1] + ",]",
    "wrapped array": json.dumps({"count": 3, "data": ROWS}),
    "indented objects": "\n".join(json.dumps(row, indent=1) for row in ROWS),
}


@pytest.mark.parametrize("how", SAVED)
@pytest.mark.parametrize("name", ["data.json", "data.jsonl", "data"])
def test_every_way_of_saving_gives_the_same_rows(tmp_path, how, name):
    result = read(write(tmp_path, name, SAVED[how]), key="k")
    assert (result.points, result.keys, result.rejected) == ([[1.5, 2], [-3, 4.25], [5, 6]], ["Zoë", None, "NA"], [])


@pytest.mark.parametrize(
    ("name", "text", "points"),
    [
        ("a.json", "[[1, 2], [3, 4]]", [[1, 2], [3, 4]]),
        ("a.json", "[\n[1, 2],\n[3, 4]\n]", [[1, 2], [3, 4]]),
        ("a.json", "[1, 2]", [[1], [2]]),
        ("a.jsonl", "[1, 2]\n", [[1, 2]]),
        ("a.jsonl", "1\n2\n", [[1], [2]]),
        ("a.jsonl", '{"id": 7, "v": [1, 2]}\n{"id": 8, "v": [3, 4]}', [[1, 2], [3, 4]]),
        ("a.jsonl", '{"at": {"x": 1, "y": 2}}\n{"at": {"y": 4, "x": 3}}', [[1, 2], [3, 4]]),
    ],
)
def test_shapes(tmp_path, name, text, points):
    assert read(write(tmp_path, name, text)).points == points


def test_bad_lines_are_rejected_one_by_one(tmp_path):
    bad = ['{"x": 1, "y"', "null", '{"x": true, "y": 1}', '{"x": NaN, "y": 1}', '{"x": 1' + "0" * 400 + ', "y": 1}']
    result = read(write(tmp_path, "a.jsonl", "\n".join([*bad, *['{"x": 1, "y": 2}'] * 6])), columns=("x", "y"))
    assert (result.points, result.rejected) == ([[1, 2]] * 6, [0, 1, 2, 3, 4])
    assert (result.reasons[0], result.rejected_rows[0]) == ("the row is not valid JSON", bad[0])


def test_vectors_of_another_length_are_rejected(tmp_path):
    vectors = [[9], [1, 2], [1, None], None, [3, 4], [5, 6]]
    result = read(write(tmp_path, "a.jsonl", "\n".join(json.dumps({"v": v}) for v in vectors)))
    assert (result.points, result.rejected) == ([[1, 2], [3, 4], [5, 6]], [0, 2, 3])
    assert result.rejected_rows[0] == {"v": [9]}


def test_keys_are_text(tmp_path):
    text = "\n".join(f'{{"k": {key}, "x": 1}}' for key in ["7", "7.0", '"7"', "true", "9007199254740993", '""'])
    assert read(write(tmp_path, "a.jsonl", text), key="k").keys == ["7", "7", "7", "true", "9007199254740993", ""]


def feature(kind, coordinates, line="A"):
    return {"type": "Feature", "properties": {"line": line}, "geometry": {"type": kind, "coordinates": coordinates}}


@pytest.mark.parametrize("as_lines", [False, True])
def test_geojson_is_geographic_with_longitude_first(tmp_path, as_lines):
    features = [
        feature("Point", [-74, 40.5, 12]),
        feature("LineString", [[0, 0], [1, 1]]),
        feature("MultiPoint", [[170, -10]], "B"),
        feature("Point", [0, 95]),
        {"type": "Feature", "properties": None, "geometry": None},
    ]
    collection = {"bbox": [0, 0, 1, 1], "features": features, "type": "FeatureCollection"}
    text = "\n".join(map(json.dumps, features)) if as_lines else json.dumps(collection)
    result = read(write(tmp_path, "a.geojson", text), key="line")
    assert (result.dataset.geo, result.points, result.keys, result.rejected) == (
        True,
        [[40.5, -74], [-10, 170]],
        ["A", "B"],
        [1, 3, 4],
    )


def test_a_multipoint_gives_each_of_its_points_the_rows_key(tmp_path):
    features = [
        feature("MultiPoint", [[1, 2], [3, 4]]),
        feature("MultiPoint", [[5, 6], [7, 99]]),
        feature("Point", [9, 8], "B"),
    ]
    result = read(write(tmp_path, "a.geojson", json.dumps({"features": features})), key="line")
    assert (result.points, result.keys, result.rejected) == ([[2, 1], [4, 3], [8, 9]], ["A", "A", "B"], [1])
    assert result.blocks[0].row_indices().tolist() == [0, 0, 2]


def named_crs(name):
    return {"crs": {"type": "name", "properties": {"name": name}}}


@pytest.mark.parametrize("count", [2, 1500])
@pytest.mark.parametrize("step", [1, -1])
@pytest.mark.parametrize(
    ("name", "point"),
    [("urn:ogc:def:crs:EPSG::27700", [1, 2]), ("urn:ogc:def:crs:OGC:1.3:CRS84", [2, 1]), ("EPSG:4326", [2, 1])],
)
def test_a_crs_is_believed_before_or_after_the_features(tmp_path, count, step, name, point):
    fields = [*named_crs(name).items(), ("features", [feature("Point", [1, 2])] * count)][::step]
    result = read(write(tmp_path, "a.geojson", json.dumps(dict(fields), indent=1)))
    assert (result.dataset.geo, result.points) == (point == [2, 1], [point] * count)


def test_projected_points_are_never_taken_for_degrees(tmp_path):
    text = json.dumps({"features": [feature("Point", [1, 2])] * 1500, **named_crs("EPSG:3857")})
    with pytest.raises(InputError, match="crs EPSG:3857, which is not in degrees; leave out --geo"):
        read(write(tmp_path, "a.geojson", text), geo=("geometry.latitude", "geometry.longitude"))
    with pytest.raises(InputError, match=r"ends with the crs EPSG:3857.*--columns geometry"):
        read(packed := write(tmp_path, "b.geojson.gz", gzip.compress(text.encode())))
    assert read(packed, columns=("geometry",)).points == [[1, 2]] * 1500
    other = write(tmp_path, "c.geojson", text.replace("3857", "27700"))
    with pytest.raises(InputError, match="project them to one system"):
        read(tmp_path / "a.geojson", other)


@pytest.mark.parametrize("name", ["at", "at.coordinates"])
def test_geojson_inside_a_record_has_longitude_first(tmp_path, name):
    text = json.dumps({"at": {"type": "Point", "coordinates": [10, 60]}, "floors": 3}) + "\n"
    assert read(write(tmp_path, "a.jsonl", text * 2), geo=(name,)).points == [[60, 10]] * 2


def frames(labels, xs, ys):
    """A DataFrame of two columns in each orient of pandas' to_json, and as a dict of lists."""
    rows = list(zip(labels, xs, ys, strict=True))
    fields = [{"name": name} for name in ("station", "x", "y")]
    return {
        "columns": {"x": dict(zip(labels, xs, strict=True)), "y": dict(zip(labels, ys, strict=True))},
        "index": {label: {"x": x, "y": y} for label, x, y in rows},
        "split": {"columns": ["x", "y"], "index": labels, "data": [[x, y] for _, x, y in rows]},
        "split, two levels": {
            "columns": ["x", "y"],
            "index": [[1, i] for i in labels],
            "data": [[x, y] for _, x, y in rows],
        },
        "table": {
            "schema": {"fields": fields, "primaryKey": ["station"]},
            "data": [{"station": i, "x": x, "y": y} for i, x, y in rows],
        },
        "lists": {"x": xs, "y": ys},
    }


@pytest.mark.parametrize("orient", frames([], [], []))
@pytest.mark.parametrize("columns", [None, ("x", "y")])
@pytest.mark.parametrize("labels", [[0, 1], list(range(5, 1500)), [f"row {i}" for i in range(40)]], ids=len)
def test_every_orient_of_pandas(tmp_path, orient, columns, labels):
    xs, ys = [i + 0.5 for i in range(len(labels))], [-i for i in range(len(labels))]
    result = read(write(tmp_path, "a.json", json.dumps(frames(labels, xs, ys)[orient])), columns=columns)
    assert (result.points, result.rejected) == ([[x, y] for x, y in zip(xs, ys, strict=True)], [])


def test_a_pandas_object_may_be_longer_than_a_row_may(tmp_path, monkeypatch):
    monkeypatch.setattr(decoding, "MAX_LINE_BYTES", 1000)
    monkeypatch.setattr(decoding, "HEAD_BYTES", 5000)
    xs = list(range(5000))
    path = write(tmp_path, "a.json", json.dumps(frames(xs, xs, xs)["columns"]))
    assert read(path).points == [[x, x] for x in xs]
    monkeypatch.setattr(json_document, "MAX_OBJECT_BYTES", 90_000)
    with pytest.raises(InputError, match="save it as JSON Lines"):
        read(path)


def test_the_orient_can_be_given(tmp_path):
    path = write(tmp_path, "a.json", '{"0": {"0": 1, "1": 2}, "1": {"0": 3, "1": 4}}')
    assert read(path, options={"orient": "index"}).points == [[1, 2], [3, 4]]
    assert read(path, options={"orient": "columns"}).points == [[1, 3], [2, 4]]


@pytest.mark.parametrize("series", ['{"0": 1.5, "1": 2.5}', '{"name": "x", "index": [0, 1], "data": [1.5, 2.5]}'])
def test_a_series_is_one_column(tmp_path, series):
    assert read(write(tmp_path, "a.json", series)).points == [[1.5], [2.5]]


def test_sparks_vectors(tmp_path):
    vectors = [{"type": 0, "size": 3, "indices": [2], "values": [5.0]}, {"type": 1, "values": [1.0, 2.0, 3.0]}]
    text = "\n".join(json.dumps({"label": 1, "features": vector}) for vector in vectors)
    assert read(write(tmp_path, "a.jsonl", text)).points == [[0, 0, 5], [1, 2, 3]]


def test_large_files_come_in_parts(tmp_path, monkeypatch):
    monkeypatch.setattr(decoding, "CHUNK_BYTES", 999)
    monkeypatch.setattr(json_document, "_BLOCK_CHARACTERS", 50_000)
    rows = [{"x": i + 0.5, "note": "é" * (i % 90)} for i in range(4000)]
    lines = read(write(tmp_path, "a.jsonl", "\n".join(map(json.dumps, rows[:400]))), split_bytes=9000)
    assert len(lines.splits) > 3
    assert lines.points == [[row["x"]] for row in rows[:400]]
    document = read(write(tmp_path, "a.json", json.dumps(rows, ensure_ascii=False)))
    assert len(document.blocks) > 3
    assert document.points == [[row["x"]] for row in rows]


@pytest.mark.parametrize("depth", [70, 100_000])
@pytest.mark.parametrize("before", [0, 2000])
@pytest.mark.parametrize("name", ["a.jsonl", "a.json"])
def test_deep_nesting_is_refused(tmp_path, depth, before, name):
    rows = ['{"x": 1}'] * before + ['{"x": 1, "deep": ' + "[" * depth + "]" * depth + "}"]
    text = "\n".join(rows) if name == "a.jsonl" else f"[{','.join(rows)}]"
    with pytest.raises(InputError, match="limit of 64 levels"):
        read(write(tmp_path, name, text))


def test_brackets_in_text_are_not_nesting(tmp_path):
    assert read(write(tmp_path, "a.jsonl", json.dumps({"x": 1, "note": '"[' * 99}))).points == [[1]]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('[{"x": 1},\n{"x": 2', "not valid JSON.* line 2"),
        ('{"train": [[1]], "test": [[2]]}', "both 'train' and 'test'"),
        ('{"a": {"p": 1, "q": 2}, "b": {"p": 3, "q": 4}}', "give --orient columns or --orient index"),
        ('[{"x": 1, "note": "' + "a" * (5 << 20) + '"}]', "limit of 4 MiB"),
    ],
    ids=["truncated", "two arrays", "either way", "long"],
)
def test_unusable_documents_say_why(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        read(write(tmp_path, "a.json", text))


def test_a_document_in_a_code_page_is_warned_of(tmp_path):
    result = read(write(tmp_path, "a.json", json.dumps(ROWS, ensure_ascii=False).encode("cp1252")), key="k")
    assert (result.keys[0], result.blocks[0].block.notes) == ("Zoë", [decoding.LEGACY_NOTE])
    assert not read(write(tmp_path, "b.json", json.dumps(ROWS, ensure_ascii=False))).blocks[0].block.notes


def test_a_misspelled_type_never_makes_a_property_the_coordinate(tmp_path):
    spellings = [("feature", "point"), ("Feature.", " POINT"), ("Feature", "Pont")]
    rows = [{"type": a, "properties": {"n": 7}, "geometry": {"type": b, "coordinates": [1, 2]}} for a, b in spellings]
    result = read(write(tmp_path, "a.geojson", json.dumps({"features": rows})))
    assert (result.dataset.geo, result.points, result.rejected) == (True, [[2, 1], [2, 1]], [2])
