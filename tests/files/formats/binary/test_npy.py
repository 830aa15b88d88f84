import gzip
import tracemalloc

import numpy as np
import pytest

from gk_beam.errors import InputError
from gk_beam.files import reader
from gk_beam.files.dataset import open_dataset
from gk_beam.files.formats.binary import npy
from gk_beam.tables.selection import Selection
from tests.files.reading import read, write

VALUES = np.arange(300).reshape(100, 3)


def saved(folder, array):
    np.save(folder / "a.npy", array)
    return folder / "a.npy"


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize(("stored", "given"), [("f2", "f2"), ("f4", "f4"), (">f8", "f8"), ("u2", "f8"), (">i4", "f8")])
def test_types_and_layouts(tmp_path, monkeypatch, order, stored, given):
    monkeypatch.setattr(npy, "BLOCK_BYTES", 100)
    result = read(saved(tmp_path, VALUES.astype(stored, order=order)), split_bytes=300)
    assert len(result.blocks) > len(result.splits) > 1
    assert (result.points, result.dtype) == (VALUES.tolist(), given)


def test_columns_go_by_number(tmp_path):
    result = read(saved(tmp_path, VALUES[:2]), weight="1", key="3")
    assert (result.points, result.weights, result.keys) == ([[1], [4]], [0, 3], ["2", "5"])


def test_flat_structured_and_compressed_arrays(tmp_path):
    assert read(saved(tmp_path, np.array([1.0, np.nan, 2]))).points == [[1], [2]]
    records = np.array([("a", (1, 2)), ("b", (3, 4))], [("k", "U1"), ("v", "f4", 2)])
    result = read(saved(tmp_path, records), key="k")
    assert (result.points, result.keys) == ([[1, 2], [3, 4]], ["a", "b"])
    assert (
        read(write(tmp_path, "a.npy.gz", gzip.compress(saved(tmp_path, VALUES).read_bytes(), mtime=0))).points
        == VALUES.tolist()
    )


def test_memory_does_not_follow_the_file(tmp_path, monkeypatch):
    monkeypatch.setattr(npy, "BLOCK_BYTES", 1 << 16)
    dataset = open_dataset([str(saved(tmp_path, np.ones((4000, 512), np.float32)))], Selection())
    tracemalloc.start()
    rows = sum(len(block.coords) for block in reader.read_dataset(dataset))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert rows == 4000
    assert peak < dataset.size / 10


@pytest.mark.parametrize(
    ("array", "message"),
    [
        (np.array([{}], object), "not real numbers"),
        (np.ones(2, complex), "not real numbers"),
        (np.ones((2, 2, 2)), "one row a point"),
        (np.ones((0, 2)), "is empty"),
    ],
)
def test_unusable_arrays_say_why(tmp_path, array, message):
    with pytest.raises(InputError, match=message):
        read(saved(tmp_path, array))


@pytest.mark.parametrize(("keep", "message"), [(-1, "truncated"), (20, "damaged")])
def test_a_cut_file_is_refused(tmp_path, keep, message):
    with pytest.raises(InputError, match=message):
        read(write(tmp_path, "b.npy", saved(tmp_path, VALUES).read_bytes()[:keep]))


@pytest.mark.filterwarnings("ignore:Stored array in format 3.0")
def test_a_version_three_header_is_utf8(tmp_path):
    path = saved(tmp_path, np.array([(1.0, 2.0)], [("широта", "f8"), ("é", "f8")]))
    assert path.read_bytes()[6] == 3
    assert read(path, columns=("é", "широта")).points == [[2, 1]]
