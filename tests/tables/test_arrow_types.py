"""Arrow's views, encodings and extension types are read in every role, as the plain values that they stand for."""

import datetime
import uuid

import numpy as np
import pyarrow as pa
import pytest

from gk_beam.tables.adapters import arrow
from gk_beam.tables.values import layouts
from tests.files.reading import read

IDS = [uuid.UUID(int=7 << 100), None, uuid.UUID(int=2**128 - 256)]
PAIRS = [[1.0, 2.0], [3.0, 4.0], [5.0, 6.0]]


def text_views(values):
    return pa.array(values, pa.string_view())


ENCODINGS = {
    "view": text_views,
    "runs": lambda values: pa.RunEndEncodedArray.from_arrays([1, 2, 3], pa.array(values)),
    "categorical": lambda values: pa.DictionaryArray.from_arrays(pa.array([2, 1, 0], "u4"), text_views(values[::-1])),
}


def extension(name, array, metadata=""):
    return pa.field(
        "c", array.type, metadata={"ARROW:extension:name": name, "ARROW:extension:metadata": metadata}
    ), array


def save(folder, field=None, array=None, **columns):
    table = pa.table(columns)
    path = folder / "a.arrow"
    path.write_bytes(arrow.to_ipc_stream(table.append_column(field, array) if field else table))
    return path


@pytest.mark.parametrize("encode", ENCODINGS.values(), ids=ENCODINGS)
def test_encoded_text_serves_in_every_role(tmp_path, encode):
    columns = {"v": ["[1, 2]", "bad", "[5, 6]"], "k": ["a", "b", None], "w": ["1", "2", "3"], "t": ["1970-01-02"] * 3}
    path = save(tmp_path, **{name: encode(values) for name, values in columns.items()})
    result = read(path, key="k", weight="w", time="t", ids=("k",))
    assert (result.points, result.keys, result.weights) == ([[1, 2], [5, 6]], ["a", None], [1, 3])
    assert result.times == [86_400_000_000] * 2
    assert result.blocks[0].ids[0].to_pylist() == ["a", None]
    assert result.rejected_rows == [{"v": "bad", "k": "b", "w": "2", "t": "1970-01-02"}]
    assert result.blocks[0].rejects.details([0])[0].value == "'bad'"


@pytest.mark.parametrize("list_type", [pa.list_view, pa.large_list_view])
def test_list_views_are_vectors(tmp_path, list_type):
    result = read(save(tmp_path, n=[1, 2, 3, 4], v=pa.array([None, *PAIRS], list_type(pa.float32()))))
    assert (result.points, result.rejected_rows) == (PAIRS, [{"n": 1, "v": None}])


def test_list_views_may_overlap_and_be_out_of_order():
    views = pa.ListViewArray.from_arrays([2, 0, 1], [1, 2, 2], text_views(["a", "b", "c"]))
    assert layouts.to_plain(views[1:]).to_pylist() == [["a", "b"], ["b", "c"]]


PERIODS = pa.array([0, None, 13])
INTERVALS = pa.array([{"left": 0, "right": 5}, None, {"left": 5, "right": 9}])
LABELS = {
    "uuid": (
        extension("arrow.uuid", pa.array([i and i.bytes for i in IDS], pa.binary(16))),
        [i and str(i) for i in IDS],
    ),
    "bool8": (extension("arrow.bool8", pa.array([0, None, 5], pa.int8())), ["false", None, "true"]),
    "json": (extension("arrow.json", pa.array(['"a"', None, "{}"])), ['"a"', None, "{}"]),
    "months": (extension("pandas.period", PERIODS, '{"freq": "M"}'), ["1970-01-01", None, "1971-02-01"]),
    "quarters": (extension("pandas.period", PERIODS, '{"freq": "Q-DEC"}'), ["1970-01-01", None, "1973-04-01"]),
    "weeks": (extension("pandas.period", PERIODS, '{"freq": "W-SUN"}'), ["1969-12-22", None, "1970-03-23"]),
    "business days": (extension("pandas.period", PERIODS, '{"freq": "B"}'), ["B 0", None, "B 13"]),
    "intervals": (
        extension("pandas.interval", INTERVALS, '{"subtype": "int64", "closed": "left"}'),
        ["[0, 5)", None, "[5, 9)"],
    ),
}


@pytest.mark.parametrize(("column", "keys"), LABELS.values(), ids=LABELS)
def test_labels_are_keys_and_no_default_coordinates(tmp_path, column, keys):
    path = save(tmp_path, *column, x=[1.0, 2.0, 3.0])
    assert read(path).points == [[1], [2], [3]]
    assert read(path, key="c").keys == keys


def test_a_period_is_the_time_of_its_start(tmp_path):
    path = save(tmp_path, *extension("pandas.period", PERIODS, '{"freq": "h"}'), x=[1.0, 2.0, np.nan])
    result = read(path, time="c")
    assert result.times == [0]
    assert result.rejected_rows[1]["c"] == datetime.datetime(1970, 1, 1, 13)


def test_a_tensor_is_a_vector(tmp_path):
    tensors = pa.FixedShapeTensorArray.from_numpy_ndarray(np.array(PAIRS)[:, None])
    assert read(save(tmp_path, n=[1, 2, 3], v=tensors)).points == PAIRS
