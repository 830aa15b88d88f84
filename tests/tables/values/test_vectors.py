import numpy as np
import pyarrow as pa
import pytest
from numpy.testing import assert_array_equal

from gk_beam.errors import InputError
from gk_beam.files import reader
from gk_beam.tables.values.vectors import text_width, to_vectors
from tests.files.reading import read, write

VECTOR = [1.5, 0, -20]
SPELLINGS = [
    "[1.5, 0, -20]",
    "[ 1.5e+00  0.\n -20. ]",
    "[[  1.5   0.  -20. ]]",
    "array([  1.5,   0. , -20. ], dtype=float32)",
    "[np.float32(1.5), np.float64(0.0), np.int64(-20)]",
    "tensor([1.5000, 0.0000, -20.0000], device='cuda:0')",
    "{1.5,0,-20}",
    "(1.5, 0, -20)",
    "1.5, 0.0, -20.0",
    "{1:1.5,3:-20}/3",
    "(3,[0,2],[1.5,-20.0])",
    "SparseVector(3, {0: 1.5, 2: -20.0})",
    "DenseVector([1.5, 0.0, -20.0])",
    "WrappedArray(1.5, 0.0, -20.0)",
]
UNREADABLE = [
    "[1.5, 0]",
    "[1.5, NULL, 2]",
    "{0:1}/3",
    "(3,[3],[1.0])",
    "(3,[0,1],[1.0])",
    "(4,[0],[1.0])",
    "[]",
    "x",
    "",
    None,
]


def test_text_means_the_same_alone_or_among_other_formats():
    for text in SPELLINGS:
        assert (text_width(text), to_vectors(pa.array([text]), 3).tolist()) == (3, [VECTOR]), text
    found = to_vectors(pa.array(["sliced off", *UNREADABLE, *SPELLINGS, "(3,[],[])"])[1:], 3)
    assert np.isnan(found[: len(UNREADABLE)]).any(axis=1).all()
    assert_array_equal(found[len(UNREADABLE) :], [VECTOR] * len(SPELLINGS) + [[0, 0, 0]])


@pytest.mark.parametrize("text", ["(2.25)", "1,5", "1,234.5", "[a, b]", "1, 2", "see [1, 2]", '{"a": 1}'])
def test_other_text_is_no_vector(text):
    assert text_width(text) == 0


def test_a_vector_that_numpy_shortened_is_refused(tmp_path):
    with pytest.raises(InputError, match="shortened in printing"):
        read(write(tmp_path, "a.csv", "n,v\n1,[0.1 0.2 0.3 ... 0.7 0.8 0.9]\n"))


def test_sparse_text_is_made_dense_a_part_at_a_time(tmp_path, monkeypatch):
    monkeypatch.setattr(reader, "_MAX_VALUES", 200)
    rows = [f"(50,[{i}],[1.0])" if i != 9 else "1;2" for i in range(50)]
    result = read(write(tmp_path, "a.csv", "n;v\n" + "".join(f"a;{row}\n" for row in rows)))
    assert (result.points, result.rejected, result.rejected_rows) == (
        np.delete(np.eye(50), 9, axis=0).tolist(),
        [9],
        ["a;1;2"],
    )
    assert max(block.size for block in result.blocks) == 4
