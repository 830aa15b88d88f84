from decimal import Decimal

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from gk_beam.errors import InputError
from gk_beam.files.formats import parquet
from tests.files.reading import read, write


def saved(folder, group_rows=None, **columns):
    pq.write_table(pa.table(columns), folder / "a.parquet", row_group_size=group_rows)
    return folder / "a.parquet"


def test_row_groups_split_and_blocks_follow_bytes(tmp_path, monkeypatch):
    monkeypatch.setattr(parquet, "BLOCK_BYTES", 800)
    vectors = np.arange(4000.0).reshape(1000, 4).tolist()
    got = read(saved(tmp_path, 90, v=vectors), split_bytes=5000)
    assert len(got.splits) > 3
    assert max(len(block.coords) for block in got.blocks) == 25
    assert got.points == vectors


def test_kinds_of_number(tmp_path):
    got = read(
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
    assert (got.plan.coordinates, got.rejected) == (("small", "large", "exact", "at.x"), [1])
    assert got.points == [[255, 2.0**53, 0.3, 1.5]]


@pytest.mark.parametrize("kind", [pa.list_(pa.float32()), pa.large_list(pa.float16()), pa.list_(pa.float64(), 2)])
def test_vectors_keep_their_width(tmp_path, kind):
    vectors = pa.array([[1, 2], [1, None], [3, 4]], pa.list_(pa.float32())).cast(kind)
    got = read(saved(tmp_path, id=[1, 2, 3], v=vectors))
    assert (got.points, got.rejected, got.dtype.itemsize * 8) == ([[1, 2], [3, 4]], [1], kind.value_type.bit_width)


def test_ragged_vectors_are_rejected(tmp_path):
    got = read(saved(tmp_path, v=[None, [], [1, 2], [1, 2, 3], [3, 4]]))
    assert (got.points, got.rejected) == ([[1, 2], [3, 4]], [0, 1, 3])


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


def test_unusable_files_say_why(tmp_path):
    path = saved(tmp_path, t=pa.array([1], pa.timestamp("ms")), x=[1])
    with pytest.raises(InputError, match="holds timestamp"):
        read(path, columns=("t",))
    with pytest.raises(InputError, match=r"cannot read .*b.parquet"):
        read(write(tmp_path, "b.parquet", path.read_bytes()[:-5]))
