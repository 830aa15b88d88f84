import io
import json
import pickle
import struct

import numpy as np
import pyarrow as pa
import pytest
from numpy.testing import assert_array_equal

from gk_beam.sketches.settings import Settings
from gk_beam.streaming.decoding import messages
from gk_beam.streaming.decoding.message_formats import MessageError, encode_messages
from gk_beam.streaming.decoding.messages import MessageOptions, parse_event_times
from gk_beam.tables.groups import iter_groups
from tests.streams import arrow, npy

XY = MessageOptions(("x", "y"), dimension=2)
POINTS = [[1.0, 2.0], [3.0, 4.0]]
NAN = np.nan


def decode(data, attributes, options):
    return messages.decode_message(data, attributes, options, Settings(1.0))


def groups(data, options, attributes=None):
    return {
        key: points.coords.tolist() for (key, _), points in iter_groups(decode(data, attributes or {}, options), None)
    }


GOOD = {
    "number": (b"1.5", MessageOptions(), [[1.5]]),
    "point": (b"[1, 2]", MessageOptions(), [[1, 2]]),
    "points": (b"[[1, 2], [3, 4]]", XY, POINTS),
    "byte order mark": (b"\xef\xbb\xbf[1, 2]\r\n", XY, [[1, 2]]),
    "lines of points": (b"[1, 2]\r\n\r\n[3, 4]\n", XY, POINTS),
    "record": (b'{"y": 2, "id": 9, "x": 1}', XY, [[1, 2]]),
    "records": (b'[{"x": 1, "y": 2}, {"y": 4, "x": 3}]', XY, POINTS),
    "lines of records": (b'{"x": 1, "y": 2}\n{"y": 4, "x": 3}', XY, POINTS),
    "folded names": (b'{"X": 1, "Y": 2}', XY, [[1, 2]]),
    "numbers as text": (b'{"x": "1", "y": " 2 "}', XY, [[1, 2]]),
    "vector": (b'{"id": 7, "embedding": [1, 2]}', MessageOptions(), [[1, 2]]),
    "a vector beside a number": (b'{"v": [1, 2], "z": 3}', MessageOptions(("v", "z")), [[1, 2, 3]]),
    "nested fields": (b'{"at": {"x": 1, "y": 2}}', MessageOptions(("at.x", "at.y")), [[1, 2]]),
    "GeoJSON's own field": (b'{"type": "Point", "coordinates": [1, 2]}', MessageOptions(("coordinates",)), [[1, 2]]),
    "not numbers": (b'[[true, 1], [null, "a"], null]', XY, [[NAN, 1], [NAN, NAN], [NAN, NAN]]),
    "huge integer": (b"[1" + b"0" * 400 + b", 2]", XY, [[np.inf, 2]]),
    "missing field": (b'[{"x": 1, "y": 2}, {"x": 3}]', XY, [[1, 2], [3, NAN]]),
    "npy": (npy(np.array(POINTS)), XY, POINTS),
    "npy, Fortran order": (npy(np.asfortranarray(POINTS)), XY, POINTS),
    "npy, big-endian": (npy(np.array(POINTS, ">f4")), XY, POINTS),
    "npy, integers": (npy(np.array(POINTS, "i2")), XY, POINTS),
    "npy, one point": (npy(np.array([1.0, 2.0])), XY, [[1, 2]]),
    "npy, by number": (npy(np.array(POINTS)), MessageOptions(("2", "1")), [[2, 1], [4, 3]]),
    "npy, records": (npy(np.array([(2, 1), (4, 3)], [("y", "f8"), ("x", "i4")])), XY, POINTS),
    "Arrow": (arrow({"y": [2, 4], "x": [1.0, 3.0]}), XY, POINTS),
    "Arrow file": (arrow({"x": [1, 3], "y": [2, 4]}, pa.ipc.new_file), XY, POINTS),
    "Arrow, unasked": (arrow({"name": ["5", "6"], "x": [1, 3], "y": [2, 4]}), MessageOptions(), POINTS),
    "Arrow, vectors": (arrow({"id": [7, 8, 9], "v": [*POINTS, None]}), MessageOptions(), [*POINTS, [NAN, NAN]]),
}


