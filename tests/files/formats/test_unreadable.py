import runpy
import shlex
import struct

import numpy as np
import pytest

from gk_beam.errors import InputError
from tests.files.reading import read, write

VECTORS = np.random.default_rng(0).integers(0, 200, (20, 3))


def vecs(dtype):
    return b"".join(struct.pack("<i", 3) + row.astype(dtype).tobytes() for row in VECTORS)


@pytest.mark.parametrize(
    ("name", "content", "what"),
    [
        ("a.ply", "ply\nformat ascii 1.0\nelement vertex 1\nend_header\n1 2 3\n", "is PLY.*plyfile"),
        ("a", b"ply\r\nformat binary_little_endian 1.0\r\nend_header\r\n\0\0\0\0", "is PLY"),
        ("a.bin", struct.pack("<Q", 8) + b'{"a":{}}', "is safetensors.*load_file"),
        ("a.dat", np.random.default_rng(0).random(99).tobytes(), "no .npy header.*memmap"),
    ],
    ids=["text", "binary", "safetensors", "raw"],
)
def test_a_format_is_refused_by_name(tmp_path, name, content, what):
    with pytest.raises(InputError, match=what):
        read(write(tmp_path, name, content))


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("a.fvecs", vecs("<f4")),
        ("a.ivecs", vecs("<i4")),
        ("a b.bvecs", vecs("u1")),
        ("a.npy", VECTORS.astype("f4").tobytes()),
    ],
    ids=["fvecs", "ivecs", "bvecs", "memmap"],
)
def test_the_line_in_the_error_converts_the_file(tmp_path, monkeypatch, name, content):
    with pytest.raises(InputError) as error:
        read(path := write(tmp_path, name, content))
    code, argument = shlex.split(str(error.value).partition("python -c ")[2])
    monkeypatch.setattr("sys.argv", ["-c", argument])
    runpy.run_path(str(write(tmp_path, "convert.py", code)), {"D": 3})
    assert read(f"{path}.npy").points == VECTORS.tolist()


def test_text_with_a_suffix_of_raw_files_is_read(tmp_path):
    assert read(write(tmp_path, "a.dat", "1 2\n3 4\n".encode("utf-16"))).points == [[1, 2], [3, 4]]


def test_text_that_hive_wrote_is_not_taken_for_raw_numbers(tmp_path):
    path = write(tmp_path, "a.dat", "1\x012\n3\x014\n")
    assert read(path, options={"separator": "\x01"}).points == [[1, 2], [3, 4]]
