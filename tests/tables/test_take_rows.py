"""Rows are taken from tables of every Arrow layout."""

import numpy as np
import pyarrow as pa
import pytest

from gk_beam.tables.adapters import arrow

WORDS = [None if i % 5 == 3 else f"a text that is too long to be inlined {i // 2}" for i in range(12)]
LISTS = [None if i % 4 == 1 else WORDS[i : i + i % 3] for i in range(12)]
TEXT = pa.array(WORDS, pa.string_view())


class Tagged(pa.ExtensionType):
    def __init__(self, storage_type):
        super().__init__(storage_type, "tests.tagged")

    def __arrow_ext_serialize__(self):
        return b""

    @classmethod
    def __arrow_ext_deserialize__(cls, storage_type, serialized):
        return cls(storage_type)


ARRAYS = {
    "plain": pa.array(WORDS),
    "string view": TEXT,
    "binary view": pa.array(WORDS, pa.binary_view()),
    "list": pa.array(LISTS, pa.list_(pa.field("word", pa.string_view()))),
    "large list": pa.array(LISTS, pa.large_list(pa.string_view())),
    "list view": pa.array(LISTS, pa.list_view(pa.string())),
    "large list view": pa.array(LISTS, pa.large_list_view(pa.string_view())),
    "fixed list": pa.array([word and [word, "b"] for word in WORDS], pa.list_(pa.string_view(), 2)),
    "map": pa.array([word and [(word, 1)] for word in WORDS], pa.map_(pa.string_view(), pa.int8())),
    "struct": pa.StructArray.from_arrays([TEXT], ["a"], mask=pa.array(np.arange(12) % 6 == 2)),
    "runs": pa.RunEndEncodedArray.from_arrays([3, 4, 9, 12], TEXT[1:5]),
    "dictionary": pa.DictionaryArray.from_arrays(pa.array([0, 2, None] * 4), TEXT[:3]),
    "extension": pa.ExtensionArray.from_storage(Tagged(pa.string_view()), TEXT),
    "union": pa.UnionArray.from_sparse(pa.array([0, 1] * 6, pa.int8()), [TEXT, pa.array(range(12))]),
}


@pytest.mark.parametrize("indices", [[], [0, 1, 2, 6, 9], [9, 0, 2, 2, 1]], ids=["none", "sorted", "shuffled"])
@pytest.mark.parametrize("cuts", [[(2, 12)], [(1, 4), (4, 4), (5, 12)]], ids=["sliced", "chunked"])
@pytest.mark.parametrize("name", ARRAYS)
def test_rows_keep_their_values_and_schema(name, cuts, indices):
    column = pa.chunked_array([ARRAYS[name][start:stop] for start, stop in cuts])
    table = pa.table([column], pa.schema([pa.field("a", column.type, metadata={"b": "c"})], {"d": "e"}))
    taken = arrow.take_rows(table, np.array(indices, np.int64))
    if name != "extension":  # pyarrow 16 aborts when it validates any extension of a view
        taken.validate(full=True)
    assert taken.schema.equals(table.schema, check_metadata=True)
    assert taken.to_pylist() == [table.to_pylist()[i] for i in indices]


@pytest.mark.parametrize("name", [name for name in ARRAYS if name not in ("dictionary", "union")])
def test_dropped_rows_leave_no_bytes(name):
    written = arrow.to_ipc_stream(arrow.take_rows(pa.table({"a": ARRAYS[name]}), np.array([0, 2])))
    assert b"inlined 2" not in written
    assert b"inlined 5" not in written
