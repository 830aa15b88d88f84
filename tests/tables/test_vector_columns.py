"""A column that looks like vectors is read or refused by name, and ordinary columns are not mistaken for one."""

import base64
import csv
import hashlib
import json
import pickle
import uuid
import zlib

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from gk_beam.errors import InputError
from gk_beam.sketches.settings import Settings
from gk_beam.streaming.decoding.messages import MessageOptions, decode_message
from gk_beam.tables.adapters import arrow
from gk_beam.tables.elements import RowValidator
from gk_beam.tables.selection import Selection
from tests.files.reading import read, write

VECTORS = (np.random.default_rng(0).normal(size=(12, 40)) / 6).tolist()
FORMATS = ["parquet", "jsonl", "csv"]


def packed(vector, dtype="<f4"):
    return np.array(vector, dtype).tobytes()


def b64(data):
    return base64.b64encode(data).decode()


WRAPPINGS = {
    "a first axis": lambda v: [v],
    "a last axis": lambda v: [[x] for x in v],
    "list.element": lambda v: {"list": [{"element": x} for x in v]},
    "bag.array_element": lambda v: {"bag": [{"array_element": x} for x in v]},
    "items": lambda v: [{"item": x} for x in v],
    "values": lambda v: {"values": v},
    "numeric text": lambda v: list(map(str, v)),
    "spaces": lambda v: " ".join(map(str, v)),
    "semicolons": lambda v: ";".join(map(str, v)),
    "a printed tensor": lambda v: f"tensor([{v}], grad_fn=<MeanBackward0>)",
}
REFUSED = {
    "float32 in base64": (lambda i, v: b64(packed(v)), "base64"),
    "float16 in base64": (lambda i, v: b64(packed(v, "<f2")), "base64"),
    "bytes": (lambda i, v: packed(v, "<f8"), "raw bytes"),
    "hex": (lambda i, v: "\\x" + packed(v).hex(), "hex"),
    "pickles": (lambda i, v: pickle.dumps(np.array(v)), "pickled"),
    "matrices": (lambda i, v: [v] * (2 + i % 3), "matrix"),
    "ragged lists": (lambda i, v: v[: 9 + i], "ragged"),
    "indices and values": (lambda i, v: {"indices": [i, 50], "values": v[:2]}, "sparse"),
    "weights by word": (lambda i, v: json.dumps({f"a{i}": v[0], f"b{i}": v[1]}), "sparse"),
    "libsvm": (lambda i, v: " ".join(f"{j}:{x}" for j, x in enumerate(v)), "sparse"),
    "responses": (lambda i, v: [{"embedding": v, "object": "a"}], "many numbers"),
}
ORDINARY = {
    "a hash": lambda i, v: hashlib.sha512(packed(v)).digest(),
    "a hash in hex": lambda i, v: hashlib.sha256(packed(v)).hexdigest(),
    "a hash in base64": lambda i, v: b64(hashlib.sha256(packed(v)).digest()),
    "a UUID": lambda i, v: str(uuid.UUID(bytes=packed(v)[:16])),
    "tags": lambda i, v: ["a", "b"][: i % 3],
    "years as tags": lambda i, v: ["2019", "2020"],
    "numbered tags": lambda i, v: list(range(i % 5)),
    "an image": lambda i, v: b"\x89PNG" + zlib.compress(str(v).encode()),
    "a telephone number": lambda i, v: "555 1234 567",
    "an amount in lakhs": lambda i, v: f"12,34,5{i:02}.50",
    "ids that were joined": lambda i, v: ",".join(map(str, range(1000, 1010 + i))),
    "ids as text": lambda i, v: list(map(str, range(1000, 1010 + i))),
    "versions": lambda i, v: ["1.2", "1.3", "2.0"][: 1 + i % 3],
    "shoe sizes": lambda i, v: "|".join(["7.5", "8.5", "9", "10", "11"][: 3 + i % 3]),
    "a bin": lambda i, v: "(0.5, 1.5]",
    "a route": lambda i, v: [v[:2]] * (2 + i),
    "readings": lambda i, v: json.dumps(dict(zip("abcdefghij", v, strict=False))),
}


def save(folder, suffix, cells, name="c"):
    """Saves the cells beside a column of numbers, which must not be chosen in their place."""
    rows, path = [{"x": i + 0.5, name: cell} for i, cell in enumerate(cells)], folder / f"a.{suffix}"
    if suffix == "parquet":
        pq.write_table(pa.Table.from_pylist(rows), path)
    elif suffix == "jsonl":
        path.write_text("".join(json.dumps(row, default=repr) + "\n" for row in rows))
    else:
        with path.open("w", newline="") as file:
            csv.writer(file).writerows([["x", name], *map(dict.values, rows)])
    return path


@pytest.mark.parametrize("suffix", FORMATS)
@pytest.mark.parametrize("wrap", WRAPPINGS.values(), ids=WRAPPINGS)
def test_wrapped_vectors_are_read(tmp_path, wrap, suffix):
    path = save(tmp_path, suffix, [None, *map(wrap, VECTORS), wrap(VECTORS[0][1:])])
    for columns in (None, ("c",)):
        result = read(path, columns=columns)
        assert (result.points, result.rejected) == (VECTORS, [0, 13])


