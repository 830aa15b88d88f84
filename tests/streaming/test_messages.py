import io
import json
import pickle

import numpy as np
import pyarrow as pa
import pytest
from numpy.testing import assert_array_equal

from gk_beam.sketches.settings import Settings
from gk_beam.streaming import messages
from gk_beam.streaming.message_formats import MessageError, pack
from gk_beam.streaming.messages import Layout, event_times
from gk_beam.tables.groups import grouped

XY = Layout(("x", "y"), dimension=2)
POINTS = [[1.0, 2.0], [3.0, 4.0]]
NAN = np.nan


def npy(array, **options):
    file = io.BytesIO()
    np.save(file, array, **options)
    return file.getvalue()


def arrow(columns, writer=pa.ipc.new_stream, **options):
    table, sink = pa.table(columns), pa.BufferOutputStream()
    with writer(sink, table.schema, options=pa.ipc.IpcWriteOptions(**options)) as file:
        file.write_table(table, max_chunksize=1 if len(table) < 9 else None)
    return sink.getvalue().to_pybytes()


def decode(data, attributes, layout):
    return messages.decode(data, attributes, layout, Settings(1.0))


def groups(data, layout, attributes=None):
    return {key: points.coords.tolist() for (key, _), points in grouped(decode(data, attributes or {}, layout), None)}


GOOD = {
    "number": (b"1.5", Layout(), [[1.5]]),
    "point": (b"[1, 2]", Layout(), [[1, 2]]),
    "points": (b"[[1, 2], [3, 4]]", XY, POINTS),
    "byte order mark": (b"\xef\xbb\xbf[1, 2]\r\n", XY, [[1, 2]]),
    "lines of points": (b"[1, 2]\r\n\r\n[3, 4]\n", XY, POINTS),
    "record": (b'{"y": 2, "id": 9, "x": 1}', XY, [[1, 2]]),
    "records": (b'[{"x": 1, "y": 2}, {"y": 4, "x": 3}]', XY, POINTS),
    "lines of records": (b'{"x": 1, "y": 2}\n{"y": 4, "x": 3}', XY, POINTS),
    "folded names": (b'{"X": 1, "Y": 2}', XY, [[1, 2]]),
    "numbers as text": (b'{"x": "1", "y": " 2 "}', XY, [[1, 2]]),
    "vector": (b'{"id": 7, "embedding": [1, 2]}', Layout(), [[1, 2]]),
    "a vector beside a number": (b'{"v": [1, 2], "z": 3}', Layout(("v", "z")), [[1, 2, 3]]),
    "nested fields": (b'{"at": {"x": 1, "y": 2}}', Layout(("at.x", "at.y")), [[1, 2]]),
    "GeoJSON's own field": (b'{"type": "Point", "coordinates": [1, 2]}', Layout(("coordinates",)), [[1, 2]]),
    "not numbers": (b'[[true, 1], [null, "a"], null]', XY, [[NAN, 1], [NAN, NAN], [NAN, NAN]]),
    "huge integer": (b"[1" + b"0" * 400 + b", 2]", XY, [[np.inf, 2]]),
    "missing field": (b'[{"x": 1, "y": 2}, {"x": 3}]', XY, [[1, 2], [3, NAN]]),
    "npy": (npy(np.array(POINTS)), XY, POINTS),
    "npy, Fortran order": (npy(np.asfortranarray(POINTS)), XY, POINTS),
    "npy, big-endian": (npy(np.array(POINTS, ">f4")), XY, POINTS),
    "npy, integers": (npy(np.array(POINTS, "i2")), XY, POINTS),
    "npy, one point": (npy(np.array([1.0, 2.0])), XY, [[1, 2]]),
    "npy, by number": (npy(np.array(POINTS)), Layout(("2", "1")), [[2, 1], [4, 3]]),
    "npy, records": (npy(np.array([(2, 1), (4, 3)], [("y", "f8"), ("x", "i4")])), XY, POINTS),
    "Arrow": (arrow({"y": [2, 4], "x": [1.0, 3.0]}), XY, POINTS),
    "Arrow file": (arrow({"x": [1, 3], "y": [2, 4]}, pa.ipc.new_file), XY, POINTS),
    "Arrow, unasked": (arrow({"name": ["5", "6"], "x": [1, 3], "y": [2, 4]}), Layout(), POINTS),
    "Arrow, vectors": (arrow({"id": [7, 8, 9], "v": [*POINTS, None]}), Layout(), [*POINTS, [NAN, NAN]]),
}


@pytest.mark.parametrize(("data", "layout", "expected"), GOOD.values(), ids=GOOD)
def test_reads(data, layout, expected):
    rows, usable = decode(data, {}, layout), np.isfinite(expected).all(axis=1)
    assert_array_equal(rows.coords, np.array(expected)[usable])
    assert_array_equal(rows.rejects.positions, np.flatnonzero(~usable))


