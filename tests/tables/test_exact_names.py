"""A name is matched exactly before it is matched loosely."""

import json

import pytest

from gk_beam.sketches.settings import Settings
from gk_beam.streaming.decoding.messages import MessageOptions, decode_message
from gk_beam.tables.elements import RowValidator
from gk_beam.tables.selection import Selection
from tests.files.reading import read, write


@pytest.mark.parametrize(
    "rows",
    [
        [{"id": "a"}, {"_id": "b"}],
        [{"id": "a", "ID": "c"}, {"ID": "b"}],
        [*[{"id": "a"}] * 1000, {"id": "a", "_id": "c"}, {"_id": "b"}],
    ],
    ids=["two columns", "in one row", "after the sample"],
)
def test_a_row_that_lacks_a_field_does_not_borrow_another(tmp_path, rows):
    path = write(tmp_path, "a.jsonl", "\n".join(json.dumps({"x": 1, **row}) for row in rows))
    assert read(path, key="id").keys == [row.get("id") for row in rows]


def test_an_exact_name_in_later_rows_wins():
    rows = [{"x": 1, "_id": "b"}] * 20 + [{"x": 1, "_id": "b", "id": "a"}]
    (result,) = RowValidator(Selection(("x",), keys=("id",)), Settings(1), None).validate_elements(rows)
    assert result.rows.keys.to_pylist() == [None] * 20 + ["a"]


@pytest.mark.parametrize(("attributes", "key"), [({"id": "a"}, "a"), ({}, "b")])
def test_an_attribute_of_the_exact_name_comes_before_a_similar_field(attributes, key):
    rows = decode_message(b'{"x": 1, "_id": "b"}', attributes, MessageOptions(("x",), keys=("id",)), Settings(1))
    assert rows.keys.to_pylist() == [key]
