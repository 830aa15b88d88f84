import gzip
import json

import pytest

from gk_beam.errors import InputError
from gk_beam.files.formats.text import json_document, streams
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
    got = read(write(tmp_path, name, SAVED[how]), key="k")
    assert (got.points, got.keys, got.rejected) == ([[1.5, 2], [-3, 4.25], [5, 6]], ["Zoë", None, "NA"], [])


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
    got = read(write(tmp_path, "a.jsonl", "\n".join([*bad, *['{"x": 1, "y": 2}'] * 6])), columns=("x", "y"))
    assert (got.points, got.rejected) == ([[1, 2]] * 6, [0, 1, 2, 3, 4])
    assert (got.reasons[0], got.rejected_rows[0]) == ("the row is not valid JSON", bad[0])


def test_vectors_of_another_length_are_rejected(tmp_path):
    vectors = [[9], [1, 2], [1, None], None, [3, 4], [5, 6]]
    got = read(write(tmp_path, "a.jsonl", "\n".join(json.dumps({"v": v}) for v in vectors)))
    assert (got.points, got.rejected) == ([[1, 2], [3, 4], [5, 6]], [0, 2, 3])
    assert got.rejected_rows[0] == {"v": [9]}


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
    got = read(write(tmp_path, "a.geojson", text), key="line")
    assert (got.plan.geo, got.points, got.keys, got.rejected) == (
        True,
        [[40.5, -74], [-10, 170]],
        ["A", "B"],
        [1, 3, 4],
    )


def test_large_files_come_in_parts(tmp_path, monkeypatch):
    monkeypatch.setattr(streams, "CHUNK_BYTES", 999)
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
        ('{"x": [1, 2], "y": [3, 4]}', "several columns of vectors"),
        ('[{"x": 1, "note": "' + "a" * (5 << 20) + '"}]', "limit of 4 MiB"),
    ],
    ids=["truncated", "two arrays", "columns", "long"],
)
def test_unusable_documents_say_why(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        read(write(tmp_path, "a.json", text))