@pytest.mark.parametrize(("data", "options", "expected"), GOOD.values(), ids=GOOD)
def test_reads(data, options, expected):
    rows, usable = decode(data, {}, options), np.isfinite(expected).all(axis=1)
    assert_array_equal(rows.coords, np.array(expected)[usable])
    assert_array_equal(rows.rejects.positions, np.flatnonzero(~usable))


BAD = {
    "empty": (b"", XY, "malformed"),
    "no points": (b"[]", XY, "malformed"),
    "text": (b"hello", XY, "malformed"),
    "JSON text": (b'"1"', MessageOptions(), "malformed"),
    "null": (b"null", XY, "malformed"),
    "cut short": (b"[[1, 2], [3", XY, "malformed"),
    "one bad line": (b"[1, 2]\n[3", XY, "malformed"),
    "deep": (b"[" * 100_000, XY, "malformed"),
    "three levels": (b"[[[1, 2]]]", MessageOptions(), "malformed"),
    "mixed": (b"[[1, 2], 3]", XY, "malformed"),
    "other fields": (b'{"a": 1, "b": 2}', XY, "malformed"),
    "fields not named": (b'{"x": 1, "y": 2}', MessageOptions(), "malformed"),
    "fields by number": (b'{"x": 1, "y": 2}', MessageOptions(("1", "2")), "malformed"),
    "no weight": (b"[1, 2]", MessageOptions(weight="w"), "malformed"),
    "pickle": (pickle.dumps(np.array(POINTS)), XY, "malformed"),
    "pickle in npy": (npy(np.array(POINTS, object), allow_pickle=True), XY, "malformed"),
    "complex": (npy(np.array(POINTS, complex)), XY, "malformed"),
    "npy cut short": (npy(np.array(POINTS))[:-1], XY, "malformed"),
    "two npy": (npy(np.array(POINTS)) * 2, XY, "malformed"),
    "two Arrow": (arrow({"x": [1], "y": [2]}) * 2, XY, "malformed"),
    "too wide": (b"[1, 2, 3]", XY, "wrong_dimension"),
    "ragged": (b"[[1, 2], [3]]", MessageOptions(), "wrong_dimension"),
    "ragged Arrow": (arrow({"v": [[1.0], [1.0, 2.0]]}), MessageOptions(), "wrong_dimension"),
    "long": (b"[1,      2]", MessageOptions(max_message_bytes=10), "too_large"),
    "long key": (json.dumps({"v": [1], "k": "k" * 1025}).encode(), MessageOptions(keys=("k",)), "too_large"),
    "rows without bytes": (arrow({"x": pa.nulls(10**9), "y": pa.nulls(10**9)}), XY, "too_large"),
}


@pytest.mark.parametrize(("data", "options", "reason"), BAD.values(), ids=BAD)
def test_refuses(data, options, reason):
    with pytest.raises(MessageError) as refusal:
        decode(data, {}, options)
    assert refusal.value.reason == reason


@pytest.mark.parametrize("name", ["records", "npy", "npy, records", "Arrow", "Arrow file", "Arrow, vectors"])
def test_damage_gives_points_or_a_refusal(name):
    data, options, _ = GOOD[name]
    rng = np.random.default_rng(0)
    refused = 0
    for _ in range(300):
        damaged = np.frombuffer(data, np.uint8).copy()
        damaged[rng.integers(len(data), size=2)] = rng.integers(256, size=2)
        try:
            assert decode(damaged.tobytes(), {}, options).coords.ndim == 2
        except MessageError:
            refused += 1
    assert refused > 50


def wkb(x, y):
    return struct.pack("<BIdd", 1, 1, x, y)


def in_degrees(**columns):
    """A table whose column `at` says what it holds, as GeoParquet's does."""
    about = {"primary_column": "at", "columns": {"at": {"encoding": "WKB"}}}
    return arrow(pa.table(columns).replace_schema_metadata({"geo": json.dumps(about)}))