BAD = {
    "empty": (b"", XY, "malformed"),
    "no points": (b"[]", XY, "malformed"),
    "text": (b"hello", XY, "malformed"),
    "JSON text": (b'"1"', Layout(), "malformed"),
    "null": (b"null", XY, "malformed"),
    "cut short": (b"[[1, 2], [3", XY, "malformed"),
    "one bad line": (b"[1, 2]\n[3", XY, "malformed"),
    "deep": (b"[" * 100_000, XY, "malformed"),
    "three levels": (b"[[[1, 2]]]", Layout(), "malformed"),
    "mixed": (b"[[1, 2], 3]", XY, "malformed"),
    "other fields": (b'{"a": 1, "b": 2}', XY, "malformed"),
    "fields not named": (b'{"x": 1, "y": 2}', Layout(), "malformed"),
    "fields by number": (b'{"x": 1, "y": 2}', Layout(("1", "2")), "malformed"),
    "no weight": (b"[1, 2]", Layout(weight="w"), "malformed"),
    "pickle": (pickle.dumps(np.array(POINTS)), XY, "malformed"),
    "pickle in npy": (npy(np.array(POINTS, object), allow_pickle=True), XY, "malformed"),
    "complex": (npy(np.array(POINTS, complex)), XY, "malformed"),
    "npy cut short": (npy(np.array(POINTS))[:-1], XY, "malformed"),
    "two npy": (npy(np.array(POINTS)) * 2, XY, "malformed"),
    "two Arrow": (arrow({"x": [1], "y": [2]}) * 2, XY, "malformed"),
    "too wide": (b"[1, 2, 3]", XY, "wrong_dimension"),
    "ragged": (b"[[1, 2], [3]]", Layout(), "wrong_dimension"),
    "ragged Arrow": (arrow({"v": [[1.0], [1.0, 2.0]]}), Layout(), "wrong_dimension"),
    "long": (b"[1,      2]", Layout(max_message_bytes=10), "too_large"),
    "long key": (json.dumps({"v": [1], "k": "k" * 1025}).encode(), Layout(key="k"), "too_large"),
    "rows without bytes": (arrow({"x": pa.nulls(10**9), "y": pa.nulls(10**9)}), XY, "too_large"),
}


@pytest.mark.parametrize(("data", "layout", "reason"), BAD.values(), ids=BAD)
def test_refuses(data, layout, reason):
    with pytest.raises(MessageError) as refusal:
        decode(data, {}, layout)
    assert refusal.value.reason == reason


@pytest.mark.parametrize("name", ["records", "npy", "npy, records", "Arrow", "Arrow file", "Arrow, vectors"])
def test_damage_gives_points_or_a_refusal(name):
    data, layout, _ = GOOD[name]
    rng = np.random.default_rng(0)
    refused = 0
    for _ in range(300):
        damaged = np.frombuffer(data, np.uint8).copy()
        damaged[rng.integers(len(data), size=2)] = rng.integers(256, size=2)
        try:
            assert decode(damaged.tobytes(), {}, layout).coords.ndim == 2
        except MessageError:
            refused += 1
    assert refused > 50


def test_embeddings_stay_narrow():
    assert decode(npy(np.ones((3, 384), np.float16)), {}, Layout()).coords.dtype == np.float16


def test_keys_are_text_in_every_format():
    layout = Layout(("x",), key="k")
    expected = {"7": [[1], [3]], None: [[2]]}
    assert groups(b'[{"x": 1, "k": 7}, {"x": 2}, {"x": 3, "k": "7"}]', layout) == expected
    assert groups(arrow({"x": [1, 2, 3], "k": [7.0, None, 7.0]}), layout) == expected
    assert groups(arrow({"x": [1, 2, 3], "k": pa.array(["7", None, "7"]).dictionary_encode()}), layout) == expected
    assert groups(npy(np.array([[1, 7], [2, NAN], [3, 7]])), Layout(key="2")) == expected


def test_half_a_surrogate_pair_in_a_key_is_spelled_out():
    assert groups(rb'{"x": 1, "k": "\ud800"}', Layout(("x",), key="k")) == {r"\ud800": [[1]]}


def test_an_attribute_is_the_key_where_no_column_is():
    layout = Layout(("x",), key="k")
    assert groups(b"[1]", layout, {"k": "a"}) == groups(b'{"x": 1}', layout, {"k": "a"}) == {"a": [[1]]}
    assert groups(b'{"x": 1, "k": "b"}', layout, {"k": "a"}) == {"b": [[1]]}


def test_weights_and_rejected_rows_follow_their_key():
    data = arrow({"x": [1, NAN, 3, 4], "w": [5, 6, 7, 8], "k": ["a", "b", "a", "b"]})
    found = {key: points for (key, _), points in grouped(decode(data, {}, Layout(weight="w", key="k")), None)}
    assert [(p.coords.tolist(), p.weights.tolist(), p.rejected) for p in (found["a"], found["b"])] == [
        ([[1], [3]], [5, 7], 0),
        ([[4]], [8], 1),
    ]


@pytest.mark.parametrize(
    "text", ["86400250", "1970-01-02T00:00:00.25Z", "1970-01-02t00:00:00.250000999z", "1970-01-02 01:30:00.250+01:30"]
)
def test_event_time(text):
    assert event_times([{"t": text}], "t") == [86_400_250_000]
    assert event_times([{"t": "5"}, {"t": text}, {}], "t")[:2] == [5000, 86_400_250_000]


@pytest.mark.parametrize(
    "attributes",
    [{}, *({"t": t} for t in ("", "1.5", "9" * 30, "2020-01-01T00:00:00", "2020-13-01T00:00:00Z", "-" + "9" * 14))],
)
def test_bad_event_time(attributes):
    (alone,), (good, beside) = event_times([attributes], "t"), event_times([{"t": "5"}, attributes], "t")
    assert (alone.reason, beside.reason, good) == ("bad_time", "bad_time", 5000)


def test_pack_keeps_every_row_within_the_size():
    table = pa.table({"x": np.arange(3000.0), "k": ["k" * (i // 10) for i in range(3000)]})
    packed = list(pack(table, 20_000))
    assert max(map(len, packed)) <= 20_000
    assert_array_equal(np.concatenate([decode(data, {}, Layout()).coords[:, 0] for data in packed]), np.arange(3000))
