"""Folders with one vector in each file, and arrays with spare axes."""

import json

import numpy as np
import pytest

import gk_beam as gk
from gk_beam.errors import InputError
from gk_beam.files.dataset import open_dataset
from gk_beam.tables.selection import Selection
from tests.files.reading import read

VECTORS = np.arange(12.0).reshape(3, 4) + 0.5
WRITERS = {
    "npy": np.save,
    "column.npy": lambda path, vector: np.save(path, vector[:, None]),
    "npz": lambda path, vector: np.savez(path, embedding=vector),
    "txt": np.savetxt,
    "json": lambda path, vector: path.write_text(json.dumps(vector.tolist())),
    "field.json": lambda path, vector: path.write_text(json.dumps({"embedding": vector.tolist()})),
}


def save_each(folder, vectors, kind="npy"):
    for i, vector in enumerate(vectors):
        WRITERS[kind](folder / f"{i}.{kind}", vector)
    return folder


@pytest.mark.parametrize("kind", WRITERS)
def test_each_file_is_a_point_if_the_user_says_so_or_normalizes(tmp_path, kind):
    assert read(save_each(tmp_path, VECTORS, kind), options={"vector_per_file": True}).points == VECTORS.tolist()
    assert open_dataset([str(tmp_path)], Selection(), normalize=True).dimension == 4
    dataset = read(tmp_path).dataset
    assert dataset.dimension == 4 or "--vector-per-file" in dataset.warnings[0]


def test_shards_of_one_dimension_stay_readable(tmp_path, caplog):
    result = read(save_each(tmp_path, VECTORS), options={"vector_per_file": False})
    assert (result.points, result.dataset.warnings) == (VECTORS.reshape(-1, 1).tolist(), ())
    gk.ReadPoints(tmp_path)
    assert "vector_per_file=True" in caplog.text
    result = read(save_each(tmp_path, [np.ones(2), np.ones(3), np.ones(4)]))
    assert (len(result.points), result.dataset.warnings) == (9, ())


def test_a_vector_of_another_length_is_rejected_and_partitions_are_keys(tmp_path):
    (folder := tmp_path / "label=cat").mkdir()
    save_each(folder, [*VECTORS[:2], np.ones(3), VECTORS[2:]])
    result = read(tmp_path, options={"vector_per_file": True}, key="label")
    assert (result.points, result.keys, len(result.rejected)) == (VECTORS.tolist(), ["cat"] * 3, 1)


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("shape", [(3, 1, 4), (1, 3, 4), (3, 4, 1), (1, 3, 1, 4), (1, 1, 12), (12, 1, 1)])
def test_axes_of_one_are_dropped(tmp_path, shape, order):
    expected = VECTORS.reshape(shape[0], -1) if 12 in shape else VECTORS
    array = np.asarray(VECTORS.reshape(shape), order=order)
    np.save(tmp_path / "a.npy", array)
    np.savez(tmp_path / "a.npz", ids=np.arange(len(expected)), vectors=array)
    assert read(tmp_path / "a.npy").points == read(tmp_path / "a.npz").points == expected.tolist()


def test_an_array_of_three_axes_is_not_passed_over_for_its_ids(tmp_path):
    np.savez(tmp_path / "a.npz", ids=np.arange(3), vectors=np.ones((3, 2, 2)))
    with pytest.raises(InputError, match=r"vectors \(3, 2, 2\)"):
        read(tmp_path / "a.npz")