POINT = {"type": "Point", "coordinates": [-70.25, 40.5]}
DEGREES = {  # each is 40.5 north, 70.25 west
    "WKT": ({"at": "POINT (-70.25 40.5)"}, "at"),
    "hex WKB": ({"at": wkb(-70.25, 40.5).hex()}, "at"),
    "WKB": (arrow({"at": [wkb(-70.25, 40.5)]}), "at"),
    "declared WKB": (in_degrees(v=[[1.0, 2.0]], at=[wkb(-70.25, 40.5)]), None),
    "pair": ({"at": "40.5, -70.25"}, "at"),
    "list": ({"at": [40.5, -70.25]}, "at"),
    "pair with letters": ({"at": "70°15'W 40°30'N"}, "at"),
    "letters": ({"a": "40.5 N", "b": "70°15'W"}, "a,b"),
    "E7": ({"latE7": 405_000_000, "lonE7": -702_500_000}, "latE7,lonE7"),
    "E7 in npy": (npy(np.array([(405_000_000, -702_500_000)], [("latE7", "i4"), ("lonE7", "i4")])), "latE7,lonE7"),
    "feature": ({"type": "Feature", "geometry": POINT, "properties": {}}, "geometry"),
    "GeoJSON's own field": (POINT, "coordinates"),
    "GeoJSON unasked": (POINT, None),
    "bare": ([40.5, -70.25], "at"),
    "by number": ([-70.25, 40.5], "2,1"),
}


@pytest.mark.parametrize(("data", "columns"), DEGREES.values(), ids=DEGREES)
def test_reads_degrees(data, columns):
    data = data if isinstance(data, bytes) else json.dumps(data).encode()
    options = MessageOptions(columns and tuple(columns.split(",")), dimension=2)
    assert messages.decode_message(data, {}, options, Settings(1.0, geo=True)).coords.tolist() == [[40.5, -70.25]]


def test_a_bad_pair_is_one_rejected_row():
    data = arrow({"at": ["(1.5, 2)", "(1.5, 2, 3)", "(3.5, 4)", "91N 0E", "(5.5, 6)"]})
    rows = messages.decode_message(data, {}, MessageOptions(("at",)), Settings(1.0, geo=True))
    assert (rows.coords[:, 0].tolist(), rows.rejects.positions.tolist()) == ([1.5, 3.5, 5.5], [1, 3])


def test_a_message_cannot_change_whether_the_stream_is_in_degrees():
    with pytest.raises(MessageError, match="give --geo at"):
        decode(in_degrees(at=[wkb(1, 2)]), {}, MessageOptions())
    with pytest.raises(MessageError, match="not in degrees"):
        messages.decode_message(
            b'{"at": "SRID=3857;POINT (1 2)"}', {}, MessageOptions(("at",)), Settings(1.0, geo=True)
        )


def test_a_version_3_npy_header_is_utf_8():
    np.lib.format.write_array(file := io.BytesIO(), np.array([(1, 2)], [("経度", "f8"), ("é", "f8")]), version=(3, 0))
    assert decode(file.getvalue(), {}, MessageOptions(("é", "経度"))).coords.tolist() == [[2, 1]]


def test_each_point_of_a_multipoint_gets_the_attributes_key():
    data = b'[{"at": "MULTIPOINT (1 2, 3 4)"}, {"at": "LINESTRING (0 0, 1 1)"}]'
    ((group, points),) = iter_groups(decode(data, {"k": "a"}, MessageOptions(("at",), keys=("k",))), None)
    assert (group[0], points.coords.tolist(), points.rejected) == ("a", POINTS, 1)


def test_embeddings_stay_narrow():
    assert decode(npy(np.ones((3, 384), np.float16)), {}, MessageOptions()).coords.dtype == np.float16


