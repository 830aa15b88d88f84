import json
from decimal import Decimal

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from gk_beam.errors import InputError
from gk_beam.files.formats import source
from gk_beam.files.formats.binary import parquet
from tests.files.reading import read, wkb_point, write


def saved(folder, group_rows=None, **columns):
    pq.write_table(pa.table(columns), folder / "a.parquet", row_group_size=group_rows)
    return folder / "a.parquet"


def test_row_groups_split_and_blocks_follow_bytes(tmp_path, monkeypatch):
    monkeypatch.setattr(source, "BLOCK_BYTES", 800)
    vectors = np.arange(4000.0).reshape(1000, 4).tolist()
    result = read(saved(tmp_path, 90, v=vectors), split_bytes=5000)
    assert len(result.splits) > 3
    assert max(len(block.coords) for block in result.blocks) == 25
    assert result.points == vectors


def test_kinds_of_number(tmp_path):
    result = read(
        saved(
            tmp_path,
            small=pa.array([255, None], pa.uint8()),
            large=[2**53 + 1, 0],
            exact=[Decimal("0.3"), Decimal(0)],
            at=[{"x": 1.5}, None],
            flag=[True, False],
            __index_level_0__=[0, 1],
        )
    )
    assert (result.dataset.coordinates, result.rejected) == (("small", "large", "exact", "at.x"), [1])
    assert result.points == [[255, 2.0**53, 0.3, 1.5]]


@pytest.mark.parametrize("kind", [pa.list_(pa.float32()), pa.large_list(pa.float16()), pa.list_(pa.float64(), 2)])
def test_vectors_keep_their_width(tmp_path, kind):
    vectors = pa.array([[1, 2], [1, None], [3, 4]], pa.list_(pa.float32())).cast(kind)
    result = read(saved(tmp_path, id=[1, 2, 3], v=vectors))
    assert (result.points, result.rejected, result.dtype.itemsize * 8) == (
        [[1, 2], [3, 4]],
        [1],
        kind.value_type.bit_width,
    )


def test_ragged_vectors_are_rejected(tmp_path):
    result = read(saved(tmp_path, v=[None, [], [1, 2], [1, 2, 3], [3, 4]]))
    assert (result.points, result.rejected) == ([[1, 2], [3, 4]], [0, 1, 3])


@pytest.mark.parametrize(
    ("keys", "expected"),
    [
        (pa.array(["NA", None, ""]).dictionary_encode(), ["NA", None, ""]),
        ([7, None, 8], ["7", None, "8"]),
        ([12345678901.0, float("nan"), 0.5], ["12345678901", None, "0.5"]),
        ([None] * 3, [None] * 3),
    ],
)
def test_keys_are_text(tmp_path, keys, expected):
    assert read(saved(tmp_path, x=[1, 2, 3], k=keys), key="k").keys == expected


def test_numbers_saved_as_text_can_be_chosen(tmp_path):
    assert read(saved(tmp_path, x=["1.5", "x", " 2 "]), columns=("x",)).points == [[1.5], [2]]


def with_metadata(folder, metadata, **columns):
    table = pa.table(columns).replace_schema_metadata({name: json.dumps(value) for name, value in metadata.items()})
    pq.write_table(table, folder / "a.parquet")
    return folder / "a.parquet"


def geoparquet(folder, values, encoding, **details):
    geo = {"primary_column": "where", "columns": {"where": {"encoding": encoding, **details}}}
    return with_metadata(folder, {"geo": geo}, population=[7] * len(values), where=values)


GEOMETRY = {
    "WKB": [wkb_point(10, 60), None, wkb_point(-70, -30)],
    "point": [{"x": 10.0, "y": 60.0}, None, {"x": -70.0, "y": -30.0}],
    "multipoint": [[{"x": 10.0, "y": 60.0}, {"x": -70.0, "y": -30.0}], []],
}


