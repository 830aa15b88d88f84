import numpy as np
import pytest
from scipy import sparse

from gk_beam.errors import InputError
from gk_beam.files.formats import source
from tests.files.reading import read

VALUES = np.arange(300.0).reshape(100, 3)


@pytest.mark.parametrize("save", [np.savez, np.savez_compressed])
@pytest.mark.parametrize("order", "CF")
def test_the_matrix_is_the_points_and_the_other_arrays_are_columns(tmp_path, monkeypatch, save, order):
    monkeypatch.setattr(source, "BLOCK_ROWS", 30)
    others = {"ids": np.arange(100), "k": np.array(["a", "b"] * 50), "notes": np.array([{}] * 100), "version": 3}
    save(tmp_path / "a.npz", **others, embeddings=VALUES.astype(">f4", order=order))
    result = read(tmp_path / "a.npz", key="k", weight="ids")
    assert (result.points, result.keys, result.weights) == (VALUES.tolist(), ["a", "b"] * 50, list(range(100)))
    assert len(result.blocks) == 4
    assert "notes, version" in result.dataset.bindings[0].source.notes[0]


def test_flat_arrays_are_coordinates(tmp_path):
    np.savez(tmp_path / "a.npz", x=[1, 2], y=[3.5, np.nan])
    result = read(tmp_path / "a.npz")
    assert (result.points, result.rejected, result.rejected_rows[0]["x"]) == ([[1, 3.5]], [1], 2)


@pytest.mark.parametrize("rows", [100, 10])
def test_one_of_several_matrices_has_to_be_chosen(tmp_path, rows):
    np.savez(tmp_path / "a.npz", train=VALUES, test=-VALUES[:rows])
    with pytest.raises(InputError, match=r"train.*test.*--columns"):
        read(tmp_path / "a.npz")
    assert read(tmp_path / "a.npz", columns=("test",)).points == (-VALUES[:rows]).tolist()


def test_a_sparse_matrix_is_refused_by_name(tmp_path):
    sparse.save_npz(tmp_path / "a.npz", sparse.csr_matrix(VALUES))
    with pytest.raises(InputError, match="SciPy sparse matrix"):
        read(tmp_path / "a.npz")