def test_keys_are_text_in_every_format():
    options = MessageOptions(("x",), keys=("k",))
    expected = {"7": [[1], [3]], None: [[2]]}
    assert groups(b'[{"x": 1, "k": 7}, {"x": 2}, {"x": 3, "k": "7"}]', options) == expected
    assert groups(arrow({"x": [1, 2, 3], "k": [7.0, None, 7.0]}), options) == expected
    assert groups(arrow({"x": [1, 2, 3], "k": pa.array(["7", None, "7"]).dictionary_encode()}), options) == expected
    assert groups(npy(np.array([[1, 7], [2, NAN], [3, 7]])), MessageOptions(keys=("2",))) == expected


def test_half_a_surrogate_pair_in_a_key_is_spelled_out():
    assert groups(rb'{"x": 1, "k": "\ud800"}', MessageOptions(("x",), keys=("k",))) == {r"\ud800": [[1]]}


def test_an_attribute_is_the_key_where_no_column_is():
    options = MessageOptions(("x",), keys=("k",))
    assert groups(b"[1]", options, {"k": "a"}) == groups(b'{"x": 1}', options, {"k": "a"}) == {"a": [[1]]}
    assert groups(b'{"x": 1, "k": "b"}', options, {"k": "a"}) == {"b": [[1]]}


def test_weights_and_rejected_rows_follow_their_key():
    data = arrow({"x": [1, NAN, 3, 4], "w": [5, 6, 7, 8], "k": ["a", "b", "a", "b"]})
    found = {
        key: points for (key, _), points in iter_groups(decode(data, {}, MessageOptions(weight="w", keys=("k",))), None)
    }
    assert [(p.coords.tolist(), p.weights.tolist(), p.rejected) for p in (found["a"], found["b"])] == [
        ([[1], [3]], [5, 7], 0),
        ([[4]], [8], 1),
    ]


@pytest.mark.parametrize(
    "text", ["86400250", "1970-01-02T00:00:00.25Z", "1970-01-02t00:00:00.250000999z", "1970-01-02 01:30:00.250+01:30"]
)
def test_event_time(text):
    assert parse_event_times([{"t": text}], "t") == [86_400_250_000]
    assert parse_event_times([{"t": "5"}, {"t": text}, {}], "t")[:2] == [5000, 86_400_250_000]


@pytest.mark.parametrize(
    ("time_format", "text"),
    [
        *{"seconds": "31536000", "ms": "31536000000", "us": "31536000000000", "ns": "31536000000000000"}.items(),
        *{"days": "365", "year": "1971", "excel": "25934", "yyyymmdd": "19710101", "%d/%m/%Y": "1/1/1971"}.items(),
    ],
)
def test_a_time_format(time_format, text):
    (alone,) = parse_event_times([{"t": text}], "t", time_format)
    good, bad, missing = parse_event_times([{"t": text}, {"t": "noon"}, {}], "t", time_format)
    assert (alone, good, bad.reason, missing.reason) == (365 * 86_400 * 10**6, alone, "bad_time", "bad_time")


@pytest.mark.parametrize(
    "attributes",
    [{}, *({"t": t} for t in ("", "1.5", "9" * 30, "2020-01-01T00:00:00", "2020-13-01T00:00:00Z", "-" + "9" * 14))],
)
def test_bad_event_time(attributes):
    (alone,), (good, beside) = parse_event_times([attributes], "t"), parse_event_times([{"t": "5"}, attributes], "t")
    assert (alone.reason, beside.reason, good) == ("bad_time", "bad_time", 5000)


def test_encode_messages_keeps_every_row_within_the_size():
    table = pa.table({"x": np.arange(3000.0), "k": ["k" * (i // 10) for i in range(3000)]})
    packed = list(encode_messages(table, 20_000))
    assert max(map(len, packed)) <= 20_000
    assert_array_equal(
        np.concatenate([decode(data, {}, MessageOptions()).coords[:, 0] for data in packed]), np.arange(3000)
    )


def test_a_column_with_a_comma_is_not_mistaken_for_two_missing_keys():
    with pytest.raises(MessageError, match="double quotes"):
        decode(b'{"x": 1, "City, State": "a"}', {}, MessageOptions(("x",), keys=("City", "State")))