@pytest.mark.parametrize("encoding", GEOMETRY)
@pytest.mark.parametrize(
    ("details", "geo"),
    [
        ({}, True),
        ({"crs": {"type": "GeographicCRS", "name": "WGS 84"}}, True),
        ({"crs": {"type": "ProjectedCRS", "name": "UTM", "base_crs": {"type": "GeographicCRS"}}}, False),
        ({"crs": None}, False),
    ],
)
def test_geoparquet_says_where_its_points_are_and_in_what(tmp_path, encoding, details, geo):
    result = read(geoparquet(tmp_path, GEOMETRY[encoding], encoding, **details))
    assert (result.dataset.geo, result.rejected) == (geo, [1])
    assert result.points == ([[60, 10], [-30, -70]] if geo else [[10, 60], [-70, -30]])


def test_no_other_column_stands_in_for_geometry_that_cannot_be_read(tmp_path):
    assert read(geoparquet(tmp_path, [b"junk", b"more junk"], "WKB")).rejected == [0, 1]
    assert read(saved(tmp_path, population=[1, 2], geom=[b"junk", b"more junk"])).rejected == [0, 1]
    with pytest.raises(InputError, match="holds linestring geometry"):
        read(geoparquet(tmp_path, GEOMETRY["multipoint"], "linestring"))
    with pytest.raises(InputError, match="which is not point geometry"):
        read(geoparquet(tmp_path, [1, 2], "point"))
    with pytest.raises(InputError, match=r"a.parquet: its geometry's metadata is damaged"):
        read(with_metadata(tmp_path, {"geo": {"columns": 7}}, x=[1]))


@pytest.mark.parametrize("count", [1, 100_000])  # a large file's footer is asked first
@pytest.mark.parametrize(
    "encode",
    [wkb_point, "POINT ({} {})".format, "[{}, {}]".format, lambda x, y: [x, y]],
    ids=["WKB", "WKT", "text", "list"],
)
def test_points_in_one_column_are_found_without_metadata(tmp_path, count, encode):
    points = np.random.default_rng(0).random((count, 2)).tolist()
    assert (
        read(saved(tmp_path, floors=[3] * count, name=["a b"] * count, at=[encode(*p) for p in points])).points
        == points
    )


def test_a_pandas_index_of_any_name_is_no_coordinate(tmp_path):
    path = with_metadata(
        tmp_path, {"pandas": {"index_columns": ["station", {"kind": "range"}]}}, x=[1.5], station=[3.5]
    )
    assert (read(path).points, read(path, columns=("x", "station")).points) == ([[1.5]], [[1.5, 3.5]])


def test_sparks_vectors(tmp_path):
    sparse, dense = {"type": 0, "size": 3, "indices": [2], "values": [5.0]}, {"type": 1, "values": [1.0, 2.0, 3.0]}
    result = read(
        saved(tmp_path, label=[0] * 5, v=[sparse, dense, sparse | {"indices": [3]}, sparse | {"size": 4}, None])
    )
    assert (result.points, result.rejected) == ([[0, 0, 5], [1, 2, 3]], [2, 3, 4])


def test_a_rejected_row_may_hold_a_time_that_python_cannot(tmp_path):
    result = read(saved(tmp_path, x=[None, 1.0], t=pa.array([1, 1], pa.timestamp("ns"))))
    assert str(result.rejected_rows[0]["t"]) == "1970-01-01 00:00:00.000000001"


def test_unusable_files_say_why(tmp_path):
    path = saved(tmp_path, t=pa.array([1], pa.timestamp("ms")), x=[1])
    with pytest.raises(InputError, match="holds timestamp"):
        read(path, columns=("t",))
    with pytest.raises(InputError, match=r"cannot read .*b.parquet"):
        read(write(tmp_path, "b.parquet", path.read_bytes()[:-5]))


def test_null_lists_do_not_shorten_the_width_that_the_footer_gives(tmp_path, monkeypatch):
    monkeypatch.setattr(parquet, "_SMALL_BYTES", 0)
    pq.write_table(pa.table({"v": [[1.5, 2, 3], None]}), path := tmp_path / "a.parquet")
    assert read(path).points == [[1.5, 2, 3]]