class Tensor:
    """Has what a tensor of PyTorch or JAX has: rounded text, and `tolist`."""

    def __init__(self, values):
        self.tolist = lambda: values

    def __str__(self):
        return f"tensor({np.round(self.tolist(), 4).tolist()})"


@pytest.mark.parametrize("wrap", [*WRAPPINGS.values(), Tensor, np.atleast_2d], ids=[*WRAPPINGS, "tensor", "array"])
def test_wrapped_vectors_are_read_from_rows(wrap):
    (result,) = RowValidator(Selection(), Settings(1), None).validate_elements(
        [{"x": 1, "c": wrap(v)} for v in VECTORS]
    )
    assert result.rows.coords.tolist() == VECTORS


@pytest.mark.parametrize("wrap", WRAPPINGS.values(), ids=WRAPPINGS)
def test_wrapped_vectors_are_read_from_messages(wrap):
    rows = [{"x": 1, "c": wrap(vector)} for vector in VECTORS]
    for data in (json.dumps(rows).encode(), arrow.to_ipc_stream(pa.Table.from_pylist(rows))):
        assert decode_message(data, {}, MessageOptions(), Settings(1)).coords.tolist() == VECTORS


@pytest.mark.parametrize("suffix", FORMATS)
def test_a_matrix_among_vectors_is_not_flattened(tmp_path, suffix):
    cells = [*([vector] for vector in VECTORS), [VECTORS[0][:20]] * 2]
    assert read(save(tmp_path, suffix, cells)).rejected == [12]


@pytest.mark.parametrize("suffix", FORMATS)
@pytest.mark.parametrize(("make", "holds"), REFUSED.values(), ids=REFUSED)
def test_other_vectors_are_refused_by_name(tmp_path, make, holds, suffix):
    path = save(tmp_path, suffix, [make(*item) for item in enumerate(VECTORS)])
    for columns in (None, ("c",)):
        with pytest.raises(InputError, match=f"column 'c' of .* holds .*{holds}"):
            read(path, columns=columns)
    assert len(read(path, columns=("x",)).points) == len(VECTORS)


@pytest.mark.parametrize("suffix", FORMATS)
def test_a_column_named_like_vectors_is_refused_if_it_starts_empty(tmp_path, suffix):
    with pytest.raises(InputError, match=r"'title_embedding' of .* holds no vector in its first rows"):
        read(save(tmp_path, suffix, [None] * 1100 + ["[1.5, 2]"], "title_embedding"))


@pytest.mark.parametrize("suffix", FORMATS)
def test_vectors_are_found_among_many_empty_lists(tmp_path, suffix):
    assert read(save(tmp_path, suffix, [[]] * 60 + VECTORS)).points == VECTORS


@pytest.mark.parametrize("suffix", FORMATS)
@pytest.mark.parametrize("make", ORDINARY.values(), ids=ORDINARY)
def test_ordinary_columns_are_no_vectors(tmp_path, make, suffix):
    path = save(tmp_path, suffix, [make(*item) for item in enumerate(VECTORS)])
    assert read(path).points == [[i + 0.5] for i in range(len(VECTORS))]


def test_a_full_text_index_is_no_vector(tmp_path):
    words = " ".join(f"'word{letter}':{i},{i + 20}" for i, letter in enumerate("abcdefghij"))
    assert read(save(tmp_path, "csv", [words] * 2, "search_vector")).points == [[0.5], [1.5]]


def test_lists_that_start_late_are_not_passed_over(tmp_path):
    assert read(save(tmp_path, "parquet", [None] * 1100 + VECTORS)).points == VECTORS
    with pytest.raises(InputError, match=r"'c' of .* holds a matrix"):
        read(save(tmp_path, "parquet", [None] * 1100 + [VECTORS] * 3))


def test_vectors_that_start_in_a_later_file_are_not_passed_over(tmp_path):
    paths = save(tmp_path, "jsonl", [None]), save(tmp_path, "parquet", VECTORS)
    with pytest.raises(InputError, match=r"'c' of .*a.parquet holds vectors"):
        read(*paths)
    assert len(read(*paths, columns=("x",)).points) == 1 + len(VECTORS)


def test_text_vectors_are_found_inside_a_named_record_and_beside_a_key_of_a_like_name(tmp_path):
    texts, path = list(map(str, VECTORS)), tmp_path / "a.parquet"
    pq.write_table(pa.table({"c": [{"text": text} for text in texts]}), path)
    assert read(path, columns=("c",)).points == VECTORS
    pq.write_table(pa.table({"x": range(12), "C": ["a"] * 12, "c": texts}), path)
    assert read(path, key="C").points == VECTORS


def test_spaces_within_a_field_are_not_the_separator(tmp_path):
    text = "word,c\n" + "".join(f"w,{' '.join(map(str, vector))}\n" for vector in VECTORS)
    assert read(write(tmp_path, "a.csv", text)).points == VECTORS


def test_degrees_minutes_and_seconds_are_no_vector(tmp_path):
    path = write(tmp_path, "a.csv", "id,lat,lon\n1,40 30 4.5,-73 15 4.5\n")
    assert read(path, geo=("lat", "lon")).points == [pytest.approx([40.50125, -73.25125])]
